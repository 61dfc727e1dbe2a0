"""The table of a result, which the terminal and every export render in their own way.

Its cells keep their types and all their digits.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from pyhf_eft.results import tables

#: The forms in which a table is rendered. People read the printed ones, so long tables are cut or
#: left out there.
TERMINAL, LATEX, CSV, HEPDATA = "terminal", "latex", "csv", "hepdata"
PRINTED = (TERMINAL, LATEX)
#: The most rows that fit a page, or a screen or two.
ROWS_ON_A_PAGE = 32
#: The printed digits of a number that has no error to round it by.
_SIGNIFICANT_DIGITS = 4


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


class Rounded(NamedTuple):
    """A value that is printed to three digits of ``width``."""

    value: float
    width: float


class Set(NamedTuple):
    """The pieces of a set, printed like ``Rounded``; with the Monte Carlo error of each end."""

    pieces: Sequence[tuple[float, float]]
    width: float
    errors: Sequence[tuple[float, float]] = ()

    @property
    def error(self) -> float:
        """The largest error of an end."""
        return max(map(max, self.errors), default=0.0)


def probability(value: float | None, error: float, is_bound: bool) -> Measured | str:
    """The cell of a probability, or of an upper bound on it."""
    return f"< {value:.2g}" if is_bound else Measured(value, error or None)


def text_of(cell: Any) -> str:
    """A cell as rounded plain text.

    >>> text_of(Measured(0.048059, 0.002)), text_of(Set([(-0.2115, 0.5)], 0.3)), text_of(None)
    ('0.0481 ± 0.0020', '[-0.211, 0.500]', '-')
    """
    if isinstance(cell, Set):
        # No digit is printed that the Monte Carlo error leaves unknown.
        return tables.pieces(cell.pieces, max(cell.width, 10 * cell.error))
    if isinstance(cell, Rounded):
        return tables.to_resolution(*cell)
    if isinstance(cell, Level):
        return tables.percent(cell)
    if isinstance(cell, Measured):
        value, error = cell
        has_error = value is not None and error is not None and error > 0
        return tables.measured(value or 0.0, error or 0.0) if has_error else text_of(value)
    if isinstance(cell, str | int):
        return str(cell)
    return tables.number(cell, _SIGNIFICANT_DIGITS)


@dataclass(frozen=True)
class Sheet:
    """A table. Each row maps a column's heading to its cell; None is an empty cell."""

    name: str
    description: str
    #: The headings of the columns that say what a row is about.
    keys: Sequence[str]
    rows: Sequence[dict[str, Any]]
    #: The keys that the terminal moves into the title if all rows share them.
    in_title: Sequence[str] = ()
    #: Whether the terminal lists a single row from top to bottom.
    is_upright: bool = False
    #: A sentence that a printed table has below it or in its caption.
    caption: str = ""
    #: The source of the cells' errors, which HEPData shows as their label.
    errors: str = "Monte Carlo"
    #: The settings that hold for all rows, such as the method.
    settings: Mapping[str, str] = field(default_factory=dict)
    #: The causes of the results' warnings.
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


def joined(sheets: Iterable[Sheet]) -> list[Sheet]:
    """One table for each name. A setting in which its parts differ becomes a column."""
    by_name: dict[str, list[Sheet]] = {}
    for sheet in sheets:
        by_name.setdefault(sheet.name, []).append(sheet)
    found = []
    for first, *others in by_name.values():
        whole = described_like(first, [first, *others])
        varying = [key for key in first.settings if key not in whole.settings]
        rows = [
            row | {key: sheet.settings[key] for key in varying}
            for sheet in (first, *others)
            for row in sheet.rows
        ]
        found.append(replace(whole, keys=[*first.keys, *varying], rows=rows))
    return found


def described_like(sheet: Sheet, parts: Sequence[Sheet]) -> Sheet:
    """The table with the settings that all the parts share, and with their warnings."""
    settings = parts[0].settings.items()
    shared = {key: value for key, value in settings if all(p.settings[key] == value for p in parts)}
    warnings = dict.fromkeys(cause for part in parts for cause in part.warnings)
    return replace(sheet, settings=shared, warnings=list(warnings))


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
