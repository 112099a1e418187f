"""The types in which an output holds its values, and the range of values that an integer type spans."""

import logging
import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from .. import _checks
from .._checks import Array

Pixel = np.dtype[Any]
Range = tuple[float, float]

FLOAT32, UINT16, UINT8 = np.dtype("<f4"), np.dtype("<u2"), np.dtype("u1")
TYPE_OPTION, RANGE_OPTION = "output_type= / --output-type", "value_range= / --range"

_TAIL_PERCENT = 0.01  # of a slice's pixels, at either end, do not set the range
# Room beyond the sample, as a share of its span, for slices that it missed. Sixteen bits have steps to spare.
_HEADROOM = {UINT8: 0.1, UINT16: 0.5}
_DIGITS = 3  # of the span, so that the printed range is the one in use
_MUCH_CLIPPED = 0.01  # of the values


def checked_type(value: Any) -> Pixel:
    is_numpys = isinstance(value, type | np.dtype)
    name = _checks.choice(
        TYPE_OPTION, np.dtype(value).name if is_numpys else value, ("float32", "uint16", "uint8")
    )
    return np.dtype(name).newbyteorder("<")


def checked_range(value: Any) -> Range:
    low, high = _checks.real_array(RANGE_OPTION, value, shape=(2,), dtype=np.float64).tolist()
    if not 0 < high - low < math.inf:
        raise ValueError(f"{RANGE_OPTION} must go from a low value to a higher one, got {low:g}:{high:g}")
    return low, high


def robust_range(images: Iterable[Array], pixel: Pixel) -> Range:
    """A range that holds nearly all values of these slices, and of others like them."""
    ends = np.array(
        [np.percentile(image, [0, _TAIL_PERCENT, 100 - _TAIL_PERCENT, 100]) for image in images], float
    )
    (least, low), (high, most) = ends[:, :2].min(axis=0), ends[:, 2:].max(axis=0)
    span = high - low or most - least or abs(most) or 1.0
    low, high = low - _HEADROOM[pixel] * span, high + _HEADROOM[pixel] * span
    if least >= 0:  # so that the air of a nonnegative image is stored as 0
        low = 0.0
    decimals = _DIGITS - 1 - math.floor(math.log10(span))
    return round(float(low), decimals), round(float(high), decimals)


def step_of(pixel: Pixel, value_range: Range) -> float:
    return (value_range[1] - value_range[0]) / np.iinfo(pixel).max


def quantised(images: Array, pixel: Pixel, value_range: Range) -> tuple[Array, int]:
    """Return the nearest integers, and how many values lie more than half a step outside the range."""
    integers, clipped, top = np.empty(images.shape, pixel), 0, np.iinfo(pixel).max
    for image, out in zip(images, integers, strict=True):  # a slice at a time, since it takes float64
        steps = np.rint((image.astype(np.float64) - value_range[0]) / step_of(pixel, value_range))
        clipped += int(np.count_nonzero((steps < 0) | (steps > top)))
        out[:] = steps.clip(0, top)
    return integers, clipped


def tell_clipping(pixel: Pixel, value_range: Range, clipped: float) -> None:
    low, high = value_range
    note = (
        f"stored the range {low:.12g}:{high:.12g} as {pixel.name}, which clips {100 * clipped:.3g}% of the values"
    )
    if clipped > _MUCH_CLIPPED:
        _checks.warn(f"{note}; to keep those, give a wider {RANGE_OPTION}")
    else:
        logging.getLogger("ctl0").info(note)
