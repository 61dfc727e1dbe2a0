"""A table whose cells keep their meaning, so that each format can write them in its own way."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

#: The formats. A table of many numbers is left out of those that it does not suit.
LATEX, CSV, HEPDATA = "latex", "csv", "hepdata"
#: A longer table would not fit a page, and goes on in another.
ROWS_ON_A_PAGE = 32


class Name(str):
    """The name of a coefficient, parameter or bin, which a user's label may replace."""

    has_unit = True


class BareName(Name):
    """The same in a row whose numbers are not in that name's unit."""

    has_unit = False


class Level(float):
    """A confidence level."""


class Measured(NamedTuple):
    """A value with its error."""

    value: float | None
    error: float | None


def probability(value: float | None, error: float, is_bound: bool) -> Measured | str:
    """The cell of a probability, or of an upper bound on it."""
    return f"< {value:.2g}" if is_bound else Measured(value, error or None)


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
    """Each row maps a column's heading to its cell. None is an empty cell."""

    name: str
    description: str
    #: The headings of the columns that say what a row is about.
    keys: Sequence[str]
    rows: Sequence[dict[str, Any]]
    formats: Sequence[str] = (LATEX, CSV, HEPDATA)
    #: The columns that a printed table does without.
    details: Sequence[str] = ()
    #: Where its errors come from.
    errors: str = "Monte Carlo"
    #: What holds for all rows, such as the method, and the warnings of their results.
    settings: Sequence[tuple[str, str]] = ()
    warnings: Sequence[str] = ()

    @property
    def columns(self) -> list[str]:
        """The headings of the columns that are not empty, the keys first."""
        every = dict.fromkeys([*self.keys, *(heading for row in self.rows for heading in row)])
        return [one for one in every if any(row.get(one) is not None for row in self.rows)]

    def flat(self) -> Sheet:
        """With one row for each piece of the sets, and their ends in columns of their own."""
        rows = []
        for row in self.rows:
            sets = [len(cell.pieces) for cell in row.values() if isinstance(cell, Set)]
            for index in range(max([1, *sets])):
                cells: dict[str, Any] = {"piece": index + 1} if sets else {}
                for heading, cell in row.items():
                    cells.update(_flat(heading, cell, index))
                rows.append(cells)
        return replace(self, keys=[*self.keys, "piece"], rows=rows)


def _flat(heading: str, cell: Any, index: int) -> dict[str, Any]:
    if isinstance(cell, Rounded):
        return {heading: cell.value}
    if not isinstance(cell, Set):
        return {heading: cell}
    if index >= len(cell.pieces):
        return {}
    errors = cell.errors[index] if cell.errors else (0.0, 0.0)
    ends = zip(("lower", "upper"), cell.pieces[index], errors, strict=True)
    return {f"{heading} {side}": Measured(end, error or None) for side, end, error in ends}
