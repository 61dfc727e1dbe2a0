"""Find where a costly, noisy p-value or CLs crosses a level along one coefficient.

Its significance is that of a cheap approximation times a ratio, which varies slowly. The ratio is
measured only where the corrected approximation crosses or nearly touches the level: roughly at
first, and in full once that place has stopped moving.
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

# Distances along the coefficient are in σ: by how much the approximation changes on the way.
#: The ratio changes the significance by about this much for each σ, and bends by the second.
_SLOPE, _BEND = 0.25, 0.15
#: What is unknown of the ratio between measurements may be this share of their own error.
_UNKNOWN = 0.9
#: Up to this distance a rough measurement tells where to make a full one.
_ROUGH_REACH = 0.3
#: The ratio may change where q does not. So a cell counts for at least this share of how far the
#: prediction moves in it, up to 1σ.
_LEAST_SHARE = 0.25
#: Measurements that are closer than this are at the same place.
_SAME_PLACE = 0.08
#: A survey measures the ratio this far apart, wherever the approximation's significance is between
#: these shares of the level's.
_SURVEY_STEP, _SURVEYED = 1.0, (0.3, 1.45)
#: Significances are kept above this, so that they have a logarithm.
_LEAST = 0.05
#: The measurements that each crossing may take.
_MAX_MEASUREMENTS = 14
_IMPOSSIBLE = significance(0.0)


@dataclass
class Noisy:
    """A curve that is evaluated in full or, with a second argument of False, roughly."""

    evaluate: Callable[[float, bool], Estimate]
    progress: Progress
    #: Whether the curve is the same at −c, and whether the approximation may be far off anywhere.
    even: bool = False
    survey: bool = False
    #: The values evaluated so far, for any curve, and whether in full. They cost little now.
    visited: dict[float, bool] = field(default_factory=dict)
    #: Whether a full evaluation costs hardly more than a rough one, and a repeated one not much
    #: less. Then all are full, and only those that a crossing needs are repeated.
    always_full: bool = False
    #: How far the prediction moves between two values, in σ.
    length: Callable[[float, float], float] = lambda a, b: math.inf


class _Measured(NamedTuple):
    """The logarithm of the ratio, and its error in σ at the level."""

    log_ratio: float
    error: float
    full: bool
    #: If toys ran out, the upper bound on the probability that they give; otherwise 0.
    bound: float


def noisy_crossings(
    noisy: Noisy, approximation: Curve, nodes: Sequence[float], size: float, choose: Choice = list
) -> Crossings:
    """The crossings, each as precise as one full evaluation right on it would make it."""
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
            # Only where it could change the answer: a limit ignores what lies inside its end.
            cell = i % len(margins) - (i != 0)
            if abs(margins[i]) < NEAR_MISS_MARGIN and cell in choose(sorted({*cells, cell})):
                wanted += line.next_near_miss(line.x[i], abs(margins[i]))
        if not wanted or count >= _MAX_MEASUREMENTS * max(len(cells), 1):
            break
        noisy.progress.expect(sum(1.0 if full else 1 + ROUGH_SHARE for _, full in wanted))
        c, full = min(wanted, key=lambda step: step[1])
        line.measure(*((line.instead_of(c), True) if noisy.always_full else (c, full)))
        count += 1
    ends = [End(c, line.error(i, c), line.bound(c)) for i, c in zip(cells, values, strict=True)]
    return Crossings(ends, (bool(margins[0] > 0), bool(margins[-1] > 0)), not wanted, line.ratio)


class _Line:
    """The approximation at the nodes, and the ratios measured so far."""

    def __init__(self, noisy: Noisy, known: dict[float, float], size: float) -> None:
        self._noisy = noisy
        self._size, self._level = size, significance(size)
        self.x = np.array(list(known))
        self._base = np.array([significance(p) for p in known.values()])
        steps = self._level * np.abs(np.diff(np.log(np.maximum(self._base, _LEAST))))
        for i in np.flatnonzero(steps < _LEAST_SHARE):
            length = min(noisy.length(*self.x[i : i + 2].tolist()), 1.0)
            steps[i] = max(steps[i], _LEAST_SHARE * length, 1e-9)
        self._travelled = np.append(0.0, np.cumsum(steps))
        self._measured: dict[float, _Measured] = {}
        self._used: list[float] = []

    def is_surveyed(self, c: float) -> bool:
        return bool(_SURVEYED[0] < np.interp(c, self.x, self._base) / self._level < _SURVEYED[1])

    def visited(self) -> list[tuple[float, bool]]:
        """The values that were evaluated for any curve and may tell of this one; and if in full."""
        return [
            (value, full)
            for c, full in self._noisy.visited.items()
            for value in ({c, -c} if self._noisy.even else {c})
            if self.x[0] <= value <= self.x[-1] and self.is_surveyed(value)
        ]

    def instead_of(self, c: float) -> float:
        """A value nearby that was evaluated for another curve and would add to this one, or c."""
        known = list(self._offsets(c, full=True).values())
        for value in sorted(
            (at for at, full in self.visited() if full), key=lambda at: abs(at - c)
        ):
            offset = self._offset(c, value)
            is_nearest = all(x * offset < 0 or abs(x) > 1.5 * abs(offset) for x in known)
            if value not in self._measured and is_nearest and abs(offset) < _SURVEY_STEP:
                return value
        return c

    def measure(self, c: float, full: bool) -> None:
        noisy, c = self._noisy, float(c)
        at = abs(c) if noisy.even else c
        estimate = noisy.evaluate(at, full)
        noisy.visited[at] = full or noisy.visited.get(at, False)
        # The error that the estimate would have right at the level.
        error = estimate.error * math.sqrt(self._size / max(estimate.value, estimate.error, 1e-300))
        for value in {c, -c} if noisy.even else {c}:
            if self.x[0] <= value <= self.x[-1]:
                base = max(float(np.interp(value, self.x, self._base)), _LEAST)
                log_ratio = math.log(max(significance(estimate.value), _LEAST) / base)
                if estimate.is_bound:  # it overrules the approximation only if that lies above it
                    log_ratio = max(log_ratio, math.log(self.ratio(value)))
                self._measured[value] = _Measured(
                    log_ratio,
                    error / (2 * normal_pdf(self._level)),
                    full,
                    estimate.value if estimate.is_bound else 0.0,
                )
        self._used = sorted(
            at
            for at, one in self._measured.items()
            if one.full or self.gap(at, True) > _ROUGH_REACH
        )

    def gap(self, c: float, full: bool = False) -> float:
        """The distance to the nearest measurement, or the nearest full one."""
        return min(map(abs, self._offsets(c, full).values()), default=math.inf)

    def ratio(self, c: float) -> float:
        """Interpolated, without the rough measurements that a full one has replaced."""
        logs = [self._measured[at].log_ratio for at in self._used]
        here, *places = np.interp([c, *self._used], self.x, self._travelled)
        return math.exp(np.interp(here, places, logs)) if logs else 1.0

    def margin(self, c: float) -> float:
        """Positive where the point is accepted, in σ."""
        base = float(np.interp(c, self.x, self._base))
        return self._level - base * (self.ratio(c) if base < _IMPOSSIBLE else 1.0)

    def crossing(self, i: int) -> float:
        low, high = self.x[i : i + 2]
        return root_between(self.margin, low, high, 1e-9)

    def next_at(self, i: int, c: float) -> tuple[float, bool] | None:
        """The measurement that the crossing in a cell needs, if any, and whether in full."""
        if max(self._base[i : i + 2]) >= _IMPOSSIBLE:
            # At the edge of the model the curve jumps, so only the last valid node can be tested.
            c = self.x[i + int(self._base[i] > self._base[i + 1])]
        unknown, error = self._unknown(c)
        if unknown <= max(_UNKNOWN * error, 1e-3):
            return None
        # A full measurement that is no farther than the next line of a band steers well enough.
        return c, self.gap(c) <= _ROUGH_REACH or self.gap(c, full=True) <= 2.5 * _ROUGH_REACH

    def next_near_miss(self, c: float, margin: float) -> list[tuple[float, bool]]:
        """The measurement that would show on which side of the level a node lies, if any."""
        for at, offset in self._offsets(c, full=False).items():
            one = self._measured[at]
            if margin > math.hypot(2.5 * _SLOPE * offset, 0.0 if one.full else 2 * one.error):
                return []
        if self.gap(c, full=True) < _SAME_PLACE:
            return []
        return [(c, self.gap(c) < _SAME_PLACE)]

    def error(self, i: int, c: float) -> float:
        """Of the crossing in a cell, in units of the coefficient."""
        unknown, error = self._unknown(c)
        if not math.isfinite(unknown) or max(self._base[i : i + 2]) >= _IMPOSSIBLE:
            return 0.0
        width = self.x[i + 1] - self.x[i]
        slope = abs(self._base[i + 1] - self._base[i]) * self.ratio(c) / width
        # The curve is flatter than its approximation where the ratio falls.
        low, high = max(c - width / 4, self.x[i]), min(c + width / 4, self.x[i + 1])
        slope = min(slope or math.inf, abs(self.margin(high) - self.margin(low)) / (high - low))
        return float(math.hypot(error, unknown) / slope) if slope else float(width)

    def bound(self, c: float) -> float:
        """The upper bound of the nearest full measurement, if that leaves the level open."""
        offsets = self._offsets(c, full=True)
        nearest = min(offsets, key=lambda at: abs(offsets[at]), default=None)
        bound = 0.0 if nearest is None else self._measured[nearest].bound
        return bound if bound > self._size else 0.0

    def _offsets(self, c: float, full: bool) -> dict[float, float]:
        places = [at for at, one in self._measured.items() if one.full or not full]
        return {at: self._offset(c, at) for at in places}

    def _offset(self, c: float, other: float) -> float:
        here, there = np.interp([c, other], self.x, self._travelled).tolist()
        return there - here

    def _unknown(self, c: float) -> tuple[float, float]:
        """What full measurements leave unknown of the ratio here, and the nearest one's error."""
        offsets = self._offsets(c, full=True)
        if not offsets:
            return math.inf, 0.0
        nearest = min(offsets, key=lambda at: abs(offsets[at]))
        across = [abs(x) for x in offsets.values() if x * offsets[nearest] < 0]
        per_sigma = min(_SLOPE, _BEND * min(across, default=math.inf))
        return per_sigma * abs(offsets[nearest]), self._measured[nearest].error
