"""Starts (c, θ) for local fits that need no Gaussian limit."""

from __future__ import annotations

import numpy as np

from pyhf_eft.fitting.box import Box
from pyhf_eft.fitting.fit import Fit
from pyhf_eft.fitting.local_fit import Fitter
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
#: A random start puts the coefficients between these multiples of their size, evenly in the
#: logarithm: from well inside the set to where the terms outweigh the SM.
_NEAREST, _FARTHEST = 0.2, 20.0
#: Its pulls scatter around the auxiliary data by up to this many widths of their constraints.
_MAX_SPREAD = 1.5


def scattered(
    fitter: Fitter,
    c: Array,
    box: Box,
    data: Array,
    rng: np.random.Generator,
    far: bool = False,
    theta: Array | None = None,
) -> Array | None:
    """A random start for each row, with coefficients as many scales out as those of c.

    If ``far``, some reach halfway to the horizon in the logarithm. The nuisance parameters that are
    no pulls start at ``theta``, or else at their nominal values.

    None if there are no free coefficients and no pulls. The rates are linear in each of the other
    parameters, so those have one minimum.
    """
    likelihood, nuisances, rows = fitter.likelihood, fitter.likelihood.nuisances, (len(c), 1)
    is_pull = nuisances.is_pull
    if not (is_pull.any() or np.any(box.lower < box.upper)):
        return None
    size = fitter.scale * np.max(np.abs(c) / fitter.scale, axis=1, keepdims=True, initial=1.0)
    farthest = np.maximum(np.sqrt(likelihood.search_limit / size) * far, _FARTHEST)
    c = size * _NEAREST * (farthest / _NEAREST) ** rng.random(rows) * rng.standard_normal(c.shape)
    c = np.clip(np.where((c < box.lower) | (c > box.upper), -c, c), box.lower, box.upper)
    noise = rng.uniform(0, _MAX_SPREAD, rows) * rng.standard_normal((len(c), len(is_pull)))
    others = nuisances.nominal if theta is None else theta
    theta = np.where(is_pull, data[..., likelihood.constraints.slot] + noise, others)
    return fitter.normalised(np.hstack([c, theta]), data)


def has_large_variations(fit: Fit) -> bool:
    """Whether a pull bends the yields more than it moves them, as a normsys of 0.01 does.

    Products of such variations have narrow minima that only random starts find. The yields are
    compared at 0, 1 and 2 widths of each pull, and changes below half a σ do not count.
    """
    likelihood, is_pull = fit.likelihood, fit.likelihood.nuisances.is_pull
    if not is_pull.any():
        return False
    moves = np.eye(len(is_pull))[is_pull] * np.array([-1, 1, -2, 2])[:, None, None]
    thetas = np.where(is_pull, 0.0, fit.theta) + np.vstack([0 * fit.theta, *moves])
    rates = likelihood.rates(np.tile(fit.m, (len(thetas), 1)), thetas)
    one, two = np.split((rates[1:] - rates[0]) / np.sqrt(np.maximum(rates[0], 1.0)), 2)
    first, second = np.linalg.norm([one, two - 2 * one], axis=2)
    return bool(np.any(second > np.maximum(first, 0.5)))


def second_minimum_starts(minima: Minima, nuisances: Nuisances) -> tuple[Array, Array]:
    """Rows of the minima, and starts with parameters moved to where that is worth a fit.

    Up and down variations that point the same way can give a minimum on each side of 0, or a
    saddle at 0. A local fit, pyhf's included, finds only the one that it starts near.

    With the force of the bins frozen at a minimum, −ln L falls apart into one function of each α:
    its constraint, a straight line, and E × even(α). Refitting can only add to their sum. So a
    lower minimum needs some α at which that function is lower than it is now.

    The starts of the lowest minima come first, and among those the most promising ones.
    """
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
    rows, costs = np.append(rows, several), np.append(cost[chosen, best[chosen]], 0 * several)
    order = np.lexsort((costs, minima.deviance[rows]))
    return rows[order], np.vstack([singly, together[several]])[order]


def _even_part(alpha: Array, kinked: Array) -> tuple[Array, Array]:
    """even(α) of interpolation code 4p, or of code 0 where there is a kink, and its slope."""
    inner = np.clip(alpha, -1.0, 1.0)
    square = inner * inner
    smooth = square * (1.875 + square * (0.375 * square - 1.25)) + np.abs(alpha - inner)
    slope = inner * (3.75 + square * (2.25 * square - 5.0))
    return np.where(kinked, np.abs(alpha), smooth), np.where(
        kinked, np.where(alpha < 0, -1, 1), slope
    )
