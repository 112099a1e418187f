"""Tables and buffers that run any orbit on the column kernels.

Those need a detector whose columns are parallel to one of the grid's axes. A helix has that. Any other view is
projected on such a detector, along the axis that lies most nearly across its rays, and the real one is
interpolated from it. That is the shear-warp factorisation. It is part of the projector, so no data are resampled.
"""

from typing import Any

import numpy as np

from .._checks import Array
from .._kernels.planes import turn
from .._kernels.simd import whole_registers
from .._kernels.threads import in_parallel
from ..geometry.grid import Grid, rescaled
from ..geometry.vector_rays import VectorRays, corners, projection_matrices, shadow, unit
from .cone_plan import CLEAR_OF_SOURCE, NS_TO_TURN, Columns, strides_within, transpose_each

_CUBIC_REACH = 2
_BLUR = 2  # voxels past the outermost ones, as far as interpolation and knots spread them


def _upright_detector(rays: VectorRays, axis: int, grid: Grid) -> tuple[VectorRays, Array]:
    """A detector with columns along X, Y or Z that covers the real one as far as the grid's shadow does.

    Also return the projective maps (view, 3, 3) from (1, row, bin) on the real one to (bin, row, 1) on that.
    """
    source, middle, along_bins, along_rows = rays.vectors.swapaxes(0, 1)
    # One pixel is common to both. So a detector that is merely flipped or transposed is met exactly.
    anchor = middle + (1 - rays.rows % 2) / 2 * along_rows + (1 - rays.bins % 2) / 2 * along_bins
    up = np.broadcast_to(np.eye(3)[axis] * (-1 if axis == 1 else 1), source.shape)  # as the index grows
    vectors = np.stack([source, anchor, unit(np.cross(rays.directions, up)), up], axis=1)
    first = anchor - rays.rows // 2 * along_rows - rays.bins // 2 * along_bins
    pixels = np.zeros((rays.views, 4, 3))
    pixels[:, :3], pixels[:, 3, 0] = np.stack([first, along_rows, along_bins], axis=2), 1
    # Its steps are as long as one real pixel is in their direction.
    stretch = (projection_matrices(vectors, rays.parallel) @ pixels)[:, :2, 1:]
    vectors[:, [3, 2]] /= np.linalg.norm(np.linalg.inv(stretch), axis=1)[:, :, None]

    matrices = projection_matrices(vectors, rays.parallel)
    maps = matrices @ pixels
    lands = maps @ np.array([(1, row, index) for row in (0, rays.rows - 1) for index in (0, rays.bins - 1)]).T
    places, (least, largest) = lands[:, :2] / lands[:, 2:], shadow(matrices, corners(grid, _BLUR))
    low, high = places.min(axis=2), places.max(axis=2)
    start, end = np.floor(least.clip(low, high)) - _CUBIC_REACH, np.ceil(largest.clip(low, high)) + _CUBIC_REACH
    rows, bins = np.maximum((end - start).max(axis=0) + 1, 2 * _CUBIC_REACH + 1).astype(int).tolist()
    vectors[:, 1] += ((start + np.array([rows - 1, bins - 1]) / 2)[:, :, None] * vectors[:, [3, 2]]).sum(axis=1)
    maps[:, :2] -= start[:, :, None] * maps[:, 2:]
    return VectorRays.of(vectors, rows, bins, rays.parallel, rays.angles_rad), maps[:, [1, 0, 2]].copy()


class _AlongOneAxis:
    """Rays whose detector has its columns along one axis of the grid, and the volume in that order."""

    def __init__(self, rays: VectorRays, axis: int, grid: Grid, supersample: int, dtype: np.dtype[Any]) -> None:
        fine = grid.finer(supersample)
        self._order = [*(other for other in range(3) if other != 2 - axis), 2 - axis]  # of (slice, y, x)
        self._shape = np.array(fine.shape)[self._order]
        self._sizes = np.array([grid.pixel_size, fine.pixel_size, fine.pixel_size])[self._order]
        # From here on, vectors count voxels along those axes.
        vectors = (rays.vectors[..., ::-1] * (1, -1, 1))[..., self._order] / self._sizes
        vectors[:, int(rays.parallel) : 2] += np.array(fine.origin)[self._order]
        self._vectors, self._rays = vectors, rays
        paths, least_spacing = self._paths(supersample, whole_registers(1, dtype))
        self.columns = Columns(
            tuple(self._shape.tolist()), rays.shape, paths, self._slopes(), least_spacing, dtype
        )

    def _first_row(self, planes: int) -> tuple[Array, Array]:
        """A point on each ray of row 0 and its direction, (view, ray, 3), with so many rays to a bin."""
        source, middle, along_bins, along_rows = self._vectors.swapaxes(0, 1)[:, :, None]
        aside = rescaled(np.arange(self._rays.bins * planes), 1 / planes) - (self._rays.bins - 1) / 2
        places = middle - (self._rays.rows - 1) / 2 * along_rows + aside[:, None] * along_bins
        source = np.broadcast_to(source, places.shape)
        return (places, source) if self._rays.parallel else (source, places - source)

    def _slopes(self) -> Array:
        direction = self._first_row(1)[1] * self._sizes
        step = self._vectors[:, 3, 2:] * self._sizes[2] * (not self._rays.parallel)
        run = np.hypot(direction[..., 0], direction[..., 1])
        return np.stack([direction[..., 2] / run, step / run], axis=2)

    def _paths(self, planes: int, lanes: int) -> tuple[Array, float]:
        """See `_kernels.columns` for what this holds. Also return the least spacing that a knot can have."""
        (point, direction), last_row = self._first_row(planes), self._rays.rows - 1
        steep = np.abs(direction[..., 0]) >= np.abs(direction[..., 1])

        def by_lines(pair: Array) -> tuple[Array, Array]:
            return np.where(steep, pair[..., 0], pair[..., 1]), np.where(steep, pair[..., 1], pair[..., 0])

        (line, pixel), (onwards, aside), (lines, pixels) = map(by_lines, (point, direction, self._shape))
        step, rise, row_step = aside / onwards, direction[..., 2] / onwards, self._vectors[:, 3, 2:]
        first, level = pixel - line * step, point[..., 2] - line * rise
        growth = row_step / onwards * (not self._rays.parallel)
        spacing = row_step + growth if self._rays.parallel else -line * growth
        length = np.linalg.norm((direction * self._sizes)[..., :2], axis=2) / np.abs(onwards) / planes

        # The lines in which each plane enters the grid and leaves it. It may meet it only behind the source.
        ends = np.sort((np.stack([-np.ones_like(pixels), pixels]) - first) / np.where(step, step, 1e-30), axis=0)
        is_used = (ends[1] >= 0) & (ends[0] <= lines - 1)
        ends = ends.clip(0, lines - 1)
        least = (spacing + ends * growth).min(axis=0)
        is_used &= least > 0
        steepest = np.maximum(np.abs(rise), np.abs(rise + last_row * growth))
        room = least / np.maximum(np.abs(growth), 1e-30) / CLEAR_OF_SOURCE
        stride = strides_within(np.minimum(1 / np.maximum(steepest, 1e-9), room))

        # A view of a helix reaches only a few of the slices.
        knots = ends + np.stack([-stride, stride])
        lowest = level + knots * rise
        heights = np.concatenate([lowest, lowest + last_row * (spacing + knots * growth)])
        start = (heights.min(axis=0) - 1).clip(0, self._shape[2]) // lanes * lanes
        count = np.ceil(heights.max(axis=0) + 2).clip(0, self._shape[2]) - start
        is_used &= (count > 0) & (heights.min(axis=0) < self._shape[2] + 1)
        parts = first, step, spacing, growth, length, np.where(is_used, steep, -1), stride, level - start, rise
        return np.stack([*parts, start, count], axis=2), float(least[is_used].min(initial=2)) / 2

    def in_order(self, volume: Array) -> Array:
        return volume.transpose(self._order)


class VectorPlan:
    """It takes a whole volume, whose slices are `supersample` times as fine as the grid's."""

    def __init__(self, rays: VectorRays, grid: Grid, model: str, supersample: int, dtype: np.dtype[Any]) -> None:
        if len(views := rays.too_near(grid)):
            raise ValueError(f"the source of view {views[0]} lies in the {grid.shape} voxels that the rays cross")
        self._parts: list[tuple[_AlongOneAxis, Array, Array | None]] = []
        for axis in np.unique(rays.column_axes).tolist():
            views = np.flatnonzero(rays.column_axes == axis)
            upright, maps = (
                (rays, None) if rays.is_upright else _upright_detector(rays.select_views(views), axis, grid)
            )
            self._parts.append((_AlongOneAxis(upright, axis, grid, supersample, dtype), views, maps))

    def forward(self, image: Array, out: Array) -> None:
        for part, views, maps in self._parts:
            strips = part.columns.project(part.in_order(image))
            if maps is None:
                transpose_each(strips, out)
                continue
            data = np.zeros((len(views), *out.shape[1:]), out.dtype)
            in_parallel(turn, len(views), strips, maps, data, False, cost_ns=NS_TO_TURN * data.size)
            out[views] = data

    def adjoint(self, sinogram: Array, out: Array) -> None:
        for index, (part, views, maps) in enumerate(self._parts):
            strips = part.columns.empty_strips()
            if maps is None:
                transpose_each(sinogram, strips)
            else:
                data = sinogram[views]
                in_parallel(turn, len(views), strips, maps, data, True, cost_ns=NS_TO_TURN * data.size)
            if index == 0:
                part.columns.back_project(part.in_order(out))
            else:
                part.columns.back_project(part.in_order(more := np.empty_like(out)))
                out += more
