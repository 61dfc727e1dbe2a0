"""Move numbers between the rows of an ordinary table and an array of SIMD vectors.

Row ``group[i]`` of the table goes with lane i, and column j with vector ``first`` + j. Blocks of
eight columns are transposed in ``room``, which is an array of eight vectors.
"""

from __future__ import annotations

from pyhf_eft.compiled.inner import compiled
from pyhf_eft.compiled.lanes import WIDTH, lanes, read, transpose, write
from pyhf_eft.polynomial import Array


@compiled
def rows_to_lanes(table: Array, group: Array, vectors: Array, first: int, room: Array) -> None:
    """Copy rows into lanes. Idle lanes repeat the last row.

    The last block is filled up with zeros, so up to seven further vectors are overwritten.
    """
    columns, last = table.shape[1], len(group) - 1
    for j in range(0, columns, WIDTH):
        for lane in range(WIDTH):
            lanes(room)[lane] = read(table[group[min(lane, last)]], j, columns)
        transpose(lanes(room), 0, lanes(vectors[first + j :]))


@compiled
def lanes_to_rows(vectors: Array, first: int, table: Array, group: Array, room: Array) -> None:
    """Copy lanes into rows. Up to seven further vectors are read, but not used."""
    columns = table.shape[1]
    for j in range(0, columns, WIDTH):
        transpose(lanes(vectors), first + j, lanes(room))
        for lane, row in enumerate(group):
            write(table[row], j, columns, lanes(room)[lane])
