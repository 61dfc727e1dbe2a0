"""Which of the known points lie next to new ones."""

from __future__ import annotations

import numpy as np
from scipy import spatial

from pyhf_eft.polynomial import Array

#: In a plane, which can have very many points, the opposite one is among this many nearest ones.
_CANDIDATES = 32


def nearest_pairs(known: Array, points: Array, but_itself: bool) -> list[list[int]]:
    """For each point, the row of the nearest known one, and of the nearest on its opposite side.

    Either is left out if there is none. ``but_itself`` ignores a known point at the same place.
    """
    if not len(known):
        return [[] for _ in points]
    if known.shape[1] > 1 and len(known) > _CANDIDATES:
        tree = spatial.KDTree(known, compact_nodes=False, balanced_tree=False)
        rows = np.sort(tree.query(points, _CANDIDATES)[1], axis=1)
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
