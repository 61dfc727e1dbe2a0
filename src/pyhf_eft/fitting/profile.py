"""The profile likelihood of one data set: the global fit, and fits at tested points."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import compress

import numpy as np

from pyhf_eft.distributions.base import ZERO
from pyhf_eft.distributions.lowest import ENOUGH, EQUALLY_LOW
from pyhf_eft.fitting.box import Box
from pyhf_eft.fitting.conditional import BRANCHES, conditional_minima
from pyhf_eft.fitting.conditional import WINDOW as CONDITIONAL_WINDOW
from pyhf_eft.fitting.first_fit import first_fit
from pyhf_eft.fitting.fit import Fit
from pyhf_eft.fitting.gaussian_limit import GaussianLimit
from pyhf_eft.fitting.global_search import (
    GLOBAL_EFFORT,
    WINDOW,
    Found,
    as_fits,
    search_counts,
    search_surface,
)
from pyhf_eft.fitting.problem import Problem
from pyhf_eft.fitting.search import Budget, Search
from pyhf_eft.polynomial import Array
from pyhf_eft.ratios import Ratios

_Key = tuple[float, ...]

#: A thorough search also holds for a fit whose coefficients are all within this many scales.
_BESIDE = 0.3
#: A later fit must be this much below the global one to replace it.
_LOWER = 1e-5
#: A ratio that runs off to infinity creeps on for ever. Only a gain above this is another minimum.
_CREEP = 0.2
#: The numbers that the Jacobians of the fits used last may take up, and their most.
_KEPT_NUMBERS, _KEPT_FITS = 2**23, 100


class Profile:
    """Fits are cached, and each starts from the nearest ones made before.

    ``known`` minima, the global one first, put off the search for the others until a scan needs
    them. ``hints`` are more starts for that search.
    """

    def __init__(
        self,
        problem: Problem,
        seed: int = 0,
        known: Sequence[Fit] = (),
        hints: Sequence[Array] = (),
    ) -> None:
        self.problem = problem
        #: Counts the times that a fit was replaced by a lower one, which changes q.
        self.revision = 0
        self._seed, self._hints = seed, list(hints)
        self._global, self._window = Found(list(known)), 0.0
        self._found: dict[_Key, Found] = {}
        self._searched: set[_Key] = set()
        self._recent: dict[int, Fit] = {}

    @property
    def best(self) -> Fit:
        """The global fit. It is replaced if a later fit is lower."""
        return (self._global if self._global.fits else self.found).fits[0]

    @property
    def found(self) -> Found:
        """The global fit and the other local minima."""
        return self.minima(WINDOW)

    def minima(self, window: float) -> Found:
        """The same, up to at least this q."""
        if window > self._window:
            self._window = max(window, WINDOW)
            self._search_globally(self._global.fits)
        return self._global

    @cached_property
    def scale(self) -> Array:
        """How far each coefficient must move to change the prediction by 1σ, at the best fit."""
        scale = self.gaussian_limit(self.best).surface.scale
        if self.problem.likelihood.counts:  # a best fit far out on a plateau has no useful scale
            return np.minimum(scale, self.gaussian_limit(self._first).surface.scale)
        return scale

    def q(self, point: Array) -> float:
        """The test statistic: how far −2 ln L at the point lies above its minimum."""
        q = self._at(point).fits[0].deviance - self.best.deviance
        return q if q > ZERO + 1e-12 * self.best.deviance else 0.0

    def at(self, point: Array) -> Fit:
        """The fit with the tested coefficients fixed at ``point``."""
        return self._used(self._at(point).fits[0])

    def fit_all(self, points: Iterable[Array]) -> None:
        """Make the fits at these points, together where that is faster."""
        keys = [key for key in dict.fromkeys(map(_key, points)) if key not in self._found]
        if not keys:
            return
        neighbours, rest = self._neighbours(keys), self._global.fits[:BRANCHES]
        sources = [
            [
                *(found.fits[0] for found in near),
                *(f for found in near for f in found.fits[1:]),
                *rest,
            ]
            for near in neighbours
        ]
        found = conditional_minima(self.problem, np.array(keys), sources, self._limits, self._seed)
        self._found.update(zip(keys, found, strict=True))
        self._share(keys)

    def establish(self, point: Array) -> None:
        """Search thoroughly at a point that a result rests on, unless one beside it has been."""
        before, problem = self._at(point), self.problem
        evidence = self.evidence(point)
        if evidence.complete or (evidence.reached or 0) >= ENOUGH or _key(point) in self._searched:
            return
        self._searched.add(_key(point))
        box = problem.box.fixing(problem.mask, before.fits[0].c)
        found = self._search(box, before.fits, CONDITIONAL_WINDOW)
        is_lower = self._is_lower(found, before)
        fits = (found if is_lower else before).fits[:1] + found.fits[1:BRANCHES]
        self._found[_key(point)] = replace(found, fits=fits, limits=[])
        for limit in found.limits:
            self._used(limit.fit)
        if is_lower:
            self.revision += 1
            self._share([_key(point)])
        self.release(found.fits if is_lower else found.fits[1:])

    def evidence(self, point: Array) -> Found:
        """The search that vouches for the fit at a point: its own, or one right beside it."""
        own = self._at(point)
        if own.complete or own.reached is not None:
            return own
        near = (
            found
            for found in self._found.values()
            if found.reached is not None
            and np.all(np.abs(found.fits[0].c - own.fits[0].c) < _BESIDE * self.scale)
        )
        return max(near, key=lambda found: found.reached or 0, default=own)

    def release(self, fits: Sequence[Fit]) -> None:
        """Free the tested coefficients of conditional fits, and add the minima they lead to."""
        problem, valid = self.problem, [fit for fit in fits if math.isfinite(fit.deviance)]
        if not valid or self._global.complete or not self._window:
            return
        known = [*self._global.fits, *valid]
        if problem.likelihood.counts:
            starts = np.array([fit.x for fit in known])
            search = Search(
                problem.fitter, starts[:1], problem.box, problem.data, Budget(self._window)
            )
            search.offer(np.zeros(len(starts) - 1, dtype=int), starts[1:])
            (found,) = search.run().fits()
        else:
            limit, hints = self._limits[0], np.array([fit.c for fit in known])
            found = as_fits(limit, limit.minima(problem.box, hints), self._window).fits
        self._check_global(found[0])
        if found[0].deviance > self.best.deviance - _LOWER and self.best is known[0]:
            self._global = replace(self._global, fits=_led_by(self.best, found))

    def runs_off(self, fit: Fit) -> list[str]:
        """The profiled coefficients of ratios that are as good as infinite in a fit."""
        if not isinstance(fit.likelihood.basis, Ratios):
            return []
        far = fit.likelihood.is_infinite(fit.c) & ~self.problem.mask
        return list(compress(fit.likelihood.coefficients, far))

    @property
    def outside(self) -> list[Array]:
        """The points met so far at which no parameters give valid rates."""
        return [
            np.array(k) for k, found in self._found.items() if math.isinf(found.fits[0].deviance)
        ]

    @property
    def unconverged(self) -> list[Array]:
        """The points met so far whose fit ran out of steps."""
        return [np.array(key) for key, found in self._found.items() if not found.converged]

    def gaussian_limit(self, fit: Fit) -> GaussianLimit:
        """The Gaussian limit of these data around a fit."""
        return GaussianLimit(self._used(fit), self.problem.box, self.problem.data)

    @cached_property
    def _first(self) -> Fit:
        return first_fit(self.problem)

    @property
    def _limits(self) -> list[GaussianLimit]:
        return self.found.limits if self.problem.profiled or self._window else []

    def _at(self, point: Array) -> Found:
        self.fit_all([point])
        return self._found[_key(point)]

    def _search(self, box: Box, known: Sequence[Fit], window: float, effort: float = 1.0) -> Found:
        problem = self.problem
        if problem.likelihood.counts:
            return search_counts(
                problem.fitter, known, box, problem.data, window, self._seed, effort
            )
        limit = GaussianLimit(self._first, box, problem.data)
        return search_surface(limit, [fit.c for fit in known], window, self._seed)

    def _search_globally(self, known: Sequence[Fit]) -> None:
        first = self._first
        effort = 1.0 if known else GLOBAL_EFFORT
        hints = [replace(first, c=c, linearisation=None) for c in self._hints]
        found = self._search(self.problem.box, [*known, first, *hints], self._window, effort)
        # Among equal minima the earlier best fit stays, and else the SM is preferred.
        for fit in (*known[:1], first):
            if fit.deviance < found.fits[0].deviance + ZERO / 10:
                found = replace(found, fits=_led_by(fit, found.fits))
                break
        self.revision += bool(known) and found.fits[0] is not known[0]
        self._global = found

    def _used(self, fit: Fit) -> Fit:
        """Only the fits used last keep their Jacobians, which bounds the memory of a long scan."""
        self._recent.pop(id(fit), None)
        self._recent[id(fit)] = fit
        numbers = (len(fit.likelihood.bins) + len(fit.theta)) * (len(fit.theta) + 1)
        while len(self._recent) > min(max(_KEPT_NUMBERS // numbers, 2), _KEPT_FITS):
            self._recent.pop(next(iter(self._recent))).linearisation = None
        return fit

    def _neighbours(self, keys: list[_Key]) -> list[list[Found]]:
        """For each point, the nearest valid fits, and the nearest on its opposite side."""
        known = [Found([fit]) for fit in (self.best, *self._global.fits[1:])]
        if not (self.problem.profiled or len(self.best.theta)):
            return [known[:1]] * len(keys)
        known += [found for found in self._found.values() if math.isfinite(found.fits[0].deviance)]
        size = len(self.problem.tested)
        places, near = np.array([found.fits[0].c[:size] for found in known]), []
        for key in keys:
            gaps = (places - key) / self.scale[:size]
            distances = np.sum(gaps * gaps, axis=1)
            if key in self._found:  # only other tested points can learn from it
                distances[: len(self._global.fits)] = distances[distances == 0] = np.inf
            first = int(distances.argmin())
            opposite = np.where(gaps @ gaps[first] < 0, distances, np.inf)
            pair = (first, distances[first]), (int(opposite.argmin()), opposite.min())
            near.append([known[i] for i, distance in pair if distance < np.inf])
        return near

    def _share(self, keys: list[_Key]) -> None:
        """Offer the minima of these points to their neighbours, and pass on the lower ones."""
        problem, size = self.problem, len(self.problem.tested)
        while keys:
            for key in keys:
                self._check_global(self._found[key].fits[0])
            keys = [key for key in keys if not self._found[key].complete]
            offers: dict[_Key, list[Fit]] = {}
            for key, near in zip(keys, self._neighbours(keys), strict=True):
                for other in near:
                    news = self._news(self._found[key], other)
                    if news:
                        offers.setdefault(_key(other.fits[0].c[:size]), []).extend(news)
            keys = []
            if offers:
                points, limits = (
                    np.array(list(offers)),
                    [] if problem.likelihood.counts else self._limits,
                )
                tried = conditional_minima(problem, points, list(offers.values()), limits, None)
                for key, found in zip(offers, tried, strict=True):
                    if self._is_lower(found, self._found[key]):
                        fits = found.fits + self._found[key].fits[:1]
                        self._found[key] = replace(found, fits=fits)
                        keys.append(key)
            self.revision += bool(keys)

    def _news(self, found: Found, other: Found) -> list[Fit]:
        """The minima of one point that may lead to new ones at another."""
        if math.isinf(found.fits[0].deviance) or other.complete:
            return []
        if self.problem.profiled:
            return found.fits
        thetas = np.array([fit.theta for fit in other.fits])
        return [f for f in found.fits if self.problem.fitter.separation(thetas, f.theta).min() > 1]

    def _is_lower(self, new: Found, old: Found) -> bool:
        first, second = new.fits[0], old.fits[0]
        least = _CREEP if self.runs_off(first) and self.runs_off(second) else EQUALLY_LOW
        return first.deviance < second.deviance - least

    def _check_global(self, fit: Fit) -> None:
        if fit.deviance < self.best.deviance * (1 - 1e-12) - _LOWER:
            self._window = max(self._window, WINDOW)
            self._search_globally([fit, *self._global.fits])
            self.revision += 1


def _led_by(best: Fit, fits: list[Fit]) -> list[Fit]:
    """A list of minima that starts with ``best``, and has no other fit of that same minimum."""
    return [best, *(fit for fit in fits if not np.allclose(fit.x, best.x, rtol=1e-4, atol=1e-9))]


def _key(point: Array) -> _Key:
    return tuple(point.tolist())
