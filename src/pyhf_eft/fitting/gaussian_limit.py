"""The Gaussian limit around a fit: a surface, and the data as a point beside it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyhf_eft.distributions.surface import Surface
from pyhf_eft.fitting.box import Box
from pyhf_eft.fitting.local_fit import Fit
from pyhf_eft.likelihood.information import Linearisation
from pyhf_eft.polynomial import Array, Polynomial
from pyhf_eft.subspace import unit_columns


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
    """Near the fit, the profiled deviance is |target − surface(c)|² plus a constant."""

    def __init__(self, fit: Fit, box: Box, data: Array | None = None) -> None:
        self.fit = fit
        self.information = fit.information if data is None else softened(fit, data)
        curve = Polynomial(fit.likelihood.basis.powers, self.information.root.T)
        self.surface = Surface(curve, fit.c, box.lower, box.upper)

    def targets(self, c: Array, theta: Array, data: Array) -> Array:
        """Each data set's point, from the slope of its deviance at its own (c, θ)."""
        likelihood, root = self.fit.likelihood, self.information.root
        _, by_m, by_theta = likelihood.deviance(likelihood.basis.monomials(c), theta, data)
        nuisances = likelihood.nuisances
        movable = (theta > nuisances.lower) & (theta < nuisances.upper)
        profiled = by_m - (by_theta * movable) @ self.information.response
        lengths = np.linalg.norm(root, axis=0)
        slopes = profiled / np.where(lengths > 0, lengths, np.inf)
        return self.surface(c) - slopes @ np.linalg.pinv(unit_columns(root)) / 2

    def target(self, data: Array) -> Array:
        """The point of the data that the fit was made to."""
        return self.targets(self.fit.c[None], self.fit.theta[None], data[None])[0]

    def starts(self, c: Array, old_c: Array, old_theta: Array) -> Array:
        """Points (c, θ) to start fits at: just off c, with θ moved as profiling would move it."""
        basis, surface = self.fit.likelihood.basis, self.surface
        # A fit that starts exactly on a stationary point would stay there.
        step = 0.0137 * np.minimum(surface.scale, surface.upper - surface.lower)
        c = np.where(c + step < surface.upper, c + step, c - step)
        change = basis.monomials(c) - basis.monomials(old_c)
        return np.concatenate([c, old_theta - change @ self.information.response.T], axis=1)
