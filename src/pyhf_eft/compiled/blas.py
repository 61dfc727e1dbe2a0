"""SciPy's BLAS and LAPACK routines, for compiled code.

Each takes the arguments of the Fortran routine as one tuple, and returns its last integer. Fortran
reads our rows as columns, so it sees every matrix transposed.
"""

from __future__ import annotations

from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.extending import get_cython_function_address, intrinsic

from pyhf_eft.compiled.internals import cgutils

#: The letters that BLAS takes as flags.
LOWER, RIGHT, TRANSPOSED, PLAIN = map(ord, "LRTN")


def _fortran(library: str, name: str) -> Any:
    """Link one routine by name, since code that holds an address could not be kept on disk."""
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


gemv, syrk = _fortran("blas", "dgemv"), _fortran("blas", "dsyrk")
trsv, trsm = _fortran("blas", "dtrsv"), _fortran("blas", "dtrsm")
potrf = _fortran("lapack", "dpotrf")
