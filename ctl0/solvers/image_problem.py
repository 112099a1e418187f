"""With dense views, the data term can be stated in the image alone.

AᵀA is then nearly a convolution, with the spectrum V / (π|ω|) for V views. So up to a constant, ‖Au − b‖² is the
distance between u and the FBP image f in that metric::

    ‖Au − b‖² ≈ ‖J·u − f‖²_W

J is the blur that bins and FBP's interpolation leave in f, and W is the inverse of the spectrum of f's noise.
After one FBP no iteration projects, so none costs more for more views. The metric reaches only a few pixels, so
tiles with a margin can be solved one by one.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from .._checks import Array
from ..geometry.footprint import Footprint, within
from ..operators.cosine_transform import squared_frequency, to_cosines
from . import masks
from .problem_on_a_grid import Problem

# Variances in bins², fitted to phantoms: that of J, and that of the blur which FBP gives to the noise.
_BLUR, _NOISE_BLUR = 0.3, 0.14
_USUAL_VALUE = 0.3  # the RMS of an image, in units of its level


@dataclass(frozen=True, kw_only=True)
class ImageProblem(Problem):
    """`data` is the FBP image, on the `grid`."""

    certainty: Array  # of each slice: the usual weight of a ray through its object, over that of any ray
    noise_image: Array | None = None  # as strong as the noise in `data` and independent of it; for the search

    @cached_property
    def spectra(self) -> tuple[Array, Array, Array]:
        """J, the ideal AᵀA, and W, for each cosine."""
        squared, width = squared_frequency(self.data.shape), self.rays.bin_size_at_axis
        ideal = self.rays_through_a_pixel / (math.pi * np.sqrt(squared + (0.35 / self.rays.bins) ** 2))
        blur = np.exp(-2 * math.pi**2 * _BLUR * width**2 * squared)
        # Past the detector's highest frequency, f has no more of the object than it has there.
        precision = ideal * np.exp(4 * math.pi**2 * _NOISE_BLUR * np.minimum(width**2 * squared, 0.25))
        return blur, ideal, self.certainty.astype(self.data.dtype)[:, None, None] * precision

    @property
    def least_norm(self) -> float:
        """A change counts relative to at least this, or a tile of air would never stop."""
        return _USUAL_VALUE * math.sqrt(self.data.size)

    @cached_property
    def cosines(self) -> Array:
        return to_cosines(self.data)

    def select_row(self, row: int) -> Self:
        parts = {name: getattr(self, name)[row : row + 1] for name in ("data", "region", "certainty")}
        return replace(self, grid=self.grid.box(range(row, row + 1)), **parts)


def certainties(data: Array, weights: Array | None) -> Array:
    """`ImageProblem.certainty` for each row of the data."""
    if weights is None:
        return np.ones(data.shape[1])
    views = slice(None, None, 1 + len(data) // 64)
    matter, weights = np.maximum(data[views], 0) + np.finfo(data.dtype).tiny ** 0.5, weights[views]
    usual = weights.sum(axis=(0, 2), dtype=float) / np.maximum(np.count_nonzero(weights, axis=(0, 2)), 1)
    through_matter = (weights * matter).sum(axis=(0, 2), dtype=float) / matter.sum(axis=(0, 2), dtype=float)
    return np.asarray(through_matter / np.where(usual > 0, usual, 1))


def pose_image(
    image: Array,
    footprint: Footprint,
    box: tuple[range, ...],
    kept: tuple[range, ...],
    certainty: Array,
    field: Array | None,
    settings: Mapping[str, Any],
) -> ImageProblem:
    """`image` is the FBP on a `box` of the footprint's grid, which holds the voxels `kept`.

    `field` marks the pixels (y, x) of the whole grid that may hold matter.
    """
    pixel, scale, shape = footprint.grid.pixel_size, settings["scale"], footprint.grid.shape
    part, wanted = (tuple(slice(each.start, each.stop) for each in ranges) for ranges in (box, kept))
    region, mask = np.broadcast_to(True if field is None else field, shape)[part], None
    if "mask" in settings:
        whole = np.broadcast_to(masks.unpack(settings["mask"]), shape)
        region, mask = region & whole[part], whole[wanted]
    return ImageProblem(
        data=np.divide(image, scale, dtype=settings["dtype"]),
        rays=footprint.rays.in_units_of(pixel),
        grid=footprint.grid.box(*box).in_units_of(pixel),
        kept=tuple(within(inner, outer) for inner, outer in zip(kept, box, strict=True)),
        region=region,
        mask=mask,
        nonnegative=settings["nonnegative"],
        upper=settings.get("upper", math.inf),
        ray_model="joseph",
        supersample=1,
        scale=scale,
        noise=settings["noise"] / (scale * pixel),
        certainty=certainty,
    )
