"""Beam hardening, and the coefficient a for which p + a·p² undoes it.

A tube's soft photons are absorbed first, so long paths p measure too little. The views of a round object agree all
the same, so no held-out view can show it there. But an even material is then darker in its middle.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..._checks import Array
from ...geometry.grid import Grid
from ...geometry.rays import Rays
from ...operators.ray_transform import RayTransform, fbp

_SIDE = 96  # the image is reduced to at most this many pixels for the comparison
_SOLID = 0.25  # of the densest parts; lower values are air or pores
_SAME_MATERIAL = 0.25  # values within this share of the commonest belong to the main material
_EDGE_PIXELS = 2  # its pixels this near another material do not count
_FEWEST_PIXELS = 100
_EXPLAINED = 0.55  # hardening must account for this share of the material's variance


def stretched(line_integrals: Array, weights: Array, coefficient: float) -> tuple[Array, Array]:
    """Return p + a·p² and its weights. Stretching the values stretches their noise."""
    gain = 1 + coefficient * np.maximum(line_integrals, 0)
    return line_integrals * gain, weights / np.maximum(2 * gain - 1, 0.1) ** 2


def longest_path(line_integrals: Array) -> float:
    """Without outliers."""
    return max(float(np.quantile(line_integrals[::4], 0.99)), 0.0)


class Cupping(NamedTuple):
    coefficient: float = 0.0
    is_clear: bool = False


def cupping(image: Array, pixel_size: float) -> Cupping:
    """Compare the shading of a slice's main material with what hardening would give it: the FBP of −p²."""
    if image.max() <= 0:
        return Cupping()
    factor = -(-min(image.shape) // _SIDE)
    side = min(image.shape) // factor
    image = image[: side * factor, : side * factor].reshape(side, factor, side, factor).mean(axis=(1, 3))
    level = np.median(image[image >= _SOLID * np.quantile(image[image > 0], 0.9)])
    is_main = np.abs(image - level) < _SAME_MATERIAL * level
    inside = ndimage.binary_erosion(is_main, iterations=_EDGE_PIXELS)
    if inside.sum() < _FEWEST_PIXELS:
        return Cupping()
    pixel, bins = factor * pixel_size, 3 * side // 2
    full = Rays(angles_rad=np.arange(side) * np.pi / side, bins=bins, center=(bins - 1) / 2, bin_size=pixel)
    grid = Grid.centred((1, side, side), pixel)
    paths = RayTransform(full, grid).forward(np.where(is_main, level, image)[None])
    expected, shading = -fbp(paths**2, full, grid, "hann")[0][inside].astype(np.float64), image[inside]
    if not (expected.std() > 0 and shading.std() > 0):
        return Cupping()
    correlation = float(np.corrcoef(expected, shading)[0, 1])
    return Cupping(correlation * float(shading.std() / expected.std()), correlation > _EXPLAINED**0.5)
