"""Local fits of a HistFactory likelihood: certified, retried, or reported as failed."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyhf_eft.exceptions import FitError
from pyhf_eft.fitting.box import Box
from pyhf_eft.fitting.fit import Fit
from pyhf_eft.fitting.minima import Minima
from pyhf_eft.fitting.restarts import Restarts
from pyhf_eft.fitting.second_minima import other_sides
from pyhf_eft.polynomial import Array

#: A fit of the data has converged when it expects to lower −2 ln L by less than this.
TOLERANCE = 1e-10
#: A second minimum must be lower by this many tolerances, and so many are followed in a row.
_LOWER, _MAX_SWITCHES = 100, 12
#: A restart is judged after so many evaluations at most.
_PATIENCE = 60
#: So many rugged fits together are a grid. There one in so many is restarted, and all if one gains.
_MANY, _PILOT_EVERY = 10, 4
#: A further start is first fitted to this tolerance, and finished if it is then within the second
#: number of the best so far, unless a lower one is in the same place: within these distances in
#: the scales of c and in θ.
_GLANCE, _HOPE = 3e-3, 0.5
_SAME_C, _SAME_THETA = 0.03, 0.1
#: Minuit sees invalid rates as this much above its start.
_INVALID = 1e6


class Fitter:
    """Fits of one likelihood. Each method takes one row for each fit, or one for all."""

    def __init__(self, likelihood: Any, tolerance: float = TOLERANCE) -> None:
        # Only HistFactory needs compiled code, which takes a moment to load.
        from pyhf_eft.fitting.newton.minimiser import Newton

        self.likelihood, self._tolerance = likelihood, tolerance
        self._size, self._newton = len(likelihood.coefficients), Newton(likelihood)
        #: The value of each coefficient that stands for infinity.
        self.horizon = self._newton.horizon
        self.scale = self._newton.scale
        #: The places in (c, θ) of the parameters that multiply the terms.
        self.undoing = self._newton.undoing
        self.restarts = Restarts(likelihood, self.scale, self.undoing)

    def minima(self, starts: Array, box: Box, data: Array, retry: bool = True) -> Minima:
        """The minimum below each start (c, θ). Without ``retry``, Minuit gets no second try."""
        lower, upper, data = _by_row(len(starts), box.lower, box.upper, data)
        found = self._newton(starts, lower, upper, data, self._tolerance)
        if retry:
            self.retry(found, box, data)
        return found

    def challenge(
        self,
        found: Minima,
        rows: Array,
        starts: Array,
        box: Box,
        data: Array,
        by: float = 0.0,
        patience: int | None = None,
    ) -> Array:
        """Fit these rows from further starts, keep what is lower ``by`` so much, and return those.

        Most further starts lose, and that shows long before they converge.
        """
        if not len(rows):
            return rows
        own = [array[rows] for array in _by_row(len(found.x), box.lower, box.upper, data)]
        glance = self._newton(starts, own[0], own[1], own[2], _GLANCE, patience)
        hopeful = self._hopeful(found, rows, glance, by)
        if not hopeful.any():
            return rows[hopeful]
        lower, upper, data = (array[hopeful] for array in own)
        tried = self._newton(glance.x[hopeful], lower, upper, data, self._tolerance)
        return found.improve(rows[hopeful], tried, by)

    def retry(self, found: Minima, box: Box, data: Array) -> None:
        """Try again the fits that did not converge: from where they are, then with Minuit."""
        lower, upper, data = _by_row(len(found.x), box.lower, box.upper, data)
        for row in np.flatnonzero(~found.converged):
            own = lower[row, None], upper[row, None], data[row, None], self._tolerance
            again = self._newton(found.x[row, None], *own)
            if not again.converged[0]:
                x, valid = self._minuit(again.x[0], lower[row], upper[row], data[row])
                again = self._newton(x[None], *own)
                again.converged[0] |= valid
            found.put(np.array([row]), again)

    def second_minima(
        self, found: Minima, box: Box, data: Array, among: Array | None = None
    ) -> Array:
        """Replace minima by lower ones across 0 of an asymmetric nuisance parameter.

        Returns the rows that changed.
        """
        rows, before = np.arange(len(found.x)) if among is None else among, found.deviance.copy()
        for _ in range(_MAX_SWITCHES):
            which, starts = other_sides(found.rows(rows), self.likelihood.nuisances)
            rows = self.challenge(found, rows[which], starts, box, data, _LOWER * self._tolerance)
            if not len(rows):
                break
        self.retry(found, box, data)
        return np.flatnonzero(found.deviance < before)

    def restart(self, found: Minima, rows: Array, starts: Array, box: Box, data: Array) -> Array:
        """Challenge finished fits from ``restarts``, finish those that win, and return them."""
        lower = self.challenge(found, rows, starts, box, data, _LOWER * self._tolerance, _PATIENCE)
        if len(lower):
            self.second_minima(found, box, data, lower)
        return lower

    def fits(self, starts: Array, box: Box, data: Array, within: float = np.inf) -> list[Fit]:
        """The fits of one data set from several starts, with their second minima, or an error.

        A fit that ends more than ``within`` above the lowest is only a hint, and is left as it is.
        """
        found = self.minima(starts, box, data, retry=False)
        found.converged[found.deviance > found.deviance.min() + within] = True
        self.retry(found, box, data)
        rivals = np.flatnonzero(found.deviance <= found.deviance.min() + within)
        self.second_minima(found, box, data, rivals)
        rows, starts = self.restarts.of_data(found, _by_row(len(starts), data)[0], rivals)
        rugged = np.unique(rows)
        is_pilot = np.isin(rows, rugged[:: _PILOT_EVERY if len(rugged) > _MANY else 1])
        if len(self.restart(found, rows[is_pilot], starts[is_pilot], box, data)):
            self.restart(found, rows[~is_pilot], starts[~is_pilot], box, data)
        if not found.converged.all():
            lower, upper = (
                b[found.converged.argmin()] for b in _by_row(len(found.x), box.lower, box.upper)
            )
            point = ", ".join(
                f"{name} = {low:.6g}" if low == high else f"{name} free"
                for name, low, high in zip(self.likelihood.coefficients, lower, upper, strict=True)
            )
            raise FitError(
                f"the fit with {point} did not converge, with Minuit either. Look for "
                "parameters that the data cannot tell apart, or for jumps in the model"
            )
        return [
            Fit(self.likelihood, x[: self._size], x[self._size :], float(deviance))
            for x, deviance in zip(found.x, found.deviance, strict=True)
        ]

    def _hopeful(self, found: Minima, rows: Array, glance: Minima, by: float) -> Array:
        """Which first looks are low enough to finish, and not where the next lower fit is."""
        known = np.unique(rows)
        owners, x = np.append(rows, known), np.vstack([glance.x, found.x[known]])
        deviance = np.append(glance.deviance, found.deviance[known] - by)
        order = np.lexsort((deviance, owners))
        owners, x, deviance = owners[order], x[order], deviance[order]
        # Far out, one value of c is much like another.
        c, theta = np.arctan(x[:, : self._size] / self.scale), x[:, self._size :]
        is_new = np.diff(owners) > 0
        for values, same in ((c, _SAME_C), (theta, _SAME_THETA)):
            is_new |= np.any(np.abs(np.diff(values, axis=0)) > same, axis=1)
        is_low = deviance < deviance[np.searchsorted(owners, owners)] + _HOPE
        return (is_low & np.append(True, is_new))[np.argsort(order)][: len(rows)]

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
        if not evaluate(found)[0] <= start + self._tolerance:
            return x, False
        return found, bool(minuit.valid and not minuit.fmin.has_made_posdef_covar)


def _by_row(count: int, *arrays: Array) -> list[Array]:
    return [np.broadcast_to(array, (count, array.shape[-1])) for array in arrays]
