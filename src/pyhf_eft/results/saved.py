"""Read what ``--json`` and ``to_json`` write, of this version and of earlier ones."""

from __future__ import annotations

import dataclasses
import json
import os
import re
import typing
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, TypeAlias

from pyhf_eft.exceptions import InputError
from pyhf_eft.reading import read_text
from pyhf_eft.results.base import FORMAT_VERSION, Result, table_of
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
    # Importing the serialiser takes a moment, and most runs load nothing.
    from pyhf_eft.results.serial import from_json_types

    _check_version(document)
    for key, kind in _TYPE_BY_KEY.items():
        if document.get("result_type", kind._type if key in document else None) == kind._type:
            try:
                return _checked_consistent(from_json_types(_migrated(document), kind))
            except InputError as error:
                raise InputError(f"{place}: {error}" if place else str(error)) from None
    raise InputError("this is no result; save one with -o FILE")


def _migrated(document: Mapping[str, Any]) -> dict[str, Any]:
    """The JSON of one result, with the keys that an earlier release did not write."""
    found, texts, scan = dict(document), document.get("warnings"), document.get("scan")
    if "remarks" not in found and isinstance(texts, list):
        found["remarks"] = [{"kind": text, "cause": text, "is_warning": True} for text in texts]
    # Errors on the ends of a set show that its critical values were sampled.
    if isinstance(scan, dict) and isinstance(errors := found.get("errors"), list):
        found["scan"] = {"approximate": any(pair != [0, 0] for pair in errors), **scan}
    return found


def _checked_consistent(result: Result) -> Result:
    """The result, after a check that its fields, whose types are already right, fit together."""
    try:
        if all(len(set(map(len, lists))) == 1 for lists in result._parallel_lists()):
            table_of([result])  # Building the table fails on a missing name or an empty list.
            return result
    except (ArithmeticError, LookupError, TypeError, ValueError):
        pass
    raise InputError("the parts of this result do not fit together; it is damaged")
