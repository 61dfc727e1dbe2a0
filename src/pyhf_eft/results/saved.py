"""Read what ``--json`` and ``to_json`` write, of this version and of earlier ones."""

from __future__ import annotations

import dataclasses
import json
import math
import os
import re
import sys
import types
import typing
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, TypeAlias

from pyhf_eft.exceptions import InputError
from pyhf_eft.reading import read_text
from pyhf_eft.results.base import FORMAT_VERSION, Result
from pyhf_eft.results.kinds.constants import Constants
from pyhf_eft.results.kinds.coverage import Coverage
from pyhf_eft.results.kinds.eigenbasis import Eigenbasis
from pyhf_eft.results.kinds.global_fit import GlobalFit
from pyhf_eft.results.kinds.impacts import Impacts
from pyhf_eft.results.kinds.inspection import Inspection
from pyhf_eft.results.kinds.interval import Interval, Intervals
from pyhf_eft.results.kinds.limit import Limit
from pyhf_eft.results.kinds.point_test import PointTest
from pyhf_eft.results.kinds.region import Region
from pyhf_eft.results.stored import field_types
from pyhf_eft.results.variants import are_distinct

#: A result, the name of a file that holds some, or several of either.
Results: TypeAlias = "Result | str | os.PathLike[str] | Iterable[Results]"

#: Format version 1 has no ``result_type``, so the type is recognised by one of these keys. The
#: first key that matches decides.
_TYPE_BY_KEY: dict[str, type[Result]] = {
    "goodness_of_fit": GlobalFit,
    "impacts": Impacts,
    "wilks_intervals": Interval,
    "test_stat": Limit,
    "contours": Region,
    "clb": PointTest,
    "sigma_c2": Constants,
    "histograms": Coverage,
    "directions": Eigenbasis,
    "coefficients": Inspection,
}
#: JSON has only null for numbers that are not finite. This is what null stands for in these fields.
#: In any other it stands for NaN, unless the field's metadata have a "null" entry.
_NULL_VALUES = {"q": math.inf, "effective_events": math.inf, "lower": -math.inf, "upper": math.inf}
#: Fields whose names end like this hold (low, high) pairs, in which null stands for −∞ or +∞.
_RANGE_FIELDS = ("intervals", "bounds", "sensitivity")


def load_result(source: str | os.PathLike[str] | Mapping[str, Any]) -> Any:
    """Read a saved result, to print, plot or export it without computing again.

    Args:
        source: A file that ``--json`` or ``to_json`` wrote, ``"-"`` for standard input, or its
            content as a dict. Files of earlier versions load too.

    Returns:
        The result, with infinite values and NaN back in place of JSON's nulls. The file of the
        ``interval`` command gives the tuple :class:`Intervals`.

    Example:
        >>> import pyhf_eft
        >>> workspace = pyhf_eft.load(
        ...     {"observed": [3.0], "sm": [2.0], "errors": [0.5], "terms": {"c*c": [1.0]}}
        ... )
        >>> model = workspace.model()
        >>> result = pyhf_eft.limit(workspace.data(model), model)
        >>> pyhf_eft.load_result(result.to_dict()) == result
        True
    """
    name = "the result" if isinstance(source, Mapping) else os.fspath(source)
    try:
        document = source if isinstance(source, Mapping) else _parse_file(name)
        _check_version(document)
        if isinstance(document.get("results"), list) and "histograms" not in document:
            items = enumerate(document["results"])
            found = [_result(item, f"/results/{index}") for index, item in items]
            if not all(isinstance(result, Interval) for result in found):
                raise InputError("/results: only results of interval belong here")
            return Intervals(typing.cast(list[Interval], found))
        return _result(document, "")
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def gathered(results: Results) -> list[Result]:
    """One flat list of the given results and of those in the given files. It is never empty.

    If nothing else tells some results apart, those without a name are named after their files.
    """
    pairs = list(_with_files(results, None))
    found = [result for result, _ in pairs]
    if not found:
        raise InputError("no result was given")
    if are_distinct(found) or len({file for _, file in pairs}) == 1:
        return found
    return [dataclasses.replace(result, name=result.name or file) for result, file in pairs]


def _with_files(results: Results, file: str | None) -> Iterator[tuple[Result, str | None]]:
    """Yield each result with the name of its file, without the extension, or with None."""
    if isinstance(results, Result):
        yield results, file
    elif isinstance(results, Mapping):
        yield from _with_files(load_result(results), None)
    elif isinstance(results, str | os.PathLike):
        stem = re.sub(r"(\.json)?(\.gz)?$", "", os.path.normpath(results), count=1)
        yield from _with_files(load_result(results), stem)
    elif isinstance(results, Iterable):
        for item in results:
            yield from _with_files(item, file)
    else:
        raise InputError(f"a result or its file is needed, not a {type(results).__name__}")


def _parse_file(path: str) -> Any:
    text = read_text(path)
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"not valid JSON ({error}); save a result with --json") from None


def _check_version(document: Any) -> None:
    if not isinstance(document, Mapping):
        raise InputError("this is no result; save one with -o FILE")
    version = document.get("format_version", 1)
    if version not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"it has format version {version!r}, and this pyhf-eft reads up to {FORMAT_VERSION}; "
            "upgrade it"
        )


def _result(document: Any, place: str) -> Result:
    """One result from its JSON. ``place`` is its JSON Pointer, for error messages."""
    _check_version(document)
    for key, kind in _TYPE_BY_KEY.items():
        if document.get("result_type", kind._type if key in document else None) == kind._type:
            return _checked_consistent(_typed_value(kind, document, place, "", math.nan), place)
    raise InputError("this is no result; save one with -o FILE")


def _checked_consistent(result: Result, place: str) -> Result:
    """The result, after a check that its fields, whose types are already right, fit together."""
    try:
        if all(len(set(map(len, lists))) == 1 for lists in result._parallel_lists()):
            result._table()  # Building the table fails on a missing name or an empty list.
            return result
    except (ArithmeticError, LookupError, TypeError, ValueError):
        pass
    raise InputError(f"{place or '/'}: the parts of this result do not fit together; it is damaged")


def _typed_value(kind: Any, stored: Any, place: str, field: str, null: float) -> Any:
    """Convert a stored JSON value to the annotated type ``kind``, or raise ``InputError``.

    ``place`` is its JSON Pointer, ``field`` the name of its field, and ``null`` the number that a
    null stands for.
    """
    parts, origin = typing.get_args(kind), typing.get_origin(kind)
    if kind is Any:  # Such a field of Constants holds a number or None, or a tuple of those.
        number = float | None
        kind = tuple[number, ...] if isinstance(stored, list) else number
        return _typed_value(kind, stored, place, field, null)
    if isinstance(kind, types.UnionType):
        return None if stored is None else _typed_value(parts[0], stored, place, field, null)
    if kind is float and stored is None:
        return null
    is_number = type(stored) is float or (type(stored) is int and abs(stored) <= sys.float_info.max)
    if kind is float and is_number:
        return float(stored)
    if type(stored) is kind and (is_number or kind is not int):
        return stored
    if dataclasses.is_dataclass(kind) and isinstance(stored, Mapping):
        return _dataclass_from(kind, stored, place)
    if origin is dict and isinstance(stored, Mapping):
        return {
            k: _typed_value(parts[1], v, f"{place}/{k}", field, null) for k, v in stored.items()
        }
    if origin is tuple and isinstance(stored, list) and (... in parts or len(parts) == len(stored)):
        nulls = [null] * len(stored)
        if parts == (float, float) and field.endswith(_RANGE_FIELDS):
            nulls = [-math.inf, math.inf]
        return tuple(
            _typed_value(parts[0], item, f"{place}/{index}", field, nulls[index])
            for index, item in enumerate(stored)
        )
    raise InputError(f"{place}: {json.dumps(stored, default=repr)[:40]} does not belong here")


def _dataclass_from(kind: Any, stored: Mapping[str, Any], place: str) -> Any:
    """Build the dataclass ``kind`` from its JSON.

    Keys that a later version adds are ignored, and fields that an earlier one lacks get defaults.
    """
    values = {}
    for field in dataclasses.fields(kind):
        name = field.name
        if name in stored:
            null = field.metadata.get("null", _NULL_VALUES.get(name, math.nan))
            values[name] = _typed_value(
                field_types(kind)[name], stored[name], f"{place}/{name}", name, null
            )
        elif field.default is dataclasses.MISSING:
            raise InputError(f"{place}/{name} is missing")
    return kind(**values)
