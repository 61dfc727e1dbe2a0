"""Factorise the Gauss–Newton Hessian H = Jᵀ W J + D, and solve with it.

J is ∂rates/∂x, and W is the curvature of −ln L in each rate. D is diagonal, apart from the block of
the coefficients. The largest matrix to factorise is about as large as the number of bins or that of
shared parameters, whichever is smaller, because the parameters are treated in three groups, in this
order:

- The *direct* ones get a Cholesky factor of their own. They are the coefficients and the
  unconstrained parameters, and also the other shared ones unless those are sparse or outnumber the
  bins.
- The other shared ones are eliminated. Sparse ones are left to ``sparse_block``. Otherwise this
  happens in the space of the bins, by Woodbury's identity.
- The *local* ones act on a single bin, and only add to the variance of that bin.

The coefficients are damped so that H is positive definite, and the step stays within the trust
region (Moré and Sorensen, SIAM J. Sci. Stat. Comput. 4 (1983) 553).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pyhf_eft.compiled.algebra import (
    add_multiple,
    add_product,
    add_rows,
    dot,
    fill,
    multiply,
    set_multiple,
)
from pyhf_eft.compiled.cholesky import (
    cholesky,
    empty_matrix,
    gram,
    solve_lower,
    solve_upper,
    whiten_columns,
)
from pyhf_eft.compiled.inner import compiled
from pyhf_eft.compiled.lanes import (
    WIDTH,
    lanes,
    maximum,
    read,
    spread,
    sqrt,
    transpose,
    write,
    zero_block,
)
from pyhf_eft.fitting.newton.sparse_block import (
    SparseBlock,
    SparseScratch,
    block_of,
    prepare_block,
    solve_block,
)
from pyhf_eft.likelihood.histfactory.sparse_rows import (
    add_sparse_product,
    add_sparse_rows,
    add_sparse_squares,
    scatter,
)
from pyhf_eft.likelihood.sparsity import Sparsity
from pyhf_eft.polynomial import Array

#: Each entry of D is at least this share of the curvature that the data give the parameter. That
#: lifts exact degeneracies, and leaves five significant digits in Woodbury's identity.
_RIDGE = 1e-11
#: If H is not positive, the damping starts at this share of the largest curvature in c. It then
#: grows fourfold with each try, so a small start costs only a few factorisations.
_FIRST_DAMPING_SHARE = 1e-3
#: The most tries to find the damping. Fourfold growth covers 36 decades in them, so they are
#: unlikely to be used up unless the Hessian holds NaN.
_MAX_DAMPING_TRIES = 60
#: The number of steps that the L-BFGS correction remembers. Nocedal and Wright recommend 3 to 20.
MEMORY_DEPTH = 8


class Hessian(NamedTuple):
    """The factorised H of one fit. With one more axis in front, it holds those of all fits."""

    #: ``jacobian`` is J for the coefficients and the shared parameters, as ``Sparsity`` stores it.
    #: ``local`` has the one entry of each single-bin parameter, and ``weight`` is W.
    jacobian: Array
    local: Array
    weight: Array
    #: 1/D for each eliminated parameter, 1 for each direct one, and 0 for any that is fixed.
    inverse: Array
    #: s = √W, after the single-bin parameters have been profiled.
    root: Array
    #: U, where UᵀU = 1 + s J D⁻¹ Jᵀ s over the eliminated shared parameters. It is empty if there
    #: are none, or if they are sparse.
    bin_factor: Array
    #: Z = U⁻ᵀ s J of the direct parameters, and the Cholesky factor of Zᵀ Z + D. Both are in
    #: reverse order, so that the factor's leading block is that with the coefficients held. Sparse
    #: parameters follow each direct one, and their response is part of its column of Z.
    whitened: Array
    direct_factor: Array
    #: The last steps, and the changes of the gradient along them; see ``memory``.
    pairs: Array
    sparse: SparseBlock

    @classmethod
    def empty(
        cls, fits: int, bins: int, direct: int, shared: int, local: int, sparsity: Sparsity
    ) -> Hessian:
        """Allocate the Hessians of several fits. ``shared`` counts the coefficients too."""
        order = bins if shared > direct + sparsity.size else 0
        return cls(
            jacobian=np.empty((fits, bins, shared - sparsity.omitted)),
            local=np.zeros((fits, local)),
            weight=np.zeros((fits, bins)),
            inverse=np.zeros((fits, shared + local)),
            root=np.zeros((fits, bins)),
            bin_factor=empty_matrix(fits, order, order),
            whitened=empty_matrix(fits, bins, direct),
            direct_factor=empty_matrix(fits, direct, direct),
            pairs=np.empty((fits, MEMORY_DEPTH, 2, shared + local)),
            sparse=SparseBlock.empty(fits, bins, direct, sparsity.size),
        )


class SolverScratch(NamedTuple):
    """The working memory for solving with a Hessian, which all fits of a batch share."""

    #: The bin of each local parameter. Those of bin b run from ``bin_locals[b]`` up to
    #: ``bin_locals[b + 1]``. Unsigned indices spare compiled code the test for negative ones.
    local_bins: Array
    bin_locals: Array
    #: The diagonal of D, its block for the coefficients, and the unit in which the trust region
    #: measures each coefficient.
    diagonal: Array
    block: Array
    units: Array
    #: (s J)ᵀ/√D of the eliminated shared parameters, and Zᵀ Z + D before any damping.
    scaled: Array
    undamped: Array
    #: Vectors for intermediate results, named after what they have an entry for.
    by_bin: Array
    by_parameter: Array
    by_direct: Array
    by_memory: Array
    sparse: SparseScratch

    @classmethod
    def of(
        cls, hessian: Hessian, local_bins: Array, coefficients: int, sparsity: Sparsity
    ) -> SolverScratch:
        """Allocate the working memory for these Hessians."""
        (_, bins, shared), direct = hessian.jacobian.shape, hessian.direct_factor.shape[1]
        size = hessian.inverse.shape[1]
        return cls(
            local_bins=local_bins.astype(np.uint32),
            bin_locals=np.searchsorted(local_bins, np.arange(bins + 1)).astype(np.uint32),
            diagonal=np.zeros(size),
            block=np.zeros((coefficients, coefficients)),
            units=np.zeros(coefficients),
            scaled=empty_matrix(0 if sparsity.size else shared - direct, bins),
            undamped=empty_matrix(direct, direct),
            by_bin=np.zeros(bins),
            by_parameter=np.zeros(size),
            by_direct=np.zeros(direct),
            by_memory=np.zeros(MEMORY_DEPTH),
            sparse=SparseScratch.of(sparsity, direct),
        )


@compiled
def hessian_of(all_fits: Hessian, i: int) -> Hessian:
    """Return a view of the Hessian of fit i."""
    jacobian, local, weight, inverse, root, bin_factor, whitened, direct_factor, pairs, sparse = (
        all_fits
    )
    return Hessian(
        jacobian[i],
        local[i],
        weight[i],
        inverse[i],
        root[i],
        bin_factor[i],
        whitened[i],
        direct_factor[i],
        pairs[i],
        block_of(sparse, i),
    )


@compiled
def sum_by_bin(scratch: SolverScratch, first: Array, second: Array, sums: Array) -> None:
    """Sum first × second over the local parameters of each bin."""
    starts = scratch.bin_locals
    for b in range(len(sums)):
        total = 0.0
        for j in range(starts[b], starts[b + 1]):
            total += first[j] * second[j]
        sums[b] = total


@compiled
def _sizes(h: Hessian) -> tuple[int, int]:
    """The number of columns that J has in every bin, and that of all but the local parameters."""
    shared = len(h.inverse) - len(h.local)
    return shared - len(h.sparse.diagonal), shared


@compiled
def _times_dense(
    h: Hessian, scratch: SolverScratch, first: int, step: Array, change: Array
) -> None:
    """change = J step, without the sparse parameters and those before the index ``first``."""
    dense, shared = _sizes(h)
    sum_by_bin(scratch, h.local, step[shared:], change)
    add_product(change, h.jacobian, first, step[:dense])


@compiled
def times_jacobian(h: Hessian, scratch: SolverScratch, step: Array, change: Array) -> None:
    """change = J step."""
    sparse = scratch.sparse
    _times_dense(h, scratch, 0, step, change)
    add_sparse_product(change, sparse.sparsity, h.jacobian, step[_sizes(h)[0] :], sparse.room)


@compiled
def add_row(h: Hessian, scratch: SolverScratch, b: int, sums: Array) -> None:
    """sums += row b of J."""
    (dense, shared), sparsity = _sizes(h), scratch.sparse.sparsity
    first, end = scratch.bin_locals[b], scratch.bin_locals[b + 1]
    add_multiple(sums, 1.0, h.jacobian[b, :dense])
    add_multiple(sums[shared + first :], 1.0, h.local[first:end])
    for channel in range(len(sparsity.columns)):
        if sparsity.bins[channel] <= b < sparsity.bins[channel + 1]:
            scatter(sums[dense:], sparsity.columns[channel], h.jacobian[b, dense:])


@compiled
def add_transposed(
    h: Hessian, scratch: SolverScratch, factor: float, by_bin: Array, sums: Array
) -> None:
    """sums += factor Jᵀ by_bin."""
    if dot(by_bin, by_bin) == 0:
        return
    (dense, shared), sparse = _sizes(h), scratch.sparse
    add_rows(sums[:dense], factor, by_bin, h.jacobian)
    add_sparse_rows(sums[dense:], factor, by_bin, sparse.sparsity, h.jacobian, sparse.room)
    local, local_sums, bins = h.local, sums[shared:], scratch.local_bins
    for j in range(len(local)):
        local_sums[j] += factor * by_bin[bins[j]] * local[j]


@compiled
def factorise(
    h: Hessian, scratch: SolverScratch, free: Array, gradient: Array, radius: float
) -> bool:
    """Prepare H for :func:`solve`, in the ``free`` parameters. Return False if that fails.

    The coefficients are damped until H is positive, and until the Newton step for ``gradient``
    moves them by no more than ``radius`` of their units.
    """
    bins, shared, direct = len(h.jacobian), _sizes(h)[1], len(h.direct_factor)
    _invert_diagonal(h, scratch, free)
    local, inverse, responses = h.local, h.inverse[shared:], scratch.by_parameter
    for j in range(len(local)):
        responses[j] = local[j] * inverse[j]
    sum_by_bin(scratch, local, responses, h.root)
    for b in range(bins):
        h.root[b] = math.sqrt(h.weight[b] / (1 + h.weight[b] * h.root[b]))
    if len(h.bin_factor) and not _factorise_in_bins(h, scratch):
        return False

    last = direct - 1
    for b in range(bins):
        row, whitened, root = h.jacobian[b], h.whitened[b], h.root[b]
        for j in range(direct):
            whitened[j] = free[last - j] * root * row[last - j]
    whiten_columns(h.bin_factor, h.whitened)
    if len(h.sparse.diagonal):
        _eliminate_sparse(h, scratch, free)
    else:
        gram(h.whitened, scratch.undamped)
    for j in range(direct):
        scratch.undamped[last - j, last - j] += scratch.diagonal[j] if free[j] else 1.0
    for j in range(len(scratch.block)):
        for k in range(j + 1):
            scratch.undamped[last - j, last - k] += free[j] * free[k] * scratch.block[j, k]
    return _damp(h, scratch, gradient, radius)


@compiled
def _invert_diagonal(h: Hessian, scratch: SolverScratch, free: Array) -> None:
    """Raise D to its ridge, and compute ``h.inverse``."""
    (dense, shared), size, sparse = _sizes(h), len(free), scratch.sparse
    jacobian, weight, local, own = h.jacobian, h.weight, h.local, scratch.by_parameter
    for j in range(0, dense, WIDTH):
        total = spread(0.0)
        for b in range(len(jacobian)):
            slopes = read(jacobian[b], j, dense)
            total += weight[b] * slopes * slopes
        write(own, j, dense, total)
    fill(own[dense:shared], 0.0)
    add_sparse_squares(own[dense:], weight, sparse.sparsity, jacobian, sparse.room)
    own_local, local_bins = own[shared:], scratch.local_bins
    for j in range(len(local)):
        own_local[j] = weight[local_bins[j]] * local[j] * local[j]
    for j in range(0, size, WIDTH):
        diagonal = maximum(read(scratch.diagonal, j, size), _RIDGE * read(own, j, size))
        write(scratch.diagonal, j, size, diagonal)
        write(h.inverse, j, size, read(free, j, size) / diagonal)
    set_multiple(h.inverse, 1.0, free[: len(h.direct_factor)])


@compiled
def _factorise_in_bins(h: Hessian, scratch: SolverScratch) -> bool:
    """Compute ``h.bin_factor``, which eliminates the shared parameters that are not direct."""
    (bins, shared), direct = h.jacobian.shape, len(h.direct_factor)
    for j in range(direct, shared, WIDTH):
        widths = sqrt(read(h.inverse, j, shared))
        for b in range(0, bins, WIDTH):
            block = zero_block()
            for i in range(WIDTH):
                if b + i < bins:
                    block[i] = h.root[b + i] * widths * read(h.jacobian[b + i], j, shared)
            transpose(block, 0, block)
            for i in range(WIDTH):
                if j + i < shared:
                    lanes(scratch.scaled[j + i - direct])[b // WIDTH] = block[i]
    gram(scratch.scaled, h.bin_factor)
    for b in range(bins):
        h.bin_factor[b, b] += 1.0
    return cholesky(h.bin_factor, bins)


@compiled
def _eliminate_sparse(h: Hessian, scratch: SolverScratch, free: Array) -> None:
    """Let the sparse parameters follow each direct one, and start ``scratch.undamped``."""
    (direct, shared), block, work, z = _sizes(h), h.sparse, scratch.sparse, scratch.by_bin
    prepare_block(block, work, h.jacobian, h.root, scratch.diagonal[direct:shared], free[direct:])
    for j in range(direct):
        for b in range(len(z)):
            z[b] = h.whitened[b, j]
        fill(work.vector, 0.0)
        _follow(h, scratch)
        set_multiple(block.responses[j], 1.0, work.vector)
        for b in range(len(z)):
            h.whitened[b, j] = z[b]
    gram(h.whitened, scratch.undamped)
    for j in range(direct):
        set_multiple(work.vector, 1.0, block.responses[j])
        multiply(work.vector, block.diagonal)
        for k in range(j, direct):
            scratch.undamped[j, k] += dot(work.vector, block.responses[k])


@compiled
def _follow(h: Hessian, scratch: SolverScratch) -> None:
    """Solve for the sparse parameters' step u = K⁻¹ (v − Jᵀ s z), and add s J u to z.

    z is ``scratch.by_bin``, and u replaces v in ``scratch.sparse.vector``.
    """
    work, z = scratch.sparse, scratch.by_bin
    set_multiple(work.by_bin, 1.0, z)
    multiply(work.by_bin, h.root)
    add_sparse_rows(work.vector, -1.0, work.by_bin, work.sparsity, h.jacobian, work.room)
    solve_block(h.sparse, work, h.jacobian)
    fill(work.by_bin, 0.0)
    add_sparse_product(work.by_bin, work.sparsity, h.jacobian, work.vector, work.room)
    multiply(work.by_bin, h.root)
    add_multiple(z, 1.0, work.by_bin)


@compiled
def _damp(h: Hessian, scratch: SolverScratch, gradient: Array, radius: float) -> bool:
    """Factorise the direct parameters' matrix, with the damping that the trust region needs."""
    size, units, step = len(h.direct_factor), scratch.units, scratch.by_direct
    is_any_free, least = False, 1e-12
    for j in range(len(units)):
        is_any_free |= h.inverse[j] > 0
        for k in range(j + 1):
            least = max(
                least, _FIRST_DAMPING_SHARE * abs(scratch.block[j, k]) * units[j] * units[k]
            )
    reduced, damping, last = scratch.by_parameter, 0.0, size - 1
    if is_any_free:
        set_multiple(reduced, 1.0, gradient)
        _reduce(h, scratch, reduced)
    for _ in range(_MAX_DAMPING_TRIES if is_any_free else 1):
        for j in range(size):
            set_multiple(h.direct_factor[j], 1.0, scratch.undamped[j])
        for j in range(len(units)):
            h.direct_factor[last - j, last - j] += damping / units[j] ** 2
        if not cholesky(h.direct_factor, size):
            damping = max(4 * damping, least)
            continue
        if not is_any_free:
            return True
        _solve_direct(h, reduced, step, size)
        square = 0.0
        for j in range(len(units)):
            square += (step[last - j] / units[j]) ** 2
            step[last - j] /= units[j] ** 2
        if square <= radius**2:
            return True
        fill(step[: size - len(units)], 0.0)
        solve_lower(h.direct_factor, step, size)
        # This is Moré and Sorensen's Newton step for the damping. It aims at 1/1.1 of the radius,
        # since it would otherwise approach the radius from outside without reaching it.
        damping += square / dot(step, step) * (1.1 * math.sqrt(square) / radius - 1)
    return False


@compiled
def _reduce(h: Hessian, scratch: SolverScratch, vector: Array) -> None:
    """Eliminate all but the direct parameters from a right-hand side, in place.

    It also leaves z = U⁻ᵀ s J D⁻¹ vector in ``scratch.by_bin``, for the back substitution.
    """
    direct, z = len(h.direct_factor), scratch.by_bin
    for j in range(direct if len(h.sparse.diagonal) else 0):
        vector[direct - 1 - j] += dot(h.sparse.responses[j], vector[direct:])
    multiply(vector, h.inverse)
    _times_dense(h, scratch, direct, vector, z)
    multiply(z, h.root)
    solve_lower(h.bin_factor, z, len(h.bin_factor))
    fill(scratch.by_direct, 0.0)
    add_rows(scratch.by_direct, 1.0, z, h.whitened)
    for j in range(direct):
        vector[j] -= scratch.by_direct[direct - 1 - j]


@compiled
def _solve_direct(h: Hessian, reduced: Array, step: Array, count: int) -> None:
    """Solve for the step of the last ``count`` direct parameters, which comes in reverse order."""
    for j in range(len(step)):
        step[j] = reduced[len(step) - 1 - j] if j < count else 0.0
    solve_lower(h.direct_factor, step, count)
    solve_upper(h.direct_factor, step, count)


@compiled
def solve(h: Hessian, scratch: SolverScratch, vector: Array, held: int) -> None:
    """vector = H⁻¹ vector in the free parameters, with the first ``held`` coefficients held too."""
    direct, z, back, step = (
        len(h.direct_factor),
        scratch.by_bin,
        scratch.by_parameter,
        scratch.by_direct,
    )
    sparse = scratch.sparse.vector
    if len(sparse):
        set_multiple(sparse, 1.0, vector[direct : direct + len(sparse)])
    _reduce(h, scratch, vector)
    if len(sparse):
        _follow(h, scratch)
    _solve_direct(h, vector, step, direct - held)
    for j in range(direct):
        vector[direct - 1 - j] = step[j]
    add_product(z, h.whitened, 0, step)
    solve_upper(h.bin_factor, z, len(h.bin_factor))
    multiply(z, h.root)
    fill(back, 0.0)
    add_transposed(h, scratch, 1.0, z, back)
    multiply(back, h.inverse)
    add_multiple(vector[direct:], -1.0, back[direct:])
    if len(sparse):
        add_rows(sparse, 1.0, step, h.sparse.responses)
        set_multiple(vector[direct:], 1.0, sparse)
