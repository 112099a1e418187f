"""A parallel beam on the shear kernels: its projector's tables and buffers, and FBP's back-projection."""

from typing import Any

import numpy as np

from .._checks import Array
from .._kernels import shear
from .._kernels.parallel_fbp import back_project_views
from .._kernels.simd import aligned_zeros, whole_registers
from .._kernels.threads import in_parallel
from ..geometry.grid import Grid
from ..geometry.rays import Rays
from .crossings import Crossings, crossings

_NS_PER_PIXEL = 0.2
_BAND_BYTES = 2**20  # the lines in use stay in cache while every view passes over them
_FEWEST_BAND_LINES = 128  # but each band walks all the knots again


def _sorted_places(keys: Array) -> Array:
    """The flat indices that sort each row. `take` with these is several times as quick as `take_along_axis`."""
    return np.argsort(keys, axis=1) + keys.shape[1] * np.arange(len(keys))[:, None]


def _tables(crossed: Crossings, rays: Rays, model: str, count: int, length: int, width: int) -> tuple[Any, ...]:
    """See `_kernels.shear` for what these hold. There are `count` lines of `length` pixels, and `width` cells."""
    # Two spare cells on the left leave room for the knots of a ray that only grazes the image.
    lift = np.ceil(np.maximum(crossed.step, 0) * (count - 1))[:, None] + 2
    line_position = np.maximum(lift - crossed.step[:, None] * np.arange(count), 0)
    shifts = line_position.astype(np.int32)
    order = _sorted_places(phases := line_position - shifts)

    ray_position = (
        lift + crossed.first[:, None] + crossed.per_offset[:, None] * rays.bin_size * np.arange(rays.bins)
    )
    foot = ray_position - (crossed.peak / crossed.slope)[:, None]
    hits = (foot >= 0) & (foot < line_position.max(axis=1, keepdims=True) + length - 1)
    ray = np.broadcast_to(np.arange(rays.bins), foot.shape)
    if model == "joseph":  # a hat is the second difference of a ramp
        bend = (1.0, -2.0, 1.0, 1.0, -1.0)
        position, sign, rise = foot, np.ones_like(ray), np.ones_like(ray)
    else:  # a trapezoid is the first difference of a ramp minus a later ramp
        bend = (1.0, -1.0, 0.0, 1.0, 0.0)
        shoulder = foot + 1 / crossed.slope[:, None]
        position, ray, hits = np.hstack([foot, shoulder]), np.hstack([ray, ray]), np.hstack([hits, hits])
        sign = np.hstack([np.ones_like(foot), -np.ones_like(foot)])
        rise = np.hstack([np.floor(shoulder) - np.floor(foot), np.zeros_like(foot)])
    position = np.clip(position, 0, width - 3)
    knots = np.stack([position, ray, sign, rise], axis=2, dtype=np.int32, casting="unsafe")
    knot_phases = position - knots[..., 0]
    rank = _sorted_places(np.where(hits, knot_phases, 2))
    return (
        (order % count).astype(np.int32),
        shifts.take(order),
        phases.take(order),
        knots.reshape(-1, 4).take(rank, axis=0),
        knot_phases.take(rank),
        hits.sum(axis=1),
        bend,
        crossed.length * crossed.slope,
        length,
    )


class _Lines:
    """The views that cross the image's rows, or those that cross its columns."""

    def __init__(
        self,
        views: Array,
        crossed: Crossings,
        rays: Rays,
        model: str,
        shape: tuple[int, ...],
        dtype: np.dtype[Any],
    ) -> None:
        count, length = shape
        lanes, padded = whole_registers(1, dtype), whole_registers(length, dtype)
        width = whole_registers(count, dtype) + padded + 2 * lanes
        band = max(_BAND_BYTES // (length * dtype.itemsize), _FEWEST_BAND_LINES)
        own = Crossings(*(field[views] for field in crossed))
        self._views, self._tables = views, (*_tables(own, rays, model, count, length, width), band)
        self.tiles = -(-count // shear.TILE)
        self._cost_ns = _NS_PER_PIXEL * len(views) * count * length
        self._lines, self._sums = aligned_zeros((2, count, padded + 2 * lanes), dtype)
        self.pixels, self.sums = self._lines[:, lanes : lanes + length], self._sums[:, :length]
        # A thread uses the scratch at the start of its range; the rest is never touched, so never paged in.
        slots = max(len(views), self.tiles)
        self._scratch = (aligned_zeros((slots, 2, width), dtype), np.zeros((slots, count + 1), np.int32))
        self._totals, self._values = np.zeros((len(views), rays.bins)), np.zeros((len(views), rays.bins), dtype)
        self._exact_cells = np.zeros((self.tiles, 2, width))

    def project(self, sinogram: Array) -> None:
        """From `pixels` into these views of `sinogram`."""
        if len(self._views):
            arguments = (*self._tables, self._lines, *self._scratch, self._totals, self._values)
            in_parallel(shear.project, len(self._views), *arguments, cost_ns=self._cost_ns, shares_each=4)
            sinogram[self._views] = self._values

    def back_project(self, sinogram: Array) -> None:
        """From these views of `sinogram` into `sums`."""
        arguments = (*self._tables, sinogram[self._views], *self._scratch, self._exact_cells, self._sums)
        in_parallel(shear.back_project, self.tiles, *arguments, cost_ns=self._cost_ns)


class ParallelPlan:
    def __init__(self, rays: Rays, grid: Grid, model: str, dtype: np.dtype[Any]) -> None:
        centers = rays.center if rays.shifts is None else rays.center + rays.shifts
        crossed = crossings(grid, model, rays.angles_rad, -centers * rays.bin_size)
        self._rows = _Lines(np.flatnonzero(crossed.steep), crossed, rays, model, grid.shape[1:], dtype)
        self._columns = _Lines(np.flatnonzero(~crossed.steep), crossed, rays, model, grid.shape[:0:-1], dtype)

    def forward(self, image: Array, out: Array) -> None:
        rows, columns = self._rows, self._columns
        rows.pixels[:] = image
        in_parallel(shear.transpose, columns.tiles, rows.pixels, columns.pixels, False, cost_ns=2 * image.size)
        rows.project(out)
        columns.project(out)

    def adjoint(self, sinogram: Array, out: Array) -> None:
        rows, columns = self._rows, self._columns
        rows.back_project(sinogram)
        columns.back_project(sinogram)
        in_parallel(shear.transpose, rows.tiles, columns.sums, rows.sums, True, cost_ns=2 * out.size)
        out[:] = rows.sums


def back_project_parallel(filtered: Array, rays: Rays, grid: Grid, out: Array) -> None:
    """FBP's back-projection, which reads each view at the place where a pixel lands."""
    pixel, (_, y_center, x_center), dtype = grid.pixel_size / rays.bin_size, grid.origin, filtered.dtype
    cos, sin = np.cos(rays.angles_rad), np.sin(rays.angles_rad)
    origin = rays.center + pixel * (y_center * sin - x_center * cos)
    steep = np.abs(cos) >= np.abs(sin)
    along, across = np.where(steep, cos, -sin), np.where(steep, -sin, cos)
    position = np.stack([origin, pixel * along, across / along], axis=1)

    def summed(views: Array, count: int, length: int) -> Array:
        lines = aligned_zeros((count, whole_registers(length, dtype)), dtype)
        pairs = np.append(views, views[: len(views) % 2])
        samples = filtered[pairs]
        samples[len(views) :] = 0
        cost_ns = _NS_PER_PIXEL * len(views) * lines.size
        in_parallel(back_project_views, count, samples, position[pairs], lines, cost_ns=cost_ns)
        return lines[:, :length]

    rows, columns = summed(np.flatnonzero(steep), *out.shape), summed(np.flatnonzero(~steep), *out.shape[::-1])
    in_parallel(shear.transpose, -(-len(rows) // shear.TILE), columns, rows, True, cost_ns=2 * rows.size)
    out[:] = rows
