"""What every problem has besides its data term: a grid, the allowed images, and the user's unit."""

import math
from dataclasses import dataclass

import numpy as np

from .._checks import Array
from ..geometry.footprint import Footprint, footprint_of
from ..geometry.grid import Grid
from ..geometry.rays import Rays
from ..operators.resampling import binned, repeated
from ..priors.interface import Bounds

# The weight of total variation at lam = 1, as a multiple of noise·√(rays through a pixel).
_UNIT_WEIGHT = 0.85
_FAINTEST_MATTER = 0.1  # of the object's level


@dataclass(frozen=True, kw_only=True)
class Problem:
    """Lengths are in the user's pixels, and values in units of the object's level, `scale`.

    Iterates are `supersample` times as fine as the `grid` in y and x.
    """

    data: Array
    rays: Rays
    grid: Grid
    kept: tuple[slice, ...]  # the part of the grid that the user gets
    region: Array  # the voxels that may hold matter, by the data and by the user's mask
    mask: Array | None  # the user's alone, on the kept part
    nonnegative: bool
    upper: float  # in the user's unit
    ray_model: str
    supersample: int
    scale: float
    noise: float

    @property
    def footprint(self) -> Footprint:
        return footprint_of(self.rays, self.grid)

    @property
    def rays_through_a_pixel(self) -> float:
        return self.footprint.views_of_a_voxel / self.rays.bin_size_at_axis * self.footprint.rows_per_slice

    def bounds(self) -> Bounds:
        """The allowed iterates."""
        lower = 0.0 if self.nonnegative else -math.inf
        return Bounds(self.refined(self.region), self.data.dtype, lower, self.upper / self.scale)

    def weight(self, lam: float) -> float:
        """The weight on total variation that `lam` stands for."""
        return lam * _UNIT_WEIGHT * self.noise * math.sqrt(self.rays_through_a_pixel)

    def refined(self, image: Array) -> Array:
        """From the user's pixels to an iterate's."""
        return repeated(image, self.supersample)

    def to_user(self, image: Array, blur: float = 0.0, blur_across_slices: float = 0.0) -> Array:
        """Bin an iterate to the user's pixels, blur it, and give it its unit back. It still fills the `grid`."""
        image = binned(image, self.supersample)
        return _blurred(_blurred(image, blur, (1, 2)), blur_across_slices, (0,)) * self.scale

    def has_matter_outside(self, image: Array) -> bool:
        """Whether an image from `to_user` holds more than noise beside the user's pixels."""
        outside = np.abs(image[self.kept[0]])
        outside[:, self.kept[1], self.kept[2]] = 0
        return bool(binned(outside, 3).max() > _FAINTEST_MATTER * self.scale)

    def crop(self, image: Array) -> Array:
        """Return the user's part of an image from `to_user`."""
        image, real = image[self.kept].copy(), image.dtype.type
        # The blur must not cross the user's mask, nor rounding the user's bound.
        if self.mask is not None:
            image *= self.mask
        if self.upper < float(np.finfo(real).max):
            nearest = real(self.upper)
            np.minimum(
                image, nearest if float(nearest) <= self.upper else np.nextafter(nearest, real(0)), out=image
            )
        return image


def _blurred(image: Array, width: float, axes: tuple[int, ...]) -> Array:
    """Three-point passes with a variance of `width`², which a sampled Gaussian misses when it is narrow."""
    passes = math.ceil(2 * width**2)
    for axis in axes * passes:
        flow, image = np.diff(image, axis=axis).swapaxes(0, axis), image.copy()
        flow *= width**2 / passes / 2
        image.swapaxes(0, axis)[:-1] += flow
        image.swapaxes(0, axis)[1:] -= flow
    return image
