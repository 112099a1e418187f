"""The part of a large scan that the search looks at, and whether its views are dense."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..geometry.coverage import arcs
from ..geometry.footprint import shifted
from ..operators.ray_transform import fbp
from ..scans.measurement import Measurement
from ..solvers.bricks import USUAL_STEERING, Bricks
from ..solvers.image_problem import ImageProblem, certainties, pose_image
from ..solvers.scan_problem import ScanProblem

# The spectra of the image domain are fitted to bins about as wide as pixels.
_BIN_WIDTHS = 0.8, 1.25
_WIDEST_GAP = 2.5  # times the usual one
# Views are dense if there are so many in half a turn for each bin, or if there are fewer and each differs from the
# mean of its neighbours by little more than its noise. Then FBP's streaks drown in that noise.
_PLENTY, _FEWEST, _STREAKS = 0.95, 0.45, 1.15
_STRIP_PIXELS, _NARROWEST_STRIP = 2**16, 48
_BRICK_SIDE, _BRICK_SLICES = 256, 64


def has_dense_views(plane: Measurement, noise: float) -> bool:
    """Whether FBP of one slice's rays misses so little that a solver in the image domain is as good as any."""
    rays = plane.rays
    turn = arcs(rays.angles_rad, math.pi if rays.opposite_views_mirror else 2 * math.pi)
    width = rays.bin_size_at_axis / plane.grid.pixel_size
    is_even = turn.complete and turn.of_view.max() <= _WIDEST_GAP * turn.length / turn.distinct
    # A fan's opposite views lie between one another, and so count too.
    views_per_bin = turn.distinct / rays.bins / (1 if rays.opposite_views_mirror else 1.5)
    if not (is_even and _BIN_WIDTHS[0] <= width <= _BIN_WIDTHS[1] and views_per_bin >= _FEWEST):
        return False
    order = np.argsort(rays.angles_rad % (2 * math.pi))
    squares = np.square(np.diff(plane.data[order, 0] / noise, 2, axis=0)) / 6
    if plane.weights is not None:
        squares *= plane.weights[order[1:-1], 0] / (plane.weights.mean() or 1)
    return views_per_bin >= _PLENTY or math.sqrt(np.median(squares.mean(axis=1))) <= _STREAKS


def thickest_place(data: Measurement, axis: int) -> int:
    """The pixel along y (1) or x (2) at which the rays across that axis pass through the most matter."""
    from scipy.ndimage import uniform_filter1d

    rays, grid = data.rays, data.grid
    along = (np.sin if axis == 1 else np.cos)(rays.angles_rad)
    view = int(np.abs(along).argmax())
    profile = uniform_filter1d(data.data[view].mean(axis=0), 1 + rays.bins // 8)
    place = rays.lines()[1][profile.argmax()] * np.sign(along[view])
    return int(np.abs((grid.y if axis == 1 else grid.x) - place).argmin())


def about(middle: int, length: int, size: int) -> range:
    """So many indices of ``range(size)``, as near about the middle as they can lie."""
    first = max(0, min(middle - length // 2, size - length))
    return range(first, min(first + length, size))


def image_strip(data: Measurement, slices: range, settings: Mapping[str, Any]) -> ImageProblem:
    """A strip through the object, with the half difference between the FBPs of the even and the odd views."""
    rays, grid = data.footprint
    height = max(_STRIP_PIXELS // grid.shape[2], _NARROWEST_STRIP)
    box = slices, about(thickest_place(data, 1), height, grid.shape[1]), range(grid.shape[2])
    order = np.argsort(rays.angles_rad % (math.pi if rays.opposite_views_mirror else 2 * math.pi), kind="stable")
    rows = data.footprint.rows_seeing(slices)
    even, odd = (
        fbp(
            data.data[views, rows.start : rows.stop],
            rays.select_views(views).select_rows(rows),
            grid.box(*box),
        )
        for views in (order[::2], order[1::2])
    )
    certainty = certainties(data.data, data.weights)[[data.footprint.row_at_axis(index) for index in slices]]
    seen = np.hypot(grid.x, grid.y[:, None]) <= rays.field_radius
    problem = pose_image((even + odd) / 2, data.footprint, box, box, certainty, seen, settings)
    return replace(problem, noise_image=((even - odd) / (2 * problem.scale)).astype(problem.data.dtype))


def middle_brick(data: Measurement, slices: range, problem: ScanProblem) -> ScanProblem:
    """The data's problem on a square of some slices, in the thick of the object."""
    places = (thickest_place(data, axis) + problem.kept[axis].start for axis in (1, 2))
    square = (about(place, _BRICK_SIDE, size) for place, size in zip(places, problem.grid.shape[1:], strict=True))
    settings = {**USUAL_STEERING, "coupling": float(len(slices) > 1)}
    bricks = Bricks(problem, settings, (_BRICK_SLICES, _BRICK_SIDE, _BRICK_SIDE))
    brick = bricks.problem((shifted(slices, problem.kept[0].start), *square))
    return replace(brick, start=None)  # which has seen the views that are to be held out
