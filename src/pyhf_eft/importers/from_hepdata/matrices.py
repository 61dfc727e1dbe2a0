"""A table of covariances, correlations or shifts, in the order of the measurement's bins."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from pyhf_eft.exceptions import InputError, InputWarning
from pyhf_eft.importers.from_hepdata import columns
from pyhf_eft.importers.from_hepdata.columns import Column, Place
from pyhf_eft.polynomial import Array
from pyhf_eft.workspace import files
from pyhf_eft.workspace.covariance import MAX_ASYMMETRY
from pyhf_eft.workspace.lines import in_file

#: Edges are the same to this many digits, which is what most tools write.
_DIGITS = 6
#: An entry that is repeated may differ by this share: the sixth digit.
_REPEATED = 1e-5

_Key = tuple[Place, ...]


def read_matrix(source: files.Source, measured: Column, wanted: str | int | None) -> Array:
    """The symmetric matrix for the bins that have a value. One triangle is enough."""
    table = columns.read_table(source)
    with in_file(source, "matrix"):
        size = len(measured.places)
        matrix = np.full((size, size), np.nan)
        for i, j, value, path in _entries(table, measured, wanted):
            if columns.is_missing(value):
                continue
            number = columns.number(value, path)
            if abs(number - matrix[i, j]) > _REPEATED * abs(number):
                raise InputError(
                    f"{path}: bins {i + 1} and {j + 1} have {number:g} here, but {matrix[i, j]:g} "
                    "above"
                )
            matrix[i, j] = number
        return _completed(matrix[np.ix_(measured.kept, measured.kept)], measured.kept)


def read_breakdown(source: files.Source, measured: Column, percent: bool | None) -> Array:
    """The covariance of a table with a row for each bin and source, which moves all bins."""
    table = columns.read_table(source)
    with in_file(source, "breakdown"):
        variables, places = table["dependent_variables"], columns.places(table)
        if len(places[0]) < 2 or len(variables) > 2:
            raise InputError(
                "a breakdown has the bin and then the source as its independent variables, and "
                "one column of shifts, or two for up and down"
            )
        positions = {row: position for position, row in enumerate(measured.kept)}
        sources = {name: k for k, name in enumerate(dict.fromkeys(one[-1] for one in places))}
        if len(sources) * len(positions) > columns.MAX_ERRORS:
            raise InputError(f"more errors than the limit of {columns.MAX_ERRORS}")
        shifts = np.full((2, len(sources), len(positions)), np.nan)
        for row, index in enumerate(_bins([place[:-1] for place in places], measured, 0)):
            if index not in positions:
                continue
            cell = shifts[:, sources[places[row][-1]], positions[index]]
            path = f"/dependent_variables/0/values/{row}"
            if not np.isnan(cell[0]):
                raise InputError(f"{path}: this source is given twice for bin {index + 1}")
            plus, minus, *_ = [*(one["values"][row].get("value") for one in variables), None]
            value = measured.values[positions[index]]
            cell[:] = columns.absolute_shifts(plus, minus, value, percent, path)
        if np.isnan(shifts).any():
            _, k, position = np.argwhere(np.isnan(shifts))[0]
            raise InputError(
                f"there is no entry for {columns.describe(list(sources)[k])!r} in bin "
                f"{measured.kept[position] + 1}"
            )
    rows = columns.symmetrised(shifts)
    if rows.min() >= 0 and len(positions) > 1:
        warnings.warn(
            f"No shift in {files.label(source, 'the breakdown')} is negative. If it lists only "
            "sizes, the correlations between bins are overstated.",
            InputWarning,
            stacklevel=3,
        )
    return rows.T @ rows


def _entries(
    table: Any, measured: Column, wanted: str | int | None
) -> list[tuple[int, int, Any, str]]:
    """The two bins, the value and the place in the file of each entry."""
    variables, places = table["dependent_variables"], columns.places(table)
    axes = len(places[0])
    if wanted is None and axes == 1 and len(variables) == len(places) == len(measured.places):
        rows = _bins(places, measured, 0)  # a square table, whose columns follow its rows
        return [
            (i, rows[index], cell.get("value"), f"/dependent_variables/{index}/values/{row}")
            for index, variable in enumerate(variables)
            for row, (i, cell) in enumerate(zip(rows, variable["values"], strict=True))
        ]
    if axes == 0 or axes % 2:
        raise InputError(
            f"/independent_variables: a matrix names two bins in each row, which {axes} "
            "independent variables cannot do"
        )
    index, half = columns.choose(table, wanted, "--matrix-column (matrix_column=)"), axes // 2
    first = _bins([place[:half] for place in places], measured, 0)
    second = _bins([place[half:] for place in places], measured, half)
    return [
        (first[row], second[row], cell.get("value"), f"/dependent_variables/{index}/values/{row}")
        for row, cell in enumerate(variables[index]["values"])
    ]


def _bins(keys: Sequence[_Key], measured: Column, axis: int) -> list[int]:
    """The measurement's row for each key: by the same edges or values, else by number."""
    distinct, size = list(dict.fromkeys(keys)), len(measured.places)
    rows = {_rounded(place): row for row, place in enumerate(measured.places)}
    if len(rows) == size and all(_rounded(key) in rows for key in distinct):
        found = {key: rows[_rounded(key)] for key in distinct}
        return [found[key] for key in keys]
    numbers = {key: _bin_number(key) for key in distinct}
    numberings: list[Sequence[Any]] = [measured.numbers, range(1, size + 1), range(size)]
    for numbering in numberings:
        if None not in numbering and set(numbers.values()) == set(numbering):
            found = {key: numbering.index(number) for key, number in numbers.items()}
            if len(found) == size:
                return [found[key] for key in keys]
    stranger = next((key for key in distinct if _rounded(key) not in rows), distinct[0])
    raise InputError(
        f"/independent_variables/{axis}/values/{keys.index(stranger)}: the bin "
        f"{','.join(map(columns.describe, stranger))} is none of the measurement's, and the "
        f"matrix's {len(distinct)} bins do not number the measurement's {size} either"
    )


def _rounded(key: _Key) -> _Key:
    return tuple(
        tuple(part if isinstance(part, str) else f"{part + 0.0:.{_DIGITS}g}" for part in place)
        for place in key
    )


def _bin_number(key: _Key) -> float | None:
    """From 3, "Bin 3", or edges such as 2.5 to 3.5 or 2 to 3."""
    if len(key) != 1:
        return None
    (place,) = key
    if any(isinstance(part, str) for part in place):
        match = re.fullmatch(r"bin[ _]?([0-9]{1,6})", str(place[0]), re.I)
        return float(match[1]) if match else None
    if len(place) == 1:
        return place[0]
    return math.ceil(place[0]) if place[1] - place[0] == 1 else None


def _completed(matrix: Array, rows: Sequence[int]) -> Array:
    """Mirror a lone triangle. The other may be absent, or filled with zeros."""
    upper = np.triu(np.ones(matrix.shape, dtype=bool), 1)
    for triangle in (upper, upper.T):
        if not np.nan_to_num(matrix[triangle]).any():
            matrix = np.where(triangle & ~np.isnan(matrix.T), matrix.T, matrix)
    matrix = np.where(np.isnan(matrix), matrix.T, matrix)
    if np.isnan(matrix).any():
        i, j = np.argwhere(np.isnan(matrix))[0]
        raise InputError(f"there is no entry for bins {rows[i] + 1} and {rows[j] + 1}")
    if matrix.diagonal().min() < 0:
        raise InputError(f"bin {rows[int(matrix.diagonal().argmin())] + 1} has a negative diagonal")
    widths = np.sqrt(matrix.diagonal())
    uneven = np.argwhere(np.abs(matrix - matrix.T) > MAX_ASYMMETRY * np.outer(widths, widths))
    if len(uneven):
        i, j = uneven[0]
        raise InputError(
            f"not symmetric: bins {rows[i] + 1} and {rows[j] + 1} have {matrix[i, j]:g} and "
            f"{matrix[j, i]:g}"
        )
    return (matrix + matrix.T) / 2
