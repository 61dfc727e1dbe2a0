"""A multi-start search for the lowest minimum of a HistFactory likelihood.

One search works on many rows at once. Each row is a data set with a *box*, which holds the lower
and upper bounds of the coefficients. Minima are compared by their *deviance*, which is −2 ln L up
to a constant. The observed data, the points of a scan and the toys all use this search, with
different budgets. Starts come from three sources:

- The caller, who knows the Gaussian limit or the fits nearby.
- The second minimum that an asymmetric variation can give a nuisance parameter; see ``starts``.
- Random points, which are drawn for as long as they keep finding lower minima.

Each start first gets a rough fit, with a loose tolerance. It is finished only if it has reached a
new, low minimum.

No multi-start search guarantees the lowest minimum, so ``global_search`` counts how many
independent searches agree. For the family of methods, see Rinnooy Kan and Timmer, Math. Program. 39
(1987) 27.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyhf_eft.exceptions import FitError
from pyhf_eft.fitting.box import Box
from pyhf_eft.fitting.fit import Fit
from pyhf_eft.fitting.local_fit import Fitter, by_row
from pyhf_eft.fitting.minima import Minima
from pyhf_eft.fitting.starts import random_starts, second_minimum_starts
from pyhf_eft.polynomial import Array

#: A minimum replaces another if it is lower by this many times the tolerance of the fits. Two fits
#: of the same minimum can differ by a few tolerances.
_MIN_GAIN_IN_TOLERANCES = 100
#: The most rounds in a row in which a fit moves to a second minimum. Each round lowers the
#: deviance, so this only bounds the time on a model with very many asymmetric variations.
_MAX_SECOND_MINIMA_ROUNDS = 12
#: A random start is judged after at most this many evaluations. Most random starts lose, and one
#: that is still far above the best fit by then rarely catches up.
RANDOM_START_EVALUATIONS = 60
#: A gain in −2 ln L counts as a new minimum above this. It moves a p-value near 5% by 0.15
#: percentage points, which is just below the default error of a sampled one.
SIGNIFICANT_GAIN = 0.05
#: Two fits count as the same minimum if they are closer than this, in scales of the coefficients
#: and in widths of the constraints. A rough fit ends about half as far from its minimum.
_SAME_MINIMUM_DISTANCE = 0.1
#: A rough fit is assumed to end less than this above its minimum. The value is over a hundred times
#: its tolerance, which allows for slow convergence.
_MAX_ROUGH_ERROR = 0.5


class Budget(NamedTuple):
    """The limits on the work of one search."""

    #: Minima up to this far above a row's lowest are kept.
    window: float = _MAX_ROUGH_ERROR
    #: The number of random starts for each row on average: at first, and at most.
    first_starts: float = 0.0
    most_starts: float = 0.0
    #: The number of further random starts that each successful one earns.
    reward: int = 0
    #: The most starts at second minima in one round, for each row on average. None means no limit.
    second_minima: int | None = None
    #: The most minima of one row that are finished at once, and that are kept.
    minima: int | None = None
    #: Whether every minimum that is kept is also finished. If not, one that is too high to become
    #: the lowest stays a rough fit, which is good enough as a start for other fits.
    finishes_all: bool = True


class Search:
    """Fits each row from its start, and then from any further starts that it is given.

    ``best`` holds the lowest minimum of each row so far.
    """

    def __init__(
        self, fitter: Fitter, starts: Array, box: Box, data: Array, budget: Budget
    ) -> None:
        self._fitter, self._budget, self._size = fitter, budget, len(fitter.scale)
        lower, upper, self._data = by_row(len(starts), box, data)
        self._box, self._starts = Box(lower, upper), starts
        self.best = fitter.minima(starts, box, data, retry=False)
        #: The row, the point and the deviance of each minimum that was kept. A minimum can be
        #: listed twice, and without ``Budget.finishes_all`` some are only rough fits.
        self._kept: tuple[Array, ...] = np.zeros(0, dtype=int), starts[:0], np.zeros(0)
        #: Which rows have a best fit whose second minima have not been tried yet.
        self._is_new = np.ones(len(starts), dtype=bool)

    def try_starts(
        self,
        rows: Array,
        starts: Array,
        max_evaluations: int | None = None,
        theta_box: Box | None = None,
    ) -> None:
        """Fit row ``rows[i]`` from ``starts[i]``, roughly at first, and keep the new minima.

        The last two arguments limit only the rough fits.
        """
        if not len(rows):
            return
        rough = self._fitter.rough(starts, *self._box_and_data(rows), max_evaluations, theta_box)
        is_worth = self._worth_finishing(rows, rough.x, rough.deviance)
        if not is_worth.any():
            return
        rows = rows[is_worth]
        found = self._finish(rows, rough.rows(is_worth))
        for owners, one in ((np.unique(rows), self.best.rows(np.unique(rows))), (rows, found)):
            good = one.converged
            new = owners[good], one.x[good], one.deviance[good]
            self._kept = tuple(map(np.concatenate, zip(self._kept, new, strict=True)))
        improved = self.best.improve(rows, found, _MIN_GAIN_IN_TOLERANCES * self._fitter.tolerance)
        self._is_new[improved] = True

    def run(
        self,
        rng: np.random.Generator | None = None,
        order: Array | None = None,
        keeps_theta: bool = False,
    ) -> Search:
        """Try the second minima, then random starts if there is a generator, and retry failed fits.

        The random starts cycle through the rows in ``order``, or else in that of
        ``_suspects_first``. A random start draws the coefficients and the pulls. The other nuisance
        parameters start at their nominal values, or with ``keeps_theta`` at those of the row's
        first start.
        """
        self.try_second_minima()
        if rng is not None:
            self._try_random_starts(rng, order, keeps_theta)
        self._fitter.retry(self.best, self._box, self._data)
        return self

    def all_minima(self, among: Array | None = None) -> tuple[Array, Array, Array]:
        """Return the row, the point and the deviance of every minimum found for these rows.

        The best fit of each row comes first, and then all the kept ones, which may repeat it.
        """
        among = np.arange(len(self.best.x)) if among is None else among
        is_asked = np.bincount(among, minlength=len(self.best.x))[self._kept[0]] > 0
        lowest = among, self.best.x[among], self.best.deviance[among]
        others = (array[is_asked] for array in self._kept)
        rows, x, deviance = map(np.concatenate, zip(lowest, others, strict=True))
        return rows, x, deviance

    def fits(self, must_converge: bool = True) -> list[list[Fit]]:
        """Return the distinct minima of each row, lowest first.

        With ``must_converge``, a row whose best fit did not converge raises :class:`FitError`.
        """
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
        """Try the second minima of the nuisance parameters, until no row's best fit improves."""
        for _ in range(_MAX_SECOND_MINIMA_ROUNDS):
            rows = np.flatnonzero(self._is_new)
            if not len(rows):
                return
            self._is_new[:] = False
            which, starts = second_minimum_starts(
                self.best.rows(rows), self._fitter.likelihood.nuisances
            )
            each = self._budget.second_minima
            most = None if each is None else each * len(self._is_new)
            rows, starts = rows[which][:most], starts[:most]
            # A moved pull is kept on its new side of the known minimum. Where that side has no
            # minimum, the fit then stops at the known one, and cannot overshoot it back and forth.
            known, moved = self.best.x[rows, self._size :], starts[:, self._size :]
            side = Box(
                np.where(moved > known, known, -np.inf), np.where(moved < known, known, np.inf)
            )
            self.try_starts(rows, starts, theta_box=side)

    def _try_random_starts(
        self, rng: np.random.Generator, order: Array | None, keeps_theta: bool
    ) -> None:
        count, used = len(self.best.x), 0
        order = self._suspects_first() if order is None else order
        allowed = round(count * self._budget.first_starts)
        most = round(count * self._budget.most_starts)
        while used < min(allowed, most):
            rows, before = (
                order[np.arange(used, min(allowed, most)) % len(order)],
                self.best.deviance.copy(),
            )
            used += len(rows)
            box, data = self._box_and_data(rows)
            c = self.best.x[rows, : self._size]
            theta = self._starts[rows, self._size :] if keeps_theta else None
            starts = random_starts(self._fitter, c, box, data, rng, theta=theta)
            if starts is None:
                return
            self.try_starts(rows, starts, RANDOM_START_EVALUATIONS)
            self.try_second_minima()
            allowed += self._budget.reward * int(
                np.sum(self.best.deviance + SIGNIFICANT_GAIN < before)
            )

    def _finish(self, rows: Array, fits: Minima) -> Minima:
        """Continue rough fits to the full tolerance, in place, as far as the budget asks."""
        may_win = fits.deviance < self.best.deviance[rows] + _MAX_ROUGH_ERROR
        which = np.flatnonzero(may_win | ~fits.converged | self._budget.finishes_all)
        if len(which):
            box, data = self._box_and_data(rows[which])
            found = self._fitter.minima(fits.x[which], box, data, retry=False)
            self._fitter.settle(found, box, data)
            fits.put(which, found)
        return fits

    def _suspects_first(self) -> Array:
        """Order the rows so that those most likely to have missed a minimum come first.

        The order takes turns between two signs of that. One is a fit that rejected many steps,
        since its likelihood is far from quadratic. The other is a high deviance, which also shows a
        fit that stopped at once on a plateau.
        """
        signs = np.array([self.best.rejected_steps, self.best.deviance])
        in_turns = np.argsort(-signs, kind="stable").T.ravel()
        return in_turns[np.sort(np.unique(in_turns, return_index=True)[1])]

    def _worth_finishing(self, rows: Array, x: Array, deviance: Array) -> Array:
        """Say which rough fits are within the window, and no copy of a lower or a kept fit."""
        count, met = len(rows), self.all_minima(np.unique(rows))
        rows, x = np.append(rows, met[0]), np.vstack([x, met[1]])
        deviance = np.append(deviance, met[2] - _MIN_GAIN_IN_TOLERANCES * self._fitter.tolerance)
        lowest = np.full(len(self.best.x), np.inf)
        np.minimum.at(lowest, rows, deviance)
        is_worth = deviance < lowest[rows] + self._budget.window
        is_worth[is_worth] = self._distinct(rows[is_worth], x[is_worth], deviance[is_worth])
        return is_worth[:count]

    def _distinct(self, rows: Array, x: Array, deviance: Array) -> Array:
        """Say which fits are among the lowest of their row, and are no copy of a lower one."""
        if np.bincount(rows).max(initial=0) <= 1:
            return np.ones(len(rows), dtype=bool)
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
                np.maximum(gaps, self._fitter.separation(theta[left], theta[lowest]))
                > _SAME_MINIMUM_DISTANCE
            ]
        return is_distinct

    def _box_and_data(self, rows: Array) -> tuple[Box, Array]:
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
            f"the fit with {point} did not converge, even with Minuit. Look for parameters that "
            "the data cannot tell apart, or for jumps in the model"
        )
