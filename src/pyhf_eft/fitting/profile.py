"""The profile likelihood of one data set: the global fit, and conditional fits at tested points.

The profile is traced by continuation: each conditional fit starts from the nearest ones made
before. A new minimum is then offered to the neighbouring points in turn, until none improves. A
conditional fit that is lower than the global one starts a new global search, and any q that is
still negative counts as 0. When a stored fit is replaced by a lower one, ``revision`` changes, and
the caller must repeat whatever rested on the old one.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import compress

import numpy as np

from pyhf_eft.distributions.base import Q_RESOLUTION
from pyhf_eft.exceptions import FitError
from pyhf_eft.fitting.conditional import MAX_FOLLOWED_MINIMA, MAX_FOLLOWED_Q, conditional_minima
from pyhf_eft.fitting.fit import Fit
from pyhf_eft.fitting.free_fits import FreeFits
from pyhf_eft.fitting.gaussian_limit import GaussianLimit
from pyhf_eft.fitting.global_search import MAX_MINIMUM_Q, Found
from pyhf_eft.fitting.neighbours import nearest_pairs
from pyhf_eft.fitting.problem import Problem
from pyhf_eft.polynomial import Array
from pyhf_eft.ratios import Ratios
from pyhf_eft.surfaces.lowest import MIN_AGREEING_SEARCHES, SAME_DEPTH

_Key = tuple[float, ...]

#: A thorough search also counts for a fit whose coefficients are all within this many scales. The
#: ends of our set and of Wilks's then need only one search if they are that close.
_MAX_SHARED_SEARCH_DISTANCE = 0.3
#: A fit of ratios that runs off to infinity gains a little each time that it is repeated. Only a
#: gain above this counts as another minimum, since otherwise a scan would start again for ever.
_MIN_GAIN_AT_INFINITY = 0.2
#: The most passes of a scan. A rugged likelihood takes about ten.
_MAX_PASSES = 200
#: The most numbers in the cached Jacobians of recent fits. They then take about 64 MB.
_MAX_CACHED_NUMBERS = 2**23
#: The most fits whose Jacobians are cached. That is enough for an ordinary scan along one
#: coefficient.
_MAX_CACHED_FITS = 100


class Profile:
    """The test statistic q and the conditional fits, at any tested points.

    Fits are made when they are first needed, and then cached. See :class:`FreeFits` for ``known``
    and ``hints``.
    """

    def __init__(
        self,
        problem: Problem,
        seed: int = 0,
        known: Sequence[Fit] = (),
        hints: Sequence[Array] = (),
    ) -> None:
        self.problem, self._seed = problem, seed
        self.free = FreeFits(problem, seed, known, hints)
        self._found: dict[_Key, Found] = {}
        #: The tested points that have a fit with valid rates, as dictionary keys and as rows of an
        #: array.
        self._valid: list[_Key] = []
        self._places = np.zeros((0, len(problem.tested)))
        self._searched: set[_Key] = set()
        self._recent: dict[int, Fit] = {}
        self._replacements = 0

    @property
    def revision(self) -> int:
        """The number of times that a fit has been replaced by a lower one, which changes q."""
        return self._replacements + self.free.revision

    @property
    def best(self) -> Fit:
        """The global fit. It is replaced if a later fit is lower."""
        return self.free.best

    @property
    def found(self) -> Found:
        """The global fit and the other local minima."""
        return self.free.up_to(MAX_MINIMUM_Q)

    @cached_property
    def scale(self) -> Array:
        """How far each coefficient must move to change the prediction by 1σ, at the best fit."""
        scale = self.gaussian_limit(self.best).surface.scale
        if self.problem.likelihood.counts:  # a best fit far out on a plateau has no useful scale
            return np.minimum(scale, self.gaussian_limit(self.free.first).surface.scale)
        return scale

    def q(self, point: Array) -> float:
        """The test statistic: how far −2 ln L at the point lies above its minimum."""
        q = self._at(point).fits[0].deviance - self.best.deviance
        return q if q > Q_RESOLUTION + 1e-12 * self.best.deviance else 0.0

    def at(self, point: Array) -> Fit:
        """The fit with the tested coefficients fixed at ``point``."""
        return self._used(self._at(point).fits[0])

    def fit_all(self, points: Iterable[Array]) -> None:
        """Make the conditional fits at these points, which is faster together than one by one."""
        keys = [key for key in dict.fromkeys(map(_key, points)) if key not in self._found]
        if not keys:
            return
        sources = [
            [found.fits[0] for found in near]
            + [fit for found in near for fit in found.fits[1:]]
            + self.free.known.fits[:MAX_FOLLOWED_MINIMA]
            for near in self._neighbours(keys, are_new=True)
        ]
        self._store(dict(zip(keys, self._conditional(keys, sources, self._seed), strict=True)))
        self._share(keys)

    def search_thoroughly(self, point: Array) -> None:
        """Run a global search at a point on which a result rests, unless one was run beside it."""
        before, problem = self._at(point), self.problem
        evidence = self.evidence(point)
        if (
            evidence.complete
            or (evidence.reached or 0) >= MIN_AGREEING_SEARCHES
            or _key(point) in self._searched
        ):
            return
        self._searched.add(_key(point))
        box = problem.box.fixing(problem.mask, before.fits[0].c)
        found = self.free.search(box, before.fits, MAX_FOLLOWED_Q)
        is_lower = self._is_lower(found, before)
        fits = (found if is_lower else before).fits[:1] + found.fits[1:MAX_FOLLOWED_MINIMA]
        self._store({_key(point): replace(found, fits=fits, limits=[])})
        for limit in found.limits:
            self._used(limit.fit)
        if is_lower:
            self._replacements += 1
            self._share([_key(point)])
        self.free.refit_freely(found.fits if is_lower else found.fits[1:])

    def evidence(self, point: Array) -> Found:
        """Return the search that supports the fit at a point: its own, or one right beside it."""
        own = self._at(point)
        if own.complete or own.reached is not None:
            return own
        near = (
            found
            for found in self._found.values()
            if found.reached is not None
            and np.all(
                np.abs(found.fits[0].c - own.fits[0].c) < _MAX_SHARED_SEARCH_DISTANCE * self.scale
            )
        )
        return max(near, key=lambda found: found.reached or 0, default=own)

    def q_error(self, point: Array) -> float:
        """The error of q from minima that the searches may have missed; 0 if enough agree."""
        is_valid = math.isfinite(self.q(point))
        return math.hypot(self.found.error, self.evidence(point).error) if is_valid else 0.0

    def runs_off(self, fit: Fit) -> list[str]:
        """The names of the profiled coefficients of ratios that count as infinite in a fit."""
        if not isinstance(fit.likelihood.basis, Ratios):
            return []
        far = fit.likelihood.is_infinite(fit.c) & ~self.problem.mask
        return list(compress(fit.likelihood.coefficients, far))

    @property
    def outside(self) -> list[Array]:
        """The points met so far at which the fit found no valid rates."""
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

    def _at(self, point: Array) -> Found:
        if (key := _key(point)) not in self._found:
            self.fit_all([point])
        return self._found[key]

    def _conditional(
        self, keys: list[_Key], sources: list[list[Fit]], seed: int | None
    ) -> list[Found]:
        limits = self.found.limits if self.problem.profiled else []
        return conditional_minima(
            self.problem, np.array(keys), sources, limits, seed, self.best.deviance
        )

    def _used(self, fit: Fit) -> Fit:
        """Mark a fit as used, and free the Jacobians of the least recently used ones."""
        self._recent.pop(id(fit), None)
        self._recent[id(fit)] = fit
        layout = fit.likelihood.layout
        numbers = layout.size * (layout.shared - layout.sparsity.omitted + 1) + len(fit.theta)
        while len(self._recent) > min(max(_MAX_CACHED_NUMBERS // numbers, 2), _MAX_CACHED_FITS):
            self._recent.pop(next(iter(self._recent))).linearisation = None
        return fit

    def _store(self, new: dict[_Key, Found]) -> None:
        def is_valid(found: Found | None) -> bool:
            return found is not None and math.isfinite(found.fits[0].deviance)

        keys = [key for key in new if is_valid(new[key]) and not is_valid(self._found.get(key))]
        self._found.update(new)
        self._valid += keys
        self._places = np.vstack([self._places, *keys])

    def _neighbours(self, keys: list[_Key], are_new: bool) -> list[list[Found]]:
        """For each point, return the minima at the nearest valid point and the nearest opposite it.

        For points that ``are_new``, the minima of the free fit count as neighbours too.
        """
        if not (keys and (self.problem.profiled or len(self.best.theta))):
            return [[Found([self.best])]] * len(keys)
        minima = (self.found if self.problem.profiled else self.free.known).fits if are_new else []
        size = len(self.problem.tested)
        places = np.vstack([*(fit.c[:size] for fit in minima), self._places]) / self.scale[:size]

        def known(row: int) -> Found:
            is_minimum = row < len(minima)
            return (
                Found([minima[row]]) if is_minimum else self._found[self._valid[row - len(minima)]]
            )

        pairs = nearest_pairs(places, np.array(keys) / self.scale[:size], but_itself=not are_new)
        return [[known(row) for row in pair] for pair in pairs]

    def _share(self, keys: list[_Key]) -> None:
        """Try the minima of these points at their neighbours, and go on from each that improves."""
        size = len(self.problem.tested)
        while keys:
            for key in keys:
                self.free.check(self._found[key].fits[0])
            keys = [key for key in keys if not self._found[key].complete]
            offers: dict[_Key, list[Fit]] = {}
            for key, near in zip(keys, self._neighbours(keys, are_new=False), strict=True):
                for other in near:
                    unshared = self._unshared_minima(self._found[key], other)
                    if unshared:
                        offers.setdefault(_key(other.fits[0].c[:size]), []).extend(unshared)
            keys = []
            tried = self._conditional(list(offers), list(offers.values()), None) if offers else []
            for key, found in zip(offers, tried, strict=True):
                if self._is_lower(found, self._found[key]):
                    self._store({key: replace(found, fits=found.fits + self._found[key].fits[:1])})
                    keys.append(key)
            self._replacements += len(keys)

    def _unshared_minima(self, found: Found, other: Found) -> list[Fit]:
        """Return the minima of one point that may lead to a new minimum at another point."""
        is_settled = other.complete or other.fits[0].deviance < self.best.deviance + Q_RESOLUTION
        if is_settled or math.isinf(found.fits[0].deviance):
            return []
        if self.problem.profiled:
            return found.fits
        thetas = np.array([fit.theta for fit in other.fits])
        return [f for f in found.fits if self.problem.fitter.separation(thetas, f.theta).min() > 1]

    def _is_lower(self, new: Found, old: Found) -> bool:
        first, second = new.fits[0], old.fits[0]
        least = (
            _MIN_GAIN_AT_INFINITY if self.runs_off(first) and self.runs_off(second) else SAME_DEPTH
        )
        return first.deviance < second.deviance - least


def passes() -> Iterator[int]:
    """Count the passes of a search that starts again whenever ``Profile.revision`` changes."""
    yield from range(_MAX_PASSES)
    raise FitError(
        f"the fits still found lower minima after {_MAX_PASSES} scans; state bounds on the "
        "coefficients"
    )


def _key(point: Array) -> _Key:
    return tuple(point.tolist())
