"""The shift of the data's mean that non-linear nuisance parameters cause.

The mean of the rates over the covariance of θ differs from the rates at the fitted θ. That
difference is integrated by three-point Gauss–Hermite quadrature along each shared parameter, which
describes kinked and one-sided variations better than a second derivative would. It corrects the
mean to leading order, and not the width.
"""

from __future__ import annotations

import math

import numpy as np

from pyhf_eft.fitting.fit import Fit
from pyhf_eft.polynomial import Array

#: The widest range over which a parameter spreads, in units of its value or of 1, whichever is
#: larger. It is the range that pyhf suggests for a pull and for a normalisation.
_MAX_RELATIVE_RANGE = 10.0
#: A message names this many parameters.
_MAX_NAMED = 3
#: The rates are evaluated for this many parameters at a time, so that they stay in the cache.
_STEPS_AT_ONCE = 32


def mean_shift(fit: Fit) -> Array:
    """The shift at a fit, in standard deviations, as a vector in the space of the surface."""
    return _shifts(fit).sum(axis=1)


def chief_causes(fit: Fit) -> str:
    """The names of the parameters that add most to the shift, for a message."""
    shifts = _shifts(fit)
    order = np.argsort(-mean_shift(fit) @ shifts)[:_MAX_NAMED]
    return ", ".join(fit.likelihood.nuisances.names[i] for i in order)


def _shifts(fit: Fit) -> Array:
    """The shift that each shared parameter causes, as a column."""
    if fit.shifts is not None:
        return fit.shifts
    information, nuisances = fit.information, fit.likelihood.nuisances
    if not information.layout.shared:
        return np.zeros((len(information.root), 0))
    # The three-point rule has the nodes 0 and ±√3, and each outer node has the weight 1/6.
    steps = information.spread()
    # A parameter that the data leave undetermined is taken to spread over a limited range only.
    widest = _MAX_RELATIVE_RANGE * np.maximum(np.abs(fit.theta), 1.0)
    ranges = np.minimum(nuisances.upper - nuisances.lower, widest) + 1e-300
    shifts = []
    for first in range(0, len(steps), _STEPS_AT_ONCE):
        rows = math.sqrt(3) * steps[first : first + _STEPS_AT_ONCE]
        rows /= np.maximum(np.max(2 * np.abs(rows) / ranges, axis=1), 1.0)[:, None]
        thetas = fit.theta + np.concatenate([rows, -rows])
        changes = fit.likelihood.rates(np.tile(fit.m, (len(thetas), 1)), thetas) - information.rates
        shifts.append(-information.centre((changes[: len(rows)] + changes[len(rows) :]).T / 6))
    fit.shifts = np.hstack(shifts)
    return fit.shifts
