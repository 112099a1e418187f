"""Parallel-beam projection as streams of whole image lines, with no gather.

Shear a view so that its rays stand upright. Pixel x of a line then lies at ``cell + phase``, where
cell = x + shift is whole and the phase in [0, 1) is the same for the whole line. What the view gives
to a pixel is piecewise linear in that position, so within a cell it is ``level + phase * slope``
between knots. Visit the lines in order of phase: each takes one vector pass over the two arrays
`level` and `slope`, and each knot that is passed on the way changes a few of their entries.
Forward projection is the transpose, step by step. The weights are exact, not tabulated.

Tables, with one row for each view:

order, shifts, phases
    The lines by rising phase.
knots, knot_phases, counts
    The knots by rising phase: ``(cell, ray, sign, rise)``. A knot bends the cells from `cell` on by
    ``bend[0:3]``; before it is passed, its ray slopes the next cells by ``bend[3:5]`` and lifts the next
    by `rise`.
gains
    The factor on the view's weights.

The views of one call all cross the same `lines`, of `length` pixels each: the image's rows, or its columns.
"""

from typing import Any

import numpy as np

from .._checks import Array
from .jit import helper, kernel
from .simd import lanes_of, load, splat, store

TILE = 16


@helper
def _pick_lines(order: Array, view: int, top: int, bottom: int, picked: Array) -> int:
    count = 0
    for rank in range(order.shape[1]):
        picked[np.uint64(count)] = rank
        count += (top <= order[view, rank]) & (order[view, rank] < bottom)
    return count


@helper
def _line(
    order: Array, shifts: Array, phases: Array, lines: Array, view: int, picked: Array, pick: int
) -> tuple[int, int, float]:
    """Where a line's cell 0 would lie in `lines`, its shift, and its phase, which is −1 past the last line."""
    rank = np.uint64(picked[np.uint64(max(pick, 0))])
    pixel = order[view, rank] * lines.shape[1] + lanes_of(lines) - shifts[view, rank]
    return pixel, shifts[view, rank], phases[view, rank] if pick >= 0 else -1.0


@helper
def _add_rest(
    lines: Array,
    pixel: int,
    weight: Any,
    shift: int,
    length: int,
    skip_from: int,
    skip_to: int,
    level: Array,
    slope: Array,
) -> None:
    """Add the part of a line that lies outside the cells to skip."""
    lanes = lanes_of(lines)
    for first, end in ((shift & -lanes, min(skip_from, shift + length)), (skip_to, shift + length)):
        for cell in range(first, end, lanes):
            values = load(lines, pixel + cell)
            store(level, cell, load(level, cell) + values)
            store(slope, cell, load(slope, cell) + weight * values)


@kernel
def project(
    order: Array,
    shifts: Array,
    phases: Array,
    knots: Array,
    knot_phases: Array,
    counts: Array,
    bend: tuple[float, float, float, float, float],
    gains: Array,
    length: int,
    band: int,
    lines: Array,
    cells: Array,
    picks: Array,
    totals: Array,
    out: Array,
    start: int,
    stop: int,
) -> None:
    """Fill views `start` to `stop`, `band` lines at a time. Lines have a register of zeros at each end."""
    lanes, width = lanes_of(lines), cells.shape[2]
    one, two, flat = np.uint64(1), np.uint64(2), lines.reshape(-1)
    level, slope, picked, total = cells[start, 0], cells[start, 1], picks[start], totals[start]
    zero = splat(lines.dtype.type(0))
    for top in range(0, len(lines), band):
        for view in range(start, stop):
            for cell in range(0, width, lanes):
                store(level, cell, zero)
                store(slope, cell, zero)
            for ray in range(len(total)):
                total[ray] = 0.0
            waiting = counts[view]
            # Lines go in pairs, which halves the stores. A knot between the two reads the first one directly.
            for pick in range(_pick_lines(order, view, top, top + band, picked) - 1, -3, -2):
                pixel, shift, phase = _line(order, shifts, phases, lines, view, picked, pick)
                next_pixel, next_shift, next_phase = _line(order, shifts, phases, lines, view, picked, pick - 1)
                while waiting > 0 and knot_phases[view, np.uint64(waiting - 1)] > next_phase:
                    waiting -= 1
                    knot: Any = np.uint64(waiting)
                    at, knot_phase = np.uint64(knots[view, knot, 0]), knot_phases[view, knot]
                    slopes = bend[0] * slope[at] + bend[1] * slope[at + one] + bend[2] * slope[at + two]
                    levels = bend[0] * level[at] + bend[1] * level[at + one] + bend[2] * level[at + two]
                    at = np.uint64(pixel + min(max(knots[view, knot, 0], shift - 3), shift + length))
                    own = bend[0] * flat[at] + bend[1] * flat[at + one] + bend[2] * flat[at + two]
                    gathered = slopes - knot_phase * levels + max(phase - knot_phase, 0.0) * own
                    total[np.uint64(knots[view, knot, 1])] += knots[view, knot, 2] * gathered
                if pick < 0:
                    break
                weight, next_weight = splat(lines.dtype.type(phase)), splat(lines.dtype.type(next_phase))
                both_from, both_to = max(shift, next_shift) & -lanes, min(shift, next_shift) + length
                both_to = both_from if pick == 0 else max(both_from, (both_to + lanes - 1) & -lanes)
                for cell in range(both_from, both_to, lanes):
                    values, next_values = load(lines, pixel + cell), load(lines, next_pixel + cell)
                    store(level, cell, load(level, cell) + (values + next_values))
                    store(slope, cell, load(slope, cell) + weight * values + next_weight * next_values)
                _add_rest(lines, pixel, weight, shift, length, both_from, both_to, level, slope)
                if pick > 0:
                    _add_rest(lines, next_pixel, next_weight, next_shift, length, both_from, both_to, level, slope)
            for knot in range(np.uint64(counts[view])):
                at = np.uint64(knots[view, knot, 0]) + one
                slopes = bend[3] * slope[at] + bend[4] * slope[at + one]
                levels = bend[3] * level[at] + bend[4] * level[at + one]
                gathered = slopes - knot_phases[view, knot] * levels + knots[view, knot, 3] * np.float64(level[at])
                total[np.uint64(knots[view, knot, 1])] += knots[view, knot, 2] * gathered
            for ray in range(len(total)):
                out[view, ray] = (out[view, ray] if top else 0.0) + gains[view] * total[ray]


@kernel
def back_project(
    order: Array,
    shifts: Array,
    phases: Array,
    knots: Array,
    knot_phases: Array,
    counts: Array,
    bend: tuple[float, float, float, float, float],
    gains: Array,
    length: int,
    band: int,
    sinogram: Array,
    cells: Array,
    picks: Array,
    exact_cells: Array,
    lines: Array,
    start: int,
    stop: int,
) -> None:
    """Fill the lines from tile `start` to tile `stop`, `band` lines at a time."""
    lanes, width = lanes_of(lines), cells.shape[2]
    one, real = np.uint64(1), lines.dtype.type
    knot: Any  # unsigned indices spare Numba's check for negative ones
    level, slope, picked = cells[start, 0], cells[start, 1], picks[start]
    exact_level, exact_slope = exact_cells[start, 0], exact_cells[start, 1]
    zero = splat(lines.dtype.type(0))
    end = min(stop * TILE, len(lines))
    for top in range(start * TILE, end, band):
        bottom = min(top + band, end)
        for pixel in range(top * lines.shape[1], bottom * lines.shape[1], lanes):
            store(lines, pixel, zero)
        for view in range(len(order)):
            for cell in range(width):
                exact_level[cell] = exact_slope[cell] = 0.0
            for knot in range(np.uint64(counts[view])):
                at = np.uint64(knots[view, knot, 0]) + one
                value = gains[view] * knots[view, knot, 2] * sinogram[view, np.uint64(knots[view, knot, 1])]
                moment = value * knot_phases[view, knot]
                exact_slope[at] += bend[3] * value
                exact_slope[at + one] += bend[4] * value
                exact_level[at] += knots[view, knot, 3] * value - bend[3] * moment
                exact_level[at + one] -= bend[4] * moment
            for cell in range(width):
                level[cell], slope[cell] = exact_level[cell], exact_slope[cell]
            knot, count = np.uint64(0), np.uint64(counts[view])
            for pick in range(_pick_lines(order, view, top, bottom, picked)):
                rank = np.uint64(picked[pick])
                phase = phases[view, rank]
                while knot < count and knot_phases[view, knot] <= phase:
                    at = np.uint64(knots[view, knot, 0])
                    value = gains[view] * knots[view, knot, 2] * sinogram[view, np.uint64(knots[view, knot, 1])]
                    moment = value * knot_phases[view, knot]
                    if bend[2]:
                        for tap in range(3):
                            slope[at] += real(bend[tap]) * real(value)
                            level[at] -= real(bend[tap]) * real(moment)
                            at += one
                    else:  # a trapezoid's steep pairs of knots must cancel, so they add up in float64
                        for tap in range(2):
                            exact_slope[at] += bend[tap] * value
                            exact_level[at] -= bend[tap] * moment
                            level[at], slope[at] = exact_level[at], exact_slope[at]
                            at += one
                    knot += one
                pixel = order[view, rank] * lines.shape[1]
                shift = shifts[view, rank]
                weight = splat(lines.dtype.type(phase))
                for x in range(0, length, lanes):
                    given = load(level, shift + x) + weight * load(slope, shift + x)
                    store(lines, pixel + x, load(lines, pixel + x) + given)


@kernel
def transpose(source: Array, target: Array, add: bool, start: int, stop: int) -> None:
    """Set or add to the rows of `target` in tiles `start` to `stop`."""
    height, width = target.shape
    for top in range(start * TILE, min(stop * TILE, height), TILE):
        for left in range(0, width, TILE):
            for y in range(np.uint64(top), np.uint64(min(top + TILE, height))):
                for x in range(np.uint64(left), np.uint64(min(left + TILE, width))):
                    target[y, x] = source[x, y] + target[y, x] if add else source[x, y]
