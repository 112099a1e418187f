"""Calibrate a cone's file: its orbit from a small copy, and the rest from the rows near the source's plane."""

import dataclasses
import math

import numpy as np

from ... import _checks
from ..._checks import Array
from ...calibration.axis.center import Estimate
from ...calibration.corrections.warp import Warp
from ...calibration.diagnosis.orbit import Orbit, find_orbit
from ...calibration.diagnosis.pilot import Sinogram, can_compare_views
from ...geometry.footprint import footprint_of, over_the_field
from ...geometry.grid import rescaled
from ...geometry.rays import ConeRays
from ...scans.options import Options
from .detector import Detector
from .file_calibration import Cause, FileCalibration
from .findings import Findings

# The small copy has at most so many views, and bins. A large scan needs a finer tilt, and can afford more.
_VIEWS, _BINS, _LARGE, _BINS_IF_LARGE = 48, 64, 400, 96
_TALLEST = 1.5  # it may have this many times as many rows
_SAMPLED_ROWS = 3
_FLAT_ENOUGH = 2.0  # slices; rows that cross more contradict a fan's pilot, even in a sound scan


def calibrate_cone(
    detector: Detector,
    cone: ConeRays,
    options: Options,
    object_rows: Array,
    is_direction_open: bool,
    misread: Cause,
) -> Findings:
    """`cone` has all the detector's rows, and any centre and tilt that the user gave.

    `object_rows` are rows that show the object and lie near the plane of the source, where a row is nearly a fan.
    """
    orbit, notes = _orbit(detector, cone, options), []
    if orbit.is_reversed and is_direction_open:
        notes.append("the stage turns the other way, as the views show, so the angles are negated")
    elif orbit.is_reversed:
        _checks.warn("the cone beam fits the views better if the stage turns the other way; negate the angles")
    if orbit.tilt_deg:
        how = "as given" if options.tilt_deg else "found from the data"
        notes.append(f"the axis has a tilt of {orbit.tilt_deg:.3f}°, {how}; the centre is that at center_row")
    if orbit.is_reversed:
        detector = dataclasses.replace(detector, angles_rad=-detector.angles_rad)
    cone = cone.replace(angles_rad=detector.angles_rad)
    warp, fan = Warp(None, orbit.tilt_deg, orbit.center.center, cone.center_row), cone.in_plane(cone.center_row)
    nearest = sorted(object_rows.tolist(), key=lambda row: abs(row - cone.center_row))[:_SAMPLED_ROWS]
    rows = {row: Sinogram(*detector.aligned_row(row, warp), fan) for row in nearest}
    calibration = _CentralRows(detector, fan, dataclasses.replace(options, tilt_deg=0.0), rows, warp)
    calibration.orbit_center, calibration.pooled = orbit.center, _pooling(cone)
    calibration.can_compare &= footprint_of(cone, over_the_field(cone)).rise(nearest[0]) <= _FLAT_ENOUGH
    found = calibration.findings(False, misread)
    return dataclasses.replace(
        found,
        tilt_deg=orbit.tilt_deg,
        is_reversed=orbit.is_reversed and is_direction_open,
        notes=[*found.notes, *notes],
    )


class _CentralRows(FileCalibration):
    orbit_center: Estimate
    pooled: int

    def _center(self) -> Estimate:
        """The rows have all their bins. They win over a pooled copy if they agree with it and are surer."""
        if self._options.center is not None or not math.isfinite(self.orbit_center.error):
            return super()._center()
        if self.pooled == 1 or not self.can_compare:
            return self.orbit_center
        own = super()._center()
        agrees = abs(own.center - self.orbit_center.center) < self.pooled / 2
        return own if agrees and own.error < self.orbit_center.error else self.orbit_center


def _pooling(cone: ConeRays) -> int:
    return math.ceil(max(cone.bins, cone.rows / _TALLEST) / (_BINS_IF_LARGE if cone.bins > _LARGE else _BINS))


def _orbit(detector: Detector, cone: ConeRays, options: Options) -> Orbit:
    factor = _pooling(cone)
    if not can_compare_views(cone.pooled(factor)):
        return Orbit(Estimate(cone.center, math.inf), cone.tilt_deg, False)
    # Not each k-th view, which for some k would be few directions, each seen twice.
    views = np.unique(np.linspace(0, cone.views - 1, min(cone.views, _VIEWS)).round().astype(int))
    small = cone.select_views(views).pooled(factor)
    stack = detector.pooled(views, factor)
    if not np.ptp(stack):
        return Orbit(Estimate(cone.center, math.inf), cone.tilt_deg, False)
    orbit = find_orbit(stack, small, options.center is None, options.tilt_deg is None)
    center, error = orbit.center
    return orbit._replace(center=Estimate(rescaled(center, factor), error * factor))
