"""Tables and buffers that run any geometry on the ray-by-ray kernel."""

from typing import Any

import numpy as np

from .._checks import Array
from .._kernels.rays import MARGIN, trace
from .._kernels.threads import in_parallel
from ..geometry import Geometry
from .crossings import all_crossings

_NS_PER_CROSSING = 3.0
_LONGEST_RUN = 256  # a run's table stays in the first-level cache


class RayPlan:
    """A and its transpose in one precision. It owns buffers, so it serves one thread."""

    def __init__(self, geometry: Geometry, model: str, dtype: np.dtype[Any]) -> None:
        size = geometry.image_size
        rays = all_crossings(geometry, model)
        self._table = np.stack([rays.first + MARGIN, rays.step, rays.peak, rays.slope, rays.length]).reshape(5, -1)
        steep = rays.steep.ravel()
        firsts = np.union1d(np.flatnonzero(np.diff(steep)) + 1, np.arange(0, steep.size, _LONGEST_RUN))
        self._runs = np.column_stack([firsts, [*firsts[1:], steep.size], np.where(steep[firsts], 0, size)])
        self._lines = np.zeros((2 * size, size + 2 * MARGIN), dtype)
        self._rows, self._columns = np.split(self._lines[:, MARGIN:-MARGIN], 2)
        self._cost_ns = _NS_PER_CROSSING * steep.size * size

    def _trace(self, count: int, sinogram: Array, forward: bool) -> None:
        arguments = (self._table, self._runs, self._lines, sinogram.reshape(-1), forward)
        in_parallel(trace, count, *arguments, cost_ns=self._cost_ns)

    def forward(self, image: Array, out: Array) -> Array:
        self._lines.fill(0)
        self._rows[:], self._columns[:] = image, image.T
        out.fill(0)
        self._trace(len(self._runs), out, forward=True)
        return out

    def adjoint(self, sinogram: Array, out: Array) -> Array:
        self._lines.fill(0)
        # The kernel's type covers both directions, so it needs an array that it could write to.
        self._trace(len(out), np.require(sinogram, requirements="W"), forward=False)
        return np.add(self._rows, self._columns.T, out=out)
