"""How much memory a method needs."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._kernels.threads import thread_count
from ..geometry.footprint import Cut, Footprint, spanned
from ..geometry.rays import ConeRays
from ..operators.fdk import ROWS_TO_READ
from .methods import METHODS

# Arrays of a row's size: those of the first row, with the projector's tables or FBP's padded spectra, and those
# that each further row brings.
_FBP_ARRAYS, _ITERATIVE_ARRAYS = (12, 6), (50, 22)
# Likewise for streaming: those of each row that is read, with what a tilt adds, and those of each thread.
_READ_ARRAYS, _TILT_ARRAYS, _THREAD_ARRAYS = 3, 3, 26
_HELD_ARRAYS, _BRICK_ARRAYS = 11, 33  # of a slab whose bricks are being solved, and of the rays of one
# Any orbit's projector holds further copies, and its ramp may be as large as the data.
_ORBIT_IMAGES, _ORBIT_ARRAYS = 3, 4
_BORDER = 20  # pixels that the prior adds to a side at most: its border, and the rest of a vector register
_TILE_IMAGES = 21  # that the image domain holds beside the method's own


def is_direct(settings: Mapping[str, Any]) -> bool:
    return not METHODS[settings["method"]].uses("tol")


def is_streamed(settings: Mapping[str, Any]) -> bool:
    """Whether the data are needed only once, by FBP."""
    return is_direct(settings) or bool(settings.get("image_domain"))


def memory_needed(footprint: Footprint, settings: Mapping[str, Any]) -> int:
    """Bytes for solving all of a footprint together. Open settings count as their defaults."""
    factor = settings.get("supersample", 1)
    return sum(_on_one_grid(footprint, settings, fine) for fine in {math.floor(factor), math.ceil(factor)})


def _on_one_grid(footprint: Footprint, settings: Mapping[str, Any], fine: int) -> int:
    (rays, grid), settings = footprint, {**settings, "supersample": fine}
    if settings.get("image_domain"):
        return stream_memory(footprint, settings, rays.rows) + tile_memory(settings, grid.slices * grid.pixels)
    slices, (first, further) = range(grid.slices), _FBP_ARRAYS if is_direct(settings) else _ITERATIVE_ARRAYS
    if not is_direct(settings):
        slices = spanned(footprint.slices_crossed(range(rays.rows)), slices)
    pixels = math.prod(fine * (size + _BORDER) for size in grid.shape[1:])
    images = len(slices) * METHODS[settings["method"]].images(settings) * pixels
    rows = (fine * first + (rays.rows - 1) * further) * rays.views * rays.bins
    if not (rays.has_planes or is_direct(settings)):
        images += _ORBIT_IMAGES * len(slices) * pixels
        rows += _ORBIT_ARRAYS * math.prod(rays.shape)
    return int((images + rows) * _item(settings))


def memory_for_a_slice(footprint: Footprint, settings: Mapping[str, Any]) -> int:
    rays, grid = footprint
    if not rays.has_planes:  # its layout has been asked
        return 0
    return memory_needed(Footprint(rays.in_plane(0), grid.box(range(1))), settings)


def stream_memory(footprint: Footprint, settings: Mapping[str, Any], run_length: int) -> int:
    """Bytes for reading and filtering a run of rows."""
    rays, grid = footprint
    rows = min(run_length, rays.rows)
    read = min(rows, ROWS_TO_READ) if rays.crosses_slices else rows
    arrays: float = _READ_ARRAYS * read + _THREAD_ARRAYS * min(thread_count(), read)
    if isinstance(rays, ConeRays):  # its filtered rows are as wide as the grid's diagonal
        arrays += (rows + 10) * max(1, 2.2 * grid.reach / rays.bin_size_at_axis / rays.bins)
        arrays += _TILT_ARRAYS * (read + abs(math.radians(rays.tilt_deg)) * rays.bins) * bool(rays.tilt_deg)
    return int(arrays * rays.views * rays.bins) * _item(settings)


def tile_memory(settings: Mapping[str, Any], voxels: int) -> int:
    return (METHODS[settings["method"]].images(dict(settings)) + _TILE_IMAGES) * voxels * _item(settings)


def rows_memory(footprint: Footprint, settings: Mapping[str, Any], cut: Cut, kept: int) -> int:
    """Bytes that a slab holds while its bricks are solved: its data, a rough volume, and the result."""
    rays, grid = footprint = footprint.cut(footprint.whole._replace(views=cut.views))
    crossed = len(spanned(footprint.slices_crossed(cut.rows), cut.slices))
    values = _HELD_ARRAYS * len(cut.rows) * rays.views * rays.bins + kept * grid.pixels
    return values * _item(settings) + 2 * crossed * grid.pixels


def brick_memory(footprint: Footprint, settings: Mapping[str, Any], shape: tuple[int, ...], rows: int) -> int:
    rays, grid = footprint
    fine = math.ceil(settings.get("supersample", 1))
    images = max(METHODS[settings["method"]].images({**settings, "supersample": fine}) * fine**2, 28) + 8
    nearness = 1 / max(1 - grid.reach / rays.clear_radius, 0.1)
    bins = min(
        rays.bins, math.hypot(*shape[1:]) * grid.pixel_size / rays.bin_size_at_axis * nearness + 2 * rays.lean
    )
    return int(images * math.prod(shape) + _BRICK_ARRAYS * rows * rays.views * bins) * _item(settings)


def _item(settings: Mapping[str, Any]) -> int:
    return np.dtype(settings.get("dtype", "float32")).itemsize
