"""The one root finder along a line: the secant method until it has a bracket, then Brent's."""

from __future__ import annotations

import math
from collections.abc import Callable

from scipy import optimize

#: A step without a bracket is at most this many times as long as the one before.
_MAX_GROWTH = 4.0
#: Steps that grow at that rate cross any range of floating-point numbers in use within this many.
_MAX_STEPS = 60


def root_between(
    function: Callable[[float], float], low: float, high: float, share: float
) -> float:
    """The root in a cell, to this share of its width.

    If a lower fit has turned up and the sign no longer changes there, the caller redoes its work,
    and any value will do.
    """
    found = root(function, low, high, share * (high - low), (low, high))
    return low if found is None else found


def root(
    function: Callable[[float], float],
    first: float,
    second: float,
    tolerance: float,
    limits: tuple[float, float],
) -> float | None:
    """Where the function changes its sign: between two values, or else near them within limits.

    None if there is no such place. If the function does not come nearer to 0, the search goes on
    in the direction from the first value to the second.
    """
    values: dict[float, float] = {}

    def remembered(c: float) -> float:
        if c not in values:
            values[c] = function(c)
        return values[c]

    low, high = limits
    for _ in range(_MAX_STEPS):
        before, here = remembered(first), remembered(second)
        if (before > 0) != (here > 0):
            found = optimize.brentq(remembered, first, second, xtol=tolerance)
            return _interpolated(found, values, abs(here - before))
        growth = here / (before - here) if abs(here) < abs(before) < math.inf else _MAX_GROWTH
        step = min(growth, _MAX_GROWTH) * (second - first)
        if abs(step) < tolerance and growth < 1 and low <= second + step <= high:
            return second + step
        first, second = second, min(max(second + step, low), high)
        if first == second:
            break
    return None


def _interpolated(c: float, values: dict[float, float], first_rise: float) -> float:
    """Brent's method ends on one side of its last bracket. A straight line across it is nearer.

    If that bracket holds most of the rise of the first, the function jumps, and no line helps.
    """
    across = (other for other, value in values.items() if (value > 0) != (values[c] > 0))
    other = min(across, key=lambda other: abs(other - c))
    rise = values[other] - values[c]
    return float(c - values[c] / rise * (other - c) if abs(rise) < first_rise / 2 else c)
