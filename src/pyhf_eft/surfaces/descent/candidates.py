"""For many data points, find the best candidate start in each cluster, by comparing with all.

Each SIMD lane holds one data point.
"""

from __future__ import annotations

import math

import numpy as np

from pyhf_eft.compiled.kernels import kernel
from pyhf_eft.compiled.lanes import WIDTH, absolute, empty_lanes, lanes, spread, where
from pyhf_eft.polynomial import Array

#: A candidate whose score is this close to a row's known one is the point that the row has already.
#: The two scores then differ by rounding alone.
_SAME_SCORE = 1e-9


def best_of(data: Array, slope: Array, intercept: Array, group: Array, known: Array) -> Array:
    """Return the highest score and its point's index, for each row of the data and each group.

    Point i is in ``group[i]``, and scores ``slope[i]`` · data + ``intercept[i]``. Points with a
    row's ``known`` score are left out.
    """
    groups, size = int(group.max()) + 1, data.shape[1]
    found = np.empty((len(data), 2 * groups))
    form = np.ascontiguousarray(np.column_stack([slope, intercept]))
    rows = np.ascontiguousarray(np.column_stack([data, known]))
    _best_of(
        rows, form, group.astype(np.int64), empty_lanes(size + 1), empty_lanes(2 * groups), found
    )
    return found.reshape(len(data), groups, 2)


@kernel
def _best_of(rows: Array, form: Array, group: Array, own: Array, top: Array, found: Array) -> None:
    size, z, best = rows.shape[1] - 1, lanes(own), lanes(top)
    for first in range(0, len(rows), WIDTH):
        count = min(WIDTH, len(rows) - first)
        for lane in range(count):
            for k in range(size + 1):
                own[k, lane] = rows[first + lane, k]
        for g in range(0, len(top), 2):
            best[g], best[g + 1] = -math.inf, 0.0
        for i in range(len(form)):
            score, g = spread(form[i, size]), 2 * group[i]
            for k in range(size):
                score += form[i, k] * z[k]
            higher = (score > best[g]) & (absolute(score - z[size]) > _SAME_SCORE)
            best[g], best[g + 1] = where(higher, score, best[g]), where(higher, i, best[g + 1])
        for lane in range(count):
            for g in range(len(top)):
                found[first + lane, g] = top[g, lane]
