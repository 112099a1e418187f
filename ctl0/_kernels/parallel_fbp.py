"""FBP's back-projection for a parallel beam. Each view ends in two zeros on both sides."""

import numpy as np

from .._checks import Array
from .jit import helper, kernel
from .simd import lanes_of, load, splat, store

_PHASES = 4


@helper
def _runs(start: float, width: int) -> tuple[int, int, float]:
    """The two sampled runs that a line from `start` lies between, and how far it is towards the second."""
    whole = int(_PHASES * start)
    left, right = (
        whole % _PHASES * width + whole // _PHASES,
        (whole + 1) % _PHASES * width + (whole + 1) // _PHASES,
    )
    return left, right, _PHASES * start - whole


@kernel
def back_project_views(views: Array, position: Array, out: Array, start: int, stop: int) -> None:
    """Add to lines `start` to `stop`; pixel x of line y reads bin ``origin + stride * (x + shear * y)``.

    `position` holds those three for each view. A view is first sampled at `_PHASES` points to a pixel,
    so that a line is a blend of two contiguous runs and needs no gather. Views go in pairs, which halves
    the stores, so their number must be even. Lines are padded to whole registers.
    """
    count, length, real = len(out), out.shape[1], out.dtype.type
    last, width = float(views.shape[1] - 2), 2 * count + length + 2
    tables = np.zeros((2, _PHASES * width), out.dtype)
    one, other = tables[0], tables[1]
    for pair in range(0, len(views), 2):
        for view in range(pair, pair + 2):
            origin, stride, shear = position[view, 0], position[view, 1], position[view, 2]
            first = max(int(count + min(shear * start, shear * stop)) - 1, 0)
            end = int(count + length + max(shear * start, shear * stop)) + 2
            for phase in range(_PHASES):
                for cell in range(first, end):
                    at = min(max(origin + stride * (cell - count + phase / _PHASES), 0.0), last)
                    index = np.uint32(at)
                    below, above = views[view, index], views[view, index + np.uint32(1)]
                    tables[view - pair, np.uint64(phase * width + cell)] = below + real(at - index) * (
                        above - below
                    )
        for y in range(start, stop):
            a, b, to_b = _runs(count + position[pair, 2] * y, width)
            c, d, to_d = _runs(count + position[pair + 1, 2] * y, width)
            wa, wb, wc, wd = splat(real(1 - to_b)), splat(real(to_b)), splat(real(1 - to_d)), splat(real(to_d))
            for x in range(0, length, lanes_of(out)):
                total = load(out, y * length + x) + wa * load(one, a + x) + wb * load(one, b + x)
                store(out, y * length + x, total + (wc * load(other, c + x) + wd * load(other, d + x)))
