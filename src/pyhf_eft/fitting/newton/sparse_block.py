"""Solve with K = Jᵀ W J + D, the Hessian's block for the sparse parameters of a large model.

A product with K costs only as much as J has entries, whereas a factorisation grows with the cube of
the number of parameters. So K is solved by conjugate gradients, with its diagonal as the
preconditioner (Nocedal and Wright, *Numerical Optimization*, section 5.1). If that would take
longer than a Cholesky factor, the fit uses such factors from then on.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pyhf_eft.compiled.algebra import add_multiple, dot, fill, multiply, set_multiple
from pyhf_eft.compiled.cholesky import cholesky, empty_matrix, solve_lower, solve_upper
from pyhf_eft.compiled.inner import compiled
from pyhf_eft.likelihood.histfactory.sparse_rows import add_sparse_squares, gather, scatter
from pyhf_eft.likelihood.sparsity import Sparsity
from pyhf_eft.polynomial import Array

#: The iteration ends when the squared residual has fallen to this share. A step is then far more
#: accurate than the Gauss–Newton model that it comes from.
_RESIDUAL_SHARE = 1e-14
#: An operation of a Cholesky factorisation is about this many times as fast as one of a product.
_FACTORISATION_SPEED = 3

#: The values of ``SparseBlock.state``.
ITERATING, NEEDS_FACTOR, HAS_FACTOR = range(3)


class SparseBlock(NamedTuple):
    """The block of one fit. With one more axis in front, it holds those of all fits."""

    #: W, with the local parameters profiled; D; and 1 / the diagonal of K, or 0 if fixed.
    weight: Array
    diagonal: Array
    preconditioner: Array
    #: For each direct parameter, how the sparse ones follow a unit step in it.
    responses: Array
    factor: Array
    state: Array

    @classmethod
    def empty(cls, fits: int, bins: int, direct: int, size: int) -> SparseBlock:
        """Allocate the blocks of several fits."""
        return cls(
            weight=np.zeros((fits, bins if size else 0)),
            diagonal=np.zeros((fits, size)),
            preconditioner=np.zeros((fits, size)),
            responses=np.zeros((fits, direct, size)),
            factor=empty_matrix(fits, size, size),
            state=np.zeros((fits, 1), dtype=np.int64),
        )


class SparseScratch(NamedTuple):
    """The working memory for solving with a block, which all fits of a batch share."""

    sparsity: Sparsity
    #: The iterations of one solve for which those of a step cost as much as a factorisation.
    max_iterations: int
    #: These have an entry for each sparse parameter.
    vector: Array
    solution: Array
    residual: Array
    direction: Array
    image: Array
    #: These have an entry for each sparse parameter of one channel.
    room: Array
    sums: Array
    by_bin: Array

    @classmethod
    def of(cls, sparsity: Sparsity, direct: int) -> SparseScratch:
        """Allocate the working memory for a model with this many direct parameters."""
        size, width = sparsity.size, sparsity.columns.shape[1]
        entries = int(sparsity.bins[-1]) * width
        factorisation = size**3 / (3 * _FACTORISATION_SPEED) + 2 * entries * width
        iterations = int(factorisation / max(4 * entries * (direct + 1), 1))
        vectors = *np.zeros((5, size)), *np.zeros((2, width)), np.zeros(sparsity.bins[-1])
        return cls._make([sparsity, iterations, *vectors])


@compiled
def block_of(all_fits: SparseBlock, i: int) -> SparseBlock:
    """Return a view of the block of fit i."""
    weight, diagonal, preconditioner, responses, factor, state = all_fits
    return SparseBlock(weight[i], diagonal[i], preconditioner[i], responses[i], factor[i], state[i])


@compiled
def prepare_block(
    block: SparseBlock,
    work: SparseScratch,
    jacobian: Array,
    root: Array,
    diagonal: Array,
    free: Array,
) -> None:
    """Set up K for √W = ``root`` and D = ``diagonal``, in the ``free`` parameters."""
    set_multiple(block.weight, 1.0, root)
    multiply(block.weight, root)
    set_multiple(block.diagonal, 1.0, diagonal)
    own = block.preconditioner
    set_multiple(own, 1.0, diagonal)
    add_sparse_squares(own, block.weight, work.sparsity, jacobian, work.room)
    for j in range(len(own)):
        own[j] = free[j] / own[j]
    block.state[0] = min(block.state[0], NEEDS_FACTOR)


@compiled
def solve_block(block: SparseBlock, work: SparseScratch, jacobian: Array) -> None:
    """work.vector = K⁻¹ work.vector in the free parameters. It is NaN if K is not positive."""
    vector, preconditioner = work.vector, block.preconditioner
    for j in range(len(vector)):
        vector[j] *= preconditioner[j] > 0
    if dot(vector, vector) == 0:
        return
    if block.state[0] == ITERATING and _iterate(block, work, jacobian):
        set_multiple(vector, 1.0, work.solution)
        return
    if block.state[0] != HAS_FACTOR and not _factorise(block, work, jacobian):
        fill(vector, math.nan)
        return
    block.state[0] = HAS_FACTOR
    solve_lower(block.factor, vector, len(vector))
    solve_upper(block.factor, vector, len(vector))


@compiled
def _iterate(block: SparseBlock, work: SparseScratch, jacobian: Array) -> bool:
    """Compute ``work.solution`` by conjugate gradients, and say whether they have converged."""
    residual, direction, image = work.residual, work.direction, work.image
    fill(work.solution, 0.0)
    set_multiple(residual, 1.0, work.vector)
    set_multiple(direction, 1.0, residual)
    multiply(direction, block.preconditioner)
    square = dot(residual, direction)
    goal = _RESIDUAL_SHARE * square
    for _ in range(work.max_iterations):
        _apply(block, work, jacobian)
        length = square / dot(direction, image)
        add_multiple(work.solution, length, direction)
        add_multiple(residual, -length, image)
        set_multiple(image, 1.0, residual)
        multiply(image, block.preconditioner)
        before, square = square, dot(residual, image)
        if square <= goal:
            return True
        set_multiple(direction, square / before, direction)
        add_multiple(direction, 1.0, image)
    return False


@compiled
def _apply(block: SparseBlock, work: SparseScratch, jacobian: Array) -> None:
    """work.image = K work.direction."""
    sparsity, dense = work.sparsity, jacobian.shape[1] - len(work.room)
    set_multiple(work.image, 1.0, work.direction)
    multiply(work.image, block.diagonal)
    for channel in range(len(sparsity.columns)):
        gather(work.room, sparsity.columns[channel], work.direction)
        fill(work.sums, 0.0)
        for b in range(sparsity.bins[channel], sparsity.bins[channel + 1]):
            row = jacobian[b, dense:]
            add_multiple(work.sums, block.weight[b] * dot(work.room, row), row)
        scatter(work.image, sparsity.columns[channel], work.sums)


@compiled
def _factorise(block: SparseBlock, work: SparseScratch, jacobian: Array) -> bool:
    """Compute ``block.factor``, in which a fixed parameter has only its entry of D."""
    sparsity, dense, matrix = work.sparsity, jacobian.shape[1] - len(work.room), block.factor
    for j in range(len(matrix)):
        fill(matrix[j], 0.0)
        matrix[j, j] = block.diagonal[j]
    for channel in range(len(sparsity.columns)):
        columns, is_free = sparsity.columns[channel], work.room
        for k in range(len(columns)):
            is_free[k] = block.preconditioner[columns[k]] > 0
        for k in range(len(columns)):
            fill(work.sums, 0.0)
            for b in range(sparsity.bins[channel], sparsity.bins[channel + 1]):
                row = jacobian[b, dense:]
                add_multiple(work.sums, is_free[k] * block.weight[b] * row[k], row)
            multiply(work.sums, is_free)
            scatter(matrix[columns[k]], columns, work.sums)
    return cholesky(matrix, len(matrix))
