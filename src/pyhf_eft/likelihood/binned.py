"""The HistFactory likelihood: Poisson counts, and Gaussian or Poisson constraints."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pyhf_eft.likelihood.base import Likelihood, Nuisances
from pyhf_eft.likelihood.information import Layout, Linearisation
from pyhf_eft.polynomial import Array, Monomial

#: Turns ∂f/∂rates into ∂f/∂m and ∂f/∂θ.
Pullback = Callable[[Array], tuple[Array, Array]]

#: Rates below this get its Fisher weight, so that a fit is never stuck beside a rate of 0.
LEAST_RATE = 1e-6


class Yields(Protocol):
    """The rate in each bin as a function of the monomials and the nuisance parameters."""

    analytic: bool
    layout: Layout

    def evaluate(self, m: Array, theta: Array) -> tuple[Array, Pullback]:
        """The rates for a batch."""

    def jacobian(self, m: Array, theta: Array) -> tuple[Array, Array, Array, Array]:
        """The rates at one point, and their derivatives in m, shared θ and local θ."""


@dataclass(frozen=True)
class Constraints:
    """Auxiliary measurements of one kind."""

    #: The position of each one's parameter in θ, and of its value in the data.
    parameters: Array
    slots: Array
    #: The width of a Gaussian constraint, or the rate of a Poisson one at θ = 1.
    sizes: Array


class BinnedLikelihood(Likelihood):
    """``template`` is a data vector that holds the auxiliary data of fixed parameters."""

    counts = True

    def __init__(
        self,
        coefficients: Sequence[str],
        monomials: Sequence[Monomial],
        bins: Sequence[str],
        nuisances: Nuisances,
        yields: Yields,
        constraints: tuple[Constraints, Constraints],
        template: Array,
    ) -> None:
        super().__init__(coefficients, monomials, bins, nuisances)
        self.analytic = yields.analytic
        self._yields, self._template = yields, template
        self._normal, self._poisson = constraints

    def rates(self, m: Array, theta: Array) -> Array:
        return self._yields.evaluate(m, theta)[0]

    def expected(self, m: Array, theta: Array) -> Array:
        data = self._template.copy()
        data[: len(self.bins)] = self.rates(m[None], theta[None])[0]
        data[self._normal.slots] = theta[self._normal.parameters]
        data[self._poisson.slots] = theta[self._poisson.parameters] * self._poisson.sizes
        return data

    def sample(self, m: Array, theta: Array, rng: np.random.Generator, count: int) -> Array:
        data = np.tile(self.expected(m, theta), (count, 1))
        normal = self._normal
        data[:, normal.slots] += normal.sizes * rng.standard_normal((count, len(normal.slots)))
        counted = np.concatenate([np.arange(len(self.bins)), self._poisson.slots])
        means = data[:, counted]
        # NumPy refuses larger means, whose relative spread is below 10⁻⁹ anyway.
        data[:, counted] = np.where(means < 1e18, rng.poisson(np.minimum(means, 1e18)), means)
        return data

    def deviance(
        self, m: Array, theta: Array, data: Array, barrier: float = 0.0
    ) -> tuple[Array, Array, Array]:
        with np.errstate(all="ignore"):
            rates, pullback = self._yields.evaluate(m, theta)
            counts = data[:, : len(self.bins)]
            value, slope = _relaxed(rates, counts, barrier) if barrier else _poisson(rates, counts)
            by_m, by_theta = pullback(slope)
            normal, poisson = self._normal, self._poisson
            pulls = (theta[:, normal.parameters] - data[:, normal.slots]) / normal.sizes
            total = value.sum(axis=1) + np.einsum("bp,bp->b", pulls, pulls)
            by_theta[:, normal.parameters] += pulls * (2 / normal.sizes)
            if len(poisson.slots):
                means = theta[:, poisson.parameters] * poisson.sizes
                value, slope = _poisson(means, data[:, poisson.slots])
                total += value.sum(axis=1)
                by_theta[:, poisson.parameters] += slope * poisson.sizes
            valid = np.isfinite(total + by_theta.sum(axis=1) + by_m.sum(axis=1))
        if not valid.all():
            total[~valid], by_m[~valid], by_theta[~valid] = np.inf, 0.0, 0.0
        return total, by_m, by_theta

    def linearise(
        self, m: Array, theta: Array, data: Array | None = None, barrier: float = 0.0
    ) -> Linearisation:
        rates, terms, shared, local = self._yields.jacobian(m, theta)
        weights = 1 / np.maximum(rates, LEAST_RATE)
        prior = np.zeros(len(theta))
        prior[self._normal.parameters] = self._normal.sizes**-2.0
        gamma = np.maximum(theta[self._poisson.parameters], LEAST_RATE)
        prior[self._poisson.parameters] = self._poisson.sizes / gamma
        if data is not None:
            counts, floor = _relaxation(data[: len(rates)], barrier)
            curvature = counts / np.maximum(rates, floor if barrier else LEAST_RATE) ** 2
            weights = np.maximum(curvature, 1 / np.maximum(rates, 1.0))
            prior[self._poisson.parameters] = np.maximum(
                data[self._poisson.slots] / gamma**2, self._poisson.sizes / np.maximum(gamma, 1.0)
            )
        return Linearisation(rates, weights, terms, shared, local, prior, self._yields.layout)


def _poisson(rates: Array, counts: Array) -> tuple[Array, Array]:
    """The Poisson deviance and its slope, in a form that keeps its digits at large counts."""
    excess = rates - counts
    filled = counts > 0
    relative = excess / np.where(filled, counts, 1.0)
    logarithm = np.log1p(relative)
    low = relative < -0.99
    if low.any():
        logarithm = np.where(low, np.log(rates / counts), logarithm)
    value = np.where(rates < 0, np.inf, 2 * (excess - counts * logarithm))
    return value, np.where(filled, 2 * excess / rates, 2.0)


def _relaxation(counts: Array, barrier: float) -> tuple[Array, Array]:
    """The counts with a barrier in empty bins, and the rate below which to extrapolate."""
    return np.maximum(counts, barrier), 1e-3 * barrier * np.maximum(counts, 1.0)


def _relaxed(rates: Array, counts: Array, barrier: float) -> tuple[Array, Array]:
    counts, floor = _relaxation(counts, barrier)
    value, slope = _poisson(np.maximum(rates, floor), counts)
    below = np.minimum(rates - floor, 0.0)
    bend = counts / floor**2
    return value + below * (slope + bend * below), slope + 2 * bend * below
