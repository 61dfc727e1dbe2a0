"""The Gaussian limit around a fit: a surface, and the data as a point beside it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyhf_eft.distributions.surface import Surface
from pyhf_eft.fitting.box import Box
from pyhf_eft.fitting.fit import Fit
from pyhf_eft.likelihood.information import Linearisation
from pyhf_eft.polynomial import Array

#: A fit that starts right on a stationary point would stay there, so it starts this many scales
#: off.
_NUDGE = 0.0137
#: Up to this many standard deviations from a fit, θ follows the coefficients about linearly.
_LINEAR = 4.0


def softened(fit: Fit, data: Array) -> Linearisation:
    """The information with no empty bin weighing more than one that expects one event.

    In a bin without events the deviance is linear in the rate, however small that is, while the
    Fisher weight grows without limit and would shrink every scale to nothing.
    """
    information = fit.information
    rates = information.rates
    empty = (data[: len(rates)] == 0) & (rates < 1)
    if not (fit.likelihood.counts and empty.any()):
        return information
    return replace(information, weights=np.where(empty, 1.0, information.weights))


class GaussianLimit:
    """Near the fit, the profiled deviance is |target − surface(c)|² plus a constant.

    For a Gaussian measurement that holds everywhere.
    """

    def __init__(self, fit: Fit, box: Box, data: Array | None = None) -> None:
        self.fit = fit
        self.information = fit.information if data is None else softened(fit, data)
        curve = fit.likelihood.basis.mixed(self.information.search_root.T)
        self.surface = Surface(curve, fit.c, box.lower, box.upper)

    def targets(self, x: Array, data: Array) -> Array:
        """Each data set's point, from the slope of its deviance at its own x = (c, θ)."""
        likelihood, information = self.fit.likelihood, self.information
        if not likelihood.counts:
            return likelihood.centres(information, self.fit.m, self.fit.theta, data)
        c, theta = np.hsplit(x, [len(self.fit.c)])
        _, by_m, by_theta = likelihood.deviance(likelihood.basis.monomials(c), theta, data)
        movable = (theta > likelihood.nuisances.lower) & (theta < likelihood.nuisances.upper)
        profiled = by_m - (by_theta * movable) @ information.response
        return self.surface(c) - profiled @ information.inverse_root / 2

    def target(self, data: Array) -> Array:
        """The point of the data that the fit was made to."""
        return self.targets(np.append(self.fit.c, self.fit.theta)[None], data[None])[0]

    def starts(self, c: Array, old: Array) -> Array:
        """Points (c, θ) to start fits at: just off c, with θ moved as profiling would move it."""
        basis, surface = self.fit.likelihood.basis, self.surface
        old_c, theta = np.hsplit(old, [len(self.fit.c)])
        step = _NUDGE * np.minimum(surface.scale, surface.upper - surface.lower)
        c = np.where(c + step < surface.upper, c + step, c - step)
        moves = (basis.monomials(c) - basis.monomials(old_c)) @ self.information.response.T
        # A free normalisation that would have to change by its own size does not follow linearly.
        priors = self.information.prior
        widths = np.where(
            priors > 0, np.maximum(priors, 1e-300) ** -0.5, np.abs(theta) / (2 * _LINEAR)
        )
        linear = np.all(np.abs(moves) <= _LINEAR * widths, axis=1, keepdims=True)
        return np.hstack([c, theta - np.where(linear, moves, 0.0)])
