"""Local fits of a HistFactory likelihood, with fallbacks for those that do not converge.

The compiled Gauss–Newton minimiser in ``newton`` makes the fits. If one does not converge, it is
restarted, and in the end handed to Minuit's MIGRAD (F. James and M. Roos, Comput. Phys. Commun. 10
(1975) 343). Each fit is therefore either marked as converged, or reported as failed. It is a local
minimum only; ``search`` looks for the lowest.
"""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
from scipy import optimize

from pyhf_eft.fitting.box import Box
from pyhf_eft.fitting.minima import Minima
from pyhf_eft.polynomial import Array

#: A fit of the data has converged when it expects to lower −2 ln L by less than this. The value is
#: a hundredth of ``Q_RESOLUTION``, so that q = 0 can be told from a small positive q.
TOLERANCE = 1e-10
#: The tolerance of the last fallback, since ``TOLERANCE`` is out of reach in a nearly flat, curved
#: valley. It is still too small to change a p-value near 0.05 noticeably.
_FALLBACK_TOLERANCE = 2e-4
#: The tolerance of a rough fit, which only has to show whether a start is worth finishing. It is
#: well below the gain that counts as significant in a search.
_ROUGH_TOLERANCE = 3e-3
#: A rough fit ends after this many evaluations, since one slow fit keeps its whole batch waiting. A
#: smaller value saves time, but may discard a start that would have led to a low minimum.
_MAX_ROUGH_EVALUATIONS = 150
#: A start has its free normalisations fitted first if a yield differs from its count by more than
#: this factor. Ordinary steps close a smaller gap quickly.
_MAX_YIELD_RATIO = 8.0
#: Minuit needs finite values, so it sees invalid rates as a deviance this far above its start.
_INVALID_PENALTY = 1e6


class Fitter:
    """Makes local fits of one likelihood, many at a time.

    Starts have one row for each fit. The box and the data have one row for each fit, or a single
    one for all.
    """

    def __init__(self, likelihood: Any, tolerance: float = TOLERANCE) -> None:
        # Only HistFactory needs compiled code, which takes a moment to load.
        from pyhf_eft.fitting.newton.minimiser import Newton

        self.likelihood, self.tolerance = likelihood, tolerance
        self._size, self._newton = len(likelihood.coefficients), Newton(likelihood)
        self._short_newton = self._newton.with_at_most(_MAX_ROUGH_EVALUATIONS)
        #: The scale of each coefficient at the SM; see ``Newton.scale``.
        self.scale = self._newton.scale
        nuisances, places = likelihood.nuisances, np.arange(len(likelihood.nuisances.start))
        #: Which nuisance parameters are unconstrained factors of a sample with EFT terms.
        self._scales_terms = (
            np.isin(self._size + places, self._newton.term_factors) & ~nuisances.constrained
        )
        prior = likelihood.linearise(np.zeros(len(likelihood.monomials)), nuisances.nominal).prior
        self._widths = np.where(prior > 0, prior, 1.0) ** -0.5
        self._unconstrained = free = np.flatnonzero(~nuisances.constrained)
        # A normalisation of the terms matters however small it is, since they can grow to match.
        nominal_sizes = np.maximum(np.abs(nuisances.nominal), 1.0)
        self._least_sizes = np.where(self._scales_terms, 1e-300, nominal_sizes)[free]

    def roughly(self) -> Fitter:
        """Return a copy all of whose fits are rough ones; see ``rough``."""
        other = copy.copy(self)
        other.tolerance, other._newton = _ROUGH_TOLERANCE, self._short_newton
        return other

    def minima(self, starts: Array, box: Box, data: Array, retry: bool = True) -> Minima:
        """Fit from each start (c, θ). With ``retry``, fits that fail go through the fallbacks."""
        found = self._newton(starts, *by_row(len(starts), box, data), self.tolerance)
        if retry:
            self.retry(found, box, data)
        return found

    def settle(self, found: Minima, box: Box, data: Array) -> None:
        """Give the fits that did not converge a short run without logarithmic steps.

        Those steps circle around a finite minimum at which a normalisation is small. This is the
        one fallback that is cheap enough for every minimum, and not only for the lowest.
        """
        rows = np.flatnonzero(~found.converged & np.isfinite(found.deviance))
        if len(rows) and self.tolerance < _ROUGH_TOLERANCE:
            lower, upper, data = (array[rows] for array in by_row(len(found.x), box, data))
            plain = self._short_newton.with_plain_steps()
            again = plain(found.x[rows], lower, upper, data, self.tolerance)
            found.put(rows[again.converged], again.rows(again.converged))

    def rough(
        self,
        starts: Array,
        box: Box,
        data: Array,
        max_evaluations: int | None = None,
        theta_box: Box | None = None,
    ) -> Minima:
        """Fit from each start to a loose tolerance, which shows whether it is worth finishing.

        The last two arguments are those of ``Newton``.
        """
        return self._short_newton(
            starts, *by_row(len(starts), box, data), _ROUGH_TOLERANCE, max_evaluations, theta_box
        )

    def normalised(self, starts: Array, data: Array) -> Array:
        """Return the starts, with the free normalisations fitted in those far from the data.

        Otherwise the first steps would move the coefficients and pull the constrained parameters,
        before a normalisation has had the time to shrink and cancel the growth of the terms.
        """
        if not self._scales_terms.any():
            return starts
        likelihood, (c, theta) = self.likelihood, np.hsplit(starts, [self._size])
        data = np.broadcast_to(data, (len(c), data.shape[-1]))
        rates = np.abs(likelihood.rates(likelihood.basis.monomials(c), theta))
        ratios = (rates + 1) / (data[:, : rates.shape[1]] + 1)
        far = np.flatnonzero(np.any(np.maximum(ratios, 1 / ratios) > _MAX_YIELD_RATIO, axis=1))
        starts = starts.copy()
        if len(far):
            own = starts[far], c[far], c[far], data[far], _ROUGH_TOLERANCE
            freedom = np.where(likelihood.nuisances.constrained, 0.0, np.inf)
            held = Box(theta[far] - freedom, theta[far] + freedom)
            starts[far] = self._newton(*own, theta_box=held).x
        return starts

    def separation(self, first: Array, second: Array) -> Array:
        """Return the largest difference in any nuisance parameter between rows of θ.

        The unit is the width of its constraint. For an unconstrained parameter it is half of the
        larger value, so that a factor of 2 gives 1. That value counts as at least 1 and at least
        the nominal one, except in a normalisation of the EFT terms.
        """
        gaps, free = np.abs(first - second) / self._widths, self._unconstrained
        if len(free):
            a, b = first[..., free], second[..., free]
            sizes = np.maximum(np.maximum(np.abs(a), np.abs(b)), self._least_sizes)
            gaps[..., free] = np.abs(a - b) / (sizes / 2)
        return gaps.max(axis=-1, initial=0.0)

    def retry(self, found: Minima, box: Box, data: Array) -> None:
        """Continue the fits that did not converge, and store the outcome in ``found``.

        The fallbacks are a restart, a run without logarithmic steps, and then Minuit. A fit whose
        rates are still invalid minimises the negative rates in place of calling Minuit.
        """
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
                again = self._newton(x[None], *own[:-1], max(self.tolerance, _FALLBACK_TOLERANCE))
                again.converged[0] |= valid
            found.put(np.array([row]), again)

    def _least_negative(
        self, x: Array, lower: Array, upper: Array, data: Array
    ) -> tuple[Array, bool]:
        """Raise the negative rates as far as a local fit can, and say whether one stays invalid."""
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
            lambda point: min(evaluate(point)[0], start + _INVALID_PENALTY),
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
    """Return the lower bounds, the upper bounds and the data, with one row for each fit."""
    lower, upper, data = (
        a if a.shape[:-1] == (count,) else np.broadcast_to(a, (count, a.shape[-1]))
        for a in (box.lower, box.upper, data)
    )
    return lower, upper, data
