"""The minima at many tested points, each followed from the fits nearby."""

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

#: Minima up to this far above the lowest are followed, since they can be the lowest nearby.
MAX_FOLLOWED_Q = 10.0
#: The most minima of one point that are followed to the next.
MAX_FOLLOWED_MINIMA = 8
#: Random starts for each point: this share of what is affordable, and at most so many.
_RANDOM_SHARE, _MOST_RANDOM = 1 / 32, 12
#: The other sides that a point may try, as a multiple of the affordable starts. The points that a
#: result rests on try them all in the end; see ``Profile.search_thoroughly``.
_SIDES = 2


def conditional_minima(
    problem: Problem,
    points: Array,
    sources: Sequence[Sequence[Fit]],
    limits: Sequence[GaussianLimit],
    seed: int | None,
    lowest: float,
) -> list[Found]:
    """For each point, from its ``sources``, the best first, and from the minima of the limits.

    A point whose fit reaches the deviance of the global fit, ``lowest``, needs no further starts.
    Without a seed these are only further tries at points that have a fit. They then start from
    their sources alone, and one that fails raises no error.
    """
    likelihood, data = problem.likelihood, problem.data
    if not (problem.profiled or len(likelihood.nuisances.start)):
        return [Found([fit], complete=True) for fit in evaluated(likelihood, points, data)]
    carried = [_carried(point, fits) for point, fits in zip(points, sources, strict=True)]
    size = len(problem.mask)
    box = problem.box.fixing(problem.mask, np.array([starts[0, :size] for starts in carried]))
    boxes = [Box(*pair) for pair in zip(box.lower, box.upper, strict=True)]
    if not likelihood.counts:
        may_search = seed is not None and affordable_starts(likelihood) >= CHAINS
        return [
            _on_surface(limits[0], one, starts, seed if may_search else None, lowest)
            for one, starts in zip(boxes, carried, strict=True)
        ]
    fitter, count = problem.fitter, affordable_starts(likelihood, fewest=2)
    second_minima = 0 if seed is None else _SIDES * count
    budget = Budget(
        MAX_FOLLOWED_Q,
        _RANDOM_SHARE * count,
        _MOST_RANDOM,
        count,
        second_minima,
        MAX_FOLLOWED_MINIMA,
    )
    first = fitter.normalised(np.array([starts[0] for starts in carried]), data)
    search, further = Search(fitter, first, box, data, budget), []
    for one, starts, best, deviance in zip(boxes, carried, *search.best[:2], strict=True):
        if deviance < lowest + Q_RESOLUTION:
            further.append(starts[:0])
        elif problem.profiled:
            used = () if seed is None else limits
            foreseen = [limit.other_starts(one, best, MAX_FOLLOWED_Q) for limit in used]
            further.append(np.vstack([*foreseen, starts[1:]])[: max(count // 2, 2)])
        else:  # the fits of neighbours lead elsewhere only if they differ
            differs = fitter.separation(starts[1:, size:], best[size:]) > 1
            further.append(starts[1:][differs][:count])
    owners = np.repeat(np.arange(len(points)), [len(starts) for starts in further])
    search.try_starts(owners, fitter.normalised(np.vstack(further), data))
    rng = None if seed is None else np.random.default_rng(seed)
    found = search.run(rng).fits(must_converge=seed is not None)
    rows = zip(found, search.best.converged.tolist(), strict=True)
    return [Found(fits[:MAX_FOLLOWED_MINIMA], converged=converged) for fits, converged in rows]


def _carried(point: Array, fits: Sequence[Fit]) -> Array:
    """The fits as starts (c, θ) at a tested point."""
    starts = np.array([fit.x for fit in fits])
    starts[:, : len(point)] = point
    return starts


def _on_surface(
    limit: GaussianLimit, box: Box, hints: Array, seed: int | None, lowest: float
) -> Found:
    # At the SM of the profiled coefficients a divisor is most likely to be positive.
    hints = np.vstack([hints, np.clip(0.0, box.lower, box.upper)])
    found = as_fits(limit, limit.minima(box, hints), np.inf)
    is_open = found.fits[0].deviance > lowest + Q_RESOLUTION and not limit.is_enclosed
    if seed is not None and is_open and not found.complete:
        found = as_fits(limit, limit.minima(box, hints, seed), np.inf)
    return replace(found, fits=found.fits[:MAX_FOLLOWED_MINIMA])
