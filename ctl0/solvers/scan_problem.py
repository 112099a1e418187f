"""A measurement restated for the solvers: lengths in pixels, values in units of the object's level."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from .._checks import Array
from ..geometry.footprint import Cut, Footprint, footprint_of, spanned, within
from ..geometry.grid import Grid
from ..geometry.rays import Rays
from ..noise import noise_level
from ..operators.base import apply, apply_adjoint
from ..operators.ray_transform import RayTransform, fbp
from ..operators.resampling import binned, repeated
from ..priors.interface import Bounds
from ..scans.measurement import Measurement
from . import extent, masks
from .levels import effective_noise

# The weight of total variation at lam = 1, as a multiple of noise·√(rays through a pixel).
_UNIT_WEIGHT = 0.85
_FAINTEST_MATTER = 0.1  # of the object's level
_ROWS_NEARBY = 5  # two to each side, which a slab's halo holds


@dataclass(frozen=True)
class ScanProblem:
    """The data term ½ Σ weights·(Au − data)², and the set of allowed volumes u.

    `grid` has the user's pixels, but holds all that the rays cross, so it may be larger than the user's. Iterates
    are `supersample` times as fine in y and x, and a bin is then the mean of several rays.
    """

    data: Array
    weights: Array | None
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
    start: Array | None = None  # on the user's pixels

    @property
    def footprint(self) -> Footprint:
        return footprint_of(self.rays, self.grid)

    @property
    def rays_through_a_pixel(self) -> float:
        return self.rays.views / self.rays.bin_size_at_axis * self.footprint.rows_per_slice

    @cached_property
    def projector(self) -> RayTransform:
        return RayTransform(self.rays, self.grid, self.ray_model, self.supersample)

    def bounds(self) -> Bounds:
        """The allowed iterates."""
        lower = 0.0 if self.nonnegative else -math.inf
        return Bounds(self.refined(self.region), self.data.dtype, lower, self.upper / self.scale)

    def forward(self, image: Array) -> Array:
        return apply(self.projector, image, np.empty_like(self.data))

    def adjoint(self, data: Array, out: Array) -> Array:
        """The adjoint for images whose inner product counts area, so that steps carry from grid to grid."""
        return apply_adjoint(self.projector, data * self.supersample**2, out)

    def data_term(self, projected: Array) -> float:
        squares = np.square(projected - self.data)
        return 0.5 * float((squares if self.weights is None else self.weights * squares).sum(dtype=np.float64))

    def first_iterate(self) -> Array:
        """The `start`, or else a smooth FBP."""
        return self.refined(fbp(self.data, self.rays, self.grid, "hann") if self.start is None else self.start)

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

    def misfit(self, image: Array) -> float | None:
        """The weighted RMS residual of an image from `to_user`, over the noise's level if that is known."""
        if not self.noise:
            return None
        projected = self.forward(self.refined(image / image.dtype.type(self.scale)))
        total_weight = projected.size if self.weights is None else self.weights.sum(dtype=np.float64)
        return math.sqrt(2 * self.data_term(projected) / (total_weight or 1)) / self.noise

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

    def select_views(self, views: Array) -> Self:
        weights = None if self.weights is None else self.weights[views]
        return replace(self, data=self.data[views], weights=weights, rays=self.rays.select_views(views))

    def select_row(self, row: int) -> Self:
        """One of the slices, where they are independent. It is for solving, and cannot be cropped."""
        (rays, grid), part = self.footprint.cut(Cut(*2 * [range(row, row + 1)])), np.s_[:, row : row + 1]
        data, weights = self.data[part].copy(), None if self.weights is None else self.weights[part]
        return replace(self, data=data, weights=weights, rays=rays, grid=grid, region=self.region[row : row + 1])


def _blurred(image: Array, width: float, axes: tuple[int, ...]) -> Array:
    """Three-point passes with a variance of `width`², which a sampled Gaussian misses when it is narrow."""
    from scipy.ndimage import convolve1d

    passes = math.ceil(2 * width**2)
    for axis in axes * passes:
        side = width**2 / passes / 2
        image = convolve1d(image, [side, 1 - 2 * side, side], axis, mode="nearest")
    return image


def _relative(weights: Array) -> Array:
    """Divide the weights by the usual mean of the rows nearby, for which `noise` stands.

    One mean for all rows would depend on where a slab is cut, and each row's own would undo a bad row's low
    weight.
    """
    from scipy.ndimage import median_filter

    counts = np.count_nonzero(weights, axis=(0, 2))
    means, used = np.ones(len(counts)), counts > 0
    means[used] = median_filter(weights.sum(axis=(0, 2))[used] / counts[used], _ROWS_NEARBY, mode="mirror")
    return weights / means[:, None]


def pose(measurement: Measurement, settings: Mapping[str, Any]) -> ScanProblem:
    """With the setting `support` the data say where the object can be; without, that is the user's grid."""
    scale, dtype, pixel = settings["scale"], settings["dtype"], measurement.grid.pixel_size
    order, given = measurement.view_order(), measurement.weights
    data = np.divide(
        measurement.data[order], scale * pixel, out=np.empty(measurement.data.shape, dtype), dtype=float
    )
    rays, users = measurement.rays.select_views(order).in_units_of(pixel), measurement.grid.in_units_of(pixel)
    is_even = given is None or 0 < given.min() == given.max()
    weights = None if given is None or is_even else _relative(given[order].astype(np.float64)).astype(dtype)

    slices, ys, xs = map(range, users.shape)
    region = np.ones(users.shape[1:], bool)
    if settings["support"]:
        noise = max(noise_level(data), effective_noise(data[:, rays.rows // 2], None))
        data, weights, rays = extent.continued(data, weights, rays)
        crossing = extent.object_rays(data, noise)
        ys, xs = extent.holding_the_object(crossing, rays, users)
        region = extent.region(crossing, rays, users.box(slices, ys, xs))
    if region.any():  # matter that rays cross above or below the grid would be piled up on its last slices
        wide = users.box(slices, ys, xs)
        radius = np.hypot(wide.x, wide.y[:, None])[region].max()
        slices = spanned(footprint_of(rays, wide).slices_crossed(range(rays.rows), radius), slices)
    grid = users.box(slices, ys, xs)
    kept = tuple(within(range(size), part) for size, part in zip(users.shape, (slices, ys, xs), strict=True))

    mask = masks.unpack(settings["mask"]) if "mask" in settings else None
    if mask is not None:  # where it reaches the image's edge, the object may go on beyond it
        beyond = [(part.start, size - part.stop) for part, size in zip(kept, grid.shape, strict=True)]
        region = region & np.pad(np.broadcast_to(mask, users.shape), beyond, "edge")
    return ScanProblem(
        data,
        weights,
        rays,
        grid,
        kept,
        np.broadcast_to(region, grid.shape),
        mask,
        nonnegative=settings["nonnegative"],
        upper=settings.get("upper", math.inf),
        ray_model=settings.get("ray_model", "joseph"),
        supersample=math.ceil(settings.get("supersample", 1)),
        scale=scale,
        noise=settings.get("noise", 0.0) / (scale * pixel),
    )
