"""The ends of a cone's volume, where the object goes on past the detector's first or last row.

Some views miss the voxels there, and FDK lets the edge row stand in for the rows that they lack. So the end is
solved roughly on the sinogram, from a part of the views and with pooled pixels, and projected on rows past the
edge. FDK of the difference between those and the edge row is what FDK of the measured rows lacks.

Giving a missing ray's weight to the opposite one is cheaper, but it leaves larger errors than it removes:
the two lie in different planes, and FDK relies on their errors to cancel.
"""

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._checks import Array
from ..geometry.footprint import Cut, clipped, footprint_of, split, widened, within
from ..geometry.grid import Grid, rescaled
from ..operators.base import apply
from ..operators.ray_transform import RayTransform, fbp
from ..scans.measurement import Measurement, Source
from .convex import START_ITERATIONS
from .exterior import Box, pooled_noise, variation_solver
from .scan_problem import ScanProblem, pose

ITERATIONS = 20
# Views for each bin. The rough solve has a prior and needs few; FDK of its projections needs many.
_VIEWS_TO_SOLVE, _VIEWS_TO_PROJECT = 0.45, 2.0
_THINNEST_MATTER = 2  # voxels of the object's level, and deviations of the noise
_BLUR = 0.25  # the variance, in pooled pixels², that the projector adds; pooling and interpolating add as much
_ZERO_ROWS = 3  # on the detector's side of the edge; a tilted one is interpolated from so many


def ends_reached(source: Source, slices: range, settings: Mapping[str, Any], voxels: int) -> list["End"]:
    """The ends that hold matter and some of these slices. Each is solved on at most so many `voxels`, if any."""
    footprint, ends = source.footprint, []
    for row, outwards in (0, -1), (footprint.rays.rows - 1, 1):
        crossed = footprint.slices_crossed(range(row, row + 1))
        if voxels and footprint.rise(row) > 1 and _from(crossed, outwards, slices):
            edge = source.read(Cut(range(row, row + 1), clipped(crossed, footprint.grid.slices)))
            if radius := _radius_of_matter(edge, settings):
                pixels = pose(edge, _for_all_voxels(settings)).grid.pixels
                ends.append(End(source, row, outwards, radius, pixels, voxels))
    return ends


class End:
    """Matter within `radius` of the axis crosses the edge `row`, and fits in a slice of so many `pixels`."""

    def __init__(self, source: Source, row: int, outwards: int, radius: float, pixels: int, voxels: int) -> None:
        self._source, self._row, self._outwards = source, row, outwards
        footprint, edge = source.footprint, range(row, row + 1)
        self._crossed = footprint.slices_crossed(edge)
        self._doubtful = _from(footprint.slices_crossed(edge, radius), outwards, range(footprint.grid.slices))
        self.rows = footprint.rows_seeing(self._crossed)
        slices = len(footprint.slices_crossed(self.rows, math.sqrt(pixels) / 2 * footprint.grid.pixel_size))
        self._factor = next(
            each for each in itertools.count(1) if math.ceil(slices / each) * pixels / each**2 <= voxels
        )
        self.voxels = math.ceil(slices / self._factor) * pixels // self._factor**2
        self.views = len(self._views(_VIEWS_TO_SOLVE))

    def slices_among(self, slices: range) -> range:
        return _from(self._crossed, self._outwards, slices)

    def notes(self, slices: range) -> tuple[str, ...]:
        if not _overlap(self._doubtful, slices):
            return ()
        which = "first" if self._outwards < 0 else "last"
        return (
            f"the object goes on past the detector's {which} row, so some views miss slices "
            f"{self._doubtful.start}:{self._doubtful.stop}, whose rim is less certain",
        )

    def correct(
        self,
        image: Array,
        box: Box,
        settings: Mapping[str, Any],
        run_length: int,
        advance: Callable[[float], object],
    ) -> None:
        """Add what `image`, the FDK of a `box` of the source's grid, lacks. Rows are read in runs."""
        factor, slices = self._factor, self.slices_among(box[0])
        data = self._pooled(run_length, advance)
        problem = pose(data, _for_all_voxels(settings))
        problem = replace(problem, noise=pooled_noise(problem.noise * factor, factor, factor))
        volume = _solved(problem, settings, advance)

        places = [rescaled(np.array(part), 1 / factor) for part in (slices, *box[1:])]
        around = [range(math.floor(each[0]) - 1, math.floor(each[-1]) + 3) for each in places]
        grid = self._coarse_grid().box(*around).in_units_of(data.grid.pixel_size)
        lacking = _sharpened(self._lacking(problem, volume, grid), _BLUR * (2 - 1 / factor**2)) * problem.scale
        z, y, x = (each - part.start for each, part in zip(places, around, strict=True))
        for plane, place in zip(image[within(slices, box[0])], z, strict=True):
            plane += _between(_between(_between(lacking, place).T, x).T, y)

    def _views(self, for_each_bin: float) -> Array:
        rays = self._source.footprint.rays
        # An even number would come in opposite pairs, which see nearly the same.
        count = min(rays.views, math.ceil(for_each_bin * rays.bins / self._factor) | 1)
        return np.argsort(rays.angles_rad % (2 * math.pi), kind="stable")[np.arange(count) * rays.views // count]

    def _coarse_grid(self) -> Grid:
        grid = self._source.footprint.grid.finer(1 / self._factor)
        return replace(grid, origin=(rescaled(grid.origin[0], 1 / self._factor), *grid.origin[1:]))

    def _pooled(self, run_length: int, advance: Callable[[float], object]) -> Measurement:
        footprint, factor, views = self._source.footprint, self._factor, self._views(_VIEWS_TO_SOLVE)
        height = min(factor, footprint.rays.rows)
        count = max(1, len(self.rows) // height)
        first = 0 if self._outwards < 0 else self._row + 1 - count * height
        rays = footprint.rays.select_views(views).select_rows(range(first, first + count * height)).pooled(factor)
        rays = rays.replace(center_row=rays.center_row + (factor - height) / (2 * factor))
        data, weights = np.empty(rays.shape, np.float32), np.ones(rays.shape, np.float32)
        for part in split(range(count), max(1, run_length // height)):
            rows = range(first + part.start * height, first + part.stop * height)
            run = self._source.read(Cut(rows, footprint.slices_at_axis(rows)))
            for fine, coarse in (run.data, data), (run.weights, weights):
                if fine is not None:
                    blocks = fine[views, :, : rays.bins * factor].reshape(
                        len(views), len(part), height, rays.bins, -1
                    )
                    coarse[:, part.start : part.stop] = blocks.mean(axis=(2, 4))
            advance(0)
        grid = self._coarse_grid()
        return Measurement(data, weights, rays, grid.box(footprint_of(rays, grid).slices_crossed(range(count))))

    def _lacking(self, problem: ScanProblem, volume: Array, grid: Grid) -> Array:
        """FDK on a `grid` of the volume's projections past the edge, less that on the edge."""
        all_rays, factor = self._source.footprint.rays, self._factor
        rays = all_rays.select_views(self._views(_VIEWS_TO_PROJECT)).pooled(factor)
        rays = rays.in_units_of(self._coarse_grid().pixel_size)
        spare = round(problem.rays.center - rays.center)  # a detector that cuts the object off has been widened
        rays = rays.select_bins(range(-spare, problem.rays.bins - spare))
        # Row 0 lies on the edge. No slice that the edge crosses at the axis needs more rows than see those.
        count = 2 * problem.rays.rows
        rows = range(-count, _ZERO_ROWS) if self._outwards < 0 else range(1 - _ZERO_ROWS, count + 1)
        rays = rays.replace(center_row=(all_rays.center_row - self._row) / factor).select_rows(rows)

        # Past the slices that were solved, the last one goes on.
        crossed = widened(footprint_of(rays, problem.grid).slices_crossed(range(rays.rows), problem.grid.reach), 1)
        taller = volume[np.clip(crossed, 0, len(volume) - 1)]
        data = apply(RayTransform(rays, problem.grid.box(crossed)), taller, np.empty(rays.shape, volume.dtype))
        data -= data[:, -rows.start, None].copy()
        data[:, self._outwards * np.array(rows) < 0] = 0
        return fbp(data, rays, grid)


def _solved(problem: ScanProblem, settings: Mapping[str, Any], advance: Callable[[float], object]) -> Array:
    solver, lam = variation_solver(problem, settings), settings["lam"]
    for _ in itertools.islice(
        itertools.chain(solver.start(lam, START_ITERATIONS), solver.states(lam)), ITERATIONS
    ):
        advance(1 / ITERATIONS)
    return solver.image


def _for_all_voxels(settings: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in settings.items() if name != "mask"}


def _radius_of_matter(edge: Measurement, settings: Mapping[str, Any]) -> float:
    """How far from the axis the matter in a row reaches, if most views show some."""
    from scipy.ndimage import uniform_filter1d

    least = _THINNEST_MATTER * (settings["noise"] + settings["scale"] * edge.grid.pixel_size)
    crossing = np.abs(uniform_filter1d(edge.data[:, 0], 5)) > least
    radii = (crossing * np.abs(edge.rays.lines()[1])).max(axis=1)
    return float(np.quantile(radii, 0.9))


def _from(crossed: range, outwards: int, slices: range) -> range:
    """Those of some slices that are `crossed`, or lie farther out."""
    outer = range(slices.start, crossed.stop) if outwards < 0 else range(crossed.start, slices.stop)
    return _overlap(outer, slices)


def _overlap(one: range, other: range) -> range:
    return range(max(one.start, other.start), min(one.stop, other.stop))


def _sharpened(volume: Array, variance: float) -> Array:
    from scipy.ndimage import convolve1d

    for axis in range(3):
        volume = convolve1d(volume, [-variance / 2, 1 + variance, -variance / 2], axis)
    return volume


def _between(values: Array, places: Array) -> Array:
    """Interpolate along the first axis."""
    below = np.floor(places).astype(int)
    share = np.reshape(places - below, np.shape(places) + (1,) * (values.ndim - 1)).astype(values.dtype)
    return np.asarray(values[below] + share * (values[below + 1] - values[below]))
