"""A box that holds the object, for rays that do not all look alike from above."""

import numpy as np

from .._checks import Array
from ..geometry.grid import Grid
from ..geometry.vector_rays import VectorRays, corners
from .extent import OVERHANG, crosses_the_object

_SAMPLES = 48  # along each side of the detector, and of the views
_GROWTH = 1.05
_AT_THE_SIDE = 0.9  # of the farthest that any ray passes from the axis
_FEWEST_RAYS = 3  # fewer may be noise


def box_of_the_object(data: Array, noise: float, rays: VectorRays, grid: Grid) -> tuple[range, ...]:
    """The grid's own indices, or more if the object misses it or is cut off. Matter would pile up on its rim.

    Steep rays cannot tell how thick an object is, so there only the slices grow wider. Level rays get their
    further slices from the footprint.
    """
    views, rows, bins = (np.unique(np.linspace(0, size - 1, _SAMPLES).round().astype(int)) for size in rays.shape)
    crossing = crosses_the_object(data[views][:, rows], noise)[..., bins].reshape(len(views), -1)
    row, bin_index = (each.ravel() for each in np.meshgrid(rows, bins, indexing="ij"))
    points, directions = rays.select_views(views).through(row, bin_index)
    is_border = np.isin(row, rows[[0, -1]]) | np.isin(bin_index, bins[[0, -1]])
    axes = 2 if rays.is_level else 3
    flat_points, flat_directions = points[..., :axes], directions[..., :axes]
    along = (flat_points * flat_directions).sum(axis=2) / np.square(flat_directions).sum(axis=2)
    distances = np.linalg.norm(flat_points - along[..., None] * flat_directions, axis=2)
    if rays.is_level:
        is_border = is_border & (distances >= _AT_THE_SIDE * distances.max(axis=1, keepdims=True))

    sides = corners(grid, OVERHANG * max(1, rays.bin_size_at_axis / grid.pixel_size))[[0, -1], None, None]
    steps = np.sort((sides - points) / np.where(directions, directions, 1e-30), axis=0)[..., :axes]
    misses = steps[0].max(axis=2) > steps[1].min(axis=2)
    if np.count_nonzero(crossing & (misses | is_border)) < _FEWEST_RAYS:
        return tuple(map(range, grid.shape))

    low, high = corners(grid, 0)[[0, -1]]
    if rays.is_steep:
        points, directions = points[crossing], directions[crossing]
        rises = np.where(directions[:, 2:], directions[:, 2:], 1e-30)
        places = np.concatenate([points + (z - points[:, 2:]) / rises * directions for z in (low[2], high[2])])
        growth = np.stack([low - places.min(axis=0), places.max(axis=0) - high]) * (1, 1, 0)
    else:
        growth = (_GROWTH * distances[crossing].max() - np.stack([-low, high])) * (1, 1, not rays.is_level)
    (left, bottom, below), (right, top, above) = np.ceil(growth / grid.pixel_size).clip(0, grid.side).astype(int)
    more = np.array([(below, above), (top, bottom), (left, right)])
    while True:  # the source must stay outside
        box = tuple(
            range(-before, size + after) for (before, after), size in zip(more.tolist(), grid.shape, strict=True)
        )
        if not (more.any() and len(rays.too_near(grid.box(*box)))):
            return box
        more = 3 * more // 4
