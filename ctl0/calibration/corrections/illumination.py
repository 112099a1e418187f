"""For a scan with no flats: the beam's smooth profile, from the air around the object, and its unlit corners."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..._checks import Array
from .counts import minus_log

_SIDE = 48  # the profile is fitted to about this many blocks each way
_SMOOTH = 0.03  # the beam changes less from block to block, and an outline more
_SIGMAS = 4
_SIDES_AGREE = 0.4  # in line integrals; a darker side of the detector is covered by the object
_LEAST_AIR = 0.08  # of the frame
# The beam is uneven if it spans this share of the object's depth. A dome of more may be the object.
_UNEVEN, _CURVED = 0.015, 0.5
_BEYOND = 0.3  # of the span
_UNLIT, _LIT = 0.3, 0.7  # of the brightest value
_MOST_UNLIT = 0.4  # of the frame


class Beam(NamedTuple):
    profile: Array  # (row, bin)
    unevenness: float  # 0 if it is taken as even
    has_covered_rows: bool  # the first or the last show no air


def unlit_pixels(brightest: Array) -> Array:
    """Mark what a collimator shades, given each pixel's brightest value.

    Its shadow holds opposite corners, and air begins right beside it. Beside the dark rim of line integrals,
    values rise slowly or fall again.
    """
    none, top = np.zeros(brightest.shape, bool), np.quantile(brightest, 0.95)
    corners = brightest[[0, -1, 0, -1], [0, -1, -1, 0]].reshape(2, 2) < _UNLIT * top
    if min(brightest.shape) < 8 or not corners.all(axis=1).any():
        return none
    labels = ndimage.label(brightest < _UNLIT * top)[0]
    dark = np.isin(labels, labels[[0, -1, 0, -1], [0, -1, -1, 0]]) & (labels > 0)
    width = max(2, brightest.shape[1] // 30)
    steps = ndimage.distance_transform_cdt(~dark)
    bands = [brightest[(steps - 1) // width == index] for index in (0, 1)]
    if dark.mean() > _MOST_UNLIT or not all(band.size and np.quantile(band, 0.75) > _LIT * top for band in bands):
        return none
    return steps <= 1 + brightest.shape[1] // 100  # with the half shadow


def _clear_blocks(frames: Array) -> Array:
    """The median of each block in its second brightest view, since things pass by. NaN where a part is unlit."""
    height, width = (math.ceil(size / _SIDE) for size in frames.shape[1:])
    rows, bins = frames.shape[1] // height, frames.shape[2] // width
    blocks = [
        np.median(frame[: rows * height, : bins * width].reshape(rows, height, bins, width), axis=(1, 3))
        for frame in frames
    ]
    return np.sort(blocks, axis=0)[-min(2, len(frames))]


def _air(attenuation: Array) -> Array:
    """At each side of the detector, the brightest area that holds no outline."""
    smooth = ndimage.median_filter(np.nan_to_num(attenuation, nan=np.nanmax(attenuation)), 3, mode="nearest")
    steps = ndimage.morphological_gradient(smooth, 3) / 2
    labels = ndimage.label((steps < _SMOOTH + _SIGMAS * np.quantile(steps, 0.1)) & np.isfinite(attenuation))[0]
    levels = {}
    for side in np.array_split(labels, 8, axis=1)[::7]:
        if len(areas := np.unique(side[side > 0])):
            medians = ndimage.median(smooth, labels, areas)
            levels[areas[np.argmin(medians)]] = np.min(medians)
    return np.isin(labels, [area for area, level in levels.items() if level < min(levels.values()) + _SIDES_AGREE])


def _terms(shape: tuple[int, ...], extent: tuple[float, ...] = (1, 1)) -> list[Array]:
    """Those of a quadratic, at the middles of cells that cover the share `extent` of the detector."""
    v, u = np.ix_(*((np.arange(size) + 0.5) / size * part - 0.5 for size, part in zip(shape, extent, strict=True)))
    return [np.ones((1, 1)), v, v**2, u, u * v, u**2]


def beam_profile(frames: Array) -> Beam | None:
    """Fit a quadratic to the air in some views of intensities. None if it shows too little air, or no object."""
    attenuation = minus_log(_clear_blocks(frames))
    attenuation[np.isinf(attenuation)] = np.nan
    if (
        attenuation.shape[1] < 16
        or not np.isfinite(attenuation).any()
        or (air := _air(attenuation)).mean() < _LEAST_AIR
    ):
        return None
    extent = tuple(
        cells * math.ceil(size / _SIDE) / size for cells, size in zip(air.shape, frames.shape[1:], strict=True)
    )
    # Air on one side alone does not tell how the beam goes on across the detector.
    count = 6 if all(half.any() for half in np.array_split(air, 2, axis=1)) else 3
    terms = np.stack(np.broadcast_arrays(*_terms(air.shape, extent))[:count], axis=2)
    has_covered_rows = not (air[0].any() and air[-1].any())
    for _ in range(3):  # without the object's faint rim
        factors = np.linalg.lstsq(terms[air], attenuation[air], rcond=1e-2)[0]
        left = attenuation - terms @ factors
        air &= left <= 2 * (scatter := left[air].std()) + 1e-9
    span, depth = np.ptp((terms @ factors)[air]), np.nanquantile(left, 0.99)
    is_dome = count < 6 or factors[-1] < 0  # darker in the middle, as a wide object is and no beam
    if not max(span * is_dome, _SIGMAS * scatter) < _CURVED * depth:
        return None
    if span < max(_UNEVEN * depth, _SIGMAS * scatter):
        return Beam(np.exp(-attenuation[air].mean(keepdims=True)), 0.0, has_covered_rows)
    fitted = sum(factor * term for factor, term in zip(factors, _terms(frames.shape[1:]), strict=False))
    seen = (terms @ factors)[air]  # behind the object, the fit may go only a little past what the air shows
    return Beam(
        np.exp(-np.clip(fitted, seen.min() - _BEYOND * span, seen.max() + _BEYOND * span)),
        1 - math.exp(-span),
        has_covered_rows,
    )
