"""Predict a costly p-value or CLs along one coefficient, from a cheap one and a few measurements.

The method is that of a surrogate model with a multiplicative correction. The surrogate is a cheap
approximation: the asymptotic distribution, or Wilks's if coefficients are profiled. The true
significance is written as that of the approximation times a ratio, which is assumed to vary slowly.
A piece of a set is missed if the approximation is far from the level there and the true curve is
not.

The *significance* of a p-value here is the √q at which χ²₁ has that p-value. To *measure* is to
compute the costly p-value at one value of the coefficient: *in full* with all toys or samples, or
*roughly* with about an eighth of them. The approximation is known at the *nodes* of the scan.

Distances along the coefficient are Z × |Δ ln z|, where z is the approximation's significance and Z
is that of the level. Near the level, that is the change of z in σ.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pyhf_eft.distributions.base import Estimate, normal_pdf
from pyhf_eft.execution.progress import Progress
from pyhf_eft.hypothesis.statistic import significance
from pyhf_eft.inversion.line_crossings import NEAR_MISS_MARGIN, Choice, Curve, turning_points

#: The ratio is assumed to change the significance by this many σ for each σ of distance. It sets
#: the error of extrapolating from one measurement, so a larger value asks for more of them.
TYPICAL_RATIO_SLOPE = 0.25
#: A rough measurement within this distance of a crossing shows well enough where to make a full
#: one. It is about twice the error of a rough measurement.
ROUGH_MEASUREMENT_RANGE = 0.3
#: To rule out a hidden crossing, the ratio is allowed this many times its typical slope.
_MAX_SLOPE_FACTOR = 2.5
#: Where q is flat, neighbouring nodes would be at a distance of 0, although the ratio can change
#: between them. So their distance is at least this share of the change of the prediction in σ, of
#: which at most 1σ counts.
_MIN_PATH_SHARE = 0.25
#: Measurements that are closer than this count as being at the same place. The ratio changes by
#: less than their error over that distance.
_SAME_PLACE_DISTANCE = 0.08
#: If the approximation may be poor, the ratio is first surveyed at this spacing. The assumed
#: curvature then leaves an error of about 0.04σ halfway between two measurements.
SURVEY_STEP = 1.0
#: The survey covers the values at which the approximation's significance, over that of the level,
#: is in this range. With profiled coefficients the critical q can be far below Wilks's, where the
#: data can favour only one side, but it is seldom much above.
_SURVEYED_RANGE = (0.3, 1.45)
#: Significances are raised to this, so that they have a logarithm. Such a point is far from any
#: level in use.
_MIN_SIGNIFICANCE = 0.05
#: The significance of a p-value of 0, which marks a value outside the model.
SIGNIFICANCE_OUTSIDE_MODEL = significance(0.0)

#: A value to measure, and whether in full.
Step = tuple[float, bool]


@dataclass
class Costly:
    """A costly curve. ``evaluate(c, full)`` measures it."""

    evaluate: Callable[[float, bool], Estimate]
    progress: Progress
    #: ``even`` says that the curve is the same at −c. ``survey`` says that the approximation may be
    #: poor anywhere, so that the ratio must be measured along the whole scan.
    even: bool = False
    survey: bool = False
    #: The values at which this or another curve was measured, and whether in full.
    visited: dict[float, bool] = field(default_factory=dict)
    #: How far the prediction moves between two values, in σ.
    length: Callable[[float, float], float] = lambda a, b: math.inf
    #: Nodes at which the crossings must agree with a full measurement, since that is reported too.
    pinned: Sequence[float] = ()


class Measured(NamedTuple):
    """One measurement: the logarithm of the ratio, and its error in σ at the level."""

    log_ratio: float
    error: float
    full: bool
    #: If the toys ran out, the upper bound on the probability that they give; otherwise 0.
    bound: float


class Guide:
    """The approximation at the nodes, and the ratios measured so far. The level is ``size``."""

    def __init__(
        self, costly: Costly, approximation: Curve, nodes: Sequence[float], size: float
    ) -> None:
        known = {c: value for c in nodes if not math.isnan(value := approximation(c).value)}
        self.costly, self.size, self.level = costly, size, significance(size)
        self.x, self.base = np.array(list(known)), np.array(list(map(significance, known.values())))
        steps = self.level * np.abs(np.diff(np.log(np.maximum(self.base, _MIN_SIGNIFICANCE))))
        for i in np.flatnonzero(steps < _MIN_PATH_SHARE):
            length = min(costly.length(*self.x[i : i + 2].tolist()), 1.0)
            steps[i] = max(steps[i], _MIN_PATH_SHARE * length, 1e-9)
        self._travelled = np.append(0.0, np.cumsum(steps))
        self.measured: dict[float, Measured] = {}
        #: The measured values, without the rough ones that a full measurement has superseded.
        self.used: list[float] = []

    def base_at(self, c: float) -> float:
        """The significance of the approximation."""
        return float(np.interp(c, self.x, self.base))

    def is_surveyed(self, c: float) -> bool:
        """Whether the approximation is near enough to the level for the ratio to decide."""
        return _SURVEYED_RANGE[0] < self.base_at(c) / self.level < _SURVEYED_RANGE[1]

    def survey(self) -> None:
        """Measure roughly along the whole scan, if the approximation may be poor."""
        for c in self.x if self.costly.survey else ():
            if self.is_surveyed(c) and self.gap(c) > SURVEY_STEP:
                self.measure(c, full=False)

    def measure(self, c: float, full: bool) -> None:
        """Measure the ratio at one value."""
        costly, c = self.costly, float(c)
        at = abs(c) if costly.even else c
        estimate = costly.evaluate(at, full)
        costly.visited[at] = full or costly.visited.get(at, False)
        # Scale the error to the one that the estimate would have right at the level.
        error = estimate.error * math.sqrt(self.size / max(estimate.value, estimate.error, 1e-300))
        for value in {c, -c} if costly.even else {c}:
            if self.x[0] <= value <= self.x[-1]:
                base = max(self.base_at(value), _MIN_SIGNIFICANCE)
                log_ratio = math.log(max(significance(estimate.value), _MIN_SIGNIFICANCE) / base)
                # An upper bound on the probability changes the ratio only if the approximation lies
                # above it.
                if estimate.is_bound:
                    log_ratio = max(log_ratio, math.log(self.ratio(value)))
                bound = estimate.value if estimate.is_bound else 0.0
                in_sigma = error / (2 * normal_pdf(self.level))
                self.measured[value] = Measured(log_ratio, in_sigma, full, bound)
        self.used = sorted(
            at
            for at, one in self.measured.items()
            if one.full or self.gap(at, only_full=True) > ROUGH_MEASUREMENT_RANGE
        )

    def offsets(self, c: float, only_full: bool) -> dict[float, float]:
        """The signed distance from c to each measurement, or to each full one."""
        places = [at for at, one in self.measured.items() if one.full or not only_full]
        here, *others = np.interp([c, *places], self.x, self._travelled).tolist()
        return {at: there - here for at, there in zip(places, others, strict=True)}

    def gap(self, c: float, only_full: bool = False) -> float:
        """The distance from c to the nearest measurement, or to the nearest full one."""
        return min(map(abs, self.offsets(c, only_full).values()), default=math.inf)

    def within(self, c: float, distance: float) -> float:
        """The value nearest to c that is within this distance of a measurement, if there is any."""
        offset = min(self.offsets(c, only_full=False).values(), key=abs, default=0.0)
        if abs(offset) <= distance:
            return c
        place = np.interp(c, self.x, self._travelled) + offset - math.copysign(distance, offset)
        return float(np.interp(place, self._travelled, self.x))

    def nearest(self, c: float) -> Measured | None:
        """The nearest full measurement, if there is any."""
        offsets = self.offsets(c, only_full=True)
        return self.measured[min(offsets, key=lambda at: abs(offsets[at]))] if offsets else None

    def ratio(self, c: float) -> float:
        """The interpolated ratio."""
        logs = [self.measured[at].log_ratio for at in self.used]
        here, *places = np.interp([c, *self.used], self.x, self._travelled)
        return math.exp(np.interp(here, places, logs)) if logs else 1.0

    def margin(self, c: float) -> float:
        """The distance of the corrected approximation from the level in σ; positive if accepted."""
        base = self.base_at(c)
        return self.level - base * (self.ratio(c) if base < SIGNIFICANCE_OUTSIDE_MODEL else 1.0)

    def bound(self, c: float) -> float:
        """The nearest full measurement's upper bound if that is above ``size``, or else 0."""
        nearest = self.nearest(c)
        return nearest.bound if nearest and nearest.bound > self.size else 0.0

    def near_misses(self, margins: Sequence[float], cells: list[int], choose: Choice) -> list[Step]:
        """The measurements that show on which side of the level some nodes lie.

        These are the nodes where the ``margins`` come near 0 and turn away, or end. One counts only
        if a crossing beside it would be chosen along with those in the ``cells``.
        """
        steps = []
        for i in (*turning_points(margins), 0, -1):
            cell = max(i % len(margins) - 1, 0)
            if abs(margins[i]) < NEAR_MISS_MARGIN and cell in choose(sorted({*cells, cell})):
                steps += self._near_miss(self.x[i], abs(margins[i]))
        return steps

    def _near_miss(self, c: float, margin: float) -> list[Step]:
        for at, offset in self.offsets(c, only_full=False).items():
            one = self.measured[at]
            drift = _MAX_SLOPE_FACTOR * TYPICAL_RATIO_SLOPE * offset
            if margin > math.hypot(drift, 0.0 if one.full else 2 * one.error):
                return []
        if self.gap(c, only_full=True) < _SAME_PLACE_DISTANCE:
            return []
        return [(c, self.gap(c) < _SAME_PLACE_DISTANCE)]

    def contradicted(self) -> list[Step]:
        """The pinned nodes at which the prediction contradicts a full measurement."""
        return [
            (c, True)
            for c in self.costly.pinned
            if (self.margin(c) > 0) != (self.costly.evaluate(c, True).value > self.size)
        ]
