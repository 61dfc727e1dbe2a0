"""Find the known points that lie next to new ones, by a k-d tree if there are many."""

from __future__ import annotations

import numpy as np
from scipy import spatial

from pyhf_eft.polynomial import Array

#: In a plane, the neighbour on the opposite side is looked for among this many nearest points. On a
#: grid they reach about three cells in every direction.
_MAX_CANDIDATES = 32


def nearest_pairs(known: Array, points: Array, but_itself: bool) -> list[list[int]]:
    """For each point, return the rows of the nearest known point and of the nearest opposite it.

    Two known points are opposite if, seen from the point, their directions differ by more than a
    right angle. Either is left out if it does not exist. With ``but_itself``, a known point at the
    same place is ignored.
    """
    if not len(known):
        return [[] for _ in points]
    if known.shape[1] > 1 and len(known) > _MAX_CANDIDATES:
        tree = spatial.KDTree(known, compact_nodes=False, balanced_tree=False)
        rows = np.sort(tree.query(points, _MAX_CANDIDATES)[1], axis=1)
    else:
        rows = np.tile(np.arange(len(known)), (len(points), 1))
    gaps, each = known[rows] - points[:, None], np.arange(len(points))
    distances = np.einsum("pkc,pkc->pk", gaps, gaps)
    if but_itself:
        distances[distances == 0] = np.inf
    first = distances.argmin(axis=1)
    opposite = np.where(np.einsum("pkc,pc->pk", gaps, gaps[each, first]) < 0, distances, np.inf)
    second = opposite.argmin(axis=1)
    pairs = np.column_stack([rows[each, first], rows[each, second]])
    exists = np.isfinite(np.column_stack([distances[each, first], opposite[each, second]]))
    return [pair[mask].tolist() for pair, mask in zip(pairs, exists, strict=True)]
