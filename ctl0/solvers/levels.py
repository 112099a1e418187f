"""Two levels read off a sinogram, which make every weight free of units: the noise's and the object's."""

import math

import numpy as np

from .._checks import Array
from ..noise import MEDIAN_OF_NORMAL, noise_level
from ..operators.ray_transform import fbp
from ..scans.measurement import Measurement

# Pixels never fit an edge exactly, so even clean data differ from the projection of any image. That error
# is about what a path of this many pixels through the object absorbs.
PIXEL_ERROR = 0.2

_SMOOTHING = 5  # bins that are averaged to tell air from the object
# Air lies within this share of the longest path from its level, plus this many deviations of the noise.
_AIR_SHARE, _AIR_SIGMAS = 0.01, 3
_OFFSET = 2  # its level may be off by this many times that share
_MOST_OFFSET = 0.05  # of the longest path, however unsure that level is
_LEAST_NEGATIVE = 0.03  # of the rays; fewer below zero do not show that there is air
_LONGEST_LAG = 8  # bins; a scintillator spreads its light over fewer
_FEWEST_PAIRS = 60  # with fewer, a median of differences is too uncertain
# Noise is correlated if distant bins differ more than neighbours do: by this factor, plus what chance allows.
_CORRELATED, _CHANCE = 1.2, 4


def levels(slices: list[Measurement], scale: float | None = None) -> dict[str, float]:
    """The settings `scale` and `noise` of some single slices. The noise includes the error that pixels make."""
    scale = scale or float(np.mean([_object_level(each) for each in slices])) or 1.0
    noises = [
        effective_noise(each.data[:, 0], None if each.weights is None else each.weights[:, 0]) for each in slices
    ]
    return {"scale": scale, "noise": math.hypot(np.mean(noises), PIXEL_ERROR * scale * slices[0].grid.pixel_size)}


def effective_noise(sinogram: Array, ray_weights: Array | None) -> float:
    """The deviation of white noise that disturbs an image as much as this sinogram's noise does.

    A scintillator blurs the noise. Differences between neighbouring bins then show only a part of it, while
    all of it is still there at the scale of an image's features. The air beside the object tells how much.
    """
    measured, air = noise_level(sinogram, ray_weights), _air(sinogram)
    if ray_weights is not None:
        air[ray_weights == 0] = np.nan
        if (in_air := ray_weights[np.isfinite(air)]).size:  # as for a ray of average weight
            air *= math.sqrt(np.median(in_air) / ray_weights[ray_weights > 0].mean(dtype=np.float64))
    spreads, pairs = [0.0], 0  # the deviation of the difference between two bins of air, by their distance
    for lag in range(1, _LONGEST_LAG + 1):
        differences = _finite(air[:, lag:] - air[:, :-lag])
        if len(differences) < _FEWEST_PAIRS:
            break
        spreads, pairs = [*spreads, _spread(differences)], len(differences)
    finest = _finite(np.diff(air, 4))
    if len(spreads) < 4 or not len(finest) or not (seen := _spread(finest) / math.sqrt(math.comb(8, 4))):
        return measured
    # The covariance at each lag is what the half variance of the differences lacks of its final value.
    half_variance = np.square(spreads) / 2
    final = half_variance[len(half_variance) // 2 :].mean()
    if math.sqrt(final) < (_CORRELATED + _CHANCE / math.sqrt(pairs)) * seen:
        return measured
    covariances = np.maximum(final - half_variance[1 : len(half_variance) // 2 + 1], 0)
    return max(measured, math.sqrt(final + 2 * covariances.sum()))


def _air(sinogram: Array) -> Array:
    """The rays that pass through air alone, with NaN for all others. Where an end is clear, they reach from it."""
    from scipy.ndimage import maximum_filter1d, uniform_filter1d

    smooth = uniform_filter1d(sinogram.astype(np.float64), _SMOOTHING, axis=1)
    ends, longest = smooth[:, [0, -1]], np.abs(smooth).max()
    slack = _AIR_SHARE * longest
    # Noise reaches below an end's median, and an object that comes by in some views does not.
    middles, noises = np.median(ends, axis=0), -np.diff(np.quantile(ends, [0.5, 0.16], axis=0), axis=0)[0]
    allowed = _OFFSET * slack + _AIR_SIGMAS * noises / math.sqrt(len(ends))
    is_air_end = np.abs(middles) < np.minimum(allowed, _MOST_OFFSET * longest)
    if not is_air_end.any() and (smooth < 0).mean() > _LEAST_NEGATIVE:
        # Something passes both ends. Wherever air is left, only its noise reaches below zero.
        limit = slack + _AIR_SIGMAS * _spread(smooth[smooth < 0])
        return np.where(maximum_filter1d(smooth > limit, _SMOOTHING, axis=1), np.nan, sinogram).astype(np.float64)
    limit = slack + _AIR_SIGMAS * noises[is_air_end].min(initial=np.inf)
    matter = maximum_filter1d(smooth - middles[is_air_end].max(initial=0) > limit, _SMOOTHING, axis=1)
    from_left, from_right = (matter[:, ::step].cumsum(axis=1)[:, ::step] == 0 for step in (1, -1))
    return np.where(from_left & is_air_end[0] | from_right & is_air_end[1], sinogram, np.nan).astype(np.float64)


def _finite(values: Array) -> Array:
    return values[np.isfinite(values)]


def _spread(values: Array) -> float:
    return float(np.median(np.abs(values))) / MEDIAN_OF_NORMAL


def _object_level(measurement: Measurement) -> float:
    """The attenuation of the object's dense parts, from a smooth FBP; 0 for empty data."""
    peak = float(np.abs(measurement.data).max())
    if peak == 0:
        return 0.0
    (image,) = fbp((measurement.data / peak).astype(np.float32), measurement.rays, measurement.grid, "hann")
    return peak * dense_level(image)


def dense_level(image: Array) -> float:
    from scipy.ndimage import gaussian_filter

    image = np.abs(gaussian_filter(image, 1.0))
    return float(np.quantile(image[image >= 0.1 * image.max()], 0.98))
