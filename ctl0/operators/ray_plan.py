"""Tables and buffers that run any geometry on the ray-by-ray kernels."""

from typing import Any

import numpy as np

from .._checks import Array
from .._kernels.rays import BAND, MARGIN, spread, trace
from .._kernels.threads import in_parallel
from ..geometry import Geometry
from .crossings import all_crossings

_NS_PER_CROSSING = 2.0


class RayPlan:
    """A and its transpose in one precision. It owns buffers, so it serves one thread."""

    def __init__(self, geometry: Geometry, model: str, dtype: np.dtype[Any]) -> None:
        size = geometry.image_size
        rays = all_crossings(geometry, model)
        # A ray moves at most a pixel a line, so one that starts farther out than this misses the image anyway.
        first = np.clip(rays.first, -size - 2, 2 * size + 2) + MARGIN
        bits = 62 - (3 * size + 8).bit_length()
        paths = np.stack([np.rint(first * 2.0**bits), np.rint(rays.step * 2.0**bits), ~rays.steep * size], axis=2)
        footprints = np.stack([rays.peak, rays.slope], axis=2)
        self._tables = paths.astype(np.int64).reshape(-1, 3), bits, footprints.astype(dtype).reshape(-1, 2)
        self._length = rays.length.astype(dtype)
        # An odd multiple of a cache line between lines keeps a band from crowding into few cache sets.
        self._lines = np.zeros((2 * size, (size + 2 * MARGIN + 15) // 32 * 32 + 16), dtype)
        self._rows, self._columns = np.split(self._lines[:, MARGIN : MARGIN + size], 2)
        self._cost_ns = _NS_PER_CROSSING * first.size * size

    def forward(self, image: Array, out: Array) -> Array:
        self._lines.fill(0)
        self._rows[:], self._columns[:] = image, image.T
        out.fill(0)
        in_parallel(trace, out.size, *self._tables, self._lines, out.reshape(-1), cost_ns=self._cost_ns)
        return np.multiply(out, self._length, out=out)

    def adjoint(self, sinogram: Array, out: Array) -> Array:
        self._lines.fill(0)
        values = (sinogram * self._length).ravel()
        in_parallel(spread, -(-len(out) // BAND), *self._tables, values, self._lines, cost_ns=self._cost_ns)
        return np.add(self._rows, self._columns.T, out=out)
