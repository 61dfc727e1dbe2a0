"""Read a breakdown, which is a table of the shift of each bin by each source of error."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from pyhf_eft.exceptions import InputError
from pyhf_eft.importers.from_hepdata import cells, columns
from pyhf_eft.importers.from_hepdata.bins import Key, Pairing, pair_bins
from pyhf_eft.importers.from_hepdata.columns import Column
from pyhf_eft.importers.from_hepdata.tables import Breakdown, Shifts
from pyhf_eft.workspace.storage import files
from pyhf_eft.workspace.storage.lines import in_file


class _Entry(NamedTuple):
    """The shift of one bin by one source, as the table writes it."""

    bin: Key
    source: str
    #: The upward and the downward shift. The downward one is None for a symmetric error.
    sides: tuple[Any, Any]
    #: The label and heading that could say that the shift is in per cent.
    units: str
    path: str


def read_breakdown(
    source: files.Source, measured: Column, percent: bool | None, stated: Sequence[int] | None
) -> Breakdown:
    """Read a breakdown. ``percent`` is what the user says of its numbers without a % sign."""
    table, name = columns.read_table(source), files.label(source, "the breakdown")
    with in_file(source, "breakdown"):
        variables = table["dependent_variables"]
        if len(table["independent_variables"]) == 1:
            entries = list(_entries_with_bin_columns(table))
        else:
            entries = list(_entries_with_bin_rows(table))
        labels = list(dict.fromkeys(entry.bin for entry in entries))
        if not labels:
            raise InputError("the breakdown has no shifts")
        pairing = pair_bins(labels, measured, stated, name)
        readings = [_shifts(entries, pairing, measured, bool(percent))]
        if percent is None and not all(one["header"].get("units") for one in variables):
            other = _shifts(entries, pairing, measured, True)
            if any((other[label] != pair).any() for label, pair in readings[0].items()):
                readings.append(other)
    return Breakdown(name, readings, pairing.method)


def _shifts(entries: Sequence[_Entry], pairing: Pairing, measured: Column, percent: bool) -> Shifts:
    """The shifts of each source. An entry whose heading says per cent is read so in any case."""
    positions = {row: position for position, row in enumerate(measured.kept)}
    names = dict.fromkeys(entry.source for entry in entries)
    if len(names) * len(positions) > columns.MAX_ERRORS:
        raise InputError(f"more errors than the limit of {columns.MAX_ERRORS}")
    shifts = {name: np.full((2, len(positions)), np.nan) for name in names}
    for entry in entries:
        if (row := pairing.rows.get(entry.bin)) not in positions:
            continue
        cell, value = shifts[entry.source][:, positions[row]], measured.values[positions[row]]
        if not np.isnan(cell[0]):
            raise InputError(f"{entry.path}: this source is given twice for bin {row + 1}")
        is_relative = percent or cells.says_per_cent(entry.units)
        cell[:] = cells.absolute_shifts(*entry.sides, value, is_relative, entry.path)
    for name, pair in shifts.items():
        if np.isnan(pair).any():
            row = measured.kept[np.isnan(pair[0]).argmax()]
            raise InputError(f"there is no entry for {name!r} in bin {row + 1}")
    return shifts


def _entries_with_bin_rows(table: Any) -> Iterator[_Entry]:
    """The entries of a table that has a row for each pair of a bin and a source."""
    variables, places = table["dependent_variables"], columns.places(table)
    if len(places[0]) < 2 or len(variables) > 2:
        raise InputError(
            "a breakdown has a row for each source and a column for each bin. Or it has the bin "
            "and then the source as its independent variables, and one column of shifts, or two "
            "for up and down"
        )
    for row, place in enumerate(places):
        plus, minus, *_ = [*(one["values"][row].get("value", "") for one in variables), None]
        path = f"/dependent_variables/0/values/{row}"
        yield _Entry(
            place[:-1], cells.describe(place[-1]), (plus, minus), _units(variables[0]), path
        )


def _entries_with_bin_columns(table: Any) -> Iterator[_Entry]:
    """The entries of a table that has a row for each source and a column for each bin.

    A shift is the cell's error if it has one, and otherwise its value.
    """
    variables = table["dependent_variables"]
    keys = columns.headings(variables)
    if len(set(keys)) < len(keys):  # Nothing but their order tells the columns apart.
        keys = [((f"bin {index + 1}",),) for index in range(len(keys))]
    for row, (place,) in enumerate(columns.places(table)):
        own = [variable["values"][row] for variable in variables]
        if all(cells.is_missing(cell.get("value")) and not cell.get("errors") for cell in own):
            continue  # This row is a gap or a heading.
        for index, (variable, cell) in enumerate(zip(variables, own, strict=True)):
            path, errors = f"/dependent_variables/{index}/values/{row}", cell.get("errors") or []
            if not isinstance(errors, list) or len(errors) > 1:
                raise InputError(f"{path}: a cell of a breakdown may have only one error")
            sides = cells.sides(errors[0], path) if errors else (cell.get("value"), None)
            units = f"{_units(variable)} {errors[0].get('label') if errors else ''}"
            yield _Entry(keys[index], cells.describe(place), sides, units, path)


def _units(variable: Any) -> str:
    return f"{variable['header']['name']} {variable['header'].get('units')}"
