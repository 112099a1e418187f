"""What a comparison scans and scores against: phantoms, and a user's images."""

import os
from pathlib import Path

import numpy as np

from .. import _checks
from .._checks import Array
from .._image_files import is_image, read_image
from ..metrics import SSIM_WINDOW, psnr
from ..phantoms import phantom_on_grid

SMALLEST_SIZE = SSIM_WINDOW
# Exact data average so many rays across a bin, and their truth so many points across a pixel. A volume's truth
# takes as many as there are rays, so that both sample the same heights.
RAYS, _POINTS = 4, 8

_AIR, _NEAR_AIR = -1000.0, 100.0  # Hounsfield units
_LEAST_AIR = 0.01  # of the pixels
_HARMLESS_CEILING = 40.0  # dB

Source = str | os.PathLike[str] | Array


def default_name(source: object) -> str:
    return Path(Path(source).name.removesuffix(".gz")).stem if isinstance(source, str | os.PathLike) else "image"


def is_phantom(source: object) -> bool:
    return isinstance(source, str | os.PathLike) and not is_image(Path(source))


def checked_image(name: str, source: object) -> Array:
    """Return a copy of a user's image or volume, which may be a file or a result."""
    source = (
        read_image(Path(source)) if isinstance(source, str | os.PathLike) else getattr(source, "image", source)
    )
    image = _checks.real_array(f"image {name!r}", source, dtype=np.float64).copy()
    require_scorable(name, image)
    return image


def require_scorable(name: str, truth: Array) -> None:
    if truth.ndim not in (2, 3) or min(truth.shape[-2:]) < SMALLEST_SIZE:
        raise ValueError(
            f"image {name!r} must be grey and {SMALLEST_SIZE} or more pixels wide as it is reconstructed, with "
            f"the axes (y, x) or (slice, y, x); got {truth.shape}"
        )
    if np.ptp(truth) == 0:
        raise ValueError(f"image {name!r} is constant; PSNR needs a truth with some range")


def is_in_hounsfield_units(image: Array) -> bool:
    return bool(np.mean(np.abs(image - _AIR) < _NEAR_AIR) >= _LEAST_AIR)


def from_hounsfield_units(name: str, image: Array) -> Array:
    """Scanners fill the corners with values below air's, which count as air."""
    _checks.warn(
        f"image {name!r} has air at {_AIR:g}, so it is taken as Hounsfield units, and scanned as attenuation "
        "relative to water: max(0, 1 + HU / 1000). nonnegative=False keeps it as it is"
    )
    return np.maximum(1 - image / _AIR, 0)


def question_sign_of(name: str, truth: Array) -> None:
    if (ceiling := psnr(np.maximum(truth, 0), truth)) < _HARMLESS_CEILING:
        _checks.warn(
            f"image {name!r} goes down to {truth.min():.4g}, so no nonnegative method can pass {ceiling:.1f} dB. "
            "Convert Hounsfield units by 1 + image / 1000, or pass nonnegative=False"
        )


def drawn(source: Source, shape: tuple[int, ...], data: str) -> Array:
    """A phantom for a grid of this shape. For fine data it has twice the pixels along y and x."""
    assert not isinstance(source, np.ndarray)
    if data != "fine":
        points = 1 if data == "matrix" else _POINTS if len(shape) == 2 else RAYS
        return phantom_on_grid(source, shape, points)
    fine = phantom_on_grid(source, tuple(2 * side for side in shape), 2)
    return fine if len(shape) == 2 else (fine[::2] + fine[1::2]) / 2
