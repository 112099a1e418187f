"""Beam hardening, and the coefficient a for which p + a·p² undoes it.

A tube's soft photons are absorbed first, so long paths p measure too little. That shows in two ways. The views'
totals, which should all be equal, fall where the paths are long. And an even material is darker in its middle.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..._checks import Array
from ...geometry.coverage import arcs
from ...geometry.grid import Grid
from ...geometry.rays import Rays
from ...operators.ray_transform import RayTransform, fbp
from .pilot import Pilot, fit

_NOTICEABLE = 0.05  # hardening matters from where it shortens the longest path by this share
_LONGEST_QUANTILE = 0.99  # the longest path, without outliers
_SURE_SIGMAS = 6
_TOTALS_EXPLAINED, _CUPPING_EXPLAINED = 0.6, 0.5  # the share of the variance that hardening must account for
_VERY_SURE_SIGMAS = 14  # cupping this sure need account for only half as much, as in an object with texture
_UNROUND = 0.005  # an object whose views' Σp² spread by less looks the same from all sides
_FIT_ROUNDS = 3  # total variation flattens some of the cupping, so it takes several rounds to remove


class Line(NamedTuple):
    """A fit of y = constant − coefficient · x."""

    coefficient: float
    sigmas: float  # the coefficient over its standard error
    explained: float  # share of y's variance


_NOTHING = Line(0.0, 0.0, 0.0)


def stretched(line_integrals: Array, weights: Array, coefficient: float) -> tuple[Array, Array]:
    """Return p + a·p² and its weights. Stretching the values stretches their noise."""
    gain = 1 + coefficient * np.maximum(line_integrals, 0)
    return line_integrals * gain, weights / np.maximum(2 * gain - 1, 0.1) ** 2


def shortfall(pilot: Pilot) -> float | None:
    """Return by what share the longest path is too short, if the data clearly show hardening."""
    line = _clear_line(pilot)
    share = line.coefficient * float(np.quantile(pilot.predicted, _LONGEST_QUANTILE))
    return share / (1 + share) if share > _NOTICEABLE else None


def fit_coefficient(pilot: Pilot) -> float:
    """Return the coefficient that suits the data best; 0 if they show no hardening."""
    if _is_clear(by_totals := _by_totals(pilot), _TOTALS_EXPLAINED):
        return by_totals.coefficient
    coefficient, data = 0.0, pilot.data
    for _ in range(_FIT_ROUNDS):
        coefficient = max(coefficient + _by_cupping(pilot).coefficient, 0.0)
        sinogram, weights = stretched(data.values, data.weights, coefficient)
        pilot = fit(dataclasses.replace(data, values=sinogram, weights=weights))
    return coefficient


def _is_clear(line: Line, explained: float) -> bool:
    return line.sigmas > _SURE_SIGMAS and line.explained > explained


def _clear_line(pilot: Pilot) -> Line:
    if _is_clear(totals := _by_totals(pilot), _TOTALS_EXPLAINED):
        return totals
    cupping = _by_cupping(pilot)
    is_very_sure = cupping.sigmas > _VERY_SURE_SIGMAS and totals.sigmas > -_SURE_SIGMAS  # and not contradicted
    return cupping if _is_clear(cupping, _CUPPING_EXPLAINED / (2 if is_very_sure else 1)) else _NOTHING


def _line(x: Array, y: Array) -> Line:
    if len(x) < 4 or not (x.std() > 0 and y.std() > 0):
        return _NOTHING
    correlation = -float(np.corrcoef(x, y)[0, 1])
    sigmas = correlation * np.sqrt((len(x) - 2) / max(1 - correlation**2, 1e-12))
    return Line(correlation * float(y.std() / x.std()), sigmas, correlation**2)


def _by_totals(pilot: Pilot) -> Line:
    """Σ(p + a·p²) is the same in every parallel view of a whole object."""
    data = pilot.data
    if pilot.is_cut_off or not data.rays.opposite_views_mirror:
        return _NOTHING
    views = data.values[data.weights.any(axis=1)]
    squares = (views**2).sum(axis=1)
    return _line(squares, views.sum(axis=1)) if squares.std() > _UNROUND * squares.mean() else _NOTHING


_SIDE = 96  # the image is reduced to at most this many pixels for the comparison
_SOLID = 0.25  # of the densest parts; lower values are air or pores
_SAME_MATERIAL = 0.25  # values within this share of the commonest belong to the main material
_EDGE_PIXELS = 2  # its pixels this near another material do not count
_FEWEST_PIXELS = 100


def _by_cupping(pilot: Pilot) -> Line:
    """Compare the main material's shading with what hardening would give it, which is the FBP of −p²."""
    rays = pilot.data.rays
    if pilot.is_cut_off or not arcs(rays.angles_rad, np.pi).complete or pilot.image.max() <= 0:
        return _NOTHING
    factor = -(-len(pilot.image) // _SIDE)
    side = len(pilot.image) // factor
    image = pilot.image[: side * factor, : side * factor].reshape(side, factor, side, factor).mean(axis=(1, 3))
    level = np.median(image[image > _SOLID * np.quantile(image[image > 0], 0.9)])
    is_main = np.abs(image - level) < _SAME_MATERIAL * level
    inside = ndimage.binary_erosion(is_main, iterations=_EDGE_PIXELS)
    if inside.sum() < _FEWEST_PIXELS:
        return _NOTHING
    pixel, bins = factor * rays.bin_size_at_axis, 3 * side // 2
    full = Rays(angles_rad=np.arange(side) * np.pi / side, bins=bins, center=(bins - 1) / 2, bin_size=pixel)
    grid = Grid.centred((1, side, side), pixel)
    paths = RayTransform(full, grid).forward(np.where(is_main, level, image)[None])
    return _line(fbp(paths**2, full, grid, "hann")[0][inside], image[inside])
