"""Transposing and turning each of a stack of planes."""

import math

import numpy as np

from .._checks import Array
from .jit import helper, kernel
from .simd import SQUARE, transpose_square

_BAND = 4 * SQUARE  # lines, so that whole cache lines are read


@kernel
def swap_axes(source: Array, target: Array, start: int, stop: int) -> None:
    """``target[i] = source[i].T``, for i from `start` to `stop`."""
    _, height, width = target.shape
    fits = min(height, width) >= SQUARE and source.strides[2] == target.strides[2] == target.itemsize
    for plane in range(start, stop):
        one, other = source[plane], target[plane]
        if not fits:
            for y in range(height):
                for x in range(width):
                    other[y, x] = one[x, y]
            continue
        for top in range(0, height, _BAND):
            for x in range(0, width, SQUARE):
                for y in range(top, min(top + _BAND, height), SQUARE):  # the last squares overlap the others
                    transpose_square(one, other, min(y, height - SQUARE), min(x, width - SQUARE))


@helper
def _cubic(position: float, last: int) -> tuple[int, tuple[float, float, float, float]]:
    """The first of the four samples about a position, and Catmull and Rom's weights for them."""
    position = min(max(position, 1.0), last - 1.0)
    second = min(math.floor(position), last - 2)
    t = position - second
    weights = (
        t * (t * (2 - t) - 1) / 2,
        1 + t * t * (3 * t - 5) / 2,
        t * (1 + t * (4 - 3 * t)) / 2,
        t * t * (t - 1) / 2,
    )
    return second - 1, weights


@kernel
def turn(source: Array, maps: Array, target: Array, transposed: bool, start: int, stop: int) -> None:
    """Add to ``target[i, y, x]`` the value of ``source[i]`` at ``maps[i] @ (1, y, x)``, or do the transpose.

    A map's third line, if it has one, gives the divisor of the other two.
    The source's outermost samples serve only as neighbours: positions are kept 1 away from its edges.
    """
    for plane in range(start, stop):
        m, samples = maps[plane], source[plane]
        for y in range(target.shape[1]):
            for x in range(target.shape[2]):
                zoom = 1 / (m[2, 0] + m[2, 1] * y + m[2, 2] * x) if len(m) == 3 else 1.0
                top, down = _cubic((m[0, 0] + m[0, 1] * y + m[0, 2] * x) * zoom, source.shape[1] - 1)
                left, along = _cubic((m[1, 0] + m[1, 1] * y + m[1, 2] * x) * zoom, source.shape[2] - 1)
                value = np.float64(target[plane, y, x])
                for i in range(4):
                    for j in range(4):
                        if transposed:
                            samples[np.uint64(top + i), np.uint64(left + j)] += down[i] * along[j] * value
                        else:
                            value += down[i] * along[j] * samples[np.uint64(top + i), np.uint64(left + j)]
                if not transposed:
                    target[plane, y, x] = value
