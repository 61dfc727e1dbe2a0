"""Starts (c, θ) for local fits that need no Gaussian limit: random ones, and second minima.

A *pull* is a constrained nuisance parameter α whose variations are given at α = ±1. Its effect has
an odd part, (up − down)/2, and an even part, (up + down)/2 − nominal. A large even part can give
−ln L a second minimum in α, which ``second_minimum_starts`` predicts from a single fit. The
prediction ignores that modifiers multiply each other, so it is a heuristic.
"""

from __future__ import annotations

import numpy as np

from pyhf_eft.fitting.box import Box
from pyhf_eft.fitting.fit import Fit
from pyhf_eft.fitting.local_fit import Fitter
from pyhf_eft.fitting.minima import Minima
from pyhf_eft.likelihood.base import Nuisances
from pyhf_eft.polynomial import Array

#: The values of α at which a second minimum is looked for. They are densest within ±1, where the
#: interpolation curves, and end where the constraint alone costs about 6 in q.
_TRIAL_PULLS = np.array(
    [s * a for a in (0.2, 0.4, 0.6, 0.8, 1.0, 1.25, 1.6, 2.0, 2.5) for s in (-1, 1)]
)
#: A start must move α by more than this, which is just over the spacing of the trial values within
#: ±1. After a smaller move the fit is likely to return to the same minimum.
_MIN_PULL_CHANGE = 0.25
#: For a value of ``Minima.even`` in this range, the predicted −ln L is convex in α. The constraint
#: has the curvature 1, and the smooth even(α) has one between −1.25 and 3.75, so the total is at
#: least 0.25.
_CONVEX_RANGE = (-0.2, 0.6)
#: A move is also tried if it is predicted to raise −ln L, by up to this share of what the
#: constraint alone would. That allows for the products of modifiers, which the prediction ignores.
_MAX_COST_SHARE = 0.15
#: The coefficients of a random start are Gaussian around the SM, and this is the least width. Its
#: unit is the size of the fitted coefficients, or their scale if that is larger.
_MIN_START_DISTANCE = 0.2
#: The greatest width in the same units, except for ``far`` starts. The square terms are then about
#: 400 times as large as at one unit.
_MAX_START_DISTANCE = 20.0
#: The pulls of a random start scatter around the auxiliary data, with a standard deviation between
#: 0 and this. A larger value reaches minima with larger pulls, but wastes more starts.
_MAX_PULL_SPREAD = 1.5


def random_starts(
    fitter: Fitter,
    c: Array,
    box: Box,
    data: Array,
    rng: np.random.Generator,
    far: bool = False,
    theta: Array | None = None,
) -> Array | None:
    """Return a random start for each row of c, or None if there is nothing to randomise.

    The width of the coefficients around the SM is log-uniform, around the size of the row of c.
    With ``far``, it reaches halfway to the search limit in the logarithm. The nuisance parameters
    that are not pulls start at ``theta``, or else at their nominal values. The rates are linear in
    each of those, so a single minimum is assumed if no coefficient is free and there are no pulls.
    """
    likelihood, nuisances, rows = fitter.likelihood, fitter.likelihood.nuisances, (len(c), 1)
    is_pull = nuisances.is_pull
    if not (is_pull.any() or np.any(box.lower < box.upper)):
        return None
    size = fitter.scale * np.max(np.abs(c) / fitter.scale, axis=1, keepdims=True, initial=1.0)
    farthest = np.maximum(np.sqrt(likelihood.search_limit / size) * far, _MAX_START_DISTANCE)
    c = (
        size
        * _MIN_START_DISTANCE
        * (farthest / _MIN_START_DISTANCE) ** rng.random(rows)
        * rng.standard_normal(c.shape)
    )
    c = np.clip(np.where((c < box.lower) | (c > box.upper), -c, c), box.lower, box.upper)
    noise = rng.uniform(0, _MAX_PULL_SPREAD, rows) * rng.standard_normal((len(c), len(is_pull)))
    others = nuisances.nominal if theta is None else theta
    theta = np.where(is_pull, data[..., likelihood.constraints.slot] + noise, others)
    return fitter.normalised(np.hstack([c, theta]), data)


def has_large_variations(fit: Fit) -> bool:
    """Whether the yields are strongly non-linear in some pull, as with a normsys factor of 0.01.

    Products of such variations can have narrow minima that ``second_minimum_starts`` does not
    predict. The test compares the first and the second difference of the yields at α = 0, ±1 and
    ±2. It ignores second differences below half a standard deviation.
    """
    likelihood, is_pull = fit.likelihood, fit.likelihood.nuisances.is_pull
    if fit.has_large_variations is not None or not is_pull.any():
        return bool(fit.has_large_variations)
    # The yields are linear in the local parameters.
    shared = fit.information.layout.shared
    moves = np.eye(shared, len(is_pull))[is_pull[:shared]] * np.array([-1, 1, -2, 2])[:, None, None]
    thetas = np.where(is_pull, 0.0, fit.theta) + np.vstack([0 * fit.theta, *moves])
    rates = likelihood.rates(np.tile(fit.m, (len(thetas), 1)), thetas)
    one, two = np.split((rates[1:] - rates[0]) / np.sqrt(np.maximum(rates[0], 1.0)), 2)
    first, second = np.linalg.norm([one, two - 2 * one], axis=2)
    fit.has_large_variations = bool(np.any(second > np.maximum(first, 0.5)))
    return fit.has_large_variations


def second_minimum_starts(minima: Minima, nuisances: Nuisances) -> tuple[Array, Array]:
    """Return rows of the minima, and for each a start with pulls moved to a likely second minimum.

    Up and down variations that point the same way can give a minimum on each side of α = 0, or a
    saddle at 0. A local fit, pyhf's included, finds only the one that it starts near.

    To predict the other, −ln L is taken to be linear in the rates, with the slopes that it has at
    the minimum. It is then a sum of one function of each α: its constraint, a straight line, and
    ``Minima.even`` × even(α). The true −ln L is convex in the rates, so it would never be below
    that sum if the effects of all parameters added up. A lower minimum then needs a value of α at
    which that function is lower than it is now.

    The starts of the lowest minima come first, and among those the most promising ones.
    """
    size, shared = minima.x.shape[1] - len(nuisances.start), minima.even.shape[1]
    low = np.where(nuisances.kinked[:shared], 0.0, _CONVEX_RANGE[0])
    bent = (minima.even < low) | ((minima.even > _CONVEX_RANGE[1]) & ~nuisances.kinked[:shared])
    rows, columns = np.nonzero(bent & np.isfinite(minima.deviance)[:, None])
    if not len(rows):
        return rows, minima.x[:0]
    here, kinked = minima.x[rows, size + columns, None], nuisances.kinked[columns, None]
    there = np.clip(_TRIAL_PULLS, nuisances.lower[columns, None], nuisances.upper[columns, None])
    (even, slope), move = _even_part(here, kinked), there - here
    beyond_tangent = _even_part(there, kinked)[0] - even - slope * move
    cost = move**2 / 2 + minima.even[rows, columns, None] * beyond_tangent
    worth = (cost < _MAX_COST_SHARE * move**2 / 2) & (np.abs(move) > _MIN_PULL_CHANGE)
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
    """Return even(α) and its slope, for interpolation code 4p, or for code 0 where ``kinked``."""
    inner = np.clip(alpha, -1.0, 1.0)
    square = inner * inner
    smooth = square * (1.875 + square * (0.375 * square - 1.25)) + np.abs(alpha - inner)
    slope = inner * (3.75 + square * (2.25 * square - 5.0))
    return np.where(kinked, np.abs(alpha), smooth), np.where(
        kinked, np.where(alpha < 0, -1, 1), slope
    )
