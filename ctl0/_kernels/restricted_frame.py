"""Wᵀ·P·W for a volume, where P keeps some of the coefficients, without ever holding the 27 bands.

W is one level of the piecewise linear framelet, as in `Framelet`. `support` says what P keeps: it has the axes
(slice, y, register, band), and one bit for each lane of a register.

A slice is filtered line by line. `lines` holds the last three lines of the volume, filtered across the slices.
`sums` collects what the kept coefficients give to three lines, which still have their 3 × 3 bands across the
slices and along x. In both, line y has the place y mod 3.
"""

import math
from typing import Any

import numpy as np

from .._checks import Array
from .jit import helper, kernel
from .simd import keep_lanes, lanes_above, lanes_of, load, splat, store

BANDS = 27

Triple = tuple[Any, Any, Any]


@helper
def _split(before: Any, here: Any, after: Any, taps: Triple) -> Triple:
    """The filters [1 2 1]/4, √2[1 0 −1]/4 and [−1 2 −1]/4."""
    quarter, half, root = taps
    sides, middle = quarter * (before + after), half * here
    return middle + sides, root * (before - after), middle - sides


@helper
def _merge(low: Any, slope: Any, bend: Any, taps: Triple) -> Triple:
    """The transpose of `_split`."""
    quarter, half, root = taps
    even, odd = quarter * (low - bend), root * slope
    return even + odd, half * (low + bend), even - odd


@helper
def _neighbours(index: int, count: int) -> tuple[int, int, int]:
    """At an end, the mirror image of the missing neighbour is the end itself."""
    return max(index - 1, 0), index, min(index + 1, count - 1)


@helper
def _read_line(volume: Array, z: int, y: int, lines: Array, taps: Triple) -> None:
    """Column x goes to x + 1, between the mirror images of the two ends."""
    previous, _, following = _neighbours(z, len(volume))
    before, here, after, width = volume[previous, y], volume[z, y], volume[following, y], volume.shape[2]
    low, slope, bend = lines[y % 3, 0, 1:], lines[y % 3, 1, 1:], lines[y % 3, 2, 1:]
    for x in range(width):
        low[x], slope[x], bend[x] = _split(before[x], here[x], after[x], taps)
    for band in range(3):
        line = lines[y % 3, band]
        line[0], line[width + 1] = line[1], line[width]


@helper
def _along_x(lines: Array, at: int, taps: Triple) -> Triple:
    return _split(load(lines, at), load(lines, at + 1), load(lines, at + 2), taps)


@helper
def _about_line(
    lines: Array, places: tuple[int, int, int], z_band: int, x: int, taps: Triple
) -> tuple[Triple, Triple, Triple]:
    """The bands along x of the line above, of the line itself, and of the one below."""
    length = lines.shape[2]
    return (
        _along_x(lines, (3 * places[0] + z_band) * length + x, taps),
        _along_x(lines, (3 * places[1] + z_band) * length + x, taps),
        _along_x(lines, (3 * places[2] + z_band) * length + x, taps),
    )


@helper
def _restrict_line(
    lines: Array,
    places: tuple[int, int, int],
    width: int,
    support: Array,
    thresholds: Array,
    sums: Array,
    taps: Triple,
) -> None:
    """Finish the filtering of one line, drop what is not in its `support`, and add the rest to `sums`."""
    length, lanes, choose = lines.shape[2], lanes_of(lines), len(thresholds) > 0
    for register in range(len(support)):
        x = register * lanes
        in_volume = (1 << min(lanes, width - x)) - 1
        for z_band in range(3):
            above, level, below = _about_line(lines, places, z_band, x, taps)
            for x_band in range(3):
                bands = _split(above[x_band], level[x_band], below[x_band], taps)
                first = 9 * z_band + x_band
                if choose:
                    for y_band in range(3):
                        threshold = splat(thresholds[first + 3 * y_band])
                        support[register, first + 3 * y_band] = lanes_above(bands[y_band], threshold) & in_volume
                parts = _merge(
                    keep_lanes(bands[0], support[register, first]),
                    keep_lanes(bands[1], support[register, first + 3]),
                    keep_lanes(bands[2], support[register, first + 6]),
                    taps,
                )
                for neighbour in range(3):
                    at = (9 * places[neighbour] + 3 * z_band + x_band) * length + x
                    store(sums, at, load(sums, at) + parts[neighbour])


@helper
def _write_line(sums: Array, z: int, y: int, out: Array, taps: Triple) -> None:
    """Undo the filters across the slices and along x, and add the finished line to three slices."""
    length, width = sums.shape[2], out.shape[2]
    for x in range(0, width, lanes_of(sums)):
        for first, step in ((0, 3), (1, 3), (2, 3), (0, 1), (3, 1), (6, 1)):
            at, gap = (9 * (y % 3) + first) * length + x, step * length
            parts = _merge(load(sums, at), load(sums, at + gap), load(sums, at + 2 * gap), taps)
            for neighbour in range(3):
                store(sums, at + neighbour * gap, parts[neighbour])
    for neighbour, target in enumerate(_neighbours(z, len(out))):
        line, parts = out[target, y], sums[y % 3, 3 * neighbour :]
        to_left, to_itself, to_right = parts[0], parts[1], parts[2]
        line[0] += to_left[0]
        line[width - 1] += to_right[width - 1]
        to_left[width] = 0
        from_right, shifted = to_left[1:], line[1:]
        for x in range(width):
            line[x] += to_itself[x] + from_right[x]
        for x in range(width - 1):
            shifted[x] += to_right[x]


@helper
def _taps(real: Any) -> tuple[Triple, Triple]:
    """As numbers, and in every lane."""
    scalars = real(1 / 4), real(1 / 2), real(math.sqrt(2) / 4)
    return scalars, (splat(scalars[0]), splat(scalars[1]), splat(scalars[2]))


@kernel
def add_squares(volume: Array, support: Array, sums: Array, start: int, stop: int) -> None:
    """Set `sums` (slice, y, lane) to those of the kept coefficients' squares, in the lines `start` to `stop`."""
    (slices, height, _), lanes, (scalars, taps) = volume.shape, lanes_of(volume), _taps(volume.dtype.type)
    lines = np.zeros((3, 3, (support.shape[2] + 1) * lanes), volume.dtype)
    for z in range(slices):
        for y in range(max(start - 1, 0), stop + 1):
            if y < height:
                _read_line(volume, z, y, lines, scalars)
            if y <= start:
                continue
            up, here, down = _neighbours(y - 1, height)
            total, bits = splat(volume.dtype.type(0)), support[z, here]
            for register in range(len(bits)):
                for z_band in range(3):
                    above, level, below = _about_line(
                        lines, (up % 3, here % 3, down % 3), z_band, register * lanes, taps
                    )
                    for x_band in range(3):
                        bands, first = (
                            _split(above[x_band], level[x_band], below[x_band], taps),
                            9 * z_band + x_band,
                        )
                        a, b = (
                            keep_lanes(bands[0], bits[register, first]),
                            keep_lanes(bands[1], bits[register, first + 3]),
                        )
                        c = keep_lanes(bands[2], bits[register, first + 6])
                        total = total + (a * a + b * b + c * c)
            store(sums, (z * height + here) * lanes, total)


@kernel
def restrict(volume: Array, support: Array, thresholds: Array, out: Array, start: int, stop: int) -> None:
    """Set the lines from `start` to `stop` of every slice of `out`.

    Unless `thresholds` is empty, it has one for each band, and `support` is first set to the coefficients
    that exceed theirs.
    """
    (slices, height, width), real = volume.shape, volume.dtype.type
    scalars, taps = _taps(real)
    length = (support.shape[2] + 1) * lanes_of(volume)
    lines, sums = np.zeros((3, 3, length), real), np.zeros((3, 9, length), real)
    first, last = max(start - 1, 0), min(stop, height - 1)
    out[:, start:stop] = 0
    for z in range(slices):
        sums[:] = 0
        # Line y can be read, then line y − 1 restricted, and then line y − 2 written.
        for y in range(max(first - 1, 0), stop + 2):
            if y < height:
                _read_line(volume, z, y, lines, scalars)
            if first <= y - 1 <= last:
                above, level, below = _neighbours(y - 1, height)
                _restrict_line(
                    lines, (above % 3, level % 3, below % 3), width, support[z, y - 1], thresholds, sums, taps
                )
            if start <= y - 2:
                _write_line(sums, z, y - 2, out, taps)
            sums[(y + 1) % 3] = 0
