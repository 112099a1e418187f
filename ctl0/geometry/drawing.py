"""Draw the source's path, one view's detector and rays, and the grid."""

import itertools
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from .._checks import Array
from .canvas import new_figure
from .grid import Grid
from .rays import ConeRays, FanRays, Rays
from .vector_rays import VectorRays, corners, rotated, unit

_SIDES = {"from above": (0, 1), "from the side": (1, 2), "from the front": (0, 2)}
_SOURCE, _DETECTOR, _GRID = "tab:orange", "tab:blue", "0.3"
_APART = 1.6  # parallel rays are drawn from so many times the grid's reach before it
_MOST_MARKS = 400


class Scene(NamedTuple):
    """Points (X, Y, Z)."""

    path: Array  # of the source
    detector: Array  # its rim, from the pixel at row 0 and bin 0 along the bins
    starts: Array  # of the rays to the corners
    ends: Array


def _in_space(rays: VectorRays, grid: Grid, view: int) -> Scene:
    last_row, last_bin = rays.rows - 0.5, rays.bins - 0.5
    row, bin_index = np.array([(-0.5, -0.5), (-0.5, last_bin), (last_row, last_bin), (last_row, -0.5)]).T
    source, middle, along_bins, along_rows = rays.vectors[view]
    rim = (
        middle
        + np.outer(row - (rays.rows - 1) / 2, along_rows)
        + np.outer(bin_index - (rays.bins - 1) / 2, along_bins)
    )
    path, starts = rays.vectors[:, 0], np.broadcast_to(source, rim.shape)
    if rays.parallel:
        # Along such rays the detector may stand anywhere.
        directions, reach = unit(path), _APART * float(np.linalg.norm(corners(grid), axis=1).max())
        nearest = rays.vectors[:, 1] - directions * (rays.vectors[:, 1] * directions).sum(axis=1, keepdims=True)
        path, rim = nearest - reach * directions, rim - middle + nearest[view] + reach * directions[view]
        starts = rim - 2 * reach * directions[view]
    return Scene(path, rim[[0, 1, 2, 3, 0]], starts, rim)


def _in_a_plane(rays: Rays, grid: Grid, view: int) -> Scene:
    shift = 0.0 if rays.shifts is None else rays.shifts[view]
    tilt, offset = rays.lines(shift)
    if isinstance(rays, FanRays):
        source = np.array([0, -rays.source_to_axis, 0])
        lengths = rays.source_to_detector / (np.cos(tilt) if rays.detector == "flat" else np.ones_like(tilt))
        rim = source + lengths[:, None] * np.stack([np.sin(tilt), np.cos(tilt), 0 * tilt], axis=1)
        starts = np.stack([source, source])
    else:
        reach = _APART * (grid.reach + grid.pixel_size)
        source, rim = np.array([0, -reach, 0]), np.stack([offset, reach + tilt, tilt], axis=1)
        starts = rim[[0, -1]] * (1, -1, 1)
    rim, starts = (rotated(points[None], rays.angles_rad[view])[0] for points in (rim, starts))
    return Scene(rotated(source[None, None], rays.angles_rad)[:, 0], rim, starts, rim[[0, -1]])


def draw(rays: Rays, grid: Grid, view: int, title: str) -> Figure:
    rays = VectorRays.of_cone(rays) if isinstance(rays, ConeRays) else rays
    scene = _in_space(rays, grid, view) if isinstance(rays, VectorRays) else _in_a_plane(rays, grid, view)
    is_parallel = rays.parallel if isinstance(rays, VectorRays) else not isinstance(rays, FanRays)
    sides = dict(itertools.islice(_SIDES.items(), 3 if rays.crosses_slices else 1))
    figure, box = new_figure(max(4 * len(sides), 6), 4.8), corners(grid, 0.5)[[0, -1]]
    for index, (name, pair) in enumerate(sides.items(), 1):
        axes: Any = figure.add_subplot(1, len(sides), index)
        path, detector, starts, ends = (points[:, pair] for points in scene)
        (left, bottom), (right, top) = box[:, pair]
        axes.fill([left, right, right, left], [bottom, bottom, top, top], color=_GRID, alpha=0.25, label="grid")
        label = "where the rays come from" if is_parallel else "source"
        axes.plot(*path.T, ".-", color=_SOURCE, lw=0.5, ms=3, markevery=1 + len(path) // _MOST_MARKS, label=label)
        axes.plot(*path[view], "*", color=_SOURCE, mec="black", ms=13, label=f"view {view}")
        axes.plot(*np.stack([starts, ends]).transpose(2, 0, 1), color=_DETECTOR, lw=0.5, alpha=0.6)
        axes.plot(*detector.T, color=_DETECTOR, lw=2, label="detector")
        axes.plot(*detector[0], "s", color="black", ms=5, label="row 0, bin 0" if rays.crosses_slices else "bin 0")
        axes.set(title=name, xlabel="XYZ"[pair[0]], ylabel="XYZ"[pair[1]])
        axes.set_aspect("equal", "datalim")
    figure.legend(
        *axes.get_legend_handles_labels(),
        loc="outside lower center",
        ncols=5 if len(sides) > 1 else 3,
        frameon=False,
    )
    figure.suptitle(title)
    return figure
