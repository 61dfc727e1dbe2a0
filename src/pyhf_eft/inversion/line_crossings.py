"""Find where a p-value or CLs without noise crosses a level, along one coefficient.

The probability is converted to a significance in σ, in which the curve is usually nearly straight.
The *nodes* are the values that ``line_scan`` has chosen. Every crossing between two nodes is solved
by Brent's method. Where the curve comes near the level and turns away again, its extremum is
located too, since it may cross between the nodes. A pair of crossings between two nodes is missed
if the nodes show no such turn.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from scipy import optimize

from pyhf_eft.distributions.base import Estimate
from pyhf_eft.hypothesis.statistic import significance
from pyhf_eft.inversion.line_root import root_between

#: A probability as a function of the coefficient. NaN means that there is none at that value.
Curve = Callable[[float], Estimate]
#: A function that picks the wanted cells from those in which the level is crossed. Cell i lies
#: between the nodes i and i + 1.
Choice = Callable[[list[int]], list[int]]

#: A turning point this close to the level, in σ, may hide a piece or a hole. The value is just
#: above the spacing of a set's nodes when nothing is profiled.
NEAR_MISS_MARGIN = 0.35
#: A turning point is located to this share of its cell. The curve is flat there, so its value is
#: then right to about a thousandth of its change over the cell.
_TURNING_PRECISION = 0.03
#: A crossing is bracketed to this share of its cell, which is beyond the printed digits. It is then
#: interpolated, so that on a smooth curve its error is below the square of this.
_CROSSING_PRECISION = 1e-3


class End(NamedTuple):
    """A crossing and its Monte Carlo error."""

    value: float
    error: float
    #: If the toys ran out at this end, the upper bound on the probability that they give; otherwise
    #: 0.
    bound: float = 0.0


class Crossings(NamedTuple):
    """The crossings in order, and whether the first and the last node are accepted."""

    ends: list[End]
    accepted: tuple[bool, bool]
    settled: bool = True
    #: For a noisy curve, its significance divided by that of the approximation, at any value.
    ratio: Callable[[float], float] = lambda c: 1.0


def exact_crossings(
    curve: Curve, nodes: Sequence[float], size: float, choose: Choice = list
) -> Crossings:
    """Return the crossings of the level ``size`` by a curve without noise."""

    def margin(c: float) -> float:
        """The distance from the level in σ, which is positive where the value is accepted."""
        p = curve(c).value
        return p if math.isnan(p) else significance(size) - significance(p)

    margins = {c: value for c in nodes if not math.isnan(value := margin(c))}
    x, y = list(margins), list(margins.values())
    for i in turning_points(y):
        sign = 1.0 if y[i] > 0 else -1.0
        for low, high in ((x[i - 1], x[i]), (x[i], x[i + 1])):
            found = optimize.minimize_scalar(
                lambda c, sign=sign: sign * margin(c),
                bounds=(low, high),
                method="bounded",
                options={"xatol": _TURNING_PRECISION * (high - low)},
            )
            margins[float(found.x)] = sign * found.fun
    x = sorted(margins)
    y = [margins[c] for c in x]
    ends = [
        End(root_between(margin, x[i], x[i + 1], _CROSSING_PRECISION), 0.0)
        for i in choose(crossed_cells(y))
    ]
    return Crossings(ends, (bool(y[0] > 0), bool(y[-1] > 0)))


def crossed_cells(margins: Sequence[float]) -> list[int]:
    """Return the indices of the nodes after which the margin changes its sign."""
    return [i for i in range(len(margins) - 1) if (margins[i] > 0) != (margins[i + 1] > 0)]


def turning_points(margins: Sequence[float]) -> list[int]:
    """Return the indices of the nodes at which the margin nears 0 and turns away again."""
    found = []
    for i in range(1, len(margins) - 1):
        before, here, after = (m if margins[i] > 0 else -m for m in margins[i - 1 : i + 2])
        if (
            here < NEAR_MISS_MARGIN
            and here <= min(before, after)
            and max(before, after) > here + 1e-4
        ):
            found.append(i)
    return found
