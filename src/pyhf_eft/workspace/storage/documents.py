"""Convert documents to JSON's types, and limit their size."""

from __future__ import annotations

import gc
import math
import pickle
import sys
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, Literal, TypeAlias

from pyhf_eft.exceptions import InputError

#: The Unicode normal form of text: composed (NFC), decomposed (NFD), or left as it is (None).
Form: TypeAlias = Literal["NFC", "NFD"] | None

#: The deepest nesting of lists and mappings. It is several times what a workspace needs, and far
#: from Python's recursion limit.
MAX_NESTING_DEPTH = 50
#: The most values that YAML aliases, or the ``copy`` operations of a patch, may add. Copies of
#: copies grow exponentially, so without a limit a small file could fill the memory.
MAX_COPIES = 5_000_000

TOO_DEEP_MESSAGE = f"nested deeper than the limit of {MAX_NESTING_DEPTH} levels"
_FLOAT = {float}


@contextmanager
def collection_paused() -> Iterator[None]:
    """Pause Python's cyclic garbage collector, since a document has no reference cycles.

    Each collection walks through all the lists made so far, which doubles the time that a large
    file takes to load.
    """
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def pointer(path: Iterable[object]) -> str:
    """A place in a document, as a JSON Pointer."""
    return "/" + "/".join(str(part) for part in path)


class RepeatedKeyMapping(dict[Any, Any]):
    """A mapping in which ``key`` came twice. :func:`plain` refuses it, and names its place."""

    key: Any


def mapping(pairs: list[tuple[Any, Any]]) -> dict[Any, Any]:
    """A dict of the pairs, which :func:`plain` refuses if a key came twice."""
    result = dict(pairs)
    if len(result) == len(pairs):
        return result
    repeated = RepeatedKeyMapping()
    for key, value in pairs:
        if key in repeated:
            repeated.key = key
        repeated[key] = value
    return repeated


def plain(value: Any, form: Form = "NFC", path: Sequence[object] = ()) -> Any:
    """A copy of a value in JSON's types, with its text in the Unicode normal form ``form``.

    NumPy arrays and tuples become lists. Numbers that are not finite, repeated keys and too deep
    nesting are refused. ``path`` is the value's place in its document, for the messages.
    """
    if len(path) < MAX_NESTING_DEPTH:
        # Lists of finite floats make up most of a file, so they are copied in one step.
        if type(value) is list and set(map(type, value)) == _FLOAT and math.isfinite(sum(value)):
            return value.copy()
        if type(value) is dict and (copy := _with_ascii_keys(value, form, path)) is not None:
            return copy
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
        return unicodedata.normalize(form, str(value)) if form else str(value)
    if len(path) >= MAX_NESTING_DEPTH:
        raise InputError(f"{pointer(path[:5])}/...: {TOO_DEEP_MESSAGE}")
    if isinstance(value, RepeatedKeyMapping):
        raise InputError(f"{pointer(path)}: the key {value.key!r} is given twice")
    if isinstance(value, Mapping):
        if not all(isinstance(key, str) for key in value):
            raise InputError(f"{pointer(path)}: keys must be text")
        result = mapping(
            [(plain(key, form), plain(item, form, [*path, key])) for key, item in value.items()]
        )
        return plain(result, form, path) if isinstance(result, RepeatedKeyMapping) else result
    if isinstance(value, list | tuple):
        return [plain(item, form, (*path, index)) for index, item in enumerate(value)]
    if hasattr(value, "tolist"):
        return plain(value.tolist(), form, path)
    raise InputError(f"{pointer(path)}: a {type(value).__name__} cannot be stored in JSON")


def spelled_out(value: Any, depth: int = 0) -> Any:
    """The value with text in place of each number that is not finite."""
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)
    if depth < MAX_NESTING_DEPTH and type(value) is list:
        return [spelled_out(item, depth + 1) for item in value]
    if depth < MAX_NESTING_DEPTH and type(value) is dict:
        return {key: spelled_out(item, depth + 1) for key, item in value.items()}
    return value


def _with_ascii_keys(value: dict[Any, Any], form: Form, path: Sequence[object]) -> Any:
    """The quick way of :func:`plain` for a dict, or None unless all its keys are ASCII text.

    Unicode normalisation cannot change or merge such keys, nor change values that are ASCII text.
    """
    for key in value:
        if type(key) is not str or not key.isascii():
            return None
    copy = value.copy()
    for key, item in value.items():
        kind = type(item)
        if not ((kind is str and item.isascii()) or (kind is float and math.isfinite(item))):
            copy[key] = plain(item, form, (*path, key))
    return copy


class FastCopyDict(dict[str, Any]):
    """A document in JSON's types whose deep copy is made by pickling.

    pyhf calls ``copy.deepcopy`` on every spec, which otherwise takes ten times as long.
    """

    def __deepcopy__(self, memo: Any) -> dict[str, Any]:
        return pickle.loads(pickle.dumps(dict(self)))


class UnsharedDict(dict[str, Any]):
    """A document that nothing else refers to, so that pyhf can keep it in place of a deep copy."""

    def __deepcopy__(self, memo: Any) -> dict[str, Any]:
        return dict(self)
