"""The root finder along a line: secant steps until the root is bracketed, then Brent's method.

With a bracket it always converges (R. P. Brent, *Algorithms for Minimization without Derivatives*,
chapter 4). Each value of the function costs a fit, so none is computed twice.
"""

from __future__ import annotations

import math
from collections.abc import Callable

from scipy import optimize

#: Without a bracket, a step is at most this many times as long as the one before. A secant on a
#: nearly flat stretch could otherwise jump over the nearest root.
_MAX_STEP_GROWTH = 4.0
#: The most steps without a bracket. At the full rate of growth they cover 36 decades.
_MAX_STEPS = 60


def root_between(
    function: Callable[[float], float], low: float, high: float, share: float
) -> float:
    """Return the root between two nodes, to this share of their distance.

    The sign may no longer change there if a lower fit has turned up. The caller then repeats its
    scan, so the lower node is returned as a placeholder.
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
    """Return a root between two values, or else near them within the limits, or None.

    Where the function does not come nearer to 0, the search goes on in the direction from the first
    value to the second.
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
        growth = here / (before - here) if abs(here) < abs(before) < math.inf else _MAX_STEP_GROWTH
        step = min(growth, _MAX_STEP_GROWTH) * (second - first)
        if abs(step) < tolerance and growth < 1 and low <= second + step <= high:
            return second + step
        first, second = second, min(max(second + step, low), high)
        if first == second:
            break
    return None


def _interpolated(c: float, values: dict[float, float], first_rise: float) -> float:
    """Refine the result of Brent's method by a straight line across its last bracket.

    If that bracket holds most of the rise across the first one, the function jumps there, and the
    result is left as it is.
    """
    across = (other for other, value in values.items() if (value > 0) != (values[c] > 0))
    other = min(across, key=lambda other: abs(other - c))
    rise = values[other] - values[c]
    return float(c - values[c] / rise * (other - c) if abs(rise) < first_rise / 2 else c)
