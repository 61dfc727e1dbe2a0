"""Find where a p-value, or CLs, crosses a level along one coefficient."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize

from pyhf_eft.distributions.base import normal_pdf
from pyhf_eft.hypothesis.statistic import Estimate, significance

#: A probability as a function of the coefficient. NaN means that there is none at that value.
Curve = Callable[[float], Estimate]
#: Of the cells between nodes in which the level is crossed, the ones that are wanted.
Choice = Callable[[list[int]], list[int]]

#: A turning point this close to the level, in σ, may hide an island or a hole.
_CLOSE = 0.35
_MAX_ROUNDS = 10


class End(NamedTuple):
    """A crossing and its Monte Carlo error."""

    value: float
    error: float


class Crossings(NamedTuple):
    """The crossings in order, and whether the first and the last node are accepted."""

    ends: list[End]
    accepted: tuple[bool, bool]
    settled: bool = True


def exact_crossings(
    curve: Curve, nodes: Sequence[float], size: float, choose: Choice = list
) -> Crossings:
    """The crossings of a curve that has no noise, by root finding."""

    def margin(c: float) -> float:
        return _margin(curve(c).value, size)

    margins = {c: value for c in nodes if not math.isnan(value := margin(c))}
    x, y = list(margins), list(margins.values())
    for i in _turning_points(y):
        sign = 1.0 if y[i] > 0 else -1.0
        for low, high in ((x[i - 1], x[i]), (x[i], x[i + 1])):
            found = optimize.minimize_scalar(
                lambda c, sign=sign: sign * margin(c),
                bounds=(low, high),
                method="bounded",
                options={"xatol": 0.03 * (high - low)},
            )
            margins[float(found.x)] = sign * found.fun
    x = sorted(margins)
    y = [margins[c] for c in x]
    ends = [
        End(optimize.brentq(margin, x[i], x[i + 1], xtol=1e-6 * (x[i + 1] - x[i])), 0.0)
        for i in choose(_cells(y))
    ]
    return Crossings(ends, (bool(y[0] > 0), bool(y[-1] > 0)))


def sampled_crossings(
    curve: Curve, approximation: Curve, nodes: Sequence[float], size: float, choose: Choice = list
) -> Crossings:
    """The crossings of a costly, noisy curve, starting from those of a cheap ``approximation``.

    The curve is evaluated only where the approximation, corrected by the differences seen so far,
    crosses or nearly touches the level. That repeats until each such place has a value that is
    closer to it than the noise can tell.
    """
    margins = {
        c: value for c in nodes if not math.isnan(value := _margin(approximation(c).value, size))
    }
    x, base = np.array(list(margins)), np.array(list(margins.values()))
    travelled = np.concatenate([[0.0], np.cumsum(np.abs(np.diff(base)))])
    # By value of the coefficient: the curve's margin less the approximation's, and its error.
    seen: dict[float, tuple[float, float]] = {}
    threshold, floor = significance(size), _margin(0.0, size)
    if base.max() == threshold:  # a probability of 1, as at the best fit, needs no sampling
        seen[x[base.argmax()]] = 0.0, 0.0

    def nearest(c: float) -> tuple[float, float]:
        """How much the approximation changes up to the nearest evaluation, and its error."""
        here = np.interp(c, x, travelled)
        gaps = [(abs(np.interp(at, x, travelled) - here), error) for at, (_, error) in seen.items()]
        return min(gaps, default=(math.inf, 0.0))

    def corrected(c: float) -> float:
        known = sorted(seen)
        change = np.interp(c, known, [seen[at][0] for at in known]) if seen else 0.0
        return float(np.interp(c, x, base) + change)

    for _ in range(_MAX_ROUNDS):
        y = [corrected(c) for c in x]
        cells = choose(_cells(y))
        values = [
            optimize.brentq(corrected, x[i], x[i + 1], xtol=1e-9 * (x[i + 1] - x[i])) for i in cells
        ]
        # At the edge of the model the curve jumps, so only the last valid node can be tested.
        places = [
            c if min(base[i : i + 2]) > floor else x[i + int(base[i] < base[i + 1])]
            for i, c in zip(cells, values, strict=True)
        ]
        wanted = [c for c in places if nearest(c)[0] > max(nearest(c)[1], 1e-3)]
        doubtful = [*_turning_points(y), *(i for i in (0, -1) if abs(y[i]) < _CLOSE)]
        wanted += [x[i] for i in doubtful if nearest(x[i])[0] > abs(y[i]) / 2]
        if not wanted:
            break
        for c in wanted:
            estimate = curve(float(c))
            # The error that the estimate would have right at the level.
            error = estimate.error * math.sqrt(size / max(estimate.value, 1e-300))
            change = _margin(estimate.value, size) - float(np.interp(c, x, base))
            seen[c] = change, error / (2 * normal_pdf(threshold))
    ends = []
    for i, c in zip(cells, values, strict=True):
        rise = abs(base[i + 1] - base[i]) or abs(y[i + 1] - y[i])
        ends.append(End(c, float(nearest(c)[1] * (x[i + 1] - x[i]) / rise)))
    return Crossings(ends, (bool(y[0] > 0), bool(y[-1] > 0)), settled=not wanted)


def _margin(p: float, size: float) -> float:
    """Positive where the point is accepted; in σ, so that it is nearly straight."""
    return p if math.isnan(p) else significance(size) - significance(p)


def _cells(margins: Sequence[float]) -> list[int]:
    return [i for i in range(len(margins) - 1) if (margins[i] > 0) != (margins[i + 1] > 0)]


def _turning_points(margins: Sequence[float]) -> list[int]:
    """The nodes at which the margin comes near 0 and turns away again."""
    found = []
    for i in range(1, len(margins) - 1):
        before, here, after = (m if margins[i] > 0 else -m for m in margins[i - 1 : i + 2])
        if here < _CLOSE and here <= min(before, after) and max(before, after) > here + 1e-4:
            found.append(i)
    return found
