"""What each nuisance parameter does to a confidence set, and its table."""

from __future__ import annotations

from dataclasses import dataclass

from pyhf_eft.results import tables
from pyhf_eft.results.base import Result
from pyhf_eft.results.kinds.global_fit import MAX_ROWS
from pyhf_eft.results.kinds.interval import Pieces
from pyhf_eft.results.tables import Table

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

    Like every result, it also has ``warnings``, ``method``, ``method_used``, ``method_reason``,
    ``seed``, ``profiled``, ``blind``, ``searches``, ``changes`` and ``name``; see its base class.

    Attributes:
        poi: The coefficient.
        cl: The confidence level.
        intervals: The set with every nuisance parameter free.
        impacts: For each parameter, the largest impact first: ``name``, ``value``, ``error``,
            ``pull`` and ``constraint``; and the set with it ``held`` at that value, or one error
            ``up`` or ``down``. Each set has its ``intervals``, and the ``lower_shift`` and
            ``upper_shift`` of its outermost ends.
        groups: For each group: ``name``, ``members``, and the set with all of them ``held``.

    Example:
        >>> import pyhf_eft
        >>> modifiers = [
        ...     {"name": "eft", "type": "eftscale", "data": {"c": 0.1}},
        ...     {"name": "xsec", "type": "normsys", "data": {"hi": 1.1, "lo": 0.9}},
        ... ]
        >>> sample = {"name": "WW", "data": [400], "modifiers": modifiers}
        >>> workspace = pyhf_eft.load({
        ...     "channels": [{"name": "SR", "samples": [sample]}],
        ...     "observations": [{"name": "SR", "data": [400]}],
        ...     "measurements": [{"name": "fit", "config": {"poi": "c", "parameters": []}}],
        ...     "version": "1.0.0",
        ... })
        >>> model = workspace.model()
        >>> result = pyhf_eft.impacts(workspace.data(model), model)
        >>> round(result.intervals[0][1], 1), round(result.groups[0].held.intervals[0][1], 1)
        (2.6, 1.0)
    """

    _type = "impacts"

    poi: str
    cl: float
    intervals: Pieces
    impacts: tuple[Impact, ...]
    groups: tuple[GroupImpact, ...]

    @property
    def _resolution(self) -> float:
        """The width to round the shifts by."""
        ends = [end for piece in self.intervals for end in piece]
        return _SHIFT_RESOLUTION * 2 * tables.resolution(ends[:1] + ends[-1:])

    def _table(self) -> Table:
        def shifts(variation: Variation | None) -> str:
            if variation is None:
                return "-"
            both = variation.lower_shift, variation.upper_shift
            texts = (tables.to_resolution(shift, self._resolution) for shift in both)
            star = " *" if len(variation.intervals) != len(self.intervals) else ""
            return " ".join(text if text[0] == "-" else f"+{text}" for text in texts) + star

        def pieces(intervals: Pieces) -> str:
            return tables.pieces(intervals, self._resolution / _SHIFT_RESOLUTION / 2)

        rows = [
            [
                one.name,
                tables.decimals(one.pull),
                tables.decimals(one.constraint),
                *map(shifts, (one.up, one.down, one.held)),
            ]
            for one in self.impacts[:MAX_ROWS]
        ]
        groups = [
            [
                one.name,
                str(len(one.members)),
                shifts(one.held),
                pieces(one.held.intervals) if one.held else "-",
            ]
            for one in self.groups
        ]
        notes = ["Each pair is the shift of the lowest and of the highest end of the set."]
        if any(cell.endswith("*") for row in (*rows, *groups) for cell in row[1:]):
            notes.append("* The number of pieces changes too.")
        if len(rows) < len(self.impacts):
            notes.append(f"Of {len(self.impacts)} parameters, the largest impacts are shown.")
        header = ["group", "parameters", "at best fit", "set"]
        return Table(
            f"Impacts on the {tables.percent(self.cl)} set of {self.poi}, "
            f"{pieces(self.intervals)} {self._setting()}",
            ["parameter", "pull", "constraint", "at +1σ", "at -1σ", "at best fit"],
            rows,
            self.warnings,
            notes + self._notes(),
            below=[Table("Groups", header, groups)] if groups else [],
        )
