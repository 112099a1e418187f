"""Filtered back-projection for a cone, after Feldkamp, Davis and Kress.

Each row is filtered as a fan would be, after its rays are shortened to their shadows in a slice. That is exact in
the plane of the source, and for an object that does not change along the axis.

The volume is a sum over the rows. So they stream through in runs, and each is read and filtered once.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._checks import Array
from .._kernels.columns import TILE, back_project_filtered
from .._kernels.planes import turn
from .._kernels.threads import for_each, in_parallel
from ..geometry.footprint import ConeFootprint, clipped, shifted, split, within
from ..geometry.grid import Grid
from ..geometry.rays import ConeRays
from .cone_plan import NS_PER_VOXEL, NS_TO_TURN, runs, transpose_each
from .upright import pivots, turn_maps, upright_cover
from .view_filter import ViewFilter

RowReader = Callable[[range], Array]
"""Gives the data (view, row, bin) of some rows."""

ROWS_TO_READ = 32
_ROWS_AT_ONCE = 8  # they fill a register of each strip
_NS_TO_FILTER = 15.0  # a value of the data
_CUBIC_REACH = 2


def fdk(data: Array, rays: ConeRays, grid: Grid, filter: str) -> Array:
    return streamed_fdk(lambda rows: data[:, rows.start : rows.stop], rays, grid, filter, 2 * rays.rows)


def streamed_fdk(
    read: RowReader,
    rays: ConeRays,
    grid: Grid,
    filter: str,
    run_length: int,
    advance: Callable[[float], object] = float,
) -> Array:
    """It reads the rows that the grid needs in rising order, and back-projects up to `run_length` together."""
    cover = upright_cover(rays)[0] if rays.tilt_deg else range(rays.rows)
    upright = rays.select_rows(cover).replace(tilt_deg=0.0)
    needed = ConeFootprint(upright, grid).rows_seeing(range(grid.slices), to_corners=True)
    reads = {run: split(run, ROWS_TO_READ) for run in split(needed, run_length)}
    on_detector = [shifted(part, cover.start) for parts in reads.values() for part in parts]
    stacks = _turned_upright(read, rays, on_detector) if rays.tilt_deg else map(read, on_detector)

    columns = None
    for run, parts in reads.items():
        # (view, bin, row), with one more row at each end. It is zero where another run goes on, so the two add up.
        strips = None
        for part in parts:
            data = next(stacks)
            if columns is None:
                columns = runs(grid.shape[1:], grid.slices, data.dtype)
                view_filter = ViewFilter(upright, grid, filter, data.dtype)
            if strips is None:
                strips = runs((rays.views, rays.bins + 2 * view_filter.least_margin), len(run) + 2, data.dtype)
            _filter(data, upright.select_rows(part), view_filter, strips[:, :, within(shifted(part, 1), run)])
            del data
        assert strips is not None and columns is not None
        is_end, share = (run.start == needed.start, run.stop == needed.stop), len(run) / len(needed)
        _back_project(strips, upright.select_rows(run), grid, is_end, columns, advance, share)
    assert columns is not None
    volume = np.empty(grid.shape, columns.dtype)
    transpose_each(columns[:, :, : grid.slices], volume.swapaxes(0, 1))
    return volume


def _back_project(
    strips: Array,
    rays: ConeRays,
    grid: Grid,
    is_end: tuple[bool, bool],
    columns: Array,
    advance: Callable[[float], object],
    share: float,
) -> None:
    """Past an end of all the rows, the last one stands in."""
    tiles = -(-grid.shape[1] // TILE)

    def add_to_tiles(*arguments: Any) -> None:
        back_project_filtered(*arguments)
        advance(share * len(range(*arguments[-2:])) / tiles)

    if is_end[0]:
        strips[:, :, 0] = strips[:, :, 1]
    if is_end[1]:
        strips[:, :, rays.rows + 1] = strips[:, :, rays.rows]
    in_parallel(
        add_to_tiles,
        tiles,
        strips,
        rays.rows + 2,
        (-1e9 if is_end[0] else 0.0, 1e9 if is_end[1] else rays.rows + 1.0),
        rays.angles_rad.copy(),
        grid.x,
        grid.y,
        (grid.z[0], grid.pixel_size),
        rays.source_to_axis,
        rays.source_to_detector / rays.bin_size,
        (rays.center_row + 1.0, rays.center + (strips.shape[1] - rays.bins) / 2),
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


def _filter(data: Array, rays: ConeRays, view_filter: ViewFilter, strips: Array) -> None:
    width, slopes = strips.shape[1], np.cos(rays.lines()[0]) * rays.bin_size / rays.source_to_detector

    def filter_rows(rows: range) -> None:
        block = np.empty((rays.views, len(rows), width), data.dtype)
        for row in rows:
            shadow = (1 / np.hypot(1, slopes * (row - rays.center_row))).astype(data.dtype)
            filtered, gained = view_filter(data[:, row] * shadow)
            block[:, row - rows.start] = filtered[:, gained - view_filter.least_margin :][:, :width]
        transpose_each(block, strips[:, :, rows.start : rows.stop])

    for_each(filter_rows, split(range(rays.rows), _ROWS_AT_ONCE), cost_ns=_NS_TO_FILTER * data.size)
