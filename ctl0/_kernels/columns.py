"""Cone-beam projection, with the axis of rotation along the registers.

The rays of one detector column lie in an upright plane. Where that plane crosses a line of the slices, the two
columns of voxels beside it are blended, as a fan blends two pixels. A blend is read at evenly spaced heights, one
for each row. Neighbouring rows read neighbouring slices, so a shuffle of two registers stands in for a gather.

Reading still costs ten times as much as blending, and the heights change slowly from line to line. So only every
few lines are *knots*, at which a blend is read. The lines between two knots are shared out to both, by nearness.
No ray rises by more than one slice from knot to knot, so this blurs less than the reading itself.

columns : (y, x, slice)
    The volume, in a border of one empty column. Each column ends in at least one zero.
strips : (view, bin, row)
    The data. Each strip ends in as many zeros as a voxel has taps.
paths : (view, ray, 11)
    For each upright plane: where it crosses line 0 and the step from line to line; the slices between two rows
    at line 0 and their step; its length in a line; 1 if its lines are the rows y, 0 if they are the columns x;
    the lines from knot to knot, which divide `BAND`; the height of row 0 at line 0 and its step; and the slices
    that it reaches, as the first, from which that height counts, and their number. The first begins a register.
    A bin may have several planes, which are added up. A plane with −1 for its kind of lines is left out.

Reads may pass the end of both arrays by two registers. What they find there is never used.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from .._checks import Array
from .jit import helper, kernel
from .simd import (
    absolute,
    first_index,
    floor,
    gather,
    lane_numbers,
    lanes_of,
    load,
    maximum,
    minimum,
    pick,
    splat,
    sqrt,
    store,
)

BAND = 24  # lines that stay in cache while the views pass over them
_AT_ONCE = 4  # lines, whose weights fill the registers
TILE = 8  # FDK fills squares of so many columns, which share their strips


class Path(NamedTuple):
    first: float
    step: float
    spacing: float
    growth: float
    length: float
    along: int  # from a column to the next in its line,
    across: int  # and to the same one in the next line
    pixels: int  # in a line
    stride: int
    level: float
    rise: float
    start: int
    slices: int


@helper
def _add_resampled(
    source: Array,
    offset: int,
    first: float,
    spacing: float,
    limits: tuple[int, int],
    target: Array,
    at: int,
    count: int,
) -> None:
    """Read the run at `offset` at ``first + i * spacing``, and add that to the run `at`."""
    real, lanes = source.dtype.type, lanes_of(source)
    lowest, highest = splat(real(limits[0])), splat(real(limits[1]))
    origin, stride, index = splat(real(first)), splat(real(spacing)), lane_numbers(source)
    fits = spacing * (lanes - 1) < 2 * lanes - 2.1
    for cell in range(at, at + count, lanes):
        position = minimum(highest, maximum(lowest, origin + stride * index))
        whole = floor(position)
        if fits:
            base = offset + first_index(whole)
            low, high = load(source, base), load(source, base + lanes)
            below, above = pick(low, high, whole, 0), pick(low, high, whole, 1)
        else:
            below, above = gather(source, offset, whole), gather(source, offset + 1, whole)
        store(target, cell, load(target, cell) + below + (position - whole) * (above - below))
        index = index + splat(real(lanes))


@helper
def _collect(
    strips: Array, strip: int, rows: int, first: float, spacing: float, out: Array, at: int, slices: int
) -> None:
    """The transpose of `_add_resampled`: each slice collects the rows that were read within 1 of it."""
    real, lanes = strips.dtype.type, lanes_of(strips)
    zero, one, last, density = splat(real(0)), splat(real(1)), splat(real(rows)), 1 / spacing
    origin, stride, index = splat(real(first)), splat(real(spacing)), lane_numbers(strips)
    row_origin, row_stride = splat(real(1 - (first + 1) * density)), splat(real(density))
    taps = min(math.ceil(2 * density), rows)
    fits = density * (lanes - 1) + taps < 2 * lanes - 0.1
    for cell in range(at, at + slices, lanes):
        row = floor(minimum(last, maximum(zero, row_origin + row_stride * index)))
        distance, total = origin + stride * row - index, zero
        if fits:
            base = strip + first_index(row)
            low, high = load(strips, base), load(strips, base + lanes)
            for tap in range(taps):
                total = total + maximum(zero, one - absolute(distance)) * pick(low, high, row, tap)
                distance = distance + stride
        else:
            for tap in range(taps):
                total = total + maximum(zero, one - absolute(distance)) * gather(strips, strip + tap, row)
                distance = distance + stride
        store(out, cell, total)
        index = index + splat(real(lanes))


@helper
def _crossing(path: Path, line: int, end: int, columns: Array) -> tuple[int, Any, Any]:
    """The first of the two columns beside a crossing, and their weights. From line `end` on, those are 0."""
    place, real = path.first + line * path.step + 1, columns.dtype.type
    length = path.length if 0 < place < path.pixels + 1 and line < end else 0.0
    pixel = int(min(max(place, 0), path.pixels))
    column, share = (min(line, end - 1) + 1) * path.across + pixel * path.along, (place - pixel) * length
    return column + path.start, splat(real(length - share)), splat(real(share))


@helper
def _path(paths: Array, view: int, ray: int, columns: Array) -> Path:
    p, to_x, to_y = paths[view, ray], columns.shape[2], columns.shape[1] * columns.shape[2]
    along, across, pixels = (to_x, to_y, columns.shape[1]) if p[5] else (to_y, to_x, columns.shape[0])
    return Path(
        p[0], p[1], p[2], p[3], p[4], along, across, pixels - 2, int(p[6]), p[7], p[8], int(p[9]), int(p[10])
    )


@helper
def _lines(columns: Array, steep: int) -> int:
    return (columns.shape[0] if steep else columns.shape[1]) - 2


@helper
def _meets(path: Path, line: int, end: int) -> bool:
    one, other = path.first + line * path.step, path.first + (end - 1) * path.step
    return max(one, other) > -1 and min(one, other) < path.pixels


@helper
def _gather_lines(path: Path, knot: int, end: int, columns: Array, runs: Array, near: int, far: int) -> None:
    """Add the blends of the lines from `knot` to `end` to the runs of that knot and the next."""
    real, along = columns.dtype.type, path.along
    gain = splat(real(1 / path.stride))
    for line in range(knot, end, _AT_ONCE):
        (a, a0, a1), (b, b0, b1) = _crossing(path, line, end, columns), _crossing(path, line + 1, end, columns)
        (c, c0, c1), (d, d0, d1) = _crossing(path, line + 2, end, columns), _crossing(path, line + 3, end, columns)
        passed = splat(real(line - knot))
        for z in range(0, path.slices, lanes_of(columns)):
            # Running sums count each line as often as it lies past the first.
            one = d0 * load(columns, d + z) + d1 * load(columns, d + along + z)
            two = one + c0 * load(columns, c + z) + c1 * load(columns, c + along + z)
            three = two + b0 * load(columns, b + z) + b1 * load(columns, b + along + z)
            four = three + a0 * load(columns, a + z) + a1 * load(columns, a + along + z)
            to_far = gain * (one + two + three + passed * four)
            store(runs, near + z, load(runs, near + z) + (four - to_far))
            store(runs, far + z, load(runs, far + z) + to_far)


@helper
def _spread_lines(path: Path, knot: int, end: int, columns: Array, runs: Array, near: int, far: int) -> None:
    """The transpose of `_gather_lines`."""
    real, gain = columns.dtype.type, 1 / path.stride
    for line in range(knot, end):
        (left, of_left, of_right), share = _crossing(path, line, end, columns), splat(real((line - knot) * gain))
        for z in range(0, path.slices, lanes_of(columns)):
            value = load(runs, near + z)
            value = value + share * (load(runs, far + z) - value)
            store(columns, left + z, load(columns, left + z) + of_left * value)
            store(columns, left + path.along + z, load(columns, left + path.along + z) + of_right * value)


@helper
def _two_runs(columns: Array) -> tuple[Array, int, int]:
    """Zeros with room about them, and where each run begins."""
    lanes, height = lanes_of(columns), columns.shape[2]
    return np.zeros(2 * height + 4 * lanes, columns.dtype), lanes, lanes + height


@kernel
def project_columns(
    paths: Array,
    rows: int,
    columns: Array,
    strips: Array,
    start: int,
    stop: int,
) -> None:
    """Add to views `start` to `stop`."""
    bins, height = strips.shape[1], strips.shape[2]
    planes, (runs, near, far), zero = paths.shape[1] // bins, _two_runs(columns), splat(columns.dtype.type(0))
    for steep in (0, 1):
        for top in range(0, _lines(columns, steep), BAND):
            bottom = min(top + BAND, _lines(columns, steep))
            for view in range(start, stop):
                for ray in range(paths.shape[1]):
                    if paths[view, ray, 5] != steep:
                        continue
                    path, strip, is_due = (
                        _path(paths, view, ray, columns),
                        (view * bins + ray // planes) * height,
                        False,
                    )
                    for knot in range(top, bottom + path.stride, path.stride):
                        end = min(knot + path.stride, bottom)
                        if meets := knot < end and _meets(path, knot, end):
                            _gather_lines(path, knot, end, columns, runs, near, far)
                        if meets or is_due:
                            spacing = path.spacing + knot * path.growth
                            first = path.level + knot * path.rise
                            _add_resampled(runs, near, first, spacing, (-1, path.slices), strips, strip, rows)
                            for z in range(near, near + path.slices, lanes_of(runs)):
                                store(runs, z, zero)
                        near, far, is_due = far, near, meets and path.stride > 1


@kernel
def back_project_columns(
    paths: Array,
    rows: int,
    columns: Array,
    strips: Array,
    steep: int,
    start: int,
    stop: int,
) -> None:
    """Add the planes that are `steep`, or the others, to their lines in bands `start` to `stop`."""
    bins, height = strips.shape[1], strips.shape[2]
    planes, (runs, near, far) = paths.shape[1] // bins, _two_runs(columns)
    for top in range(start * BAND, stop * BAND, BAND):
        bottom = min(top + BAND, _lines(columns, steep))
        for view in range(len(paths)):
            for ray in range(paths.shape[1]):
                if paths[view, ray, 5] != steep:
                    continue
                path, strip, is_due = (
                    _path(paths, view, ray, columns),
                    (view * bins + ray // planes) * height,
                    False,
                )
                for knot in range(top, bottom + path.stride, path.stride):
                    meets = knot < bottom and _meets(path, knot, min(knot + path.stride, bottom))
                    if meets or (is_due and path.stride > 1):
                        spacing = path.spacing + knot * path.growth
                        _collect(
                            strips, strip, rows, path.level + knot * path.rise, spacing, runs, far, path.slices
                        )
                    if is_due:  # the lines before this knot now have both of theirs
                        other = far if path.stride > 1 else near
                        _spread_lines(path, knot - path.stride, min(knot, bottom), columns, runs, near, other)
                    near, far, is_due = far, near, meets


@kernel
def lengthen(strips: Array, slopes: Array, start: int, stop: int) -> None:
    """Multiply each ray by its length over that of its shadow in a slice.

    `slopes` (view, bin, 2) are the rise of each strip's first ray, and what a row adds to it.
    """
    real, lanes, height = strips.dtype.type, lanes_of(strips), strips.shape[2]
    for view in range(start, stop):
        for strip in range(strips.shape[1]):
            at = (view * strips.shape[1] + strip) * height
            for row in range(0, height, lanes):
                first, step = slopes[view, strip, 0], slopes[view, strip, 1]
                rise = splat(real(first + row * step)) + lane_numbers(strips) * splat(real(step))
                store(strips, at + row, load(strips, at + row) * sqrt(splat(real(1)) + rise * rise))


@kernel
def back_project_filtered(
    strips: Array,
    rows: int,
    reach: tuple[float, float],
    angles: Array,
    x: Array,
    y: Array,
    heights: tuple[float, float],
    source: float,
    bins_per_unit: float,
    center: tuple[float, float],
    columns: Array,
    start: int,
    stop: int,
) -> None:
    """FDK's back-projection into tiles `start` to `stop` along y. These `columns` have no border.

    `heights` are the first slice's Z and the step to the next, and `center` is (row, bin). Above and below the
    strips, their last row stands in. Slices that land outside the rows `reach` may be skipped.
    """
    width, bins, height = len(x), strips.shape[1], columns.shape[2]
    cosines, sines, real = np.cos(angles), np.sin(angles), strips.dtype.type
    # A row at some depth from the source lies in the slice ``z * depth - origin``.
    to_slices, origin = 1 / (bins_per_unit * heights[1]), heights[0] / heights[1]
    lowest_z, highest_z = (reach[0] - center[0]) * to_slices, (reach[1] - center[0]) * to_slices
    blend, lanes = np.zeros(strips.shape[2] + 2 * lanes_of(strips), strips.dtype), lanes_of(strips)
    for top in range(start * TILE, stop * TILE, TILE):
        for edge in range(0, width, TILE):
            for view in range(len(angles)):
                cos, sin = cosines[view], sines[view]
                for line in range(top, min(top + TILE, len(y))):
                    for pixel in range(edge, min(edge + TILE, width)):
                        depth = source - x[pixel] * sin + y[line] * cos
                        nearness = 1 / depth
                        zoom = bins_per_unit * nearness
                        place = center[1] + zoom * (x[pixel] * cos + y[line] * sin)
                        if not 0 <= place < bins - 1:
                            continue
                        # The slices that these rows reach, in whole registers, and the rows that those read.
                        first, step = center[0] + zoom * heights[0], zoom * heights[1]
                        low = int(min(max(lowest_z * depth - origin, 0), height)) & -lanes
                        high = (int(min(max(highest_z * depth - origin + 1, 0), height)) + lanes - 1) & -lanes
                        if low >= high:
                            continue
                        first += low * step
                        lowest = int(min(max(first - 1, 0), rows - 1)) & -lanes
                        highest = int(min(max(first + (high - low) * step + 2, 1), rows))

                        weight, strip = (source * nearness) ** 2, int(place)
                        left, share = (view * bins + strip) * strips.shape[2], (place - strip) * weight
                        of_left, of_right = splat(real(weight - share)), splat(real(share))
                        for row in range(lowest, highest, lanes):
                            right = load(strips, left + strips.shape[2] + row)
                            store(blend, row, of_left * load(strips, left + row) + of_right * right)
                        at = (line * width + pixel) * height + low
                        _add_resampled(blend, 0, first, step, (0, rows - 1), columns, at, high - low)
