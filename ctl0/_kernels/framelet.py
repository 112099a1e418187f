"""One level of the undecimated tensor-product framelet, a row at a time.

`taps` is K × K, one filter a row, low-pass first; the odd ones are antisymmetric. Tap k of output i
reads position ``i + k * step`` of a padded axis. `rows` and `columns` give the index that each padded
position stands for, as ``~index`` where it is a mirror image; `before` counts the columns of padding
on the left. `low` is the first band and `details` the other K² − 1, both flat.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .._checks import Array
from .jit import helper, kernel


@intrinsic
def _mix(_: Any, out: Any, at: Any, source: Any, starts: Any, weights: Any, count: Any, add: Any) -> Any:
    """``out.flat[at + j] = Σ_k weights[k] * source.flat[starts[k] + j]`` for j < count; += if `add`.

    LLVM's own vectoriser spends longer on its tests for overlap than a short row takes, so this
    is written with its portable vector types. Every lane width rounds alike.
    """
    signature = types.void(out, types.intp, source, starts, weights, types.intp, types.boolean)

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        arrays = {i: context.make_array(signature.args[i])(context, builder, arguments[i]) for i in (0, 2, 3, 4)}
        target, origin, offsets, factors = (array.data for array in arrays.values())
        at, count, add = arguments[1], arguments[5], arguments[6]
        scalar, size = context.get_value_type(out.dtype), out.dtype.bitwidth // 8
        done = count.type(0)
        for lanes in (128 // size, 32 // size, 1):
            vector = ir.VectorType(scalar, lanes)
            name = f"llvm.fmuladd.v{lanes}f{8 * size}"
            multiply_add = cgutils.get_or_insert_function(
                builder.module, ir.FunctionType(vector, [vector] * 3), name
            )
            total = cgutils.alloca_once(builder, vector)
            end = builder.and_(count, count.type(-lanes))
            with cgutils.for_range_slice(builder, done, end, count.type(lanes)) as (j, _):
                place = builder.bitcast(builder.gep(target, [builder.add(at, j)]), vector.as_pointer())
                builder.store(vector(None), total)
                with builder.if_then(add):
                    builder.store(builder.load(place, align=size), total)
                with cgutils.for_range(builder, arrays[3].nitems) as tap:
                    first = builder.add(builder.load(builder.gep(offsets, [tap.index])), j)
                    run = builder.load(builder.bitcast(builder.gep(origin, [first]), place.type), align=size)
                    weight = builder.load(builder.gep(factors, [tap.index]))
                    weight = builder.insert_element(vector(None), weight, cgutils.int32_t(0))
                    weight = builder.shuffle_vector(weight, weight, ir.VectorType(cgutils.int32_t, lanes)(None))
                    builder.store(builder.call(multiply_add, [weight, run, builder.load(total)]), total)
                builder.store(builder.load(total), place, align=size)
            done = end

    return signature, generate


@helper
def _pad(line: Array, columns: Array, before: int, width: int, flip: bool) -> None:
    for j in range(len(columns) - width):
        edge = j if j < before else j + width
        column = columns[edge]
        value = line[before + (~column if column < 0 else column)]
        line[edge] = -value if flip and column < 0 else value


@kernel
def analyse(
    image: Array,
    low: Array,
    details: Array,
    taps: Array,
    step: int,
    before: int,
    rows: Array,
    columns: Array,
    start: int,
    stop: int,
) -> None:
    """Filter `image` down its columns and then along its rows, into `low` and `details`."""
    size, width = len(taps), image.shape[1]
    line = np.empty(len(columns), taps.dtype)
    down, along = np.empty(size, np.intp), np.empty(size, np.intp)
    for i in range(start, stop):
        for k in range(size):
            row = rows[i + k * step]
            down[k], along[k] = (~row if row < 0 else row) * width, k * step
        for a in range(size):
            _mix(line, before, image, down, taps[a], width, False)
            _pad(line, columns, before, width, False)
            for b in range(size):
                band = a * size + b
                if band:
                    _mix(details, (band - 1) * image.size + i * width, line, along, taps[b], width, False)
                else:
                    _mix(low, i * width, line, along, taps[b], width, False)


@kernel
def synthesise(
    image: Array,
    low: Array,
    details: Array,
    taps: Array,
    step: int,
    before: int,
    rows: Array,
    columns: Array,
    start: int,
    stop: int,
) -> None:
    """The transpose of `analyse`, given its `taps` reversed and its padding swapped left for right.

    A band of an antisymmetric filter is itself antisymmetric about an edge, so its mirror image is negated.
    """
    size, width = len(taps), image.shape[1]
    line, weights = np.empty(len(columns), taps.dtype), np.empty(size, taps.dtype)
    down, along = np.empty(size, np.intp), np.empty(size, np.intp)
    for i in range(start, stop):
        for b in range(size):
            for a in range(size):
                band = a * size + b
                for k in range(size):
                    row = rows[i + k * step]
                    down[k] = max(band - 1, 0) * image.size + (~row if row < 0 else row) * width
                    weights[k] = -taps[a, k] if a & 1 and row < 0 else taps[a, k]
                    along[k] = k * step
                _mix(line, before, details if band else low, down, weights, width, a > 0)
            _pad(line, columns, before, width, b & 1 == 1)
            _mix(image, i * width, line, along, taps[b], width, b > 0)
