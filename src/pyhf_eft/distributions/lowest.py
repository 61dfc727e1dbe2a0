"""The global minimum of the distance from a surface to one target, with the evidence for it.

Independent chains each start at random and then hop: they flip the signs of a few coefficients
of their best point, descend, and keep what is lower. A minimum is well established when several
chains reach it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyhf_eft.distributions.surface import SAME_POINT, Surface
from pyhf_eft.polynomial import Array
from pyhf_eft.ratios import Ratios

#: The chains, and how many of them must reach a minimum to establish it.
CHAINS, ENOUGH = 16, 3
#: Minima whose squared distances differ by less than this are equally low.
EQUALLY_LOW = 1e-4
#: The random starts of each chain for each variable, and the most; and its hops in one round.
_STARTS, _MAX_STARTS, _HOPS = 3, 12, 4
#: The most rounds, and for how many variables a search goes on for one more round without a gain.
_MAX_ROUNDS, _VARIABLES_PER_ROUND = 40, 10
#: Searching needs less precision than the result.
_SEARCH, _FINAL = (1e-5, 150), (1e-13, 300)
#: How many distinct minima are kept, and how many get the final precision.
_KEPT, _POLISHED = 32, 8
#: Minima that are this many scales apart in the first variable may be separate islands.
_ISLAND = 1.0
#: With up to so many variables, random starts find every branch. A branch is within reach of the
#: noise up to the second number in squared distance, and at most so many are followed.
_FEW, _REACH, _BRANCHES = 4, 12.0, 8
#: Of ratios, only branches within so many scales are followed.
_LEVELLED = 100.0


class Lowest(NamedTuple):
    """Distinct local minima and their squared distances, nearest first."""

    points: Array
    distances: Array
    #: How many of the ``CHAINS`` reached the first; None if it was solved for, or not searched for.
    reached: int | None


def lowest(surface: Surface, target: Array, hints: Array | None = None, seed: int = 0) -> Lowest:
    """Solve for the minima, or else search until one is established or the rounds run out.

    ``hints`` are more starts. They count as no chain.
    """
    solved = surface.solve(target)
    if solved is not None:
        return _distinct(surface, target, solved, None)
    rng, size = np.random.default_rng(seed), int(surface.free.sum())
    count = CHAINS * min(_STARTS * size, _MAX_STARTS)
    far = 1 + np.sqrt(np.linalg.norm(target))
    starts = rng.permutation(np.vstack([surface.seeds(rng, count // 2, s) for s in (1.0, far)]))
    found = [_descend(surface, target, starts, _SEARCH)]
    points, distances = _best_of_each_chain(*found[0])
    known = np.vstack([surface.anchor, *([] if hints is None else hints)])
    found.append(_descend(surface, target, known, _SEARCH))
    record, quiet = min(distances.min(), found[1][1].min()), 0
    for _ in range(_MAX_ROUNDS):
        established = np.sum(distances < record + EQUALLY_LOW) >= ENOUGH
        if established and quiet >= size // _VARIABLES_PER_ROUND + (size > 2):
            break
        found.append(
            _descend(surface, target, surface.hops(rng, np.tile(points, (_HOPS, 1))), _SEARCH)
        )
        points, distances = _best_of_each_chain(
            np.vstack([points, found[-1][0]]), np.append(distances, found[-1][1])
        )
        quiet = quiet + 1 if distances.min() > record - EQUALLY_LOW else 0
        record = min(record, distances.min())
    reached = int(np.sum(distances < record + EQUALLY_LOW))
    return _polished(surface, target, found, reached)


def lowest_near(surface: Surface, target: Array, hints: Array) -> Lowest:
    """The same, but trusting that the lowest minimum is a hop away from one of the hints."""
    solved = surface.solve(target)
    if solved is not None:
        return _distinct(surface, target, solved, None)
    found = [_descend(surface, target, hints, _SEARCH)]
    best = found[0][0][np.argsort(found[0][1])[np.arange(CHAINS) % min(len(hints), _HOPS)]]
    found.append(_descend(surface, target, surface.hops(np.random.default_rng(0), best), _SEARCH))
    return _polished(surface, target, found, None)


def branches(surface: Surface, centre: Array) -> Array:
    """The minima for noise-free data at ``centre`` that are within reach, lowest first."""
    if surface.free.sum() <= _FEW:
        return np.zeros((0, len(surface.anchor)))
    found = lowest(surface, centre)
    near = found.points[found.distances <= found.distances[0] + _REACH]
    if isinstance(surface.curve, Ratios):  # far out they level off, and a descent ends anywhere
        is_far = np.abs(near - near[0]) > _LEVELLED * surface.scale
        near = near[~is_far.any(axis=1)]
    # Copies by a symmetry, or along a flat direction, add nothing.
    near = near[_apart(np.arange(len(near)), surface(near) / SAME_POINT, len(near))]
    # Minima in the other variables are many, and must not crowd out those of the first.
    width = max(np.ptp(near[:, 0]) / 4, _ISLAND * surface.scale[0])
    islands = _apart(np.arange(len(near)), near[:, :1] / width, _BRANCHES // 2)
    return near[list(dict.fromkeys([*islands, *range(len(near))]))[:_BRANCHES]]


def _descend(
    surface: Surface, target: Array, starts: Array, effort: tuple[float, int]
) -> tuple[Array, Array]:
    points, scores = surface.descend(starts, target[None], np.zeros(len(starts)), *effort)
    return points, target @ target - scores


def _best_of_each_chain(points: Array, distances: Array) -> tuple[Array, Array]:
    """Row i belongs to chain i modulo their number."""
    best = distances.reshape(-1, CHAINS).argmin(axis=0) * CHAINS + np.arange(CHAINS)
    return points[best], distances[best]


def _polished(
    surface: Surface, target: Array, found: list[tuple[Array, Array]], reached: int | None
) -> Lowest:
    points, distances = (np.concatenate(arrays) for arrays in zip(*found, strict=True))
    rough = points[_different(surface, points, distances)]
    rough[:_POLISHED] = _descend(surface, target, rough[:_POLISHED], _FINAL)[0]
    return _distinct(surface, target, rough, reached)


def _distinct(surface: Surface, target: Array, points: Array, reached: int | None) -> Lowest:
    distances = np.nan_to_num(
        np.sum((surface(points) - target) ** 2, axis=1), nan=np.inf, posinf=np.inf
    )
    kept = _different(surface, points, distances)
    return Lowest(points[kept], distances[kept], reached)


def _different(surface: Surface, points: Array, distances: Array) -> list[int]:
    """The nearest of the points that are not the same as a nearer one."""
    order = np.lexsort(
        (*-np.sign(points.T[::-1]), np.round(distances, 9))
    )  # of equals, the positive
    rank = np.argsort(order)
    # Sets are drawn in the first variable, so the lowest minimum at each of its values must stay,
    # however many lower ones the other variables have.
    islands = _apart(order, points[order, :1] / (_ISLAND * surface.scale[0]), _KEPT // 2)
    # Exact symmetries give many copies of a minimum, which matter only in a set or a region.
    order = order[: 4 * _KEPT]
    places = np.hstack([points[order, :2] / surface.scale[:2], surface(points[order])])
    kept = {*islands, *_apart(order, places / SAME_POINT, _KEPT // 2)}
    return sorted(kept, key=rank.__getitem__)


def _apart(order: Array, places: Array, most: int) -> list[int]:
    """The first in order of those whose places differ by more than 1 from all earlier ones."""
    kept: list[int] = []
    while len(order) and len(kept) < most:
        kept.append(order[0])
        apart = np.abs(places - places[0]).max(axis=1) > 1
        order, places = order[apart], places[apart]
    return kept
