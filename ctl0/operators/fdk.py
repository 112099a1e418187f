"""Filtered back-projection for a cone, after Feldkamp, Davis and Kress.

Each row is filtered as a fan would be, after its rays are shortened to their shadows in a slice. That is exact in
the plane of the source, and for an object that does not change along the axis.

The volume is a sum over the rows. So they stream through in runs, and each is read and filtered once.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from .._checks import Array
from .._kernels.columns import TILE, back_project_filtered
from .._kernels.planes import turn
from .._kernels.threads import in_parallel, limit_threads
from ..geometry.footprint import ConeFootprint, clipped, within
from ..geometry.grid import Grid
from ..geometry.rays import ConeRays
from .cone_plan import NS_PER_VOXEL, NS_TO_TURN, runs, transpose_each
from .upright import pivots, turn_maps, upright_cover
from .view_filter import ViewFilter

RowReader = Callable[[range], Array]
"""Gives the data (view, row, bin) of some rows."""

_ROWS_AT_ONCE = 8  # they fill a register of each strip
_NS_TO_FILTER = 15.0  # a value of the data
_CUBIC_REACH = 2


def fdk(data: Array, rays: ConeRays, grid: Grid, filter: str) -> Array:
    return streamed_fdk(lambda rows: data[:, rows.start : rows.stop], rays, grid, filter, 2 * rays.rows)


def streamed_fdk(read: RowReader, rays: ConeRays, grid: Grid, filter: str, run_length: int) -> Array:
    """It reads the rows that the grid needs in rising order, about `run_length` at a time."""
    cover = upright_cover(rays)[0] if rays.tilt_deg else range(rays.rows)
    upright = rays.select_rows(cover).replace(tilt_deg=0.0)
    needed = ConeFootprint(upright, grid).rows_seeing(range(grid.slices), to_corners=True)
    count = math.ceil(len(needed) / run_length)
    parts = [needed[len(needed) * part // count : len(needed) * (part + 1) // count] for part in range(count)]
    on_detector = [range(cover.start + part.start, cover.start + part.stop) for part in parts]
    stacks = _turned_upright(read, rays, on_detector) if rays.tilt_deg else map(read, on_detector)

    columns = None
    for part in parts:
        data = next(stacks)
        if columns is None:
            columns = runs(grid.shape[1:], grid.slices, data.dtype)
        is_end = part.start == needed.start, part.stop == needed.stop
        strips, margin = _filtered_strips(data, upright.select_rows(part), grid, filter, is_end)
        del data
        _back_project(strips, margin, upright.select_rows(part), grid, is_end, columns)
        del strips
    assert columns is not None
    volume = np.empty(grid.shape, columns.dtype)
    transpose_each(columns[:, :, : grid.slices], volume.swapaxes(0, 1))
    return volume


def _back_project(
    strips: Array, margin: int, rays: ConeRays, grid: Grid, is_end: tuple[bool, bool], columns: Array
) -> None:
    in_parallel(
        back_project_filtered,
        -(-grid.shape[1] // TILE),
        strips,
        rays.rows + 2,
        (-1e9 if is_end[0] else 0.0, 1e9 if is_end[1] else rays.rows + 1.0),
        rays.angles_rad.copy(),
        grid.x,
        grid.y,
        (grid.z[0], grid.pixel_size),
        rays.source_to_axis,
        rays.source_to_detector / rays.bin_size,
        (rays.center_row + 1.0, rays.center + margin),
        columns,
        cost_ns=NS_PER_VOXEL * rays.views * columns.size,
        shares_each=8,
    )


def _turned_upright(read: RowReader, rays: ConeRays, parts: list[range]) -> Iterator[Array]:
    """Interpolate runs of rows on an upright detector as wide. Past the real one, its edge stands in."""
    about, held = pivots(rays), range(0)
    pieces: list[Array] = []
    for part in parts:
        maps = turn_maps(-rays.tilt_deg, about - (part.start, 0), about)
        lands = maps[:, 0] @ np.array([(1, y, x) for y in (0, len(part) - 1) for x in (0, rays.bins - 1)]).T
        first, last = math.floor(lands.min()) - _CUBIC_REACH, math.ceil(lands.max()) + _CUBIC_REACH
        rows = clipped(range(first, last + 1), rays.rows)
        # A slanted run shares rows with the one before it.
        pieces = [piece[:, within(range(rows.start, held.stop), held)] for piece in pieces]
        if new := range(max(rows.start, held.stop), rows.stop):
            pieces = [np.concatenate([*pieces, read(new)], axis=1)]
        held = rows
        maps[:, :, 0] += _CUBIC_REACH - rows.start, _CUBIC_REACH
        yield _turned(pieces[0], maps, (rays.views, len(part), rays.bins))


def _turned(data: Array, maps: Array, shape: tuple[int, int, int]) -> Array:
    padded, turned = np.pad(data, ((0, 0), *2 * [2 * (_CUBIC_REACH,)]), "edge"), np.zeros(shape, data.dtype)
    in_parallel(turn, len(data), padded, maps, turned, False, cost_ns=NS_TO_TURN * turned.size)
    return turned


def _filtered_strips(
    data: Array, rays: ConeRays, grid: Grid, filter: str, is_end: tuple[bool, bool]
) -> tuple[Array, int]:
    """The filtered data as (view, bin, row), and the number of bins that each side has gained.

    There is one more row at each end. It is zero where another run goes on, so that the two add up.
    """
    view_filter, dtype = ViewFilter(rays, grid, filter, data.dtype), data.dtype
    margin, slopes = view_filter.least_margin, np.cos(rays.lines()[0]) * rays.bin_size / rays.source_to_detector
    width = rays.bins + 2 * margin
    strips = runs((rays.views, width), rays.rows + 2, dtype)

    def filter_rows(start: int, stop: int) -> None:
        block = np.empty((rays.views, _ROWS_AT_ONCE, width), dtype)
        for top in range(start * _ROWS_AT_ONCE, stop * _ROWS_AT_ONCE, _ROWS_AT_ONCE):
            rows = range(top, min(top + _ROWS_AT_ONCE, rays.rows))
            for row in rows:
                shadow = (1 / np.hypot(1, slopes * (row - rays.center_row))).astype(dtype)
                filtered, gained = view_filter(data[:, row] * shadow)
                block[:, row - top] = filtered[:, gained - margin :][:, :width]
            with limit_threads(1):
                transpose_each(block[:, : len(rows)], strips[:, :, rows.start + 1 : rows.stop + 1])

    in_parallel(filter_rows, -(-rays.rows // _ROWS_AT_ONCE), cost_ns=_NS_TO_FILTER * data.size)
    if is_end[0]:
        strips[:, :, 0] = strips[:, :, 1]
    if is_end[1]:
        strips[:, :, rays.rows + 1] = strips[:, :, rays.rows]
    return strips, margin
