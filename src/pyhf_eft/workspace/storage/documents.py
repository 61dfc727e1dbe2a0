"""Documents in JSON's types, and the limits on their size."""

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

#: How accents are stored: with their letter (NFC), after it (NFD), or as they came (None).
Form: TypeAlias = Literal["NFC", "NFD"] | None

#: Ten times what a workspace needs, and far from Python's recursion limit.
MAX_DEPTH = 50
#: The most values that YAML aliases, or the ``copy`` operations of a patch, may add.
MAX_COPIES = 5_000_000

TOO_DEEP = f"nested deeper than the limit of {MAX_DEPTH} levels"


@contextmanager
def collection_paused() -> Iterator[None]:
    """Pause Python's collection of cycles, which a document never has.

    Each collection walks through all the lists made so far, which doubles the time of a large file.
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


class Repeated(dict[Any, Any]):
    """A mapping in which a key came twice, kept until its place is known."""

    key: Any


def mapping(pairs: list[tuple[Any, Any]]) -> dict[Any, Any]:
    """A dict of the pairs, which :func:`plain` refuses if a key came twice."""
    result = dict(pairs)
    if len(result) == len(pairs):
        return result
    repeated = Repeated()
    for key, value in pairs:
        if key in repeated:
            repeated.key = key
        repeated[key] = value
    return repeated


def plain(value: Any, form: Form = "NFC", path: Sequence[object] = ()) -> Any:
    """A copy in JSON's types; NumPy arrays and tuples become lists."""
    if type(value) is dict and len(path) < MAX_DEPTH and _are_ascii(value):
        return {
            key: item if _is_settled(item) else plain(item, form, (*path, key))
            for key, item in value.items()
        }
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
    if len(path) >= MAX_DEPTH:
        raise InputError(f"{pointer(path[:5])}/...: {TOO_DEEP}")
    if isinstance(value, Repeated):
        raise InputError(f"{pointer(path)}: the key {value.key!r} is given twice")
    if isinstance(value, Mapping):
        if not all(isinstance(key, str) for key in value):
            raise InputError(f"{pointer(path)}: keys must be text")
        result = mapping(
            [(plain(key, form), plain(item, form, [*path, key])) for key, item in value.items()]
        )
        return plain(result, form, path) if isinstance(result, Repeated) else result
    if isinstance(value, list | tuple):
        if set(map(type, value)) == {float} and math.isfinite(sum(value)):  # most of any file
            return list(value)
        return [plain(item, form, [*path, index]) for index, item in enumerate(value)]
    if hasattr(value, "tolist"):
        return plain(value.tolist(), form, path)
    raise InputError(f"{pointer(path)}: a {type(value).__name__} cannot be stored in JSON")


def _are_ascii(keys: Iterable[Any]) -> bool:
    """Whether the keys are all text without accents, so that none can change or clash."""
    return set(map(type, keys)) <= {str} and "".join(keys).isascii()


def _is_settled(value: Any) -> bool:
    """Whether :func:`plain` would return the value itself. This spares most of its calls."""
    kind = type(value)
    return (kind is str and value.isascii()) or (kind is float and math.isfinite(value))


class Copied(dict[str, Any]):
    """A document in JSON's types that pyhf is to copy.

    pyhf calls ``copy.deepcopy`` on every spec, which takes ten times as long as a pickle.
    """

    def __deepcopy__(self, memo: Any) -> dict[str, Any]:
        return pickle.loads(pickle.dumps(dict(self)))
