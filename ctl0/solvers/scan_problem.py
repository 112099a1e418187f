"""A measurement restated for the solvers: lengths in pixels, values in units of the object's level."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, cast

import numpy as np

from .._checks import Array
from ..geometry.footprint import Cut, footprint_of, spanned, within
from ..geometry.orbit import NoFormula
from ..geometry.vector_rays import VectorRays
from ..noise import noise_level
from ..operators.base import apply, apply_adjoint
from ..operators.ray_transform import RayTransform, fbp
from ..scans.measurement import Measurement
from . import extent, masks
from .levels import effective_noise
from .orbit_extent import box_of_the_object
from .problem_on_a_grid import Problem

_ROWS_NEARBY = 5  # two to each side, which a slab's halo holds
_ENOUGH_RAYS = 2**20  # to measure the noise


@dataclass(frozen=True, kw_only=True)
class ScanProblem(Problem):
    """The data term ½ Σ weights·(Au − data)².

    `grid` holds all that the rays cross, so it may be larger than the user's. With `supersample`, a bin is the
    mean of several rays.
    """

    weights: Array | None
    start: Array | None = None  # on the user's pixels

    @cached_property
    def projector(self) -> RayTransform:
        return RayTransform(self.rays, self.grid, self.ray_model, self.supersample)

    def forward(self, image: Array) -> Array:
        return apply(self.projector, image, np.empty_like(self.data))

    def adjoint(self, data: Array, out: Array) -> Array:
        """The adjoint for images whose inner product counts area, so that steps carry from grid to grid."""
        return apply_adjoint(self.projector, data if self.supersample == 1 else data * self.supersample**2, out)

    def data_term(self, projected: Array) -> float:
        squares = np.square(projected - self.data)
        return 0.5 * float((squares if self.weights is None else self.weights * squares).sum(dtype=np.float64))

    def first_iterate(self) -> Array:
        """The `start`, or else a smooth FBP if the orbit has one."""
        try:
            return self.refined(fbp(self.data, self.rays, self.grid, "hann") if self.start is None else self.start)
        except NoFormula:
            return self.refined(np.zeros(self.grid.shape, self.data.dtype))

    def misfit(self, image: Array) -> float | None:
        """The weighted RMS residual of an image from `to_user`, over the noise's level if that is known."""
        return self.misfit_of(self.projections_of(image)) if self.noise else None

    def projections_of(self, image: Array) -> Array:
        """Those of an image from `to_user`."""
        return self.forward(self.refined(image / image.dtype.type(self.scale)))

    def misfit_of(self, projected: Array) -> float:
        total_weight = projected.size if self.weights is None else self.weights.sum(dtype=np.float64)
        return math.sqrt(2 * self.data_term(projected) / (total_weight or 1)) / self.noise

    def select_views(self, views: Array) -> Self:
        weights = None if self.weights is None else self.weights[views]
        return replace(self, data=self.data[views], weights=weights, rays=self.rays.select_views(views))

    def select_row(self, row: int) -> Self:
        """One of the slices, where they are independent. It is for solving, and cannot be cropped."""
        (rays, grid), part = self.footprint.cut(Cut(one := range(row, row + 1), one)), np.s_[:, row : row + 1]
        data, weights = self.data[part].copy(), None if self.weights is None else self.weights[part]
        return replace(self, data=data, weights=weights, rays=rays, grid=grid, region=self.region[row : row + 1])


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
        some_views = data[:: 1 + data.size // _ENOUGH_RAYS]
        noise = max(noise_level(some_views), effective_noise(data[:, rays.rows // 2], None))
        if rays.is_like_a_fan:
            data, weights, rays = extent.continued(data, weights, rays)
            crossing = extent.object_rays(data, noise)
            ys, xs = extent.holding_the_object(crossing, rays, users)
            region = extent.region(crossing, rays, users.box(slices, ys, xs))
        else:
            slices, ys, xs = box_of_the_object(data, noise, cast(VectorRays, rays), users)
            region = np.ones((len(ys), len(xs)), bool)
    if region.any():  # matter that rays cross above or below the grid would be piled up on its last slices
        wide = users.box(None, ys, xs)
        radius = np.hypot(wide.x, wide.y[:, None])[region].max()
        slices = spanned(footprint_of(rays, wide).slices_crossed(range(rays.rows), radius), slices)
    grid = users.box(slices, ys, xs)
    kept = tuple(within(range(size), part) for size, part in zip(users.shape, (slices, ys, xs), strict=True))

    mask = masks.unpack(settings["mask"]) if "mask" in settings else None
    if mask is not None:  # where it reaches the image's edge, the object may go on beyond it
        beyond = [(part.start, size - part.stop) for part, size in zip(kept, grid.shape, strict=True)]
        region = region & np.pad(np.broadcast_to(mask, users.shape), beyond, "edge")
    return ScanProblem(
        data=data,
        weights=weights,
        rays=rays,
        grid=grid,
        kept=kept,
        region=np.broadcast_to(region, grid.shape),
        mask=mask,
        nonnegative=settings["nonnegative"],
        upper=settings.get("upper", math.inf),
        ray_model=settings.get("ray_model", "joseph"),
        supersample=math.ceil(settings.get("supersample", 1)),
        scale=scale,
        noise=settings.get("noise", 0.0) / (scale * pixel),
    )
