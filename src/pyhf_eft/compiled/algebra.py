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

_UPPER, _TRANSPOSED = ord("U"), ord("T")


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


_syrk, _potrf = _fortran("blas", "dsyrk"), _fortran("lapack", "dpotrf")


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
def fill(target: Array, value: float) -> None:
    """Set every entry."""
    for i in range(0, len(target), WIDTH):
        write(target, i, len(target), spread(value))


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
    for i in range(size):
        vector[i] = (vector[i] - dot(factor[i, :i], vector)) / factor[i, i]


@compiled
def solve_upper(factor: Array, vector: Array, size: int) -> None:
    """vector = L⁻ᵀ vector."""
    for i in range(size - 1, -1, -1):
        vector[i] /= factor[i, i]
        add_multiple(vector, -vector[i], factor[i, :i])
