"""Global fits of many toys at once."""

from __future__ import annotations

import numpy as np

from pyhf_eft.distributions.empirical import TIE
from pyhf_eft.distributions.nearest import Nearest, maximise
from pyhf_eft.exceptions import ComputationError
from pyhf_eft.fitting.box import Box
from pyhf_eft.fitting.descent import Descent
from pyhf_eft.fitting.gaussian_limit import GaussianLimit
from pyhf_eft.fitting.local_fit import Fit, Fitter
from pyhf_eft.fitting.second_minima import mirror_starts, strongly_asymmetric
from pyhf_eft.polynomial import Array

_TOLERANCE = 1e-7
#: A second minimum of the Gaussian limit is fitted too if it lies within this of the first.
_WINDOW = 8.0
_FAILURES = (ComputationError, np.linalg.LinAlgError)


class ToyFits:
    """The lowest minimum so far within a box, for each toy."""

    def __init__(self, reference: Fit, box: Box, data: Array, x: Array, deviance: Array) -> None:
        self.reference, self._box, self._data = reference, box, data
        self.x, self.deviance = x.copy(), deviance.copy()
        self.failed = np.zeros(len(x), dtype=bool)
        #: Whether a fit in this box has reached ``deviance``.
        self.certified = np.zeros(len(x), dtype=bool)
        self.gaussian_limit = GaussianLimit(reference, box)
        likelihood = reference.likelihood
        self._descent = Descent(
            likelihood, box, reference.information, reference.c, tolerance=_TOLERANCE
        )
        self._batching = likelihood.analytic

    def explore(self) -> None:
        """Fit from the global minimum of each toy's Gaussian limit, and from its close rivals."""
        surface, size = self.gaussian_limit.surface, len(self.reference.c)
        c, theta = self.x[:, :size].copy(), self.x[:, size:].copy()
        goal = Nearest(self.gaussian_limit.targets(c, theta, self._data))
        best = maximise(surface, goal, hints=c)
        rows = np.arange(len(c))
        self.offer(rows, self.gaussian_limit.starts(best.points, c, theta))
        if not self.reference.likelihood.counts:
            return  # the Gaussian limit is exact
        flips = np.unique(np.vstack([np.diag(surface.free), surface.free]), axis=0)
        seen = [surface(best.points)]
        for flip in flips[flips.any(axis=1)]:
            mirrored = np.where(flip, 2 * surface.vertex - best.points, best.points)
            points = surface.descend(np.clip(mirrored, surface.lower, surface.upper), goal.aim, TIE)
            d = surface(points)
            new = np.all([np.linalg.norm(d - other, axis=1) > 0.05 for other in seen], axis=0)
            rivals = rows[new & (goal.score(rows, d) > 0.7 * best.scores - _WINDOW)]
            self.offer(rivals, self.gaussian_limit.starts(points[rivals], c[rivals], theta[rivals]))
            seen.append(d)

    def deepen(self, among: Array | bool = True) -> Array:
        """Try the other side of asymmetric nuisance parameters; return the toys that gained."""
        reference, size, before = self.reference, len(self.reference.c), self.deviance.copy()
        likelihood = reference.likelihood
        which = strongly_asymmetric(likelihood, reference.m, reference.theta, reference.information)
        c, theta = self.x[:, :size], self.x[:, size:]
        rows, starts = mirror_starts(
            likelihood,
            likelihood.basis(c),
            theta,
            self._data,
            np.where(among, self.deviance, np.inf),
            which,
        )
        self.offer(rows, np.hstack([c[rows], starts]))
        return np.flatnonzero(self.deviance < before - TIE)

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
            x, deviance, converged = self._descent(starts, self._data[rows], patience=14)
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
        self.certified[rows[deviance < self.deviance[rows] + TIE]] = True
        np.minimum.at(self.deviance, rows, deviance)
        won = (deviance == self.deviance[rows]) & np.isfinite(deviance)
        self.x[rows[won]] = x[won]
