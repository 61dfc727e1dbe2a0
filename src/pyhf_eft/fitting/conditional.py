"""Conditional fits at many tested points, by continuation from the fits at points nearby.

Each point starts from the minima of its neighbours, from the minima of the Gaussian limit, and from
a few random starts. That is cheap enough for the thousands of points of a scan, but in general it
does not guarantee the lowest minimum. The points on which a result rests are therefore searched
again; see ``Profile.search_thoroughly``.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyhf_eft.distributions.base import Q_RESOLUTION
from pyhf_eft.fitting.box import Box
from pyhf_eft.fitting.fit import Fit, evaluated
from pyhf_eft.fitting.gaussian_limit import GaussianLimit
from pyhf_eft.fitting.global_search import Found, affordable_starts, as_fits
from pyhf_eft.fitting.problem import Problem
from pyhf_eft.fitting.search import Budget, Search
from pyhf_eft.polynomial import Array
from pyhf_eft.surfaces.lowest import CHAINS

#: A local minimum is followed to the next point if it lies at most this far above the lowest one. A
#: higher minimum is unlikely to be the lowest at a point nearby, and a larger value costs more
#: fits.
MAX_FOLLOWED_Q = 10.0
#: The most minima that are followed from one point to the next. Each costs a fit at every point,
#: and eight are enough for all the mirror images of three profiled coefficients.
MAX_FOLLOWED_MINIMA = 8
#: The share of ``affordable_starts`` that each point gets as random starts. The smallest models get
#: two for each point, and the largest get one for every sixteen points.
_RANDOM_START_SHARE = 1 / 32
#: The most random starts for each point on average. Successful starts earn more, and this limit
#: bounds the time of a scan of a likelihood with many minima.
_MAX_RANDOM_STARTS = 12
#: In one round, each point gets on average at most this many times ``affordable_starts`` as starts
#: at second minima of nuisance parameters. A large datacard suggests hundreds, and only the
#: thorough search tries them all.
_SECOND_MINIMA_FACTOR = 2


def conditional_minima(
    problem: Problem,
    points: Array,
    sources: Sequence[Sequence[Fit]],
    limits: Sequence[GaussianLimit],
    seed: int | None,
    lowest: float,
) -> list[Found]:
    """Return the local minima at each tested point.

    ``sources`` holds, for each point, the fits nearby from which it starts, with the best one
    first. ``limits`` are the Gaussian limits whose minima give further starts. ``lowest`` is the
    deviance of the global fit; a point that reaches it needs no further starts.

    A ``seed`` of None marks a second try at points that already have a fit. They then start from
    their sources alone, and a fit that fails raises no error.
    """
    likelihood, data = problem.likelihood, problem.data
    if not (problem.profiled or len(likelihood.nuisances.start)):
        return [Found([fit], complete=True) for fit in evaluated(likelihood, points, data)]
    from_sources = [_starts_at(point, fits) for point, fits in zip(points, sources, strict=True)]
    size = len(problem.mask)
    box = problem.box.fixing(problem.mask, np.array([starts[0, :size] for starts in from_sources]))
    boxes = [Box(*pair) for pair in zip(box.lower, box.upper, strict=True)]
    if not likelihood.counts:
        may_search = seed is not None and affordable_starts(likelihood) >= CHAINS
        return [
            _on_surface(limits[0], one, starts, seed if may_search else None, lowest)
            for one, starts in zip(boxes, from_sources, strict=True)
        ]
    fitter, count = problem.fitter, affordable_starts(likelihood, fewest=2)
    second_minima = 0 if seed is None else _SECOND_MINIMA_FACTOR * count
    budget = Budget(
        MAX_FOLLOWED_Q,
        _RANDOM_START_SHARE * count,
        _MAX_RANDOM_STARTS,
        count,
        second_minima,
        MAX_FOLLOWED_MINIMA,
        # Rough fits of one minimum can lie far apart along a valley of the profiled coefficients,
        # and would then fill the list with copies.
        finishes_all=bool(problem.profiled),
    )
    first = fitter.normalised(np.array([starts[0] for starts in from_sources]), data)
    search, further = Search(fitter, first, box, data, budget), []
    for one, starts, best, deviance in zip(boxes, from_sources, *search.best[:2], strict=True):
        if deviance < lowest + Q_RESOLUTION:
            further.append(starts[:0])
        elif problem.profiled:
            used = () if seed is None else limits
            predicted = [limit.other_starts(one, best, MAX_FOLLOWED_Q) for limit in used]
            further.append(np.vstack([*predicted, starts[1:]])[: max(count // 2, 2)])
        # A neighbour's fit is tried only if its θ is clearly different, since it would otherwise be
        # likely to end at the same minimum.
        else:
            differs = fitter.separation(starts[1:, size:], best[size:]) > 1
            further.append(starts[1:][differs][:count])
    owners = np.repeat(np.arange(len(points)), [len(starts) for starts in further])
    search.try_starts(owners, fitter.normalised(np.vstack(further), data))
    rng = None if seed is None else np.random.default_rng(seed)
    found = search.run(rng).fits(must_converge=seed is not None)
    rows = zip(found, search.best.converged.tolist(), strict=True)
    return [Found(fits[:MAX_FOLLOWED_MINIMA], converged=converged) for fits, converged in rows]


def _starts_at(point: Array, fits: Sequence[Fit]) -> Array:
    """Turn fits at other points into starts (c, θ) at this tested point."""
    starts = np.array([fit.x for fit in fits])
    starts[:, : len(point)] = point
    return starts


def _on_surface(
    limit: GaussianLimit, box: Box, hints: Array, seed: int | None, lowest: float
) -> Found:
    """Return the minima of a Gaussian measurement, which need no fit of nuisance parameters."""
    # The SM of the profiled coefficients is a start too, since a divisor is most likely to be
    # positive there.
    hints = np.vstack([hints, np.clip(0.0, box.lower, box.upper)])
    found = as_fits(limit, limit.minima(box, hints), np.inf)
    is_open = found.fits[0].deviance > lowest + Q_RESOLUTION and not limit.is_enclosed
    if seed is not None and is_open and not found.complete:
        found = as_fits(limit, limit.minima(box, hints, seed), np.inf)
    return replace(found, fits=found.fits[:MAX_FOLLOWED_MINIMA])
