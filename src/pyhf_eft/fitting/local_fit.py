"""One careful local fit: certified at its end point, retried in other ways, or an error."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyhf_eft.exceptions import FitError
from pyhf_eft.fitting.box import Box
from pyhf_eft.fitting.descent import TOLERANCE, Descent
from pyhf_eft.fitting.second_minima import mirror_starts
from pyhf_eft.likelihood.base import Likelihood
from pyhf_eft.likelihood.information import Linearisation
from pyhf_eft.polynomial import Array

_BARRIERS = (1e-1, 3e-3, 1e-4, 3e-6, 1e-7)
_MAX_ROUNDS = 40


@dataclass
class Fit:
    """A converged fit. An infinite deviance means that no parameters give valid rates."""

    likelihood: Likelihood
    c: Array
    theta: Array
    deviance: float
    #: Whether the fit ended against a rate of 0.
    at_edge: bool = False
    #: Kept to save time; set it to None to save memory.
    linearisation: Linearisation | None = None

    @property
    def m(self) -> Array:
        """The values of the monomials."""
        return self.likelihood.basis.monomials(self.c[None])[0]

    @property
    def information(self) -> Linearisation:
        """The Fisher information here, which is that of the Asimov data built here."""
        self.linearisation = self.linearisation or self.likelihood.linearise(self.m, self.theta)
        return self.linearisation


class Fitter:
    """Local fits of one likelihood to one data set."""

    def __init__(self, likelihood: Likelihood, data: Array) -> None:
        self.likelihood, self.data = likelihood, data
        self._size = len(likelihood.coefficients)
        # The last point whose deviance is known, since it is asked for several times in a row.
        self._last: tuple[bytes, float] = b"", np.nan

    def fit(self, box: Box, c: Array, theta: Array, guide: Linearisation | None = None) -> Fit:
        """The minimum below (c, θ). ``guide`` is the information at a point nearby."""
        nuisances = self.likelihood.nuisances
        c = np.clip(c, box.lower, box.upper)
        x = np.concatenate([c, np.clip(theta, nuisances.lower, nuisances.upper)])
        if not len(theta) and np.all(box.lower == box.upper):
            return self._result(x)
        if not np.isfinite(self._deviance(x)):
            x, guide = np.concatenate([c, nuisances.start]), None
        if np.isfinite(self._deviance(x)):
            if not self.likelihood.analytic:
                x, _ = self._minuit(box, x)
            x, information = self._rounds(box, x, guide)
            if information is not None:
                return self._result(x, information)
        return self._retry(box, x)

    def deepen(self, box: Box, fit: Fit) -> Fit:
        """Look for a lower minimum on the other side of each asymmetric nuisance parameter."""
        which = np.flatnonzero(self.likelihood.nuisances.asymmetric)
        for _ in which:
            point = fit.m[None], fit.theta[None], self.data[None], np.array([fit.deviance])
            starts = mirror_starts(self.likelihood, *point, which)[1]
            if len(starts) > 3:  # descend together first, and follow only those that get lower
                x = np.hstack([np.tile(fit.c, (len(starts), 1)), starts])
                descent = Descent(self.likelihood, box, fit.information, fit.c, tolerance=1e-5)
                outcome = descent(x, np.tile(self.data, (len(x), 1)), patience=6)
                starts = outcome.x[
                    outcome.deviance < fit.deviance + 1e-3 * ~outcome.converged, self._size :
                ]
            tries = (self.fit(box, fit.c, start) for start in starts)
            lower = next((other for other in tries if other.deviance < fit.deviance - 1e-6), None)
            if lower is None:
                break
            fit = lower
        return fit

    def _retry(self, box: Box, x: Array) -> Fit:
        if self.likelihood.counts:
            # A barrier that shrinks in stages finds valid rates, and minima against a rate of 0.
            reached, information = x, None
            for barrier in _BARRIERS:
                reached, information = self._rounds(box, reached, None, barrier)
                if barrier < 1e-2 and not np.isfinite(self._deviance(reached)):
                    break
            if not np.isfinite(min(self._deviance(reached), self._deviance(x))):
                return self._result(reached)
            if information is not None and self._deviance(reached) < self._deviance(x) + 1e-4:
                return self._result(reached, at_edge=self._beside_edge(information))
            x = min(x, reached, key=self._deviance)
        x, valid = self._minuit(box, x)
        x, information = self._rounds(box, x, None)
        if information is None and not valid:
            point = ", ".join(
                f"{name} = {low:.6g}" if low == high else f"{name} free"
                for name, low, high in zip(
                    self.likelihood.coefficients, box.lower, box.upper, strict=True
                )
            )
            raise FitError(
                f"the fit with {point} did not converge, with Minuit either. Look for "
                "parameters that the data cannot tell apart, or for jumps in the model"
            )
        return self._result(x, information)

    def _split(self, x: Array) -> tuple[Array, Array]:
        return self.likelihood.basis.monomials(x[None, : self._size]), x[None, self._size :]

    def _deviance(self, x: Array) -> float:
        if x.tobytes() != self._last[0]:
            value = self.likelihood.deviance(*self._split(x), self.data[None])[0][0]
            self._last = x.tobytes(), float(value)
        return self._last[1]

    def _linearise(
        self, x: Array, data: Array | None = None, barrier: float = 0.0
    ) -> Linearisation:
        m, theta = self._split(x)
        return self.likelihood.linearise(m[0], theta[0], data, barrier)

    def _result(
        self, x: Array, information: Linearisation | None = None, at_edge: bool = False
    ) -> Fit:
        c, theta = x[: self._size], x[self._size :]
        return Fit(self.likelihood, c, theta, self._deviance(x), at_edge, information)

    def _rounds(
        self, box: Box, x: Array, guide: Linearisation | None, barrier: float = 0.0
    ) -> tuple[Array, Linearisation | None]:
        """Descend, renewing the preconditioner, until a fresh one finds nothing left to gain.

        Returns the point reached, and the information there if it is a minimum.
        """
        converged = False
        for number in range(_MAX_ROUNDS):
            # Fisher weights serve unless the data are far from the rates.
            data = self.data if barrier or (number > 2 and not converged) else None
            information = guide or self._linearise(x, data, barrier)
            tolerance = max(TOLERANCE, barrier * 1e-2) * (20 if converged else 1)
            descent = Descent(
                self.likelihood, box, information, x[: self._size], barrier, tolerance
            )
            # Far from the minimum a fresh matrix helps most; near it, a long memory.
            outcome = descent(x[None], self.data[None], patience=2 + number // 2)
            converged = bool(outcome.converged[0])
            if not barrier:
                self._last = outcome.x[0].tobytes(), float(outcome.deviance[0])
            if guide is None and np.array_equal(outcome.x[0], x):
                if converged and (barrier or data is None):
                    return x, information
                if not converged and data is not None:
                    break
            if not (barrier or converged) and number > 2 and self._beside_edge(information):
                break
            x, guide = outcome.x[0], None
        return x, None

    def _beside_edge(self, information: Linearisation) -> bool:
        rates = information.rates
        return bool(np.any((rates > 0) & (rates < 1e3 * _BARRIERS[-1])))

    def _minuit(self, box: Box, x: Array) -> tuple[Array, bool]:
        """Run MIGRAD from a point with valid rates, and say whether it converged."""
        import iminuit  # slow to import, and rarely needed

        likelihood, ceiling = self.likelihood, self._deviance(x) + 1e6

        def value(point: Array) -> float:
            return min(self._deviance(point), ceiling)

        def gradient(point: Array) -> Array:
            _, by_m, by_theta = likelihood.deviance(*self._split(point), self.data[None])
            return np.append(likelihood.basis.slope(point[None, : self._size], by_m), by_theta)

        lower = np.concatenate([box.lower, likelihood.nuisances.lower])
        upper = np.concatenate([box.upper, likelihood.nuisances.upper])
        minuit = iminuit.Minuit(value, x, grad=gradient)
        minuit.errordef, minuit.strategy, minuit.tol = 1.0, 0, 1e-4
        for index in range(len(x)):
            if lower[index] < upper[index]:
                minuit.limits[index] = (lower[index], upper[index])
        minuit.fixed = list(lower == upper)
        minuit.migrad(ncall=2000 + 50 * len(x), iterate=2)
        found = np.clip(np.array(minuit.values), lower, upper)
        if not self._deviance(found) <= self._deviance(x):
            return x, False
        return found, bool(minuit.valid and not minuit.fmin.has_made_posdef_covar)
