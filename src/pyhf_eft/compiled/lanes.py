"""SIMD vectors of eight numbers for compiled code, with one *lane* for each toy or start.

They are LLVM vectors, so every operation becomes vector instructions on any processor, and a kernel
reads like one for a single toy. Comparisons give a mask for :func:`where`. Indices into arrays of
lanes are never checked.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

from pyhf_eft.compiled.internals import NO_RUNTIME, cgutils
from pyhf_eft.compiled.references import writes_no_field
from pyhf_eft.polynomial import Array

#: The number of lanes, which fills one AVX-512 register or two of AVX2. With four, a single fit on
#: AVX2 is up to twice as fast, but batches of fits gain little, and a profiled set of
#: ``diboson.json`` takes 1.5 times as long.
WIDTH = 8
#: In annotations: a vector or a mask, and an array of vectors.
Lanes = Any
LaneArray = Any

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_ALIGNMENT = 8 * WIDTH
_INLINED = {**NO_RUNTIME, "forceinline": True}


def empty_lanes(*shape: int) -> Array:
    """Allocate zeroed vectors, aligned so that none straddles two cache lines."""
    size = math.prod(shape) * WIDTH
    room = np.zeros(size + WIDTH)
    first = -room.__array_interface__["data"][0] % _ALIGNMENT // 8
    return room[first : first + size].reshape(*shape, WIDTH)


class _Type(types.Type):
    def __init__(self, name: str) -> None:
        super().__init__(name)


_lanes = _Type("lanes")
_mask = _Type("lane mask")
_array = _Type("lane array")


@register_model(_Type)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        machine = {
            _lanes: _VECTOR,
            _mask: ir.VectorType(ir.IntType(1), WIDTH),
            _array: _VECTOR.as_pointer(),
        }
        super().__init__(manager, kind, machine[kind])


def _vectors(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """The arguments, with each plain number repeated in all lanes."""
    vectors = []
    for kind, value in zip(signature.args, values, strict=True):
        if isinstance(kind, types.Number):
            number = context.cast(builder, value, kind, types.float64)
            first = builder.insert_element(_VECTOR(None), number, ir.IntType(32)(0))
            value = builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))
        vectors.append(value)
    return vectors


def _emitting(result: Any, emit: Callable[..., Any], *kinds: Any) -> tuple[Any, Any]:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *_vectors(context, builder, signature, values))

    return result(*kinds), generate


def _define(operators: tuple[Any, ...], result: Any, emit: Callable[..., Any]) -> None:
    @intrinsic
    def instruction(context: Any, a: Any, b: Any) -> Any:
        return _emitting(result, emit, a, b)

    def implementation(a, b):  # type: ignore[no-untyped-def]  # Numba compares the signatures
        if {a, b} & {_lanes, _mask}:
            return lambda a, b: instruction(a, b)

    for one in operators:
        overload(one, jit_options=_INLINED)(implementation)


_FUSE = ("contract",)
_define((operator.add, operator.iadd), _lanes, lambda ir, a, b: ir.fadd(a, b, flags=_FUSE))
_define((operator.sub, operator.isub), _lanes, lambda ir, a, b: ir.fsub(a, b, flags=_FUSE))
_define((operator.mul, operator.imul), _lanes, lambda ir, a, b: ir.fmul(a, b, flags=_FUSE))
_define((operator.truediv, operator.itruediv), _lanes, lambda ir, a, b: ir.fdiv(a, b))
_define((operator.lt,), _mask, lambda ir, a, b: ir.fcmp_ordered("<", a, b))
_define((operator.le,), _mask, lambda ir, a, b: ir.fcmp_ordered("<=", a, b))
_define((operator.gt,), _mask, lambda ir, a, b: ir.fcmp_ordered(">", a, b))
_define((operator.ge,), _mask, lambda ir, a, b: ir.fcmp_ordered(">=", a, b))
_define((operator.and_, operator.iand), _mask, lambda ir, a, b: ir.and_(a, b))
_define((operator.or_, operator.ior), _mask, lambda ir, a, b: ir.or_(a, b))


def _library(name: str) -> Any:
    def emit(builder: Any, value: Any) -> Any:
        return _call(builder, f"llvm.{name}.v{WIDTH}f64", _VECTOR, value)

    return intrinsic(lambda context, value: _emitting(_lanes, emit, value))


sqrt = _library("sqrt")
absolute = _library("fabs")
rounded = _library("rint")
#: A number in all lanes.
spread: Any = intrinsic(lambda context, x: _emitting(_lanes, lambda ir, x: x, x))
#: ``where(mask, a, b)``, as in NumPy.
where: Any = intrinsic(
    lambda context, mask, a, b: _emitting(_lanes, lambda ir, *each: ir.select(*each), mask, a, b)
)


def _choosing(comparison: str) -> Any:
    def emit(builder: Any, a: Any, b: Any) -> Any:
        return builder.select(builder.fcmp_ordered(comparison, b, a), b, a)

    return intrinsic(lambda context, a, b: _emitting(_lanes, emit, a, b))


#: The larger and the smaller of two values in each lane. If either is NaN, the result is the first.
maximum, minimum = _choosing(">"), _choosing("<")


def _power_of_two(builder: Any, exponent: Any) -> Any:
    # Adding 2⁵² moves an integer into the last bits of a double. From there it is shifted into the
    # bits of the exponent, whose bias is 1023.
    integers = ir.VectorType(ir.IntType(64), WIDTH)
    bits = builder.bitcast(builder.fadd(exponent, _VECTOR([2.0**52 + 1023] * WIDTH)), integers)
    return builder.bitcast(builder.shl(bits, integers([52] * WIDTH)), _VECTOR)


#: 2ⁿ, for whole numbers n from −1022 to 1023.
power_of_two: Any = intrinsic(lambda context, n: _emitting(_lanes, _power_of_two, n))


@intrinsic
def _view(context: Any, array: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        return builder.bitcast(data, _VECTOR.as_pointer())

    return _array(array), generate


#: An array from :func:`empty_lanes`, to be indexed by one number for one vector.
lanes: Any = _view


@intrinsic
def _zero_block(context: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        zeros = ir.ArrayType(_VECTOR, WIDTH)(None)
        return builder.bitcast(cgutils.alloca_once_value(builder, zeros), _VECTOR.as_pointer())

    return _array(), generate


#: Eight vectors of zeros, which last until the calling function returns. They stay in registers if
#: they are indexed only by a loop over all eight.
zero_block: Any = _zero_block


@intrinsic
def _load(context: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(builder.gep(values[0], [values[1]]), align=8)

    return _lanes(array, types.intp), generate


@intrinsic
def _store(context: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = _vectors(context, builder, signature, values)[2]
        writes_no_field(builder.store(vector, builder.gep(values[0], [values[1]]), align=8))

    return types.none(array, types.intp, value), generate


@intrinsic
def _transpose(context: Any, source: Any, first: Any, target: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        places = [values[1].type(i) for i in range(WIDTH)]
        start, half = builder.gep(values[0], [values[1]]), WIDTH // 2
        rows = [builder.load(builder.gep(start, [i]), align=8) for i in places]
        picks = [[i + k * WIDTH for i in range(j, j + half) for k in (0, 1)] for j in (0, half)]
        masks = [ir.VectorType(ir.IntType(32), WIDTH)(pick) for pick in picks]
        # Three perfect shuffles transpose an 8 × 8 matrix.
        for _ in range(WIDTH.bit_length() - 1):
            pairs = zip(rows[:half], rows[half:], strict=True)
            rows = [builder.shuffle_vector(a, b, mask) for a, b in pairs for mask in masks]
        for i, row in zip(places, rows, strict=True):
            builder.store(row, builder.gep(values[2], [i]), align=8)

    return types.none(source, types.intp, target), generate


#: ``transpose(source, first, target)``: vector i of the target gets lane i of the eight vectors
#: from ``source[first]`` on.
transpose: Any = _transpose


def _window(context: Any, builder: Any, signature: Any, values: Any) -> tuple[Any, Any, Any]:
    """For (array, first, stop): the address of ``first``, and the lanes before ``stop``."""
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    pointer = builder.bitcast(builder.gep(data, [values[1]]), _VECTOR.as_pointer())
    numbers, left = ir.VectorType(values[1].type, WIDTH), builder.sub(values[2], values[1])
    first = builder.insert_element(numbers(None), left, ir.IntType(32)(0))
    lefts = builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))
    return pointer, ir.IntType(32)(8), builder.icmp_signed("<", numbers(list(range(WIDTH))), lefts)


def _call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


@intrinsic
def _read(context: Any, array: Any, first: Any, stop: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        window = _window(context, builder, signature, values)
        return _call(builder, f"llvm.masked.load.v{WIDTH}f64.p0", _VECTOR, *window, _VECTOR(None))

    return (_lanes(array, types.intp, types.intp), generate) if _contiguous(array) else None


@intrinsic
def _write(context: Any, array: Any, first: Any, stop: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer, alignment, mask = _window(context, builder, signature, values)
        is_whole = builder.extract_element(mask, ir.IntType(32)(WIDTH - 1))
        # A masked store takes twenty times as long as a plain one on AMD's processors.
        with builder.if_else(is_whole, likely=True) as (whole, partial):
            with whole:
                writes_no_field(builder.store(values[3], pointer, align=8))
            with partial:
                name, arguments = f"llvm.masked.store.v{WIDTH}f64.p0", (pointer, alignment, mask)
                writes_no_field(_call(builder, name, ir.VoidType(), values[3], *arguments))

    signature = types.none(array, types.intp, types.intp, _lanes)
    return (signature, generate) if _contiguous(array) else None


def _contiguous(array: Any) -> bool:
    return bool(array.layout == "C" and array.dtype == types.float64)


#: ``read(row, first, stop)`` gives up to eight neighbours of an ordinary row, and 0 from ``stop``
#: on. ``write(row, first, stop, vector)`` puts them back.
read: Any = _read
write: Any = _write


def _add_up(builder: Any, vector: Any) -> Any:
    parts = [builder.extract_element(vector, ir.IntType(32)(i)) for i in range(WIDTH)]
    while len(parts) > 1:
        half = len(parts) // 2
        parts = [builder.fadd(a, b) for a, b in zip(parts[:half], parts[half:], strict=True)]
    return parts[0]


#: The sum over the lanes.
add_up: Any = intrinsic(lambda context, vector: _emitting(types.float64, _add_up, vector))


def _any_lane(builder: Any, mask: Any) -> Any:
    bits = ir.IntType(WIDTH)
    return builder.icmp_unsigned("!=", builder.bitcast(mask, bits), bits(0))


#: Whether a mask is true in any lane.
any_lane: Any = intrinsic(lambda context, mask: _emitting(types.boolean, _any_lane, mask))


@overload(operator.getitem, jit_options=_INLINED)
def _get(array, index):  # type: ignore[no-untyped-def]
    if array == _array:
        return lambda array, index: _load(array, index)


@overload(operator.setitem, jit_options=_INLINED)
def _set(array, index, value):  # type: ignore[no-untyped-def]
    if array == _array:
        return lambda array, index, value: _store(array, index, value)
