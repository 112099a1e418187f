"""Where no row stands for a slice: the part of the volume that the search looks at, and its levels."""

import math
from collections.abc import Mapping
from itertools import islice
from typing import Any

import numpy as np

from ..geometry.footprint import Cut
from ..geometry.vector_rays import VectorRays
from ..scans.measurement import Measurement, Source
from ..solvers.cgls_iteration import cgls
from ..solvers.exterior import pooled
from ..solvers.levels import PIXEL_ERROR, dense_level, effective_noise
from ..solvers.scan_problem import pose
from .samples import about

_SLICES = 12
_WELL_FILLED = 0.3  # a line of the detector shows the object if it adds up to this share of the fullest
_NOISE_LINES = 1000
_LEVEL_VOXELS, _LEVEL_ITERATIONS = 2**21, 8


def telling_slices(source: Source) -> range:
    """A few slices in the thick of the object."""
    rays, grid = source.footprint
    assert isinstance(rays, VectorRays)
    if not rays.is_level:
        return about(grid.slices // 2, _SLICES, grid.slices)
    row = source.object_rows[0]
    masses = np.abs(source.read(Cut(range(row, row + 1), range(grid.slices))).data.sum(axis=(1, 2)))
    points, directions = (
        part[masses >= _WELL_FILLED * masses.max(), 0] for part in rays.through(row, rays.center)
    )
    heights = points[:, 2] - directions[:, 2] * (points * directions)[:, :2].sum(axis=1)
    return about(round(grid.origin[0] + float(np.median(heights)) / grid.pixel_size), _SLICES, grid.slices)


def volume_levels(data: Measurement, settings: Mapping[str, Any]) -> dict[str, float]:
    """As `levels`. Not every orbit has an FBP, and laminography's is too faint, so a few iterations stand in."""
    data = data.select_views(data.view_order())
    scale = settings.get("scale") or _object_level(data) or 1.0
    masses = np.abs(data.data.sum(axis=2, dtype=np.float64))
    lines = np.argwhere(masses >= _WELL_FILLED * masses.max())
    views, rows = lines[:: 1 + len(lines) // _NOISE_LINES].T
    noise = effective_noise(data.data[views, rows], None if data.weights is None else data.weights[views, rows])
    return {"scale": scale, "noise": math.hypot(noise, PIXEL_ERROR * scale * data.grid.pixel_size)}


def _object_level(data: Measurement) -> float:
    unit = float(np.abs(data.data).max()) / (data.grid.side * data.grid.pixel_size)
    if not unit:
        return 0.0
    problem = pose(data, {"scale": unit, "dtype": "float32", "support": True, "nonnegative": True})
    while problem.region.size > _LEVEL_VOXELS and min(problem.data.shape[1:]) > 3:
        problem = pooled(problem)
    return unit * dense_level(next(islice(cgls(problem), _LEVEL_ITERATIONS - 1, None)).x)
