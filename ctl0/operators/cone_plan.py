"""Tables and buffers that run a cone beam on the column kernels.

The kernels need a detector whose columns are parallel to the axis. A tilted one is interpolated from an upright
one that covers it. That is part of the projector, so measured data are never resampled.
"""

import math
from typing import Any

import numpy as np

from .._checks import Array
from .._kernels.columns import BAND, back_project_columns, lengthen, project_columns
from .._kernels.planes import swap_axes, turn
from .._kernels.simd import aligned_zeros, whole_registers
from .._kernels.threads import assign, in_parallel
from ..geometry.footprint import widened
from ..geometry.grid import Grid
from ..geometry.rays import ConeRays
from .crossings import all_crossings
from .upright import pivots, turn_maps, upright_cover

NS_PER_VOXEL = 1.0  # and view
NS_TO_TURN = 10.0  # a value of the data
_STRIDES = np.array([1, 2, 3, 4, 8])  # the lines from knot to knot that the kernels are quick with
_CLEAR_OF_SOURCE = 4  # a knot may lie past the image, but only by this fraction of the way to the source
_CUBIC_REACH = 2


def runs(count: tuple[int, int], length: int, dtype: np.dtype[Any]) -> Array:
    """Zeros of shape (*count, at least `length`), with room before and after for the kernels' reads."""
    lanes, height = whole_registers(1, dtype), whole_registers(length, dtype)
    memory = aligned_zeros((math.prod(count) * height + 4 * lanes,), dtype)
    return memory[lanes : -3 * lanes].reshape(*count, height)


def transpose_each(source: Array, target: Array) -> None:
    in_parallel(swap_axes, len(source), source, target, cost_ns=source.size)


def _paths(rays: ConeRays, grid: Grid, supersample: int, longest_stride: float) -> Array:
    """See `_kernels.columns` for what this holds."""
    fine = grid.finer(supersample)
    crossed = all_crossings(rays.in_plane(rays.center_row).finer(supersample), fine, "joseph")
    cos, sin = np.cos(rays.angles_rad)[:, None], np.sin(rays.angles_rad)[:, None]
    # From the source along the central ray: to pixel (0, 0), and what a step in x or in y adds.
    corner = rays.source_to_axis - fine.x[0] * sin + fine.y[0] * cos
    by_x, by_y = -sin * fine.pixel_size, -cos * fine.pixel_size
    along, across = np.where(crossed.steep, by_x, by_y), np.where(crossed.steep, by_y, by_x)
    to_spacing = rays.bin_size / (rays.source_to_detector * grid.pixel_size)
    spacing, growth = (corner + crossed.first * along) * to_spacing, (across + crossed.step * along) * to_spacing
    farthest_row = max(rays.center_row, rays.rows - 1 - rays.center_row)
    allowed = np.minimum(1 / np.maximum(np.abs(growth) * farthest_row, 1e-9), longest_stride)
    stride = _STRIDES[np.searchsorted(_STRIDES[1:], allowed, "right")]
    parts = crossed.first, crossed.step, spacing, growth, crossed.length / supersample, crossed.steep, stride
    return np.stack(parts, axis=2)


class ConePlan:
    """It takes a whole volume, whose slices are `supersample` times as fine as the grid's."""

    def __init__(self, rays: ConeRays, grid: Grid, model: str, supersample: int, dtype: np.dtype[Any]) -> None:
        self._maps = None
        if rays.tilt_deg:
            rows, bins = (widened(cover, _CUBIC_REACH) for cover in upright_cover(rays))
            about = pivots(rays)
            # Strips have the axes (bin, row).
            self._maps = turn_maps(rays.tilt_deg, about, about - (rows.start, bins.start))[:, ::-1].copy()
            rays = rays.select_rows(rows).select_bins(bins).replace(tilt_deg=0.0)
        slices, height, width = grid.finer(supersample).shape
        clearance = (rays.source_to_axis - grid.reach) / grid.pixel_size - math.sqrt(2)
        least_spacing = clearance / 2 * rays.bin_size / rays.source_to_detector
        taps = math.ceil(2 / max(least_spacing, 2 / rays.rows))
        self._columns = runs((height + 2, width + 2), slices + 1, dtype)
        self._strips = runs((rays.views, rays.bins), rays.rows + taps, dtype)
        self._volume = self._columns[1:-1, 1:-1, :slices]
        self._data = self._strips[:, :, : rays.rows]
        self._bands = -(-width // BAND), -(-height // BAND)  # of the planes that are not steep, and of the others
        paths = _paths(rays, grid, supersample, supersample * clearance / _CLEAR_OF_SOURCE)
        centers = float(rays.center_row), float(grid.origin[0])
        self._arguments = paths, centers, rays.rows, slices, self._columns, self._strips
        slopes = np.cos(rays.view_lines()[0]) * rays.bin_size / rays.source_to_detector
        self._slopes = np.array(np.broadcast_to(slopes, (rays.views, rays.bins)), order="C"), centers[0]
        self._cost_ns = NS_PER_VOXEL * rays.views * self._columns.size

    def forward(self, image: Array, out: Array) -> None:
        self._columns[[0, -1]] = self._columns[:, [0, -1]] = self._columns[:, :, len(image) :] = 0
        transpose_each(image.swapaxes(0, 1), self._volume)
        assign(self._strips, 0)
        in_parallel(project_columns, len(out), *self._arguments, cost_ns=self._cost_ns, shares_each=2)
        in_parallel(lengthen, len(out), self._strips, *self._slopes, cost_ns=0.3 * self._strips.size)
        if self._maps is None:
            transpose_each(self._data, out)
        else:
            out.fill(0)
            in_parallel(turn, len(out), self._data, self._maps, out, False, cost_ns=NS_TO_TURN * out.size)

    def adjoint(self, sinogram: Array, out: Array) -> None:
        views = len(sinogram)
        assign(self._strips, 0)
        if self._maps is None:
            transpose_each(sinogram, self._data)
        else:
            sinogram = sinogram if sinogram.flags.writeable else sinogram.copy()
            in_parallel(turn, views, self._data, self._maps, sinogram, True, cost_ns=NS_TO_TURN * sinogram.size)
        in_parallel(lengthen, views, self._strips, *self._slopes, cost_ns=0.3 * self._strips.size)
        assign(self._columns, 0)
        for steep in (0, 1):
            in_parallel(
                back_project_columns,
                self._bands[steep],
                *self._arguments,
                steep,
                cost_ns=self._cost_ns / 2,
                shares_each=8,
            )
        transpose_each(self._volume, out.swapaxes(0, 1))
