"""Dense linear algebra for compiled code, on rows that are contiguous in memory."""

from __future__ import annotations

from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.extending import get_cython_function_address, intrinsic

from pyhf_eft.compiled.inner import compiled
from pyhf_eft.compiled.internals import cgutils
from pyhf_eft.compiled.lanes import WIDTH, add_up, read, spread, write
from pyhf_eft.polynomial import Array

#: The flags of BLAS. It reads our rows as columns, so our lower triangle is its upper one.
_UPPER, _LEFT, _TRANSPOSED, _PLAIN = map(ord, "ULTN")


def _fortran(library: str, name: str) -> Any:
    """One of SciPy's BLAS or LAPACK routines. It takes a tuple, and returns its last integer.

    It is linked by name, since code that holds an address could not be kept on disk.
    """
    symbol = f"pyhf_eft_{name}"
    binding.add_symbol(symbol, get_cython_function_address(f"scipy.linalg.cython_{library}", name))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointers, last = [], None
        for kind, value in zip(
            signature.args[0], cgutils.unpack_tuple(builder, values[0]), strict=True
        ):
            if isinstance(kind, types.Array):
                pointer = context.make_array(kind)(context, builder, value).data
            elif isinstance(kind, types.Integer):
                number = context.cast(builder, value, kind, types.intc)
                pointer = last = cgutils.alloca_once_value(builder, number)
            else:
                pointer = cgutils.alloca_once_value(builder, value)
            pointers.append(builder.bitcast(pointer, cgutils.voidptr_t))
        routine = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
        builder.call(cgutils.get_or_insert_function(builder.module, routine, symbol), pointers)
        return builder.load(last)

    return intrinsic(lambda context, arguments: (types.intc(arguments), generate))


_gemv, _syrk = _fortran("blas", "dgemv"), _fortran("blas", "dsyrk")
_trsv, _trsm = _fortran("blas", "dtrsv"), _fortran("blas", "dtrsm")
_potrf = _fortran("lapack", "dpotrf")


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
    """target += matrix vector, over the columns from ``first`` on."""
    rows, length = matrix.shape
    if first < length:
        part, own = matrix[0, first:], vector[first:]
        _gemv((_TRANSPOSED, length - first, rows, 1.0, part, length, own, 1, 1.0, target, 1))


@compiled
def add_rows(target: Array, factor: float, weights: Array, matrix: Array) -> None:
    """target += factor weights matrix, which adds a multiple of each row."""
    rows, length = matrix.shape
    if length:
        _gemv((_PLAIN, length, rows, factor, matrix, length, weights, 1, 1.0, target, 1))


@compiled
def gram(rows: Array, target: Array) -> None:
    """The lower triangle of target = rows rowsᵀ."""
    count, length = rows.shape
    if count:
        _syrk((_UPPER, _TRANSPOSED, count, length, 1.0, rows, max(length, 1), 0.0, target, count))


@compiled
def cholesky(matrix: Array, size: int) -> bool:
    """Replace the lower triangle of the leading block by L; False if it is not positive."""
    return size == 0 or _potrf((_UPPER, size, matrix, matrix.shape[1], 0)) == 0


@compiled
def solve_lower(factor: Array, vector: Array, size: int) -> None:
    """vector = L⁻¹ vector."""
    if size:
        _trsv((_UPPER, _TRANSPOSED, _PLAIN, size, factor, factor.shape[1], vector, 1))


@compiled
def solve_lower_each(factor: Array, rows: Array) -> None:
    """row = L⁻¹ row, for each of the rows."""
    size, count = len(factor), len(rows)
    if size and count:
        _trsm((_LEFT, _UPPER, _TRANSPOSED, _PLAIN, size, count, 1.0, factor, size, rows, size))


@compiled
def solve_upper(factor: Array, vector: Array, size: int) -> None:
    """vector = L⁻ᵀ vector."""
    if size:
        _trsv((_UPPER, _PLAIN, _PLAIN, size, factor, factor.shape[1], vector, 1))
