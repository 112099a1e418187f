"""Write a vectorised loop as an element-wise formula in ordinary Python.

The formula runs once, at compile time, on `Lanes` that record each operation as LLVM code. So its
own loops unroll, and Numba has next to nothing to compile. LLVM lowers the portable vectors to
whatever the CPU has.

Numba's cache watches only the file of a formula, so clear it after editing this file or fusion.py.
"""

from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba.core import cgutils

_LINE_BYTES = 64
_PREFETCH_BYTES = 1024
_INT = cgutils.int32_t


def _arithmetic(instruction: str) -> Callable[["Lanes", Any], "Lanes"]:
    return lambda a, b: Lanes(a.builder, getattr(a.builder, instruction)(a.value, a.like(b).value))


class Lanes:
    """A few neighbouring elements of an array, or a value computed from such."""

    def __init__(self, builder: Any, value: Any, place: Any = None) -> None:
        self.builder, self.value, self._place = builder, value, place

    __add__ = __radd__ = _arithmetic("fadd")
    __mul__ = __rmul__ = _arithmetic("fmul")
    __sub__, __truediv__ = _arithmetic("fsub"), _arithmetic("fdiv")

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
        return Lanes(self.builder, self._call(name, vector, self.value))

    def widened(self) -> "Lanes":
        """The same in float64."""
        wide = ir.VectorType(ir.DoubleType(), self.value.type.count)
        return self if wide == self.value.type else Lanes(self.builder, self.builder.fpext(self.value, wide))

    def set(self, new: "Lanes") -> None:
        """Write to where these lanes were read from."""
        self.builder.store(new.value, self._place, align=4)

    def prefetch(self) -> "Lanes":
        """Ask for what comes next, since the CPU's own prefetcher stops at every page. A hint cannot fault."""
        ahead = self.builder.gep(self.builder.bitcast(self._place, cgutils.voidptr_t), [_INT(_PREFETCH_BYTES)])
        self._call("llvm.prefetch.p0", ir.VoidType(), ahead, _INT(0), _INT(3), _INT(1))
        return self

    def _call(self, name: str, returns: Any, *arguments: Any) -> Any:
        signature = ir.FunctionType(returns, [argument.type for argument in arguments])
        return self.builder.call(cgutils.get_or_insert_function(self.builder.module, signature, name), arguments)

    def _total(self) -> Any:
        """The sum across the lanes as a float64, by halving."""
        builder, value = self.builder, self.widened().value
        while half := value.type.count // 2:
            picks = (ir.VectorType(_INT, half)(list(range(first, first + half))) for first in (0, half))
            value = builder.fadd(*(builder.shuffle_vector(value, value, pick) for pick in picks))
        return builder.extract_element(value, _INT(0))


class Position:
    """Where a loop stands. `before` is the block that runs once, ahead of the loop."""

    def __init__(self, builder: Any, vector: Any, index: Any, before: Any) -> None:
        self.builder, self.vector, self.index, self.before = builder, vector, index, before

    def read(self, pointer: Any) -> Lanes:
        place = self.builder.bitcast(self.builder.gep(pointer, [self.index]), self.vector.as_pointer())
        return Lanes(self.builder, self.builder.load(place, align=4), place)

    def broadcast(self, scalar: Any) -> Lanes:
        first = self.builder.insert_element(self.vector(None), scalar, _INT(0))
        everywhere = ir.VectorType(_INT, self.vector.count)(None)
        return Lanes(self.builder, self.builder.shuffle_vector(first, first, everywhere))


Formula = Callable[..., Sequence[Lanes] | None]


def emit_loop(builder: Any, scalar: Any, start: Any, stop: Any, body: Formula) -> list[Any]:
    """Run ``body(position)`` over a range, a cache line at a time and then singly; sum the terms that it lists."""
    sums: dict[int, Any] = {}
    for lanes in (_LINE_BYTES // (4 if scalar == ir.FloatType() else 8), 1):
        end = builder.add(start, builder.and_(builder.sub(stop, start), stop.type(-lanes)))
        before, totals = builder.block, []
        with cgutils.for_range_slice(builder, start, end, stop.type(lanes)) as (index, _):
            for term in body(Position(builder, ir.VectorType(scalar, lanes), index, before)) or ():
                totals.append(cgutils.alloca_once(builder, term.value.type))
                with builder.goto_block(before):
                    builder.store(term.value.type(None), totals[-1])
                builder.store(builder.fadd(builder.load(totals[-1]), term.value), totals[-1])
        for number, total in enumerate(totals):
            part = Lanes(builder, builder.load(total))._total()
            sums[number] = builder.fadd(sums[number], part) if number in sums else part
        start = end
    return list(sums.values())
