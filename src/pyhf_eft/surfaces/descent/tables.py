"""A vector of polynomials as sparse tables for its values and derivatives.

Real terms are sparse by data set: the bins of one set depend on the same few coefficients. Rows
that depend on the same coefficients form a *block*, within which the tables are nearly dense.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyhf_eft.compiled.inner import compiled
from pyhf_eft.compiled.lanes import LaneArray, spread
from pyhf_eft.polynomial import Array, Polynomial

#: The number of rows that are multiplied together, so that each input is loaded once for all of
#: them. ``multiply`` is written out for four, whose sums still fit into the vector registers.
PANEL = 4


class Panels(NamedTuple):
    """A sparse matrix. Rows 4i to 4i + 3 have the entries from ``start[i]`` to ``start[i + 1]``."""

    start: Array
    column: Array
    values: Array


class Tables(NamedTuple):
    """Monomial 0 is 1, and each later one is its ``parent`` times its ``variable``."""

    parent: Array
    variable: Array
    #: The row of each component. Rows are sorted by block, and each block is padded.
    row: Array
    #: For each block, and then for their end: the first row, the first of its ``variables``, and
    #: its first slope. Slopes are ordered by block, then by variable, then by row.
    blocks: Array
    variables: Array
    #: From the monomials to the rows and to the slopes, and from the rows to the monomials.
    value: Panels
    slope: Panels
    transposed: Panels
    #: Second derivatives: monomial, two variables, the monomial that is left, and its factor.
    second: Array


@compiled
def multiply(panels: Panels, x: LaneArray, result: LaneArray) -> None:
    """result = panels · x."""
    start, column, values = panels.start, panels.column, panels.values
    for i in range(len(start) - 1):
        a = b = c = d = spread(0.0)
        for e in range(start[i], start[i + 1]):
            entry = x[column[e]]
            a += values[e, 0] * entry
            b += values[e, 1] * entry
            c += values[e, 2] * entry
            d += values[e, 3] * entry
        result[4 * i], result[4 * i + 1], result[4 * i + 2], result[4 * i + 3] = a, b, c, d


def tables_of(curve: Polynomial, one_block: bool = False) -> Tables:
    """The tables of a polynomial. ``one_block`` keeps the rows in order, each with all slopes."""
    powers, used = curve.powers.astype(np.int64), curve.table != 0
    outline, powers_in_slope = _outline(
        powers.tobytes(), powers.shape, used.tobytes(), used.shape, one_block
    )
    numbers = np.append(0.0, curve.table)

    def filled(panels: Panels, factors: Array | float = 1.0) -> Panels:
        return panels._replace(values=numbers[panels.values] * factors)

    return outline._replace(
        value=filled(outline.value),
        slope=filled(outline.slope, powers_in_slope),
        transposed=filled(outline.transposed),
    )


@functools.lru_cache(maxsize=8)
def _outline(
    power_bytes: bytes,
    shape: tuple[int, int],
    used_bytes: bytes,
    table_shape: tuple[int, int],
    one_block: bool,
) -> tuple[Tables, Array]:
    """Return tables that hold 1 + the index of each number, in place of the number.

    All points of a scan share them. The second result is the power by which each entry of the
    slopes is to be multiplied.
    """
    powers = np.frombuffer(power_bytes, dtype=np.int64).reshape(shape)
    used = np.frombuffer(used_bytes, dtype=bool).reshape(table_shape)
    own, parent, variable, lowered = closure(powers)
    depends = (used.T @ (powers > 0).astype(float) > 0) | one_block
    patterns, block_of = np.unique(depends, axis=0, return_inverse=True)
    block_of = block_of.ravel()
    heights = -(-np.bincount(block_of) // PANEL) * PANEL
    widths = patterns.sum(axis=1)
    blocks = np.cumsum([(0, 0, 0), *zip(heights, widths, heights * widths, strict=True)], axis=0)
    order = np.argsort(block_of, kind="stable")
    within = np.empty(len(order), dtype=np.int64)
    within[order] = np.arange(len(order)) - np.searchsorted(block_of[order], block_of[order])
    row, rows, slopes = blocks[block_of, 0] + within, blocks[-1, 0], blocks[-1, 2]

    monomial, component = np.nonzero(used)
    place = 1 + monomial * table_shape[1] + component
    entry, by = sparse.csr_array(powers)[monomial].nonzero()
    block = block_of[component[entry]]
    position = (np.cumsum(patterns, axis=1) - 1)[block, by]
    slope_row = blocks[block, 2] + position * heights[block] + within[component[entry]]
    slope_at = slope_row, lowered[own[monomial[entry]], by]
    count = -(-len(parent) // PANEL) * PANEL
    second = [
        (own[i], j, k, lowered[lowered[own[i], j], k], powers[i, j] * (powers[i, k] - (j == k)))
        for i, present in enumerate(map(np.flatnonzero, powers))
        for j in present
        for k in present[present <= j]
        if powers[i, k] > (j == k)
    ]
    tables = Tables(
        parent=parent,
        variable=variable,
        row=row,
        blocks=blocks,
        variables=np.nonzero(patterns)[1].copy(),
        value=_panels(place, (row[component], own[monomial]), (rows, count)),
        slope=_panels(place[entry], slope_at, (slopes, count)),
        transposed=_panels(place, (own[monomial], row[component]), (count, rows)),
        second=np.array(second, dtype=np.int64).reshape(-1, 5),
    )
    return tables, _panels(powers[monomial[entry], by], slope_at, (slopes, count)).values


def closure(powers: Array) -> tuple[Array, Array, Array, Array]:
    """Number all monomials that divide the given ones, in the order of their degree.

    The results are the index of each given monomial; the parent of each monomial, and the variable
    by which that parent is multiplied; and the index of each monomial divided by each variable,
    where that is possible.
    """
    given = [tuple(np.repeat(np.arange(len(row)), row).tolist()) for row in powers]
    known, waiting = {(), *given}, list(given)
    while waiting:
        monomial = waiting.pop()
        for divisor in {monomial[:i] + monomial[i + 1 :] for i in range(len(monomial))} - known:
            known.add(divisor)
            waiting.append(divisor)
    number = {m: i for i, m in enumerate(sorted(known, key=lambda m: (len(m), m)))}
    lowered = np.zeros((len(number), powers.shape[1]), dtype=np.int64)
    for monomial, index in number.items():
        for i, variable in enumerate(monomial):
            lowered[index, variable] = number[monomial[:i] + monomial[i + 1 :]]
    return (
        np.array([number[m] for m in given], dtype=np.int64),
        np.array([number[m[:-1]] for m in number]),
        np.array([m[-1] if m else 0 for m in number]),
        lowered,
    )


def panels_of(matrix: Array) -> Panels:
    """A dense matrix as panels, with its rows padded."""
    at, height = np.nonzero(matrix), -(-len(matrix) // PANEL) * PANEL
    return _panels(matrix[at], (at[0], at[1]), (height, matrix.shape[1]))


def _panels(values: Array, at: tuple[Array, Array], shape: tuple[int, int]) -> Panels:
    matrix = sparse.csr_array((values, at), shape=shape).tobsr((PANEL, 1))
    matrix.sort_indices()
    start, column = matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32)
    return Panels(start, column, matrix.data.reshape(-1, PANEL))
