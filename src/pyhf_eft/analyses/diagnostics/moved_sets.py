"""The set of a slightly changed problem, found by following the ends of the known one."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from pyhf_eft.hypothesis.statistic import Statistic, significance
from pyhf_eft.inversion.confidence_sets import Sets
from pyhf_eft.inversion.line_root import root
from pyhf_eft.inversion.line_scan import point_of

#: An end is followed for this share of the distance to the next one. Beyond that the change is
#: not slight, and gets a scan of its own.
_SLIGHT = 0.1
#: The share of that distance over which the slope is taken.
_SLOPE_STEP = 1e-3
#: A step below this share of an end's room is the last. What it leaves is ten times smaller.
_PRECISION = 2e-3
#: No piece or hole has come or gone while each turning point keeps this share of its margin.
_KEPT_MARGIN = 0.5
#: Turning points are watched up to this many σ beyond the set; and smaller turns are rounding.
_WATCHED, _NOISE = 3.0, 1e-4


@dataclass(frozen=True)
class KnownSet:
    """The ends of a set with an exact distribution, and where its shape could change."""

    size: float
    #: Each end's value, the slope of the margin there (None at a bound), and its room to move.
    ends: list[tuple[float, float | None, float]]
    #: The value and the margin at each turning point of the margin, and at the ends of the scan.
    turns: list[tuple[float, float]]

    @classmethod
    def of(cls, sets: Sets) -> KnownSet | None:
        """None if the ends cannot be followed: they are noisy, unbounded, or the model's edge."""
        statistic, values = sets.inversion.statistic, np.array([end.value for end in sets.ours])
        kinds = {end.kind for end in sets.ours}
        if sets.inversion.is_noisy or not kinds or kinds - {"crossing", "bound"}:
            return None
        gaps, ends = np.diff(values, prepend=-np.inf, append=np.inf), []
        for end, gap in zip(sets.ours, np.minimum(gaps[:-1], gaps[1:]).tolist(), strict=True):
            slope, step = None, _SLOPE_STEP * gap
            if end.kind == "crossing":
                if not all(
                    statistic.problem.allows(point_of(end.value + s)) for s in (-step, step)
                ):
                    return None
                slope = _margin(statistic, end.value + step, sets.size) / step
            ends.append((end.value, slope, _SLIGHT * gap))
        nodes = sets.scan.nodes
        margins = np.array([_margin(statistic, c, sets.size) for c in nodes])
        steps = np.diff(margins)
        is_turn = (steps[:-1] * steps[1:] <= 0) & (np.abs(steps[:-1] - steps[1:]) > _NOISE)
        watched = np.concatenate([[True], is_turn, [True]]) & (margins > -_WATCHED)
        # At the best fit the margin is at its greatest, and the varied fit has its own.
        watched &= np.array(nodes) != statistic.profile.best.c[0]
        return cls(
            sets.size, ends, [(nodes[i], float(margins[i])) for i in np.flatnonzero(watched)]
        )

    def followed(self, statistic: Statistic) -> list[float] | None:
        """The ends for another statistic; None if its set needs a scan."""
        profile = statistic.profile
        minima = profile.found.fits
        places = [end[0] for end in self.ends] + [turn[0] for turn in self.turns]
        profile.fit_all(map(point_of, places))
        best, ends = float(profile.best.c[0]), []
        for value, slope, room in self.ends:
            end = value if slope is None else self._root(statistic, value, slope, room)
            if end is None:
                return None
            ends.append(end)
        for c, margin in self.turns:
            if not _margin(statistic, c, self.size) * margin >= _KEPT_MARGIN * margin**2:
                return None
        # Its own minima may be new ones, each with an island around it.
        for c in {best, *(float(fit.c[0]) for fit in minima)}:
            is_inside = any(a <= c <= b for a, b in zip(ends[::2], ends[1::2], strict=True))
            if not is_inside and _margin(statistic, c, self.size) > 0:
                return None
        return None if profile.revision else ends

    def _root(self, statistic: Statistic, start: float, slope: float, room: float) -> float | None:
        """The end near a known one, whose slope gives the first step."""
        box, margin = statistic.problem.box, partial(_margin, statistic, size=self.size)
        limits = max(start - room, box.lower[0]), min(start + room, box.upper[0])
        guess = start - margin(start) / slope
        if not limits[0] < guess < limits[1]:
            return None
        if abs(guess - start) < _PRECISION * room:
            return guess
        return root(margin, start, guess, _PRECISION * room, limits)


def _margin(statistic: Statistic, c: float, size: float) -> float:
    """Positive where the value is accepted; in σ, so that it is nearly straight."""
    return significance(size) - significance(statistic.pvalue(point_of(c)).value)
