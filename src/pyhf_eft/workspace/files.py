"""Read JSON and YAML as people save them, within stated limits, and write files atomically."""

from __future__ import annotations

import codecs
import gzip
import io
import json
import os
import sys
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

from pyhf_eft.atomic import write_bytes
from pyhf_eft.exceptions import InputError
from pyhf_eft.workspace import documents, yaml12

#: A file name, ``"-"`` for standard input, or the content itself.
Source: TypeAlias = "str | os.PathLike[str] | Mapping[str, Any] | Sequence[Any]"

#: Bounds the memory that a file, or what it unpacks to, can ask for.
MAX_BYTES = 256 * 2**20

#: A workspace has its modifiers at this depth.
_MODIFIER_DEPTH = 6
_ONE_LINE = json.JSONEncoder(ensure_ascii=False, check_circular=False).encode

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def is_path(source: object) -> bool:
    """Whether a source names a file, as opposed to holding the content."""
    return isinstance(source, str | os.PathLike)


def label(source: object, default: str = "input") -> str:
    """What messages call a source."""
    if not is_path(source):
        return default
    return "standard input" if source == "-" else str(source)


@documents.collection_paused()
def read(source: Source, default: str = "input", form: documents.Form = "NFC") -> Any:
    """The content of a source as fresh lists, dicts, strings and finite numbers.

    An accent may be stored with its letter or after it. ``form`` makes both the same name.
    """
    try:
        if isinstance(source, str | os.PathLike):
            return documents.plain(parse(read_text(source), suffix(source)), form)
        return documents.plain(source, form)
    except InputError as error:
        raise InputError(f"{label(source, default)}: {error}") from None


@documents.collection_paused()
def peek(source: Source) -> Any:
    """The content of a source, neither checked nor copied. It must still go through ``read``."""
    try:
        if isinstance(source, str | os.PathLike):
            return parse(read_text(source), suffix(source))
        return source
    except InputError as error:
        raise InputError(f"{label(source)}: {error}") from None


def read_text(path: str | os.PathLike[str]) -> str:
    """The text of a file, unpacked and decoded as the file itself marks it."""
    return _decode(_read_bytes(path))


def suffix(path: str | os.PathLike[str]) -> str:
    """The extension in lower case, apart from ``.gz``."""
    return Path(os.fspath(path).lower().removesuffix(".gz")).suffix


def save(document: Mapping[str, Any] | Sequence[Any], path: str | os.PathLike[str]) -> None:
    """Write a workspace, measurement, terms file or patch as JSON.

    Args:
        document: What to write. Tuples and NumPy arrays become lists.
        path: The file, which is replaced in one step, and gzipped if its name ends in ``.gz``.
            ``"-"`` is standard output.

    Example:
        >>> save({"units": "relative", "terms": {"cW": 0.1}}, "-")
        {
         "units": "relative",
         "terms": {
          "cW": 0.1
         }
        }
    """
    text = _laid_out(read(document, "document"), 0) + "\n"
    if path == "-":
        sys.stdout.write(text)
    elif os.fspath(path).endswith(".gz"):
        write_bytes(path, gzip.compress(text.encode(), mtime=0))
    else:
        write_bytes(path, text.encode())


def _laid_out(value: Any, depth: int) -> str:
    """JSON with one line for each entry, but a list of numbers or a whole modifier on one line."""
    is_flat = isinstance(value, list) and not {dict, list} & set(map(type, value))
    if depth >= _MODIFIER_DEPTH or is_flat or not (value and isinstance(value, dict | list)):
        return _ONE_LINE(value)
    if isinstance(value, dict):
        lines = [f"{_ONE_LINE(key)}: {_laid_out(item, depth + 1)}" for key, item in value.items()]
    else:
        lines = [_laid_out(item, depth + 1) for item in value]
    (opening, closing), margin = "{}" if isinstance(value, dict) else "[]", "\n" + " " * depth
    return f"{opening}{margin} {f',{margin} '.join(lines)}{margin}{closing}"


def _read_bytes(path: str | os.PathLike[str]) -> bytes:
    try:
        if path == "-":
            raw = sys.stdin.buffer.read(MAX_BYTES + 1)
        else:
            with open(path, "rb") as stream:
                raw = stream.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read: {error.strerror}") from None
    if raw[:2] == b"\x1f\x8b" and len(raw) <= MAX_BYTES:
        try:
            raw = gzip.GzipFile(fileobj=io.BytesIO(raw)).read(MAX_BYTES + 1)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"the gzip data are truncated or damaged ({error})") from None
    if len(raw) > MAX_BYTES:
        raise InputError(f"larger than the limit of {MAX_BYTES // 2**20} MiB (uncompressed)")
    return raw


def _decode(raw: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    try:
        return raw.decode(encoding or json.detect_encoding(raw)).lstrip("\ufeff")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"line {line}: not valid {error.encoding} text ({error.reason}); "
            "the file is truncated, or needs saving as UTF-8"
        ) from None


def parse(text: str, extension: str) -> Any:
    """JSON or YAML. The extension only decides which error a damaged file gets."""
    content = text.strip()
    if not content:
        raise InputError("the file is empty")
    if content[0] not in "[{":
        return yaml12.parse(text)
    try:
        return json.loads(text, object_pairs_hook=documents.mapping)
    except RecursionError:
        raise InputError(documents.TOO_DEEP) from None
    except json.JSONDecodeError as error:
        if extension in (".yaml", ".yml"):
            return yaml12.parse(text)
        cut = error.pos >= len(text.rstrip()) or content[-1] not in "]}"
        hint = "; the file looks truncated" if cut else ""
        raise InputError(
            f"line {error.lineno}, column {error.colno}: not valid JSON: {error.msg}{hint}"
        ) from None
    except ValueError:
        raise InputError("holds a number with too many digits") from None
