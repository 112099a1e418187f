"""The turn between a cone's tilted detector and an upright one."""

import math

import numpy as np

from .._checks import Array
from ..geometry.rays import ConeRays


def pivots(rays: ConeRays) -> Array:
    """Where each view's central ray lands, as (view, 2) in rows and bins."""
    bins = rays.center + (np.zeros(rays.views) if rays.shifts is None else rays.shifts)
    return np.stack([np.full(rays.views, rays.center_row), bins], axis=1)


def turn_maps(tilt_deg: float, origins: Array, targets: Array) -> Array:
    """Maps (view, 2, 3) from (1, row, bin) on a detector with this tilt to (row, bin) on an upright one.

    They take each view's point in `origins` to that in `targets`. A negative tilt maps the other way.
    """
    cos, sin = math.cos(math.radians(tilt_deg)), math.sin(math.radians(tilt_deg))
    rotation = np.array([[cos, sin], [-sin, cos]])
    offsets = targets - origins @ rotation.T
    return np.concatenate([offsets[:, :, None], np.broadcast_to(rotation, (len(origins), 2, 2))], axis=2)


def upright_cover(rays: ConeRays) -> tuple[range, range]:
    """The rows and the bins of an upright detector, about the same pivot, on which the tilted one's pixels lie."""
    about = pivots(rays)
    corners = np.array([(1, row, index) for row in (0, rays.rows - 1) for index in (0, rays.bins - 1)])
    places = turn_maps(rays.tilt_deg, about, about) @ corners.T
    first, last = np.floor(places.min(axis=(0, 2))).astype(int), np.ceil(places.max(axis=(0, 2))).astype(int)
    return range(first[0], last[0] + 1), range(first[1], last[1] + 1)
