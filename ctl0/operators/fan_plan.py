"""A fan beam on its kernels: Joseph's model by `_kernels.pairs`, and FBP's back-projection."""

from typing import Any

import numpy as np

from .._checks import Array
from .._kernels.fan_fbp import back_project_fans
from .._kernels.pairs import BAND, spread_pairs, trace_pairs
from .._kernels.simd import aligned_zeros, whole_registers
from .._kernels.threads import in_parallel
from ..geometry.grid import Grid
from ..geometry.rays import FanRays, Rays
from .crossings import all_crossings
from .ray_plan import RayPlan

_NS_PER_CROSSING = 0.8


class PairPlan:
    """Steep rays cross the image's rows, and the others its columns."""

    def __init__(self, rays: Rays, grid: Grid) -> None:
        crossed = all_crossings(rays, grid, "joseph")
        paths = np.stack([crossed.first, crossed.step], axis=2)
        self._groups = [(group, paths[group], crossed.length[group]) for group in (crossed.steep, ~crossed.steep)]

    def forward(self, image: Array, out: Array) -> None:
        for (group, paths, lengths), lines in zip(self._groups, (image, image.T), strict=True):
            values, cost_ns = np.zeros(len(paths)), _NS_PER_CROSSING * len(paths) * len(lines)
            in_parallel(trace_pairs, len(paths), paths, np.array(lines, order="C"), values, cost_ns=cost_ns)
            out[group] = values * lengths

    def adjoint(self, sinogram: Array, out: Array) -> None:
        rows, columns = np.zeros(out.shape, out.dtype), np.zeros(out.shape[::-1], out.dtype)
        for (group, paths, lengths), lines in zip(self._groups, (rows, columns), strict=True):
            bands, cost_ns = -(-len(lines) // BAND), _NS_PER_CROSSING * len(paths) * len(lines)
            in_parallel(
                spread_pairs, bands, paths, sinogram[group] * lengths, lines, cost_ns=cost_ns, shares_each=4
            )
        np.add(rows, columns.T, out=out)


def fan_plan(rays: Rays, grid: Grid, model: str, dtype: np.dtype[Any]) -> PairPlan | RayPlan:
    return PairPlan(rays, grid) if model == "joseph" else RayPlan(rays, grid, model, dtype)


def back_project_fan(filtered: Array, rays: FanRays, grid: Grid, out: Array) -> None:
    """FBP's back-projection, which reads each view at the place where a pixel lands."""
    (height, width), dtype = out.shape, out.dtype
    lanes = whole_registers(1, dtype)
    views = np.zeros((rays.views, 2, rays.bins + 3 * lanes), dtype)
    views[:, 0, lanes : -2 * lanes], views[:, 1, lanes : -2 * lanes] = filtered, filtered[:, ::-1]
    image = aligned_zeros((height, whole_registers(width, dtype)), dtype)
    in_parallel(
        back_project_fans,
        height,
        views,
        rays.angles_rad.copy(),
        grid.x,
        grid.y,
        grid.pixel_size,
        rays.source_to_axis,
        rays.source_to_detector / rays.bin_size,
        rays.center,
        rays.bins,
        rays.detector == "curved",
        image,
        cost_ns=_NS_PER_CROSSING * rays.views * image.size,
    )
    out[:] = image[:, :width]
