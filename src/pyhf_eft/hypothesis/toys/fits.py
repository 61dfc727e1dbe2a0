"""The lowest minimum of many toys at once.

The search of the data is run once on the toys' Asimov data. Each toy then starts from the minima
of the Gaussian limits that it found, and has a small budget of random starts.
"""

from __future__ import annotations

import numpy as np

from pyhf_eft.distributions.empirical import TIE_TOLERANCE
from pyhf_eft.fitting.box import Box
from pyhf_eft.fitting.fit import Fit
from pyhf_eft.fitting.gaussian_limit import GaussianLimit
from pyhf_eft.fitting.global_search import affordable_starts, search_counts
from pyhf_eft.fitting.local_fit import Fitter
from pyhf_eft.fitting.minima import Minima
from pyhf_eft.fitting.search import SIGNIFICANT_GAIN, Budget, Search
from pyhf_eft.fitting.starts import has_large_variations
from pyhf_eft.polynomial import Array
from pyhf_eft.surfaces.lowest import branches
from pyhf_eft.surfaces.nearest import Maxima, Nearest, maximise

#: The fit of a toy has converged when it expects to lower −2 ln L by less than this.
TOLERANCE = 1e-6
#: Noise can make a minimum of the Asimov data the lowest if its q is below this.
_REACH = 14.0
#: A second minimum of the Gaussian limit is fitted too if it gains more than this share of what the
#: first gains, less this much.
_SHARE, _WINDOW = 0.7, 8.0
#: Predictions that differ by less than this many standard deviations lead to the same fit.
_SAME_PREDICTION = 0.05
#: The most Gaussian limits from which each toy starts.
_MAX_LIMITS = 4
#: A further limit is tried on this many toys, and on the rest only if one of them gains.
_PILOTS = 64
#: The random starts for each toy on average, to begin with and at most. Twenty more then move
#: p = 5% by no more than 0.2 percentage points; see docs/validation.md.
_FIRST_STARTS, _MOST_STARTS = 0.05, 12.0
#: With a sign of further minima, each toy begins with a share of the starts that one step of a
#: search can afford: the first with large variations, the second if there are several limits.
_SHARE_IF_LARGE, _SHARE_IF_SEVERAL = 1 / 16, 1 / 128
#: A successful start buys this many times the starts that one step of a search can afford.
_REWARD = 4
#: The effort of the search of the Asimov data, which is made again at every tested point.
_ASIMOV_EFFORT = 0.1
_STEPS = 100


class ToyFitter:
    """Finds the lowest minimum of each toy within a box. ``reference`` is a fit to ``asimov``."""

    def __init__(self, fitter: Fitter | None, reference: Fit, box: Box, asimov: Array) -> None:
        self._fitter, self._box, self.reference = fitter, box, reference
        self._limits = [GaussianLimit(reference, box, asimov)]
        if fitter is not None:
            found = search_counts(fitter, [reference], box, asimov, _REACH, 0, _ASIMOV_EFFORT).fits
            for fit in found:
                if not any(limit.predicts_nuisances(fitter, fit) for limit in self._limits):
                    self._limits.append(GaussianLimit(fit, box, asimov))
            # Noise can also make a minimum at the SM, where the Asimov data have none, and where
            # a systematic on the terms has no effect.
            sm = _at_sm(fitter, box, asimov) if np.any(box.lower < box.upper) else found[0]
            if sm.deviance < found[0].deviance + _REACH and not any(
                limit.predicts_nuisances(fitter, sm) and limit.has_effects_of(sm)
                for limit in self._limits
            ):
                self._limits.insert(1, GaussianLimit(sm, box, asimov))
            count, share = affordable_starts(reference.likelihood), 0.0
            if has_large_variations(reference):
                share = _SHARE_IF_LARGE
            elif len(self._limits) > 1:
                share = _SHARE_IF_SEVERAL
            first = max(share * count, _FIRST_STARTS)
            self._budget = Budget(
                first_starts=first, most_starts=_MOST_STARTS, reward=_REWARD * count
            )
        del self._limits[_MAX_LIMITS:]
        self._branches = [
            branches(limit.surface, limit.search([], _REACH, 0)) for limit in self._limits
        ]

    def search(self, x: Array, data: Array) -> Search | SurfaceSearch:
        """Fit each toy, given a point x = (c, θ) at which its nuisance parameters fit about."""
        if self._fitter is None:
            return SurfaceSearch(self._limits[0], self._nearest(0, x, data), data)
        rows, starts = self._starts(0, x, data)
        search = Search(self._fitter, starts[: len(x)], self._box, data, self._budget)
        search.try_starts(rows[len(x) :], starts[len(x) :])
        for number, limit in enumerate(self._limits[1:], 1):
            rows, starts = self._starts(number, np.tile(limit.fit.x, (len(x), 1)), data)
            before, is_pilot = search.best.deviance.copy(), rows < _PILOTS
            search.try_starts(rows[is_pilot], starts[is_pilot])
            if np.any(search.best.deviance + SIGNIFICANT_GAIN < before):
                search.try_starts(rows[~is_pilot], starts[~is_pilot])
        return search

    def displaced(self, x: Array) -> Array:
        """Starts just off the points x = (c, θ), which may be stationary."""
        return self._limits[0].starts(x[:, : len(self.reference.c)], x)

    def _starts(self, number: int, x: Array, data: Array) -> tuple[Array, Array]:
        """Toys and starts: first each one's lowest minimum in a Gaussian limit, then its rivals."""
        limit, everyone = self._limits[number], np.arange(len(x))
        surface = limit.surface
        if not surface.free.any():
            return everyone, x
        best = self._nearest(number, x, data)
        rows, points, seen = [everyone], [best.points], [surface(best.points)]
        flips = np.unique(np.vstack([np.diag(surface.free), surface.free]), axis=0)
        for flip in flips[flips.any(axis=1)]:
            mirrored = np.where(flip, 2 * surface.vertex - best.points, best.points)
            others, scores = surface.descend(
                mirrored, best.goal.data, everyone, TIE_TOLERANCE, _STEPS
            )
            d = surface(others)
            new = np.all(np.linalg.norm(d - np.array(seen), axis=2) > _SAME_PREDICTION, axis=0)
            rows.append(everyone[new & (scores > _SHARE * best.scores - _WINDOW)])
            points.append(others[rows[-1]])
            seen.append(d)
        which = np.concatenate(rows)
        return which, limit.starts(np.concatenate(points), x[which])

    def _nearest(self, number: int, x: Array, data: Array) -> Maxima:
        limit = self._limits[number]
        goal, hints = Nearest(limit.targets(x, data)), [x[:, : len(self._box.lower)]]
        return maximise(limit.surface, goal, hints, branches=self._branches[number])


def _at_sm(fitter: Fitter, box: Box, data: Array) -> Fit:
    """The fit with the free coefficients as near to 0 as the box allows."""
    c, likelihood = np.clip(0.0, box.lower, box.upper), fitter.likelihood
    start = fitter.normalised(np.append(c, likelihood.nuisances.nominal)[None], data)
    found = fitter.minima(start, Box(c, c), data, retry=False)
    return Fit(likelihood, c, found.x[0, len(c) :], float(found.deviance[0]))


class SurfaceSearch:
    """Stands in for a :class:`Search` of a Gaussian measurement, whose limit is exact."""

    def __init__(self, limit: GaussianLimit, found: Maxima, data: Array) -> None:
        self._likelihood, self._found, self._data = limit.fit.likelihood, found, data

    @property
    def best(self) -> Minima:
        c, nothing = self._found.points.copy(), np.zeros((len(self._data), 0))
        deviance = self._likelihood.deviance(
            self._likelihood.basis.monomials(c), nothing, self._data
        )[0]
        return Minima(c, deviance, np.ones(len(c), dtype=bool), nothing, np.zeros(len(c), int))

    def try_starts(self, rows: Array, starts: Array) -> None:
        self._found.try_starts(rows, starts)

    def run(
        self, rng: np.random.Generator | None = None, order: Array | None = None
    ) -> SurfaceSearch:
        return self
