"""Convert results to JSON's types and back, led by the annotations of their fields.

Strict JSON has only null for a number that is not finite. It reads back as NaN, unless the field's
type is ``Annotated[float, value]``. Keys that a later version adds are ignored, and fields that an
earlier one lacks get their defaults.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import Annotated, Any, TypeVar, get_origin, get_type_hints

import cattrs
from cattrs.gen import make_dict_structure_fn, make_dict_unstructure_fn, override

from pyhf_eft.exceptions import InputError
from pyhf_eft.results.correlation import Correlation, FactoredCorrelation

_T = TypeVar("_T")


def to_json_types(value: Any) -> Any:
    """A dataclass as dicts, lists, text and numbers."""
    return _converter.unstructure(value)


def from_json_types(document: Any, kind: type[_T]) -> _T:
    """The inverse of :func:`to_json_types`. An error names the place of the first fault."""
    try:
        return _converter.structure(document, kind)
    except cattrs.BaseValidationError as error:
        raise InputError(cattrs.transform_error(error)[0].replace("@ $", "at ")) from None


def _number(stored: Any, kind: Any) -> float:
    if stored is None:
        return float(getattr(kind, "__metadata__", [math.nan])[0])
    return float(_exactly(stored, float if isinstance(stored, float) else int))


def _exactly(stored: Any, kind: type[_T]) -> _T:
    """cattrs would convert a value of any other type, and so hide a damaged file."""
    if type(stored) is not kind or (kind is int and abs(stored) > 1e308):  # type: ignore[arg-type]
        raise ValueError(stored)
    return stored


def _numbers(stored: Any, _: Any) -> Any:
    """A field of the type ``Any`` holds a number or None, or a tuple of those."""
    kind: Any = tuple[float | None, ...] if isinstance(stored, list) else float | None
    return _converter.structure(stored, kind)


def _correlation(stored: Any, _: Any) -> Any:
    if isinstance(stored, dict):
        return FactoredCorrelation.from_dict(stored)
    return _converter.structure(stored, tuple[tuple[float, ...], ...])


def _is_annotated(kind: Any) -> bool:
    return get_origin(kind) is Annotated


def _unsaved(kind: Any) -> dict[str, Any]:
    names = (f.name for f in dataclasses.fields(kind) if not f.metadata.get("saved", True))
    return dict.fromkeys(names, override(omit=True))


def _reader(kind: Any) -> Callable[..., Any]:
    """cattrs strips ``Annotated`` from the fields' types, so those fields are given their own."""

    def field(hint: Any) -> Any:
        return override(struct_hook=lambda stored, _: _converter.structure(stored, hint))

    stripped, hints = get_type_hints(kind), get_type_hints(kind, include_extras=True)
    fields = {name: field(hint) for name, hint in hints.items() if hint != stripped[name]}
    return make_dict_structure_fn(kind, _converter, **(fields | _unsaved(kind)))


_converter = cattrs.Converter()
for _kind in (str, int, bool):
    _converter.register_structure_hook(_kind, _exactly)
    _converter.register_unstructure_hook(_kind, _kind)
_converter.register_structure_hook(float, _number)
_converter.register_structure_hook_func(_is_annotated, _number)
_converter.register_structure_hook_func(lambda kind: kind is Any, _numbers)
_converter.register_unstructure_hook(float, lambda x: float(x) if math.isfinite(x) else None)
_converter.register_unstructure_hook_func(
    lambda kind: tuple in (kind, get_origin(kind)), lambda items: list(map(to_json_types, items))
)
_converter.register_structure_hook(Correlation, _correlation)
_converter.register_unstructure_hook(FactoredCorrelation, FactoredCorrelation.to_dict)
_converter.register_structure_hook_factory(dataclasses.is_dataclass, _reader)
_converter.register_unstructure_hook_factory(
    dataclasses.is_dataclass,
    lambda kind: make_dict_unstructure_fn(kind, _converter, **_unsaved(kind)),
)
