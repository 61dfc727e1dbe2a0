"""Convert results to JSON's types and back without loss, for workers and checkpoints.

Numbers that are not finite become text here. The files that users save have null in their place,
and ``saved`` reads those.
"""

from __future__ import annotations

import dataclasses
import functools
import math
import types
import typing
from typing import Any, TypeVar

_T = TypeVar("_T")


def store(value: Any) -> Any:
    """The value in JSON's types: dataclasses become dicts, and tuples become lists."""
    if dataclasses.is_dataclass(value):
        return {
            field.name: store(getattr(value, field.name)) for field in dataclasses.fields(value)
        }
    if isinstance(value, list | tuple):
        return [store(item) for item in value]
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else str(value)
    return value


def restore(kind: type[_T], stored: Any) -> _T:
    """The inverse of :func:`store`, led by the annotations of ``kind``."""
    return typing.cast(_T, _restored(kind, stored))


def _restored(kind: Any, stored: Any) -> Any:
    if stored is None:
        return None
    if kind is float:
        return float(stored)
    parts = typing.get_args(kind)
    if isinstance(kind, types.UnionType):
        return _restored(parts[0], stored)
    if typing.get_origin(kind) is tuple:
        return tuple(_restored(parts[0], item) for item in stored)
    if isinstance(kind, type) and dataclasses.is_dataclass(kind):
        return kind(
            **{name: _restored(field_types(kind)[name], item) for name, item in stored.items()}
        )
    return stored


@functools.cache
def field_types(kind: Any) -> dict[str, Any]:
    """The annotated type of each field of a dataclass."""
    return typing.get_type_hints(kind)
