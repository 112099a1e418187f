"""A and FBP for any rays on any grid: from a volume (slice, y, x) to data (view, row, bin), and back."""

import math
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._checks import Array
from .._kernels.threads import for_each
from ..geometry.grid import Grid
from ..geometry.rays import ConeRays, FanRays, Rays
from ..geometry.vector_rays import VectorRays
from .base import Operator
from .cone_plan import ConePlan
from .fan_plan import back_project_fan, fan_plan
from .fdk import RowReader, fdk, streamed_fdk
from .parallel_plan import ParallelPlan, back_project_parallel
from .vector_plan import VectorPlan
from .view_filter import filter_each_row
from .weighted_fbp import weighted_fbp

_NS_PER_VOXEL_AND_VIEW = 0.2


class Plan(Protocol):
    """The tables and buffers that apply A and its transpose in one precision. It serves one thread at a time.

    It takes one slice and its row, unless the rays cross slices.
    """

    def forward(self, image: Array, out: Array) -> None: ...

    def adjoint(self, sinogram: Array, out: Array) -> None: ...


class _MeanOfRays:
    """A plan on a finer grid, in which each bin is the mean of several rays."""

    def __init__(self, plan: Plan, count: int) -> None:
        self._plan, self._count = plan, count

    def forward(self, image: Array, out: Array) -> None:
        self._plan.forward(image, rays := np.empty((len(out), out.shape[1] * self._count), image.dtype))
        np.divide(sum(rays[:, ray :: self._count] for ray in range(self._count)), self._count, out=out)

    def adjoint(self, sinogram: Array, out: Array) -> None:
        self._plan.adjoint((sinogram / self._count).repeat(self._count, axis=1), out)


def plan_in_plane(
    plan: Callable[..., Plan], rays: Rays, grid: Grid, model: str, supersample: int, dtype: np.dtype[Any]
) -> Plan:
    """`plan` takes (rays, grid, model, dtype), and need not know of `supersample`."""
    if supersample == 1:
        return plan(rays, grid, model, dtype)
    return _MeanOfRays(plan(rays.finer(supersample), grid.finer(supersample), model, dtype), supersample)


class Kernels(NamedTuple):
    plan: Callable[..., Plan]  # (rays, grid, ray model, supersample, dtype)
    fbp: Callable[..., Array]  # (data, rays, grid, filter)


KERNELS: dict[type[Rays], Kernels] = {
    Rays: Kernels(partial(plan_in_plane, ParallelPlan), partial(filter_each_row, back_project_parallel)),
    FanRays: Kernels(partial(plan_in_plane, fan_plan), partial(filter_each_row, back_project_fan)),
    ConeRays: Kernels(ConePlan, fdk),
    VectorRays: Kernels(VectorPlan, weighted_fbp),
}


def fbp(data: Array, rays: Rays, grid: Grid, filter: str = "ram-lak") -> Array:
    """Filtered back-projection, in the data's own precision."""
    return KERNELS[type(rays)].fbp(data, rays, grid, filter)


def streamed_fbp(
    read: RowReader, rays: Rays, grid: Grid, filter: str, run_length: int, advance: Callable[[float], object]
) -> Array:
    """FBP from data that `read` gives a run of rows at a time. Where rows are slices, the grid has them all.

    `advance` is told each share of the back-projection that is done.
    """
    if isinstance(rays, ConeRays):
        return streamed_fdk(read, rays, grid, filter, run_length, advance)
    volume = None
    for first in range(0, rays.rows, run_length):
        rows = range(first, min(first + run_length, rays.rows))
        part = fbp(read(rows), rays.select_rows(rows), grid.box(rows), filter)
        advance(len(rows) / rays.rows)
        if len(rows) == rays.rows:
            return part
        volume = np.empty(grid.shape, part.dtype) if volume is None else volume
        volume[first : rows.stop] = part
    return np.asarray(volume)


class RayTransform(Operator):
    """A, for volumes that are `supersample` times as fine as `grid` in y and x. Threads may share it."""

    _output_name = "sinogram"

    def __init__(self, rays: Rays, grid: Grid, model: str = "joseph", supersample: int = 1) -> None:
        self._new_plan = partial(KERNELS[type(rays)].plan, rays, grid, model, supersample)
        self._idle_plans: defaultdict[np.dtype[Any], list[Plan]] = defaultdict(list)
        self._parts = [slice(None)] if rays.crosses_slices else range(rays.rows)
        self.input_shape, self.output_shape = grid.finer(supersample).shape, rays.shape

    def _apply(self, x: Array, out: Array) -> Array:
        volume, data = x.reshape(self.input_shape), out.reshape(self.output_shape)
        self._for_each_part(lambda plan, part: plan.forward(volume[part], data[:, part]), x.dtype)
        return out

    def _apply_adjoint(self, y: Array, out: Array) -> Array:
        data, volume = y.reshape(self.output_shape), out.reshape(self.input_shape)
        self._for_each_part(lambda plan, part: plan.adjoint(data[:, part], volume[part]), y.dtype)
        return out

    def _for_each_part(self, work: Callable[[Plan, Any], None], dtype: np.dtype[Any]) -> None:
        idle = self._idle_plans[dtype]

        def with_a_plan(part: Any) -> None:
            try:
                plan = idle.pop()
            except IndexError:
                plan = self._new_plan(dtype)
            work(plan, part)
            idle.append(plan)

        cost_ns = _NS_PER_VOXEL_AND_VIEW * math.prod(self.input_shape) * self.output_shape[0]
        for_each(with_a_plan, self._parts, cost_ns=cost_ns)
