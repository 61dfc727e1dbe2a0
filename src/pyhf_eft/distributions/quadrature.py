"""Adaptive Gauss–Legendre quadrature that evaluates all panels in one call of the integrand.

The error of a panel is estimated from its two highest Legendre coefficients, and panels with too
large an error are halved. SciPy's adaptive rules call the integrand once for each point or panel,
which would make a p-value many times slower.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np

from pyhf_eft.polynomial import Array

#: The points in each panel. A rule of this order resolves a Gaussian over a panel of several σ. A
#: higher order needs fewer halvings, but more points in every panel.
_ORDER = 18
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(_ORDER)
# Columns: the integral, and the two highest Legendre coefficients, which gauge its error.
_RULES = _WEIGHTS[:, None] * np.polynomial.legendre.legvander(_NODES, _ORDER - 1)[:, [0, -2, -1]]
_RULES[:, 1:] *= _ORDER
#: The largest estimated error of a panel, relative to the whole integral. It is a tenth of the
#: precision that the distributions state.
_TOLERANCE = 1e-7
#: The most times that a panel is halved. It is then a billionth of its first width.
_MAX_ROUNDS = 30
#: The halving also stops if more panels than this need it. The likely cause is an integrand that is
#: noisy from rounding, which no halving cures.
_MAX_PANELS = 2000


def graded(point: float, scale: float, limit: float) -> list[float]:
    """Panel edges that widen geometrically on both sides of a feature of the given scale."""
    edges = [point]
    step = max(scale, 1e-13 * limit)
    while step < limit:
        edges += (point - step, point + step)
        step *= 4.0
    return edges


def integrate(
    integrand: Callable[[Array], Array], edges: Iterable[float], low: float, high: float
) -> float:
    """Integrate a non-negative function that is smooth between ``edges``."""
    points = np.array(sorted({low, high, *(x for x in edges if low < x < high)}))
    half = 0.5 * (points[1:] - points[:-1])
    middle = points[:-1] + half
    settled = 0.0
    for _ in range(_MAX_ROUNDS):
        sums = np.abs(integrand(middle[:, None] + half[:, None] * _NODES) @ _RULES) * half[:, None]
        parts, tails = sums[:, 0], sums[:, 1] + sums[:, 2]
        total = settled + parts.sum()
        # ``tails`` holds the two highest Legendre coefficients. The rule is exact to about twice
        # their degree, so its error is smaller than they are. It is estimated as their size times
        # the square root of their share of the panel.
        rough = tails * np.sqrt(tails / (parts + tails + 1e-300)) > _TOLERANCE * total + 1e-300
        if not rough.any() or rough.sum() > _MAX_PANELS:
            break
        settled += parts[~rough].sum()
        middle, half = middle[rough], 0.5 * half[rough]
        middle, half = np.concatenate([middle - half, middle + half]), np.concatenate([half, half])
    return float(total)
