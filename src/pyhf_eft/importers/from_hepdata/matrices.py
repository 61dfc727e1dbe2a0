"""Read a table of covariances or correlations, in the order of the measurement's bins."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from pyhf_eft.exceptions import InputError
from pyhf_eft.importers.from_hepdata import cells, columns
from pyhf_eft.importers.from_hepdata.bins import Key, as_flag, name_of, pair_bins
from pyhf_eft.importers.from_hepdata.columns import Column
from pyhf_eft.importers.from_hepdata.tables import Matrix
from pyhf_eft.polynomial import Array
from pyhf_eft.workspace.covariance import MAX_ASYMMETRY
from pyhf_eft.workspace.storage import files
from pyhf_eft.workspace.storage.lines import in_file

#: The relative difference allowed between two copies of an entry, for rounding in the sixth digit.
_REPEAT_TOLERANCE = 1e-5


def read_matrix(
    source: files.Source,
    kind: str,
    measured: Column,
    wanted: str | int | None,
    stated: Sequence[int] | None,
) -> Matrix:
    """The symmetric "covariance" or "correlation" of the bins that have a value.

    One triangle is enough. The bins that the table lacks have NaN in their rows and columns.
    """
    table, name = columns.read_table(source), files.label(source, f"the {kind}")
    with in_file(source, "matrix"):
        entries, size = _entries(table, wanted), len(measured.places)
        axes = [list(dict.fromkeys(labels)) for labels in list(zip(*entries, strict=True))[:2]]
        # Usually the axes share their labels, and then they share one pairing.
        axes = (
            axes if set(axes[0]).isdisjoint(axes[1]) else [list(dict.fromkeys(axes[0] + axes[1]))]
        )
        pairings = [pair_bins(labels, measured, stated, name) for labels in axes]
        first, second = pairings[0], pairings[-1]
        matrix = np.full((size, size), np.nan)
        for one, other, value, path in entries:
            if one not in first.rows or other not in second.rows or cells.is_missing(value):
                continue
            i, j, number = first.rows[one], second.rows[other], cells.number(value, path)
            if abs(number - matrix[i, j]) > _REPEAT_TOLERANCE * abs(number):
                raise InputError(
                    f"{path}: bins {i + 1} and {j + 1} have {number:g} here, but {matrix[i, j]:g} "
                    "above"
                )
            matrix[i, j] = number
        rows = sorted({*first.rows.values(), *second.rows.values()}.intersection(measured.kept))
        if not rows:
            raise InputError("it has none of the bins that have a value")
        matrix[np.ix_(rows, rows)] = _completed(matrix[np.ix_(rows, rows)], rows)
    values, flag = matrix[np.ix_(measured.kept, measured.kept)], as_flag(first, axes[0], measured)
    return Matrix(name, kind == "correlation", values, first.method, flag)


def _entries(table: Any, wanted: str | int | None) -> list[tuple[Key, Key, Any, str]]:
    """The two bins, the value and the place in the file of each entry."""
    variables, places = table["dependent_variables"], columns.places(table)
    axes = len(places[0])
    if wanted is None and axes == 1 and len(variables) == len(places):
        # This is a square table. Its columns follow its rows, unless their headings are the labels.
        headings = columns.headings(variables)
        spelled = {name_of(key): key for key in places}
        is_named = set(map(name_of, headings)) == set(spelled) and len(spelled) == len(places)
        order = [spelled[name_of(key)] for key in headings] if is_named else places
        return [
            (place, order[index], cell.get("value"), f"/dependent_variables/{index}/values/{row}")
            for index, variable in enumerate(variables)
            for row, (place, cell) in enumerate(zip(places, variable["values"], strict=True))
        ]
    if axes == 0 or axes % 2:
        raise InputError(
            f"/independent_variables: a matrix names two bins in each row, which {axes} "
            "independent variables cannot do"
        )
    index, half = columns.choose(table, wanted, "--matrix-column (matrix_column=)"), axes // 2
    return [
        (
            place[:half],
            place[half:],
            cell.get("value"),
            f"/dependent_variables/{index}/values/{row}",
        )
        for row, (place, cell) in enumerate(zip(places, variables[index]["values"], strict=True))
    ]


def _completed(matrix: Array, rows: Sequence[int]) -> Array:
    """The checked symmetric matrix, of which the table may give only one triangle.

    The other triangle may be absent, or filled with zeros.
    """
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
