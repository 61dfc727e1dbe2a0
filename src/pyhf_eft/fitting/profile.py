"""The profile likelihood of one data set: the global fit, and fits at tested points."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import compress

import numpy as np

from pyhf_eft.distributions.base import ZERO
from pyhf_eft.distributions.lowest import EQUALLY_LOW
from pyhf_eft.fitting.fit import Fit
from pyhf_eft.fitting.gaussian_limit import GaussianLimit
from pyhf_eft.fitting.global_search import Found, Search
from pyhf_eft.fitting.problem import Problem
from pyhf_eft.polynomial import Array
from pyhf_eft.ratios import Ratios

_Key = tuple[float, ...]

#: With up to this many profiled coefficients, a thorough search is cheap enough for every point.
_FEW = 4
#: A search at a new point starts from this many minima of each of so many neighbours.
_BRANCHES, _NEIGHBOURS = 8, 2
#: A thorough search also holds for a fit whose coefficients are all within so many scales.
_BESIDE = 0.3
#: A later fit must be this much below the global one to replace it.
_LOWER = 1e-5
#: Ratios level off, so a fit can run off to infinity. Beyond so many scales it has, and it then
#: creeps on for ever: only a gain above the second number counts as another minimum.
_RUN_OFF, _CREEP = 1e3, 0.2
#: The numbers that the Jacobians of the fits used last may take up, and their most.
_KEPT_NUMBERS, _KEPT_FITS = 2**23, 100


class Profile:
    """Fits are cached, and each starts from the nearest ones made before.

    ``known`` spares the search for the global minimum, and ``hints`` are more starts for it.
    """

    def __init__(
        self,
        problem: Problem,
        seed: int = 0,
        known: Found | None = None,
        hints: Sequence[Array] = (),
    ) -> None:
        self.problem = problem
        #: Counts the times that a fit was replaced by a lower one, which changes q.
        self.revision = 0
        self._search, self._global = Search(problem, seed), known
        self._hints = hints
        self._found: dict[_Key, Found] = {}
        self._recent: dict[int, Fit] = {}
        self._far_out: tuple[Fit | None, list[Fit]] = None, []

    @property
    def found(self) -> Found:
        """The global fit and the other local minima. They are replaced if a later fit is lower."""
        if self._global is None:
            box, origin = self.problem.box, self._search.origin
            self._global = self._search.within(box, origin, self._hints)
            others = [*self.far_out, *self._search.undone(self.best)]
            lowest = min(others, key=lambda fit: fit.deviance, default=origin)
            if lowest.deviance < self.best.deviance - ZERO:
                self._lower_global(lowest)
            if origin.deviance < self.best.deviance + ZERO / 10:  # among equals, prefer the SM
                self._global = self._global._replace(fits=[origin, *self._global.fits])
        return self._global

    @property
    def best(self) -> Fit:
        """The global fit."""
        return self.found.fits[0]

    @property
    def far_out(self) -> list[Fit]:
        """Fits far out along each coefficient, if a free normalisation can undo its effect."""
        if self._far_out[0] is not self.best and self.problem.likelihood.counts:
            self._far_out = self.best, self._search.far_out(self.best, self._scale_at_best())
        return self._far_out[1]

    @cached_property
    def scale(self) -> Array:
        """How far each coefficient must move to change the prediction by 1σ, at the best fit."""
        return self._scale_at_best()

    def q(self, point: Array) -> float:
        """The test statistic: how far −2 ln L at the point lies above its minimum."""
        q = self.at(point).deviance - self.best.deviance
        return q if q > ZERO + 1e-12 * self.best.deviance else 0.0

    def at(self, point: Array) -> Fit:
        """The fit with the tested coefficients fixed at ``point``."""
        if _key(point) not in self._found:
            self.fit_all([point])
        return self._used(self._found[_key(point)].fits[0])

    def fit_all(self, points: Iterable[Array]) -> None:
        """Make the fits at these points, together where that is faster."""
        keys = [key for key in dict.fromkeys(map(_key, points)) if key not in self._found]
        if self.problem.profiled:
            for key in keys:
                self._found[key] = self._conditional(key, len(self.problem.profiled) <= _FEW)
                self._share(key)
        elif keys:
            sources = [found[0].fits[0] for found in self._nearest(keys, 1)]
            for key, fit in zip(keys, self._search.moved(np.array(keys), sources), strict=True):
                self._found[key] = Found([fit], None)
        for key in keys:
            self._check_global(self._found[key].fits[0])

    def establish(self, point: Array) -> None:
        """Search thoroughly at a point that a result rests on, unless one beside it has been."""
        key, before = _key(point), self.at(point)
        if len(self.problem.profiled) > _FEW and self._established_near(key) is None:
            found = self._conditional(key, thorough=True)
            if not self._replace(key, found):
                self._found[key] = found._replace(fits=[before, *found.fits[1:]])

    def reached(self, point: Array) -> int | None:
        """How many independent searches reached the fit at a point, or right beside it."""
        self.at(point)
        return self._established_near(_key(point))

    def runs_off(self, fit: Fit) -> list[str]:
        """The profiled coefficients of ratios that are as good as infinite in a fit."""
        if not isinstance(fit.likelihood.basis, Ratios):
            return []
        far = (np.abs(fit.c) > _RUN_OFF * self.scale) & ~self.problem.mask
        return list(compress(fit.likelihood.coefficients, far))

    def _established_near(self, key: _Key) -> int | None:
        own = self._found[key]
        near = [
            found.reached
            for found in self._found.values()
            if found.reached is not None
            and np.all(np.abs(found.fits[0].c - own.fits[0].c) < _BESIDE * self.scale)
        ]
        return own.reached if own.reached is not None else max(near, default=None)

    @property
    def outside(self) -> list[Array]:
        """The points met so far at which no parameters give valid rates."""
        return [
            np.array(k) for k, found in self._found.items() if math.isinf(found.fits[0].deviance)
        ]

    def gaussian_limit(self, fit: Fit) -> GaussianLimit:
        """The Gaussian limit of these data around a fit."""
        return GaussianLimit(self._used(fit), self.problem.box, self.problem.data)

    def _scale_at_best(self) -> Array:
        scale = self.gaussian_limit(self.best).surface.scale
        if self.problem.likelihood.counts:  # a best fit far out on a plateau has no useful scale
            return np.minimum(scale, self.gaussian_limit(self._search.origin).surface.scale)
        return scale

    def _used(self, fit: Fit) -> Fit:
        """Only the fits used last keep their Jacobians, which bounds the memory of a long scan."""
        self._recent.pop(id(fit), None)
        self._recent[id(fit)] = fit
        numbers = (len(fit.likelihood.bins) + len(fit.theta)) * (len(fit.theta) + 1)
        while len(self._recent) > min(max(_KEPT_NUMBERS // numbers, 2), _KEPT_FITS):
            self._recent.pop(next(iter(self._recent))).linearisation = None
        return fit

    def _nearest(self, keys: list[_Key], count: int) -> list[list[Found]]:
        """For each point, the valid fits that are nearest in the tested coefficients."""
        known = [Found([fit], None) for fit in self.found.fits]
        if not len(self.best.theta) and not self.problem.profiled:
            return [known[:1]] * len(keys)
        known += [found for found in self._found.values() if math.isfinite(found.fits[0].deviance)]
        size = len(self.problem.tested)
        places, scale = np.array([found.fits[0].c[:size] for found in known]), self.scale[:size]
        distances = (np.sum(((places - key) / scale) ** 2, axis=1) for key in keys)
        return [[known[i] for i in np.argsort(d, kind="stable")[:count]] for d in distances]

    def _conditional(self, key: _Key, thorough: bool, source: Found | None = None) -> Found:
        """The minima over the profiled coefficients, from those of ``source`` or the neighbours."""
        sources = [source] if source else [*self._nearest([key], _NEIGHBOURS + 1)[0], self.found]
        fits = [fit for found in sources for fit in found.fits[:_BRANCHES]]
        hints = [np.concatenate([key, fit.c[len(key) :]]) for fit in fits]
        box = self.problem.box.fixing(self.problem.mask, hints[0])
        start = self._search.followed(box, hints[0], fits[0])
        if math.isinf(start.deviance):  # other values of the profiled ones may give valid rates
            thetas = np.array([fit.theta for fit in fits])
            if self.problem.likelihood.counts:
                starts = np.hstack([hints, thetas])
                tried = self.problem.fitter.fits(starts, box, self.problem.data, within=0.0)
            else:  # a divisor is not positive
                starts = np.vstack([*hints, np.clip(0.0, box.lower, box.upper)])
                tried = self._search.fixed(starts, np.zeros((len(starts), 0)))
            start = min(tried, key=lambda fit: fit.deviance)
        if math.isinf(start.deviance):
            return Found([start], None)
        below, above = (any(side * (at[0] - key[0]) > 0 for at in self._found) for side in (-1, 1))
        flanked = len(key) == 1 and below and above and key not in self._found
        return self._search.within(box, start, hints[1:], thorough, flanked)

    def _share(self, key: _Key) -> None:
        """Offer a point's minima to its neighbours, which were fitted without knowing them."""
        found, size = self._found[key], len(key)
        if len(self.problem.profiled) <= _FEW or math.isinf(found.fits[0].deviance):
            return
        others = [other for other in self._found if other != key]
        gaps = np.reshape(others, (-1, size)) - key
        order = np.argsort(np.sum((gaps / self.scale[:size]) ** 2, axis=1), kind="stable")
        # The nearest, and the nearest on the opposite side.
        for index in [*order[:1], *[i for i in order if gaps[i] @ gaps[order[0]] < 0][:1]]:
            self._replace(others[index], self._conditional(others[index], False, found))

    def _replace(self, key: _Key, found: Found) -> bool:
        """Take other minima at a point if they are lower, and pass them on."""
        old = self._found[key].fits[0]
        least = _CREEP if self.runs_off(old) and self.runs_off(found.fits[0]) else EQUALLY_LOW
        if not found.fits[0].deviance < old.deviance - least:
            return False
        self._found[key] = found
        self.revision += 1
        self._check_global(found.fits[0])
        self._share(key)
        return True

    def _check_global(self, fit: Fit) -> None:
        if fit.deviance < self.best.deviance * (1 - 1e-12) - _LOWER:
            self._lower_global(fit)
            self.revision += 1

    def _lower_global(self, start: Fit) -> None:
        earlier = self.found.fits
        found = self._search.within(self.problem.box, start, [fit.c for fit in earlier])
        self._global = found._replace(fits=found.fits + earlier[:_BRANCHES])


def _key(point: Array) -> _Key:
    return tuple(point.tolist())
