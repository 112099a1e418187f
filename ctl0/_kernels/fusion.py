"""Turn an element-wise formula into one threaded, vectorised pass over its arrays.

The formula is ordinary Python. It runs once, at compile time, on `Lanes` that record each operation
as LLVM code; so loops over tuples unroll, and Numba has next to nothing to compile. For example::

    @fused(sums=1)
    def add_scaled(out, x, weight, d):
        out.set(x + weight * d)
        return [d * d]

Arrays are cut into spans that do not depend on the number of threads. Each span keeps its own sums,
one for each lane, and these are added up in float64.
"""

import functools
from collections.abc import Callable, Sequence
from types import FunctionType
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .._checks import Array
from .jit import kernel
from .threads import in_parallel

SPAN = 4096
_LINE_BYTES = 64
_NS_PER_BYTE = 0.06

Formula = Callable[..., Sequence["Lanes"] | None]


def _arithmetic(instruction: str, *, reflected: bool = False) -> Callable[["Lanes", Any], "Lanes"]:
    def method(self: "Lanes", other: Any) -> "Lanes":
        operands = [self.value, self.like(other).value][:: -1 if reflected else 1]
        return Lanes(self.builder, getattr(self.builder, instruction)(*operands))

    return method


class Lanes:
    """A few neighbouring elements of an array, or a value computed from such."""

    def __init__(self, builder: Any, value: Any, place: Any = None) -> None:
        self.builder, self.value, self._place = builder, value, place

    __add__ = __radd__ = _arithmetic("fadd")
    __mul__ = __rmul__ = _arithmetic("fmul")
    __sub__, __rsub__ = _arithmetic("fsub"), _arithmetic("fsub", reflected=True)
    __truediv__, __rtruediv__ = _arithmetic("fdiv"), _arithmetic("fdiv", reflected=True)

    def like(self, other: "Lanes | float") -> "Lanes":
        vector = self.value.type
        return other if isinstance(other, Lanes) else Lanes(self.builder, vector([float(other)] * vector.count))

    def exceeds(self, other: "Lanes | float") -> "Lanes":
        """``self > other``. It holds for NaN too, so that a threshold lets NaN through to the driver."""
        return Lanes(self.builder, self.builder.fcmp_unordered(">", self.value, self.like(other).value))

    def nonzero(self) -> "Lanes":
        return Lanes(self.builder, self.builder.fcmp_unordered("!=", self.value, self.like(0).value))

    def where(self, condition: "Lanes", otherwise: "Lanes | float" = 0) -> "Lanes":
        return Lanes(self.builder, self.builder.select(condition.value, self.value, self.like(otherwise).value))

    def sqrt(self) -> "Lanes":
        vector = self.value.type
        name = f"llvm.sqrt.v{vector.count}{vector.element.intrinsic_name}"
        root = cgutils.get_or_insert_function(self.builder.module, ir.FunctionType(vector, [vector]), name)
        return Lanes(self.builder, self.builder.call(root, [self.value]))

    def widened(self) -> "Lanes":
        """The same in float64."""
        wide = ir.VectorType(ir.DoubleType(), self.value.type.count)
        return self if wide == self.value.type else Lanes(self.builder, self.builder.fpext(self.value, wide))

    def set(self, new: "Lanes") -> None:
        """Write to the array that these lanes were read from."""
        self.builder.store(new.value, self._place, align=4)


def _emit_span(
    context: Any, builder: Any, formula: Formula, kinds: Any, arguments: Any, span: Any, bounds: Any
) -> list[Any]:
    """Emit the loop over one span, a cache line at a time and then singly. Return its sums."""
    dtype = (kinds[0][0] if isinstance(kinds[0], types.BaseTuple) else kinds[0]).dtype

    def read(kind: Any, value: Any, at: Any, vector: Any) -> Any:
        if isinstance(kind, types.BaseTuple):
            return [
                read(*part, at, vector) for part in zip(kind, cgutils.unpack_tuple(builder, value), strict=True)
            ]
        if isinstance(kind, types.Array):
            data = context.make_array(kind)(context, builder, value).data
            if kind.ndim == 1:
                if kind.dtype != dtype or kind.layout != "C":
                    raise TypeError(f"{formula.__name__} needs contiguous arrays of {dtype}, got {kind}")
                place = builder.bitcast(builder.gep(data, [at]), vector.as_pointer())
                return Lanes(builder, builder.load(place, align=4), place)
            kind, value = kind.dtype, builder.load(builder.gep(data, [span]))
        first = builder.insert_element(vector(None), context.cast(builder, value, kind, dtype), cgutils.int32_t(0))
        everywhere = ir.VectorType(cgutils.int32_t, vector.count)(None)
        return Lanes(builder, builder.shuffle_vector(first, first, everywhere))

    done, stop = bounds
    sums: dict[int, Any] = {}
    for lanes in (8 * _LINE_BYTES // dtype.bitwidth, 1):
        end = builder.add(done, builder.and_(builder.sub(stop, done), stop.type(-lanes)))
        entry, totals = builder.block, []
        with cgutils.for_range_slice(builder, done, end, stop.type(lanes)) as (at, _):
            for term in (
                formula(*read(kinds, arguments, at, ir.VectorType(context.get_value_type(dtype), lanes))) or ()
            ):
                totals.append(cgutils.alloca_once(builder, term.value.type))
                with builder.goto_block(entry):
                    builder.store(term.value.type(None), totals[-1])
                builder.store(builder.fadd(builder.load(totals[-1]), term.value), totals[-1])
        for index, total in enumerate(totals):
            wide = Lanes(builder, builder.load(total)).widened().value
            for lane in range(lanes):
                part = builder.extract_element(wide, cgutils.int32_t(lane))
                sums[index] = builder.fadd(sums[index], part) if index in sums else part
        done = end
    return list(sums.values())


def _compiled(formula: Formula) -> Callable[..., Any]:
    @intrinsic
    def loop(_: Any, sums: Any, spans: Any, arguments: Any, start: Any, stop: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, values: Any) -> None:
            def cell(which: int, *index: Any) -> Any:
                kind = (sums, spans)[which]
                array = context.make_array(kind)(context, builder, values[which])
                return cgutils.get_item_pointer(context, builder, kind, array, index)

            integer = values[3].type
            with cgutils.for_range_slice(builder, values[3], values[4], integer(1)) as (span, _):
                bounds = [builder.load(cell(1, span, integer(side))) for side in (0, 1)]
                totals = _emit_span(context, builder, formula, arguments, values[2], span, bounds)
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
