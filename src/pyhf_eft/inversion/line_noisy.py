"""Find where a costly, noisy p-value or CLs crosses a level, along one coefficient.

The method is that of a surrogate model with a multiplicative correction. The surrogate is a cheap
approximation: the asymptotic distribution, or Wilks's if coefficients are profiled. The true
significance is written as that of the approximation times a ratio, which is assumed to vary slowly.
The ratio is measured only where the corrected approximation crosses or nearly touches the level. It
is measured roughly at first, and in full once that place has stopped moving.

The error of an end combines the Monte Carlo error with that of interpolating the ratio. A piece is
missed if the approximation is far from the level there and the true curve is not.

The *significance* of a p-value here is the √q at which χ²₁ has that p-value. To *measure* is to
compute the noisy p-value at one value of the coefficient: *in full* with all toys or samples, or
*roughly* with about an eighth of them. The approximation is known at the *nodes* of the scan, and a
*cell* is the range between two neighbouring nodes.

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
from pyhf_eft.hypothesis.statistic import ROUGH_SHARE, significance
from pyhf_eft.inversion.line_crossings import (
    NEAR_MISS_MARGIN,
    Choice,
    Crossings,
    Curve,
    End,
    crossed_cells,
    turning_points,
)
from pyhf_eft.inversion.line_root import root_between

#: The ratio is assumed to change the significance by this many σ for each σ of distance. It sets
#: the error of extrapolating from one measurement, so a larger value asks for more of them.
_TYPICAL_RATIO_SLOPE = 0.25
#: The assumed curvature in the same units, which sets the error of interpolating between two.
_TYPICAL_RATIO_CURVATURE = 0.15
#: An end is settled when the error of the interpolation is below this share of the Monte Carlo
#: error. Another measurement could then lower the total by only a quarter.
_MAX_INTERPOLATION_ERROR_SHARE = 0.9
#: A rough measurement within this distance of a crossing shows well enough where to make a full
#: one. It is about twice the error of a rough measurement.
_ROUGH_MEASUREMENT_RANGE = 0.3
#: If a full measurement lies within this distance of a crossing, the next one is made in full too,
#: without a rough one first. The neighbouring line of an expected limit's band is about that far.
_FULL_MEASUREMENT_RANGE = 0.75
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
_SURVEY_STEP = 1.0
#: The survey covers the values at which the approximation's significance, over that of the level,
#: is in this range. With profiled coefficients the critical q can be far below Wilks's, where the
#: data can favour only one side, but it is seldom much above.
_SURVEYED_RANGE = (0.3, 1.45)
#: Significances are raised to this, so that they have a logarithm. Such a point is far from any
#: level in use.
_MIN_SIGNIFICANCE = 0.05
#: The most measurements for each crossing. A smooth curve needs two to four, so one that needs this
#: many probably jumps, and the result warns.
_MAX_MEASUREMENTS = 14
#: The significance of a p-value of 0, which marks a value outside the model.
_SIGNIFICANCE_OUTSIDE_MODEL = significance(0.0)


@dataclass
class Noisy:
    """A noisy curve. ``evaluate(c, full)`` measures it, with all samples or toys, or with a few."""

    evaluate: Callable[[float, bool], Estimate]
    progress: Progress
    #: ``even`` says that the curve is the same at −c. ``survey`` says that the approximation may be
    #: poor anywhere, so that the ratio must be measured along the whole scan.
    even: bool = False
    survey: bool = False
    #: The values at which this or another curve was measured, and whether in full. Their samples or
    #: toys are cached, so measuring there again costs little.
    visited: dict[float, bool] = field(default_factory=dict)
    #: Whether to skip rough measurements, since a full one costs hardly more. Values that were
    #: visited for another curve are then measured only if a crossing needs them.
    always_full: bool = False
    #: Whether a full measurement builds on the toys of a rough one at the same value.
    extends_rough: bool = False
    #: How far the prediction moves between two values, in σ.
    length: Callable[[float, float], float] = lambda a, b: math.inf
    #: Nodes at which the crossings must agree with a full measurement, since that is reported too.
    pinned: Sequence[float] = ()


class _Measured(NamedTuple):
    """One measurement: the logarithm of the ratio, and its error in σ at the level."""

    log_ratio: float
    error: float
    full: bool
    #: If the toys ran out, the upper bound on the probability that they give; otherwise 0.
    bound: float


def noisy_crossings(
    noisy: Noisy, approximation: Curve, nodes: Sequence[float], size: float, choose: Choice = list
) -> Crossings:
    """Return the crossings, each about as precise as one full measurement right on it.

    ``size`` is the probability to cross. ``choose`` picks the cells whose crossings are wanted: all
    for a set, and only the outermost for a limit.
    """
    known = {c: value for c in nodes if not math.isnan(value := approximation(c).value)}
    line = _Line(noisy, known, size)
    for c, full in () if noisy.always_full else line.visited():
        line.measure(c, full)
    for c in line.x if noisy.survey else ():
        if line.is_surveyed(c) and line.gap(c) > _SURVEY_STEP:
            line.measure(c, full=False)
    count = 0
    while True:
        margins = [line.margin(c) for c in line.x]
        cells = choose(crossed_cells(margins))
        values = [line.crossing(i) for i in cells]
        wanted = [step for i, c in zip(cells, values, strict=True) if (step := line.next_at(i, c))]
        for i in (*turning_points(margins), 0, -1):
            # A near miss is measured only if a crossing in the cell beside it would be chosen.
            cell = max(i % len(margins) - 1, 0)
            if abs(margins[i]) < NEAR_MISS_MARGIN and cell in choose(sorted({*cells, cell})):
                wanted += line.next_near_miss(line.x[i], abs(margins[i]))
        if not wanted:
            wanted = [
                (c, True)
                for c in noisy.pinned
                if (line.margin(c) > 0) != (noisy.evaluate(c, True).value > size)
            ]
        if not wanted or count >= _MAX_MEASUREMENTS * max(len(cells), 1):
            break
        noisy.progress.expect(sum(1.0 if full else 1 + ROUGH_SHARE for _, full in wanted))
        # Rough measurements go first, since they can move the places of the full ones.
        c, full = min(wanted, key=lambda step: step[1])
        line.measure(*((line.reusable_value_near(c), True) if noisy.always_full else (c, full)))
        count += 1
    ends = [End(c, line.error(i, c), line.bound(c)) for i, c in zip(cells, values, strict=True)]
    return Crossings(ends, (bool(margins[0] > 0), bool(margins[-1] > 0)), not wanted, line.ratio)


class _Line:
    """The approximation at the nodes, and the ratios measured so far."""

    def __init__(self, noisy: Noisy, known: dict[float, float], size: float) -> None:
        self._noisy = noisy
        self._size, self._level_in_sigma = size, significance(size)
        self.x = np.array(list(known))
        self._base = np.array([significance(p) for p in known.values()])
        steps = self._level_in_sigma * np.abs(
            np.diff(np.log(np.maximum(self._base, _MIN_SIGNIFICANCE)))
        )
        for i in np.flatnonzero(steps < _MIN_PATH_SHARE):
            length = min(noisy.length(*self.x[i : i + 2].tolist()), 1.0)
            steps[i] = max(steps[i], _MIN_PATH_SHARE * length, 1e-9)
        self._travelled = np.append(0.0, np.cumsum(steps))
        self._measured: dict[float, _Measured] = {}
        self._used: list[float] = []

    def is_surveyed(self, c: float) -> bool:
        return bool(
            _SURVEYED_RANGE[0]
            < np.interp(c, self.x, self._base) / self._level_in_sigma
            < _SURVEYED_RANGE[1]
        )

    def visited(self) -> list[tuple[float, bool]]:
        """The values measured for any curve that matter for this one, and whether in full."""
        return [
            (value, full)
            for c, full in self._noisy.visited.items()
            for value in ({c, -c} if self._noisy.even else {c})
            if self.x[0] <= value <= self.x[-1] and self.is_surveyed(value)
        ]

    def reusable_value_near(self, c: float) -> float:
        """A value near c that was measured for another curve and would help this one, or c."""
        known = list(self._offsets(c, only_full=True).values())
        for value in sorted(
            (at for at, full in self.visited() if full), key=lambda at: abs(at - c)
        ):
            offset = self._offset(c, value)
            # The value helps only if it is clearly nearer than this curve's own on that side of c.
            is_nearest = all(x * offset < 0 or abs(x) > 1.5 * abs(offset) for x in known)
            if value not in self._measured and is_nearest and abs(offset) < _SURVEY_STEP:
                return value
        return c

    def measure(self, c: float, full: bool) -> None:
        noisy, c = self._noisy, float(c)
        at = abs(c) if noisy.even else c
        estimate = noisy.evaluate(at, full)
        noisy.visited[at] = full or noisy.visited.get(at, False)
        # Scale the error to the one that the estimate would have right at the level.
        error = estimate.error * math.sqrt(self._size / max(estimate.value, estimate.error, 1e-300))
        for value in {c, -c} if noisy.even else {c}:
            if self.x[0] <= value <= self.x[-1]:
                base = max(float(np.interp(value, self.x, self._base)), _MIN_SIGNIFICANCE)
                log_ratio = math.log(max(significance(estimate.value), _MIN_SIGNIFICANCE) / base)
                # An upper bound on the probability changes the ratio only if the approximation lies
                # above it.
                if estimate.is_bound:
                    log_ratio = max(log_ratio, math.log(self.ratio(value)))
                self._measured[value] = _Measured(
                    log_ratio,
                    error / (2 * normal_pdf(self._level_in_sigma)),
                    full,
                    estimate.value if estimate.is_bound else 0.0,
                )
        self._used = sorted(
            at
            for at, one in self._measured.items()
            if one.full or self.gap(at, only_full=True) > _ROUGH_MEASUREMENT_RANGE
        )

    def gap(self, c: float, only_full: bool = False) -> float:
        """The distance from c to the nearest measurement, or to the nearest full one."""
        return min(map(abs, self._offsets(c, only_full).values()), default=math.inf)

    def ratio(self, c: float) -> float:
        """Interpolate the ratio, without the rough measurements that a full one has superseded."""
        logs = [self._measured[at].log_ratio for at in self._used]
        here, *places = np.interp([c, *self._used], self.x, self._travelled)
        return math.exp(np.interp(here, places, logs)) if logs else 1.0

    def margin(self, c: float) -> float:
        """The distance of the corrected approximation from the level in σ; positive if accepted."""
        base = float(np.interp(c, self.x, self._base))
        return self._level_in_sigma - base * (
            self.ratio(c) if base < _SIGNIFICANCE_OUTSIDE_MODEL else 1.0
        )

    def crossing(self, i: int) -> float:
        low, high = self.x[i : i + 2]
        return root_between(self.margin, low, high, 1e-9)

    def next_at(self, i: int, c: float) -> tuple[float, bool] | None:
        """Where the crossing c in cell i needs a measurement and whether in full, or None."""
        if max(self._base[i : i + 2]) >= _SIGNIFICANCE_OUTSIDE_MODEL:
            # At the edge of the model the curve jumps, so only the last valid node can be tested.
            c = self.x[i + int(self._base[i] > self._base[i + 1])]
        interpolation_error, error = self._errors_at(c)
        if interpolation_error <= max(_MAX_INTERPOLATION_ERROR_SHARE * error, 1e-3):
            return None
        # The crossing is known only to the error of a rough measurement. One that lies so near is
        # as good a place as the crossing, and has a good part of its toys fitted already.
        for at, offset in self._offsets(c, only_full=False).items():
            one = self._measured[at]
            if self._noisy.extends_rough and not one.full and abs(offset) < one.error:
                return at, True
        is_located = self.gap(c) <= _ROUGH_MEASUREMENT_RANGE
        return c, is_located or self.gap(c, only_full=True) <= _FULL_MEASUREMENT_RANGE

    def next_near_miss(self, c: float, margin: float) -> list[tuple[float, bool]]:
        """The measurement, if any is needed, that shows on which side of the level c lies."""
        for at, offset in self._offsets(c, only_full=False).items():
            one = self._measured[at]
            if margin > math.hypot(
                _MAX_SLOPE_FACTOR * _TYPICAL_RATIO_SLOPE * offset,
                0.0 if one.full else 2 * one.error,
            ):
                return []
        if self.gap(c, only_full=True) < _SAME_PLACE_DISTANCE:
            return []
        return [(c, self.gap(c) < _SAME_PLACE_DISTANCE)]

    def error(self, i: int, c: float) -> float:
        """Return the error of the crossing c in cell i, in units of the coefficient.

        It is 0 at the edge of the model, which has no Monte Carlo error. It is also 0 if the search
        gave up before any full measurement, and the result then warns that it did not settle.
        """
        interpolation_error, error = self._errors_at(c)
        if (
            not math.isfinite(interpolation_error)
            or max(self._base[i : i + 2]) >= _SIGNIFICANCE_OUTSIDE_MODEL
        ):
            return 0.0
        width = self.x[i + 1] - self.x[i]
        slope = abs(self._base[i + 1] - self._base[i]) * self.ratio(c) / width
        # The curve is flatter than its approximation where the ratio falls.
        low, high = max(c - width / 4, self.x[i]), min(c + width / 4, self.x[i + 1])
        slope = min(slope or math.inf, abs(self.margin(high) - self.margin(low)) / (high - low))
        return float(math.hypot(error, interpolation_error) / slope) if slope else float(width)

    def bound(self, c: float) -> float:
        """The nearest full measurement's upper bound if that is above ``size``, or else 0."""
        offsets = self._offsets(c, only_full=True)
        nearest = min(offsets, key=lambda at: abs(offsets[at]), default=None)
        bound = 0.0 if nearest is None else self._measured[nearest].bound
        return bound if bound > self._size else 0.0

    def _offsets(self, c: float, only_full: bool) -> dict[float, float]:
        places = [at for at, one in self._measured.items() if one.full or not only_full]
        return {at: self._offset(c, at) for at in places}

    def _offset(self, c: float, other: float) -> float:
        here, there = np.interp([c, other], self.x, self._travelled).tolist()
        return there - here

    def _errors_at(self, c: float) -> tuple[float, float]:
        """The error of interpolating the ratio to c, and that of the nearest full measurement."""
        offsets = self._offsets(c, only_full=True)
        if not offsets:
            return math.inf, 0.0
        nearest = min(offsets, key=lambda at: abs(offsets[at]))
        across = [abs(x) for x in offsets.values() if x * offsets[nearest] < 0]
        per_sigma = min(
            _TYPICAL_RATIO_SLOPE, _TYPICAL_RATIO_CURVATURE * min(across, default=math.inf)
        )
        return per_sigma * abs(offsets[nearest]), self._measured[nearest].error
