"""What the shape and the values of a sinogram reveal about the usual mistakes."""

import numpy as np

from .._checks import Array
from ..noise import noise_level


def require_shape(shape: tuple[int, ...], views: int, bins: int) -> None:
    """Refuse a sinogram that does not fit its geometry, and name the likely cause."""
    if len(shape) not in (2, 3):
        raise ValueError(f"sinogram must have the axes (view, bin) or (view, row, bin), got shape {shape}")
    if (shape[0], shape[-1]) == (views, bins):
        return
    problem = f"sinogram has shape {shape}, but the geometry has {views} angles and {bins} bins"
    if shape == (bins, views):
        raise ValueError(
            f"{problem}: it is transposed. Pass sinogram.T, whose axes are (view, bin), "
            "or use Scan.from_skimage or Scan.from_matlab for those tools' arrays"
        )
    if len(shape) == 3:
        for axes in ((1, 0, 2), (1, 2, 0), (2, 1, 0), (0, 2, 1), (2, 0, 1)):
            if (shape[axes[0]], shape[axes[2]]) == (views, bins):
                raise ValueError(
                    f"{problem}: it is transposed. Pass sinogram.transpose{axes}, whose axes are (view, row, bin)"
                )
    if shape[0] == views:
        raise ValueError(f"{problem}; give the geometry bins={shape[-1]}")
    if shape[-1] == views and shape[-1] != bins:
        raise ValueError(f"{problem}: it seems transposed. Pass sinogram.T, and give the geometry bins={shape[0]}")
    raise ValueError(f"{problem}: it holds {shape[0]} views, and needs exactly one angle for each")


_MIN_LENGTH = 4  # fewer sums cannot show whether they are all alike
_EQUAL_SUMS = 0.1  # sums that spread by less than this share of their mean are alike
_EMPTY_SUM = 0.15  # of the mean sum; a line with less is the air beside the object


def looks_transposed(sinogram: Array) -> bool:
    """Whether the columns all have one sum, as views should, and the first and last lines hold only air."""
    if min(sinogram.shape) < _MIN_LENGTH:
        return False
    of_views, of_bins = sinogram.sum(axis=1, dtype=np.float64), sinogram.sum(axis=0, dtype=np.float64)
    ends = max(abs(of_views[0]), abs(of_views[-1]))
    return bool(of_bins.std() < _EQUAL_SUMS * abs(of_bins.mean()) and ends < _EMPTY_SUM * abs(of_views.mean()))


MIN_BINS_WITH_AIR = 8  # fewer leave no room for air beside an object
_BANDS = 50  # an edge is judged in bands, of which this many span the detector
_EXTREME_QUANTILES = (0.005, 0.99)  # the range of the values, without outliers
_NEAR_ONE = 0.01  # air this near 1 suggests transmission, so less other evidence is needed
_BELOW_ZERO = 0.02  # of the air; noise may take an intensity this far below 0
_MIN_DEPTH = 0.1  # of the air; a shallower dip is not an object
_MIN_TRANSMISSION_DEPTH = 0.01  # the same where air is 1
_DEPTH_SIGMAS = 5  # the dip must also be too deep for noise
_ABOVE_AIR = 0.15  # of the depth; nothing in an intensity is much brighter than air
_ABOVE_AIR_SIGMAS = 3  # except by noise
_LEVEL_SLOPE = 0.02  # of the depth; air changes less than this from one band to the next
_LEVEL_SIGMAS = 0.3  # what noise adds to that; little, since medians of many values are compared
_FAR_EDGE = 0.3  # of the depth; the other edge must be this much brighter than the darkest value
_MIN_TRANSMISSION = 0.01  # a darker value may be the air of line integrals


def looks_like_intensity(sinogram: Array) -> bool:
    """Intensities are positive, with level air at an edge of the detector and the object darker than that."""
    if sinogram.shape[1] < MIN_BINS_WITH_AIR:
        return False
    width = max(2, sinogram.shape[1] // _BANDS)
    darkest, brightest = np.quantile(sinogram, _EXTREME_QUANTILES)
    for side in (sinogram, sinogram[:, ::-1]):
        outer, inner = side[:, :width], side[:, width : 2 * width]
        air, noise = float(np.median(outer)), noise_level(side[:, : 2 * width], order=2)
        depth = air - darkest
        air_is_one = abs(air - 1) < _NEAR_ONE
        is_positive = darkest >= -_BELOW_ZERO * air
        has_object = depth > (_MIN_TRANSMISSION_DEPTH if air_is_one else _MIN_DEPTH) * air + _DEPTH_SIGMAS * noise
        air_is_brightest = brightest < air + _ABOVE_AIR * depth + _ABOVE_AIR_SIGMAS * noise
        # A pipe wider than the detector is highest at the edge too, but it still climbs there.
        is_level = abs(air - np.median(inner)) < _LEVEL_SLOPE * depth + _LEVEL_SIGMAS * noise or air_is_one
        # Line integrals about an offset axis are level at one edge too, and lowest at the other.
        far_edge_is_bright = np.median(side[:, -width:]) > darkest + _FAR_EDGE * depth
        not_offset_axis = far_edge_is_bright or (air_is_one and darkest > _MIN_TRANSMISSION)
        if is_positive and has_object and air_is_brightest and is_level and not_offset_axis:
            return True
    return False


_SAMPLED_VIEWS = 32  # bounds the work of this check, which every scan passes through


def suspicions(sinogram: Array) -> list[str]:
    """Return a warning for each mistake that a finite sinogram or stack shows."""
    if sinogram.ndim == 3:
        sinogram = sinogram[:, sinogram.shape[1] // 2]
    if looks_transposed(sinogram):
        return [
            "the sinogram looks transposed: its columns all have one sum, as views do. "
            "Its axes must be (view, bin); pass sinogram.T"
        ]
    if looks_like_intensity(sinogram[:: 1 + len(sinogram) // _SAMPLED_VIEWS]):
        return [
            "the sinogram looks like transmission or counts (bright air, dark object), not line integrals; "
            "pass -np.log(sinogram / air_level), or let ctl0.load read the file"
        ]
    return []


# One penalty serves the whole image. Where the weakest tenth of the rays count this many times less than the
# average, it flattens whatever they alone see.
WIDE_WEIGHTS = 30
_WEAK_QUANTILE = 0.1


def weight_spread(weights: Array) -> float:
    """The average weight over that of the weak rays. Masked rays do not count."""
    sample = weights[:: 1 + len(weights) // _SAMPLED_VIEWS]
    used = sample[sample > 0].astype(np.float64)
    return float(used.mean() / np.quantile(used, _WEAK_QUANTILE)) if used.size else 1.0


def evening_power(weights: Array) -> float:
    """Return the first of 1, ½, ¼, … to which the weights can be raised without spanning too much."""
    power = 1.0
    while weight_spread(weights**power) > WIDE_WEIGHTS:
        power /= 2
    return power
