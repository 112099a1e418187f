"""What each part of the work costs on a usual core, in nanoseconds.

Progress is told in shares of these. The estimate times a sample of each part, and scales it by them.
"""

import math
from collections.abc import Mapping
from typing import Any

from ..geometry.footprint import Footprint, clipped, footprint_of, widened
from ..solvers import bricks, cone_ends
from ..solvers.exterior import MARGIN as BRICK_MARGIN
from ..solvers.exterior import Box

_ITERATIONS, _TILE_ITERATIONS = 26, 10  # of all stages together
_READING, _FILTERING, _POSING, _RAY_UPDATES = 15, 15, 40, 30  # a ray
_PRIOR, _COSINES = 35, 20  # a voxel
_PROJECTING, _PROJECTING_A_CONE = 0.2, 0.45  # a voxel and view, one way
# In iterations: a solver's start, and taking a box's projections from the residual.
_SETTING_UP, _REPLACING = 1.5, 0.5


def usual_iterations(settings: Mapping[str, Any]) -> int:
    return _TILE_ITERATIONS if settings.get("image_domain") else _ITERATIONS


def reading(footprint: Footprint, rows: int) -> float:
    return _READING * rows * footprint.rays.views * footprint.rays.bins


def posing(footprint: Footprint) -> float:
    return _POSING * math.prod(footprint.rays.shape)


def filtering(footprint: Footprint, rows: int) -> float:
    return _FILTERING * rows * footprint.rays.views * footprint.rays.bins


def projecting(footprint: Footprint, voxels: int) -> float:
    return (_PROJECTING_A_CONE if footprint.rays.crosses_slices else _PROJECTING) * voxels * footprint.rays.views


def fbp(footprint: Footprint, box: Box) -> tuple[float, float]:
    """Reading and filtering, and back-projecting."""
    rows = len(footprint.rows_seeing(box[0], to_corners=True))
    return reading(footprint, rows) + filtering(footprint, rows), projecting(footprint, math.prod(map(len, box)))


def least(footprint: Footprint, slices: int, is_streamed: bool) -> float:
    """The work on so many slices, without their halos, their reading and their rays."""
    voxels = slices * footprint.grid.pixels
    once = projecting(footprint, voxels)
    return once if is_streamed else _ITERATIONS * (2 * once + _PRIOR * voxels)


def tiles(voxels: int) -> float:
    return _TILE_ITERATIONS * (_PRIOR + _COSINES) * voxels


def end(part: cone_ends.End) -> float:
    """Without the reading. Its rays are about a third as many as its voxels."""
    each = _PRIOR + 2 * _PROJECTING_A_CONE * part.views + _RAY_UPDATES / 3
    return (cone_ends.ITERATIONS + 3 * _SETTING_UP) * each * part.voxels


def iteration(footprint: Footprint, box: Box, margin: int = 0) -> float:
    """One of the convex solver, on a box with its margin and the rays that cross them."""
    rays, grid = footprint
    part = grid.box(*(clipped(widened(each, margin), size) for each, size in zip(box, grid.shape, strict=True)))
    rows = part.slices
    if rays.crosses_slices:
        rows = len(footprint_of(rays, part).rows_seeing(range(part.slices), to_corners=True))
    bins = min(rays.bins, math.hypot(*part.shape[1:]) * grid.pixel_size / rays.bin_size_at_axis)
    voxels = part.slices * part.pixels
    return _PRIOR * voxels + 2 * projecting(footprint, voxels) + _RAY_UPDATES * rows * rays.views * bins


def brick_iteration(footprint: Footprint, brick: Box) -> float:
    return iteration(footprint, brick, BRICK_MARGIN)


def exterior(footprint: Footprint, brick: tuple[int, ...]) -> tuple[float, list[float]]:
    """The start of `Bricks` on this grid, and the sharpening of each of its boxes."""
    boxes = bricks.exterior_boxes(footprint.grid.shape, brick)
    each = [iteration(footprint, box, bricks.SHARPENING_MARGIN) for box in boxes]
    coarse = sum(each) / bricks.coarse_factor(footprint, brick) ** (2 + footprint.rays.crosses_slices)
    sharpening = bricks.SHARPENING_ITERATIONS + _SETTING_UP + _REPLACING
    return _ITERATIONS * coarse + _REPLACING * sum(each), [sharpening * cost for cost in each]
