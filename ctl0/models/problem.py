"""One slice, restated for the solvers: lengths in pixels, values in units of the object's level."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from .._checks import Array
from ..geometry import FanBeam, Geometry
from ..operators.fbp import fbp
from ..operators.projector import Projector
from . import field


@dataclass(frozen=True)
class SliceProblem:
    """The data term ½ Σ weights·(Au − sinogram)², and the set of allowed images u.

    The grid of `geometry` may be wider than the user's by `margin` pixels on each side. Iterates live on
    a grid `supersample` times as fine, and a bin is then the mean of as many rays.
    """

    sinogram: Array
    geometry: Geometry
    weights: Array | None
    support: Array
    nonnegative: bool
    ray_model: str
    supersample: int
    margin: int
    scale: float
    sinogram_unit: float

    @cached_property
    def projector(self) -> Projector:
        geometry, fine = self.geometry, self.supersample
        y, x = geometry.image_center
        finer = geometry.replace(
            bins=geometry.bins * fine,
            center=(geometry.center + 0.5) * fine - 0.5,
            bin_size=geometry.bin_size / fine,
            image_size=geometry.image_size * fine,
            image_center=((y + 0.5) * fine - 0.5, (x + 0.5) * fine - 0.5),
            pixel_size=geometry.pixel_size / fine,
        )
        return Projector(finer, self.ray_model)

    def forward(self, image: Array) -> Array:
        rays = self.projector._apply(image, np.empty(self.projector.output_shape, image.dtype))
        fine = self.supersample
        return rays if fine == 1 else sum(rays[:, ray::fine] for ray in range(fine)) / fine

    def adjoint(self, sinogram: Array, out: Array) -> Array:
        """The adjoint for images whose inner product counts area, so that steps carry from grid to grid."""
        fine = self.supersample
        return self.projector._apply_adjoint(
            sinogram if fine == 1 else (sinogram * fine).repeat(fine, axis=1), out
        )

    def misfit(self, projected: Array) -> float:
        squares = np.square(projected - self.sinogram)
        return 0.5 * float((squares if self.weights is None else self.weights * squares).sum(dtype=np.float64))

    def filtered_back_projection(self, filter: str) -> Array:
        return fbp(self.sinogram, self.geometry, filter)

    def refine(self, image: Array) -> Array:
        return image.repeat(self.supersample, axis=0).repeat(self.supersample, axis=1)

    def coarsen(self, image: Array) -> Array:
        fine = self.supersample
        return sum(image[y::fine, x::fine] for y in range(fine) for x in range(fine)) / fine**2

    def to_user(self, image: Array) -> Array:
        """Crop an image on the grid of `geometry`, and give it its unit back."""
        inside = slice(self.margin, len(image) - self.margin)
        return image[inside, inside] * self.scale

    def select_views(self, views: Array) -> Self:
        weights = None if self.weights is None else self.weights[views]
        geometry = self.geometry.select_views(views)
        return dataclasses.replace(self, sinogram=self.sinogram[views], geometry=geometry, weights=weights)


def slice_problem(
    sinogram: Array,
    geometry: Geometry,
    ray_weights: Array | None,
    *,
    scale: float,
    nonnegative: bool,
    support: bool,
    ray_model: str,
    supersample: int,
    dtype: np.dtype[Any],
) -> SliceProblem:
    """With `support`, the data say where the object can be; without, that is the user's grid."""
    # Sorted views make the image the same, bit for bit, for any order that they came in.
    order = np.lexsort((sinogram.sum(axis=1, dtype=np.float64), geometry.angles_rad % (2 * np.pi)))
    pixel = geometry.pixel_size
    sinogram = (sinogram[order].astype(np.float64) / (scale * pixel)).astype(dtype)
    lengths = ("bin_size", "pixel_size") + ("source_to_axis", "source_to_detector") * isinstance(geometry, FanBeam)
    geometry = geometry.select_views(order).replace(**{name: getattr(geometry, name) / pixel for name in lengths})
    weights = None
    if ray_weights is not None and not (0 < ray_weights.min() == ray_weights.max()):
        weights = ray_weights[order].astype(np.float64)
        weights = (weights / (weights[weights > 0].mean() if weights.any() else 1)).astype(dtype)
    margin, allowed = 0, np.ones(geometry.image_shape, bool)
    if support:
        crossing = field.object_rays(sinogram)
        margin = field.margin(crossing, geometry)
        geometry = geometry.replace(image_size=geometry.image_size + 2 * margin)
        allowed = field.support(crossing, geometry)
    return SliceProblem(
        sinogram, geometry, weights, allowed, nonnegative, ray_model, supersample, margin, scale, scale * pixel
    )
