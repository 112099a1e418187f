"""The two ray models, as one formula.

A steep ray crosses each row of the image once, a shallow ray each column. It gives a pixel at
distance t from the crossing, counted in pixels along that line, the weight

    length · clip(peak − slope·|t|, 0, 1),

where length is the ray's path through the line. Joseph's model interpolates linearly
(peak = slope = 1). Siddon's, the exact length of the ray inside the pixel, is a trapezoid.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._checks import Array
from ..geometry.grid import Grid
from ..geometry.rays import Rays

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# Siddon's trapezoid is a box for a ray along the grid. Giving its sides this width, in pixels, shares a
# ray on a pixel's edge evenly, where otherwise rounding would decide.
_NARROWEST_SIDE = 2.0**-12


class Crossings(NamedTuple):
    """Ray by ray: it meets line k at the pixel index ``first + k * step``."""

    first: Array
    step: Array
    peak: Array
    slope: Array
    length: Array
    steep: Array
    per_offset: Array  # how `first` grows with the ray's distance from the axis


def crossings(grid: Grid, model: str, normal_rad: Array, offset: Array | float) -> Crossings:
    """Describe the rays X cos θ + Y sin θ = `offset`, θ being `normal_rad`."""
    cos, sin = np.cos(normal_rad), np.sin(normal_rad)
    steep = np.abs(cos) >= np.abs(sin)
    # In indices the ray is cos·(x − x₀) − sin·(y − y₀) = offset / pixel_size.
    along, across = np.where(steep, cos, -sin), np.where(steep, -sin, cos)
    _, y_center, x_center = grid.origin
    step = np.where(np.abs(across) < 1e-14, 0.0, -across / along)  # cos 90° is 0, not 6e-17
    per_offset = 1 / (along * grid.pixel_size)
    first = np.where(steep, x_center - step * y_center, y_center - step * x_center) + offset * per_offset
    side = np.maximum(np.abs(step), _NARROWEST_SIDE) if model == "siddon" else np.ones_like(step)
    length = grid.pixel_size / np.abs(along)
    return Crossings(first, step, (1 + side) / (2 * side), 1 / side, length, steep, per_offset)


def all_crossings(rays: Rays, grid: Grid, model: str) -> Crossings:
    """Describe every ray of a row, in arrays of shape (view, bin)."""
    tilt, offset = rays.view_lines()
    return crossings(grid, model, rays.angles_rad[:, None] - tilt, offset)


def sparse_matrix(rays: Rays, grid: Grid, model: str) -> "csr_array":
    """Write the formula out for every ray and line."""
    from scipy.sparse import csr_array

    _, height, width = grid.shape
    line = np.arange(grid.side)[:, None]
    values, columns, counts = [], [], []
    for view in zip(*all_crossings(rays, grid, model), strict=True):
        each = Crossings(*(field[:, None, None] for field in view))
        crossing = each.first + line * each.step
        pixel = np.floor(crossing) + np.arange(2)
        weight = np.minimum(each.peak - each.slope * np.abs(pixel - crossing), 1) * each.length
        y, x = np.where(each.steep, line, pixel), np.where(each.steep, pixel, line)
        touched = (weight > 0) & (pixel >= 0) & (y < height) & (x < width)
        values.append(weight[touched])
        columns.append((y * width + x)[touched].astype(np.int32))
        counts.append(touched.sum(axis=(1, 2)))
    row_starts = np.concatenate([[0], *counts]).cumsum()
    if row_starts[-1] < 2**31:
        row_starts = row_starts.astype(np.int32)
    shape = (rays.views * rays.bins, grid.pixels)
    matrix = csr_array((np.concatenate(values), np.concatenate(columns), row_starts), shape=shape)
    matrix.sort_indices()
    return matrix
