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


def mean_shift(fit: Fit) -> Array:
    """The shift at a fit, in standard deviations, as a vector in the space of the surface."""
    if fit.shift is None:
        fit.shift = _shift(fit)
    return fit.shift


def _shift(fit: Fit) -> Array:
    information, nuisances = fit.information, fit.likelihood.nuisances
    if not information.layout.shared:
        return np.zeros(len(information.root))
    # The three-point rule has the nodes 0 and ±√3, and each outer node has the weight 1/6.
    steps = math.sqrt(3) * information.spread()
    # A parameter that the data leave undetermined is taken to spread over a limited range only.
    widest = _MAX_RELATIVE_RANGE * np.maximum(np.abs(fit.theta), 1.0)
    ranges = np.minimum(nuisances.upper - nuisances.lower, widest)
    excess = np.max(2 * np.abs(steps) / (ranges + 1e-300), axis=1)
    steps /= np.maximum(excess, 1.0)[:, None]
    change = np.zeros(len(information.rates))
    for rows in np.array_split(np.concatenate([steps, -steps]), 1 + len(steps) // 32):
        rates = fit.likelihood.rates(np.tile(fit.m, (len(rows), 1)), fit.theta + rows)
        change += (rates - information.rates).sum(axis=0) / 6
    return -information.centre(change[:, None])[:, 0]
