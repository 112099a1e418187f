"""Isotropic total variation: R(u) = Σ ‖M · (details of u)‖ over the corners between pixels, with M = I.

The details are a slice's three Haar details and the step to the next slice, times `coupling`. So at a coupling
of 0 this is the total variation of each slice. Plain differences are cheaper, but lose 1 to 3 dB on sharp edges.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._checks import Array
from .._kernels import corners, voxels
from .._kernels.simd import aligned_zeros, whole_registers
from .._kernels.threads import assign, for_each, in_parallel, thread_count
from .._kernels.wavefront import schedules
from .interface import Bounds, Prior

_MOMENTA = np.array([0.85] * 5 + [0.0])  # one for each step of a prox
_STEP = 1.28  # with momentum it must stay under 4/3
_NS_PER_VOXEL = 1.0


class TotalVariation(Prior):
    """It works on flat arrays, in which the slices follow one another, each in a border of zeros."""

    def __init__(self, bounds: Bounds, coupling: float = 0.0, supersample: int = 1, border: int = 2) -> None:
        """At a `coupling` of 1, slices count as lying as far apart as `supersample` pixels."""
        # The best weight falls as the coupling grows. This way the same lam suits any coupling.
        self.weight_factor = 1 / math.hypot(1, coupling)
        self._bounds, self._coupling = bounds, coupling / supersample
        self._kernels, self._axes = (voxels, 3) if coupling else (corners, 2)
        slices, height, width = bounds.region.shape
        line = whole_registers(width + border, bounds.dtype)
        plane = _whole_blocks(line * (height + border + 1))
        self._layout = voxels.Layout(_whole_blocks((border + 1) * line), line, plane, slices)
        self._blocks = slices * plane // voxels.BLOCK

        details, entries = self._axes + 1, math.comb(self._axes + 1, 2) + 1
        # The last term makes the arrays start at different places in a page, so that they share no cache set.
        length = 2 * self._layout.first + slices * plane + whole_registers(1, bounds.dtype)
        arrays = aligned_zeros((2 + 3 * details + entries, length), bounds.dtype)
        self._image, self._target = arrays[:2]
        self._dual, self._pull, self._metric = np.split(arrays[2:], [2 * details, 3 * details])
        for entry in (*range(self._axes), -1):
            assign(self._metric[entry, self._layout.first : self._layout.first + slices * plane], 1)
        region = bounds.region[:1] if (bounds.region == bounds.region[0]).all() else bounds.region
        self._allowed = np.zeros((len(region), plane), bounds.dtype)
        self._within_border(self._allowed)[:] = region

    def _within_border(self, planes: Array) -> Array:
        line, (_, height, width) = self._layout.line, self._bounds.region.shape
        return planes[:, line : (height + 1) * line].reshape(-1, height, line)[..., 1 : width + 1]

    def _inside(self, array: Array) -> Array:
        first, _, plane, slices = self._layout
        return self._within_border(array[first : first + slices * plane].reshape(slices, plane))

    def _run(self, kernel: Callable[..., None], *arguments: Any) -> None:
        in_parallel(kernel, self._blocks, *arguments, self._layout, cost_ns=_NS_PER_VOXEL * self._image.size)

    def prox(self, image: Array, strength: float) -> None:
        """A few projected gradient steps on the dual (Chambolle's method), which go on from the last call's."""
        assign(self._inside(self._target), image)
        step = _STEP / (4 * max(1, self._coupling**2))  # the bracket bounds ‖details‖², and ‖M‖ ≤ 1
        limits = self._allowed, float(self._bounds.lowest), float(self._bounds.highest)
        descent = self._target, self._pull, *limits, self._image
        ascent = self._image, self._metric, self._dual, self._pull, step, max(float(strength), 1e-15)
        passes = descent, ascent, _MOMENTA, float(self._coupling), self._layout
        for tables in schedules(self._layout, len(_MOMENTA), thread_count()):
            if tables:
                cost_ns = _NS_PER_VOXEL * len(_MOMENTA) * self._image.size
                for_each(lambda table: self._kernels.iterate(table, *passes), tables, cost_ns=cost_ns)
        assign(image, self._inside(self._image))

    def value(self) -> float:
        sums = np.empty((self._blocks, whole_registers(1, self._bounds.dtype)), self._bounds.dtype)
        self._run(self._kernels.measure, self._image, self._metric, sums, self._coupling)
        return float(sums.sum(dtype=np.float64))


def _whole_blocks(count: int) -> int:
    return -(-count // voxels.BLOCK) * voxels.BLOCK
