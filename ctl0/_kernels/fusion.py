"""Turn an element-wise formula into one threaded pass over whole arrays. For example::

    @fused(sums=1)
    def add_scaled(out, x, weight, d):
        out.set(x + weight * d)
        return [d * d]

Arrays are cut into spans that do not depend on the number of threads. Each span keeps its own sums,
one for each lane, and these are added up in float64.
"""

import functools
from collections.abc import Callable
from types import FunctionType
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .._checks import Array
from .formulas import Formula, Position, emit_loop
from .jit import kernel
from .threads import in_parallel

SPAN = 4096
_NS_PER_BYTE = 0.06


def _read(context: Any, position: Position, dtype: Any, span: Any, kind: Any, value: Any) -> Any:
    """An argument as the formula sees it."""
    builder = position.builder
    if isinstance(kind, types.UniTuple | types.Tuple):
        parts = zip(kind.types, cgutils.unpack_tuple(builder, value), strict=True)
        return [_read(context, position, dtype, span, *part) for part in parts]
    if isinstance(kind, types.Array):
        data = context.make_array(kind)(context, builder, value).data
        if kind.ndim == 1:
            if kind.dtype != dtype or kind.layout != "C":
                raise TypeError(f"a fused pass needs contiguous arrays of {dtype}, got {kind}")
            return position.read(data).prefetch()
        kind, value = kind.dtype, builder.load(builder.gep(data, [span]))
    return position.broadcast(context.cast(builder, value, kind, dtype))


def _compiled(formula: Formula) -> Callable[..., Any]:
    @intrinsic
    def loop(_: Any, sums: Any, spans: Any, arguments: Any, start: Any, stop: Any) -> Any:
        leading = arguments[0]
        dtype = (leading.dtype if isinstance(leading, types.UniTuple) else leading).dtype

        def generate(context: Any, builder: Any, _: Any, values: Any) -> None:
            def cell(which: int, *index: Any) -> Any:
                kind = (sums, spans)[which]
                array = context.make_array(kind)(context, builder, values[which])
                return cgutils.get_item_pointer(context, builder, kind, array, index)

            integer = values[3].type
            with cgutils.for_range_slice(builder, values[3], values[4], integer(1)) as (span, _):

                def body(position: Position) -> Any:
                    return formula(*_read(context, position, dtype, span, arguments, values[2]))

                first, end = (builder.load(cell(1, span, integer(side))) for side in (0, 1))
                totals = emit_loop(builder, context.get_value_type(dtype), first, end, body)
                for index, total in enumerate(totals):
                    builder.store(total, cell(0, integer(index), span))

        return types.void(sums, spans, arguments, types.intp, types.intp), generate

    # Numba caches a kernel by its name and its source file, so give the wrapper those of the formula.
    source = formula.__code__
    code = _wrapper.__code__.replace(
        co_name=source.co_name,
        co_qualname=source.co_qualname,
        co_filename=source.co_filename,
        co_firstlineno=source.co_firstlineno,
    )
    return kernel(FunctionType(code, {"__name__": formula.__module__, "_loop": loop}))


_loop: Any  # each copy of the wrapper has its own


def _wrapper(sums: Array, spans: Array, arguments: tuple[Any, ...], start: int, stop: int) -> None:
    _loop(sums, spans, arguments, start, stop)  # noqa: F821


@functools.lru_cache(maxsize=64)
def spans_of(start: int, stop: int) -> Array:
    """Cut ``range(start, stop)`` into rows of (first, end)."""
    firsts = np.arange(start, stop, SPAN, dtype=np.intp)
    return np.stack([firsts, np.minimum(firsts + SPAN, stop)], axis=1)


def fused(*, sums: int | Callable[..., int] = 0) -> Callable[[Formula], Callable[..., list[float]]]:
    """Compile a formula that returns `sums` terms, into a function that returns the sum of each.

    Its arguments are 1-D arrays of one float type (the first must be such), Python floats, tuples of
    either, and columns that hold one number for each span. The keyword ``spans=`` confines the pass
    to some ascending ranges.
    """

    def decorate(formula: Formula) -> Callable[..., list[float]]:
        compiled = _compiled(formula)

        @functools.wraps(formula)
        def run(*arguments: Any, spans: Array | None = None) -> list[float]:
            leaves = [leaf for part in arguments for leaf in (part if type(part) is tuple else (part,))]
            sizes = [leaf.size for leaf in leaves if type(leaf) is np.ndarray and leaf.ndim == 1]
            if spans is None:
                spans = spans_of(0, max(sizes))
            if spans[-1, 1] > min(sizes):
                raise ValueError(f"{formula.__name__} needs {spans[-1, 1]} elements in each array, got {sizes}")
            totals = np.empty((sums(*arguments) if callable(sums) else sums, len(spans)))
            cost = _NS_PER_BYTE * leaves[0].itemsize * len(sizes) * min(len(spans) * SPAN, sizes[0])
            in_parallel(compiled, len(spans), totals, spans, arguments, cost_ns=cost)
            return totals.sum(axis=1).tolist() if len(totals) else []

        return run

    return decorate
