"""Read the bins, values and errors from the columns of HEPData tables."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from pyhf_eft.exceptions import InputError, unknown
from pyhf_eft.importers.from_hepdata.cells import (
    Place,
    absolute_shifts,
    describe,
    errors_of,
    is_empty,
    number,
    number_or_none,
    place,
    says_per_cent,
    sides,
)
from pyhf_eft.polynomial import Array
from pyhf_eft.workspace.names import listing
from pyhf_eft.workspace.storage import files
from pyhf_eft.workspace.storage.lines import in_file
from pyhf_eft.workspace.storage.schema import check_ours

#: What the user says of a table: whether its errors without a % sign are in per cent, or None.
PerCent: TypeAlias = Callable[[files.Source], bool | None]

#: The name that selects all columns that have errors.
ALL = "all"
#: The most bins in a measurement. Their covariance takes 32 MB, and seconds to diagonalise.
MAX_BINS = 2000
#: The limit on the number of error sources times the number of bins. Their upward and downward
#: shifts then take 80 MB.
MAX_ERRORS = 5_000_000
#: If the median ratio of a bin's largest error to its value exceeds this, the errors are more
#: likely in per cent, and the user is asked. A lower limit would catch more such tables, but also
#: stop more imprecise measurements.
_MAX_ERROR_TO_VALUE = 3.0


@dataclass(frozen=True)
class Column:
    """One dependent variable of a table, or several whose rows follow each other."""

    name: str
    #: The place of every row along each independent variable.
    places: list[tuple[Place, ...]]
    #: The number of every row in a column called "bin", or None if there is no such column.
    numbers: list[float | None]
    #: The indices of the rows that have a value. ``values`` and ``errors`` cover only these.
    kept: list[int]
    values: Array
    #: The absolute upward and downward shifts of each error by its label, with shape (2, bins).
    errors: dict[str, Array]
    #: For joined columns, the name of the table or column that each row comes from.
    parts: Sequence[str] = ()

    @property
    def widths(self) -> Array:
        """The width or area of each bin that has a value; 1 along an axis without finite edges."""

        def width(edges: Place) -> float:
            is_range = len(edges) == 2 and None not in map(number_or_none, edges)
            return abs(edges[1] - edges[0]) if is_range else 1.0

        return np.array([math.prod(map(width, self.places[row])) for row in self.kept])

    @property
    def labels(self) -> list[str]:
        """A name for every row."""
        names = [",".join(map(describe, row)) for row in self.places]
        if self.parts:
            names = [f"{part}:{name}" for part, name in zip(self.parts, names, strict=True)]
        if len(set(names)) == len(names) and all(names):
            return names
        return [f"bin {index}" for index in range(len(names))]


def read_table(source: files.Source) -> Any:
    """Read a data file in HEPData's submission format, and check its columns' lengths."""
    name = files.label(source, "table")
    advice = "this is not a HEPData table in the submission format; download it as YAML"
    if files.is_path(source) and files.suffix(name) in (".csv", ".root", ".yoda"):
        raise InputError(f"{name}: {advice}")
    table = files.read(source, "table", infinite_as_text=True)
    with in_file(source, "table"):
        if not isinstance(table, dict) or "dependent_variables" not in table:
            raise InputError(f"there are no 'dependent_variables', so {advice}")
        check_ours(table, "hepdata")
        rows = len(table["dependent_variables"][0]["values"])
        for kind in ("dependent_variables", "independent_variables"):
            for index, variable in enumerate(table[kind]):
                if len(variable["values"]) != rows:
                    raise InputError(
                        f"/{kind}/{index}: {len(variable['values'])} values, but the first "
                        f"dependent variable has {rows}"
                    )
                for row, cell in enumerate(variable["values"]):
                    if not isinstance(cell, dict):
                        raise InputError(f"/{kind}/{index}/values/{row}: 'value:' is missing")
    return table


def choose(table: Any, wanted: str | int | None, option: str) -> int:
    """The index of a dependent variable: by name, by number from 1, or the only one with errors."""
    variables = table["dependent_variables"]
    names = [str(one["header"]["name"]) for one in variables]
    titles = [",".join(map(describe, key)) for key in headings(variables)]
    if wanted is None:
        found = _columns_with_errors(table)
    else:
        found = [i for i, name in enumerate(names) if str(wanted) == str(i + 1)]
        found = found or [i for i, name in enumerate(names) if wanted in (name, titles[i])]
        if not found:
            raise InputError(
                f"{unknown('column', wanted, dict.fromkeys(titles))} (or a number from 1)"
            )
    found = found or list(range(len(names)))
    if len(found) > 1:
        choices = listing(f"{index + 1} ({titles[index][:60]})" for index in found)
        raise InputError(f"the table has the columns {choices}; give a number with {option}")
    return found[0]


def _columns_with_errors(table: Any) -> list[int]:
    """The indices of the dependent variables that have values with errors."""
    return [
        index
        for index, variable in enumerate(table["dependent_variables"])
        if any(errors_of(cell) and not is_empty(cell) for cell in variable["values"])
    ]


def read_columns(
    sources: Sequence[files.Source], wanted: Sequence[str | int | None], per_cent: PerCent
) -> Column:
    """Read the ``wanted`` columns of each table, and join them in that order.

    ``"all"`` selects the columns with errors.
    """
    found: list[tuple[str, Column]] = []
    for count, source in enumerate(sources, 1):
        table = read_table(source)
        with in_file(source, "table"):
            names = [str(one["header"]["name"]) for one in table["dependent_variables"]]
            if list(wanted) == [ALL] and ALL not in names:
                indices = _columns_with_errors(table) or list(range(len(names)))
            else:
                option = f"--column (column=), or say {ALL} to join them"
                indices = [choose(table, one, option) for one in wanted]
            for index in indices:
                part = [f"table {count}"] * (len(sources) > 1)
                part += [f"column {index + 1}"] * (len(indices) > 1)
                found.append((" ".join(part), _read_column(table, index, per_cent(source))))
                if sum(len(column.places) for _, column in found) > MAX_BINS:
                    raise InputError(f"the columns have more than the limit of {MAX_BINS} bins")
    return _join_columns(found) if len(found) > 1 else found[0][1]


def _join_columns(parts: Sequence[tuple[str, Column]]) -> Column:
    """Concatenate named columns. Errors with the same label are one source in all of them."""
    whole = [column for _, column in parts]
    starts = np.cumsum([0, *(len(column.places) for column in whole)]).tolist()
    labels = dict.fromkeys(label for column in whole for label in column.errors)
    if len(labels) * starts[-1] > MAX_ERRORS:
        raise InputError(f"the columns have more errors than the limit of {MAX_ERRORS}")
    return Column(
        name=", ".join(dict.fromkeys(column.name for column in whole)),
        places=[row for column in whole for row in column.places],
        numbers=[one for column in whole for one in column.numbers],
        kept=[start + row for start, one in zip(starts, whole, strict=False) for row in one.kept],
        values=np.concatenate([column.values for column in whole]),
        errors={
            label: np.hstack([one.errors.get(label, np.zeros((2, len(one.kept)))) for one in whole])
            for label in labels
        },
        parts=[name for name, column in parts for _ in column.places],
    )


def _read_column(table: Any, index: int, percent: bool | None) -> Column:
    variable, path = table["dependent_variables"][index], f"/dependent_variables/{index}/values"
    cells = variable["values"]
    if len(cells) > MAX_BINS:
        raise InputError(f"{path}: {len(cells)} rows are above the limit of {MAX_BINS} bins")
    for row, cell in enumerate(cells):
        if cell.get("value") is None:
            raise InputError(f"{path}/{row}: there is no 'value'; write '-' for an empty bin")
    kept = [row for row, cell in enumerate(cells) if not is_empty(cell)]
    if not kept:
        raise InputError(f"{path}: no row has a value")
    values = np.array([number(cells[row]["value"], f"{path}/{row}/value") for row in kept])
    errors: dict[str, Array] = {}
    for position, row in enumerate(kept):
        shifts = _shifts(cells[row], values[position], percent, f"{path}/{row}/errors")
        for label, pair in shifts.items():
            if label not in errors:
                errors[label] = np.zeros((2, len(kept)))
            errors[label][:, position] = pair
            if len(errors) * len(kept) > MAX_ERRORS:
                raise InputError(f"{path}: more errors than the limit of {MAX_ERRORS}")
    if percent is None:
        _check_units(cells, kept, values, errors, path)
    name = str(variable["header"]["name"])
    return Column(name, places(table), _bin_numbers(table, len(cells)), kept, values, errors)


def places(table: Any) -> list[tuple[Place, ...]]:
    """The place of each row along every independent variable."""
    axes = [
        [
            place(cell, f"/independent_variables/{index}/values/{row}")
            for row, cell in enumerate(variable["values"])
        ]
        for index, variable in enumerate(table["independent_variables"])
    ]
    return list(zip(*axes, strict=True)) or [()] * len(table["dependent_variables"][0]["values"])


def headings(variables: Sequence[Any]) -> list[tuple[Place, ...]]:
    """What tells each dependent variable from the others: its name, or else its qualifiers."""
    names: list[tuple[Place, ...]] = [
        (place({"value": one["header"]["name"]}, ""),) for one in variables
    ]
    if len(set(names)) == len(names):
        return names
    stated = [
        {
            str(q.get("name")): place({"value": q.get("value")}, "")
            for q in one.get("qualifiers") or []
        }
        for one in variables
    ]
    keys = dict.fromkeys(key for one in stated for key in one)
    varying = [key for key in keys if len({one.get(key) for one in stated}) > 1]
    return [
        (name if len(set(names)) > 1 or not varying else ())
        + tuple(one.get(key, ("",)) for key in varying)
        for name, one in zip(names, stated, strict=True)
    ]


def _bin_numbers(table: Any, rows: int) -> list[float | None]:
    for variable in table["dependent_variables"]:
        if re.fullmatch(r"bin[ _]?(number|index|no\.?)?", str(variable["header"]["name"]), re.I):
            return [number_or_none(cell.get("value")) for cell in variable["values"]]
    return [None] * rows


def _shifts(
    cell: Mapping[str, Any], value: float, percent: bool | None, path: str
) -> dict[str, tuple[float, float]]:
    """The absolute shifts of a cell's errors by label. A repeated label gets a number appended."""
    if not isinstance(errors_of(cell), list):
        raise InputError(f"{path}: a list is needed")
    shifts: dict[str, tuple[float, float]] = {}
    for index, error in enumerate(errors_of(cell)):
        where = f"{path}/{index}"
        pair = absolute_shifts(*sides(error, where), value, percent, where)
        first = label = str(error.get("label") or "").strip() or "error"
        repeats = 1
        while label in shifts:
            repeats += 1
            label = f"{first} ({repeats})"
        shifts[label] = pair
    return shifts


def _check_units(
    cells: Sequence[Any], kept: Sequence[int], values: Array, errors: dict[str, Array], path: str
) -> None:
    """Refuse errors that seem to be in per cent without a % sign.

    Some records give errors in per cent, and say so only in a label or in their description.
    """
    advice = "say --percent or --absolute (percent=True or False)"
    for row in kept:
        for index, error in enumerate(errors_of(cells[row])):
            label = str(error.get("label"))
            if any(map(number_or_none, sides(error, path))) and says_per_cent(label):
                raise InputError(
                    f"{path}/{row}/errors/{index}: the label {label!r} says per cent, but the "
                    f"number has no % sign; {advice}"
                )
    if errors and values.any():
        largest = np.abs(list(errors.values())).max(axis=(0, 1))
        ratio = np.median(largest[values != 0] / np.abs(values[values != 0]))
        if ratio > _MAX_ERROR_TO_VALUE:
            raise InputError(
                f"{path}: the errors are about {ratio:.3g} times the values, so they may be in per "
                f"cent without a % sign; {advice}"
            )
