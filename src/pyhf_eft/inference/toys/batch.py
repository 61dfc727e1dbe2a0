"""Generate and fit one batch of toys."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyhf_eft.distributions.empirical import TIE
from pyhf_eft.distributions.search import Nearest, maximise
from pyhf_eft.exceptions import ComputationError
from pyhf_eft.inference.asymptotics import ROUGH, asymptotic_distribution
from pyhf_eft.inference.method import single_threaded
from pyhf_eft.inference.picture import Picture
from pyhf_eft.likelihood.base import Likelihood
from pyhf_eft.likelihood.descent import Box, Descent
from pyhf_eft.likelihood.fitting import Fit, Fitter
from pyhf_eft.polynomial import Array

#: Batches are the unit of seeding and of checkpoints, so changing this changes every toy.
BATCH = 200
_TOLERANCE = 1e-7
#: A second minimum of the picture is fitted too if it lies within this of the first.
_WINDOW = 8.0
_FAILURES = (ComputationError, np.linalg.LinAlgError)


@dataclass(frozen=True)
class OneSided:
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
    side: OneSided | None = None
    #: Whether to add each toy's own ``asymptotic`` and ``corrected`` p-values as columns.
    refit: bool = False

    def data(self, batch: int) -> Array:
        """The data sets of one batch."""
        rng = np.random.default_rng([*self.entropy, batch])
        m = self.likelihood.basis(self.c[None])[0]
        return self.likelihood.sample(m, self.theta, rng, BATCH)

    @single_threaded
    def run(self, batch: int, count: int) -> Array:
        """One row for each of the first ``count`` toys of a batch: its q, or NaN if a fit failed."""
        data, size = self.data(batch)[:count], len(self.c)
        held = self._held(self.point, data)
        free = _Fits(held.reference, self.box, data, held.x, held.deviance)
        free.explore()
        above = np.flatnonzero(~free.certified & np.isfinite(held.deviance))
        free.offer(
            above,
            free.picture.starts(held.x[above, :size], held.x[above, :size], held.x[above, size:]),
        )
        if len(self.point) < size:
            held.offer(np.arange(count), free.x)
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

    def _held(self, point: Array, data: Array) -> _Fits:
        """The fits with the tested coefficients at ``point``, from that of the Asimov data."""
        c = np.concatenate([point, self.c[len(point) :]])
        box = self.box.fixing(np.arange(len(c)) < len(point), c)
        asimov = self.likelihood.expected(self.likelihood.basis(self.c[None])[0], self.theta)
        reference = Fitter(self.likelihood, asimov).fit(Box(c, c), c, self.theta)
        starts = np.tile(np.concatenate([c, reference.theta]), (len(data), 1))
        fits = _Fits(reference, box, data, starts, np.full(len(data), np.inf))
        if len(point) < len(c):
            fits.explore()
        else:
            fits.offer(np.arange(len(data)), starts)
        return fits

    def _pvalues(self, q: float, x: Array) -> list[float]:
        if np.isnan(q):
            return [np.nan, np.nan]
        fit = Fit(self.likelihood, x[: len(self.c)], x[len(self.c) :], 0.0)
        # Varying the seed lets the error of the rough p-values average out.
        seed = int(q * 1e3) % 8

        def pvalue(shifted: bool) -> float:
            return asymptotic_distribution(fit, self.box, self.point, shifted, seed, ROUGH).pvalue(
                q
            )

        plain = pvalue(False)
        return [plain, pvalue(True) if len(fit.theta) else plain]


class _Fits:
    """The lowest minimum so far within a box, for each toy."""

    def __init__(self, reference: Fit, box: Box, data: Array, x: Array, deviance: Array) -> None:
        self.reference, self._box, self._data = reference, box, data
        self.x, self.deviance = x.copy(), deviance.copy()
        self.failed = np.zeros(len(x), dtype=bool)
        #: Whether a fit in this box has reached ``deviance``.
        self.certified = np.zeros(len(x), dtype=bool)
        self.picture = Picture(reference, box)
        likelihood = reference.likelihood
        self._descent = Descent(
            likelihood, box, reference.information, reference.c, tolerance=_TOLERANCE
        )
        self._batching = likelihood.analytic

    def explore(self) -> None:
        """Fit from the global minimum of each toy's Gaussian picture, and from its close rivals."""
        sheet, size = self.picture.sheet, len(self.reference.c)
        c, theta = self.x[:, :size].copy(), self.x[:, size:].copy()
        goal = Nearest(self.picture.targets(c, theta, self._data))
        best = maximise(sheet, goal, hints=c)
        rows = np.arange(len(c))
        self.offer(rows, self.picture.starts(best.points, c, theta))
        if not self.reference.likelihood.counts:
            return  # the picture is exact
        flips = np.unique(np.vstack([np.diag(sheet.free), sheet.free]), axis=0)
        seen = [sheet(best.points)]
        for flip in flips[flips.any(axis=1)]:
            mirrored = np.where(flip, 2 * sheet.vertex - best.points, best.points)
            points = sheet.descend(np.clip(mirrored, sheet.lower, sheet.upper), goal.aim, TIE)
            d = sheet(points)
            new = np.all([np.linalg.norm(d - other, axis=1) > 0.05 for other in seen], axis=0)
            rivals = rows[new & (goal.score(rows, d) > 0.7 * best.scores - _WINDOW)]
            self.offer(rivals, self.picture.starts(points[rivals], c[rivals], theta[rivals]))
            seen.append(d)

    def offer(self, rows: Array, starts: Array) -> None:
        """Fit these toys from these starts: together, and then one by one where that fails."""
        if not len(rows):
            return
        x, deviance, converged = (
            starts.copy(),
            np.full(len(rows), np.inf),
            np.zeros(len(rows), bool),
        )
        if self._batching:
            x, deviance, converged = self._descent(starts, self._data[rows], patience=10)
            # Where one preconditioner cannot serve the batch, trying again only costs time.
            self._batching = len(rows) < 20 or converged.mean() > 0.2
        size = len(self.reference.c)
        for index in np.flatnonzero(~converged):
            fitter = Fitter(self.reference.likelihood, self._data[rows[index]])
            try:
                fit = fitter.fit(self._box, x[index, :size], x[index, size:])
                x[index], deviance[index] = np.concatenate([fit.c, fit.theta]), fit.deviance
            except _FAILURES:
                self.failed[rows[index]] = True
        self.certified[rows] |= deviance < self.deviance[rows] + TIE
        lower = deviance < self.deviance[rows]
        self.x[rows[lower]], self.deviance[rows[lower]] = x[lower], deviance[lower]
