"""The linear algebra of a Newton step on a surface, with one problem in each SIMD lane.

The Jacobian J is stored by blocks, as ``tables`` describes. Of a symmetric matrix, only the lower
triangle is used.
"""

from __future__ import annotations

from pyhf_eft.compiled.inner import compiled
from pyhf_eft.compiled.lanes import LaneArray, Lanes, spread, sqrt, where
from pyhf_eft.surfaces.descent.tables import Tables


@compiled
def add_jacobian(
    tables: Tables, slopes: LaneArray, factor: float, step: LaneArray, rows: LaneArray
) -> None:
    """rows += factor J step."""
    blocks = tables.blocks
    for block in range(len(blocks) - 1):
        entry = blocks[block, 2]
        for variable in tables.variables[blocks[block, 1] : blocks[block + 1, 1]]:
            amount = factor * step[variable]
            for row in range(blocks[block, 0], blocks[block + 1, 0]):
                rows[row] += amount * slopes[entry]
                entry += 1


@compiled
def transposed(
    tables: Tables, slopes: LaneArray, rows: LaneArray, result: LaneArray, size: int
) -> None:
    """result = Jᵀ rows."""
    blocks = tables.blocks
    for j in range(size):
        result[j] = 0.0
    for block in range(len(blocks) - 1):
        entry = blocks[block, 2]
        for variable in tables.variables[blocks[block, 1] : blocks[block + 1, 1]]:
            total = spread(0.0)
            for row in range(blocks[block, 0], blocks[block + 1, 0]):
                total += slopes[entry] * rows[row]
                entry += 1
            result[variable] += total


@compiled
def gram(tables: Tables, slopes: LaneArray, matrix: LaneArray, size: int) -> None:
    """matrix = Jᵀ J, two rows and two columns at a time."""
    blocks = tables.blocks
    for i in range(size * size):
        matrix[i] = 0.0
    for block in range(len(blocks) - 1):
        variables = tables.variables[blocks[block, 1] : blocks[block + 1, 1]]
        first, height, last = (
            blocks[block, 2],
            blocks[block + 1, 0] - blocks[block, 0],
            len(variables) - 1,
        )
        for i in range(0, last + 1, 2):
            for j in range(0, i + 1, 2):
                i2, j2 = min(i + 1, last), min(j + 1, last)
                a = b = c = d = spread(0.0)
                for row in range(first, first + height):
                    upper, lower = slopes[row + i * height], slopes[row + i2 * height]
                    left, right = slopes[row + j * height], slopes[row + j2 * height]
                    a += upper * left
                    b += upper * right
                    c += lower * left
                    d += lower * right
                matrix[variables[i] * size + variables[j]] += a
                if j < i:
                    matrix[variables[i] * size + variables[j2]] += b
                if i < i2:
                    matrix[variables[i2] * size + variables[j]] += c
                    matrix[variables[i2] * size + variables[j2]] += d


@compiled
def cholesky(
    matrix: LaneArray,
    bend: LaneArray,
    share: Lanes,
    units: LaneArray,
    damping: Lanes,
    factor: LaneArray,
    size: int,
) -> Lanes:
    """Factorise matrix − share × bend, scaled by ``units`` and damped, by Cholesky's method.

    The result is the mask of the lanes in which the matrix is positive definite. The diagonal of
    the factor is stored as its inverse.
    """
    positive = spread(1.0)
    for i in range(size):
        for j in range(i + 1):
            even = (matrix[i * size + j] - share * bend[i * size + j]) * units[i] * units[j]
            # Two separate sums let the processor work on both at once.
            odd = spread(0.0)
            for k in range(0, j - 1, 2):
                even -= factor[i * size + k] * factor[j * size + k]
                odd -= factor[i * size + k + 1] * factor[j * size + k + 1]
            if j % 2:
                even -= factor[i * size + j - 1] * factor[j * size + j - 1]
            if j < i:
                factor[i * size + j] = (even + odd) * factor[j * size + j]
            else:
                pivot = even + odd + damping
                positive = where(pivot > 0.0, positive, 0.0)
                factor[i * size + i] = where(pivot > 0.0, 1.0 / sqrt(pivot), 0.0)
    return positive > 0.0


@compiled
def solve(
    factor: LaneArray, units: LaneArray, vector: LaneArray, result: LaneArray, size: int
) -> None:
    """result = the inverse of the factorised matrix times the vector."""
    for i in range(size):
        total = vector[i] * units[i]
        for k in range(i):
            total -= factor[i * size + k] * result[k]
        result[i] = total * factor[i * size + i]
    for i in range(size - 1, -1, -1):
        value = result[i] * factor[i * size + i]
        for k in range(i):
            result[k] -= factor[i * size + k] * value
        result[i] = value * units[i]
