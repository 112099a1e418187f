"""Read a layer that lies between the rows of a stack (view, row, bin)."""

import math

from .._checks import Array
from .jit import kernel


@kernel
def interpolate_layer(stack: Array, by_view: Array, by_bin: Array, out: Array) -> None:
    """``out[v, b]`` is the stack at row ``by_view[v] + by_bin[b]``, by Catmull and Rom's cubic.

    The first and the last row go on for ever.
    """
    last = stack.shape[1] - 1
    for view in range(len(out)):
        for i in range(out.shape[1]):
            row = math.floor(by_view[view] + by_bin[i])
            t = by_view[view] + by_bin[i] - row
            a, b = stack[view, min(max(row - 1, 0), last), i], stack[view, min(max(row, 0), last), i]
            c, d = stack[view, min(max(row + 1, 0), last), i], stack[view, min(max(row + 2, 0), last), i]
            out[view, i] = b + t / 2 * (c - a + t * (2 * a - 5 * b + 4 * c - d + t * (3 * (b - c) + d - a)))


@kernel
def nearest_layer(stack: Array, by_view: Array, by_bin: Array, out: Array) -> None:
    """The same from the nearest row."""
    last = stack.shape[1] - 1
    for view in range(len(out)):
        for i in range(out.shape[1]):
            out[view, i] = stack[view, min(max(math.floor(by_view[view] + by_bin[i] + 0.5), 0), last), i]
