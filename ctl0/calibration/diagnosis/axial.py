"""How far the sample had moved along the axis in each view.

Turning keeps each layer of the object at its height, so the rows' totals make the same profile in every view.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..._checks import Array

FEWEST_ROWS = 12
_SMOOTHING = 1.0  # rows
_REACH = 0.25  # of the rows: the largest shift that is looked for
_ROUNDS = 4
_EXPLAINED = 0.5  # shifts must remove this share of the profiles' differences,
_LEAST_MOTION = 0.2  # and exceed this many rows,
_SIGMAS = 2.5  # and this many times their standard error


class AxialShifts(NamedTuple):
    shifts: Array  # in rows, with a mean of 0
    is_clear: bool


def axial_shifts(profiles: Array) -> AxialShifts:
    """Match the profiles (view, row) to their mean. Each may have a constant of its own, as from a fading beam."""
    profiles = ndimage.gaussian_filter1d(profiles, _SMOOTHING, axis=1, mode="nearest")
    profiles = (profiles / (np.abs(profiles).max() or 1)).astype(np.float32)
    views, rows = profiles.shape
    unmoved = (_differences(profiles, np.median(profiles, axis=0)) ** 2).mean(axis=1)
    # The mean of badly aligned profiles is a blur, so the first round matches them to the most typical one.
    reference = profiles[np.argmin(unmoved)]
    lags = np.arange(-math.ceil(_REACH * rows), math.ceil(_REACH * rows) + 1)
    coarse = lags[:: 1 + len(lags) // 128]
    costs = [
        np.nanmean(_differences(_moved(profiles, np.full(views, lag)), reference) ** 2, axis=1) for lag in coarse
    ]
    shifts = coarse[np.argmin(costs, axis=0)].astype(float)
    for _ in range(_ROUNDS):
        aligned = _moved(profiles, shifts := shifts - np.median(shifts))
        seen = np.isfinite(aligned)
        reference = np.nansum(aligned, axis=0) / np.maximum(seen.sum(axis=0), 1)
        slope = np.nan_to_num(_differences(np.where(seen, np.gradient(reference), np.nan), 0))
        left = np.nan_to_num(_differences(aligned, reference))
        sharpness = (slope**2).sum(axis=1, dtype=np.float64) + 1e-300
        shifts = shifts - ((slope * left).sum(axis=1) / sharpness).clip(-2, 2)
    # A few bad views must neither hide motion nor pass for it, hence the medians.
    before, after = np.median(unmoved), np.median((left**2).sum(axis=1) / seen.sum(axis=1))
    # Smoothing makes about 2√π · its width of neighbouring rows' noise alike.
    error = math.sqrt(after * 2 * math.sqrt(math.pi) * _SMOOTHING / np.median(sharpness))
    motion = float(np.abs(shifts - np.median(shifts)).mean())
    is_clear = after < (1 - _EXPLAINED) * before and motion > max(_LEAST_MOTION, _SIGMAS * error)
    return AxialShifts(shifts - shifts.mean(), bool(is_clear))


def _moved(profiles: Array, shifts: Array) -> Array:
    """Each profile read at row + its shift; NaN off the detector."""
    rows, moved = np.arange(profiles.shape[1]), np.empty_like(profiles)
    for view, shift in enumerate(shifts):
        moved[view] = np.interp(rows + shift, rows, profiles[view], np.nan, np.nan)
    return moved


def _differences(profiles: Array, reference: Array | float) -> Array:
    differences = profiles - reference
    seen = np.isfinite(differences).sum(axis=1, keepdims=True)
    differences -= np.nansum(differences, axis=1, keepdims=True) / np.maximum(seen, 1)
    return differences
