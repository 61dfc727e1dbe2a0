"""Local fits of a HistFactory likelihood: certified, retried, or reported as failed."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
from scipy import optimize

from pyhf_eft.fitting.box import Box
from pyhf_eft.fitting.minima import Minima
from pyhf_eft.polynomial import Array

#: A fit of the data has converged when it expects to lower −2 ln L by less than this.
TOLERANCE = 1e-10
#: A fit cannot reach that in a nearly flat, bent valley. So its last try has this tolerance, which
#: is far below what could change a p-value.
_LAST_TOLERANCE = 2e-4
#: The tolerance of a rough fit, which only has to show whether a start is worth finishing.
_ROUGH_TOLERANCE = 3e-3
#: It also ends after this many evaluations, since one slow fit would keep its whole batch waiting.
_ROUGH_EVALUATIONS = 150
#: A start is far from the data if a yield differs from its count by more than this factor.
_FAR_FACTOR = 8.0
#: Minuit sees invalid rates as this much above its start.
_INVALID = 1e6


class Fitter:
    """Fits of one likelihood. Each method takes one row for each fit, or one for all."""

    def __init__(self, likelihood: Any, tolerance: float = TOLERANCE) -> None:
        # Only HistFactory needs compiled code, which takes a moment to load.
        from pyhf_eft.fitting.newton.minimiser import Newton

        self.likelihood, self.tolerance = likelihood, tolerance
        self._size, self._newton = len(likelihood.coefficients), Newton(likelihood)
        self._brief = self._newton.with_at_most(_ROUGH_EVALUATIONS)
        #: How far each coefficient must move to matter.
        self.scale = self._newton.scale
        nuisances, places = likelihood.nuisances, np.arange(len(likelihood.nuisances.start))
        #: Which nuisance parameters are free normalisations of the terms.
        self._scales_terms = (
            np.isin(self._size + places, self._newton.term_factors) & ~nuisances.constrained
        )
        prior = likelihood.linearise(np.zeros(len(likelihood.monomials)), nuisances.nominal).prior
        self._widths = np.where(prior > 0, prior, 1.0) ** -0.5

    def roughly(self) -> Fitter:
        """The same with a loose tolerance, which only shows whether a start is worth finishing."""
        other = copy.copy(self)
        other.tolerance, other._newton = _ROUGH_TOLERANCE, self._brief
        return other

    def minima(self, starts: Array, box: Box, data: Array, retry: bool = True) -> Minima:
        """The minimum below each start (c, θ). Without ``retry``, Minuit gets no second try."""
        found = self._newton(starts, *by_row(len(starts), box, data), self.tolerance)
        if retry:
            self.retry(found, box, data)
        return found

    def rough(
        self, starts: Array, box: Box, data: Array, max_evaluations: int | None = None
    ) -> Minima:
        """The same to a loose tolerance. ``max_evaluations`` is the most evaluations of each."""
        return self._brief(
            starts, *by_row(len(starts), box, data), _ROUGH_TOLERANCE, max_evaluations
        )

    def normalised(self, starts: Array, data: Array) -> Array:
        """The starts, with the free normalisations fitted first in those far from the data.

        Otherwise the first steps would move the coefficients and pull the constrained parameters,
        before a normalisation has had the time to undo the growth of the terms.
        """
        if not self._scales_terms.any():
            return starts
        likelihood, (c, theta) = self.likelihood, np.hsplit(starts, [self._size])
        data = np.broadcast_to(data, (len(c), data.shape[-1]))
        rates = np.abs(likelihood.rates(likelihood.basis.monomials(c), theta))
        ratios = (rates + 1) / (data[:, : rates.shape[1]] + 1)
        far = np.flatnonzero(np.any(np.maximum(ratios, 1 / ratios) > _FAR_FACTOR, axis=1))
        starts = starts.copy()
        if len(far):
            own = starts[far], c[far], c[far], data[far], _ROUGH_TOLERANCE
            starts[far] = self._newton(*own, held=likelihood.nuisances.constrained).x
        return starts

    def separation(self, first: Array, second: Array) -> Array:
        """The largest difference between rows of θ.

        It is 1 for the width of a constraint, or for a factor of 2 in a free parameter.
        """
        nuisances = self.likelihood.nuisances
        # A normalisation of the terms matters however small it is, since they can grow to match.
        least = np.where(self._scales_terms, 1e-300, np.maximum(np.abs(nuisances.nominal), 1.0))
        sizes = np.maximum(np.maximum(np.abs(first), np.abs(second)), least)
        widths = np.where(nuisances.constrained, self._widths, sizes / 2)
        return np.max(np.abs(first - second) / widths, axis=-1, initial=0.0)

    def retry(self, found: Minima, box: Box, data: Array) -> None:
        """Continue the fits that did not converge: as before, with plain steps, then by Minuit."""
        lower, upper, data = by_row(len(found.x), box, data)
        for row in np.flatnonzero(~found.converged):
            own = lower[row, None], upper[row, None], data[row, None], self.tolerance
            again = self._newton(found.x[row, None], *own)
            if not again.converged[0]:
                again = self._newton.with_plain_steps()(again.x, *own)
            if not again.converged[0] and np.isinf(again.deviance[0]):
                x, is_least = self._least_negative(again.x[0], lower[row], upper[row], data[row])
                again = self._newton(x[None], *own)
                again.converged[0] |= is_least and np.isinf(again.deviance[0])
            elif not again.converged[0]:
                x, valid = self._minuit(again.x[0], lower[row], upper[row], data[row])
                again = self._newton(x[None], *own[:-1], max(self.tolerance, _LAST_TOLERANCE))
                again.converged[0] |= valid
            found.put(np.array([row]), again)

    def _least_negative(
        self, x: Array, lower: Array, upper: Array, data: Array
    ) -> tuple[Array, bool]:
        """Minimise the negative rates alone, and say whether that shows that some must stay."""
        likelihood, size = self.likelihood, self._size

        def evaluate(point: Array) -> tuple[float, Array]:
            here = likelihood.linearise(likelihood.basis(point[None, :size])[0], point[size:])
            weights = -1.0 * (here.rates < 0)
            by_c = weights @ here.terms @ likelihood.basis.slopes(point[:size])
            by_local = weights[here.layout.bins] * here.local
            return float(weights @ here.rates), np.concatenate(
                [by_c, weights @ here.shared, by_local]
            )

        bounds = optimize.Bounds(
            np.append(lower, likelihood.nuisances.lower),
            np.append(upper, likelihood.nuisances.upper),
        )
        found = optimize.minimize(evaluate, x, jac=True, method="L-BFGS-B", bounds=bounds)
        rates = likelihood.rates(likelihood.basis(found.x[None, :size]), found.x[None, size:])[0]
        is_invalid = np.any((rates < 0) | (rates == 0) & (data[: len(rates)] > 0))
        # SciPy's status 1 means that it ran out of steps.
        return found.x, bool(is_invalid and found.get("status") != 1)

    def _minuit(self, x: Array, lower: Array, upper: Array, data: Array) -> tuple[Array, bool]:
        """Run MIGRAD from a point with valid rates, and say whether it converged."""
        import iminuit  # slow to import, and rarely needed

        likelihood, size = self.likelihood, self._size

        def evaluate(point: Array) -> tuple[float, Array]:
            c = point[None, :size]
            value, by_m, by_theta = likelihood.deviance(
                likelihood.basis(c), point[None, size:], data[None]
            )
            return float(value[0]), np.append(by_m @ likelihood.basis.slopes(c[0]), by_theta)

        start = evaluate(x)[0]
        lower = np.concatenate([lower, likelihood.nuisances.lower])
        upper = np.concatenate([upper, likelihood.nuisances.upper])
        minuit = iminuit.Minuit(
            lambda point: min(evaluate(point)[0], start + _INVALID),
            x,
            grad=lambda p: evaluate(p)[1],
        )
        minuit.errordef, minuit.strategy, minuit.tol = 1.0, 0, 1e-4
        for index in np.flatnonzero(lower < upper).tolist():
            minuit.limits[index] = (lower[index], upper[index])
        minuit.fixed = list(lower == upper)
        minuit.migrad(ncall=2000 + 50 * len(x), iterate=2)
        found = np.clip(np.array(minuit.values), lower, upper)
        # From a start that is the minimum already, Minuit may end higher by rounding.
        if not evaluate(found)[0] <= start + self.tolerance:
            return x, False
        return found, bool(minuit.valid and not minuit.fmin.has_made_posdef_covar)


def by_row(count: int, box: Box, data: Array) -> tuple[Array, Array, Array]:
    """The lower bounds, the upper bounds and the data, each with one row for each fit."""
    lower, upper, data = (
        a if a.shape[:-1] == (count,) else np.broadcast_to(a, (count, a.shape[-1]))
        for a in (box.lower, box.upper, data)
    )
    return lower, upper, data
