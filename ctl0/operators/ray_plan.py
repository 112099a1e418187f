"""Any rays in a plane on the ray-by-ray kernels."""

from typing import Any

import numpy as np

from .._checks import Array
from .._kernels.threads import in_parallel
from .._kernels.tracing import BAND, MARGIN, spread, trace
from ..geometry.grid import Grid
from ..geometry.rays import Rays
from .crossings import Crossings, all_crossings

_NS_PER_CROSSING = 2.0


class _Lines:
    """The rays that cross the image's rows, or those that cross its columns."""

    def __init__(self, group: Array, crossed: Crossings, shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
        (count, length), own = shape, Crossings(*(field[group] for field in crossed))
        # A ray moves at most a pixel a line, so one that starts farther out than this misses the image anyway.
        first = np.clip(own.first, -count - 2, count + length + 2) + MARGIN
        bits = 62 - (2 * count + length + 8).bit_length()
        paths = np.rint(np.stack([first, own.step], axis=1) * 2.0**bits).astype(np.int64)
        self._tables = paths, bits, np.stack([own.peak, own.slope], axis=1).astype(dtype)
        self._group, self._lengths = group, own.length.astype(dtype)
        # An odd multiple of a cache line between lines keeps a band from crowding into few cache sets.
        self._lines = np.zeros((count, (length + 2 * MARGIN + 15) // 32 * 32 + 16), dtype)
        self._pixels = self._lines[:, MARGIN : MARGIN + length]
        self._cost_ns = _NS_PER_CROSSING * len(paths) * count

    def project(self, pixels: Array, sinogram: Array) -> None:
        self._lines.fill(0)
        self._pixels[:], values = pixels, np.zeros_like(self._lengths)
        in_parallel(trace, len(values), *self._tables, self._lines, values, cost_ns=self._cost_ns)
        sinogram[self._group] = values * self._lengths

    def back_project(self, sinogram: Array) -> Array:
        self._lines.fill(0)
        values, bands = sinogram[self._group] * self._lengths, -(-len(self._lines) // BAND)
        in_parallel(spread, bands, *self._tables, values, self._lines, cost_ns=self._cost_ns)
        return self._pixels


class RayPlan:
    def __init__(self, rays: Rays, grid: Grid, model: str, dtype: np.dtype[Any]) -> None:
        crossed = all_crossings(rays, grid, model)
        self._rows = _Lines(crossed.steep, crossed, grid.shape[1:], dtype)
        self._columns = _Lines(~crossed.steep, crossed, grid.shape[:0:-1], dtype)

    def forward(self, image: Array, out: Array) -> None:
        self._rows.project(image, out)
        self._columns.project(image.T, out)

    def adjoint(self, sinogram: Array, out: Array) -> None:
        np.add(self._rows.back_project(sinogram), self._columns.back_project(sinogram).T, out=out)
