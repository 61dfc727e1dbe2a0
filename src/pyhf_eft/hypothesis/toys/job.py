"""Generate the toys of one tested point, and compute the q of each.

This is a parametric bootstrap: counts and auxiliary data are drawn from the model at the
conditional fit. Each toy gets a conditional and a free fit, and each of the two also gives starts
to the other. If the free fit is still the higher one, q is 0. The random numbers of a batch depend
only on the seed and on the number of the batch.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyhf_eft.distributions.empirical import TIE_TOLERANCE
from pyhf_eft.distributions.sampled import ROUGH_PRECISION, Sampling
from pyhf_eft.execution.threads import single_threaded
from pyhf_eft.fitting.box import Box
from pyhf_eft.fitting.fit import Fit
from pyhf_eft.fitting.local_fit import Fitter
from pyhf_eft.fitting.minima import Minima
from pyhf_eft.fitting.search import Budget, Search
from pyhf_eft.hypothesis.asymptotic import geometry_at
from pyhf_eft.hypothesis.toys.fits import SurfaceSearch, ToyFitter, toy_fitter
from pyhf_eft.likelihood.base import Likelihood
from pyhf_eft.polynomial import Array

#: The toys in a batch. A larger batch spreads the cost of the Python calls, and a smaller one
#: spreads better over the workers. Batches are the unit of seeds and of checkpoints, so changing
#: this changes every toy.
BATCH = 200
#: The tenth of the toys with the highest q gets at least half of the random starts of the
#: conditional fits. The critical value at 95% lies in the middle of that tenth.
_TOYS_PER_TAIL_TOY = 10
#: The rough p-values of ``refit`` use this many seeds, so that their error averages out. It is the
#: number of sets of samples that ``distributions/sampled.py`` caches.
_REFIT_SEEDS = 8


@dataclass(frozen=True)
class Side:
    """Turns q into pyhf's one-sided statistic on a model that moves along one line."""

    #: The position along the line is this times the monomials, and positive at the tested point.
    direction: Array
    #: Whether best fits on the far side of the SM are replaced by the SM (q̃).
    tilde: bool


@dataclass(frozen=True, eq=False)
class ToyJob:
    """Toys that are generated at (c, θ) and tested at ``point``. It is pickled for the workers."""

    likelihood: Likelihood
    box: Box
    point: Array
    c: Array
    theta: Array
    #: The random numbers depend on this and on the number of the batch alone.
    entropy: tuple[int, ...]
    side: Side | None = None
    #: Whether to add each toy's own ``asymptotic`` and ``corrected`` p-values as columns.
    refit: bool = False

    @cached_property
    def asimov(self) -> Array:
        """The means of the toys."""
        return self.likelihood.expected(self.likelihood.basis(self.c[None])[0], self.theta)

    def data(self, batch: int) -> Array:
        """The data sets of one batch."""
        rng = np.random.default_rng([*self.entropy, batch])
        return self.likelihood.sample(
            self.likelihood.basis(self.c[None])[0], self.theta, rng, BATCH
        )

    def run(self, task: tuple[int, int]) -> Array:
        """The ``rows`` of the first toys of a batch, given the batch's number and their count."""
        batch, count = task
        return self.rows(self.data(batch)[:count])

    @single_threaded
    def rows(self, data: Array) -> Array:
        """Return a row for each data set. Its first entry is q, or NaN if a fit failed."""
        return self._for_each_distinct(self._rows, data)

    @single_threaded
    def records(self, data: Array) -> Array:
        """Return a row for each data set from which ``moving`` can find its q at other points.

        It holds q, the deviance of the conditional fit and that from which q is measured, the
        position of the best fit for a one-sided statistic, the conditional fit and the free one.
        """

        def records(distinct: Array) -> Array:
            conditional, free = self.fits(distinct)
            q, *rest = self._measured(distinct, conditional, free)
            return np.column_stack([q, conditional.deviance, *rest, conditional.x, free.x])

        return self._for_each_distinct(records, data)

    def _for_each_distinct(self, rows: Callable[[Array], Array], data: Array) -> Array:
        """Without auxiliary data, toys with small counts repeat, and each is fitted only once."""
        if data.shape[1] > len(self.likelihood.bins):
            return rows(data)
        distinct, which = np.unique(data, axis=0, return_inverse=True)
        return rows(distinct)[which.ravel()]

    def fits(self, data: Array) -> tuple[Minima, Minima]:
        """Return the conditional fit of each data set at the tested point, and its free fit."""
        rng, everyone = np.random.default_rng(0), np.arange(len(data))
        conditional = self._conditional_search(self._tested, data).run()
        valid = np.isfinite(conditional.best.deviance)
        x = np.where(valid[:, None], conditional.best.x, np.append(self.c, self.theta))
        free = self._free.search(x, data)
        # A free fit that is higher than the conditional one has missed a minimum.
        above = np.flatnonzero(~(free.best.deviance < conditional.best.deviance + TIE_TOLERANCE))
        free.try_starts(above, self._free.displaced(x[above]))
        before = free.best.deviance.copy()
        switched = np.flatnonzero(free.run(rng).best.deviance < before)
        # The free fit may have found a minimum, in c or in θ, that the conditional one missed.
        again = everyone if len(self.point) < len(self.c) else switched
        conditional.try_starts(again, free.best.x[again])
        before = conditional.best.deviance.copy()
        conditional.run(rng, _tail_first(before, free.best.deviance), keeps_theta=True)
        lowered = np.flatnonzero(conditional.best.deviance < before)
        free.try_starts(lowered, self._free.displaced(conditional.best.x[lowered]))
        return conditional.best, free.run().best

    def approximate(self, data: Array) -> Array:
        """The statistic of each data set in the Gaussian limit, which needs no fit."""
        truth = self._truth
        z = self.likelihood.centres(truth.information, truth.m, self.theta, data)
        geometry = geometry_at(truth, self.box, self.point, shifted=False)
        q, best = geometry.statistic(z)
        if self.side is None:
            return q
        return np.where(self._position(best) > self._position(self.point[None]), 0.0, q)

    @single_threaded
    def slopes(self, data: Array, records: Array) -> Array:
        """The slopes in the data of each data set's likelihood ratio, given its record."""
        likelihood, means = self.likelihood, np.tile(self.asimov, (2, len(data), 1))
        for row in np.flatnonzero(records[:, 0] > 0):
            for which, x in enumerate(np.split(records[row, 4:], 2)[::-1]):
                c, theta = np.split(x, [len(self.c)])
                means[which, row] = likelihood.expected(likelihood.basis(c[None])[0], theta)
        slopes, counts = likelihood.noise.slopes(means[0], means[1]), likelihood.noise.counts
        # Where a count is 0, a positive slope is dropped. One event there would change both fits
        # too much for the slope to show whether it raises q.
        slopes[:, counts] = np.minimum(slopes[:, counts], np.where(data[:, counts] < 1, 0, np.inf))
        return slopes

    def _rows(self, data: Array) -> Array:
        conditional, free = self.fits(data)
        q = self._statistic(data, conditional, free)
        if not self.refit:
            return q[:, None]
        return np.array(
            [[value, *self._pvalues(value, x)] for value, x in zip(q, conditional.x, strict=True)]
        )

    def _statistic(self, data: Array, conditional: Minima, free: Minima) -> Array:
        return self._measured(data, conditional, free)[0]

    def _measured(self, data: Array, conditional: Minima, free: Minima) -> tuple[Array, ...]:
        """q, the deviance from which it is measured, and the position of the best fit."""
        converged = conditional.converged & free.converged
        reference, position = np.minimum(free.deviance, conditional.deviance), np.zeros(len(data))
        if self.side:
            position = self._position(free.x[:, : len(self.c)])
            if len(beyond := np.flatnonzero((position < 0) & self.side.tilde)):
                search = self._conditional_search(self._sm, data[beyond])
                sm = search.run(np.random.default_rng(0)).best
                reference[beyond] = sm.deviance
                converged[beyond] &= sm.converged
        q = self.q_of(conditional.deviance, reference, position)
        return np.where(converged, q, np.nan), reference, position

    def q_of(self, deviance: Array, reference: Array, position: Array) -> Array:
        """The statistic, from the deviance of the conditional fit and two entries of a record."""
        with np.errstate(invalid="ignore"):
            q = deviance - reference
        if self.side:
            q[position > self._position(self.point[None])] = 0.0
        return np.where(q < TIE_TOLERANCE, 0.0, q)

    def refitted(self, x: Array, data: Array) -> Array:
        """The deviance of each conditional fit, from starts x = (c, θ) that are near it."""
        if self._fitter is None:
            return self._tested.search(x, data).best.deviance
        box = self.box.fixing(np.arange(len(self.c)) < len(self.point), x[0, : len(self.c)])
        return Search(self._fitter, x, box, data, Budget()).run().best.deviance

    def _position(self, c: Array) -> Array:
        assert self.side
        return self.likelihood.basis(c) @ self.side.direction

    @cached_property
    def _fitter(self) -> Fitter | None:
        return toy_fitter(self.likelihood) if self.likelihood.counts else None

    @cached_property
    def _truth(self) -> Fit:
        return Fit(self.likelihood, self.c, self.theta, 0.0)

    @cached_property
    def _tested(self) -> ToyFitter:
        return self._holding(self.point)

    @cached_property
    def _sm(self) -> ToyFitter:
        return self._holding(0 * self.point)

    @cached_property
    def _free(self) -> ToyFitter:
        return ToyFitter(self._fitter, self._tested.reference, self.box, self.asimov)

    def _holding(self, point: Array) -> ToyFitter:
        """The fitter for conditional fits at ``point``, around that fit of the Asimov data."""
        c, theta = np.concatenate([point, self.c[len(point) :]]), self.theta
        if self._fitter and not np.array_equal(c, self.c):
            start = self._fitter.normalised(np.append(c, theta)[None], self.asimov)
            theta = self._fitter.minima(start, Box(c, c), self.asimov).x[0, len(c) :]
        box = self.box.fixing(np.arange(len(c)) < len(point), c)
        return ToyFitter(self._fitter, Fit(self.likelihood, c, theta, 0.0), box, self.asimov)

    def _conditional_search(self, fitter: ToyFitter, data: Array) -> Search | SurfaceSearch:
        x = np.tile(fitter.reference.x, (len(data), 1))
        search = fitter.search(x, data)
        # The Gaussian limit may have led the profiled coefficients away, so their true values are
        # tried too.
        if len(self.point) < len(self.c):
            search.try_starts(np.arange(len(data)), fitter.displaced(x))
        return search

    def _pvalues(self, q: float, x: Array) -> list[float]:
        if not np.isfinite(q):
            return [np.nan if np.isnan(q) else 0.0] * 2
        fit = Fit(self.likelihood, x[: len(self.c)], x[len(self.c) :], 0.0)

        def pvalue(shifted: bool) -> float:
            sampling = Sampling(int(q * 1e3) % _REFIT_SEEDS, ROUGH_PRECISION)
            return geometry_at(fit, self.box, self.point, shifted).distribution(sampling).pvalue(q)

        plain = pvalue(False)
        return [plain, pvalue(True) if len(fit.theta) else plain]


class GoodnessJob(ToyJob):
    """Toys whose statistic is −2 ln L of the global fit, above that of the saturated model."""

    def _statistic(self, data: Array, conditional: Minima, free: Minima) -> Array:
        return np.where(free.converged, np.minimum(free.deviance, conditional.deviance), np.nan)


def _tail_first(conditional: Array, free: Array) -> Array:
    """Return the order in which toys get random starts, given the deviances of their two fits.

    A missed minimum of the conditional fit raises q, so such toys gather in the tail that decides a
    test.
    """
    with np.errstate(invalid="ignore"):
        order = np.argsort(free - conditional, kind="stable")
    tail = np.resize(order[: len(order) // _TOYS_PER_TAIL_TOY + 1], len(order))
    return np.column_stack([order, tail]).ravel()
