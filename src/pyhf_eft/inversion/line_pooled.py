"""Find where a p-value or CLs from the pool of toys crosses a level, along one coefficient.

The first measurement in a new place costs toys, and further ones near it cost little. So
``line_guide`` predicts where to look, and the curve itself is then followed to its root.

A verdict is *clear* if the curve is more than twice its error from the level. An end lies between
two clear verdicts that differ, so slivers within the error of the level are not resolved. Its error
is a quarter of the range in which the verdict is unclear, which is right for a curve that is steep,
flat or in steps. With few events the p-value jumps whenever an outcome changes places with the
observed one. No prediction holds then, so that range is measured too.
"""

from __future__ import annotations

import math
from itertools import pairwise

import numpy as np

from pyhf_eft.distributions.base import normal_pdf
from pyhf_eft.inversion.line_crossings import Choice, Crossings, End, crossed_cells
from pyhf_eft.inversion.line_guide import (
    SIGNIFICANCE_OUTSIDE_MODEL,
    SURVEY_STEP,
    TYPICAL_RATIO_SLOPE,
    Guide,
    Step,
)
from pyhf_eft.inversion.line_root import root_between

#: A verdict is clear at this many errors. It is then wrong in about one case of forty at worst.
_CLEAR_ERRORS = 2.0
#: A root is found when a measurement lies within this many errors of it. The prediction from there
#: adds under a tenth to the error; see ``TYPICAL_RATIO_SLOPE``.
_ROOT_ERRORS = 1.5
#: If the curve can jump, a node is measured where the prediction is within this many σ of the
#: level.
_MEASURED_RANGE = 1.0
#: A jump is located to this share of the range in which the verdict is unclear.
_MIN_GAP_SHARE = 0.2
#: The approximation is taken to rise by at least this many σ over a cell of the scan, which is the
#: spacing of a set's nodes. Where it is flat, a jump would otherwise not be located at all.
_MIN_CELL_LENGTH = 0.3
#: The most measurements for each crossing. A smooth curve needs about three, and a jump ten.
_MAX_MEASUREMENTS = 40


def pooled_crossings(guide: Guide, choose: Choice, aimed: float, may_jump: bool) -> Crossings:
    """Return the crossings that ``choose`` picks. ``aimed`` is the error of a full measurement."""
    search, count = _Search(guide, choose, aimed / (2 * normal_pdf(guide.level)), may_jump), 0
    guide.survey()
    # The ratio says little far from where it was measured. So each crossing of the approximation
    # is measured before any of them may move or vanish.
    for c in search.predicted():
        guide.measure(c, False)
    while True:
        brackets = search.brackets()
        wanted = search.next_step(brackets)
        if not wanted or count >= _MAX_MEASUREMENTS * max(len(brackets), 1):
            break
        guide.costly.progress.expect(1.0)
        guide.measure(*wanted)
        count += 1
    accepted = guide.margin(guide.x[0]) > 0, guide.margin(guide.x[-1]) > 0
    return Crossings(list(map(search.end, brackets)), accepted, not wanted, guide.ratio)


class _Search:
    """Says where to measure next. A *bracket* is the points from one clear verdict to the next."""

    def __init__(self, guide: Guide, choose: Choice, aimed: float, may_jump: bool) -> None:
        self._guide, self._choose, self._aimed, self._may_jump = guide, choose, aimed, may_jump

    def brackets(self) -> list[list[float]]:
        """The chosen brackets. The ends of the scan and the pinned nodes count as clear."""
        guide = self._guide
        points, fixed = (
            sorted({*guide.x.tolist(), *guide.used}),
            {*guide.x[[0, -1]], *guide.costly.pinned},
        )
        clear = [
            i for i, c in enumerate(points) if c in fixed or abs(self._pull(c)) > _CLEAR_ERRORS
        ]
        cells = self._choose(crossed_cells([guide.margin(points[i]) for i in clear]))
        return [points[clear[cell] : clear[cell + 1] + 1] for cell in cells]

    def predicted(self) -> list[float]:
        """The roots that the measurements so far predict far from all of them."""
        roots = [self._roots(one)[0] for one in self.brackets() if self._last_valid(one) is None]
        return [c for c in roots if self._guide.gap(c) > SURVEY_STEP]

    def next_step(self, brackets: list[list[float]]) -> Step | None:
        """The next measurement, or None if all ends are known."""
        guide, x = self._guide, self._guide.x
        margins = [guide.margin(c) for c in x]
        cells = [min(int(np.searchsorted(x, one[0], "right")) - 1, len(x) - 2) for one in brackets]
        steps = [step for one in brackets if (step := self._toward_root(one))]
        steps += guide.near_misses(margins, cells, self._choose)
        for i in np.flatnonzero(np.abs(margins) < _MEASURED_RANGE) if self._may_jump else ():
            cell = max(int(i) - 1, 0)
            if x[i] not in guide.measured and cell in self._choose(sorted({*cells, cell})):
                steps.append((x[i], True))
        steps += [step for one in brackets if self._may_jump and (step := self._toward_edges(one))]
        return next(iter(steps or guide.contradicted()), None)

    def end(self, bracket: list[float]) -> End:
        """The end within a bracket, with its error."""
        guide, roots = self._guide, self._roots(bracket)
        if self._last_valid(bracket) is not None:
            return End(roots[0], 0.0)
        low, high = self._unclear_range(bracket)
        value = roots[0] if len(roots) == 1 and not self._may_jump else (low + high) / 2
        error = max((high - low) / (2 * _CLEAR_ERRORS), self._resolution(value))
        drift = 0.0 if self._may_jump else TYPICAL_RATIO_SLOPE * self._off_by(value)
        return End(value, math.hypot(error, drift), guide.bound(value))

    def _off_by(self, c: float) -> float:
        """How far a value is from the nearest full measurement, in units of the coefficient."""
        return min(
            (abs(at - c) for at, one in self._guide.measured.items() if one.full), default=math.inf
        )

    def _error(self, c: float) -> float:
        """The error in σ at a value: its own, or that of the nearest full measurement."""
        one = self._guide.measured[c] if c in self._guide.used else self._guide.nearest(c)
        return (one.error if one and not one.bound else 0.0) or self._aimed

    def _pull(self, c: float) -> float:
        return self._guide.margin(c) / self._error(c)

    def _roots(self, bracket: list[float]) -> list[float]:
        margin = self._guide.margin
        cells = crossed_cells([margin(c) for c in bracket])
        return [root_between(margin, bracket[i], bracket[i + 1], 1e-9) for i in cells]

    def _last_valid(self, bracket: list[float]) -> float | None:
        """The last node of the model, if the verdict changes only at its edge; otherwise None."""
        guide = self._guide
        for pair in pairwise(bracket):
            valid, other = sorted(pair, key=guide.base_at)
            if guide.base_at(other) >= SIGNIFICANCE_OUTSIDE_MODEL and guide.margin(valid) > 0:
                return valid
        return None

    def _resolution(self, c: float) -> float:
        """The error that an end here would have if the curve were as steep as its approximation."""
        x, base = self._guide.x, self._guide.base
        i = int(np.clip(np.searchsorted(x, c), 1, len(x) - 1))
        rise = max(abs(base[i] - base[i - 1]) * self._guide.ratio(c), _MIN_CELL_LENGTH)
        return float((x[i] - x[i - 1]) * self._error(c) / rise)

    def _toward_root(self, bracket: list[float]) -> Step | None:
        guide, roots = self._guide, self._roots(bracket)
        if (c := self._last_valid(bracket)) is not None:
            # At the edge of the model the curve jumps, so only the last valid node can be tested.
            return None if c in guide.measured and guide.measured[c].full else (c, True)
        c = roots[len(roots) // 2]
        if guide.gap(c) > SURVEY_STEP:
            # A prediction from far away can lead deep into the tail, where toys cost the most.
            return guide.within(c, SURVEY_STEP), False
        if self._may_jump:
            return None if guide.gap(c, only_full=True) < SURVEY_STEP else (c, True)
        low, high = self._unclear_range(bracket)
        error = max((high - low) / (2 * _CLEAR_ERRORS), self._resolution(c))
        return None if self._off_by(c) < _ROOT_ERRORS * error else (c, True)

    def _toward_edges(self, bracket: list[float]) -> Step | None:
        """The measurement that narrows the gap beside one of the two clear verdicts."""
        guide = self._guide
        if self._last_valid(bracket) is not None:
            return None
        for c in bracket:
            is_valid = guide.base_at(c) < SIGNIFICANCE_OUTSIDE_MODEL
            if is_valid and not (c in guide.measured and guide.measured[c].full):
                return c, True
        low, high = max(bracket[:2], bracket[-2:], key=lambda pair: pair[1] - pair[0])
        middle = (low + high) / 2
        least = max(self._resolution(middle), _MIN_GAP_SHARE * (bracket[-1] - bracket[0]))
        return (middle, True) if high - low > least else None

    def _unclear_range(self, bracket: list[float]) -> tuple[float, float]:
        if self._may_jump:
            return bracket[0], bracket[-1]
        # The error of the root holds for the whole range, whatever that of a farther point is.
        guide, error = self._guide, self._error(self._roots(bracket)[0])
        points = sorted({*guide.x.tolist(), *guide.used})
        found = []
        for side, end in ((-1, bracket[0]), (1, bracket[-1])):
            goal = np.sign(guide.margin(end)) * _CLEAR_ERRORS * error
            start = self._roots(bracket)[0 if side < 0 else -1]
            path = [start, *(c for c in points[::side] if side * (c - start) > 0)]
            last = next((i for i, c in enumerate(path) if guide.margin(c) / goal > 1), None)
            if last is None or guide.base_at(path[last]) >= SIGNIFICANCE_OUTSIDE_MODEL:
                found.append(end)
            else:
                pair = path[last - 1 : last + 1]
                found.append(float(np.interp(1, [guide.margin(c) / goal for c in pair], pair)))
        return found[0], found[1]
