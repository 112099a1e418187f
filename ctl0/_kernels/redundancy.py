"""Back-projection along any rays, voxel by voxel, with a helix's weights for lines that are measured twice.

strips : (view, bin, row, 2)
    The views after the ramp filter, and after the Hilbert filter.
columns : (y, x, slice)
    The volume.
helix : (radius, height, rise, low, high, first, last, fade)
    The first five are an `Orbit`'s, with its window. Then come the ends of its angles, and the arc over which the
    weights fade there.
"""

import math

import numpy as np

from .._checks import Array
from .jit import helper, kernel

Helix = tuple[float, float, float, float, float, float, float, float]

_TAPER = 0.3  # of the detector's height, at each edge


@helper
def _smooth(share: float) -> float:
    share = min(max(share, 0.0), 1.0)
    return share * share * (3 - 2 * share)


@helper
def _add_trust(
    helix: Helix, angle: float, depth: float, z: Array, out: Array, within: tuple[int, int]
) -> tuple[int, int]:
    """Add how far inside its detector a view sees each voxel of a column. Return those that it sees."""
    radius, height, rise, low, high, first, last, fade = helix
    faded, (start, stop) = _smooth(min(angle - first, last - angle) / fade), within
    if faded == 0:
        return 0, 0
    if rise == 0:
        out[start:stop] += faded
        return within
    bottom, top = height + rise * angle + low * depth / radius, height + rise * angle + high * depth / radius
    step, slope = z[1] - z[0], 1 / (_TAPER * (top - bottom))
    start = int(min(max((bottom - z[0]) / step + 1, start), stop))
    stop = int(min(max((top - z[0]) / step + 1, start), stop))
    for index in range(np.uint64(start), np.uint64(stop)):
        out[index] += faded * _smooth(min(z[index] - bottom, top - z[index]) * slope)
    return start, stop


@helper
def _shares(helix: Helix, angle: float, x: float, y: float, z: Array, out: Array, total: Array) -> tuple[int, int]:
    """A view's share among all that see each voxel along the same line, from above. Return where it is not 0."""
    radius, _, rise, low, high, first, last, _ = helix
    cos, sin = math.cos(angle), math.sin(angle)
    depth, aside = radius - x * sin + y * cos, x * cos + y * sin
    out[:] = 0
    start, stop = _add_trust(helix, angle, depth, z, out, (0, len(out))) if depth > 0 else (0, 0)
    if start < stop:
        total[start:stop] = 1e-30
        opposite_depth = 2 * radius * depth**2 / (depth**2 + aside**2) - depth
        reach = 4 * max(abs(low), abs(high)) / abs(rise) if rise else last - first
        lowest, highest = max(first, angle - reach), min(last, angle + reach)
        for base, distance in (angle, depth), (angle + math.pi - 2 * math.atan(aside / depth), opposite_depth):
            for turn in range(math.ceil((lowest - base) / math.tau), math.floor((highest - base) / math.tau) + 1):
                if distance > 0:
                    _add_trust(helix, base + turn * math.tau, distance, z, total, (start, stop))
        for index in range(np.uint64(start), np.uint64(stop)):
            out[index] /= total[index]
    return start, stop


@kernel
def back_project_weighted(
    strips: Array,
    matrices: Array,
    edges: Array,
    helix: Helix,
    x: Array,
    y: Array,
    z: Array,
    columns: Array,
    start: int,
    stop: int,
) -> None:
    """Add to lines `start` to `stop` along y. `z` has one more height than there are slices.

    `edges` are the angles between the views, and beside the outer two. Without any, every share is 1.
    Above and below the strips, their last row stands in.
    """
    (views, bins, rows, _), slices = strips.shape, columns.shape[2]
    shares, total, spans = np.ones((2, len(x), slices)), np.empty(slices), np.zeros((len(x), 2), np.int64)
    for line in range(start, stop):
        for view in range(-1 if len(edges) else 0, views):
            m = matrices[view]
            for pixel in range(len(x)):
                before, after, first, end = shares[view & 1, pixel], shares[~view & 1, pixel], 0, slices
                if len(edges):
                    low, high = _shares(helix, edges[view + 1], x[pixel], y[line], z, after, total)
                    first, end = spans[pixel, 0], spans[pixel, 1]
                    spans[pixel, 0], spans[pixel, 1] = low, high
                    if view < 0:
                        continue
                    if low < high:
                        first, end = (min(first, low), max(end, high)) if first < end else (low, high)
                down = m[0, 0] * x[pixel] + m[0, 1] * y[line] + m[0, 3]
                aside = m[1, 0] * x[pixel] + m[1, 1] * y[line] + m[1, 3]
                depth = m[2, 0] * x[pixel] + m[2, 1] * y[line] + m[2, 3]
                for index in range(np.uint64(first), np.uint64(end)):
                    zoom = 1 / (depth + m[2, 2] * z[index])
                    place = (aside + m[1, 2] * z[index]) * zoom
                    if not (0 <= place < bins - 1 and zoom > 0):
                        continue
                    row = min(max((down + m[0, 2] * z[index]) * zoom, 0.0), rows - 1.0001)
                    b, r, one = np.uint64(place), np.uint64(row), np.uint64(1)
                    of_ramp, of_hilbert = (before[index] + after[index]) / 2 * zoom, before[index] - after[index]
                    value = 0.0
                    for strip, weight in (b, 1 - (place - b)), (b + one, place - b):
                        near = of_ramp * strips[view, strip, r, 0] + of_hilbert * strips[view, strip, r, 1]
                        far = (
                            of_ramp * strips[view, strip, r + one, 0]
                            + of_hilbert * strips[view, strip, r + one, 1]
                        )
                        value += weight * (near + (row - r) * (far - near))
                    columns[line, pixel, index] += zoom * value
