"""FBP's back-projection for a fan, a register of pixels at a time.

Neighbouring pixels land on neighbouring bins, so a shuffle of two registers stands in for a gather.
"""

import math
from typing import Any

import numpy as np

from .._checks import Array
from .jit import helper, kernel
from .simd import (
    first_index,
    floor,
    gather,
    lane_numbers,
    lanes_of,
    load,
    maximum,
    minimum,
    pick,
    splat,
    sqrt,
    store,
)

BAND = 16  # so many rows of the image stay in cache while every view passes over them


def _arctangent_series(terms: int) -> tuple[float, ...]:
    """The polynomial in z² that gives arctan(z) / z up to |z| = 1, highest power first."""
    fit = np.polynomial.Chebyshev.interpolate(lambda s: np.arctan(s**0.5) / s**0.5, terms - 1, (0, 1))
    return tuple(fit.convert(kind=np.polynomial.Polynomial).coef[::-1].tolist())


_ARCTANGENT = _arctangent_series(9)  # to 2e-8


@helper
def _bearing(aside: Any, depth: Any, curved: bool, like: Array) -> Any:
    """Where a point lands on a detector at distance 1: the tangent of its ray's angle, or the angle itself."""
    if not curved:
        return aside / depth
    half = aside / (depth + sqrt(aside * aside + depth * depth))  # the tangent of half the angle
    total = splat(like.dtype.type(0))
    for coefficient in _ARCTANGENT:
        total = total * (half * half) + splat(like.dtype.type(2 * coefficient))
    return total * half


@helper
def _interpolate(samples: Array, offset: int, position: Any, fits: bool) -> Any:
    """`fits` says that the positions rise, by less than two registers less 3. Rounding may make them dip."""
    whole = floor(position)
    if fits:
        base = offset + first_index(whole) - 1
        low, high = load(samples, base), load(samples, base + lanes_of(samples))
        below, above = pick(low, high, whole, 1), pick(low, high, whole, 2)
    else:
        below, above = gather(samples, offset, whole), gather(samples, offset + 1, whole)
    return below + (position - whole) * (above - below)


@helper
def _density(aside: float, by_aside: float, depth: float, by_depth: float, size: int) -> float:
    """The most by which the tangent of a ray's angle rises from pixel to pixel, along a line and just past it."""
    return (by_aside * depth - aside * by_depth) / min(depth - by_depth, depth + size * by_depth) ** 2


@kernel
def back_project_fans(
    views: Array,
    angles: Array,
    x: Array,
    y: Array,
    pixel_size: float,
    source: float,
    bins_per_radian: float,
    center: float,
    bins: int,
    curved: bool,
    out: Array,
    start: int,
    stop: int,
) -> None:
    """Add to rows `start` to `stop`, weighting each view by (source / distance)². Rows fill whole registers.

    `views` is (view, 2, bin): each forwards and backwards, between a register of zeros and two more.
    """
    size, lanes, real = len(x), lanes_of(out), out.dtype.type
    zero, last, end = splat(real(0)), splat(real(bins - 1)), splat(real(size - 1))
    for top in range(start, stop, BAND):
        for view in range(len(angles)):
            cos, sin = math.cos(angles[view]) / source, math.sin(angles[view]) / source
            by_aside, by_depth = splat(real(pixel_size * cos)), splat(real(-pixel_size * sin))
            for row in range(top, min(top + BAND, stop)):
                aside, depth = x[0] * cos + y[row] * sin, 1 - x[0] * sin + y[row] * cos
                density = bins_per_radian * _density(aside, pixel_size * cos, depth, -pixel_size * sin, size)
                fits, backwards = abs(density) * (lanes - 1) < 2 * lanes - 3.1, density < 0
                central = splat(real(bins - 1 - center if backwards else center))
                zoom = splat(real(-bins_per_radian if backwards else bins_per_radian))
                offset, pixel = (2 * view + backwards) * views.shape[2] + lanes, lane_numbers(out)
                for cell in range(row * out.shape[1], (row + 1) * out.shape[1], lanes):
                    inside = minimum(end, pixel)
                    asides, depths = splat(real(aside)) + by_aside * inside, splat(real(depth)) + by_depth * inside
                    position = minimum(last, maximum(zero, central + zoom * _bearing(asides, depths, curved, out)))
                    squared = depths * depths + asides * asides if curved else depths * depths
                    store(out, cell, load(out, cell) + _interpolate(views, offset, position, fits) / squared)
                    pixel = pixel + splat(real(lanes))
