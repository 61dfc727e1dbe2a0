"""Normal equations in compiled code: A = BᵀB, its Cholesky factor A = UᵀU, and solving with U.

Only the upper triangles of A and U mean anything. Every matrix must come from ``empty_matrix``,
which pads the rows to a multiple of eight numbers, the width of a SIMD vector.

Large matrices go to BLAS and LAPACK. Those see our matrices transposed, so they get the flag
``LOWER``. For a small matrix they spend much of their time on copying, and every step of a fit
needs such a factorisation. Small matrices are therefore factorised here, by the blocked algorithm
of Golub and Van Loan, *Matrix Computations*, section 4.2. A block has eight rows and eight columns,
and fits into the processor's registers.
"""

from __future__ import annotations

import math

from pyhf_eft.compiled.blas import LOWER, PLAIN, RIGHT, TRANSPOSED, potrf, syrk, trsm, trsv
from pyhf_eft.compiled.inner import compiled
from pyhf_eft.compiled.lanes import WIDTH, LaneArray, empty_lanes, lanes, zero_block
from pyhf_eft.polynomial import Array

#: Matrices with more rows than this go to BLAS. Up to here our blocks were measured to be two to
#: three times as fast with AVX-512, and about as fast with AVX2. Beyond it they leave the cache.
MAX_SMALL_SIZE = 128


def empty_matrix(*shape: int) -> Array:
    """Allocate a matrix of zeros, or a stack of them, with its rows padded to SIMD vectors."""
    vectors = math.ceil(shape[-1] / WIDTH)
    return empty_lanes(*shape[:-1], vectors).reshape(*shape[:-1], vectors * WIDTH)


@compiled
def gram(matrix: Array, target: Array) -> None:
    """target = matrixᵀ matrix."""
    (size, width), count = target.shape, len(matrix)
    if size > MAX_SMALL_SIZE:
        syrk((LOWER, PLAIN, size, count, 1.0, matrix, width, 0.0, target, width))
        return
    for first in range(0, size, WIDTH):
        for j in range(first // WIDTH, width // WIDTH):
            block = zero_block()
            _add_products(block, matrix, first, matrix, j, count)
            for i in range(WIDTH):
                if first + i < size:
                    lanes(target[first + i])[j] = block[i]


@compiled
def cholesky(matrix: Array, size: int) -> bool:
    """Replace the leading block of A by U. Return False if it is not positive definite."""
    if size > MAX_SMALL_SIZE:
        return potrf((LOWER, size, matrix, matrix.shape[1], 0)) == 0
    end = (size + WIDTH - 1) // WIDTH
    for first in range(0, size, WIDTH):
        _subtract_earlier_blocks(matrix, first, size, matrix, first // WIDTH, end)
        for row in range(first, min(first + WIDTH, size)):
            _subtract_within_block(matrix, first, row, matrix, first // WIDTH, end)
            if not matrix[row, row] > 0:
                return False
            _divide(matrix[row], math.sqrt(matrix[row, row]), first // WIDTH, end)
    return True


@compiled
def whiten_columns(factor: Array, matrix: Array) -> None:
    """matrix = U⁻ᵀ matrix."""
    size, width = len(factor), matrix.shape[1]
    if size > MAX_SMALL_SIZE and width:
        stride = factor.shape[1]
        trsm((RIGHT, LOWER, TRANSPOSED, PLAIN, width, size, 1.0, factor, stride, matrix, width))
        return
    for first in range(0, size, WIDTH):
        _subtract_earlier_blocks(factor, first, size, matrix, 0, width // WIDTH)
        for row in range(first, min(first + WIDTH, size)):
            _subtract_within_block(factor, first, row, matrix, 0, width // WIDTH)
            _divide(matrix[row], factor[row, row], 0, width // WIDTH)


@compiled
def solve_lower(factor: Array, vector: Array, size: int) -> None:
    """vector = U⁻ᵀ vector, with the leading block of U."""
    if size:
        trsv((LOWER, PLAIN, PLAIN, size, factor, factor.shape[1], vector, 1))


@compiled
def solve_upper(factor: Array, vector: Array, size: int) -> None:
    """vector = U⁻¹ vector, with the leading block of U."""
    if size:
        trsv((LOWER, TRANSPOSED, PLAIN, size, factor, factor.shape[1], vector, 1))


@compiled
def _add_products(
    block: LaneArray, left: Array, first: int, right: Array, j: int, count: int
) -> None:
    """block[i] += Σ left[k, first + i] × SIMD vector j of right[k], for all k < ``count``."""
    for k in range(count):
        factors, vector = left[k, first:], lanes(right[k])[j]
        for i in range(WIDTH):
            block[i] += factors[i] * vector


@compiled
def _subtract_earlier_blocks(
    factor: Array, first: int, size: int, matrix: Array, start: int, end: int
) -> None:
    """Subtract the contributions of all rows before ``first`` from rows first to first + 7.

    Only the SIMD vectors from ``start`` up to ``end`` of each row are changed.
    """
    for j in range(start, end):
        block = zero_block()
        _add_products(block, factor, first, matrix, j, first)
        for i in range(WIDTH):
            if first + i < size:
                lanes(matrix[first + i])[j] -= block[i]


@compiled
def _subtract_within_block(
    factor: Array, first: int, row: int, matrix: Array, start: int, end: int
) -> None:
    """Subtract the contributions of rows first to row − 1 from a row.

    Only its SIMD vectors from ``start`` up to ``end`` are changed.
    """
    for j in range(start, end):
        rest = lanes(matrix[row])[j]
        for k in range(first, row):
            rest -= factor[k, row] * lanes(matrix[k])[j]
        lanes(matrix[row])[j] = rest


@compiled
def _divide(row: Array, divisor: float, start: int, end: int) -> None:
    inverse = 1 / divisor
    for j in range(start, end):
        lanes(row)[j] *= inverse
