"""The kinds of fault that are fitted, each as the change to a scan that undoes it."""

import math
from dataclasses import replace
from typing import cast

import numpy as np
from scipy import ndimage

from ..._checks import Array
from ...geometry.cone_beam import MAX_TILT_DEG
from ...geometry.rays import ConeRays, FanRays, Rays
from ...scans.measurement import Measurement
from .hardening import longest_path
from .held_out import Kind

FEWEST_ROWS = 6  # fewer show nothing along the axis
_HALF_TURN_RAD = math.radians(160)  # or nearly
_WIDEST_FAN = 0.55  # the tangent of half its angle; the source must stay clear of the grid
_STEADY_TOTAL = 0.1  # views whose totals spread by less hold the whole object, so their centres of mass count
_FAINT = 0.03  # of the peak; fainter values do not count for the centre of mass, since air may be a little off


def _with_rays(scan: Measurement, **changes: object) -> Measurement:
    return replace(scan, rays=scan.rays.replace(**changes))


def _center(scan: Measurement, size: Array) -> Measurement:
    return _with_rays(scan, center=float(np.clip(scan.rays.center + size, 0, scan.rays.bins - 1)))


def _tilt(scan: Measurement, size: Array) -> Measurement:
    rays = cast(ConeRays, scan.rays)
    tilt_deg = rays.tilt_deg + math.degrees(2 * size / max(rays.rows, rays.bins))
    return _with_rays(scan, tilt_deg=float(np.clip(tilt_deg, 1 - MAX_TILT_DEG, MAX_TILT_DEG - 1)))


def _source_height(scan: Measurement, size: Array) -> Measurement:
    rays = cast(ConeRays, scan.rays)
    rows = float(size) * rays.source_to_axis / rays.field_radius
    center = rays.in_plane(rays.center_row + rows).center
    return _with_rays(scan, center_row=rays.center_row + rows, center=center)


def _fan_angle(scan: Measurement, size: Array) -> Measurement:
    """The pixels keep their size at the axis."""
    rays = cast(FanRays, scan.rays)
    half = rays.bins / 2
    opening = half * rays.bin_size / rays.source_to_detector
    wanted = np.clip(opening + 4 * size / half, 1e-3, max(opening, _WIDEST_FAN))
    factor = float(opening / wanted)
    return _with_rays(
        scan, source_to_axis=rays.source_to_axis * factor, source_to_detector=rays.source_to_detector * factor
    )


def read_at(values: Array, offsets: Array, axis: int) -> Array:
    """Cubic interpolation along an axis, at each index plus its offset."""
    count = values.shape[axis]
    places = (np.arange(count).reshape(-1, *[1] * (2 - axis)) + offsets).clip(0, count - 1)
    first = np.floor(places).astype(np.intp)
    t = (places - first).astype(values.dtype)
    a, b, c, d = (np.take_along_axis(values, (first + k).clip(0, count - 1), axis) for k in (-1, 0, 1, 2))
    return b + t / 2 * (c - a + t * (2 * a - 5 * b + 4 * c - d + t * (3 * (b - c) + d - a)))


def slant_per_size(bins: int) -> float:
    """The tangent of the slant over the source's distance in bins."""
    return 8 / bins**2


def _slant(scan: Measurement, size: Array) -> Measurement:
    """The nearer side of a slanted detector shows the object smaller."""
    rays = scan.rays
    across, along = np.arange(rays.bins)[None, None] - rays.center, np.arange(rays.rows)[:, None] - rays.center_row
    growth = size * across * slant_per_size(rays.bins)
    data = read_at(scan.data, across * growth, 2)
    return replace(scan, data=read_at(data, along * growth, 1) if rays.crosses_slices else data)


def hardening_coefficient(scan: Measurement, size: Array) -> float:
    """The a of p + a·p². A size of 1 lengthens the longest paths by a quarter."""
    return max(float(size), -1) / 4 / (longest_path(scan.data) or 1)


def _hardening(scan: Measurement, size: Array) -> Measurement:
    """The data keep their level, since other values would be easier or harder to predict."""
    paths = np.maximum(scan.data, 0)
    bend = hardening_coefficient(scan, size) * paths
    level = 1 + (bend * paths**2).sum() / ((paths**2).sum() or 1)
    weights = (level / np.maximum(1 + 2 * bend, 0.1)) ** 2
    return replace(
        scan, data=scan.data * (1 + bend) / level, weights=weights * (1 if scan.weights is None else scan.weights)
    )


def _sideways(scan: Measurement, sizes: Array) -> Measurement:
    return _with_rays(scan, shifts=sizes + (0 if scan.rays.shifts is None else scan.rays.shifts))


def _along_the_axis(scan: Measurement, sizes: Array) -> Measurement:
    return replace(scan, data=read_at(scan.data, sizes[:, None, None], 1))


def _angles(scan: Measurement, sizes: Array) -> Measurement:
    return _with_rays(scan, angles_rad=scan.rays.angles_rad + 4 * sizes / scan.rays.bins)


def _arc(scan: Measurement, size: Array) -> Measurement:
    from_middle = scan.rays.angles_rad - scan.rays.angles_rad.mean()
    return _angles(scan, size * from_middle / (np.abs(from_middle).max() or 1))


def _centers_of_mass(scan: Measurement) -> Array | None:
    """Of a whole object they lie on a sine, so all else is motion. None if the object is cut off."""
    views = scan.data.mean(axis=1)
    smooth = ndimage.gaussian_filter1d(views, 1.0, mode="nearest")
    mass = np.where(ndimage.maximum_filter1d(smooth, 5) > _FAINT * smooth.max(), views, 0)
    totals = mass.sum(axis=1)
    if not totals.std() < _STEADY_TOTAL * totals.mean() or totals.min() <= 0:
        return None
    return mass @ np.arange(scan.rays.bins) / totals - scan.rays.center


def _constant(angles_rad: Array) -> Array:
    return np.ones((len(angles_rad), 1))


def _sines(angles_rad: Array) -> Array:
    """A constant shift is the centre's, and a·cos φ + b·sin φ only moves the whole object."""
    return np.column_stack([_constant(angles_rad), np.cos(angles_rad), np.sin(angles_rad)])


CENTER = Kind("a wrong centre", _center)
TILT = Kind("a tilted axis", _tilt, needed=0.97)
# A thin layer is rendered best in the source's plane, and would draw that plane to it.
SOURCE_HEIGHT = Kind("the source's height", _source_height, needed=0.75, blur=(1.5, 0))
SIDEWAYS = Kind("motion sideways", _sideways, unseen=_sines, estimate=_centers_of_mass)
AXIAL = Kind("motion along the axis", _along_the_axis, unseen=_constant)
HARDENING = Kind("beam hardening", _hardening, probe=0.6, blur=(0, 1.5))  # pixels round off a small object too
ANGLES = Kind("uneven angles", _angles, unseen=_constant, is_gradual=True)
ARC = Kind("a slightly wrong arc", _arc, probe=0.5)
FAN_ANGLE = Kind("wrong distances", _fan_angle, needed=0.75, probe=1)
SLANT = Kind("a slanted detector", _slant, needed=0.75)


def kinds_for(rays: Rays) -> list[Kind]:
    """Those that a scan with these rays can show."""
    of_a_fan = [SLANT] if isinstance(rays, FanRays) and rays.detector == "flat" else []
    # A narrower cone interpolates less between slices, so a cone's pilot would favour it.
    of_a_fan += [FAN_ANGLE] if isinstance(rays, FanRays) and not rays.crosses_slices else []
    of_a_cone = [TILT, SOURCE_HEIGHT, AXIAL] if rays.crosses_slices and rays.rows >= FEWEST_ROWS else []
    # Over a short arc, stretching the angles only stretches the object.
    of_an_arc = [ARC] if np.ptp(rays.angles_rad) > _HALF_TURN_RAD else []
    return [SIDEWAYS, HARDENING, ANGLES, *of_an_arc, *of_a_fan, *of_a_cone]
