"""The residual image: the FBP of what a picture leaves unexplained."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .. import _checks
from .._checks import Array
from ..geometry import region_of_interest
from ..geometry.footprint import shifted, split, within
from ..operators.ray_transform import RayTransform, fbp
from ..scans.measurement import Measurement, Source
from ..selection.volume_sample import volume_levels
from ..solvers.exterior import Box, as_index, doubled, pooled, rough_solution
from ..solvers.levels import levels
from ..solvers.scan_problem import ScanProblem, pose
from . import slabs
from .memory import is_streamed, memory_needed

_CONE_SLICES = 32  # at a time
_ROUGH = {"method": "tv", "lam": 1.0, "nonnegative": True}


def residual_slabs(
    source: Source, settings: Mapping[str, Any], picture: Any, slices: range | None = None
) -> Iterator[tuple[range, Array]]:
    """Yield some of the picture's slices at a time, and their residual image.

    `picture` (slice, y, x) came from `source` with these `settings`. It is read in runs, as ``picture[a:b]``,
    so it may be a file. `slices` are those of it that are wanted; by default all.
    """
    footprint = source.footprint
    known, ys, xs = region_of_interest.ranges(settings.get("roi"), footprint.grid)
    wanted = known if slices is None else known[slices.start : slices.stop]
    for part in split(wanted, _CONE_SLICES if footprint.rays.crosses_slices else 1):
        cut = slabs.cut_for(footprint, part, _ROUGH)
        slab, crossed = (
            source.read(cut),
            range(max(known.start, cut.slices.start), min(known.stop, cut.slices.stop)),
        )
        box = shifted(crossed, -cut.slices.start), ys, xs
        unexplained = _unexplained(
            slab, np.asarray(picture[within(crossed, known)], settings["dtype"]), box, settings
        )
        grid = slab.grid.box(shifted(part, -cut.slices.start), ys, xs)
        yield shifted(part, -known.start), fbp(unexplained, slab.rays, grid)


def _unexplained(slab: Measurement, picture: Array, box: Box, settings: Mapping[str, Any]) -> Array:
    """The data less the projections of the picture, which fills a `box` of the grid, and of what lies about it."""
    grid, volume = slab.grid.box(*box), picture
    if not is_streamed(settings):  # those paths leave it to FBP to keep the surroundings out of the picture
        rough = _ROUGH | {name: settings[name] for name in ("support", "scale", "dtype")}
        noise = settings.get("noise") or _noise(slab, settings["scale"])
        problem = pose(slab, rough | {"noise": noise})
        inside = as_index(tuple(map(shifted, box, (kept.start for kept in problem.kept))))
        volume = _with_surroundings(problem, picture / problem.scale, inside) * problem.scale
        grid = replace(problem.grid, pixel_size=slab.grid.pixel_size)
    projected = RayTransform(slab.rays, grid, settings.get("ray_model", "joseph")).forward(volume)
    unexplained = np.asarray(slab.data - projected, picture.dtype)
    return unexplained if slab.weights is None else unexplained * (slab.weights > 0)


def _noise(slab: Measurement, scale: float) -> float:
    if not slab.rays.has_planes:
        return volume_levels(slab, {"scale": scale})["noise"]
    return levels([slab.in_plane(slab.rays.rows // 2)], scale)["noise"]


def _with_surroundings(problem: ScanProblem, picture: Array, inside: tuple[slice, ...]) -> Array:
    """Matter beside the picture would streak the residual image, so it is fitted to what the picture leaves."""
    volume, outside = np.zeros(problem.grid.shape, picture.dtype), problem.region.copy()
    volume[inside], outside[inside] = picture, False
    if outside.any():
        rest = replace(problem, data=problem.data - problem.forward(volume), region=outside)
        if memory_needed(problem.footprint, _ROUGH) < _checks.free_memory():
            return volume + rough_solution(rest, _ROUGH).image
        volume += doubled(rough_solution(pooled(rest), _ROUGH).image, volume.shape) * outside
    return volume
