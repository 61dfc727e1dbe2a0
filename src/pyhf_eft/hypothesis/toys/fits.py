"""Find the lowest minimum for many toys at once, by the multi-start search of the observed data.

For each tested point, a short global search is run on the toys' Asimov data. It gives a few
Gaussian limits. Each toy starts from its own minima in those limits, and then has a small budget of
random starts. A few toys in a hundred can miss their lowest minimum. Twenty more random starts for
every toy were measured to move a p-value of 5% by at most 0.2 percentage points; see
docs/validation.md.
"""

from __future__ import annotations

import functools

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
from pyhf_eft.likelihood.base import Likelihood
from pyhf_eft.polynomial import Array
from pyhf_eft.surfaces.lowest import branches
from pyhf_eft.surfaces.nearest import Maxima, Nearest, maximise

#: The fit of a toy has converged when it expects to lower −2 ln L by less than this. It is a tenth
#: of ``TIE_TOLERANCE``, so that toys with equal q are recognised.
TOLERANCE = 1e-6
#: Minima of the Asimov data are used if their q is below this. To make a higher one the lowest, a
#: toy must fluctuate toward it by about 2σ or more.
_MAX_ASIMOV_MINIMUM_Q = 14.0
#: A mirror image of a toy's minimum in a Gaussian limit is fitted too if its score is above this
#: share of the best score, less a margin. The share allows for an error that grows with the score.
_MIN_RIVAL_SCORE_SHARE = 0.7
#: The margin in q by which a mirror image may score lower still. It allows for the error of the
#: Gaussian limit at small counts.
_RIVAL_SCORE_MARGIN = 8.0
#: Minima whose predictions differ by less than this many σ have the same q, and need only one fit.
_SAME_PREDICTION_DISTANCE = 0.05
#: The most Gaussian limits from which the toys start. Each can cost every toy one more fit, and one
#: for each of its mirror images.
_MAX_GAUSSIAN_LIMITS = 4
#: A further limit is tried on this many toys of a batch, and on the rest only if one of them gains.
#: That finds most limits that matter for a few toys in a hundred.
_TRIAL_TOYS = 64
#: The random starts for each toy on average, before any has succeeded. They are a cheap probe for
#: minima that the Gaussian limits do not show.
_MIN_RANDOM_STARTS = 0.05
#: The most random starts for each toy on average, however many of them succeed. It bounds the time
#: of a toy on a likelihood with very many minima.
_MAX_RANDOM_STARTS = 12.0
#: With strongly non-linear variations, each toy gets this share of ``affordable_starts`` from the
#: beginning, which is at most four starts. Such likelihoods have minima that no limit shows.
_START_SHARE_WITH_LARGE_VARIATIONS = 1 / 16
#: The smaller share if the only sign of further minima is that there are several Gaussian limits.
_START_SHARE_WITH_SEVERAL_LIMITS = 1 / 128
#: A successful random start earns this many times ``affordable_starts`` for the batch. On a small
#: model, one success then gives every toy of the batch another start.
_STARTS_EARNED_BY_SUCCESS = 4
#: The effort of the search on the Asimov data. It is small because that search is repeated at every
#: tested point, and the toys' own random starts make up for it.
_ASIMOV_EFFORT = 0.1
#: The most steps of the descent from a mirror image. It only gives a start, so it need not
#: converge.
_MAX_MIRROR_STEPS = 100


@functools.lru_cache(maxsize=2)
def toy_fitter(likelihood: Likelihood) -> Fitter:
    """The local fitter of toys, which all tested points of a likelihood share."""
    return Fitter(likelihood, TOLERANCE)


class ToyFitter:
    """Finds the lowest minimum of each toy within a box.

    ``reference`` is a fit to the toys' Asimov data, ``asimov``. ``fitter`` is None for a Gaussian
    measurement.
    """

    def __init__(self, fitter: Fitter | None, reference: Fit, box: Box, asimov: Array) -> None:
        self._fitter, self._box, self.reference = fitter, box, reference
        self._limits = [GaussianLimit(reference, box, asimov)]
        if fitter is not None:
            found = search_counts(
                fitter, [reference], box, asimov, _MAX_ASIMOV_MINIMUM_Q, 0, _ASIMOV_EFFORT
            ).fits
            for fit in found:
                if not any(limit.predicts_nuisances(fitter, fit) for limit in self._limits):
                    self._limits.append(GaussianLimit(fit, box, asimov))
            # Noise can also make a minimum near the SM, where the Asimov data have none. A
            # systematic that acts on the EFT terms has no effect there, so the other limits may not
            # describe it. Its limit goes second, so that it is never cut off. With all coefficients
            # fixed, the best fit stands in for it.
            sm = _at_sm(fitter, box, asimov) if np.any(box.lower < box.upper) else found[0]
            if sm.deviance < found[0].deviance + _MAX_ASIMOV_MINIMUM_Q and not any(
                limit.predicts_nuisances(fitter, sm) and limit.has_effects_of(sm)
                for limit in self._limits
            ):
                self._limits.insert(1, GaussianLimit(sm, box, asimov))
            count, share = affordable_starts(reference.likelihood), 0.0
            if has_large_variations(reference):
                share = _START_SHARE_WITH_LARGE_VARIATIONS
            elif len(self._limits) > 1:
                share = _START_SHARE_WITH_SEVERAL_LIMITS
            first = max(share * count, _MIN_RANDOM_STARTS)
            self._budget = Budget(
                first_starts=first,
                most_starts=_MAX_RANDOM_STARTS,
                reward=_STARTS_EARNED_BY_SUCCESS * count,
            )
        del self._limits[_MAX_GAUSSIAN_LIMITS:]
        self._branches = [
            branches(limit.surface, limit.search([], _MAX_ASIMOV_MINIMUM_Q, 0))
            for limit in self._limits
        ]

    def search(self, x: Array, data: Array) -> Search | SurfaceSearch:
        """Fit each toy from the starts that the Gaussian limits suggest, and return that search.

        x = (c, θ) is a point for each toy whose nuisance parameters roughly suit it. The caller
        finishes the search with ``run``, which adds the second minima, the random starts and the
        retries.
        """
        if self._fitter is None:
            return SurfaceSearch(self._limits[0], self._nearest_in_limit(0, x, data), data)
        rows, starts = self._starts(0, x, data)
        search = Search(self._fitter, starts[: len(x)], self._box, data, self._budget)
        search.try_starts(rows[len(x) :], starts[len(x) :])
        for number, limit in enumerate(self._limits[1:], 1):
            rows, starts = self._starts(number, np.tile(limit.fit.x, (len(x), 1)), data)
            before, is_pilot = search.best.deviance.copy(), rows < _TRIAL_TOYS
            search.try_starts(rows[is_pilot], starts[is_pilot])
            if np.any(search.best.deviance + SIGNIFICANT_GAIN < before):
                search.try_starts(rows[~is_pilot], starts[~is_pilot])
        return search

    def displaced(self, x: Array) -> Array:
        """Return starts just off the points x = (c, θ), which may be stationary."""
        return self._limits[0].starts(x[:, : len(self.reference.c)], x)

    def _starts(self, number: int, x: Array, data: Array) -> tuple[Array, Array]:
        """Return the toy and the point of each start that one Gaussian limit suggests.

        The lowest minimum of every toy comes first, and then the mirror images that are nearly as
        low.
        """
        limit, everyone = self._limits[number], np.arange(len(x))
        surface = limit.surface
        if not surface.free.any():
            return everyone, x
        best = self._nearest_in_limit(number, x, data)
        rows, points, seen = [everyone], [best.points], [surface(best.points)]
        flips = np.unique(np.vstack([np.diag(surface.free), surface.free]), axis=0)
        for flip in flips[flips.any(axis=1)]:
            mirrored = np.where(flip, 2 * surface.vertex - best.points, best.points)
            others, scores = surface.descend(
                mirrored, best.goal.data, everyone, TIE_TOLERANCE, _MAX_MIRROR_STEPS
            )
            d = surface(others)
            new = np.all(
                np.linalg.norm(d - np.array(seen), axis=2) > _SAME_PREDICTION_DISTANCE, axis=0
            )
            rows.append(
                everyone[
                    new & (scores > _MIN_RIVAL_SCORE_SHARE * best.scores - _RIVAL_SCORE_MARGIN)
                ]
            )
            points.append(others[rows[-1]])
            seen.append(d)
        which = np.concatenate(rows)
        return which, limit.starts(np.concatenate(points), x[which])

    def _nearest_in_limit(self, number: int, x: Array, data: Array) -> Maxima:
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
    """Takes the place of a :class:`Search` for a Gaussian measurement, whose limit is exact."""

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
        self,
        rng: np.random.Generator | None = None,
        order: Array | None = None,
        keeps_theta: bool = False,
    ) -> SurfaceSearch:
        return self
