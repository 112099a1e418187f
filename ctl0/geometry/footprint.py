"""Rays on a grid: which rows of the detector see which slices."""

import math
from typing import NamedTuple

import numpy as np

from .._checks import Array
from .grid import Grid
from .rays import ConeRays, Rays
from .vector_rays import VectorRays, corners, shadow

_TURN_REACH = 2  # rows; a tilted detector is interpolated from so many to each side
_ROUNDING = 1e-6
SPARE_ARC = math.radians(20)  # of views to each side of those that see a slab; over it FBP fades a helix's ends


class Cut(NamedTuple):
    """Some rows of the detector, and the slices that are solved from them. A helix needs only some `views`."""

    rows: range
    slices: range
    views: slice | None = None


class Footprint(NamedTuple):
    """Here each row sees the slice of its own index, and no other."""

    rays: Rays
    grid: Grid

    @property
    def whole(self) -> Cut:
        return Cut(range(self.rays.rows), range(self.grid.slices))

    @property
    def is_volume(self) -> bool:
        return self.rays.rows > 1 or self.rays.crosses_slices

    @property
    def rows_per_slice(self) -> float:
        return 1.0

    def cut(self, cut: Cut) -> "Footprint":
        rays = self.rays if cut.views is None else self.rays.select_views(cut.views)
        return footprint_of(rays.select_rows(cut.rows), self.grid.box(cut.slices))

    @property
    def views_of_a_voxel(self) -> float:
        """How many views see a usual voxel."""
        return self.rays.views

    @property
    def longest_path(self) -> float:
        """About how many voxels a ray crosses."""
        return self.grid.side

    def views_seeing(self, slices: range) -> slice | None:
        """A run of views that holds all whose rays cross some slices; None for all."""
        return None

    def rows_seeing(self, slices: range, to_corners: bool = False) -> range:
        """The rows whose rays cross some slices, within the detector's field or as far as the grid's corners."""
        return clipped(slices, self.rays.rows)

    def slices_crossed(self, rows: range, radius: float | None = None) -> range:
        """The slices that some rows cross, in the field or within `radius`. They may lie past the grid."""
        return rows

    def slices_at_axis(self, rows: range) -> range:
        return rows

    def row_at_axis(self, index: int) -> int:
        """The row that is nearest to a slice at the axis."""
        return index

    def rise(self, row: int) -> float:
        """By how many slices a row's rays rise on their way through the field."""
        return 0.0


class ConeFootprint(Footprint):
    """Rays rise from the plane of the source, so a row crosses more slices the farther it lies from that plane."""

    rays: ConeRays

    @property
    def rows_per_slice(self) -> float:
        return self.grid.pixel_size / self.rays.bin_size_at_axis

    def _radius(self, to_corners: bool = False) -> float:
        return self.grid.reach if to_corners else min(self.grid.reach, self.rays.field_radius)

    def _depths(self, radius: float) -> Array:
        """The distances from the source to the near and the far side of a circle, over that to the axis."""
        return 1 + np.array([-radius, radius]) / self.rays.source_to_axis

    def _end_bins(self) -> Array:
        return np.array([0, self.rays.bins - 1])

    def rows_seeing(self, slices: range, to_corners: bool = False) -> range:
        rays, tilt = self.rays, math.radians(self.rays.tilt_deg)
        # A ray takes a share of each slice within 1 of it.
        heights = (np.array([slices.start - 1, slices.stop]) - self.grid.origin[0]) * self.rows_per_slice
        along = np.outer(heights, 1 / self._depths(self._radius(to_corners))).reshape(-1, 1)
        rows = rays.center_row + along / math.cos(tilt) - (self._end_bins() - rays.center) * math.tan(tilt)
        reach = _TURN_REACH if tilt else 0
        return clipped(range(math.floor(rows.min()) - reach, math.ceil(rows.max()) + reach + 1), rays.rows)

    def slices_crossed(self, rows: range, radius: float | None = None) -> range:
        along = self.rays.upright_offsets(np.array([[rows[0]], [rows[-1]]]), self._end_bins())[0]
        depths = self._depths(self._radius() if radius is None else radius)
        slices = self.grid.origin[0] + np.outer(along, depths) / self.rows_per_slice
        return range(math.floor(slices.min() + _ROUNDING), math.ceil(slices.max() - _ROUNDING) + 1)

    def slices_at_axis(self, rows: range) -> range:
        edges = (np.array([rows.start, rows.stop]) - 0.5 - self.rays.center_row) / self.rows_per_slice
        return clipped(range(*np.ceil(edges + self.grid.origin[0] - _ROUNDING).astype(int)), self.grid.slices)

    def row_at_axis(self, index: int) -> int:
        row = self.rays.center_row + (index - self.grid.origin[0]) * self.rows_per_slice
        return min(max(round(float(row)), 0), self.rays.rows - 1)

    def rise(self, row: int) -> float:
        along = self.rays.upright_offsets(row, self._end_bins())[0]
        rows = np.abs(along).mean() * np.ptp(self._depths(self._radius())) + np.ptp(along)
        return float(rows) / self.rows_per_slice


class VectorFootprint(Footprint):
    """No row belongs to a slice. Along a helix views do, and in laminography every ray crosses all slices."""

    rays: VectorRays

    @property
    def rows_per_slice(self) -> float:
        return self.grid.pixel_size / self.rays.pixel_at_axis[0]

    @property
    def views_of_a_voxel(self) -> float:
        rays, grid = self.rays, self.grid
        points = np.stack(np.broadcast_arrays(grid.x.mean(), grid.y.mean(), grid.z[:: 1 + grid.slices // 64], 1))
        row, _, depth = (rays.matrices @ points).swapaxes(0, 1)
        counts = (np.abs(row - rays.center_row * depth) <= rays.rows / 2 * depth).sum(axis=0)
        return float(counts.max()) or rays.views

    @property
    def longest_path(self) -> float:
        return min(self.grid.side, self.grid.slices / max(float(np.abs(self.rays.directions[:, 2]).min()), 1e-9))

    def _shadows(self, slices: range) -> tuple[Array, Array, Array]:
        """The views that see some slices, and the first and the last row on which they do."""
        least, largest = shadow(self.rays.matrices, corners(self.grid.box(slices)))
        views = np.flatnonzero((least[:, 0] <= self.rays.rows) & (largest[:, 0] >= -1))
        return views, least[views, 0].clip(0), largest[views, 0].clip(max=self.rays.rows)

    def views_seeing(self, slices: range) -> slice | None:
        angles, views = self.rays.angles_rad, self._shadows(slices)[0]
        if not len(views):
            return None
        near = np.flatnonzero(
            (angles >= angles[views].min() - SPARE_ARC) & (angles <= angles[views].max() + SPARE_ARC)
        )
        first, stop = max(int(near[0]) - 1, 0), min(int(near[-1]) + 2, len(angles))
        return None if stop - first == len(angles) else slice(first, stop)

    def rows_seeing(self, slices: range, to_corners: bool = False) -> range:
        if self.rays.is_level and np.ptp(self.rays.vectors[:, 1, 2]) > self.rays.bin_size:
            return range(self.rays.rows)  # on a helix every row passes every slice
        _, first, last = self._shadows(slices)
        rows = range(math.floor(first.min(initial=self.rays.rows)), math.ceil(last.max(initial=0)) + 1)
        return clipped(widened(rows, _TURN_REACH), self.rays.rows)

    def slices_crossed(self, rows: range, radius: float | None = None) -> range:
        """Rays that are not level would never end, so the object is taken to lie within the grid's slices."""
        rays, grid = self.rays, self.grid
        if not rays.is_level:
            return range(grid.slices)
        if radius is None:
            radius = min(grid.reach, rays.field_radius) if rays.is_like_a_fan else grid.reach
        points, directions = rays.outline(rows)
        run = np.hypot(directions[..., 0], directions[..., 1])
        to_middle = -(points * directions)[..., :2].sum(axis=2) / run
        heights = points[..., 2] + directions[..., 2] / run * (to_middle + np.array([[[-radius]], [[radius]]]))
        slices = grid.origin[0] + heights / grid.pixel_size
        return range(math.floor(slices.min() + _ROUNDING), math.ceil(slices.max() - _ROUNDING) + 1)

    def slices_at_axis(self, rows: range) -> range:
        return range(self.grid.slices)

    def row_at_axis(self, index: int) -> int:
        return self.rays.rows // 2


_FOOTPRINTS: dict[type[Rays], type[Footprint]] = {ConeRays: ConeFootprint, VectorRays: VectorFootprint}


def footprint_of(rays: Rays, grid: Grid) -> Footprint:
    return _FOOTPRINTS.get(type(rays), Footprint)(rays, grid)


def over_the_field(rays: Rays) -> Grid:
    """A grid of one voxel for each row and bin, over all that the detector sees."""
    pixel = rays.bin_size_at_axis
    radius = min(rays.field_radius, rays.bins * pixel, rays.clear_radius / math.sqrt(2) - 2 * pixel)
    side = max(1, int(2 * radius / pixel) + 1)
    return Grid((rays.rows, side, side), pixel, (rays.center_row, (side - 1) / 2, (side - 1) / 2))


def clipped(indices: range, count: int) -> range:
    """The part of a range that lies in ``range(count)``, or else the one index there that is nearest."""
    start = min(max(indices.start, 0), count - 1)
    return range(start, min(max(indices.stop, start + 1), count))


def spanned(one: range, other: range) -> range:
    return range(min(one.start, other.start), max(one.stop, other.stop))


def widened(indices: range, by: int) -> range:
    return range(indices.start - by, indices.stop + by)


def shifted(indices: range, by: int) -> range:
    return range(indices.start + by, indices.stop + by)


def split(indices: range, most: int) -> list[range]:
    """As few parts as can have at most so many indices, of nearly equal length."""
    count = -(-len(indices) // most)
    return [indices[len(indices) * part // count : len(indices) * (part + 1) // count] for part in range(count)]


def within(indices: range, outer: range) -> slice:
    """Where some indices lie in an array that holds those of `outer`."""
    return slice(indices.start - outer.start, indices.stop - outer.start)
