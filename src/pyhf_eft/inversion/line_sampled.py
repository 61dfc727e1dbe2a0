"""Find where a sampled asymptotic p-value or CLs crosses a level, with few measurements.

Each measurement costs a new set of samples. So the ratio of ``line_guide`` is measured only where
the corrected approximation crosses or nearly touches the level: roughly at first, and in full once
that place has stopped moving. The error of an end combines the Monte Carlo error with that of
interpolating the ratio. A *cell* is the range between two neighbouring nodes.
"""

from __future__ import annotations

import math

from pyhf_eft.hypothesis.statistic import ROUGH_SHARE
from pyhf_eft.inversion.line_crossings import Choice, Crossings, End, crossed_cells
from pyhf_eft.inversion.line_guide import (
    ROUGH_MEASUREMENT_RANGE,
    SIGNIFICANCE_OUTSIDE_MODEL,
    TYPICAL_RATIO_SLOPE,
    Guide,
    Step,
)
from pyhf_eft.inversion.line_root import root_between

#: The assumed curvature of the ratio, in the units of its slope. It sets the error of interpolating
#: between two measurements.
_TYPICAL_RATIO_CURVATURE = 0.15
#: An end is settled when the error of the interpolation is below this share of the Monte Carlo
#: error. Another measurement could then lower the total by only a quarter.
_MAX_INTERPOLATION_ERROR_SHARE = 0.9
#: If a full measurement lies within this distance of a crossing, the next one is made in full too,
#: without a rough one first. The neighbouring line of an expected limit's band is about that far.
_FULL_MEASUREMENT_RANGE = 0.75
#: The most measurements for each crossing. A smooth curve needs two to four, so one that needs this
#: many probably jumps, and the result warns.
_MAX_MEASUREMENTS = 14


def sampled_crossings(guide: Guide, choose: Choice = list) -> Crossings:
    """Return the crossings, each about as precise as one full measurement right on it.

    ``choose`` picks the cells whose crossings are wanted: all for a set, and only the outermost for
    a limit.
    """
    costly, x = guide.costly, guide.x
    # The samples of another curve's measurements are cached, so measuring there costs little.
    for at, full in list(costly.visited.items()):
        for c in {at, -at} if costly.even else {at}:
            if x[0] <= c <= x[-1] and guide.is_surveyed(c):
                guide.measure(c, full)
    guide.survey()
    count = 0
    while True:
        margins = [guide.margin(c) for c in x]
        cells = choose(crossed_cells(margins))
        values = {i: root_between(guide.margin, x[i], x[i + 1], 1e-9) for i in cells}
        wanted = [step for i, c in values.items() if (step := _next_step(guide, i, c))]
        wanted = wanted + guide.near_misses(margins, cells, choose) or guide.contradicted()
        if not wanted or count >= _MAX_MEASUREMENTS * max(len(cells), 1):
            break
        costly.progress.expect(sum(1.0 if full else 1 + ROUGH_SHARE for _, full in wanted))
        # Rough measurements go first, since they can move the places of the full ones.
        guide.measure(*min(wanted, key=lambda step: step[1]))
        count += 1
    ends = [End(c, _error(guide, i, c), guide.bound(c)) for i, c in values.items()]
    return Crossings(ends, (bool(margins[0] > 0), bool(margins[-1] > 0)), not wanted, guide.ratio)


def _next_step(guide: Guide, i: int, c: float) -> Step | None:
    """Where the crossing c in cell i needs a measurement and whether in full, or None."""
    if max(guide.base[i : i + 2]) >= SIGNIFICANCE_OUTSIDE_MODEL:
        # At the edge of the model the curve jumps, so only the last valid node can be tested.
        c = guide.x[i + int(guide.base[i] > guide.base[i + 1])]
    interpolation_error, error = _errors_at(guide, c)
    if interpolation_error <= max(_MAX_INTERPOLATION_ERROR_SHARE * error, 1e-3):
        return None
    is_located = guide.gap(c) <= ROUGH_MEASUREMENT_RANGE
    return c, is_located or guide.gap(c, only_full=True) <= _FULL_MEASUREMENT_RANGE


def _error(guide: Guide, i: int, c: float) -> float:
    """Return the error of the crossing c in cell i, in units of the coefficient.

    It is 0 at the edge of the model, which has no Monte Carlo error. It is also 0 if the search
    gave up before any full measurement, and the result then warns that it did not settle.
    """
    error, (first, last), base = math.hypot(*_errors_at(guide, c)), guide.x[i : i + 2], guide.base
    if not math.isfinite(error) or max(base[i : i + 2]) >= SIGNIFICANCE_OUTSIDE_MODEL:
        return 0.0
    width = last - first
    slope = abs(base[i + 1] - base[i]) * guide.ratio(c) / width
    # The curve is flatter than its approximation where the ratio falls.
    low, high = max(c - width / 4, first), min(c + width / 4, last)
    slope = min(slope or math.inf, abs(guide.margin(high) - guide.margin(low)) / (high - low))
    return float(error / slope if slope else width)


def _errors_at(guide: Guide, c: float) -> tuple[float, float]:
    """The error of interpolating the ratio to c, and that of the nearest full measurement."""
    offsets = guide.offsets(c, only_full=True)
    if not offsets:
        return math.inf, 0.0
    nearest = min(offsets, key=lambda at: abs(offsets[at]))
    across = [abs(x) for x in offsets.values() if x * offsets[nearest] < 0]
    per_sigma = min(TYPICAL_RATIO_SLOPE, _TYPICAL_RATIO_CURVATURE * min(across, default=math.inf))
    return per_sigma * abs(offsets[nearest]), guide.measured[nearest].error
