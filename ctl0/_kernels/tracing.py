"""Projection along any rays, one at a time; a fan beam uses it for Siddon's model.

A ray crosses each of the `lines` once, and touches the two pixels beside the crossing. They are the image's rows
or its columns, each with `MARGIN` zeros at both ends. For each ray, `paths` holds the first crossing and its step
from line to line, in fixed point with `bits` fractional bits; `footprints` holds the peak and the slope. Path
lengths are left to the caller.
"""

from typing import Any

import numpy as np

from .._checks import Array
from .jit import helper, kernel

MARGIN = 2
BAND = 32  # neighbouring rays find this many lines still in the first-level cache


@helper
def _taps(crossing: int, bits: int, last: Any, unit: Any, peak: Any, slope: Any, one: Any) -> tuple[Any, Any, Any]:
    # As unsigned, a pixel before the line is as large as one past it: both land in the margin.
    pixel = min(np.uint64(crossing >> bits), last)
    above = type(one)(crossing & ((1 << bits) - 1)) * unit
    below = one - above
    if slope != one:
        zero = one - one
        below, above = min(max(peak - slope * above, zero), one), min(max(peak - slope * below, zero), one)
    return pixel, below, above


@kernel
def trace(paths: Array, bits: int, footprints: Array, lines: Array, values: Array, start: int, stop: int) -> None:
    """Add the lines to rays `start` to `stop`."""
    (count, width), real = lines.shape, lines.dtype.type
    flat, last, unit = lines.reshape(-1), np.uint64(width - 2), real(0.5**bits)
    sums = np.empty(4, lines.dtype)  # one running sum would wait on each addition
    for top in range(0, count, BAND):
        for ray in range(start, stop):
            step, peak, slope = paths[ray, 1], footprints[ray, 0], footprints[ray, 1]
            crossing, line = paths[ray, 0] + top * step, np.uint64(top * width)
            sums[:] = 0
            for index in range(min(BAND, count - top)):
                pixel, below, above = _taps(crossing, bits, last, unit, peak, slope, real(1))
                sums[index & 3] += below * flat[line + pixel] + above * flat[line + pixel + np.uint64(1)]
                crossing += step
                line += np.uint64(width)
            values[ray] += (sums[0] + sums[1]) + (sums[2] + sums[3])


@kernel
def spread(paths: Array, bits: int, footprints: Array, values: Array, lines: Array, start: int, stop: int) -> None:
    """The transpose of `trace`: add all rays to the lines of bands `start` to `stop`."""
    (count, width), real = lines.shape, lines.dtype.type
    flat, last, unit = lines.reshape(-1), np.uint64(width - 2), real(0.5**bits)
    for top in range(start * BAND, stop * BAND, BAND):
        for ray in range(len(values)):
            step, peak, slope, value = paths[ray, 1], footprints[ray, 0], footprints[ray, 1], values[ray]
            crossing, line = paths[ray, 0] + top * step, np.uint64(top * width)
            for _ in range(min(BAND, count - top)):
                pixel, below, above = _taps(crossing, bits, last, unit, peak, slope, real(1))
                flat[line + pixel] += below * value
                flat[line + pixel + np.uint64(1)] += above * value
                crossing += step
                line += np.uint64(width)
