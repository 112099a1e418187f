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
CLEAR_OF_SOURCE = 4  # a knot may lie past the image, but only by this fraction of the way to the source
_CUBIC_REACH = 2


def runs(count: tuple[int, int], length: int, dtype: np.dtype[Any]) -> Array:
    """Zeros of shape (*count, at least `length`), with room before and after for the kernels' reads."""
    lanes, height = whole_registers(1, dtype), whole_registers(length, dtype)
    memory = aligned_zeros((math.prod(count) * height + 4 * lanes,), dtype)
    return memory[lanes : -3 * lanes].reshape(*count, height)


def transpose_each(source: Array, target: Array) -> None:
    in_parallel(swap_axes, len(source), source, target, cost_ns=source.size)


def strides_within(allowed: Array) -> Array:
    return _STRIDES[np.searchsorted(_STRIDES[1:], allowed, "right")]


class Columns:
    """The kernels' buffers for a volume whose last axis lies along the detector's columns."""

    def __init__(
        self,
        shape: tuple[int, ...],
        data_shape: tuple[int, int, int],
        paths: Array,
        slopes: Array,
        least_spacing: float,
        dtype: np.dtype[Any],
    ) -> None:
        (height, width, slices), (views, rows, bins) = shape, data_shape
        self._columns = runs((height + 2, width + 2), slices + 1, dtype)
        self._strips = runs((views, bins), rows + math.ceil(2 / max(least_spacing, 2 / rows)), dtype)
        self._volume, self._data = self._columns[1:-1, 1:-1, :slices], self._strips[:, :, :rows]
        self._bands = -(-width // BAND), -(-height // BAND)  # of the planes that are not steep, and of the others
        self._arguments, self._slopes = (paths, rows, self._columns, self._strips), slopes
        self._cost_ns = NS_PER_VOXEL * views * height * width * float(paths[:, :, -1].clip(1).mean())

    def project(self, volume: Array) -> Array:
        """Return the data as (view, bin, row), in a buffer that the next call reuses."""
        self._columns[[0, -1]] = self._columns[:, [0, -1]] = self._columns[:, :, volume.shape[2] :] = 0
        _copy(volume, self._volume)
        self.empty_strips()
        in_parallel(project_columns, len(self._strips), *self._arguments, cost_ns=self._cost_ns, shares_each=2)
        self._lengthen()
        return self._data

    def empty_strips(self) -> Array:
        """Zeros (view, bin, row), to be filled with what `back_project` is to take."""
        assign(self._strips, 0)
        return self._data

    def back_project(self, out: Array) -> None:
        self._lengthen()
        assign(self._columns, 0)
        for steep, bands in enumerate(self._bands):
            in_parallel(
                back_project_columns, bands, *self._arguments, steep, cost_ns=self._cost_ns / 2, shares_each=8
            )
        _copy(self._volume, out)

    def _lengthen(self) -> None:
        in_parallel(lengthen, len(self._strips), self._strips, self._slopes, cost_ns=0.3 * self._strips.size)


def _copy(source: Array, target: Array) -> None:
    """In tiles, where one of the two has its neighbours in memory along the second axis."""
    if source.strides[2] == target.strides[2]:
        assign(target, source)
    elif source.strides[2] < target.strides[2]:
        transpose_each(source, target.swapaxes(1, 2))
    else:
        transpose_each(source.swapaxes(1, 2), target)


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
    parts = np.broadcast_arrays(
        *(crossed.first, crossed.step, spacing, growth, crossed.length / supersample, crossed.steep),
        *(strides_within(allowed), grid.origin[0] - rays.center_row * spacing, -rays.center_row * growth),
        *(0, grid.slices),
    )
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
        paths = _paths(rays, grid, supersample, supersample * clearance / CLEAR_OF_SOURCE)
        step = np.broadcast_to(np.cos(rays.view_lines()[0]), (rays.views, rays.bins))
        slopes = step[:, :, None] * (-rays.center_row, 1) * rays.bin_size / rays.source_to_detector
        self._columns = Columns(
            (height, width, slices), rays.shape, paths, np.ascontiguousarray(slopes), least_spacing, dtype
        )

    def forward(self, image: Array, out: Array) -> None:
        strips = self._columns.project(image.transpose(1, 2, 0))
        if self._maps is None:
            transpose_each(strips, out)
        else:
            out.fill(0)
            in_parallel(turn, len(out), strips, self._maps, out, False, cost_ns=NS_TO_TURN * out.size)

    def adjoint(self, sinogram: Array, out: Array) -> None:
        strips = self._columns.empty_strips()
        if self._maps is None:
            transpose_each(sinogram, strips)
        else:
            sinogram = sinogram if sinogram.flags.writeable else sinogram.copy()
            in_parallel(turn, len(strips), strips, self._maps, sinogram, True, cost_ns=NS_TO_TURN * sinogram.size)
        self._columns.back_project(out.transpose(1, 2, 0))
