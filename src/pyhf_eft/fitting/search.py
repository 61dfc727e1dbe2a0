"""The search for the lowest minimum of a HistFactory likelihood, by local fits from many starts.

It serves the data, the points of a scan and the toys, which differ only in their budget. Each row
is a data set with a box. Its starts come from the caller, who knows the Gaussian limit or the fits
nearby, from the other sides of lopsided variations, and from random scatter. No multi-start search
has a guarantee, so ``global_search`` counts how many independent ones agree.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyhf_eft.exceptions import FitError
from pyhf_eft.fitting.box import Box
from pyhf_eft.fitting.fit import Fit
from pyhf_eft.fitting.local_fit import Fitter, by_row
from pyhf_eft.fitting.starts import scattered, second_minimum_starts
from pyhf_eft.polynomial import Array

#: A minimum replaces another if it is lower by this many tolerances of the fits.
_LOWER = 100
#: The most times in a row that a fit moves to the other side of a lopsided variation.
_MAX_SWITCHES = 12
#: A random start is judged after at most this many evaluations.
RANDOM_START_EVALUATIONS = 60
#: A random start succeeds if it lowers −2 ln L by more than this, which could change a verdict.
SIGNIFICANT_GAIN = 0.05
#: Rough fits are one minimum if they differ by less than this, in the coefficients' scales and
#: in ``Fitter.separation``.
_SAME_PLACE = 0.1


class Budget(NamedTuple):
    """What a search may spend."""

    #: Minima up to this far above a row's lowest are finished and kept. It must exceed the error
    #: of a rough fit.
    window: float = 0.5
    #: The random starts for each row on average: to begin with, and at most.
    first_starts: float = 0.0
    most_starts: float = 0.0
    #: The further starts that each successful one buys, so that they go on while they pay.
    reward: int = 0
    #: The most other sides that are tried at once, for each row on average.
    second_minima: int | None = None
    #: The most minima of one row that are finished at once, and that are kept.
    minima: int | None = None


class Search:
    """Fits each row from its start. ``best`` holds the lowest minimum of each so far."""

    def __init__(
        self, fitter: Fitter, starts: Array, box: Box, data: Array, budget: Budget
    ) -> None:
        self._fitter, self._budget, self._size = fitter, budget, len(fitter.scale)
        lower, upper, self._data = by_row(len(starts), box, data)
        self._box, self._starts = Box(lower, upper), starts
        self.best = fitter.minima(starts, box, data, retry=False)
        #: The row, the place and the deviance of the other minima that were finished.
        self._others: tuple[Array, ...] = np.zeros(0, dtype=int), starts[:0], np.zeros(0)
        #: The rows whose other sides have not been tried since their minimum moved.
        self._is_new = np.ones(len(starts), dtype=bool)

    def try_starts(self, rows: Array, starts: Array, max_evaluations: int | None = None) -> None:
        """Fit these rows from further starts. Most lose, which shows long before they converge."""
        if not len(rows):
            return
        rough = self._fitter.rough(starts, *self._of(rows), max_evaluations)
        hopeful = self._worth_finishing(rows, rough.x, rough.deviance)
        if not hopeful.any():
            return
        rows = rows[hopeful]
        found = self._fitter.minima(rough.x[hopeful], *self._of(rows), retry=False)
        for owners, one in ((np.unique(rows), self.best.rows(np.unique(rows))), (rows, found)):
            good = one.converged
            new = owners[good], one.x[good], one.deviance[good]
            self._others = tuple(map(np.concatenate, zip(self._others, new, strict=True)))
        self._is_new[self.best.improve(rows, found, _LOWER * self._fitter.tolerance)] = True

    def run(self, rng: np.random.Generator | None = None, order: Array | None = None) -> Search:
        """Try the other sides of lopsided variations, and random starts if there is a generator.

        Those go to the rows in ``order``, again and again. By default each row has its turn, and
        first those whose fits found the likelihood least like a parabola. With an order, only the
        pulls and the coefficients move away from the first start of a row.
        """
        self.try_second_minima()
        if rng is not None:
            self._try_random_starts(rng, order)
        self._fitter.retry(self.best, self._box, self._data)
        return self

    def all_minima(self, among: Array | None = None) -> tuple[Array, Array, Array]:
        """The row, the place and the deviance of every minimum met, with the lowest ones first."""
        among = np.arange(len(self.best.x)) if among is None else among
        is_asked = np.isin(self._others[0], among)
        lowest = among, self.best.x[among], self.best.deviance[among]
        others = (array[is_asked] for array in self._others)
        rows, x, deviance = map(np.concatenate, zip(lowest, others, strict=True))
        return rows, x, deviance

    def fits(self, must_converge: bool = True) -> list[list[Fit]]:
        """The distinct minima of each row, lowest first, or an error if its lowest one failed."""
        best, likelihood = self.best, self._fitter.likelihood
        if must_converge and not best.converged.all():
            raise FitError(self._failure(int(best.converged.argmin())))
        rows, x, deviance = self.all_minima()
        is_kept = np.isfinite(deviance) & (deviance < best.deviance[rows] + self._budget.window)
        is_kept[: len(best.x)], deviance = True, np.maximum(deviance, best.deviance[rows])
        kept = np.flatnonzero(is_kept)[self._distinct(rows[is_kept], x[is_kept], deviance[is_kept])]
        found: list[list[Fit]] = [[] for _ in best.x]
        for i in kept[np.argsort(deviance[kept], kind="stable")]:
            c, theta = np.split(x[i], [self._size])
            found[rows[i]].append(Fit(likelihood, c, theta, float(deviance[i])))
        return found

    def try_second_minima(self) -> None:
        for _ in range(_MAX_SWITCHES):
            rows = np.flatnonzero(self._is_new)
            if not len(rows):
                return
            self._is_new[:] = False
            which, starts = second_minimum_starts(
                self.best.rows(rows), self._fitter.likelihood.nuisances
            )
            most = self._budget.second_minima and self._budget.second_minima * len(self._is_new)
            self.try_starts(rows[which][:most], starts[:most])

    def _try_random_starts(self, rng: np.random.Generator, order: Array | None) -> None:
        count, used, keeps_theta = len(self.best.x), 0, order is not None
        order = np.argsort(-self.best.rejected_steps, kind="stable") if order is None else order
        allowed = round(count * self._budget.first_starts)
        most = round(count * self._budget.most_starts)
        while used < min(allowed, most):
            rows, before = (
                order[np.arange(used, min(allowed, most)) % len(order)],
                self.best.deviance.copy(),
            )
            used += len(rows)
            box, data = self._of(rows)
            c = self.best.x[rows, : self._size]
            theta = self._starts[rows, self._size :] if keeps_theta else None
            starts = scattered(self._fitter, c, box, data, rng, theta=theta)
            if starts is None:
                return
            self.try_starts(rows, starts, RANDOM_START_EVALUATIONS)
            self.try_second_minima()
            allowed += self._budget.reward * int(
                np.sum(self.best.deviance + SIGNIFICANT_GAIN < before)
            )

    def _worth_finishing(self, rows: Array, x: Array, deviance: Array) -> Array:
        """Which rough fits are within the window, and not where a lower or a finished fit is."""
        count, met = len(rows), self.all_minima(np.unique(rows))
        rows, x = np.append(rows, met[0]), np.vstack([x, met[1]])
        deviance = np.append(deviance, met[2] - _LOWER * self._fitter.tolerance)
        lowest = np.full(len(self.best.x), np.inf)
        np.minimum.at(lowest, rows, deviance)
        is_worth = deviance < lowest[rows] + self._budget.window
        is_worth[is_worth] = self._distinct(rows[is_worth], x[is_worth], deviance[is_worth])
        return is_worth[:count]

    def _distinct(self, rows: Array, x: Array, deviance: Array) -> Array:
        """The lowest fits of each row that are not in the same place as a lower one."""
        likelihood, (c, theta) = self._fitter.likelihood, np.hsplit(x, [self._size])
        c = (
            np.where(likelihood.is_infinite(c), np.sign(c) * likelihood.search_limit, c)
            / self._fitter.scale
        )
        left, is_distinct = np.lexsort((deviance, rows)), np.zeros(len(rows), dtype=bool)
        for _ in range(self._budget.minima or len(rows)):
            if not len(left):
                break
            lowest = left[np.searchsorted(rows[left], rows[left])]
            is_distinct[lowest] = True
            gaps = np.abs(c[left] - c[lowest]).max(axis=1)
            left = left[
                np.maximum(gaps, self._fitter.separation(theta[left], theta[lowest])) > _SAME_PLACE
            ]
        return is_distinct

    def _of(self, rows: Array) -> tuple[Box, Array]:
        return Box(self._box.lower[rows], self._box.upper[rows]), self._data[rows]

    def _failure(self, row: int) -> str:
        names = self._fitter.likelihood.coefficients
        point = ", ".join(
            f"{name} = {low:.6g}" if low == high else f"{name} free"
            for name, low, high in zip(
                names, self._box.lower[row], self._box.upper[row], strict=True
            )
        )
        return (
            f"the fit with {point} did not converge, with Minuit either. Look for parameters that "
            "the data cannot tell apart, or for jumps in the model"
        )
