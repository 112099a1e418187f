"""Medians and means over the windows and the columns of a table of finite values."""

import numpy as np

from .._checks import Array
from .jit import helper, kernel
from .simd import lanes_of, load, maximum, minimum, splat, store

MEDIAN_WINDOW = 11


def plain(values: Array) -> Array:
    """The values as float32 or float64 in C order, so that kernels are compiled for no other kind of array."""
    return np.require(values, np.float32 if values.dtype == np.float32 else np.float64, ("C", "W", "A"))


def running_median(values: Array) -> Array:
    """The median of 11 neighbours along each line, which is mirrored about its end values."""
    values = plain(values)
    _running_median(
        values, np.pad(np.arange(values.shape[1]), MEDIAN_WINDOW // 2, "reflect"), out := np.empty_like(values)
    )
    return out


def running_mean(values: Array, width: int) -> Array:
    """The mean of an odd number of neighbours along each line, which is mirrored about its ends."""
    values = plain(values)
    _running_mean(
        values, np.pad(np.arange(values.shape[1]), width // 2, "symmetric"), out := np.empty_like(values)
    )
    return out


def column_medians(values: Array) -> Array:
    """The median of each column, as float64."""
    _column_medians(plain(values), out := np.empty(values.shape[1]))
    return out


@helper
def _copy(source: Array, target: Array, count: int) -> None:
    """Several times quicker than Numba's assignment to a slice."""
    for i in range(count):
        target[i] = source[i]


@helper
def _pad(line: Array, sources: Array, padded: Array) -> None:
    """``padded[: len(sources)] = line[sources]``, where only the margins need looking up."""
    margin, last = (len(sources) - len(line)) // 2, len(sources) - 1
    _copy(line, padded[margin:], len(line))
    for i in range(margin):
        padded[i], padded[last - i] = line[sources[i]], line[sources[last - i]]


@kernel
def _running_median(values: Array, sources: Array, out: Array) -> None:
    lanes, length = lanes_of(values), values.shape[1]
    padded, top = np.zeros(len(sources) + lanes, values.dtype), splat(values.dtype.type(np.inf))
    for line in range(len(values)):
        _pad(values[line], sources, padded)
        for i in range(0, length, lanes):
            a = b = c = d = e = f = top  # the six lowest so far, in order
            for k in range(MEDIAN_WINDOW):
                new = load(padded, i + k)
                f, e, d = minimum(f, maximum(e, new)), minimum(e, maximum(d, new)), minimum(d, maximum(c, new))
                c, b, a = minimum(c, maximum(b, new)), minimum(b, maximum(a, new)), minimum(a, new)
            store(padded, i, f)  # no later window reaches back to here
        _copy(padded, out[line], length)


@kernel
def _running_mean(values: Array, sources: Array, out: Array) -> None:
    lanes, length = lanes_of(values), values.shape[1]
    padded, width = np.zeros(len(sources) + lanes, values.dtype), len(sources) - length + 1
    share = splat(values.dtype.type(1 / width))
    for line in range(len(values)):
        _pad(values[line], sources, padded)
        for i in range(0, length, lanes):
            total = load(padded, i)
            for k in range(1, width):
                total = total + load(padded, i + k)
            store(padded, i, share * total)
        _copy(padded, out[line], length)


@kernel
def _column_medians(values: Array, out: Array) -> None:
    """Batcher's merge exchange compares the same places in every column, so it sorts many side by side."""
    count, columns = values.shape
    lanes, half = lanes_of(values), 1
    tile = np.zeros((count + 1) * lanes, values.dtype)
    tile = tile[lanes - np.int64(tile.ctypes.data) // tile.itemsize % lanes :]  # aligned
    while 2 * half < count:
        half *= 2
    for left in range(0, columns, lanes):
        width = min(lanes, columns - left)
        for i in range(count):
            if width == lanes:
                store(tile, i * lanes, load(values, i * columns + left))
            else:
                _copy(values[i, left:], tile[i * lanes :], width)
        run = half
        while run:
            span, first, gap = half, 0, run
            while gap:
                for start in range(first, count - gap, 2 * run):
                    for i in range(start, min(start + run, count - gap)):
                        one, other = load(tile, i * lanes), load(tile, (i + gap) * lanes)
                        store(tile, i * lanes, minimum(one, other))
                        store(tile, (i + gap) * lanes, maximum(one, other))
                span, first, gap = span // 2, run, span - run
            run //= 2
        for j in range(width):
            out[left + j] = (np.float64(tile[count // 2 * lanes + j]) + tile[(count - 1) // 2 * lanes + j]) / 2
