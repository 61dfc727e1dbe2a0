"""Sums and products of vectors for compiled code, on rows that are contiguous in memory."""

from __future__ import annotations

from pyhf_eft.compiled.blas import PLAIN, TRANSPOSED, gemv
from pyhf_eft.compiled.inner import compiled
from pyhf_eft.compiled.lanes import WIDTH, add_up, read, spread, write
from pyhf_eft.polynomial import Array


@compiled
def dot(a: Array, b: Array) -> float:
    """The sum of a[i] b[i] over the length of a."""
    last = len(a) & -WIDTH
    total = read(a, last, len(a)) * read(b, last, len(a))
    for i in range(0, last, WIDTH):
        total += read(a, i, i + WIDTH) * read(b, i, i + WIDTH)
    return add_up(total)


@compiled
def add_multiple(target: Array, factor: float, a: Array) -> None:
    """target += factor a, over the length of a."""
    last = len(a) & -WIDTH
    for i in range(0, last, WIDTH):
        write(target, i, i + WIDTH, read(target, i, i + WIDTH) + factor * read(a, i, i + WIDTH))
    write(target, last, len(a), read(target, last, len(a)) + factor * read(a, last, len(a)))


@compiled
def set_multiple(target: Array, factor: float, a: Array) -> None:
    """target = factor a, over the length of a."""
    last = len(a) & -WIDTH
    for i in range(0, last, WIDTH):
        write(target, i, i + WIDTH, factor * read(a, i, i + WIDTH))
    write(target, last, len(a), factor * read(a, last, len(a)))


@compiled
def multiply(target: Array, a: Array) -> None:
    """target[i] *= a[i], over the length of a."""
    last = len(a) & -WIDTH
    for i in range(0, last, WIDTH):
        write(target, i, i + WIDTH, read(target, i, i + WIDTH) * read(a, i, i + WIDTH))
    write(target, last, len(a), read(target, last, len(a)) * read(a, last, len(a)))


@compiled
def fill(target: Array, value: float) -> None:
    """Set every entry."""
    for i in range(0, len(target), WIDTH):
        write(target, i, len(target), spread(value))


@compiled
def add_product(target: Array, matrix: Array, first: int, vector: Array) -> None:
    """target += matrix vector, over the columns from ``first`` on that the vector has too."""
    rows, width = matrix.shape
    count = min(width, len(vector)) - first
    if count > 0:
        part, own = matrix[0, first:], vector[first:]
        gemv((TRANSPOSED, count, rows, 1.0, part, width, own, 1, 1.0, target, 1))


@compiled
def add_rows(target: Array, factor: float, weights: Array, matrix: Array) -> None:
    """target += factor weights matrix, over the columns that the target has too."""
    rows, width = matrix.shape
    count = min(width, len(target))
    if count:
        gemv((PLAIN, count, rows, factor, matrix, width, weights, 1, 1.0, target, 1))
