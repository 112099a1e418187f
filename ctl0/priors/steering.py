"""Total variation steered along the image's own edges: R(u) = Σ ‖M · (details of u)‖.

M comes from the image so far, through its structure tensor J, the locally averaged outer product of the
gradient: M = (I + J / edge²)^(−3/8). A jump across a strong edge then costs little, as under an l0
penalty, while a change along the edge keeps its full price. That restores contrast and straightens outlines.
With coupled slices J is 3 × 3, and M follows surfaces and fibres.
"""

import math
from typing import Any

import numpy as np

from .._checks import Array
from .._kernels import voxels
from .._kernels.threads import assign
from .interface import Bounds
from .variation import TotalVariation

# The image is blurred by this share of the window before its gradient is taken.
_GRADIENT_BLUR = 0.55
# J's smaller eigenvalues count for less, since noise and curvature raise them on any edge.
_ALONG = 0.2
# M is renewed up to this iteration. From then on the problem is convex, and the run converges.
_STEERING_ITERATIONS = 100
_WEIGHT_FACTOR = 1.9  # makes up for M ≤ I


def across_slices(width: float, coupling: float) -> float:
    """A width in pixels as one in slices. It never grows, so that a slice's reach stays within a slab's halo."""
    return width * min(coupling, 1)


def _gaussian_taps(width: float, dtype: np.dtype[Any]) -> Array:
    taps = np.exp(-0.5 * (np.arange(math.ceil(2.5 * width) + 1) / max(width, 1e-3)) ** 2)
    return (taps / (2 * taps.sum() - taps[0])).astype(dtype)


class SteeredVariation(TotalVariation):
    """Until it is first adapted, this is plain total variation."""

    def __init__(
        self, bounds: Bounds, edge: float, window: float, coupling: float = 0.0, supersample: int = 1
    ) -> None:
        """`edge` is a step in value between two pixels, and `window` the width of J's average.

        Both count the user's pixels, which are `supersample` of these wide.
        """
        self._edge = edge / supersample
        widths = across_slices(window, coupling), window * supersample, window * supersample
        self._gradient_taps = [_gaussian_taps(_GRADIENT_BLUR * width, bounds.dtype) for width in widths]
        self._tensor_taps = [_gaussian_taps(width, bounds.dtype) for width in widths]
        super().__init__(bounds, coupling, supersample, border=len(self._tensor_taps[-1]) + 1)
        self.weight_factor *= _WEIGHT_FACTOR
        self._renew_every = 4 if coupling else 2  # a 3 × 3 M costs as much as a prox

    def adapt(self, image: Array, iteration: int) -> None:
        if iteration >= _STEERING_ITERATIONS or iteration % self._renew_every:
            return
        assign(self._inside(self._image), image)
        self._blur(self._image, self._gradient_taps, self._image)
        self._run(self._kernels.outer_products, self._image, self._metric, self._coupling)
        for entry in self._metric[:-1]:
            self._blur(entry, self._tensor_taps, entry)
        self._run(self._kernels.to_metric, self._metric, self._edge, _ALONG)

    def _blur(self, source: Array, taps: list[Array], out: Array) -> None:
        """M's last entry is about to be renewed, so it is free to hold a step on the way, as is the target."""
        if self._coupling:
            self._run(voxels.smooth, source, taps[0], self._metric[-1], 0)
            source = self._metric[-1]
        self._run(voxels.smooth, source, taps[1], self._target, 1)
        self._run(voxels.smooth, self._target, taps[2], out, 2)
