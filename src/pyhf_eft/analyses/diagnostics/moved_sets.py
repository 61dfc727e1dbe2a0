"""Find the confidence set of a slightly changed problem by following the ends of a known set.

The *margin* at a value is the significance that would exclude it less the significance that it has,
in σ. It is positive inside the set, and 0 at an end that is a crossing.

Each end takes one Newton step with the known slope of the margin, and ``line_root.root`` refines
it. That needs far fewer fits than a scan, but cannot find a new piece or hole. So the margin is
also checked at its known turning points and at the minima of the changed problem. These checks are
heuristic, and if one fails the caller scans instead.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from pyhf_eft.hypothesis.statistic import Statistic, significance
from pyhf_eft.inversion.confidence_sets import Sets
from pyhf_eft.inversion.line_root import root
from pyhf_eft.inversion.line_scan import point_of

#: An end is followed for at most this share of the distance to the nearest other end. A larger
#: share would save more scans, but the shape of the set is then more likely to have changed.
_MAX_SHIFT_SHARE = 0.1
#: The step for the slope of the margin, as a share of the distance to the nearest other end. It is
#: small, so that the margin is nearly straight over it.
_SLOPE_STEP = 1e-3
#: The root search stops at a step below this share of the end's largest allowed shift. The error
#: that remains is about ten times smaller than that step.
_END_TOLERANCE = 2e-3
#: Each turning point must keep this share of its margin, or else a piece or a hole may have
#: appeared or vanished near it. A larger share is safer, and causes more scans.
_MIN_KEPT_MARGIN = 0.5
#: Turning points are checked if their margin is at most this many σ below 0. Each costs a
#: conditional fit, and a slight change is unlikely to bring a deeper one into the set.
_MAX_TURN_DEPTH = 3.0
#: A turning point at which the margin bends by less than this many σ is taken for numerical noise.
_MIN_TURN_SIZE = 1e-4


@dataclass(frozen=True)
class KnownSet:
    """The ends of a set with an exact distribution, and where its shape could change."""

    #: The size of the test, 1 − CL.
    size: float
    #: For each end: its value, the slope of the margin (None at a bound), and its largest shift.
    ends: list[tuple[float, float | None, float]]
    #: The value and the margin at each turning point of the margin, and at the ends of the scan.
    turns: list[tuple[float, float]]

    @classmethod
    def of(cls, sets: Sets) -> KnownSet | None:
        """The ends and the turning points of a scanned set, or None if they cannot be followed.

        An end cannot be followed if it has a Monte Carlo error, is unbounded, or lies at the edge
        of the model.
        """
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
            ends.append((end.value, slope, _MAX_SHIFT_SHARE * gap))
        nodes = sets.scan.nodes
        margins = np.array([_margin(statistic, c, sets.size) for c in nodes])
        steps = np.diff(margins)
        is_turn = (steps[:-1] * steps[1:] <= 0) & (np.abs(steps[:-1] - steps[1:]) > _MIN_TURN_SIZE)
        watched = np.concatenate([[True], is_turn, [True]]) & (margins > -_MAX_TURN_DEPTH)
        # The turning point at the best fit moves with that fit, so ``followed`` checks it apart.
        watched &= np.array(nodes) != statistic.profile.best.c[0]
        return cls(
            sets.size, ends, [(nodes[i], float(margins[i])) for i in np.flatnonzero(watched)]
        )

    def followed(self, statistic: Statistic) -> list[float] | None:
        """The ends of the set for a changed problem's statistic, or None if it needs a scan."""
        profile = statistic.profile
        minima = profile.found.fits
        places = [end[0] for end in self.ends] + [turn[0] for turn in self.turns]
        profile.fit_all(map(point_of, places))
        best, ends = float(profile.best.c[0]), []
        for value, slope, max_shift in self.ends:
            end = value if slope is None else self._moved_end(statistic, value, slope, max_shift)
            if end is None:
                return None
            ends.append(end)
        for c, margin in self.turns:
            if not _margin(statistic, c, self.size) * margin >= _MIN_KEPT_MARGIN * margin**2:
                return None
        # The changed problem may have a new minimum, with a new piece of the set around it.
        for c in {best, *(float(fit.c[0]) for fit in minima)}:
            is_inside = any(a <= c <= b for a, b in zip(ends[::2], ends[1::2], strict=True))
            if not is_inside and _margin(statistic, c, self.size) > 0:
                return None
        return None if profile.revision else ends

    def _moved_end(
        self, statistic: Statistic, start: float, slope: float, max_shift: float
    ) -> float | None:
        """The root of the margin within ``max_shift`` of the known end ``start``, or None."""
        box, margin = statistic.problem.box, partial(_margin, statistic, size=self.size)
        limits = max(start - max_shift, box.lower[0]), min(start + max_shift, box.upper[0])
        guess = start - margin(start) / slope
        if not limits[0] < guess < limits[1]:
            return None
        if abs(guess - start) < _END_TOLERANCE * max_shift:
            return guess
        return root(margin, start, guess, _END_TOLERANCE * max_shift, limits)


def _margin(statistic: Statistic, c: float, size: float) -> float:
    """How far ``c`` is from being excluded, in σ, which makes it nearly linear in ``c``."""
    return significance(size) - significance(statistic.pvalue(point_of(c)).value)
