"""The nonlocal frame: groups of patches that look alike in a guide image."""

import math

import numpy as np

from .._checks import Array
from .._kernels import patches
from .._kernels.simd import aligned_zeros, whole_registers
from .._kernels.threads import for_each, in_parallel

# A patch's side, and how far its kin are sought in y and x: for squares, and for cubes.
_SQUARES, _CUBES = (6, 8), (4, 4)
_REACH_IN_SLICES = 2
# Where all patches look alike, the nearest are taken: a squared pixel of distance costs as much as this squared
# difference, in units of the object's level.
_NEARNESS = 2e-3
_NS_PER_GROUP = 1500


class PatchGroups:
    """W: each group's cosines within its patches, and its principal components across them.

    Both are orthogonal. So with any weight for each group, W is a tight frame for images whose pixels count by the
    weight that covers them, and Wᵀ takes the weighted mean of the patches.
    """

    def __init__(self, guide: Array, stride: int, across_slices: bool) -> None:
        """A group is formed every `stride` pixels of `guide`, (slice, y, x), and as often in slices with cubes."""
        from scipy.fft import dct

        slices, height, width = self._shape = guide.shape
        has_cubes = across_slices and slices >= _CUBES[0]
        side, reach = _CUBES if has_cubes else _SQUARES
        side = min(side, height, width)
        self._patch, self._steps = (side if has_cubes else 1, side, side), (height * width, width, 1)
        indices = np.indices(self._patch).reshape(3, -1)
        self._pixels = np.dot(self._steps, indices)
        self.frequencies = np.linalg.norm(indices, axis=0) / side
        """That of each of a patch's cosines, as a share of the highest along an axis."""
        cosines = dct(np.eye(side), axis=0, norm="ortho")
        self._cosines = np.array([cosines, cosines.T], guide.dtype)

        last, lanes = np.subtract(guide.shape, self._patch), whole_registers(1, guide.dtype)
        z, y, x = (
            np.unique(np.r_[0 : end : min(stride, size), end]) * step
            for end, size, step in zip(last, self._patch, self._steps, strict=True)
        )
        own = (y[:, None, None] + z[:, None] + x).ravel()
        corners = np.empty((whole_registers(len(own), guide.dtype), patches.MEMBERS), np.intp)
        corners[:, 0] = np.pad(own, (0, len(corners) - len(own)), "edge")
        self._is_real = (np.arange(len(corners)) < len(own)).reshape(-1, lanes)
        self._cost_ns = _NS_PER_GROUP * len(corners)
        flat, reaches = np.pad(guide.ravel(), (0, lanes)), (_REACH_IN_SLICES * across_slices, reach)
        where = tuple(last.tolist()), self._steps[:2], reaches, self._pixels
        in_parallel(patches.match, len(corners), flat, *where, _NEARNESS, corners, cost_ns=self._cost_ns)
        self._corners = np.ascontiguousarray(corners.reshape(-1, lanes, patches.MEMBERS).transpose(0, 2, 1))

        # The first row of these cosines is the group's mean.
        self._bases = aligned_zeros((len(self._corners), patches.MEMBERS, patches.MEMBERS, lanes), guide.dtype)
        self._bases[:] = dct(np.eye(patches.MEMBERS), axis=0, norm="ortho")[..., None]
        arguments = flat, self._corners, self._pixels, self._bases
        in_parallel(patches.fit_bases, len(self._bases), *arguments, cost_ns=self._cost_ns)

        # Groups that are a band of lines apart share no pixel, so every second band can be worked on at once.
        lines = math.ceil((2 * reach + side) / min(stride, side)) + 2
        batches, count = math.ceil(lines * len(z) * len(x) / lanes), len(self._corners)
        self._bands = [(first, min(first + batches, count)) for first in range(0, count, batches)]

    def _frame(self, volume: Array, thresholds: Array) -> tuple[Array, ...]:
        flat_thresholds = np.ascontiguousarray(thresholds, volume.dtype).ravel()
        return volume.ravel(), self._corners, self._pixels, self._cosines, self._bases, flat_thresholds

    def counts(self, volume: Array, thresholds: Array) -> Array:
        """How many of each group's coefficients pass `thresholds`, which have the axes (component, cosine)."""
        counts = np.empty(self._is_real.shape, volume.dtype)
        arguments = *self._frame(volume, thresholds), counts, np.empty(0, volume.dtype)
        in_parallel(patches.threshold, len(counts), *arguments, cost_ns=self._cost_ns)
        return counts

    def coverage(self, weights: Array) -> Array:
        """The total weight of the patches that hold each voxel."""
        of_patches = np.broadcast_to((weights * self._is_real)[:, None], self._corners.shape)
        total = np.bincount(self._corners.ravel(), of_patches.ravel(), math.prod(self._shape)).astype(
            weights.dtype
        )
        for size, step in zip(self._patch, self._steps, strict=True):
            of_corners = total.copy()
            for offset in range(step, size * step, step):
                total[offset:] += of_corners[:-offset]
        return total.reshape(self._shape)

    def thresholded_sum(self, volume: Array, thresholds: Array, weights: Array) -> Array:
        """The weighted sum of all patches after hard thresholding. Over the `coverage`, that is Wᵀ·H(W·volume)."""
        total = np.zeros(self._shape, volume.dtype)
        arguments = *self._frame(volume, thresholds), weights * self._is_real, total.ravel()
        for bands in (self._bands[::2], self._bands[1::2]):
            for_each(lambda band: patches.threshold(*arguments, *band), bands, cost_ns=self._cost_ns / 2)
        return total
