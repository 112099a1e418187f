"""Memory is a budget: how a volume is cut up so that its method stays within it."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from .. import _checks
from .._kernels.threads import thread_count
from ..geometry.footprint import Footprint, footprint_of, over_the_field, split
from ..geometry.orbit import orbit_of
from ..geometry.vector_rays import VectorRays
from ..solvers.exterior import MARGIN as BRICK_MARGIN
from . import slabs
from .image_domain import MARGIN as TILE_MARGIN
from .memory import (
    brick_memory,
    is_direct,
    is_streamed,
    memory_for_a_slice,
    rows_memory,
    stream_memory,
    tile_memory,
)

Settings = Mapping[str, Any]

_MOST_OF_FREE = 0.9
_RUN_LENGTHS = (512, 384, 288, 192, 144, 96, 64, 48, 32, 16, 8, 4)  # rows; longer runs are quicker
_RUN_SHARE = 0.5  # of the room
_TILES = ((48, 256), (24, 192), (12, 128), (4, 64))  # slices, and pixels along a side
_TILED_CONE = 192  # slices; more would save little reading, and lose more to a kill
_BRICK_SLABS, _SMALLEST_BRICK = (256, 192, 128, 96, 64, 48, 32, 16, 8, 4), 32
_LEAST_KEPT = 0.2  # of the slices that a slab solves; bricks are quicker than a slab that keeps fewer


@dataclass(frozen=True)
class Layout:
    slices: int  # in a slab
    bytes: int  # that the work on one slab takes
    run_length: int = 0  # rows that stream through FBP together
    piece: tuple[int, ...] = ()  # the largest tile or brick, if the slab is cut further
    workers: int = 1  # that solve tiles at the same time
    end_voxels: int = 0  # on which an end of a cone is solved, for the image domain


def usual_room() -> float:
    return _MOST_OF_FREE * _checks.free_memory()


def lay_out(footprint: Footprint, settings: Settings, room: float, most_slices: float = math.inf) -> Layout:
    """The quickest layout that needs at most `room` bytes. If none does, say what would."""
    least = math.inf
    for layout in _layouts(footprint, settings, room, int(min(most_slices, footprint.grid.slices))):
        if layout.bytes <= max(room, _checks.TRIFLE):
            return layout
        least = min(least, layout.bytes)
    (rays, grid), factor = footprint, 2
    while factor < rays.bins:
        coarse = rays.pooled(factor)
        pooled = footprint_of(coarse, over_the_field(coarse) if rays.has_planes else grid.pooled(factor))
        if any(layout.bytes <= room for layout in _layouts(pooled, settings, room, 1)):
            break
        factor += 1
    raise _checks.lack_of_memory(
        f"the smallest piece of {' × '.join(map(str, grid.shape))} voxels from {rays.views} views",
        least,
        room,
        f"it would fit with pixels {factor} times as large: binning={factor} / --binning {factor}, times any "
        "binning so far",
    )


def require_a_layout(footprint: Footprint, given: Settings, room: float) -> None:
    """Refuse a job before the search, if it fits by no path that the search may choose."""
    may_be_dense = (
        given["method"] == "steered" and given.get("image_domain") is not False and footprint.rays.has_planes
    )
    try:
        lay_out(footprint, {"coupling": float(footprint.rays.crosses_slices), **given}, room)
    except ValueError:
        if not may_be_dense:
            raise
        lay_out(footprint, {"coupling": 1.0, **given, "image_domain": True}, room)


def _layouts(footprint: Footprint, settings: Settings, room: float, most: int) -> Iterator[Layout]:
    """From the best to the smallest."""
    if slabs.are_independent(footprint, settings):
        yield Layout(most, memory_for_a_slice(footprint, settings))
    elif is_streamed(settings) and not footprint.rays.has_planes:
        _require_fbp(footprint, settings)
        yield from _whole_slabs(footprint, settings, room, most)
    elif is_streamed(settings):
        yield from _streamed(footprint, settings, room, most)
    else:
        whole = list(_whole_slabs(footprint, settings, room, most))
        yield from (each for each in whole if _kept_share(footprint, settings, each.slices) >= _LEAST_KEPT)
        yield from _in_bricks(footprint, settings, room, most)
        yield from whole


def _require_fbp(footprint: Footprint, settings: Settings) -> None:
    if settings.get("image_domain"):
        raise ValueError("image_domain is for circular scans, and not for a VectorBeam; leave it out")
    orbit_of(cast(VectorRays, footprint.rays))


def _even(slices: int, most: float) -> int:
    return len(split(range(slices), max(1, int(most)))[-1])


def _streamed(footprint: Footprint, settings: Settings, room: float, most: int) -> Iterator[Layout]:
    rays, grid = footprint
    # The volume is held twice: as FDK sums it and in its own order, or before and after the solver.
    per_slice, halos = (
        2 * grid.pixels * np.dtype(settings.get("dtype", "float32")).itemsize,
        2 * slabs.halo(settings),
    )
    fitting = (rows for rows in _RUN_LENGTHS if stream_memory(footprint, settings, rows) <= _RUN_SHARE * room)
    run_length = next(fitting, _RUN_LENGTHS[-1]) if rays.crosses_slices else 2 * thread_count()
    streaming = stream_memory(footprint, settings, run_length)
    if is_direct(settings):
        slices = _even(most, (room - streaming) / per_slice - 8)  # columns are filled up to whole registers
        yield Layout(slices, streaming + (slices + 8) * per_slice, run_length)
        return
    for thickness, side in _TILES:
        shape = min(thickness, most) + halos, *(min(side + 2 * TILE_MARGIN, size) for size in grid.shape[1:])
        tile = tile_memory(settings, math.prod(shape))
        workers = int(np.clip(_RUN_SHARE * room // tile, 1, thread_count()))
        end = min(thickness * side**2, rays.rows * rays.bins**2) * rays.crosses_slices
        work = max(streaming, workers * tile, tile_memory(settings, end))
        fits = min((room - work) / per_slice - halos - 8, _TILED_CONE if rays.crosses_slices else thickness)
        slices = _even(most, max(fits, thickness))
        needed = work + (slices + halos + 8) * per_slice
        yield Layout(slices, needed, run_length, (thickness, side, side), workers, end)


def _whole_slabs(footprint: Footprint, settings: Settings, room: float, most: int) -> Iterator[Layout]:
    usual = most
    if most == footprint.grid.slices:  # and not a thickness that the caller has chosen
        is_cone = footprint.rays.crosses_slices
        usual = slabs.cone_slab(footprint, settings, room) if is_cone else slabs.stack_slab(footprint, settings)
    for slices in dict.fromkeys(max(usual // parts, min(usual, slabs.THINNEST)) for parts in (1, 2, 4, usual)):
        yield Layout(slices, slabs.slab_memory(footprint, settings, slices))


def _kept_share(footprint: Footprint, settings: Settings, slices: int) -> float:
    return slices / max(len(cut.slices) for cut in slabs.largest_cuts(footprint, settings, slices))


def _in_bricks(footprint: Footprint, settings: Settings, room: float, most: int) -> list[Layout]:
    """For each thickness of a slab, the widest bricks that fit. Those that waste least on margins come first."""
    side, costs = footprint.grid.side, {}
    for slices in {_even(most, thickness) for thickness in _BRICK_SLABS}:
        cuts = slabs.largest_cuts(footprint, settings, slices)
        held = max(rows_memory(footprint, settings, cut, slices) for cut in cuts)
        rows = max(len(cut.rows) for cut in cuts)
        seeing = max((footprint.cut(cut) for cut in cuts), key=lambda part: part.rays.views)
        for count in range(1, max(1, side // _SMALLEST_BRICK) + 1):
            width = math.ceil(side / count)
            shape = slices + 2 * BRICK_MARGIN, *2 * [width + 2 * BRICK_MARGIN]
            if (needed := held + brick_memory(seeing, settings, shape, rows)) <= room:
                break
        waste = (shape[0] + rows) * shape[1] * shape[2] / (slices * width**2)
        costs[Layout(slices, needed, piece=(slices, width, width))] = waste
    return sorted(costs, key=costs.__getitem__)
