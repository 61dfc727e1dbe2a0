"""Read JSON and YAML as people save them, within stated limits, and write files atomically."""

from __future__ import annotations

import codecs
import gzip
import io
import json
import math
import os
import re
import sys
import unicodedata
import uuid
import zlib
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import yaml

from pyhf_eft.exceptions import InputError

#: A file name, ``"-"`` for standard input, or the content itself.
Source: TypeAlias = "str | os.PathLike[str] | Mapping[str, Any] | Sequence[Any]"

MAX_BYTES = 256 * 2**20
MAX_DEPTH = 50
#: The most values that YAML aliases, or the ``copy`` operations of a patch, may add.
MAX_COPIES = 5_000_000

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_TOO_DEEP = f"nested deeper than the limit of {MAX_DEPTH} levels"


def is_path(source: object) -> bool:
    """Whether a source names a file, as opposed to holding the content."""
    return isinstance(source, str | os.PathLike)


def label(source: object, default: str = "input") -> str:
    """What messages call a source."""
    if not is_path(source):
        return default
    return "standard input" if source == "-" else str(source)


def pointer(path: Iterable[object]) -> str:
    """A place in a document, as a JSON Pointer."""
    return "/" + "/".join(str(part) for part in path)


def read(source: Source, default: str = "input") -> Any:
    """The content of a source as fresh lists, dicts, strings and finite numbers."""
    try:
        if isinstance(source, str | os.PathLike):
            return _plain(_parse(_decode(_read_bytes(source)), os.fspath(source)), [])
        return _plain(source, [])
    except InputError as error:
        raise InputError(f"{label(source, default)}: {error}") from None


def write_bytes(path: str | os.PathLike[str], content: bytes) -> None:
    """Replace a file in one step, so that a failure leaves the old one whole."""
    target = Path(os.path.realpath(path))
    temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        if target.exists() and not target.is_file():
            target.write_bytes(content)  # a pipe or device must not be replaced
            return
        with temporary.open("xb") as stream:
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            temporary.chmod(target.stat().st_mode)
        os.replace(temporary, target)
    except OSError as error:
        raise InputError(f"{path}: cannot write: {error.strerror}") from None
    finally:
        if os.path.exists(temporary):
            temporary.unlink()


def save(document: Mapping[str, Any] | Sequence[Any], path: str | os.PathLike[str]) -> None:
    """Write a workspace, measurement or patch as JSON, gzipped if the name ends in ``.gz``."""
    text = json.dumps(read(document, "document"), indent=1, ensure_ascii=False) + "\n"
    if path == "-":
        sys.stdout.write(text)
    elif os.fspath(path).endswith(".gz"):
        write_bytes(path, gzip.compress(text.encode(), mtime=0))
    else:
        write_bytes(path, text.encode())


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


def _parse(text: str, name: str) -> Any:
    content = text.strip()
    if not content:
        raise InputError("the file is empty")
    suffix = Path(name.lower().removesuffix(".gz")).suffix
    if content[0] not in "[{":
        return _parse_yaml(text)
    try:
        return json.loads(text, object_pairs_hook=_mapping)
    except RecursionError:
        raise InputError(_TOO_DEEP) from None
    except json.JSONDecodeError as error:
        if suffix in (".yaml", ".yml"):
            return _parse_yaml(text)
        cut = error.pos >= len(text.rstrip()) or content[-1] not in "]}"
        hint = "; the file looks truncated" if cut else ""
        raise InputError(
            f"line {error.lineno}, column {error.colno}: not valid JSON: {error.msg}{hint}"
        ) from None
    except ValueError:
        raise InputError("holds a number with too many digits") from None


class _Repeated(dict[Any, Any]):
    """A mapping in which a key came twice, kept until its place is known."""

    key: Any


def _mapping(pairs: list[tuple[Any, Any]]) -> dict[Any, Any]:
    result = dict(pairs)
    if len(result) == len(pairs):
        return result
    repeated = _Repeated()
    for key, value in pairs:
        if key in repeated:
            repeated.key = key
        repeated[key] = value
    return repeated


class _Loader(getattr(yaml, "CSafeLoader", yaml.SafeLoader)):  # type: ignore[misc]
    """Safe YAML with the scalars of YAML 1.2: ``1e-3`` is a number, ``no`` and dates are text."""

    yaml_implicit_resolvers: dict[Any, Any] = {}  # noqa: RUF012

    def construct_checked_mapping(self, node: yaml.MappingNode) -> dict[Any, Any]:
        own = sum(key.tag != "tag:yaml.org,2002:merge" for key, _ in node.value)
        self.flatten_mapping(node)
        pairs = [
            (self.construct_scalar(key), self.construct_object(value, deep=True))
            for key, value in node.value
        ]
        merged, result = dict(pairs[: len(pairs) - own]), _mapping(pairs[len(pairs) - own :])
        return result if isinstance(result, _Repeated) else merged | result


for _tag, _pattern, _first in [
    ("null", r"~|null|Null|NULL|", ["~", "n", "N", ""]),
    ("bool", r"true|True|TRUE|false|False|FALSE", "tTfF"),
    ("int", r"[-+]?(0|[1-9][0-9]{0,17})", "-+0123456789"),
    ("float", r"[-+]?(\.[0-9]+|[0-9]+(\.[0-9]*)?)([eE][-+]?[0-9]+)?", "-+.0123456789"),
    ("float", r"[-+]?\.(inf|Inf|INF)|\.(nan|NaN|NAN)", "-+."),
    ("merge", r"<<", "<"),
]:
    _Loader.add_implicit_resolver(
        f"tag:yaml.org,2002:{_tag}", re.compile(rf"(?:{_pattern})\Z"), list(_first)
    )
_Loader.add_constructor("tag:yaml.org,2002:map", _Loader.construct_checked_mapping)


def _parse_yaml(text: str) -> Any:
    try:
        _check_yaml_size(text)
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark
        place = f"line {mark.line + 1}, column {mark.column + 1}: " if mark else ""
        raise InputError(f"{place}not valid JSON or YAML: {error.problem}") from None
    except InputError:
        raise
    except (yaml.YAMLError, ValueError, LookupError, AttributeError) as error:
        raise InputError(f"not valid JSON or YAML: {' '.join(str(error).split())}") from None


def _check_yaml_size(text: str) -> None:
    """Bound nesting and alias expansion from the event stream, before anything is built."""
    sizes: dict[str | None, int] = {}
    opened: list[tuple[str | None, int]] = []
    copies = 0
    for count, event in enumerate(yaml.parse(text, _Loader)):
        if isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, count + copies))
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, start = opened.pop()
            sizes[anchor] = count + copies - start
        elif isinstance(event, yaml.AliasEvent):
            copies += sizes.get(event.anchor, 1)
        if len(opened) > MAX_DEPTH:
            raise InputError(_TOO_DEEP)
        if copies > MAX_COPIES:
            raise InputError(f"YAML aliases expand beyond the limit of {MAX_COPIES} values")


def _plain(value: Any, path: list[Any]) -> Any:
    """A copy in JSON's types; NumPy arrays and tuples become lists."""
    if isinstance(value, float):
        if not math.isfinite(value):
            what = "NaN" if math.isnan(value) else "infinity"
            raise InputError(f"{pointer(path)}: {what} where a finite number is needed")
        return float(value)
    if isinstance(value, int) and abs(value) > sys.float_info.max:
        raise InputError(f"{pointer(path)}: the number is too large to be finite")
    if value is None or isinstance(value, int):
        return value
    if isinstance(value, str):
        # An accent may be stored with its letter or after it. Both must be the same name.
        return unicodedata.normalize("NFC", value)
    if len(path) >= MAX_DEPTH:
        raise InputError(f"{pointer(path[:5])}/...: {_TOO_DEEP}")
    if isinstance(value, _Repeated):
        raise InputError(f"{pointer(path)}: the key {value.key!r} is given twice")
    if isinstance(value, Mapping):
        if not all(isinstance(key, str) for key in value):
            raise InputError(f"{pointer(path)}: keys must be text")
        result = _mapping(
            [(_plain(k, path), _plain(item, [*path, k])) for k, item in value.items()]
        )
        return _plain(result, path) if isinstance(result, _Repeated) else result
    if isinstance(value, list | tuple):
        return [_plain(item, [*path, index]) for index, item in enumerate(value)]
    if hasattr(value, "tolist"):
        return _plain(value.tolist(), path)
    raise InputError(f"{pointer(path)}: a {type(value).__name__} cannot be stored in JSON")
