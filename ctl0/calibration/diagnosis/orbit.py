"""Where a cone beam's axis lands, how it leans, and which way the stage turns.

With any of them wrong, no volume explains all the views. So a small copy of the scan is reconstructed, and the
centre and the tilt are moved until its residual is least, by Gauss and Newton's method. This needs neither a full
turn nor opposite views.
"""

import dataclasses
import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..._checks import Array
from ...geometry.cone_beam import MAX_TILT_DEG
from ...geometry.footprint import over_the_field
from ...geometry.grid import rescaled
from ...geometry.rays import ConeRays
from ...scans.measurement import Measurement
from ...solvers.convex import tv_solver
from ...solvers.levels import levels
from ...solvers.scan_problem import pose
from ..axis.center import Estimate, estimate_center

_ITERATIONS, _LAM = 8, 1.0
_COARSE_BINS = 56  # a wider copy is first fitted at half its size, which reaches farther and costs an eighth
_FEWEST_ROWS = 6  # fewer do not show a tilt
_PROBE = 0.25  # bins; the residual's slopes come from moving the axis, or its ends, by this much
_LONGEST_STEP, _SETTLED = 3.0, 0.01  # bins
_MOST_STEPS = 8
_SMOOTHING = 0.8  # bins; how well noise is fitted depends on the interpolation, which must not count
_ALIKE = 4 * math.pi * _SMOOTHING**2  # so many smoothed values of the noise are worth one
_OUTLIER_SIGMAS = 4
_SURE_SIGMAS = 4
_LEAST_LEAN = 0.04  # bins; pixels alone can move the fit's ends so far
_STILL_LIKELY = 1.15  # a direction that starts with more than this times the least error is given up
_OTHER_WAY = 0.98  # the other direction is believed if it leaves at most this share of the error


class Orbit(NamedTuple):
    center: Estimate  # at the rays' `center_row`
    tilt_deg: float
    is_reversed: bool  # the stage turns against the rays' angles


class _Fit:
    """The residual of a quick reconstruction, as a function of the geometry."""

    def __init__(self, stack: Array, cone: ConeRays) -> None:
        measurement = Measurement(stack, None, cone, over_the_field(cone))
        settings = levels([measurement.in_plane(int(np.argmax(stack.std(axis=(0, 2)))))])
        usual = {"dtype": "float32", "support": True, "nonnegative": bool(stack.mean() > 0)}
        self._problem = pose(measurement, settings | usual)
        # The problem may have guessed bins beside the measured ones.
        self._first, self._bins = round(self._problem.rays.center - cone.center), cone.bins
        self._deg_per_bin = math.degrees(2 / max(cone.rows, cone.bins))
        self._start = np.array([cone.center, cone.tilt_deg])
        self.first_residual = self.residual(*self._start)

    def residual(self, center: float, tilt_deg: float) -> Array:
        rays = self._problem.rays.replace(center=center + self._first, tilt_deg=tilt_deg)
        problem = dataclasses.replace(self._problem, rays=rays)
        solver = tv_solver(problem, {"coupling": 1.0})
        for _ in itertools.islice(solver.states(_LAM), _ITERATIONS):
            pass
        residual = (problem.data - problem.forward(solver.image))[..., self._first :][..., : self._bins]
        return ndimage.gaussian_filter(residual, (0, _SMOOTHING, _SMOOTHING)).ravel().astype(np.float64)

    def refine(self, is_open: Array) -> tuple[Array, Array, float]:
        """Return the best (centre, tilt), their standard errors, and the RMS residual. Only the open ones move."""
        units, errors = np.array([1.0, self._deg_per_bin]), np.zeros(2)
        place, residual, slopes, moved = self._start, self.first_residual, np.zeros(0), math.inf
        for _ in range(_MOST_STEPS * is_open.any()):
            if moved > _PROBE:  # else the last slopes still hold
                probes = np.diag(_PROBE * units)[is_open]
                slopes = np.array([self.residual(*place + probe) - residual for probe in probes]) / _PROBE
            spread = _rms(residual) or 1.0
            weighted = slopes * np.minimum(1, _OUTLIER_SIGMAS * spread / np.maximum(np.abs(residual), 1e-30))
            curvature = np.einsum("ik,jk", weighted, slopes) + 1e-12 * np.eye(len(slopes))
            step = np.zeros(2)
            step[is_open] = -np.linalg.solve(curvature, np.einsum("ik,k", weighted, residual))
            errors[is_open] = spread * np.sqrt(_ALIKE * np.diag(np.linalg.inv(curvature)))
            step = step.clip(-_LONGEST_STEP, _LONGEST_STEP)
            place = (place + step * units).clip([0, 1 - MAX_TILT_DEG], [self._bins - 1, MAX_TILT_DEG - 1])
            if (moved := np.abs(step).max()) < _SETTLED:
                break
            residual = self.residual(*place)
        return place, np.hypot(errors, _LEAST_LEAN / _SURE_SIGMAS) * units, _rms(residual)


def _rms(values: Array) -> float:
    return math.sqrt(np.mean(values**2))


def _center_by_opposites(stack: Array, cone: ConeRays) -> float:
    contrast = stack.std(axis=(0, 2))
    rows = cone.most_planar(np.flatnonzero(contrast >= contrast.max() / 2))
    estimate = estimate_center(stack[:, rows].astype(np.float64), cone.in_plane(cone.center_row))
    return estimate.center if math.isfinite(estimate.error) else cone.center


def find_orbit(stack: Array, cone: ConeRays, is_center_open: bool, is_tilt_open: bool) -> Orbit:
    """Fit line integrals (view, row, bin) of about a hundred bins at most. `cone` has what is not open."""
    is_open = np.array([is_center_open, is_tilt_open and cone.rows >= _FEWEST_ROWS])
    factor = 2 if cone.bins > _COARSE_BINS and cone.rows >= 2 * _FEWEST_ROWS else 1
    small = cone.pooled(factor)
    pooled = stack[:, : small.rows * factor, : small.bins * factor]
    pooled = pooled.reshape(cone.views, small.rows, factor, small.bins, factor).mean(axis=(2, 4))
    turns = [small.replace(angles_rad=sign * small.angles_rad) for sign in (1, -1)]
    turns = (
        [turn.replace(center=_center_by_opposites(pooled, turn)) for turn in turns] if is_center_open else turns
    )
    fits = [_Fit(pooled, turn) for turn in turns]
    least = min(_rms(fit.first_residual) for fit in fits)
    ends = [fit.refine(is_open & (_rms(fit.first_residual) < _STILL_LIKELY * least)) for fit in fits]
    is_reversed = ends[1][2] < _OTHER_WAY * ends[0][2]
    (center, tilt_deg), errors, _ = ends[is_reversed]
    if factor > 1:
        center = rescaled(center, factor)
        cone = cone.replace(angles_rad=-cone.angles_rad if is_reversed else cone.angles_rad)
        if is_open.any():
            (center, tilt_deg), errors, _ = _Fit(stack, cone.replace(center=center, tilt_deg=tilt_deg)).refine(
                is_open
            )
    if is_open[1]:
        tilt_deg = round(tilt_deg, 3) if abs(tilt_deg) > _SURE_SIGMAS * errors[1] else 0.0
    return Orbit(Estimate(float(center), float(errors[0])), float(tilt_deg), bool(is_reversed))
