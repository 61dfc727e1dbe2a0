"""The table that is exported, whose typed cells each format writes in its own way.

The cells keep all their digits, which CSV and HEPData need. That sets a :class:`Sheet` apart from
``results.tables.Table``, which holds rounded text for a terminal.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from pyhf_eft.results import tables

#: The export formats. Each table lists the formats that it is written in.
LATEX, CSV, HEPDATA = "latex", "csv", "hepdata"
#: A LaTeX table with more lines than this would not fit a page, so it continues in another.
ROWS_ON_A_PAGE = 32


class Name(str):
    """The name of a coefficient, parameter or bin, which a user's label may replace."""

    has_unit = True


class BareName(Name):
    """A :class:`Name` that is written without its unit, since its row's numbers have another."""

    has_unit = False


class Level(float):
    """A confidence level."""


class Measured(NamedTuple):
    """A value with its error."""

    value: float | None
    error: float | None


def probability(value: float | None, error: float, is_bound: bool) -> Measured | str:
    """The cell of a probability, or of an upper bound on it."""
    return tables.probability(value, error, True) if is_bound else Measured(value, error or None)


class Rounded(NamedTuple):
    """A value that is printed to three digits of ``width``."""

    value: float
    width: float


class Set(NamedTuple):
    """The pieces of a set, printed like ``Rounded``; with the Monte Carlo error of each end."""

    pieces: Sequence[tuple[float, float]]
    width: float
    errors: Sequence[tuple[float, float]] = ()


@dataclass(frozen=True)
class Sheet:
    """A table to export. Each row maps a column's heading to its cell; None is an empty cell."""

    name: str
    description: str
    #: The headings of the columns that say what a row is about.
    keys: Sequence[str]
    rows: Sequence[dict[str, Any]]
    formats: Sequence[str] = (LATEX, CSV, HEPDATA)
    #: The columns that the LaTeX table leaves out.
    details: Sequence[str] = ()
    #: The source of the cells' errors, which HEPData shows as their label.
    errors: str = "Monte Carlo"
    #: The settings that hold for all rows, such as the method.
    settings: Sequence[tuple[str, str]] = ()
    warnings: Sequence[str] = ()

    @property
    def columns(self) -> list[str]:
        """The headings of the columns that are not empty, the keys first."""
        every = dict.fromkeys([*self.keys, *(heading for row in self.rows for heading in row)])
        return [one for one in every if any(row.get(one) is not None for row in self.rows)]

    def flat(self) -> Sheet:
        """The table with a row for each piece of a set, and a column for each of its two ends."""
        rows = []
        for row in self.rows:
            sets = [len(cell.pieces) for cell in row.values() if isinstance(cell, Set)]
            for index in range(max([1, *sets])):
                cells: dict[str, Any] = {"piece": index + 1} if sets else {}
                for heading, cell in row.items():
                    cells.update(_flat_cells(heading, cell, index))
                rows.append(cells)
        return replace(self, keys=[*self.keys, "piece"], rows=rows)


def _flat_cells(heading: str, cell: Any, index: int) -> dict[str, Any]:
    """The columns that one cell becomes in the row of the piece ``index``."""
    if isinstance(cell, Rounded):
        return {heading: cell.value}
    if not isinstance(cell, Set):
        return {heading: cell}
    if index >= len(cell.pieces):
        return {}
    errors = cell.errors[index] if cell.errors else (0.0, 0.0)
    ends = zip(("lower", "upper"), cell.pieces[index], errors, strict=True)
    return {f"{heading} {side}": Measured(end, error or None) for side, end, error in ends}
