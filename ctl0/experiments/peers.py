"""scikit-image's reconstructions as methods of a comparison, on ctl0's grid."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage
from skimage.transform import iradon, iradon_sart

from .. import _checks
from .._checks import Array
from ..geometry.beam import Geometry
from ..geometry.parallel_beam import ParallelBeam

# Over 10 sweeps, the best compromise between the packaged phantoms at 50 views and 1% noise.
_RELAXATION = 0.075


@dataclass(frozen=True, eq=False)
class Outcome:
    image: Array
    iterations: int


def _as_skimage_sinogram(sinogram: Array, geometry: Geometry) -> Array:
    """scikit-image turns about pixel N//2, so shift each view until that pixel lands on bin D//2."""
    side, pixel = geometry.image_size, geometry.pixel_size
    is_square = isinstance(side, int) and side <= geometry.bins
    if not (isinstance(geometry, ParallelBeam) and is_square and pixel == geometry.bin_size):
        raise ValueError("scikit-image needs parallel views, and a square image whose pixels are some of the bins")
    x, y = (positions[geometry.image_shape[-1] // 2] / pixel for positions in geometry.pixel_positions())
    axis = geometry.center + (0 if geometry.shifts is None else geometry.shifts)
    lands_on = axis + x * np.cos(geometry.angles_rad) + y * np.sin(geometry.angles_rad)
    views = zip(sinogram / pixel, geometry.bins // 2 - lands_on, strict=True)
    return np.stack([ndimage.shift(view, shift, mode="nearest") for view, shift in views], axis=1)


def _row_by_row(method: Callable[..., Outcome]) -> Callable[..., Outcome]:
    """scikit-image knows only slices."""

    @functools.wraps(method)
    def run(sinogram: Array, geometry: Geometry, **options: Any) -> Outcome:
        if sinogram.ndim == 2:
            return method(sinogram, geometry, **options)
        rows = [method(row, geometry, **options) for row in sinogram.swapaxes(0, 1)]
        return Outcome(np.stack([row.image for row in rows]), rows[0].iterations)

    return run


@_row_by_row
def skimage_fbp(sinogram: Array, geometry: Geometry, *, filter_name: str = "ramp") -> Outcome:
    shifted = _as_skimage_sinogram(sinogram, geometry)
    return Outcome(iradon(shifted, geometry.angles_deg, geometry.image_shape[-1], filter_name, circle=False), 0)


@_row_by_row
def skimage_sart(sinogram: Array, geometry: Geometry, *, lam: float = 1.0, sweeps: int = 10) -> Outcome:
    """SART, kept nonnegative like ctl0's own methods. Stopping short regularises it, so `lam` damps its steps."""
    relaxation = _RELAXATION / max(lam, _RELAXATION)
    shifted, image = _as_skimage_sinogram(sinogram, geometry), None
    for _ in range(_checks.integer("sweeps", sweeps)):
        image = iradon_sart(shifted, geometry.angles_deg, image, clip=(0, np.inf), relaxation=relaxation)
    first = geometry.bins // 2 - geometry.image_shape[-1] // 2
    window = slice(first, first + geometry.image_shape[-1])
    return Outcome(np.asarray(image)[window, window], sweeps)
