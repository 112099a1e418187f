"""Simulated scans."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .. import _checks
from .._checks import Array
from .._image_files import read_image
from ..geometry.parallel_beam import ParallelBeam
from ..metrics import SSIM_WINDOW
from ..noise import add_gaussian_noise
from ..operators.projector import Projector
from ..phantoms import phantom, phantom_sinogram
from ..pipeline.settings import Settings
from ..scans.scan import Scan

DATA_SOURCES = {
    "matrix": "Data come from the same matrix that is inverted",
    "exact": "Data are exact line integrals, not from the matrix that is inverted",
}

SMALLEST_SIZE = SSIM_WINDOW

# Exact data average so many rays across a bin, and their truth so many points across a pixel. A volume's truth
# takes as many as there are rays, so that both sample the same heights.
_RAYS, _POINTS = 4, 8

_IMAGE_SUFFIXES = (".npy", ".tif", ".tiff", ".png", ".jpg", ".jpeg", ".bmp")

Source = str | os.PathLike[str] | Array


@dataclass(frozen=True, eq=False)
class Case:
    """A truth, scanned once for each seed."""

    phantom: str
    views: int
    noise: float
    truth: Array
    scans: Mapping[int, Scan]


def even_views(views: int, size: int) -> ParallelBeam:
    """Views over [0°, 180°), on as many bins as MATLAB's ``radon`` takes: 185 for 128 pixels."""
    bins = 2 * math.ceil(math.sqrt(2) * (size // 2)) + 3
    return ParallelBeam(angles_deg=np.arange(views) * (180 / views), bins=bins, image_size=size)


def default_name(source: object) -> str:
    return Path(source).stem if isinstance(source, str | os.PathLike) else "image"


def truth_of(name: str, source: Source, size: int, slices: int | None, data: str) -> Array:
    """Draw a phantom, or check a user's image or volume."""
    if isinstance(source, str | os.PathLike) and Path(source).suffix.lower() in _IMAGE_SUFFIXES:
        source = read_image(Path(source))
    if isinstance(source, str | os.PathLike):
        points = 1 if data != "exact" else _POINTS if slices is None else _RAYS
        truth = phantom(source, size, supersample=points, slices=slices)
    elif data == "exact":
        raise ValueError(
            f"data='exact' needs a phantom made of shapes, and {name!r} is an image; use data='matrix'"
        )
    else:
        truth = _checks.real_array(f"image {name!r}", source, dtype=np.float64).copy()
    if truth.ndim not in (2, 3) or truth.shape[-2] != truth.shape[-1] or truth.shape[-1] < SMALLEST_SIZE:
        raise ValueError(
            f"image {name!r} must be grey, square and {SMALLEST_SIZE} or more pixels wide, with the axes (y, x) "
            f"or (slice, y, x); got {truth.shape}; crop or pad it"
        )
    if np.ptp(truth) == 0:
        raise ValueError(f"image {name!r} is constant; PSNR needs a truth with some range")
    return truth


def clean_sinogram(source: Source, truth: Array, geometry: ParallelBeam, settings: Settings, data: str) -> Array:
    rows = len(truth) if truth.ndim == 3 else None
    if data == "exact":
        assert not isinstance(source, np.ndarray)
        return phantom_sinogram(source, geometry, supersample=_RAYS, rows=rows)
    projector = Projector(geometry, model=settings["ray_model"])
    return projector.forward(truth) if rows is None else np.stack(list(map(projector.forward, truth)), axis=1)


def noisy_scans(clean: Array, geometry: ParallelBeam, noise: float, seeds: list[int]) -> dict[int, Scan]:
    return {seed: Scan(add_gaussian_noise(clean, noise, seed=seed), geometry) for seed in seeds}
