"""Read the bins of a ROOT histogram directly from its bytes.

A large card has 10⁵ histograms, and this takes a twentieth of the time that uproot needs to build
each object. Whatever does not have the usual layout is left to uproot.
"""

from __future__ import annotations

import zlib
from typing import Any, BinaryIO

import numpy as np

from pyhf_eft.polynomial import Array

#: The histogram classes that are read, with the NumPy type of their bins. For other classes, uproot
#: would generate code from the file.
HISTOGRAMS = {"TH1D": ">f8", "TH1F": ">f4", "TH1I": ">i4", "TH1S": ">i2", "TH1C": ">i1"}
#: ROOT starts each object with a 4-byte word, and sets this bit if the word is the object's length.
_LENGTH_FLAG = 0x40000000
#: The header of an object has four bytes for its length and two for its version.
_OBJECT_HEADER_BYTES = 6
#: The header of a compressed block holds the name of its algorithm and its sizes.
_BLOCK_HEADER_BYTES = 9
#: A TH1 starts with its base classes, which are followed by its number of cells.
_TH1_BASE_CLASSES = 4
#: A TH1 stores an x, a y and a z axis after its number of cells.
_TH1_AXES = 3
#: Two short integers and eight doubles lie between a TH1's axes and its arrays of contours and of
#: squared weights.
_TH1_STATISTICS_BYTES = 2 * 2 + 8 * 8


def values_and_squares(key: Any, stream: BinaryIO) -> tuple[Array, Array]:
    """The bins without underflow and overflow, and their squared weights, which may be empty."""
    found = _parse_th1(_object_bytes(key, stream), np.dtype(HISTOGRAMS[key.fClassName]))
    if found is None:
        histogram = key.get()
        found = histogram.values(flow=True), histogram.member("fSumw2")
    return np.array(found[0], dtype=float)[1:-1], np.array(found[1], dtype=float)[1:-1]


def _object_bytes(key: Any, stream: BinaryIO) -> bytes:
    """The uncompressed bytes of an object. Anything but one zlib block is unpacked by uproot."""
    stream.seek(key.fSeekKey + key.fKeylen)
    raw = stream.read(max(key.fNbytes - key.fKeylen, 0))
    if len(raw) != key.fObjlen and raw[:2] == b"ZL":
        unpacker = zlib.decompressobj()
        raw = unpacker.decompress(raw[_BLOCK_HEADER_BYTES:], max(key.fObjlen, 0) + 1)
        raw = raw if unpacker.eof else b""  # Only a whole block has had its checksum tested.
    if len(raw) != key.fObjlen:
        return bytes(key.get_uncompressed_chunk_cursor()[0].raw_data)
    return raw


def _parse_th1(raw: bytes, kind: np.dtype[Any]) -> tuple[Array, Array] | None:
    """The contents and the squared weights of a TH1, with underflow and overflow.

    The result is None if the lengths that the bytes state do not add up.
    """

    def number(at: int) -> int:
        return int.from_bytes(raw[at : at + 4], "big")

    def after_objects(at: int, count: int) -> int:
        for _ in range(count):
            length = number(at)
            at += 4 + (length & ~_LENGTH_FLAG if length & _LENGTH_FLAG else len(raw))
        return at

    # Each array is stored after its length, which takes four bytes.
    values_at = after_objects(_OBJECT_HEADER_BYTES, 1) + 4
    at = after_objects(2 * _OBJECT_HEADER_BYTES, _TH1_BASE_CLASSES)
    cells = number(at)
    contours_at = after_objects(at + 4, _TH1_AXES) + _TH1_STATISTICS_BYTES
    squares_at = contours_at + 4 + 8 * number(contours_at) + 4
    count = number(squares_at - 4)
    is_whole = number(values_at - 4) == cells and len(raw) == values_at + cells * kind.itemsize
    if not (is_whole and count in (0, cells) and squares_at + 8 * count < values_at):
        return None
    return np.frombuffer(raw, kind, cells, values_at), np.frombuffer(raw, ">f8", count, squares_at)
