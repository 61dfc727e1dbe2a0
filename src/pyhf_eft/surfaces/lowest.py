"""Find all low local minima of the distance from a surface to one target.

The *target* is the point that stands for the data. There are three methods, from the strongest
guarantee to the weakest:

- ``solved`` uses closed forms where the terms allow it, and then finds every minimum, up to the
  number of sign copies that ``solvable`` lists. For a ratio in one variable it uses a fine grid
  instead.
- ``enclosed`` descends from every box of an enclosure, which holds all minima within its window. Of
  two minima that share a box, it may find only one.
- ``lowest`` runs independent chains of monotonic basin hopping (Wales and Doye, J. Phys. Chem. A
  101 (1997) 5111; Leary, J. Glob. Optim. 18 (2000) 367). Each chain starts at random, flips the
  signs of a few coefficients of its best point, descends, and keeps what is lower. That has no
  guarantee, so the result says how many chains reached the lowest minimum.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyhf_eft.polynomial import Array
from pyhf_eft.ratios import Ratios
from pyhf_eft.surfaces.enclosure import Enclosure
from pyhf_eft.surfaces.surface import SAME_POINT, Surface

#: The number of independent chains. They fill the lanes of the compiled descent twice, and three of
#: them agree on average if a fifth of all chains find the minimum.
CHAINS = 16
#: A minimum is trusted once this many independent searches have reached it. With fewer, one as hard
#: to find could easily have been missed, and the result warns.
MIN_AGREEING_SEARCHES = 3
#: Minima whose squared distances differ by less than this are equally low. It is ten times the
#: tolerance of the descents in a search.
SAME_DEPTH = 1e-4
#: The random starts of each chain for each variable, since the number of minima grows with them.
_STARTS_PER_VARIABLE = 3
#: The most random starts of a chain. With many variables, the time goes into hops instead.
_MAX_STARTS_PER_CHAIN = 12
#: The hops that each chain tries from its best point, before it moves to the lowest of them.
_HOPS_PER_ROUND = 4
#: The number of starts at very large coefficients, times the number of variables. Among many
#: variables a random point that far out is of little use, so they get fewer.
_FAR_STARTS_TIMES_VARIABLES = 1024
#: The most rounds of hops. A search that uses them up reports how few chains agreed.
_MAX_ROUNDS = 40
#: For every ten variables, a search waits one more round without a gain. A hop flips only a few
#: signs, so with many variables it takes longer to try the right ones.
_VARIABLES_PER_IDLE_ROUND = 10
#: The tolerance and the most steps of a descent during the search, which only has to rank minima.
_SEARCH_DESCENT = (1e-5, 150)
#: The tolerance and the most steps of the last descent, which must resolve q near 0.
_FINAL_DESCENT = (1e-13, 300)
#: The most final descents in a row. If the lowest point is still falling after them, it is reported
#: as not converged.
_MAX_FINAL_DESCENTS = 10
#: A point is still falling if one final descent lowers its distance by more than this many σ. That
#: is far less than the error that matters in the end of a set.
_MAX_CONVERGED_FALL = 0.005
#: The most distinct minima that a search reports, unless it has an enclosure and its first variable
#: is free. Each becomes a start at many tested points, and the higher ones seldom matter.
_MAX_KEPT_MINIMA = 16
#: The number of those, lowest first, that get the final precision.
_MAX_POLISHED_MINIMA = 8
#: The most minima that are listed from an enclosure. Six coefficients have 64 mirror images, and
#: four times as many minima usually indicate a flat direction. A list of this length does not count
#: as complete.
_MAX_ENCLOSED_MINIMA = 256
#: Minima whose coefficients differ by this share of their value, or of a scale, may lie in separate
#: islands of a region. One of each such group is kept.
_ISLAND_SPACING = 0.15
#: Noise can make a minimum the lowest if its squared distance is at most this far above the least.
#: A higher one needs a fluctuation of more than 1.7σ toward it.
_MAX_BRANCH_Q = 12.0
#: The most branches that are tried. Each can cost one more descent for every sample or toy.
_MAX_BRANCHES = 6


class SurfaceMinima(NamedTuple):
    """Distinct local minima and their squared distances, nearest first."""

    points: Array
    distances: Array
    #: The number of chains that reached the first minimum, or None if no chains were run.
    reached: int | None = None
    #: Whether the list comes from closed forms or from a finished enclosure. An enclosure covers
    #: only the minima within its window.
    complete: bool = False
    #: False if the descent to the first ran out of steps.
    converged: bool = True
    #: The error of the first distance, if too few chains reached it; see ``depth_error``.
    error: float = 0.0


def depth_error(depths: Array, lowest: float) -> float:
    """Estimate how far another search would end from the lowest depth that few searches reached.

    It is the mean spacing of the lowest results of the independent searches, which also estimates
    the gap to an unseen one below (D. S. Robson and J. H. Whitlock, Biometrika 51 (1964) 33).
    """
    nearest = np.sort(depths[np.isfinite(depths)])[:MIN_AGREEING_SEARCHES]
    return max(float(nearest[-1] - lowest), 0.0) / len(nearest) if len(nearest) else 0.0


def solved(surface: Surface, target: Array) -> SurfaceMinima | None:
    """Return the minima of a surface that needs no search, or else None.

    For a ratio in one variable they come from a fine grid, so they do not count as complete.
    """
    points = surface.solve(target)
    if points is None:
        return None
    found = _distinct(surface, target, points, None, len(points))
    return found._replace(complete=not isinstance(surface.curve, Ratios))


def enclosed(surface: Surface, target: Array, enclosure: Enclosure, hints: Array) -> SurfaceMinima:
    """Return the minima in the boxes of an enclosure, which may be that of a wider surface."""
    starts = np.vstack([hints, enclosure.starts(surface.lower, surface.upper)])
    ends = _descend(surface, target, starts, _SEARCH_DESCENT)[0]
    # Where the first variable is fixed, only the lowest few minima are of any use.
    most = _MAX_ENCLOSED_MINIMA if surface.free[0] else _MAX_KEPT_MINIMA
    found = _polished(surface, target, ends, hints[0], most)
    return found._replace(complete=found.converged and len(found.points) < _MAX_ENCLOSED_MINIMA)


def lowest(
    surface: Surface,
    target: Array,
    hints: Array | None = None,
    seed: int = 0,
    search_limit: Array | None = None,
) -> SurfaceMinima:
    """Return the minima, by basin hopping unless they can be solved for.

    The chains run until enough of them agree, or until the rounds are used up. ``hints`` are
    further starts, which count as no chain. With a ``search_limit``, there are also starts at very
    large coefficients, up to halfway to that limit in the logarithm.
    """
    if (exact := solved(surface, target)) is not None:
        return exact
    rng, size = np.random.default_rng(seed), int(surface.free.sum())
    count = CHAINS * min(_STARTS_PER_VARIABLE * size, _MAX_STARTS_PER_CHAIN)
    # A square term needs about this many scales to reach the target. Half of the starts are spread
    # that much wider.
    far = 1 + np.sqrt(np.linalg.norm(target))
    starts = rng.permutation(np.vstack([surface.seeds(rng, count // 2, s) for s in (1.0, far)]))
    found = [_descend(surface, target, starts, _SEARCH_DESCENT)]
    points, distances = _best_of_each_chain(*found[0])
    known = np.vstack([*([] if hints is None else hints), surface.anchor])
    if search_limit is not None:
        # Fixed variables far out may need the free ones as far out to cancel them.
        least = np.max(
            np.abs(np.clip(0.0, surface.lower, surface.upper)) / surface.scale, initial=1
        )
        shares = rng.uniform(0, 0.5, (_FAR_STARTS_TIMES_VARIABLES // size, 1))
        spread = least * surface.scale * (search_limit / (least * surface.scale)) ** shares
        known = np.vstack([known, spread * rng.standard_normal(spread.shape)])
    found.append(_descend(surface, target, known, _SEARCH_DESCENT))
    lowest_so_far, idle_rounds = min(distances.min(), found[1][1].min()), 0
    for _ in range(_MAX_ROUNDS):
        established = np.sum(distances < lowest_so_far + SAME_DEPTH) >= MIN_AGREEING_SEARCHES
        if established and idle_rounds >= size // _VARIABLES_PER_IDLE_ROUND + (size > 2):
            break
        found.append(
            _descend(
                surface,
                target,
                surface.hops(rng, np.tile(points, (_HOPS_PER_ROUND, 1))),
                _SEARCH_DESCENT,
            )
        )
        points, distances = _best_of_each_chain(
            np.vstack([points, found[-1][0]]), np.append(distances, found[-1][1])
        )
        idle_rounds = idle_rounds + 1 if distances.min() > lowest_so_far - SAME_DEPTH else 0
        lowest_so_far = min(lowest_so_far, distances.min())
    reached = int(np.sum(distances < lowest_so_far + SAME_DEPTH))
    ends = np.vstack([one[0] for one in found])
    error = depth_error(distances, lowest_so_far) if reached < MIN_AGREEING_SEARCHES else 0.0
    minima = _polished(surface, target, ends, known[0], _MAX_KEPT_MINIMA)
    return minima._replace(reached=reached, error=error)


def minima_near(surface: Surface, target: Array, hints: Array) -> SurfaceMinima:
    """Return the minima that descents reach from the hints, or one hop from the best of those."""
    points, distances = _descend(surface, target, hints, _SEARCH_DESCENT)
    best = points[np.argsort(distances)[np.arange(CHAINS) % min(len(hints), _HOPS_PER_ROUND)]]
    hopped = _descend(
        surface, target, surface.hops(np.random.default_rng(0), best), _SEARCH_DESCENT
    )[0]
    return _polished(surface, target, np.vstack([points, hopped]), hints[0], _MAX_KEPT_MINIMA)


def branches(surface: Surface, found: SurfaceMinima) -> Array:
    """Return the branches of a surface, lowest first, given its minima for noise-free data.

    A *branch* is a minimum, such as a mirror image of the true values, that is low enough for noise
    to make it the best fit.
    """
    near = found.points[found.distances <= found.distances[0] + _MAX_BRANCH_Q]
    # Ratios level off at large coefficients, where a descent can end anywhere.
    if isinstance(surface.curve, Ratios):
        is_far = np.abs(near - near[0]) > surface.curve.infinite
        near = near[~is_far.any(axis=1)]
    # Copies by a symmetry, or along a flat direction, add nothing. With no more dimensions than
    # variables, however, separate solutions share one prediction, and only their monomials differ.
    predictions = surface(near)
    if predictions.shape[1] <= surface.free.sum():
        predictions = surface.curve.monomials(near) * np.linalg.norm(surface.curve.table, axis=1)
    near = near[_apart(np.arange(len(near)), predictions / SAME_POINT, len(near))]
    # Minima in the other variables are many, and must not crowd out those of the first.
    width = max(np.ptp(near[:, 0]) / 4, surface.scale[0])
    islands = _apart(np.arange(len(near)), near[:, :1] / width, _MAX_BRANCHES // 2)
    return near[list(dict.fromkeys([*islands, *range(len(near))]))[:_MAX_BRANCHES]]


def _descend(
    surface: Surface, target: Array, starts: Array, effort: tuple[float, int]
) -> tuple[Array, Array]:
    points = surface.descend(starts, target[None], np.zeros(len(starts)), *effort)[0]
    return points, _distances(surface, target, points)


def _distances(surface: Surface, target: Array, points: Array) -> Array:
    squares = np.sum((surface(points) - target) ** 2, axis=1)
    return np.where(np.isnan(squares), np.inf, squares)


def _best_of_each_chain(points: Array, distances: Array) -> tuple[Array, Array]:
    """Return the lowest point of each chain. Row i belongs to chain i modulo their number."""
    best = distances.reshape(-1, CHAINS).argmin(axis=0) * CHAINS + np.arange(CHAINS)
    return points[best], distances[best]


def _polished(
    surface: Surface, target: Array, points: Array, near: Array, most: int
) -> SurfaceMinima:
    """Descend to full precision from the distinct lowest points, and say whether that converged."""
    points, distances, *_ = _distinct(surface, target, points, near, most)
    # An enclosure with a free first variable reports all its minima as exact, so all of them are
    # polished. Otherwise only the lowest few are.
    count = len(points) if most > _MAX_KEPT_MINIMA else _MAX_POLISHED_MINIMA
    for _ in range(_MAX_FINAL_DESCENTS):
        before = distances.min()
        points[:count], distances[:count] = _descend(
            surface, target, points[:count], _FINAL_DESCENT
        )
        converged = not np.sqrt(1 + distances.min()) + _MAX_CONVERGED_FALL < np.sqrt(1 + before)
        if converged:
            break
    return _distinct(surface, target, points, near, most)._replace(converged=converged)


def _distinct(
    surface: Surface, target: Array, points: Array, near: Array | None, most: int
) -> SurfaceMinima:
    """Return the lowest points, without copies of the same minimum.

    If there are ``most`` or more, that many are chosen, and then those that differ in their
    prediction or in the first two variables are added.
    """
    distances = _distances(surface, target, points)
    # Of equal minima, the one nearest to ``near`` comes first, and then the positive one.
    gaps = 0 * points if near is None else points - near
    sizes = np.round(np.log1p(np.abs(gaps / surface.scale).sum(axis=1)), 3)
    order = np.lexsort((*-np.sign(points.T[::-1]), sizes, np.round(distances, 9)))
    places = points[order] / (SAME_POINT * surface.scale)
    everyone = np.arange(len(order))
    kept = np.array(_apart(everyone, places, most))
    if len(kept) == most:
        # Copies of one minimum, by symmetries or along flat directions, must not crowd out those
        # with other predictions. With the first variable fixed, a few copies are enough.
        unlike = _apart(everyone, surface(points[order]) / SAME_POINT, _MAX_KEPT_MINIMA)
        kept = np.union1d(kept if surface.free[0] else kept[: most // 4], unlike)
        # Sets and regions are drawn in the first two variables, so the lowest minimum at each of
        # their values must stay too.
        cells = np.round(np.arcsinh(places[:, :2] * SAME_POINT) / _ISLAND_SPACING) * surface.free[0]
        kept = np.union1d(kept, [i for column in cells.T for i in np.unique(column, True)[1]])
        kept = np.array(_apart(kept, places[kept], len(kept)))
    kept = order[kept]
    return SurfaceMinima(points[kept], distances[kept])


def _apart(order: Array, places: Array, most: int) -> list[int]:
    """The first ``most`` entries of ``order`` whose places differ by over 1 from all before."""
    kept: list[int] = []
    while len(order) and len(kept) < most:
        kept.append(order[0])
        apart = np.any(np.abs(places - places[0]) > 1, axis=1)
        order, places = order[apart], places[apart]
    return kept
