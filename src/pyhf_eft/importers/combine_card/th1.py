"""The bins of a ROOT histogram, straight from its bytes.

A large card has 10⁵ histograms, and this takes a twentieth of the time that uproot needs to build
each object. Whatever does not have the usual layout is left to uproot.
"""

from __future__ import annotations

import zlib
from typing import Any, BinaryIO

import numpy as np

from pyhf_eft.polynomial import Array

#: The type of each class's bins. For other classes uproot would generate code from the file.
HISTOGRAMS = {"TH1D": ">f8", "TH1F": ">f4", "TH1I": ">i4", "TH1S": ">i2", "TH1C": ">i1"}
#: ROOT starts each object with its length, marked by this bit, and its version.
_IS_LENGTH, _OBJECT_HEAD = 0x40000000, 6
#: A compressed block starts with the name of its algorithm and its sizes.
_BLOCK_HEAD = 9
#: A TH1 starts with four base classes, its number of cells, and three axes. Two short integers and
#: eight doubles follow, and then the arrays of contours and of squared weights.
_BASES, _AXES, _STATISTICS = 4, 3, 2 * 2 + 8 * 8


def values_and_squares(key: Any, stream: BinaryIO) -> tuple[Array, Array]:
    """The bins without underflow and overflow, and their squared weights, which may be empty."""
    found = _parsed(_unpacked(key, stream), np.dtype(HISTOGRAMS[key.fClassName]))
    if found is None:
        histogram = key.get()
        found = histogram.values(flow=True), histogram.member("fSumw2")
    return np.array(found[0], dtype=float)[1:-1], np.array(found[1], dtype=float)[1:-1]


def _unpacked(key: Any, stream: BinaryIO) -> bytes:
    stream.seek(key.fSeekKey + key.fKeylen)
    raw = stream.read(max(key.fNbytes - key.fKeylen, 0))
    if len(raw) != key.fObjlen and raw[:2] == b"ZL":
        unpacker = zlib.decompressobj()
        raw = unpacker.decompress(raw[_BLOCK_HEAD:], max(key.fObjlen, 0) + 1)
        raw = raw if unpacker.eof else b""  # Only a whole block has had its checksum tested.
    if len(raw) != key.fObjlen:
        return bytes(key.get_uncompressed_chunk_cursor()[0].raw_data)
    return raw


def _parsed(raw: bytes, kind: np.dtype[Any]) -> tuple[Array, Array] | None:
    """None if the lengths that the bytes state do not add up."""

    def number(at: int) -> int:
        return int.from_bytes(raw[at : at + 4], "big")

    def after_objects(at: int, count: int) -> int:
        for _ in range(count):
            length = number(at)
            at += 4 + (length & ~_IS_LENGTH if length & _IS_LENGTH else len(raw))
        return at

    values, at = after_objects(_OBJECT_HEAD, 1) + 4, after_objects(2 * _OBJECT_HEAD, _BASES)
    cells, contours = number(at), after_objects(at + 4, _AXES) + _STATISTICS
    squares = contours + 4 + 8 * number(contours) + 4
    count = number(squares - 4)
    is_whole = number(values - 4) == cells and len(raw) == values + cells * kind.itemsize
    if not (is_whole and count in (0, cells) and squares + 8 * count < values):
        return None
    return np.frombuffer(raw, kind, cells, values), np.frombuffer(raw, ">f8", count, squares)
