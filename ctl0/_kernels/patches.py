"""Groups of similar patches: finding them, and hard thresholding in the frame that they make.

A patch is known by its `corner`, a flat index into the volume. Each lane of a register works on a group of its
own, so every array of the groups has the axes (batch, …, lane). W takes cosines within each patch, and then
mixes the patches by the group's own orthogonal `basis`.
"""

from typing import Any

import numpy as np

from .._checks import Array
from .jit import helper, kernel
from .simd import absolute, keep_lanes, lanes_above, lanes_of, load, splat, sqrt, store

MEMBERS = 16  # patches in a group
_SWEEPS = 3  # of Jacobi's method. The basis is orthogonal after any number, and more do not make it sparser.


@helper
def _distances(volume: Array, own: int, other: int, count: int, pixels: Array, out: Array) -> None:
    """From the patch at `own` to `count` patches side by side, the first at `other`."""
    for first in range(0, count, lanes_of(volume)):
        total = splat(volume.dtype.type(0))
        for pixel in pixels:
            difference = load(volume, other + first + pixel) - splat(volume[own + pixel])
            total = total + difference * difference
        store(out, first, total)


@kernel
def match(
    volume: Array,
    last: tuple[int, int, int],
    steps: tuple[int, int],
    reach: tuple[int, int],
    pixels: Array,
    nearness: float,
    corners: Array,
    start: int,
    stop: int,
) -> None:
    """Fill `corners` (group, member) from its first column, with the most similar patches nearby.

    `volume` is flat, with a register to spare. `last` is the last corner's (slice, y, x), `steps` lead to the next
    slice and line, and `reach` counts slices and pixels. A squared distance in space costs `nearness`.
    """
    distances, best = np.empty(2 * reach[1] + lanes_of(volume), volume.dtype), np.empty(MEMBERS, volume.dtype)
    for group in range(start, stop):
        found, own = corners[group], corners[group, 0]
        z, y, x = own // steps[0], own % steps[0] // steps[1], own % steps[1]
        found[:], best[:], best[0] = own, np.inf, -1
        left = max(x - reach[1], 0)
        count = min(x + reach[1], last[2]) + 1 - left
        for other_z in range(max(z - reach[0], 0), min(z + reach[0], last[0]) + 1):
            for turn in range(2 * reach[1] + 1):  # outwards, so that few later patches displace an earlier one
                other_y = y + (turn + 1) // 2 * (1 if turn % 2 else -1)
                if not 0 <= other_y <= last[1]:
                    continue
                line = other_z * steps[0] + other_y * steps[1] + left
                _distances(volume, own, line, count, pixels, distances)
                for index in range(count):
                    apart = (other_z - z) ** 2 + (other_y - y) ** 2 + (left + index - x) ** 2
                    distance, place = distances[index] + nearness * apart, MEMBERS - 1
                    if distance < best[place] and apart:
                        while distance < best[place - 1]:
                            best[place], found[place] = best[place - 1], found[place - 1]
                            place -= 1
                        best[place], found[place] = distance, line + index


@helper
def _gather(volume: Array, corners: Array, pixels: Array, block: Array) -> None:
    for member in range(MEMBERS):
        for lane in range(lanes_of(block)):
            corner = np.uint64(corners[member, lane])
            for index in range(len(pixels)):
                block[member, index, lane] = volume[corner + np.uint64(pixels[index])]


@helper
def _scatter(block: Array, weights: Array, corners: Array, pixels: Array, volume: Array) -> None:
    for member in range(MEMBERS):
        for lane in range(lanes_of(block)):
            corner, weight = np.uint64(corners[member, lane]), weights[lane]
            for index in range(len(pixels)):
                volume[corner + np.uint64(pixels[index])] += weight * block[member, index, lane]


@helper
def _within_patches(block: Array, matrix: Array, step: int, out: Array) -> None:
    """Multiply by `matrix` along the patches' axis whose pixels are `step` apart, four patches at a time."""
    lanes, side, patch = lanes_of(block), len(matrix), block[0].size
    zero, gap = splat(block.dtype.type(0)), step * lanes
    for outer in range(0, block.size, 4 * patch):
        for plane in range(outer, outer + patch, side * gap):
            for first in range(plane, plane + gap, lanes):
                for row in range(side):
                    a, b, c, d = zero, zero, zero, zero
                    for column in range(side):
                        entry, at = splat(matrix[row, column]), first + column * gap
                        a, b = a + entry * load(block, at), b + entry * load(block, at + patch)
                        c, d = c + entry * load(block, at + 2 * patch), d + entry * load(block, at + 3 * patch)
                    _store_four(out, first + row * gap, patch, a, b, c, d)


@helper
def _store_four(out: Array, at: int, step: int, a: Any, b: Any, c: Any, d: Any) -> None:
    store(out, at, a)
    store(out, at + step, b)
    store(out, at + 2 * step, c)
    store(out, at + 3 * step, d)


@helper
def _across_patches(block: Array, basis: Array, row_step: int, column_step: int, out: Array) -> None:
    """Multiply by each group's `basis`, or with the two steps swapped by its transpose."""
    lanes, patch, zero = lanes_of(block), block[0].size, splat(block.dtype.type(0))
    down = row_step * lanes
    for row in range(0, MEMBERS, 4):
        for first in range(0, patch, lanes):
            a, b, c, d = zero, zero, zero, zero
            for column in range(MEMBERS):
                value, at = load(block, first + column * patch), row * down + column * column_step * lanes
                a, b = a + value * load(basis, at), b + value * load(basis, at + down)
                c, d = c + value * load(basis, at + 2 * down), d + value * load(basis, at + 3 * down)
            _store_four(out, first + row * patch, patch, a, b, c, d)


@helper
def _aligned(shape: tuple[int, int, int], like: Array) -> Array:
    size = shape[0] * shape[1] * shape[2]
    memory = np.empty(size + lanes_of(like), like.dtype)
    first = -np.int64(memory.ctypes.data // like.itemsize) % lanes_of(like)
    return memory[first : first + size].reshape(shape)


@helper
def _rotate(matrix: Array, first: int, second: int, step: int, cosine: Any, sine: Any) -> None:
    """Rotate two rows or two columns, which begin at `first` and `second`."""
    for offset in range(0, MEMBERS * step, step):
        one, other = load(matrix, first + offset), load(matrix, second + offset)
        store(matrix, first + offset, cosine * one - sine * other)
        store(matrix, second + offset, sine * one + cosine * other)


@helper
def _diagonalise(gram: Array, basis: Array) -> None:
    """Jacobi's method on all rows but the first. The rows of `basis` turn with those of `gram`."""
    real, lanes, row = gram.dtype.type, lanes_of(gram), gram[0].size
    one, tiny = splat(real(1)), splat(real(1e-12))
    for _ in range(_SWEEPS):
        for p in range(1, MEMBERS):
            for q in range(p + 1, MEMBERS):
                gap = load(gram, q * (row + lanes)) - load(gram, p * (row + lanes))
                twice, size = load(gram, p * row + q * lanes) * splat(real(2)), absolute(gap) + tiny
                tangent = twice * gap / (size * (size + sqrt(gap * gap + twice * twice)))
                cosine = one / sqrt(one + tangent * tangent)
                _rotate(gram, p * row, q * row, lanes, cosine, tangent * cosine)
                _rotate(gram, p * lanes, q * lanes, row, cosine, tangent * cosine)
                _rotate(basis, p * row, q * row, lanes, cosine, tangent * cosine)


@kernel
def fit_bases(volume: Array, corners: Array, pixels: Array, bases: Array, start: int, stop: int) -> None:
    """Turn each orthogonal basis to its group's principal components. Its first row stays as it is."""
    lanes, shape = lanes_of(volume), (MEMBERS, len(pixels), lanes_of(volume))
    block, mixed = _aligned(shape, volume), _aligned(shape, volume)
    gram, patch = _aligned((MEMBERS, MEMBERS, lanes), volume), block[0].size
    for batch in range(start, stop):
        _gather(volume, corners[batch], pixels, block)
        _across_patches(block, bases[batch], MEMBERS, 1, mixed)
        for row in range(MEMBERS):
            for column in range(row + 1):
                total = splat(volume.dtype.type(0))
                for at in range(0, patch, lanes):
                    total = total + load(mixed, row * patch + at) * load(mixed, column * patch + at)
                store(gram, (row * MEMBERS + column) * lanes, total)
                store(gram, (column * MEMBERS + row) * lanes, total)
        _diagonalise(gram, bases[batch])


@kernel
def threshold(
    volume: Array,
    corners: Array,
    pixels: Array,
    cosines: Array,
    bases: Array,
    thresholds: Array,
    weights: Array,
    out: Array,
    start: int,
    stop: int,
) -> None:
    """Add to `out` each group's patches as its coefficients above `thresholds` give them, times its weight.

    If `out` is empty, put the number of those coefficients in `weights` instead. `cosines` holds the matrix and
    its transpose.
    """
    lanes, side, real = lanes_of(volume), cosines.shape[1], volume.dtype.type
    shape = MEMBERS, len(pixels), lanes
    block, spare = _aligned(shape, volume), _aligned(shape, volume)
    for batch in range(start, stop):
        _gather(volume, corners[batch], pixels, block)
        for is_inverse in range(2):
            step = 1
            while step < len(pixels):
                _within_patches(block, cosines[is_inverse], step, spare)
                block, spare, step = spare, block, step * side
            if is_inverse:
                _scatter(block, weights[batch], corners[batch], pixels, out)
                break
            _across_patches(block, bases[batch], MEMBERS, 1, spare)
            count = splat(real(0))
            for index in range(len(thresholds)):
                coefficient = load(spare, index * lanes)
                kept = lanes_above(coefficient, splat(thresholds[index]))
                store(spare, index * lanes, keep_lanes(coefficient, kept))
                count = count + keep_lanes(splat(real(1)), kept)
            if not len(out):
                store(weights, batch * lanes, count)
                break
            _across_patches(spare, bases[batch], 1, MEMBERS, block)
