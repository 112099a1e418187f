"""Detector pixels that answer wrongly in every view: stripes in the sinogram, rings in the image.

A cylinder, pipe or wire on the rotation axis makes stripes too. But its stripes are mirrored about the
axis, and a detector's are not, so mirrored stripes are left alone.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, ndimage

from ..._checks import Array
from ..._kernels.ranks import quantile
from ..._kernels.windows import column_medians, running_mean
from ...scans.gaps import bridge
from .air import RANGE_QUANTILES

_WINDOW = 11  # stripes up to about four bins wide stand out of it
_THIRD_DIFFERENCE = np.array([-1.0, 3, -3, 1])
_BLOCKS = 4  # a stripe shows alike in each quarter of the scan, and the object does not
_MIN_VIEWS = 16  # fewer leave too few in each quarter for a median
_MAX_VIEWS = 512  # more do not make the statistics better
_STANDS_OUT = 8  # times the median offset


class Stripes(NamedTuple):
    values: Array  # the sinogram without them
    offsets: Array  # that were subtracted from each bin
    dead: Array  # the bins that were interpolated from their neighbours

    @property
    def is_widespread(self) -> bool:
        """Whether all gains were evened out a little."""
        return bool(np.median(np.abs(self.offsets)) > 0)

    @property
    def strong(self) -> Array:
        size = np.abs(self.offsets)
        return size > _STANDS_OUT * np.median(size)


def remove_stripes(sinogram: Array, masked: Array, angles_rad: Array, center: float | None) -> Stripes:
    """The sinogram must be finite."""
    offsets, dead = _find(sinogram, masked, angles_rad, center)
    sinogram = _less(sinogram, offsets)
    if dead.any():
        sinogram = bridge(sinogram, np.broadcast_to(dead, sinogram.shape))
    return Stripes(sinogram, offsets, dead)


_FEWEST_VIEWS = 4  # with fewer, even a stuck pixel cannot be told from a quiet one
_MIN_ARC_RAD = 1.5  # over a shorter turn, the object's own edges stay on one bin as stripes do
_FLOOR = 1e-3  # of the range of the values; anything smaller is too faint to matter


def _find(sinogram: Array, masked: Array, angles_rad: Array, center: float | None) -> tuple[Array, Array]:
    order = np.argsort(angles_rad, kind="stable")
    order = order[~np.asarray(masked.all(axis=1))[order]]
    order = order[:: 1 + max(len(order) - 1, 0) // _MAX_VIEWS]
    nothing = np.zeros(sinogram.shape[1])
    if len(order) < _FEWEST_VIEWS or sinogram.shape[1] < 2 * _WINDOW:
        return nothing, nothing != 0
    sinogram, masked = sinogram[order], masked[order]
    floor = _FLOOR * float(np.ptp(quantile(sinogram[::4], RANGE_QUANTILES)))
    # Only enough views over a long enough turn move the object's own edges off a bin.
    if len(order) < _MIN_VIEWS or np.ptp(angles_rad) < _MIN_ARC_RAD:
        return nothing, _stuck(sinogram, floor)
    offsets = _offsets(sinogram, center, floor)
    dead = _erratic(_less(sinogram, offsets), masked, center, floor) | _stuck(sinogram, floor)
    if dead.any():
        offsets = _offsets(bridge(sinogram, np.broadcast_to(dead, sinogram.shape)), center, floor)
    return np.where(dead, 0, offsets), dead


def _median(profile: Array, size: int) -> Array:
    return ndimage.median_filter(profile, size, mode="mirror")


def _less(sinogram: Array, offsets: Array) -> Array:
    """Subtract in the sinogram's own precision."""
    return sinogram - offsets.astype(sinogram.dtype)


def _sticking_out(profile: Array, size: int) -> Array:
    """Return what a median filter takes from `profile`, which is nothing where it only rises or falls."""
    return profile - ndimage.median_filter(profile, size, mode="nearest")


def _spikes(steps: Array) -> Array:
    """Return what sticks out of the profile with these `steps`, once its slope is taken away."""
    return _sticking_out(np.append(0, np.cumsum(steps - _median(steps, _WINDOW))), _WINDOW)


def _bend(profile: Array) -> Array:
    """Return how far each bin lies from the mean of its two neighbours."""
    return np.pad(np.abs(np.diff(profile, 2)) / 2, 1, "edge")


_NEARBY = 5  # bins that count as one place, to allow for a stripe's width and a slightly wrong centre


def _at_mirror(values: Array, center: float | None) -> tuple[Array, Array]:
    """Return the largest value near each bin's mirror image, and whether that lies well on the detector."""
    bins = np.arange(len(values))
    mirror = -1 - bins if center is None else 2 * center - bins
    largest = np.interp(mirror, bins, ndimage.maximum_filter1d(values, _NEARBY), left=0, right=0)
    return largest, (mirror >= _NEARBY // 2) & (mirror <= bins[-1] - _NEARBY // 2)


_AGREEMENT_SIGMAS = 4.5  # the quarters must agree in sign this much more often than by chance
_THIRD_DIFFERENCE_GAIN = 20  # a third difference has this many times the variance: 1 + 9 + 9 + 1
_MEDIAN_OF_SQUARE = 0.455  # the median of x² for a normal x of deviation 1
_STRONG_SPREADS = 1.5  # a strong stripe must stand out of the weak ones, so their spread raises the floor
_STRONG_ERROR = 0.2  # the share of a strong stripe that may be misjudged, and is left to the finer fit


def _offsets(sinogram: Array, center: float | None, floor: float) -> Array:
    """Find the gain errors: the offsets of single bins that all four quarters of the scan share."""
    steps = np.diff(sinogram, axis=1)
    block_steps = np.array([column_medians(block) for block in np.array_split(steps, _BLOCKS)])
    # Weak stripes cannot be found one by one, but together they give every quarter the same zigzag.
    # A symmetric object makes some quarters alike too, so the quarters are paired in two ways and both must agree.
    a, b, c, d = np.diff(block_steps, 2, axis=1)
    agreements = np.array([(a + c) * (b + d), (a + d) * (b + c)]) / 4
    agreement = float(np.median(agreements, axis=1).min())
    widespread = (
        np.sign(agreements).mean(axis=1).min() > _AGREEMENT_SIGMAS / len(a) ** 0.5 and agreement > floor**2
    )
    spread = (agreement / (_THIRD_DIFFERENCE_GAIN * _MEDIAN_OF_SQUARE)) ** 0.5 if widespread else 0.0
    strong = _strong_offsets(sinogram, block_steps, center, floor + _STRONG_SPREADS * spread)
    if not widespread and not strong.any():
        return strong
    return strong + _likeliest_offsets(_less(sinogram, strong), spread**2 + (_STRONG_ERROR * strong) ** 2)


_JITTER_VIEWS = 64  # bounds the work of measuring the noise from view to view
_BEND_OF_NOISE = 0.67  # roughly the median size of normal noise of deviation 1
_STEADY_SHARE = 0.7  # of a stripe's size must show in each quarter, whereas the object's edges move on
_DISTURBED_SHARE = 0.2  # is enough in one of the quarters, if the spike is large
_SPIKE_SIGMAS = 5  # a smaller spike may be noise
_SPIKE_FLOORS = 2  # keeps faint detail from counting where there is no noise
_LARGE_FLOORS = 10  # a spike this many floors high is large
_ROUGHNESS_BINS = 7  # the stretch over which the roughness around a bin is judged
_UNMIRRORED_CAUTION = 2  # roughness counts this many times where there is no mirror image to check
_RIVAL_SHARE = 0.3  # of a spike; more roughness at its mirror image, or around it, points to the object
_RIVAL_SIGMAS = 2.5  # unless that roughness is only noise


def _strong_offsets(sinogram: Array, block_steps: Array, center: float | None, floor: float) -> Array:
    """Find the stripes that are strong enough to be seen one by one."""
    by_block = np.array([_spikes(block) for block in block_steps])
    typical_steps = column_medians(block_steps)
    profile, offsets = np.append(0, np.cumsum(typical_steps)), _spikes(typical_steps)
    scatter = np.abs(by_block - offsets).mean(axis=0)
    bends = np.abs(np.diff(sinogram[:_JITTER_VIEWS], 2, axis=0))
    jitter = column_medians(np.vstack([bends[0], bends, bends[-1]])) / (2 * _BEND_OF_NOISE * len(sinogram) ** 0.5)
    noise = np.maximum(_median(scatter, 2 * _WINDOW + 1), _median(jitter, _NEARBY))
    lowest, size = np.sort(by_block * np.sign(offsets), axis=0), np.abs(offsets)
    # An edge of the object may disturb one quarter, but then only a large spike counts.
    steady = (lowest[1] > _STEADY_SHARE * size) & (
        lowest[0]
        > np.where(size > _SPIKE_SIGMAS * noise + _LARGE_FLOORS * floor, _DISTURBED_SHARE, _STEADY_SHARE) * size
    )
    spikes = np.where(steady & (size > _SPIKE_SIGMAS * noise + _SPIKE_FLOORS * floor), offsets, 0)

    # A spike that shows at its mirror image too belongs to the object. Where the mirror image is off the
    # detector, a spike counts only if taking it away leaves the profile smooth.
    left_over = ndimage.maximum_filter1d(_bend(profile - spikes), _ROUGHNESS_BINS)
    left_over[: _WINDOW // 2] = left_over[-(_WINDOW // 2) :] = np.inf
    mirrored, is_seen = _at_mirror(np.maximum(_bend(profile), np.abs(spikes)), center)
    rival = np.maximum(mirrored, np.where(is_seen, 0, _UNMIRRORED_CAUTION * left_over))
    spikes *= rival <= np.maximum(_RIVAL_SHARE * np.abs(spikes), _RIVAL_SIGMAS * noise + _SPIKE_FLOORS * floor)
    # The foot of an outline can stick out of a slope too. But taking that away makes a stripe, and mends none.
    before, after = (ndimage.uniform_filter1d(_bend(each), _NEARBY) for each in (profile, profile - spikes))
    return np.where(after < before, spikes, 0)


_SMOOTH_QUANTILE = 0.25  # the roughness of smooth parts; adding it keeps a chance calm from taking all weight
_MIN_ROUGHNESS = 0.01  # of a stripe's variance; keeps the weights finite where there is no noise
_MIN_VARIANCE = 0.002  # of a stripe's variance; keeps the equations well conditioned
_MAX_STRIPE_VARIANCES = 7  # a squared mean beyond this many variances is the object's, not a stripe
_EXCESS_DISTRUST = 10  # how strongly such a value is discounted


def _likeliest_offsets(sinogram: Array, prior: Array) -> Array:
    """Return the likeliest offsets o with the variances `prior`, given that D(view − o) is mostly small.

    D is the third difference. Each view counts where it is smooth, so an edge of the object hardly does.
    With m the mean of D·view, V its variance and S the prior, o = SDᵀ(DSDᵀ + V)⁻¹m.
    """
    d, least = _THIRD_DIFFERENCE, float(np.median(prior[prior > 0]))
    bands = np.array([np.correlate(prior, d * np.pad(d, (k, 0))[:4]) for k in range(4)])  # of DSDᵀ
    third = np.diff(sinogram, 3, axis=1)
    uneven = _less(third, column_medians(third))
    # In this unit, squares and their inverses stay within the range of float32.
    unit = max(float(uneven.max()), -float(uneven.min()), least**0.5)
    uneven /= unit
    roughness = running_mean(np.square(uneven, out=uneven), _ROUGHNESS_BINS)
    calm = max(float(quantile(roughness[::4], _SMOOTH_QUANTILE)) + _MIN_ROUGHNESS * least / unit**2, 1e-30)
    roughness += calm
    weights = np.divide(calm, roughness, out=roughness)
    total = weights.sum(axis=0).astype(np.float64)
    mean = np.einsum("ij,ij->j", weights, third) / total
    # An edge that lingers, or a cylinder's, does not average out: it shows as a value too large for a stripe.
    excess = ndimage.maximum_filter1d(
        np.where(bands[0] > 0, mean**2 - _MAX_STRIPE_VARIANCES * bands[0], 0).clip(0), _NEARBY
    )
    bands[0] += calm * unit**2 / total + _MIN_VARIANCE * least + _EXCESS_DISTRUST * excess
    return prior * np.convolve(linalg.solveh_banded(bands, mean, lower=True), d)


_LOST_SHARE = 0.1  # a pixel that gives no value in more of the views is unreliable in the rest
_LOST_FACTOR = 5  # unless its neighbours lose many too, as behind a dense object
_ERRATIC_FACTOR = 4  # a suspect bends this many times more than the bins around it, and than the floor
_OUTSIDE_SHARE = 0.7  # of the bend; separates a bad pixel from its neighbours, which only bend because of it
_EVEN_SIDES = 0.65  # the smallest step from a bad pixel to a bin nearby is at least this share of the largest
_MIRRORED_BEND = 0.2  # of the bend; more at the mirror image points to the object


def _erratic(sinogram: Array, masked: Array, center: float | None, floor: float) -> Array:
    """Find the bins that lie far outside their neighbours in most views, or often give no value."""
    lost = masked.sum(axis=0, dtype=np.uint16) / len(masked)
    erratic = lost > _LOST_SHARE + _LOST_FACTOR * _median(lost, _NEARBY)
    bend = np.pad(column_medians(np.abs(np.diff(sinogram, 2))) / 2, 1, "edge")
    suspects = np.flatnonzero(bend > _ERRATIC_FACTOR * _median(bend, 2 * _WINDOW + 1) + _ERRATIC_FACTOR * floor)
    if len(suspects):
        own = sinogram[:, suspects]
        around = sinogram[:, (suspects[:, None] + np.arange(-3, 4)).clip(0, len(bend) - 1)]
        outside = column_medians(np.abs(own - np.median(around, axis=2))) > _OUTSIDE_SHARE * bend[suspects]
        # Where there is no mirror image: a bad pixel differs equally from all bins nearby, unlike a pipe's wall.
        steps = [column_medians(np.abs(own - around[..., k])) for k in (0, 1, 5, 6)]
        low, high = np.min(steps, axis=0), np.max(steps, axis=0)
        mirrored, is_seen = (each[suspects] for each in _at_mirror(bend, center))
        is_alone = mirrored < _MIRRORED_BEND * bend[suspects]
        erratic[suspects] |= outside & is_alone & (is_seen | (low > _EVEN_SIDES * high))
    return erratic


_STUCK_WINDOW = 9  # the bins from whose median a stuck pixel must stand out


def _stuck(sinogram: Array, floor: float) -> Array:
    """Find the bins that never change, between bins that do, and stand out from them."""
    change = np.ptp(sinogram, axis=0)
    between = ndimage.grey_closing(change, _NEARBY, mode="nearest") > floor
    return (
        (change == 0)
        & between
        & (np.abs(_sticking_out(sinogram.mean(axis=0), _STUCK_WINDOW)) > _LARGE_FLOORS * floor)
    )
