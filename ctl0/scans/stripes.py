"""Detector pixels that answer wrongly in every view: stripes in the sinogram, rings in the image.

A cylinder, pipe or wire on the rotation axis makes stripes too. But its stripes are mirrored about the
axis, and a detector's are not, so mirrored stripes are left alone.
"""

import numpy as np
from scipy import ndimage

from .._checks import Array
from .gaps import bridge
from .symptoms import noise_level

_WINDOW = 11  # stripes up to about four bins wide stand out of it
_BLOCKS = 4
_MIN_VIEWS = 16
_MAX_VIEWS = 512  # more do not make the statistics better


def can_tell_stripes(angles_rad: Array, bins: int) -> bool:
    """Only a long enough turn moves the object's own edges off a bin."""
    return len(angles_rad) >= _MIN_VIEWS and np.ptp(angles_rad) > 1.5 and bins >= 2 * _WINDOW


def remove_stripes(
    sinogram: Array, masked: Array, angles_rad: Array, center: float | None
) -> tuple[Array, Array, Array]:
    """Return a finite sinogram without its stripes, the bins that were levelled, and those that are dead.

    Dead bins are interpolated from their neighbours.
    """
    offsets, dead = _find(sinogram, masked, angles_rad, center)
    sinogram = sinogram - offsets
    if dead.any():
        sinogram = bridge(sinogram, np.broadcast_to(dead, sinogram.shape))
    return sinogram, offsets != 0, dead


def _find(sinogram: Array, masked: Array, angles_rad: Array, center: float | None) -> tuple[Array, Array]:
    order = np.argsort(angles_rad, kind="stable")
    order = order[~masked.all(axis=1)[order]][:: 1 + (len(order) - 1) // _MAX_VIEWS]
    if len(order) < _MIN_VIEWS:
        return np.zeros(sinogram.shape[1]), np.zeros(sinogram.shape[1], bool)
    sinogram, masked = sinogram[order], masked[order]
    floor = 1e-3 * float(np.ptp(np.quantile(sinogram[::4], [0.01, 0.99])))
    offsets = _offsets(sinogram, center, floor)
    dead = _erratic(sinogram - offsets, masked, center, floor) | _stuck(sinogram, floor)
    if dead.any():
        offsets = _offsets(bridge(sinogram, np.broadcast_to(dead, sinogram.shape)), center, floor)
    return np.where(dead, 0, offsets), dead


def _median(profile: Array, size: int) -> Array:
    return ndimage.median_filter(profile, size, mode="mirror")


def _spikes(steps: Array) -> Array:
    """Return what sticks out of the profile with these `steps`, once its slope is taken away."""
    level = np.append(0, np.cumsum(steps - _median(steps, _WINDOW)))
    return level - _median(level, _WINDOW)


def _bend(profile: Array) -> Array:
    """Return how far each bin lies from the mean of its two neighbours."""
    padded = np.pad(profile, [(0, 0)] * (profile.ndim - 1) + [(1, 1)], "reflect")
    return np.abs(np.diff(padded, 2)) / 2


def _at_mirror(values: Array, center: float | None) -> Array:
    """Return the largest value near each bin's mirror image; NaN where that is off the detector."""
    if center is None:
        return np.full(len(values), np.nan)
    bins = np.arange(len(values))
    return np.interp(2 * center - bins, bins, ndimage.maximum_filter1d(values, 3), left=np.nan, right=np.nan)


def _offsets(sinogram: Array, center: float | None, floor: float) -> Array:
    """Find the gain errors: spikes that each quarter of the scan shows alike."""
    steps = np.diff(sinogram, axis=1)
    block_steps = np.array([np.median(block, axis=0) for block in np.array_split(steps, _BLOCKS)])
    by_block = np.array([_spikes(block) for block in block_steps])
    typical_steps = np.median(block_steps, axis=0)
    offsets = _spikes(typical_steps)
    scatter = np.abs(by_block - offsets).mean(axis=0)
    noise = np.maximum(_median(scatter, 2 * _WINDOW + 1), noise_level(sinogram) / len(sinogram) ** 0.5)
    steady = (by_block * np.sign(offsets)).min(axis=0)
    strong = (steady > 0.5 * np.abs(offsets)) & (np.abs(offsets) > 6 * noise + 2 * floor)

    # Weak stripes cannot be told one by one, but many of them make the quarters agree.
    halves = by_block[::2].mean(axis=0), by_block[1::2].mean(axis=0)
    counted = (np.abs(halves[0] * halves[1]) > (floor / 20) ** 2) & ~strong
    votes = np.sign(halves[0] * halves[1])[counted]
    widespread = votes.sum() + strong.sum() > max(4.5 * (len(votes) + strong.sum()) ** 0.5, len(offsets) / 8)
    accepted = strong | (widespread & (np.abs(offsets) > scatter))

    profile = np.append(0, np.cumsum(typical_steps))
    bend = _bend(profile)
    usual = 5 * np.median(bend) if widespread else 3 * noise
    mirrored = _at_mirror(bend, center)
    # With no mirror image to ask, a large spike must explain all the roughness around it.
    left_over = ndimage.maximum_filter1d(_bend(profile - np.where(accepted, offsets, 0)), 5)
    unexplained = np.isnan(mirrored) & (left_over > np.maximum(0.2 * np.abs(offsets), usual))
    return np.where(accepted & ~unexplained & ~(mirrored > np.maximum(0.2 * np.abs(offsets), usual)), offsets, 0)


def _erratic(sinogram: Array, masked: Array, center: float | None, floor: float) -> Array:
    """Find the bins that lie far outside their neighbours in most views, or often give no value."""
    bend = np.median(np.where(masked & ~masked.all(axis=0), np.inf, _bend(sinogram)), axis=0)
    bend = np.where(np.isfinite(bend), bend, 0)
    suspects = np.flatnonzero(bend > 4 * _median(bend, 2 * _WINDOW + 1) + 4 * floor)
    around = np.pad(sinogram, ((0, 0), (3, 3)), "reflect")[:, suspects[:, None] + np.arange(7)]
    outside = np.zeros(len(bend))
    outside[suspects] = np.median(np.abs(sinogram[:, suspects] - np.median(around, axis=2)), axis=0)
    mirrored = _at_mirror(bend, center)
    beside = np.maximum(np.roll(bend, 3), np.roll(bend, -3))
    alone = np.where(np.isnan(mirrored), bend > 6 * beside + 4 * floor, mirrored < 0.3 * bend)
    lost = masked.mean(axis=0)
    return ((outside > 0.7 * bend) & (outside > 0) & alone) | (lost > 0.1 + 5 * _median(lost, 5))


def _stuck(sinogram: Array, floor: float) -> Array:
    """Find the bins that never change, between bins that do."""
    change = np.ptp(sinogram, axis=0)
    return (
        (change == 0)
        & (ndimage.grey_closing(change, 5, mode="nearest") > 0)
        & (np.abs(sinogram[0] - _median(np.median(sinogram, axis=0), _WINDOW)) > 10 * floor)
    )
