"""Projection along any rays, one at a time; fan beams use it.

A ray crosses every line (row or column) of the image once, and touches the two pixels beside the
crossing. ``table[:, ray]`` holds the first crossing, its step from line to line, the footprint's peak
and slope, and the path length through a line. `runs` lists ``(first ray, end ray, first line)`` for
stretches of rays that cross the same kind of line. Lines have `MARGIN` zeros at each end.
"""

import numpy as np

from .._checks import Array
from .jit import helper, kernel

MARGIN = 2


@helper
def _taps(table: Array, ray: int, line: int, last: float) -> tuple[np.uint64, float, float]:
    crossing = min(max(table[0, ray] + line * table[1, ray], 0.0), last)
    pixel = np.int32(crossing)
    fraction = crossing - pixel
    peak, slope, length = table[2, ray], table[3, ray], table[4, ray]
    below = min(max(peak - slope * fraction, 0.0), 1.0)
    above = min(max(peak - slope * (1.0 - fraction), 0.0), 1.0)
    return np.uint64(pixel), below * length, above * length


@kernel
def trace(table: Array, runs: Array, lines: Array, values: Array, forward: bool, start: int, stop: int) -> None:
    """Add lines to the rays of runs `start` to `stop`, or else all rays to lines `start` to `stop`.

    Both directions take their weights from the same loop, so each is the other's exact transpose.
    """
    size = lines.shape[0] // 2
    last = float(lines.shape[1] - 2)
    longest = 1
    for run in range(len(runs)):
        longest = max(longest, runs[run, 1] - runs[run, 0])
    pixels = np.empty(longest, np.uint32)
    weights = np.empty((2, longest), values.dtype)
    first_run, end_run = (start, stop) if forward else (0, len(runs))
    first_line, end_line = (0, size) if forward else (start, stop)
    for run in range(first_run, end_run):
        first, count = np.uint64(runs[run, 0]), np.uint64(runs[run, 1] - runs[run, 0])
        for line in range(first_line, end_line):
            # Apart from the loops below, which cannot be, this one is vectorised.
            for ray in range(count):
                pixels[ray], weights[0, ray], weights[1, ray] = _taps(table, first + ray, line, last)
            samples = lines[runs[run, 2] + line]
            if forward:
                for ray in range(count):
                    pixel = pixels[ray]
                    values[first + ray] += (
                        weights[0, ray] * samples[pixel] + weights[1, ray] * samples[pixel + np.uint32(1)]
                    )
            else:
                for ray in range(count):
                    samples[pixels[ray]] += weights[0, ray] * values[first + ray]
                for ray in range(count):
                    samples[pixels[ray] + np.uint32(1)] += weights[1, ray] * values[first + ray]
