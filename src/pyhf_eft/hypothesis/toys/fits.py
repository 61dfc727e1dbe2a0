"""The global fits of many toys at once."""

from __future__ import annotations

import numpy as np

from pyhf_eft.distributions.empirical import TIE
from pyhf_eft.distributions.lowest import branches
from pyhf_eft.distributions.nearest import Maxima, Nearest, maximise
from pyhf_eft.fitting.box import Box
from pyhf_eft.fitting.fit import Fit
from pyhf_eft.fitting.gaussian_limit import GaussianLimit
from pyhf_eft.fitting.local_fit import Fitter
from pyhf_eft.fitting.minima import Minima
from pyhf_eft.polynomial import Array

#: The fit of a toy has converged when it expects to lower −2 ln L by less than this.
TOLERANCE = 1e-6
#: A second minimum of the Gaussian limit is fitted too if it gains more than this share of what the
#: first gains, less this much.
_SHARE, _WINDOW = 0.7, 8.0
#: Predictions that differ by less than this many standard deviations lead to the same fit.
_SAME_PREDICTION = 0.05
_STEPS = 100


class ToyFitter:
    """Finds the lowest minimum of each toy within a box. ``reference`` is a fit to ``typical``."""

    def __init__(self, fitter: Fitter | None, reference: Fit, box: Box, typical: Array) -> None:
        self._fitter, self._box = fitter, box
        self.limit = GaussianLimit(reference, box)
        self._branches = branches(self.limit.surface, self.limit.target(typical))

    def search(self, x: Array, data: Array) -> Minima:
        """Fit from the lowest minimum of each toy's Gaussian limit at x, and from its rivals."""
        if not self.limit.surface.free.any():
            return self._fit(x, data)
        if self._fitter is None:  # the Gaussian limit is exact
            return self._fit(self._nearest(x, data).points, data)
        rows, starts = self.starts(x, data)
        found = self._fit(starts[: len(x)], data)
        self.offer(found, rows[len(x) :], starts[len(x) :], data)
        return found

    def starts(self, x: Array, data: Array) -> tuple[Array, Array]:
        """Toys and starts: first each one's lowest minimum in the Gaussian limit, then rivals."""
        limit, surface, everyone = self.limit, self.limit.surface, np.arange(len(x))
        best = self._nearest(x, data)
        rows, points, seen = [everyone], [best.points], [surface(best.points)]
        flips = np.unique(np.vstack([np.diag(surface.free), surface.free]), axis=0)
        for flip in flips[flips.any(axis=1)]:
            mirrored = np.where(flip, 2 * surface.vertex - best.points, best.points)
            others, scores = surface.descend(mirrored, best.goal.data, everyone, TIE, _STEPS)
            d = surface(others)
            new = np.all(np.linalg.norm(d - np.array(seen), axis=2) > _SAME_PREDICTION, axis=0)
            rows.append(everyone[new & (scores > _SHARE * best.scores - _WINDOW)])
            points.append(others[rows[-1]])
            seen.append(d)
        which = np.concatenate(rows)
        return which, limit.starts(np.concatenate(points), x[which])

    def offer(self, found: Minima, rows: Array, starts: Array, data: Array) -> None:
        """Fit these toys from these starts too, and keep what is lower."""
        if self._fitter is not None:
            self._fitter.challenge(found, rows, starts, self._box, data)
        elif len(rows):
            surface, targets = self.limit.surface, self.limit.targets(starts, data[rows])
            starts = surface.descend(starts, targets, np.arange(len(rows)), TOLERANCE, _STEPS)[0]
            found.improve(rows, self._fit(starts, data[rows]))

    def finish(self, found: Minima, data: Array, among: Array | None = None) -> Array:
        """Retry what has not converged, and look for second minima. Returns the toys with one."""
        if self._fitter is None:
            return np.zeros(0, dtype=int)
        return self._fitter.second_minima(found, self._box, data, among)

    def restart(self, found: Minima, data: Array, free: bool = False) -> Array:
        """Start conditional or ``free`` fits again elsewhere. Returns the toys that it lowers."""
        if self._fitter is None:
            return np.zeros(0, dtype=int)
        restarts, typical = self._fitter.restarts, self.limit.fit.theta
        again = (
            restarts.of_free_toys(found, data) if free else restarts.of_toys(found, data, typical)
        )
        return self._fitter.restart(found, *again, self._box, data)

    def _nearest(self, x: Array, data: Array) -> Maxima:
        goal = Nearest(self.limit.targets(x, data))
        best = maximise(self.limit.surface, goal, [x[:, : len(self._box.lower)]])
        best.carry_over(self._branches)
        return best

    def _fit(self, starts: Array, data: Array) -> Minima:
        if self._fitter is not None:
            return self._fitter.minima(starts, self._box, data, retry=False)
        likelihood, nothing = self.limit.fit.likelihood, np.zeros((len(starts), 0))
        deviance = likelihood.deviance(likelihood.basis.monomials(starts), nothing, data)[0]
        return Minima(
            starts.copy(),
            deviance,
            np.ones(len(starts), dtype=bool),
            nothing,
            np.zeros(len(starts), int),
        )
