"""A SIMD register as a Numba type, built on LLVM's portable vectors.

LLVM lowers these to whatever the CPU has, so the same kernel is right with or without AVX.
Offsets count elements from the start of a C-ordered array, and are not checked.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import lower_builtin, models, register_model, type_callable

from .._checks import Array

# Numba's stubs do not know that an intrinsic is called without its first argument.
intrinsic: Any = extending.intrinsic

_FEATURES = cpu_target.target_context.codegen().magic_tuple()[2]
REGISTER_BYTES = 64 if "+avx512f" in _FEATURES else 32

_FLAGS = ("contract", "nsz")
_INDEX = ir.IntType(32)


def whole_registers(count: int, dtype: np.dtype[Any]) -> int:
    """Round a number of elements up to fill registers."""
    lanes = REGISTER_BYTES // dtype.itemsize
    return -(-count // lanes) * lanes


def aligned_zeros(shape: tuple[int, ...], dtype: np.dtype[Any]) -> Array:
    size = math.prod(shape) * dtype.itemsize
    memory = np.zeros(size + REGISTER_BYTES, np.uint8)
    start = -memory.ctypes.data % REGISTER_BYTES
    return memory[start : start + size].view(dtype).reshape(shape)


class Vector(types.Type):
    def __init__(self, dtype: Any, lanes: int | None = None) -> None:
        self.dtype = dtype
        self.lanes = lanes or 8 * REGISTER_BYTES // dtype.bitwidth
        super().__init__(f"Vector({dtype} x {self.lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def _pointer(context: Any, builder: Any, array_type: Any, array: Any, offset: Any, vector: Vector) -> Any:
    first = builder.gep(context.make_array(array_type)(context, builder, array).data, [offset])
    return builder.bitcast(first, context.get_value_type(vector).as_pointer())


def _splat(builder: Any, value: Any, lanes: int) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, lanes), ir.Undefined)
    first = builder.insert_element(empty, value, _INDEX(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INDEX, lanes), None))


@intrinsic
def lanes_of(_: Any, array: Any) -> Any:
    """How many of the array's elements a register holds."""
    return types.intp(array), lambda context, *_: context.get_constant(types.intp, Vector(array.dtype).lanes)


def _load(array: Any, vector: Vector) -> Any:
    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        pointer = _pointer(context, builder, array, values[0], values[1], vector)
        return builder.load(pointer, align=array.dtype.bitwidth // 8)

    return vector(array, types.intp), build


@intrinsic
def load(_: Any, array: Any, offset: Any) -> Any:
    return _load(array, Vector(array.dtype))


@intrinsic
def load_pair(_: Any, array: Any, offset: Any) -> Any:
    """Two elements, as a vector of two lanes."""
    return _load(array, Vector(array.dtype, 2))


@intrinsic
def pair(_: Any, first: Any, second: Any) -> Any:
    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.insert_element(_splat(builder, values[0], 2), values[1], _INDEX(1))

    return Vector(first, 2)(first, first), build


@intrinsic
def lane(_: Any, vector: Any, index: Any) -> Any:
    return vector.dtype(vector, types.intp), lambda context, builder, _, values: builder.extract_element(*values)


@intrinsic
def store(_: Any, array: Any, offset: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, _: Any, values: Any) -> None:
        pointer = _pointer(context, builder, array, values[0], values[1], vector)
        builder.store(values[2], pointer, align=array.dtype.bitwidth // 8)

    return types.none(array, types.intp, vector), build


@intrinsic
def splat(_: Any, scalar: Any) -> Any:
    """The scalar in every lane."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _splat(builder, values[0], signature.return_type.lanes)

    return Vector(scalar)(scalar), build


@intrinsic
def lane_numbers(_: Any, array: Any) -> Any:
    """0, 1, 2, … in the array's type."""
    vector = Vector(array.dtype)
    return vector(array), lambda context, *_: context.get_value_type(vector)(list(map(float, range(vector.lanes))))


def _call(builder: Any, name: str, *values: Any) -> Any:
    """Call an LLVM function whose result has the type of its first argument."""
    signature = ir.FunctionType(values[0].type, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), values)


def _in_each_lane(function: str, vector: Any) -> Any:
    name = f"llvm.{function}.v{vector.lanes}f{vector.dtype.bitwidth}"
    return vector(vector), lambda context, builder, _, values: _call(builder, name, *values)


@intrinsic
def sqrt(_: Any, vector: Any) -> Any:
    return _in_each_lane("sqrt", vector)


@intrinsic
def floor(_: Any, vector: Any) -> Any:
    return _in_each_lane("floor", vector)


@intrinsic
def absolute(_: Any, vector: Any) -> Any:
    return _in_each_lane("fabs", vector)


def _integers(builder: Any, vector: Any) -> Any:
    return builder.fptosi(vector, ir.VectorType(_INDEX, vector.type.count))


@intrinsic
def first_index(_: Any, indices: Any) -> Any:
    """The first of some whole numbers, as an integer."""

    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.sext(builder.extract_element(_integers(builder, values[0]), _INDEX(0)), cgutils.intp_t)

    return types.intp(indices), build


@intrinsic
def pick(_: Any, low: Any, high: Any, indices: Any, step: Any) -> Any:
    """Lane i takes element ``indices[i] − indices[0] + step`` of the two registers. Past them it starts again."""
    lanes, bits = low.lanes, low.dtype.bitwidth

    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        first, second, whole = values[0], values[1], _integers(builder, values[2])
        at = builder.sub(whole, _splat(builder, builder.extract_element(whole, _INDEX(0)), lanes))
        at = builder.add(at, _splat(builder, builder.trunc(values[3], _INDEX), lanes))
        # LLVM has no portable shuffle by indices that are known only at run time.
        if "+avx512f" in _FEATURES:
            at = at if bits == 32 else builder.sext(at, ir.VectorType(ir.IntType(64), lanes))
            return _call(
                builder, f"llvm.x86.avx512.vpermi2var.p{'s' if bits == 32 else 'd'}.512", first, at, second
            )
        if "+avx2" in _FEATURES and bits == 32:
            in_second = builder.icmp_signed("<", builder.shl(at, at.type([28] * lanes)), at.type(None))
            return builder.select(
                in_second, *(_call(builder, "llvm.x86.avx2.permps", x, at) for x in (second, first))
            )
        both = builder.shuffle_vector(first, second, ir.VectorType(_INDEX, 2 * lanes)(list(range(2 * lanes))))
        at = builder.and_(at, at.type([2 * lanes - 1] * lanes))
        return _lane_by_lane(builder, first.type, at, lambda index: builder.extract_element(both, index))

    return low(low, low, low, types.intp), build


@intrinsic
def gather(_: Any, array: Any, offset: Any, indices: Any) -> Any:
    """Lane i takes element ``offset + indices[i]``. It is several times slower than `pick`."""

    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        start = builder.gep(context.make_array(array)(context, builder, values[0]).data, [values[1]])
        at = _integers(builder, values[2])
        return _lane_by_lane(builder, values[2].type, at, lambda index: builder.load(builder.gep(start, [index])))

    return indices(array, types.intp, indices), build


def _lane_by_lane(builder: Any, vector_type: Any, indices: Any, element: Callable[[Any], Any]) -> Any:
    result = vector_type(ir.Undefined)
    for place in map(_INDEX, range(vector_type.count)):
        result = builder.insert_element(result, element(builder.extract_element(indices, place)), place)
    return result


@intrinsic
def maximum(_: Any, left: Any, right: Any) -> Any:
    """A NaN on the right comes through."""

    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *values), *values)

    return left(left, right), build


@intrinsic
def minimum(_: Any, left: Any, right: Any) -> Any:
    """A NaN on the right comes through."""

    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", *values), *values)

    return left(left, right), build


@intrinsic
def lanes_above(_: Any, vector: Any, threshold: Any) -> Any:
    """An integer with one bit for each lane, set where the magnitude exceeds `threshold`, or is NaN."""

    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        value, bound = values
        above = builder.or_(*(builder.fcmp_unordered(">", side, bound) for side in (value, builder.fneg(value))))
        return builder.zext(builder.bitcast(above, ir.IntType(vector.lanes)), cgutils.intp_t)

    return types.intp(vector, vector), build


@intrinsic
def keep_lanes(_: Any, vector: Any, bits: Any) -> Any:
    """Zero in each lane whose bit is not set."""

    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        flags = builder.trunc(values[1], ir.IntType(vector.lanes))
        kept = builder.bitcast(flags, ir.VectorType(ir.IntType(1), vector.lanes))
        return builder.select(kept, values[0], values[0].type(None))

    return vector(vector, types.intp), build


SQUARE = 8


@intrinsic
def transpose_square(_: Any, source: Any, target: Any, y: Any, x: Any) -> Any:
    """Fill `SQUARE`² elements of the plane `target` from (y, x) on. Both planes' lines must be contiguous."""

    def build(context: Any, builder: Any, _: Any, values: Any) -> None:
        vector, alignment = context.get_value_type(Vector(source.dtype, SQUARE)), source.dtype.bitwidth // 8

        def line(which: int, first: Any, down: int, left: Any) -> Any:
            kind, index = (source, target)[which], [builder.add(first, first.type(down)), left]
            array = context.make_array(kind)(context, builder, values[which])
            return builder.bitcast(
                cgutils.get_item_pointer(context, builder, kind, array, index), vector.as_pointer()
            )

        lines = [builder.load(line(0, values[3], down, values[2]), align=alignment) for down in range(SQUARE)]
        half = SQUARE // 2
        orders = np.arange(2 * SQUARE).reshape(2, 2, half).transpose(1, 2, 0).reshape(2, SQUARE).tolist()
        masks = [ir.VectorType(_INDEX, SQUARE)(order) for order in orders]
        for _ in range(SQUARE.bit_length() - 1):  # so many perfect shuffles swap the two indices
            lines = [
                builder.shuffle_vector(lines[i], lines[half + i], mask) for i in range(half) for mask in masks
            ]
        for down, each in enumerate(lines):
            builder.store(each, line(1, values[2], down, values[3]), align=alignment)

    return types.none(source, target, types.intp, types.intp), build


def _define(symbol: Any, instruction: str) -> None:
    @type_callable(symbol)
    def _(context: Any) -> Any:
        return lambda left, right: left if isinstance(left, Vector) and left == right else None

    @lower_builtin(symbol, Vector, Vector)
    def _(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return getattr(builder, instruction)(*values, flags=_FLAGS)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
