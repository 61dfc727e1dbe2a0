"""What each nuisance parameter does to a confidence set, and its table."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from pyhf_eft.results import tables
from pyhf_eft.results.base import Result
from pyhf_eft.results.kinds.global_fit import pull_cells
from pyhf_eft.results.kinds.interval import Pieces
from pyhf_eft.results.sheet import (
    LATEX,
    ROWS_ON_A_PAGE,
    TERMINAL,
    Level,
    Name,
    Rounded,
    Set,
    Sheet,
)

#: Shifts are rounded to the third digit of this share of the set's span. They are usually much
#: smaller than the set, so they need more decimals than its ends.
_SHIFT_RESOLUTION = 0.02


@dataclass(frozen=True)
class Variation:
    """The set with some nuisance parameters fixed, and how far its outermost ends have moved.

    A shift is NaN if the end is unbounded in only one of the two sets.
    """

    intervals: Pieces
    lower_shift: float
    upper_shift: float


@dataclass(frozen=True)
class Impact:
    """One nuisance parameter. A variation is None where the warnings say why."""

    name: str
    value: float
    error: float
    #: The pull and the constraint are those of the global fit, and None without a constraint.
    pull: float | None
    constraint: float | None
    #: The set with the parameter fixed at its fitted value. For ``up`` and ``down`` it is fixed one
    #: ``error`` above and below that value.
    held: Variation | None
    up: Variation | None
    down: Variation | None


@dataclass(frozen=True)
class GroupImpact:
    """Several nuisance parameters, fixed together at their fitted values."""

    name: str
    members: tuple[str, ...]
    held: Variation | None


@dataclass(frozen=True, kw_only=True, repr=False)
class Impacts(Result):
    """How far each nuisance parameter, and each group of them, moves the ends of a set.

    Attributes:
        poi: The coefficient.
        cl: The confidence level.
        intervals: The set with every nuisance parameter free.
        impacts: For each parameter, the largest impact first: ``name``, ``value``, ``error``,
            ``pull`` and ``constraint``; and the set with it ``held`` at that value, or one error
            ``up`` or ``down``. Each set has its ``intervals``, and the ``lower_shift`` and
            ``upper_shift`` of its outermost ends.
        groups: For each group: ``name``, ``members``, and the set with all of them ``held``.
    """

    _type = "impacts"

    poi: str
    cl: float
    intervals: Pieces
    impacts: tuple[Impact, ...]
    groups: tuple[GroupImpact, ...]

    def _sheets(self, form: str) -> Iterator[Sheet]:
        keys = {"coefficient": Name(self.poi), "CL": Level(self.cl)}
        rows = [
            {**keys, "parameter": Name(one.name), **pull_cells(one)}
            | self._shifts(
                {"+1σ": one.up, "-1σ": one.down, "held": None if form == LATEX else one.held}
            )
            for one in self.impacts[: ROWS_ON_A_PAGE if form == TERMINAL else None]
        ]
        text = (
            "The shift of the set's outermost ends with a parameter fixed at its fitted value ±1σ."
        )
        caption = f"Of {len(self.impacts)} parameters, the largest impacts are shown."
        caption *= len(rows) < len(self.impacts)
        yield Sheet("Impacts", text, [*keys, "parameter"], rows, list(keys), caption=caption)
        width = tables.set_resolution(self.intervals)
        rows = [{**keys, "fixed": "nothing", "set": Set(self.intervals, width)}]
        rows += [
            {
                **keys,
                "fixed": Name(group.name),
                "set": group.held and Set(group.held.intervals, width),
            }
            | self._shifts({"shift": group.held})
            for group in self.groups
        ]
        text = "The set with groups of nuisance parameters fixed at their fitted values."
        yield Sheet("Breakdown", text, [*keys, "fixed"], rows, list(keys))

    def _shifts(self, variations: dict[str, Variation | None]) -> dict[str, Any]:
        """The cells of some varied sets, each under the end of its headings."""
        ends = [end for piece in self.intervals for end in piece]
        width = _SHIFT_RESOLUTION * 2 * tables.resolution(ends[:1] + ends[-1:])
        found = {at: one for at, one in variations.items() if one is not None}
        cells: dict[str, Any] = {
            f"{side} {at}": Rounded(shift, width)
            for at, one in found.items()
            for side, shift in (("lower", one.lower_shift), ("upper", one.upper_shift))
        }
        has_changed = any(len(one.intervals) != len(self.intervals) for one in found.values())
        return cells | {"pieces change": "yes" if has_changed else None}
