"""Joseph's model along any rays in a plane, with two additions for each crossing of a line.

Between pixels i and i + 1 a line has the value a + d·x, with the slope d. So it is stored as *cells* (a, d), and a
ray that crosses line k at x₀ + k·s needs only Σa, Σd and Σk·d. Running sums of the cells give all three. The
transpose adds (v, v·x) to the cells, and turns them into pixels at the end. Cells are float64 in any case, since
a and d·x nearly cancel.

rays : (ray, 2)
    Where each crosses line 0, and its step from line to line, which is at most 1.
lines : (line, pixel)
    The image, or its transpose. A band of them at a time becomes cells, which stay in cache as the rays pass.
"""

from typing import Any

import numpy as np

from .._checks import Array
from .jit import helper, kernel
from .simd import lane, load_pair, pair, store

BAND = 32
_HALF = BAND // 2  # a band's halves are summed side by side, so that neither waits for its last addition
_MARGIN = BAND + 4  # empty cells beside a line; a ray that meets the image within a band stays inside them
_BITS = 38  # of a position's fraction, in fixed point


@helper
def _new_cells(size: int) -> Array:
    # An odd number of cache lines from line to line keeps a band from crowding into few cache sets.
    return np.zeros((BAND, ((size + 2 * _MARGIN) // 4 + 1 | 1) * 4, 2))


@helper
def _walk(x: float, step: float, width: int) -> tuple[int, int]:
    """In fixed point: the first cell of a ray, and the way to its cell in the next line."""
    return int((x + _MARGIN) * 2.0**_BITS), int(step * 2.0**_BITS) + (width << _BITS)


@helper
def _meets(x: float, step: float, size: int) -> bool:
    last = x + (BAND - 1) * step
    return max(x, last) > -1 and min(x, last) < size


@helper
def _at(position: int) -> Any:
    return 2 * (position >> _BITS)


@kernel
def trace_pairs(rays: Array, lines: Array, values: Array, start: int, stop: int) -> None:
    """Add the lines to rays `start` to `stop`. Path lengths are left to the caller."""
    count, size = lines.shape
    cells = _new_cells(size)
    for top in range(0, count, BAND):
        cells[count - top :] = 0
        for k in range(min(BAND, count - top)):
            left = 0.0
            for pixel in range(size + 1):
                right = np.float64(lines[top + k, pixel]) if pixel < size else 0.0
                store(
                    cells,
                    2 * (k * cells.shape[1] + _MARGIN + pixel - 1),
                    pair(right - pixel * (right - left), right - left),
                )
                left = right
        for ray in range(np.uint64(start), np.uint64(stop)):
            x, step = rays[ray, 0] + top * rays[ray, 1], rays[ray, 1]
            if not _meets(x, step, size):
                continue
            upper, stride = _walk(x, step, cells.shape[1])
            lower = upper + _HALF * stride
            upper_sum = lower_sum = upper_sums = lower_sums = pair(0.0, 0.0)
            for _ in range(_HALF):
                upper_sum, lower_sum = (
                    upper_sum + load_pair(cells, _at(upper)),
                    lower_sum + load_pair(cells, _at(lower)),
                )
                upper_sums, lower_sums = upper_sums + upper_sum, lower_sums + lower_sum
                upper, lower = upper + stride, lower + stride
            # The sum of the running sums holds a half's line k as often as _HALF − k.
            total, below = upper_sum + lower_sum, lane(lower_sum, 1)
            by_line = _HALF * (lane(total, 1) + below) - lane(upper_sums + lower_sums, 1)
            values[ray] += lane(total, 0) + x * lane(total, 1) + step * by_line


@kernel
def spread_pairs(rays: Array, values: Array, lines: Array, start: int, stop: int) -> None:
    """The transpose of `trace_pairs`, added to bands `start` to `stop`."""
    count, size = lines.shape
    cells = _new_cells(size)
    for top in range(start * BAND, stop * BAND, BAND):
        cells[:] = 0
        for ray in range(len(rays)):
            x, step, value = rays[ray, 0] + top * rays[ray, 1], rays[ray, 1], values[ray]
            if not _meets(x, step, size):
                continue
            upper, stride = _walk(x, step, cells.shape[1])
            lower, growth = upper + _HALF * stride, pair(0.0, value * step)
            to_upper, to_lower = pair(value, value * x), pair(value, value * (x + _HALF * step))
            for _ in range(_HALF):
                store(cells, _at(upper), load_pair(cells, _at(upper)) + to_upper)
                store(cells, _at(lower), load_pair(cells, _at(lower)) + to_lower)
                to_upper, to_lower, upper, lower = (
                    to_upper + growth,
                    to_lower + growth,
                    upper + stride,
                    lower + stride,
                )
        for k in range(min(BAND, count - top)):
            for pixel in range(size):
                before, after = cells[k, _MARGIN + pixel - 1], cells[k, _MARGIN + pixel]
                lines[top + k, pixel] += (before[1] - (pixel - 1) * before[0]) + (
                    (pixel + 1) * after[0] - after[1]
                )
