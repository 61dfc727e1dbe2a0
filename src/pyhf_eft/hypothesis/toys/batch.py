"""Generate and fit one batch of toys."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyhf_eft.distributions.empirical import TIE
from pyhf_eft.execution.threads import single_threaded
from pyhf_eft.fitting.box import Box
from pyhf_eft.fitting.local_fit import Fit, Fitter
from pyhf_eft.hypothesis.asymptotic import ROUGH, geometry_at
from pyhf_eft.hypothesis.toys.fits import ToyFits
from pyhf_eft.likelihood.base import Likelihood
from pyhf_eft.polynomial import Array

#: Batches are the unit of seeding and of checkpoints, so changing this changes every toy.
BATCH = 200


@dataclass(frozen=True)
class Side:
    """Turns q into pyhf's one-sided statistic on a model that moves along one line."""

    #: The position along the line is this times the monomials, and positive at the tested point.
    direction: Array
    #: Whether best fits on the far side of the SM are replaced by the SM (q̃).
    tilde: bool


@dataclass(frozen=True)
class ToyJob:
    """Toys generated at (c, θ) and tested at ``point``. It is sent whole to each worker."""

    likelihood: Likelihood
    box: Box
    point: Array
    c: Array
    theta: Array
    #: With the batch number, all that the random numbers depend on.
    entropy: tuple[int, ...]
    side: Side | None = None
    #: Whether to add each toy's own ``asymptotic`` and ``corrected`` p-values as columns.
    refit: bool = False

    def data(self, batch: int) -> Array:
        """The data sets of one batch."""
        rng = np.random.default_rng([*self.entropy, batch])
        m = self.likelihood.basis(self.c[None])[0]
        return self.likelihood.sample(m, self.theta, rng, BATCH)

    def fits(self, data: Array) -> tuple[ToyFits, ToyFits]:
        """The fits of each data set at the tested point, and the global ones."""
        size, held = len(self.c), self._held(self.point, data)
        free = ToyFits(held.reference, self.box, data, held.x, held.deviance)
        free.explore()
        above = np.flatnonzero(~free.certified & np.isfinite(held.deviance))
        c, theta = held.x[above, :size], held.x[above, size:]
        free.offer(above, free.gaussian_limit.starts(c, c, theta))
        # A free fit right beside the held one has no other minima than were just tried there.
        changed = free.deepen(among=free.deviance < held.deviance - 0.3)
        # The free fit may have found a branch, in c or θ, that the held one missed.
        again = np.arange(len(data)) if len(self.point) < size else changed
        held.offer(again, free.x[again])
        return held, free

    @single_threaded
    def run(self, task: tuple[int, int]) -> Array:
        """A row for each of the first ``count`` toys of a batch: its q, or NaN if a fit failed."""
        batch, count = task
        data = self.data(batch)[:count]
        # Small counts without auxiliary data repeat, and are the slowest to fit.
        distinct, which = np.unique(data, axis=0, return_inverse=True)
        return self._rows(data) if len(distinct) == count else self._rows(distinct)[which.ravel()]

    def _rows(self, data: Array) -> Array:
        size = len(self.c)
        held, free = self.fits(data)
        with np.errstate(invalid="ignore"):
            q = held.deviance - np.minimum(free.deviance, held.deviance)
            failed = held.failed | free.failed
            if self.side:
                position = self.likelihood.basis(free.x[:, :size]) @ self.side.direction
                beyond = np.flatnonzero((position < 0) & self.side.tilde)
                if len(beyond):
                    sm = self._held(0 * self.point, data[beyond])
                    q[beyond] = held.deviance[beyond] - sm.deviance
                    failed[beyond] |= sm.failed
                q[position > self.likelihood.basis(self.point[None]) @ self.side.direction] = 0.0
        q = np.where(failed, np.nan, np.where(q < TIE, 0.0, q))
        if not self.refit:
            return q[:, None]
        return np.array(
            [[value, *self._pvalues(value, x)] for value, x in zip(q, held.x, strict=True)]
        )

    def _held(self, point: Array, data: Array) -> ToyFits:
        """The fits with the tested coefficients at ``point``, from that of the Asimov data."""
        c = np.concatenate([point, self.c[len(point) :]])
        box = self.box.fixing(np.arange(len(c)) < len(point), c)
        asimov = self.likelihood.expected(self.likelihood.basis(self.c[None])[0], self.theta)
        reference = Fitter(self.likelihood, asimov).fit(Box(c, c), c, self.theta)
        starts = np.tile(np.concatenate([c, reference.theta]), (len(data), 1))
        fits = ToyFits(reference, box, data, starts, np.full(len(data), np.inf))
        if len(point) < len(c):
            fits.explore()
        else:
            fits.offer(np.arange(len(data)), starts)
        fits.deepen()
        return fits

    def _pvalues(self, q: float, x: Array) -> list[float]:
        if np.isnan(q):
            return [np.nan, np.nan]
        fit = Fit(self.likelihood, x[: len(self.c)], x[len(self.c) :], 0.0)
        # Varying the seed lets the error of the rough p-values average out.
        seed = int(q * 1e3) % 8

        def pvalue(shifted: bool) -> float:
            geometry = geometry_at(fit, self.box, self.point, shifted)
            return geometry.distribution(seed, ROUGH).pvalue(q)

        plain = pvalue(False)
        return [plain, pvalue(True) if len(fit.theta) else plain]
