"""Filtered back-projection for a cone, after Feldkamp, Davis and Kress.

Each row is filtered as a fan would be, after its rays are shortened to their shadows in a slice. That is exact in
the plane of the source, and for an object that does not change along the axis.
"""

import numpy as np

from .._checks import Array
from .._kernels.columns import TILE, back_project_filtered
from .._kernels.planes import turn
from .._kernels.threads import in_parallel, limit_threads
from ..geometry.grid import Grid
from ..geometry.rays import ConeRays
from .cone_plan import NS_PER_VOXEL, NS_TO_TURN, runs, transpose_each
from .upright import pivots, turn_maps, upright_cover
from .view_filter import ViewFilter

_ROWS_AT_ONCE = 16  # they fill a cache line of each strip
_NS_TO_FILTER = 15.0  # a value of the data


def fdk(data: Array, rays: ConeRays, grid: Grid, filter: str) -> Array:
    if rays.tilt_deg:
        data, rays = _upright(data, rays)
    strips, margin = _filtered_strips(data, rays, grid, filter)
    slices, height, width = grid.shape
    columns = runs((height, width), slices, data.dtype)
    in_parallel(
        back_project_filtered,
        -(-height // TILE),
        strips,
        rays.rows,
        rays.angles_rad.copy(),
        grid.x,
        grid.y,
        (grid.z[0], grid.pixel_size),
        rays.source_to_axis,
        rays.source_to_detector / rays.bin_size,
        (float(rays.center_row), rays.center + margin),
        columns,
        cost_ns=NS_PER_VOXEL * rays.views * columns.size,
        shares_each=8,
    )
    del strips
    volume = np.empty(grid.shape, data.dtype)
    transpose_each(columns[:, :, :slices], volume.swapaxes(0, 1))
    return volume


def _upright(data: Array, rays: ConeRays) -> tuple[Array, ConeRays]:
    """Interpolate the views on an upright detector as wide. Past the real one, its edge stands in."""
    rows, about = upright_cover(rays)[0], pivots(rays)
    padded = np.pad(data, ((0, 0), (2, 2), (2, 2)), "edge")
    maps = turn_maps(-rays.tilt_deg, about - (rows.start, 0), about + 2)
    upright = np.zeros((rays.views, len(rows), rays.bins), data.dtype)
    in_parallel(turn, rays.views, padded, maps, upright, False, cost_ns=NS_TO_TURN * upright.size)
    return upright, rays.select_rows(rows).replace(tilt_deg=0.0)


def _filtered_strips(data: Array, rays: ConeRays, grid: Grid, filter: str) -> tuple[Array, int]:
    """The filtered data as (view, bin, row), and the number of bins that each side has gained."""
    view_filter, dtype = ViewFilter(rays, grid, filter, data.dtype), data.dtype
    margin, slopes = view_filter.least_margin, np.cos(rays.lines()[0]) * rays.bin_size / rays.source_to_detector
    width = rays.bins + 2 * margin
    strips = runs((rays.views, width), rays.rows, dtype)

    def filter_rows(start: int, stop: int) -> None:
        block = np.empty((rays.views, _ROWS_AT_ONCE, width), dtype)
        for top in range(start * _ROWS_AT_ONCE, stop * _ROWS_AT_ONCE, _ROWS_AT_ONCE):
            rows = range(top, min(top + _ROWS_AT_ONCE, rays.rows))
            for row in rows:
                shadow = (1 / np.hypot(1, slopes * (row - rays.center_row))).astype(dtype)
                filtered, gained = view_filter(data[:, row] * shadow)
                block[:, row - top] = filtered[:, gained - margin :][:, :width]
            with limit_threads(1):
                transpose_each(block[:, : len(rows)], strips[:, :, rows.start : rows.stop])

    in_parallel(filter_rows, -(-rays.rows // _ROWS_AT_ONCE), cost_ns=_NS_TO_FILTER * data.size)
    return strips, margin
