"""A region of interest as a problem of its own.

Its rays also cross what lies outside it. So that exterior is reconstructed on a coarser grid, and its projections
are taken from the data. What is left is a scan of the region alone, on a detector just wide enough for it.
"""

import itertools
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np

from .._checks import Array
from ..geometry.footprint import clipped, footprint_of, widened, within
from ..geometry.grid import Grid
from ..geometry.rays import Rays
from ..operators.resampling import binned
from .convex import START_ITERATIONS, ConvexSolver, steered_solver, tv_solver
from .levels import PIXEL_ERROR
from .scan_problem import ScanProblem

Box = tuple[range, ...]
"""The indices of some voxels along each axis."""

MARGIN = 8  # pixels about the region are solved with it, and take up the error at its rim
# A region of more than this share of the pixels, or in a slice of fewer than these, would save little.
_LARGEST_SHARE, _FEWEST_PIXELS = 0.2, 100**2
# The coarse solve ends at this change, and at a tighter one if it is on the user's grid and so has the last word.
_POOLED_TOL, _TOL, _MOST_ITERATIONS = 0.02, 4e-3, 30
# Details that pooled pixels miss would act as noise on the region, at a cost of up to 1 dB. So many iterations on
# the user's grid bring most of them back, and twice as many where the noise is no larger than their error.
_FINE_ITERATIONS = 2
# The exterior's projections are off by about this share of their curvature, averaged over so many bins.
_EDGE_ERROR, _EDGE_BINS = 0.22, 7


def for_region(problem: ScanProblem, ys: range, xs: range, settings: Mapping[str, Any]) -> ScanProblem:
    """Return a problem whose result is the pixels `ys` and `xs` of this one's."""
    mask = None if problem.mask is None else problem.mask[:, ys.start : ys.stop, xs.start : xs.stop]
    ys, xs = (
        range(kept.start + part.start, kept.start + part.stop)
        for kept, part in zip(problem.kept[1:], (ys, xs), strict=True)
    )
    whole = [range(size) for size in problem.grid.shape[1:]]
    box_ys, box_xs = (
        clipped(widened(part, MARGIN), len(every)) for part, every in zip((ys, xs), whole, strict=True)
    )
    # A method that relies on stopping early, or on a prior unlike the exterior's, would give another picture.
    pixels = problem.grid.pixels
    is_costly = len(box_ys) * len(box_xs) > _LARGEST_SHARE * pixels or pixels < _FEWEST_PIXELS
    if is_costly or not starts_from_variation(settings):
        return replace(problem, kept=(problem.kept[0], within(ys, whole[0]), within(xs, whole[1])), mask=mask)

    solver = _solve_all_roughly(replace(problem, supersample=1), problem.supersample, settings)
    box = range(problem.grid.slices), box_ys, box_xs
    region = brick_of(problem, box, problem.data - solver.projected, solver.image[as_index(box)].copy())
    return replace(region, kept=(problem.kept[0], within(ys, box_ys), within(xs, box_xs)), mask=mask)


def starts_from_variation(settings: Mapping[str, Any]) -> bool:
    return settings["method"] in ("steered", "tv") or settings.get("model") in ("grouped", "tethered", "nonlocal")


def as_index(box: Box) -> tuple[slice, ...]:
    return tuple(slice(part.start, part.stop) for part in box)


def on_its_rays(problem: ScanProblem, box: Box) -> tuple[ScanProblem, tuple[Array, ...]]:
    """The problem cut down to a box and the rays that cross it, and the index of those in the whole data."""
    grid = problem.grid.box(*box)
    rows = box[0]
    if problem.rays.crosses_slices:
        rows = footprint_of(problem.rays, grid).rows_seeing(range(grid.slices), to_corners=True)
    rays, bins = _narrowed(problem.rays.select_rows(rows), grid)
    index = np.arange(rays.views)[:, None, None], np.array(rows)[:, None], bins
    data, weights = problem.data[index], None if problem.weights is None else problem.weights[index]
    region = problem.region[as_index(box)]
    return replace(problem, data=data, weights=weights, rays=rays, grid=grid, region=region, mask=None), index


def brick_of(problem: ScanProblem, box: Box, residual: Array, start: Array) -> ScanProblem:
    """The scan of a box alone. `residual` is what a volume leaves unexplained, and `start` that volume's box."""
    measured, index = on_its_rays(problem, box)
    brick = replace(measured, data=residual[index], start=start)
    brick.data[:] += brick.forward(brick.first_iterate())  # only the exterior's projections are to go
    weights = _trust(measured.data - brick.data, problem.noise)
    return replace(brick, weights=weights if measured.weights is None else weights * measured.weights)


def _trust(exterior: Array, noise: float) -> Array:
    """Weights for the rays. Where one grazes an edge of the exterior, the coarse pixels there add to its noise."""
    from scipy.ndimage import uniform_filter1d

    curvature = np.pad(np.diff(exterior, 2), ((0, 0), (0, 0), (1, 1)))
    variance = uniform_filter1d(np.square(_EDGE_ERROR / noise * curvature), _EDGE_BINS)
    return np.asarray(1 / (1 + variance))


def _narrowed(rays: Rays, grid: Grid) -> tuple[Rays, Array]:
    """A narrower detector that follows the grid from view to view, and the indices (view, 1, bin) of its bins."""
    hits = rays.bins_seeing(grid)
    spare = math.ceil(rays.lean * rays.has_planes) + 1  # `bins_seeing` has then looked at one plane alone
    width = min(int(hits.sum(axis=1).max()) + 2 * spare, rays.bins)
    first = (hits.argmax(axis=1) - spare).clip(0, rays.bins - width)
    return rays.following(first, width), first[:, None, None] + np.arange(width)


def variation_solver(problem: ScanProblem, settings: Mapping[str, Any]) -> ConvexSolver:
    return cast(ConvexSolver, (steered_solver if "edge" in settings else tv_solver)(problem, settings))


def rough_solution(
    problem: ScanProblem, settings: Mapping[str, Any], tol: float = _TOL, start: int = START_ITERATIONS
) -> ConvexSolver:
    solver = variation_solver(problem, settings)
    for _ in solver.start(settings["lam"], start):
        pass
    for state in itertools.islice(solver.states(settings["lam"]), _MOST_ITERATIONS):
        if state.change < tol:
            break
    return solver


def _solve_all_roughly(problem: ScanProblem, supersample: int, settings: Mapping[str, Any]) -> ConvexSolver:
    """Solve for the whole volume, mostly on a grid about half as fine as the region's, and end on the user's."""
    if supersample > 1 or min(problem.grid.shape[1:]) < 2:
        return rough_solution(problem, settings)
    coarse = rough_solution(pooled(problem), settings, _POOLED_TOL, START_ITERATIONS // 2).image
    solver = variation_solver(replace(problem, start=doubled(coarse, problem.grid.shape)), settings)
    is_clean = problem.noise < 2 * PIXEL_ERROR
    for _ in itertools.islice(solver.states(settings["lam"]), _FINE_ITERATIONS * (1 + is_clean)):
        pass
    return solver


def pooled(problem: ScanProblem) -> ScanProblem:
    """The problem with pixels and bins twice as wide, and in a cone its slices and rows too."""
    # Fewer pixels need fewer views too.
    problem = problem.select_views(
        np.arange(0, problem.rays.views, max(1, 4 * problem.rays.views // problem.grid.side))
    )
    rays, grid = problem.rays.pooled(2).in_units_of(2), problem.grid.finer(0.5).in_units_of(2)
    rows = problem.rays.rows // rays.rows
    is_shared = problem.region.strides[0] == 0  # by all slices, of which there may be too many to copy
    region = binned(problem.region[: 1 if is_shared else None].astype(np.float32), 2) > 0
    if problem.rays.crosses_slices:
        grid = problem.grid.pooled(2).in_units_of(2)
        region = np.logical_or.reduceat(region, np.arange(0, len(region), 2))
    region = np.broadcast_to(region, grid.shape)

    def averaged(data: Array) -> Array:
        data = data[:, : rows * rays.rows].reshape(rays.views, rays.rows, rows, -1).mean(axis=2)
        return (data[..., : 2 * rays.bins : 2] + data[..., 1 : 2 * rays.bins : 2]) / 2

    noise = pooled_noise(problem.noise, 2, rows)
    data, weights = averaged(problem.data) / 2, None if problem.weights is None else averaged(problem.weights)
    return replace(problem, data=data, weights=weights, rays=rays, grid=grid, region=region, noise=noise)


def pooled_noise(noise: float, bins: int, rows: int) -> float:
    """Pooling averages the noise and shortens each length. The error that pixels make stays the same in pixels."""
    return math.hypot(math.sqrt(max(noise**2 - PIXEL_ERROR**2, 0) / (bins**3 * rows)), PIXEL_ERROR)


def doubled(volume: Array, shape: tuple[int, ...]) -> Array:
    """Cut each voxel in two along the axes that are longer in `shape`. The halves follow the local slope."""
    for axis in (axis for axis in (2, 1, 0) if shape[axis] > volume.shape[axis]):
        slope = np.gradient(volume, axis=axis) / 4 if volume.shape[axis] > 1 else 0
        halves = np.stack([volume - slope, volume + slope], axis + 1)
        volume = halves.reshape(*volume.shape[:axis], -1, *volume.shape[axis + 1 :])
    return volume[: shape[0], : shape[1], : shape[2]]
