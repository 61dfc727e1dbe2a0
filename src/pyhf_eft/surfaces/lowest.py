"""The local minima of the distance from a surface to one target, with the evidence for them.

They are solved for where the terms allow it. Otherwise a descent from every box of an enclosure
finds them all. Without an enclosure, independent chains each start at random and then hop: they
flip the signs of a few coefficients of their best point, descend, and keep what is lower. That has
no guarantee, but a minimum is well established when several chains reach it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyhf_eft.polynomial import Array
from pyhf_eft.ratios import Ratios
from pyhf_eft.surfaces.enclosure import Enclosure
from pyhf_eft.surfaces.surface import SAME_POINT, Surface

#: The chains, and how many independent searches must reach a minimum to establish it.
CHAINS, MIN_AGREEING_SEARCHES = 16, 3
#: Minima whose squared distances differ by less than this are equally low.
SAME_DEPTH = 1e-4
#: The random starts of each chain for each variable, and the most; and its hops in one round.
_STARTS, _MAX_STARTS, _HOPS = 3, 12, 4
#: The starts far out, times the variables: among many, a random start there is of little use.
_FAR_STARTS = 1024
#: The most rounds, and for how many variables a search goes on for one more round without a gain.
_MAX_ROUNDS, _VARIABLES_PER_ROUND = 40, 10
#: The tolerance and the steps of a descent. Searching needs less precision than the result.
_SEARCH, _FINAL = (1e-5, 150), (1e-13, 300)
#: The lowest point has not converged if this many final descents in a row each lower its distance
#: by the second number of σ.
_MAX_DESCENTS, _STILL_FALLING = 10, 0.005
#: How many distinct minima of the chains are kept, and how many get the final precision.
_KEPT, _POLISHED = 16, 8
#: More minima than this in an enclosure lie along a flat direction, and cannot all be listed.
_MAX_ENCLOSED = 256
#: Minima that differ by this share of their value, or of a scale, may be separate islands.
_ISLAND = 0.15
#: A branch is within reach of the noise up to this squared distance.
_REACH = 12.0
#: The most branches that are followed.
_BRANCHES = 6


class SurfaceMinima(NamedTuple):
    """Distinct local minima and their squared distances, nearest first."""

    points: Array
    distances: Array
    #: How many of the ``CHAINS`` reached the first; None if there were no chains.
    reached: int | None = None
    #: Whether no minimum can be missing: at all, or within the window of the enclosure.
    complete: bool = False
    #: False if the descent to the first ran out of steps.
    converged: bool = True


def solved(surface: Surface, target: Array) -> SurfaceMinima | None:
    """The minima of a surface that needs no search. Those of a ratio come from a fine grid."""
    points = surface.solve(target)
    if points is None:
        return None
    found = _distinct(surface, target, points, None, len(points))
    return found._replace(complete=not isinstance(surface.curve, Ratios))


def enclosed(surface: Surface, target: Array, enclosure: Enclosure, hints: Array) -> SurfaceMinima:
    """The minima in the boxes of an enclosure, which may reach beyond the surface's bounds."""
    starts = np.vstack([hints, enclosure.starts(surface.lower, surface.upper)])
    ends = _descend(surface, target, starts, _SEARCH)[0]
    # Where the first variable is fixed, only the lowest few minima are of any use.
    most = _MAX_ENCLOSED if surface.free[0] else _KEPT
    found = _polished(surface, target, ends, hints[0], most)
    return found._replace(complete=found.converged and len(found.points) < _MAX_ENCLOSED)


def lowest(
    surface: Surface,
    target: Array,
    hints: Array | None = None,
    seed: int = 0,
    search_limit: Array | None = None,
) -> SurfaceMinima:
    """Solve for the minima, or else run the chains until one is established or the rounds run out.

    ``hints`` are more starts. They count as no chain. With a ``search_limit``, there are also
    starts far out, up to halfway there in the logarithm.
    """
    if (exact := solved(surface, target)) is not None:
        return exact
    rng, size = np.random.default_rng(seed), int(surface.free.sum())
    count = CHAINS * min(_STARTS * size, _MAX_STARTS)
    far = 1 + np.sqrt(np.linalg.norm(target))
    starts = rng.permutation(np.vstack([surface.seeds(rng, count // 2, s) for s in (1.0, far)]))
    found = [_descend(surface, target, starts, _SEARCH)]
    points, distances = _best_of_each_chain(*found[0])
    known = np.vstack([*([] if hints is None else hints), surface.anchor])
    if search_limit is not None:
        # Fixed variables far out may need the free ones as far out to cancel them.
        least = np.max(
            np.abs(np.clip(0.0, surface.lower, surface.upper)) / surface.scale, initial=1
        )
        shares = rng.uniform(0, 0.5, (_FAR_STARTS // size, 1))
        spread = least * surface.scale * (search_limit / (least * surface.scale)) ** shares
        known = np.vstack([known, spread * rng.standard_normal(spread.shape)])
    found.append(_descend(surface, target, known, _SEARCH))
    record, quiet = min(distances.min(), found[1][1].min()), 0
    for _ in range(_MAX_ROUNDS):
        established = np.sum(distances < record + SAME_DEPTH) >= MIN_AGREEING_SEARCHES
        if established and quiet >= size // _VARIABLES_PER_ROUND + (size > 2):
            break
        found.append(
            _descend(surface, target, surface.hops(rng, np.tile(points, (_HOPS, 1))), _SEARCH)
        )
        points, distances = _best_of_each_chain(
            np.vstack([points, found[-1][0]]), np.append(distances, found[-1][1])
        )
        quiet = quiet + 1 if distances.min() > record - SAME_DEPTH else 0
        record = min(record, distances.min())
    reached = int(np.sum(distances < record + SAME_DEPTH))
    ends = np.vstack([one[0] for one in found])
    return _polished(surface, target, ends, known[0], _KEPT)._replace(reached=reached)


def minima_near(surface: Surface, target: Array, hints: Array) -> SurfaceMinima:
    """The same, but trusting that the lowest minimum is a hop away from one of the hints."""
    points, distances = _descend(surface, target, hints, _SEARCH)
    best = points[np.argsort(distances)[np.arange(CHAINS) % min(len(hints), _HOPS)]]
    hopped = _descend(surface, target, surface.hops(np.random.default_rng(0), best), _SEARCH)[0]
    return _polished(surface, target, np.vstack([points, hopped]), hints[0], _KEPT)


def branches(surface: Surface, found: SurfaceMinima) -> Array:
    """Of the minima for noise-free data, those that noise can make the lowest. Lowest first."""
    near = found.points[found.distances <= found.distances[0] + _REACH]
    if isinstance(surface.curve, Ratios):  # far out they level off, and a descent ends anywhere
        is_far = np.abs(near - near[0]) > surface.curve.infinite
        near = near[~is_far.any(axis=1)]
    # Copies by a symmetry, or along a flat direction, add nothing. With no more dimensions than
    # variables, however, separate solutions share one prediction, and only their monomials differ.
    looks = surface(near)
    if looks.shape[1] <= surface.free.sum():
        looks = surface.curve.monomials(near) * np.linalg.norm(surface.curve.table, axis=1)
    near = near[_apart(np.arange(len(near)), looks / SAME_POINT, len(near))]
    # Minima in the other variables are many, and must not crowd out those of the first.
    width = max(np.ptp(near[:, 0]) / 4, surface.scale[0])
    islands = _apart(np.arange(len(near)), near[:, :1] / width, _BRANCHES // 2)
    return near[list(dict.fromkeys([*islands, *range(len(near))]))[:_BRANCHES]]


def _descend(
    surface: Surface, target: Array, starts: Array, effort: tuple[float, int]
) -> tuple[Array, Array]:
    points = surface.descend(starts, target[None], np.zeros(len(starts)), *effort)[0]
    return points, _distances(surface, target, points)


def _distances(surface: Surface, target: Array, points: Array) -> Array:
    squares = np.sum((surface(points) - target) ** 2, axis=1)
    return np.where(np.isnan(squares), np.inf, squares)


def _best_of_each_chain(points: Array, distances: Array) -> tuple[Array, Array]:
    """Row i belongs to chain i modulo their number."""
    best = distances.reshape(-1, CHAINS).argmin(axis=0) * CHAINS + np.arange(CHAINS)
    return points[best], distances[best]


def _polished(
    surface: Surface, target: Array, points: Array, near: Array, most: int
) -> SurfaceMinima:
    points, distances, *_ = _distinct(surface, target, points, near, most)
    count = len(points) if most > _KEPT else _POLISHED  # an enclosure vouches for all its minima
    for _ in range(_MAX_DESCENTS):
        before = distances.min()
        points[:count], distances[:count] = _descend(surface, target, points[:count], _FINAL)
        converged = not np.sqrt(1 + distances.min()) + _STILL_FALLING < np.sqrt(1 + before)
        if converged:
            break
    return _distinct(surface, target, points, near, most)._replace(converged=converged)


def _distinct(
    surface: Surface, target: Array, points: Array, near: Array | None, most: int
) -> SurfaceMinima:
    """The nearest of the points that are not the same as a nearer one."""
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
        unlike = _apart(everyone, surface(points[order]) / SAME_POINT, _KEPT)
        kept = np.union1d(kept if surface.free[0] else kept[: most // 4], unlike)
        # Sets and regions are drawn in the first two variables, so the lowest minimum at each of
        # their values must stay too.
        cells = np.round(np.arcsinh(places[:, :2] * SAME_POINT) / _ISLAND) * surface.free[0]
        kept = np.union1d(kept, [i for column in cells.T for i in np.unique(column, True)[1]])
        kept = np.array(_apart(kept, places[kept], len(kept)))
    kept = order[kept]
    return SurfaceMinima(points[kept], distances[kept])


def _apart(order: Array, places: Array, most: int) -> list[int]:
    """The first in order of those whose places differ by more than 1 from all earlier ones."""
    kept: list[int] = []
    while len(order) and len(kept) < most:
        kept.append(order[0])
        apart = np.any(np.abs(places - places[0]) > 1, axis=1)
        order, places = order[apart], places[apart]
    return kept
