"""How near a picture is to the truth."""

import math

import numpy as np
from numpy.typing import ArrayLike

from . import _checks
from ._checks import Array

SSIM_WINDOW = 11


def _in_units_of_peak(image: ArrayLike, truth: ArrayLike, peak: float | None) -> tuple[Array, Array]:
    reference = _checks.real_array("truth", truth, dtype=np.float64)
    picture = _checks.real_array("image", image, shape=reference.shape, dtype=np.float64)
    if peak is None and np.ptp(reference) == 0:
        raise ValueError("truth is constant, so its range cannot serve as the peak; pass peak=")
    peak = _checks.number("peak", np.ptp(reference) if peak is None else peak, above=0)
    return picture / peak, reference / peak


def psnr(image: ArrayLike, truth: ArrayLike, *, peak: float | None = None) -> float:
    """Return the peak signal-to-noise ratio, 10 log₁₀(peak² / mean((image − truth)²)), in dB.

    The mean runs over the whole array, and nothing is clipped. `peak` is the truth's range,
    max − min, unless given. Equal arrays give infinity.
    """
    picture, reference = _in_units_of_peak(image, truth, peak)
    mean_square = np.mean((picture - reference) ** 2)
    return -10 * math.log10(mean_square) if mean_square else math.inf


def ssim(image: ArrayLike, truth: ArrayLike, *, peak: float | None = None) -> float:
    """Return the mean structural similarity of Wang, Bovik, Sheikh and Simoncelli (2004); 1 is the best.

    The window is theirs: a Gaussian of 1.5 pixels, 11 wide. `peak` is as in `psnr`. A volume
    ``(row, y, x)`` gives the mean over its rows.
    """
    from skimage.metrics import structural_similarity

    picture, reference = _in_units_of_peak(image, truth, peak)
    if reference.ndim not in (2, 3) or min(reference.shape[-2:]) < SSIM_WINDOW:
        raise ValueError(
            f"truth must be an image or a volume at least {SSIM_WINDOW} pixels wide, got shape {reference.shape}"
        )
    return float(
        structural_similarity(
            picture,
            reference,
            data_range=1.0,
            gaussian_weights=True,
            use_sample_covariance=False,
            channel_axis=0 if reference.ndim == 3 else None,
        )
    )
