"""Read every input file: unpack gzip, decode the text, and enforce the size limit."""

from __future__ import annotations

import gzip
import io
import json
import os
import sys
import zlib

from pyhf_eft.exceptions import InputError

#: The largest file that is read, before and after unpacking. A higher limit would admit larger
#: workspaces, but let a small gzip file claim more memory.
MAX_BYTES = 256 * 2**20


def read_text(path: str | os.PathLike[str]) -> str:
    """The text of a file, unpacked if it is gzipped, and decoded from UTF-8, UTF-16 or UTF-32."""
    return _decode(read_bytes(path))


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    """The content of a file, or of standard input for ``"-"``, unpacked if it is gzipped."""
    try:
        if path == "-":
            raw = sys.stdin.buffer.read(MAX_BYTES + 1)
        else:
            with open(path, "rb") as stream:
                raw = stream.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read: {error.strerror}") from None
    except ValueError:
        raise InputError("cannot read: this is no name of a file") from None
    if raw[:2] == b"\x1f\x8b" and len(raw) <= MAX_BYTES:
        try:
            raw = gzip.GzipFile(fileobj=io.BytesIO(raw)).read(MAX_BYTES + 1)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"the gzip data are truncated or damaged ({error})") from None
    if len(raw) > MAX_BYTES:
        raise InputError(f"larger than the limit of {MAX_BYTES // 2**20} MiB (uncompressed)")
    return raw


def _decode(raw: bytes) -> str:
    """Decode text by its byte-order mark, or else by JSON's rule for detecting the encoding."""
    try:
        return raw.decode(json.detect_encoding(raw)).lstrip("\ufeff")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"line {line}: not valid {error.encoding} text ({error.reason}); "
            "the file is truncated, or needs saving as UTF-8"
        ) from None
