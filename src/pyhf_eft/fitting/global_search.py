"""All the minima of one data set within a box, among the many that polynomials allow.

A Gaussian measurement is its own Gaussian limit, so the minima of that surface are the answer.
For counts they are the starts of real fits. A minimum whose nuisance parameters no limit foresaw
gets a limit of its own, and independent searches from random starts look for what none shows.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from pyhf_eft.fitting.box import Box
from pyhf_eft.fitting.fit import Fit, evaluated
from pyhf_eft.fitting.gaussian_limit import GaussianLimit
from pyhf_eft.fitting.local_fit import Fitter
from pyhf_eft.fitting.search import RANDOM_START_EVALUATIONS, SIGNIFICANT_GAIN, Budget, Search
from pyhf_eft.fitting.starts import scattered
from pyhf_eft.likelihood.base import Likelihood
from pyhf_eft.polynomial import Array
from pyhf_eft.surfaces.enclosure import can_enclose
from pyhf_eft.surfaces.lowest import CHAINS, MIN_AGREEING_SEARCHES, SurfaceMinima

#: Minima up to this far above the lowest are looked for, unless a scan asks for more. It is beyond
#: 5σ in one dimension.
MAX_MINIMUM_Q = 30.0
#: The ``Likelihood.cost`` of all the fits that one step of a search may take: some milliseconds.
_WORK = 2e4
#: The fewest and the most starts of one step, however costly or cheap a fit is.
_FEWEST_STARTS, _MOST_STARTS = 4, 64
#: The most Gaussian limits of one search.
_MAX_LIMITS = 4
#: The independent searches of each round, as multiples of what one step can afford.
_ROUNDS = (1, 3)
#: The second round is left out if a further search has at most this chance of a new minimum.
_UNSEEN = 0.1
#: Each independent search may try one other side for this many affordable starts.
_SIDES = 4
#: The minima that each of them hands on.
_KEPT = 4
#: The Gaussian limit is renewed at a minimum that is lower than its own fit by more than this.
_RENEWAL = 1.0


@dataclass(frozen=True)
class Found:
    """Local minima, lowest first, and the evidence that none is missing."""

    fits: list[Fit]
    #: How many independent searches of the real likelihood started, and reached the first fit.
    #: The second is None if there were none.
    started: int = 0
    reached: int | None = None
    #: Whether every minimum within the window is provably there.
    complete: bool = False
    #: Whether that could have been proved with a larger budget.
    out_of_budget: bool = False
    #: False if the descent to the first fit ran out of steps, so that its deviance is too high.
    converged: bool = True
    #: The Gaussian limits from which the fits started.
    limits: list[GaussianLimit] = field(default_factory=list)


def affordable_starts(
    likelihood: Likelihood, effort: float = 1.0, fewest: int = _FEWEST_STARTS
) -> int:
    """How many starts one step of a search may take. It depends on the size of the model alone."""
    return int(np.clip(effort * _WORK / likelihood.cost, fewest, _MOST_STARTS))


def search_surface(limit: GaussianLimit, hints: Sequence[Array], window: float, seed: int) -> Found:
    """The minima of a Gaussian measurement. ``hints`` are coefficients that may be near some."""
    found = limit.search(hints, window, seed)
    gave_up = can_enclose(limit.surface) and not found.complete
    return replace(as_fits(limit, found, window), out_of_budget=gave_up, limits=[limit])


def as_fits(limit: GaussianLimit, found: SurfaceMinima, window: float) -> Found:
    """The minima of a Gaussian measurement's surface that are within a window of the lowest."""
    near = found.points[found.distances <= found.distances[0] + window]
    started = 0 if found.reached is None else CHAINS
    fits = evaluated(limit.fit.likelihood, near, limit.data)
    return Found(fits, started, found.reached, found.complete, converged=found.converged)


def search_counts(
    fitter: Fitter,
    known: Sequence[Fit],
    box: Box,
    data: Array,
    window: float,
    seed: int,
    effort: float = 1.0,
) -> Found:
    """The minima of a HistFactory likelihood, from some fits that may be near them."""
    starts, rng = np.array([fit.x for fit in known]), np.random.default_rng(seed)
    count, is_free = affordable_starts(fitter.likelihood, effort), np.any(box.lower < box.upper)
    search = Search(fitter, starts[:1], box, data, Budget(window, minima=2 * count))
    limits: list[GaussianLimit] = []

    def try_starts(starts: Array) -> list[Fit]:
        search.try_starts(np.zeros(len(starts), dtype=int), starts)
        return search.run().fits()[0]

    def explore(fits: list[Fit]) -> list[Fit]:
        while is_free and len(limits) < _MAX_LIMITS and (fit := _unpredicted(fitter, fits, limits)):
            limits.append(limit := GaussianLimit(fit, box, data))
            found = limit.search([one.c for one in fits], window, seed)
            near = found.points[found.distances <= found.distances[0] + window]
            c = near[: 2 * count]
            fits = try_starts(fitter.normalised(limit.starts(c, np.tile(fit.x, (len(c), 1))), data))
        return fits

    fits, depths = explore(try_starts(starts[1:])), np.zeros(0)
    budget = Budget(MAX_MINIMUM_Q, second_minima=max(count // _SIDES, 1), minima=_KEPT)
    for multiple in _ROUNDS if effort >= 1 else _ROUNDS[:1]:
        others = _independent_searches(fitter, multiple * count, budget, box, data, rng)
        if others is None:
            return Found(fits, limits=limits)
        _, x, deviance = others.all_minima()
        depths = np.append(depths, others.best.deviance)
        fits = explore(try_starts(x[deviance < fits[0].deviance + window]))
        reached = int(np.sum(depths <= fits[0].deviance + SIGNIFICANT_GAIN))
        if reached >= MIN_AGREEING_SEARCHES and _unseen(depths) <= _UNSEEN:
            break
    return Found(fits, len(depths), reached, limits=limits)


def _unseen(depths: Array) -> float:
    """The chance that one more search ends at a new minimum, by Good and Turing's estimate.

    That is the share of the searches so far whose depth no other one reached.
    """
    finite = np.sort(depths[np.isfinite(depths)])
    is_apart = np.diff(finite, prepend=-np.inf, append=np.inf) > SIGNIFICANT_GAIN
    return int(np.sum(is_apart[:-1] & is_apart[1:])) / len(depths)


def _unpredicted(fitter: Fitter, fits: list[Fit], limits: list[GaussianLimit]) -> Fit | None:
    """The lowest fit that needs a Gaussian limit of its own."""
    for fit in fits:
        alike = (limit for limit in limits if limit.predicts_nuisances(fitter, fit))
        if np.isfinite(fit.deviance) and not any(
            limit.fit.deviance < fit.deviance + _RENEWAL for limit in alike
        ):
            return fit
    return None


def _independent_searches(
    fitter: Fitter, count: int, budget: Budget, box: Box, data: Array, rng: np.random.Generator
) -> Search | None:
    """Rough searches that each start at random, and then try their mirror image."""
    likelihood, size, is_free = fitter.likelihood, len(fitter.scale), np.any(box.lower < box.upper)
    sm = np.clip(np.zeros(size), box.lower, box.upper)
    starts = scattered(fitter, np.tile(sm, (count, 1)), box, data, rng, True)
    if starts is None:
        return None
    # A start that is held in place at first finds the minima at which pulls undo the terms.
    c, held = starts[::4, :size], slice(None, None, 4)
    if is_free:
        starts[held] = fitter.rough(starts[held], Box(c, c), data, RANDOM_START_EVALUATIONS).x
    search = Search(fitter.roughly(), starts, box, data, budget)
    if is_free:
        # Far out the square terms dominate, so the image is taken as seen from the SM.
        limit = GaussianLimit(Fit(likelihood, sm, likelihood.nuisances.nominal, 0.0), box, data)
        ends = search.best.x
        mirrored = np.clip(2 * limit.surface.vertex - ends[:, :size], box.lower, box.upper)
        search.try_starts(np.arange(count), limit.starts(mirrored, ends), RANDOM_START_EVALUATIONS)
    search.try_second_minima()
    return search
