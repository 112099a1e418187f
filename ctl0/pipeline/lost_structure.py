"""Find where the residual image holds a line that noise cannot explain, and that the picture lacks."""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._checks import Array
from ..geometry.footprint import split, within
from ..geometry.grid import Grid
from ..noise import MEDIAN_OF_NORMAL
from ..operators.ray_transform import fbp, streamed_fbp
from ..selection.samples import about
from ..solvers.scan_problem import ScanProblem

# Lines are sought in squares of this side and spacing, in so many directions. They are about 3 pixels wide.
_SIDE, _SPACING, _DIRECTIONS, _HALF_WIDTH = 32, 24, 24, 1.5
_SLICES = 4  # are averaged, which brings out walls and saves time
# The solver still holds its memory, so only this share of the slices and rows is taken at once, or these few.
_AT_ONCE, _FEWEST_SLICES, _FEWEST_ROWS = 1 / 3, 16, 8
_WELL_ABOVE = 6.5  # standard deviations; noise does not reach that in a billion lines
# A strong edge leaves a faint outline in any residual. A line counts if this share of it is missing.
_LEAST_MISSING = 0.25
_NOISE_SAMPLE = 128  # pixels a side


class LostStructure(NamedTuple):
    """`place` is (slice, y, x), counted from the grid's origin, so that it holds for any part of a volume."""

    deviations: float
    place: tuple[float, ...]

    def notes(self, grid: Grid, is_volume: bool) -> tuple[str, ...]:
        """What to tell of a picture on `grid`; nothing if the place lies outside it, as in a halo."""
        z, y, x = index = np.round(np.add(self.place, grid.origin)).astype(int)
        if not all(0 <= at < size for at, size in zip(index, grid.shape, strict=True)):
            return ()
        where = f"slice {z}, " * is_volume + f"y {y}, x {x}"
        return (
            f"the data hold thin structure that the picture has weakened or lost, most clearly near {where} "
            f"({self.deviations:.0f} times the noise); look at the residual image, and try a smaller lam",
        )


@functools.cache
def _ridges() -> Array:
    """Filters (pixel, direction, offset) that answer to a straight line, and not to an even level."""
    y, x = np.indices((_SIDE, _SIDE)).reshape(2, -1, 1) - (_SIDE - 1) / 2
    angles = np.arange(_DIRECTIONS) * math.pi / _DIRECTIONS
    offsets = np.arange(_SPACING + 1) - _SPACING / 2
    squared = (((x * np.cos(angles) + y * np.sin(angles))[..., None] - offsets) / _HALF_WIDTH) ** 2
    ridges = (1 - squared) * np.exp(-np.minimum(squared, 50) / 2)
    ridges -= ridges.mean(axis=0)
    return np.asarray(ridges / np.linalg.norm(ridges, axis=0), np.float32)


def _firsts(size: int) -> Array:
    return np.linspace(0, size - _SIDE, 1 + math.ceil((size - _SIDE) / _SPACING)).astype(int)


def _lines(image: Array) -> Array:
    """The filters' answers, with the axes (square's y, square's x, direction, offset)."""
    squares = np.lib.stride_tricks.sliding_window_view(image.astype(np.float32, copy=False), (_SIDE, _SIDE))
    squares = squares[np.ix_(*map(_firsts, image.shape))]
    return np.tensordot(squares.reshape(*squares.shape[:2], -1), _ridges(), 1)


def _noise_in_lines(problem: ScanProblem, grid: Grid) -> Array:
    """The deviation that the noise of one slice gives each direction."""
    rays = problem.rays.in_plane(problem.rays.rows // 2)
    noise = problem.noise * np.random.default_rng(0).standard_normal(rays.shape, np.float32)
    middle = (about(size // 2, _NOISE_SAMPLE, size) for size in grid.shape[1:])
    deviations = np.sqrt(np.square(_lines(fbp(noise, rays, grid.box(range(1), *middle))[0])).mean(axis=(0, 1, 3)))
    return np.maximum(deviations, deviations.max() / 2)[:, None]  # a direction between views has next to none


def _residual_images(problem: ScanProblem, grid: Grid, unexplained: Array) -> Iterator[tuple[range, Array]]:
    """Yield a few slices of the kept `grid`, and the mean of their residual images."""
    rays, rows = problem.rays, unexplained[:, problem.kept[0]]

    def read(part: range) -> Array:
        return unexplained[:, part.start : part.stop]

    run_length = max(_FEWEST_ROWS, int(_AT_ONCE * rays.rows))
    for run in split(range(grid.slices), max(_FEWEST_SLICES, int(_AT_ONCE * grid.slices))):
        groups = split(run, _SLICES)
        if rays.crosses_slices:
            volume = streamed_fbp(read, rays, grid.box(run), "ram-lak", run_length, float)
            yield from ((group, volume[within(group, run)].mean(axis=0)) for group in groups)
        else:
            means = np.stack([rows[:, group.start : group.stop].mean(axis=1) for group in groups], axis=1)
            planes = range(len(groups))
            yield from zip(groups, fbp(means, rays.select_rows(planes), grid.box(planes)), strict=True)


def find_lost_structure(problem: ScanProblem, image: Array, unexplained: Array) -> LostStructure | None:
    """`image` comes from `to_user`, and `unexplained` is the data less its projections. It may be overwritten."""
    grid = problem.grid.box(*(range(part.start, part.stop) for part in problem.kept))
    if min(grid.shape[1:]) < _SIDE or not problem.rays.has_planes:
        return None
    if problem.weights is not None:  # so that the noise is the same everywhere
        unexplained *= np.sqrt(problem.weights)
    noise, found = _noise_in_lines(problem, grid), []
    for group, residual in _residual_images(problem, grid, unexplained):
        lines = np.abs(_lines(residual))
        scores = lines * (math.sqrt(len(group)) / noise)
        # Noise that is correlated, between bins or between rows, raises all lines alike.
        scores /= max(1, np.median(scores[..., ::4]) / MEDIAN_OF_NORMAL)
        if scores.max() > _WELL_ABOVE:
            kept = np.abs(_lines(image[problem.kept][group.start : group.stop].mean(axis=0) / problem.scale))
            scores *= lines > _LEAST_MISSING * (lines + kept)
            row, column, direction, offset = np.unravel_index(scores.argmax(), scores.shape)
            angle, away = direction * math.pi / _DIRECTIONS, offset - _SPACING / 2
            y = _firsts(grid.shape[1])[row] + (_SIDE - 1) / 2 + away * math.sin(angle)
            x = _firsts(grid.shape[2])[column] + (_SIDE - 1) / 2 + away * math.cos(angle)
            place = np.subtract((group[len(group) // 2], y, x), grid.origin)
            found.append(LostStructure(float(scores.max()), tuple(place.tolist())))
    return max((each for each in found if each.deviations > _WELL_ABOVE), default=None)
