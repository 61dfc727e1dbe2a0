"""Where a nuisance parameter may have a second minimum.

Up and down variations that point the same way can give a minimum on each side of 0, or a saddle
at 0. A local fit, pyhf's included, finds only the one that it starts near.

With the force of the bins frozen at a minimum, −ln L falls apart into one function of each α:
its constraint, a straight line, and E × even(α). Refitting can only add to their sum. So a lower
minimum needs some α at which that function is lower than it is now.
"""

from __future__ import annotations

import numpy as np

from pyhf_eft.fitting.minima import Minima
from pyhf_eft.likelihood.base import Nuisances
from pyhf_eft.polynomial import Array

#: The values of α that are looked at, and the least move that counts as another minimum.
_ALPHAS = np.array([s * a for a in (0.2, 0.4, 0.6, 0.8, 1.0, 1.25, 1.6, 2.0, 2.5) for s in (-1, 1)])
_APART = 0.25
#: The smooth even part has a curvature from −1.25 to 3.75. So between these values of E the
#: function is clearly convex.
_CONVEX = (-0.2, 0.6)
#: Modifiers multiply each other, so the argument is not exact. A move is also tried if it costs
#: less than this share of what the constraint alone would.
_MARGIN = 0.15


def other_sides(minima: Minima, nuisances: Nuisances) -> tuple[Array, Array]:
    """Rows of the minima, and starts with parameters moved to where that is worth a fit."""
    size, shared = minima.x.shape[1] - len(nuisances.start), minima.even.shape[1]
    low = np.where(nuisances.kinked[:shared], 0.0, _CONVEX[0])
    bent = (minima.even < low) | ((minima.even > _CONVEX[1]) & ~nuisances.kinked[:shared])
    rows, columns = np.nonzero(bent & np.isfinite(minima.deviance)[:, None])
    here, kinked = minima.x[rows, size + columns, None], nuisances.kinked[columns, None]
    there = np.clip(_ALPHAS, nuisances.lower[columns, None], nuisances.upper[columns, None])
    (even, slope), move = _even_part(here, kinked), there - here
    beyond_tangent = _even_part(there, kinked)[0] - even - slope * move
    cost = move**2 / 2 + minima.even[rows, columns, None] * beyond_tangent
    worth = (cost < _MARGIN * move**2 / 2) & (np.abs(move) > _APART)
    best = np.where(worth, cost, np.inf).argmin(axis=1)
    chosen = np.flatnonzero(worth.any(axis=1))
    rows, columns, values = rows[chosen], size + columns[chosen], there[chosen, best[chosen]]
    singly = minima.x[rows]
    singly[np.arange(len(rows)), columns] = values
    # Two moves whose effects on the rates cancel may gain together where neither gains alone.
    together = minima.x.copy()
    together[rows, columns] = values
    several = np.flatnonzero(np.bincount(rows) > 1)
    return np.concatenate([rows, several]), np.vstack([singly, together[several]])


def _even_part(alpha: Array, kinked: Array) -> tuple[Array, Array]:
    """even(α) of interpolation code 4p, or of code 0 where there is a kink, and its slope."""
    inner = np.clip(alpha, -1.0, 1.0)
    square = inner * inner
    smooth = square * (1.875 + square * (0.375 * square - 1.25)) + np.abs(alpha - inner)
    slope = inner * (3.75 + square * (2.25 * square - 5.0))
    return np.where(kinked, np.abs(alpha), smooth), np.where(
        kinked, np.where(alpha < 0, -1, 1), slope
    )
