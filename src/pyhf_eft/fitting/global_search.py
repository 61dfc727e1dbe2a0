"""The thorough search for all low minima of one data set, with the coefficients in a box.

A Gaussian measurement is its own Gaussian limit, so the minima of its surface are the answer. They
are provably complete if the surface can be enclosed; see ``surfaces/enclosure.py``.

For counts the search is a multi-start method in two parts:

- The minima of the Gaussian limit are the starts of real fits. If a fit ends with nuisance
  parameters that no limit predicted, a new limit is built around it, and the step is repeated.
- Independent searches from random starts look for minima that no limit shows.

Nothing guarantees the lowest minimum for counts. The result says how many of the independent
searches reached it, and the analyses warn if they were few. The searches stop early by the estimate
of unseen species in I. J. Good, Biometrika 40 (1953) 237.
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
from pyhf_eft.fitting.starts import random_starts
from pyhf_eft.likelihood.base import Likelihood
from pyhf_eft.polynomial import Array
from pyhf_eft.surfaces.enclosure import can_enclose
from pyhf_eft.surfaces.lowest import CHAINS, MIN_AGREEING_SEARCHES, SurfaceMinima, depth_error

#: Minima with a q up to this are looked for. A piece of a set around a higher one is excluded by
#: more than 5σ. A scan can ask for more, which widens the search of the Gaussian limits only.
MAX_MINIMUM_Q = 30.0
#: Numbers of starts are counted in units of ``affordable_starts``. This is the total
#: ``Likelihood.cost`` of one such unit, whose fits take about a millisecond for each iteration.
_WORK_PER_UNIT = 2e4
#: The fewest starts in a unit. Among four searches, three can still agree after one has failed.
_MIN_STARTS = 4
#: The most starts in a unit. They miss a basin that draws a tenth of all starts once in a thousand
#: times.
_MAX_STARTS = 64
#: The most Gaussian limits of one search. Each costs a search of its surface and a round of fits,
#: and the independent searches cover what is left.
_MAX_GAUSSIAN_LIMITS = 4
#: The independent searches of the first and the second round, in units of ``affordable_starts``.
#: Most likelihoods need only the first, so it is the smaller one.
_SEARCHES_BY_ROUND = (1, 3)
#: The second round is left out if one more search has at most this chance to end at a new minimum.
#: Most new minima are higher ones, so the chance of a lower one is much smaller.
_MAX_CHANCE_OF_NEW_MINIMUM = 0.1
#: An independent search may try one second minimum of a nuisance parameter for every four
#: affordable starts. Without a limit, these tries take most of the time on a large datacard.
_STARTS_PER_SECOND_MINIMUM = 4
#: The most minima that one independent search finishes from each set of starts. It looks for the
#: lowest one, so it need not finish many.
_MINIMA_PER_SEARCH = 4


@dataclass(frozen=True)
class Found:
    """Local minima, lowest first, and the evidence that none is missing."""

    fits: list[Fit]
    #: ``started`` counts the independent searches of the real likelihood, and ``reached`` those
    #: that ended at the first fit. ``reached`` is None if there were no such searches.
    started: int = 0
    reached: int | None = None
    #: Whether every minimum within the window is provably there.
    complete: bool = False
    #: Whether the proof of completeness failed only because it ran out of its budget.
    out_of_budget: bool = False
    #: False if the descent to the first fit ran out of steps, so that its deviance is too high.
    converged: bool = True
    #: The Gaussian limits from which the fits started.
    limits: list[GaussianLimit] = field(default_factory=list)
    #: The error of the first fit's deviance, if too few independent searches reached it.
    error: float = 0.0


def affordable_starts(
    likelihood: Likelihood, effort: float = 1.0, fewest: int = _MIN_STARTS
) -> int:
    """Return the unit in which searches count their starts, which is smaller for a larger model.

    It depends on the size of the model and not on a clock, so that results are reproducible.
    """
    return int(np.clip(effort * _WORK_PER_UNIT / likelihood.cost, fewest, _MAX_STARTS))


def search_surface(limit: GaussianLimit, hints: Sequence[Array], window: float, seed: int) -> Found:
    """The minima of a Gaussian measurement. ``hints`` are values of c that may be near some."""
    found = limit.search(hints, window, seed)
    gave_up = can_enclose(limit.surface) and not found.complete
    return replace(as_fits(limit, found, window), out_of_budget=gave_up, limits=[limit])


def as_fits(limit: GaussianLimit, found: SurfaceMinima, window: float) -> Found:
    """Turn the minima of a Gaussian measurement into fits, up to a window above the lowest."""
    near = found.points[found.distances <= found.distances[0] + window]
    started = 0 if found.reached is None else CHAINS
    fits = evaluated(limit.fit.likelihood, near, limit.data)
    return Found(
        fits, started, found.reached, found.complete, converged=found.converged, error=found.error
    )


def search_counts(
    fitter: Fitter,
    known: Sequence[Fit],
    box: Box,
    data: Array,
    window: float,
    seed: int,
    effort: float = 1.0,
) -> Found:
    """Return the minima of a HistFactory likelihood, starting from the ``known`` fits.

    Minima up to ``window`` above the lowest are kept. ``effort`` scales the number of starts. Below
    1 it also leaves out the second round of independent searches.
    """
    starts, rng = np.array([fit.x for fit in known]), np.random.default_rng(seed)
    count, is_free = affordable_starts(fitter.likelihood, effort), np.any(box.lower < box.upper)
    search = Search(fitter, starts[:1], box, data, Budget(window, minima=2 * count))
    limits: list[GaussianLimit] = []

    def try_starts(starts: Array) -> list[Fit]:
        search.try_starts(np.zeros(len(starts), dtype=int), starts)
        return search.run().fits()[0]

    def try_gaussian_limits(fits: list[Fit]) -> list[Fit]:
        while (
            is_free
            and len(limits) < _MAX_GAUSSIAN_LIMITS
            and (fit := _unpredicted(fitter, fits, limits))
        ):
            limits.append(limit := GaussianLimit(fit, box, data))
            found = limit.search([one.c for one in fits], window, seed)
            near = found.points[found.distances <= found.distances[0] + window]
            c = near[: 2 * count]
            fits = try_starts(fitter.normalised(limit.starts(c, np.tile(fit.x, (len(c), 1))), data))
        return fits

    fits, depths = try_gaussian_limits(try_starts(starts[1:])), np.zeros(0)
    budget = Budget(
        MAX_MINIMUM_Q,
        second_minima=max(count // _STARTS_PER_SECOND_MINIMUM, 1),
        minima=_MINIMA_PER_SEARCH,
    )
    for multiple in _SEARCHES_BY_ROUND if effort >= 1 else _SEARCHES_BY_ROUND[:1]:
        others = _independent_searches(fitter, multiple * count, budget, box, data, rng)
        if others is None:
            return Found(fits, limits=limits)
        _, x, deviance = others.all_minima()
        depths = np.append(depths, others.best.deviance)
        fits = try_gaussian_limits(try_starts(x[deviance < fits[0].deviance + window]))
        reached = int(np.sum(depths <= fits[0].deviance + SIGNIFICANT_GAIN))
        if (
            reached >= MIN_AGREEING_SEARCHES
            and _chance_of_new_minimum(depths) <= _MAX_CHANCE_OF_NEW_MINIMUM
        ):
            break
    # The minima that only the other starts have found show how densely the minima lie, too.
    met = depths
    for fit in fits:
        if np.isfinite(fit.deviance) and np.abs(met - fit.deviance).min() > SIGNIFICANT_GAIN:
            met = np.append(met, fit.deviance)
    error = depth_error(met, fits[0].deviance) if reached < MIN_AGREEING_SEARCHES else 0.0
    return Found(fits, len(depths), reached, limits=limits, error=error)


def _chance_of_new_minimum(depths: Array) -> float:
    """Estimate the chance that one more search ends at a new minimum (Good and Turing).

    It is the share of the searches so far that ended at a deviance which no other one reached.
    """
    finite = np.sort(depths[np.isfinite(depths)])
    is_apart = np.diff(finite, prepend=-np.inf, append=np.inf) > SIGNIFICANT_GAIN
    return int(np.sum(is_apart[:-1] & is_apart[1:])) / len(depths)


def _unpredicted(fitter: Fitter, fits: list[Fit], limits: list[GaussianLimit]) -> Fit | None:
    """Return the lowest fit that no Gaussian limit predicts, and that so needs one of its own."""
    for fit in fits:
        is_predicted = any(limit.predicts_nuisances(fitter, fit) for limit in limits)
        if np.isfinite(fit.deviance) and not is_predicted:
            return fit
    return None


def _independent_searches(
    fitter: Fitter, count: int, budget: Budget, box: Box, data: Array, rng: np.random.Generator
) -> Search | None:
    """Run rough searches that each start at random, and then try the mirror image of their minimum.

    The result is None if nothing in the model could have a second minimum.
    """
    likelihood, size, is_free = fitter.likelihood, len(fitter.scale), np.any(box.lower < box.upper)
    sm = np.clip(np.zeros(size), box.lower, box.upper)
    starts = random_starts(fitter, np.tile(sm, (count, 1)), box, data, rng, True)
    if starts is None:
        return None
    # Every fourth start fits its nuisance parameters first, with the coefficients fixed. That finds
    # the minima in which large pulls cancel the EFT effect.
    c, held = starts[::4, :size], slice(None, None, 4)
    if is_free:
        starts[held] = fitter.rough(starts[held], Box(c, c), data, RANDOM_START_EVALUATIONS).x
    search = Search(fitter.roughly(), starts, box, data, budget)
    if is_free:
        # For large coefficients the square terms dominate, so the image is taken about the turning
        # point of the surface at the SM.
        limit = GaussianLimit(Fit(likelihood, sm, likelihood.nuisances.nominal, 0.0), box, data)
        ends = search.best.x
        mirrored = np.clip(2 * limit.surface.vertex - ends[:, :size], box.lower, box.upper)
        search.try_starts(np.arange(count), limit.starts(mirrored, ends), RANDOM_START_EVALUATIONS)
    search.try_second_minima()
    return search
