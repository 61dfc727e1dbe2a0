"""The minima of one data set with all coefficients free, kept up to date during an analysis.

Every q is measured from the global minimum. If any later fit turns out lower, the global search is
repeated from there, and ``revision`` tells the callers that their values of q are out of date.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from pyhf_eft.distributions.base import Q_RESOLUTION
from pyhf_eft.exceptions import FitError
from pyhf_eft.fitting.box import Box
from pyhf_eft.fitting.first_fit import first_fit
from pyhf_eft.fitting.fit import Fit
from pyhf_eft.fitting.flat_directions import flat_directions
from pyhf_eft.fitting.gaussian_limit import GaussianLimit
from pyhf_eft.fitting.global_search import (
    MAX_MINIMUM_Q,
    Found,
    as_fits,
    search_counts,
    search_surface,
)
from pyhf_eft.fitting.problem import Problem
from pyhf_eft.fitting.search import Budget, Search
from pyhf_eft.polynomial import Array

#: For counts, the first search for the global minimum gets this many times the usual starts, up to
#: the limit in ``affordable_starts``. It is made only once, and every q depends on it.
_FIRST_SEARCH_EFFORT = 5.0
#: A later fit replaces the global one if it is lower by this. A smaller gain changes no p-value
#: noticeably, and would only make the scan start again.
_MIN_GAIN = 1e-5
#: Distant valleys are searched for at values of the first coefficient that differ by this factor.
#: Such a valley is curved, and stays low over a wide range.
_VALLEY_SEARCH_RATIO = 3.0


class FreeFits:
    """The global fit and the other local minima, which are searched for when first needed.

    If minima are ``known`` already, with the global one first, the search is put off until the
    others are asked for. ``hints`` are further values of the coefficients from which it starts.
    """

    def __init__(
        self, problem: Problem, seed: int, known: Sequence[Fit], hints: Sequence[Array]
    ) -> None:
        self._problem, self._seed, self._hints = problem, seed, hints
        #: ``known`` holds the minima so far, and ``_window`` the q up to which they were searched
        #: for.
        self.known, self._window = Found(list(known)), 0.0
        #: The number of times that the global fit has been replaced by a lower one.
        self.revision = 0
        self._has_searched_valleys = False

    @cached_property
    def first(self) -> Fit:
        """The fit at the SM, or elsewhere if its rates are not valid."""
        return first_fit(self._problem)

    @property
    def best(self) -> Fit:
        """The global fit."""
        return (self.known if self.known.fits else self.up_to(MAX_MINIMUM_Q)).fits[0]

    def up_to(self, window: float) -> Found:
        """Return the minima, after a search for all those with a q below ``window``."""
        if window > self._window:
            self._search_all(self.known.fits, window)
        return self.known

    def search(self, box: Box, known: Sequence[Fit], window: float, effort: float = 1.0) -> Found:
        """Search any box thoroughly, starting from some fits that may be near its minima."""
        problem, seed = self._problem, self._seed
        if problem.likelihood.counts:
            return search_counts(problem.fitter, known, box, problem.data, window, seed, effort)
        limit = GaussianLimit(self.first, box, problem.data)
        return search_surface(limit, [fit.c for fit in known], window, seed)

    def check(self, fit: Fit) -> None:
        """Repeat the global search if this fit is lower than the global one."""
        if fit.deviance < self.best.deviance * (1 - 1e-12) - _MIN_GAIN:
            self._search_all([fit, *self.known.fits], self._window)

    def refit_freely(self, fits: Sequence[Fit]) -> None:
        """Free the tested coefficients of conditional fits, and add the minima that they reach."""
        problem, valid = self._problem, [fit for fit in fits if math.isfinite(fit.deviance)]
        if not valid or self.known.complete or not self._window:
            return
        best, starts = self.best, np.array([fit.x for fit in (*self.known.fits, *valid)])
        if problem.likelihood.counts:
            budget = Budget(self._window, second_minima=0, minima=len(starts))
            search = Search(problem.fitter, starts[:1], problem.box, problem.data, budget)
            search.try_starts(np.zeros(len(starts) - 1, dtype=int), starts[1:])
            (found,) = search.run().fits()
        else:
            limit = self.known.limits[0]
            found = as_fits(limit, limit.minima(problem.box, starts), self._window).fits
        self.known = replace(self.known, fits=_led_by(best, found))
        self.check(found[0])

    def _search_all(self, known: Sequence[Fit], window: float) -> None:
        before, first, self._window = self.known.fits[:1], self.first, max(window, MAX_MINIMUM_Q)
        hints = [replace(first, c=c, linearisation=None) for c in self._hints]
        effort = 1.0 if known else _FIRST_SEARCH_EFFORT
        found = self.search(self._problem.box, [*known, first, *hints], self._window, effort)
        # Among equal minima the earlier best fit stays, and else the SM is preferred.
        for fit in (*before, first):
            if fit.deviance < found.fits[0].deviance + Q_RESOLUTION / 10:
                found = replace(found, fits=_led_by(fit, found.fits))
                break
        self.known = found
        self.revision += any(fit is not found.fits[0] for fit in before)
        if not self._has_searched_valleys:
            self._has_searched_valleys = True
            self.refit_freely(self._in_distant_valleys())

    def _in_distant_valleys(self) -> list[Fit]:
        """Low fits across all sizes of the first coefficient, if the minima are valleys.

        Where the data cannot tell the coefficients apart, all searches reach the same depth, and
        copies of one valley fill the list of minima. Their agreement then says nothing about
        another valley far away, which a search at a fixed value of the coefficient does meet.
        """
        problem, best, likelihood = self._problem, self.best, self._problem.likelihood
        if likelihood.is_linear or self.known.complete or not math.isfinite(best.deviance):
            return []
        if len(best.c) < 2 or not len(flat_directions(best, problem.box)):
            return []
        scale = GaussianLimit(self.first, problem.box, problem.data).surface.scale[0]
        steps = math.log(max(likelihood.infinite[0] / scale, 1.0), _VALLEY_SEARCH_RATIO)
        sizes = scale * _VALLEY_SEARCH_RATIO ** np.arange(math.ceil(steps))
        values = np.clip([*-sizes, *sizes], problem.box.lower[0], problem.box.upper[0])
        is_first, found = np.arange(len(best.c)) == 0, list[Fit]()
        for value in np.unique(values):
            # These fits are only starts for the free search, so one that fails is no result.
            with suppress(FitError):
                box = problem.box.fixing(is_first, np.full(len(best.c), value))
                found += self.search(box, [best, *found[-1:]], MAX_MINIMUM_Q).fits[:1]
        return [fit for fit in found if fit.deviance < best.deviance + self._window]


def _led_by(best: Fit, fits: list[Fit]) -> list[Fit]:
    """Return the minima with ``best`` in front, and without any other copy of that minimum."""
    return [best, *(fit for fit in fits if not np.allclose(fit.x, best.x, rtol=1e-4, atol=1e-9))]
