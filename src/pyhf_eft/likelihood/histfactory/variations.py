"""The sparse table of how Combine's variations act, and its two products with vectors of lanes.

A variation changes a yield, or its logarithm, by odd × θ + even × curve; see ``combine_yields``.
The samples of a channel mostly have the same variations, so the table is stored in *blocks* of
eight neighbouring samples, as in the block compressed sparse row format (Im, Yelick and Vuduc, Int.
J. High Perform. Comput. Appl. 18 (2004) 135). One entry then serves eight samples, whose sums stay
in the processor's registers.

A row is a sample in the table of lognormals, and a cell in the table of morphs. All entries of a
block are listed in its first row, and its other rows are empty. ``Sparse.column`` holds the index
of an entry's curve. Its values are the eight odd parts and then the eight even parts, which are 0
for a sample that lacks the variation.
"""

from __future__ import annotations

import numpy as np

from pyhf_eft.compiled.inner import compiled
from pyhf_eft.compiled.lanes import WIDTH, LaneArray, Lanes, lanes, spread
from pyhf_eft.likelihood.histfactory.arrays import CombineScratch, Sparse
from pyhf_eft.polynomial import Array

#: The samples in a block, which is as many vectors as ``zero_block`` holds.
BLOCK = WIDTH


def in_blocks(places: Array, rows: Array, curves: Array, parts: Array) -> Sparse:
    """Build the table from the row, the curve, and the odd and even part of each variation.

    ``places`` has the position of every row within its block.
    """
    stride, place = int(curves.max(initial=0)) + 1, places[rows]
    keys, entry = np.unique((rows - place) * stride + curves, return_inverse=True)
    values = np.zeros((len(keys), 2 * BLOCK))
    values[entry, place], values[entry, BLOCK + place] = parts.T
    start = np.searchsorted(keys, stride * np.arange(len(places) + 1))
    return Sparse(start.astype(np.uint32), (keys % stride).astype(np.uint32), values)


@compiled
def add_changes(block: LaneArray, table: Sparse, row: int, work: CombineScratch) -> None:
    """Add the change that all variations make to each sample of the block that starts at a row."""
    curves = lanes(work.curves)
    for e in range(table.start[row], table.start[row + 1]):
        theta, curve = curves[2 * table.column[e]], curves[2 * table.column[e] + 1]
        parts = table.values[e]
        for i in range(BLOCK):
            block[i] = block[i] + parts[i] * theta + parts[BLOCK + i] * curve


@compiled
def weighted_parts(table: Sparse, e: int, weights: LaneArray) -> tuple[Lanes, Lanes]:
    """The sums of the odd and of the even parts of an entry, with a weight for each sample."""
    parts, odd, even = table.values[e], spread(0.0), spread(0.0)
    for i in range(BLOCK):
        odd += parts[i] * weights[i]
        even += parts[BLOCK + i] * weights[i]
    return odd, even


@compiled
def slope_of(table: Sparse, e: int, place: int, work: CombineScratch) -> Lanes:
    """The derivative in θ of an entry's change to the sample at one place of its block."""
    odd, even = table.values[e, place], table.values[e, BLOCK + place]
    return odd + even * lanes(work.slope)[table.column[e]]
