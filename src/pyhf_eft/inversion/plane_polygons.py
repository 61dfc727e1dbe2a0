"""Join the slabs of a sweep into closed outlines, and those into islands with their holes."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pyhf_eft.inversion.plane_window import Window
from pyhf_eft.polynomial import Array
from pyhf_eft.results.kinds.region import Island, Ring, signed_area

_Point = tuple[float, float]


class Slab(NamedTuple):
    """The part of a region between the lines at two values of u, as trapezoids.

    ``left`` and ``right`` hold the lower and the upper end of each trapezoid in turn.
    """

    low: float
    high: float
    left: Array
    right: Array


def covers(slabs: Sequence[Slab], points: Array) -> Array:
    """Which of the points (u, v) lie in one of the trapezoids, or on its border."""
    places = np.searchsorted([slab.low for slab in slabs], points[:, 0], side="right") - 1
    is_covered = np.zeros(len(points), dtype=bool)
    for place in np.unique(places):
        (u, v), (low, high, left, right) = points[places == place].T, slabs[place]
        ends = left + np.outer((u - low) / (high - low), right - left)
        is_inside = (ends[:, ::2] <= v[:, None]) & (v[:, None] <= ends[:, 1::2])
        is_covered[places == place] = is_inside.any(axis=1)
    return is_covered


def rings_of(slabs: Sequence[Slab]) -> list[Array]:
    """The border of the union of the trapezoids, with the region on the left of each ring."""
    following: dict[_Point, list[_Point]] = {}

    def add_edge(first: _Point, second: _Point, is_forward: bool) -> None:
        start, end = (first, second) if is_forward else (second, first)
        following.setdefault(start, []).append(end)

    for low, high, left, right in slabs:
        for i, (a, b) in enumerate(zip(left.tolist(), right.tolist(), strict=True)):
            add_edge((low, a), (high, b), i % 2 == 0)
    # Along a line, the border is what only one of the slabs beside it covers.
    places, nothing = [slabs[0].low, *(slab.high for slab in slabs)], np.zeros(0)
    befores, afters = [nothing, *(s.right for s in slabs)], [*(s.left for s in slabs), nothing]
    for u, before, after in zip(places, befores, afters, strict=True):
        for a, b in () if before is after else pairwise(np.union1d(before, after).tolist()):
            on_left, on_right = (np.searchsorted(ends, a, "right") % 2 for ends in (before, after))
            if on_left != on_right:
                add_edge((u, a), (u, b), bool(on_left))
    rings = []
    for start, ends in following.items():
        while ends:
            ring = [start, ends.pop()]
            while ring[-1] != start:
                ring.append(following[ring[-1]].pop())
            rings.append(np.array(ring))
    return rings


def islands_of(rings: Sequence[Array], window: Window) -> list[Island]:
    """The islands in the plane of the coefficients, given the rings in fractions of a window."""
    own = [(signed_area(_as_ring(ring)), _as_ring(ring), ring) for ring in rings]
    outlines = sorted((one for one in own if one[0] > 0), key=lambda one: one[0])
    holes: list[list[Ring]] = [[] for _ in outlines]
    for _, hole, ring in (one for one in own if one[0] < 0):
        # A hole belongs to the smallest outline around it.
        middle = np.mean(hole[:2], axis=0)
        around = (i for i, one in enumerate(outlines) if Island(one[1], ()).contains(*middle))
        holes[next(around, -1)].append(_as_ring(window.points(ring)))
    islands = [
        Island(_as_ring(window.points(ring)), tuple(inner))
        for (_, _, ring), inner in zip(outlines, holes, strict=True)
    ]
    return islands[::-1]


def _as_ring(points: Array) -> Ring:
    return tuple(map(tuple, points.tolist()))
