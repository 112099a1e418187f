"""How far the sample had moved sideways in each view.

Each view is matched to the projection of a pilot reconstruction, and the pilot is made again with those shifts.
Shifts that follow a·cos φ + b·sin φ only move the whole object. The data cannot show them, so they are left out.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..._checks import Array
from ...geometry.rays import Rays
from .pilot import Pilot, Sinogram, fit

_SMOOTHING = 1.0  # bins; views are blurred by this before they are matched, so that pixels play no part
_REACH = 0.1  # of the detector's width: the largest shift that one round looks for
_MOST_ROUNDS = 12
_SETTLED = 0.01  # bins; the rounds end when the shifts change by less
# Motion is looked into if shifts would remove this share of the squared residual. Noise alone gives them
# about one bin's share, which is allowed for this many times.
_PROMISING, _CHANCE = 0.1, 8
# It is believed if the shifts leave at most this share of the pilot's error, and exceed this many bins.
_CLEARLY_BETTER, _LEAST_MOTION = 0.85, 0.08
_STEADY_TOTAL = 0.1  # views whose totals spread by less hold the whole object, so their centres of mass count
_FAINT = 0.03  # of the peak; fainter values do not count for the centre of mass, since air may be a little off


@dataclass(frozen=True)
class Alignment:
    pilot: Pilot  # its rays has the centre and the shifts
    is_clear: bool  # the shifts explain the data clearly better than none


def suggests_motion(pilot: Pilot) -> bool:
    """Whether moving the views would explain much of what the pilot does not."""
    data = pilot.data
    slope = _blurred(np.gradient(pilot.predicted, axis=1))
    residual, weights = _blurred(pilot.residual), _blurred(data.weights)
    explained = (weights * slope * residual).sum(axis=1) ** 2 / ((weights * slope**2).sum(axis=1) + 1e-300)
    return bool(explained.sum() > (_PROMISING + _CHANCE / data.rays.bins) * (weights * residual**2).sum())


def align(still: Pilot) -> Alignment:
    """Find the shifts for the data of a pilot that had none."""
    data, pilot = still.data, still
    used = np.asarray(data.weights.any(axis=1))
    if (centers := _centers_of_mass(data)) is not None:
        start = fit(data.with_rays(_moved(data.rays, centers, used)))
        pilot = min(pilot, start, key=lambda each: each.error)
    for _ in range(_MOST_ROUNDS):
        rays, steps = pilot.data.rays, _steps(pilot)
        centers = rays.center + steps + (0 if rays.shifts is None else rays.shifts)
        better = fit(data.with_rays(_moved(rays, centers, used)))
        if better.error > pilot.error:
            break
        pilot = better
        if steps[used].std() < _SETTLED:
            break
    shifts = pilot.data.rays.shifts
    has_moved = shifts is not None and shifts.std() > _LEAST_MOTION
    return Alignment(pilot, has_moved and pilot.error < _CLEARLY_BETTER * still.error)


def straightened(data: Sinogram, shifts: Array) -> Sinogram:
    """Resample the views as if they had not moved. That blurs them, so it serves for checks only."""
    views, bins = np.indices(data.values.shape, float)
    at = views, bins + shifts[:, None]
    sinogram, weights = (
        ndimage.map_coordinates(x, at, order=1, mode="nearest") for x in (data.values, data.weights)
    )
    return Sinogram(sinogram, weights, data.rays.replace(shifts=None))


def _blurred(values: Array) -> Array:
    return ndimage.gaussian_filter1d(values, _SMOOTHING, axis=1, mode="nearest")


def _moved(rays: Rays, centers: Array, used: Array) -> Rays:
    """Split the bin on which the axis lands in each view into one centre and the shifts."""
    angles = rays.angles_rad
    basis = np.column_stack([np.ones_like(angles), np.cos(angles), np.sin(angles)])
    weights = np.linalg.lstsq(basis[used], centers[used] - rays.center, rcond=1e-3)[0]
    shifts = np.where(used, centers - rays.center - basis @ weights, 0).clip(-rays.bins, rays.bins)
    return rays.replace(center=np.clip(rays.center + weights[0], 0, rays.bins - 1), shifts=shifts)


def _centers_of_mass(data: Sinogram) -> Array | None:
    """Of a whole object they lie on a sine, so all else is motion. None if the object is cut off."""
    smooth = _blurred(data.values)
    mass = np.where(ndimage.maximum_filter1d(smooth, 5) > _FAINT * smooth.max(), data.values, 0)
    totals = mass.sum(axis=1)
    if not totals.std() < _STEADY_TOTAL * totals.mean() or totals.min() <= 0:
        return None
    return mass @ np.arange(data.rays.bins) / totals


def _steps(pilot: Pilot) -> Array:
    """By how many bins each view lies to the right of the pilot's projection."""
    measured, predicted = _blurred(pilot.data.values), _blurred(pilot.predicted)
    weights, bins = _blurred(pilot.data.weights), measured.shape[1]
    reach = math.ceil(_REACH * bins)
    padded = np.pad(predicted, ((0, 0), (reach, reach)), "edge")
    # First the best whole number of bins, then a Gauss–Newton step from there.
    moved = np.lib.stride_tricks.sliding_window_view(padded, bins, axis=1)[:, ::-1]
    costs = [(weights * (measured - moved[:, index]) ** 2).sum(axis=1) for index in range(2 * reach + 1)]
    best = np.argmin(costs, axis=0)
    nearest = moved[np.arange(len(best)), best]
    slope = np.gradient(nearest, axis=1)
    rest = -(weights * slope * (measured - nearest)).sum(axis=1) / ((weights * slope**2).sum(axis=1) + 1e-300)
    return best - reach + rest.clip(-1, 1)
