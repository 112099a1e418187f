"""The checks around a recipe: the data's range, outliers, weights and levels before it runs, and the fit after."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .. import _checks
from ..calibration.corrections.counts import find_offset
from ..calibration.diagnosis.causes import POOR_MISFIT, poor_fit_warning
from ..calibration.diagnosis.outliers import without_outliers
from ..calibration.diagnosis.pilot import Sinogram, affordable_pilot
from ..calibration.diagnosis.verdict import DOUBTFUL_MISFIT
from ..geometry.beam import rays_of
from ..geometry.footprint import Footprint
from ..scans.measurement import Measurement, Source
from ..scans.scan import NO_OUTLIERS, Scan, binning_of, is_screened, unchecked_scan
from ..scans.symptoms import WIDE_WEIGHTS, evening_power, looks_like_intensity, weight_spread
from .checking import with_defaults
from .methods.steered import CONE_ITERATIONS
from .planner import plane_of
from .runner import Outcome
from .settings import Settings

_HARMFUL_WEIGHTS = 2 * WIDE_WEIGHTS  # so that what `load` has evened out by a few rows passes in all
_HARMFUL_OFFSET = 0.01  # of the range of the line integrals
_STRONG_LAM = 3  # a stronger prior may rightly keep an image from fitting its data


def require_solvable(measurement: Measurement, given: Mapping[str, Any]) -> None:
    if measurement.rays.has_planes:  # a VectorBeam has checked that itself
        _require_overlap(measurement.footprint)
    peak = max(float(measurement.data.max()), -float(measurement.data.min())) / measurement.grid.pixel_size
    if given.get("dtype") != "float64" and peak and not 1e-32 < peak < 1e34:
        raise ValueError(
            f"the sinogram reaches {peak:.3g} for each pixel's length, which float32 cannot work with; "
            "rescale it, or pass dtype='float64'"
        )


def _require_overlap(footprint: Footprint) -> None:
    rays, grid = footprint
    tilt, offset = rays.lines()
    normal = rays.angles_rad[:, None] - tilt[[0, -1]]
    # The image's middle, measured from the detector's two ends.
    first, last = (grid.x.mean() * np.cos(normal) + grid.y.mean() * np.sin(normal) - offset[[0, -1]]).T
    if np.maximum(-first, last).min() > grid.side * grid.pixel_size / 2 + rays.bin_size_at_axis:
        raise ValueError(
            f"no ray crosses the image: center is {rays.center:g}, and must be the 0-based bin, of "
            f"{rays.bins}, on which the rotation axis lands"
        )


def question_sign(measurement: Measurement, settings: Mapping[str, Any]) -> None:
    """Warn if the data lie mainly below zero. Mere noise does not count: it reaches as far up as down."""
    data = measurement.data
    if settings.get("nonnegative") and data.mean() < 0.1 * data.min() and -data.min() > 3 * data.max():
        _checks.warn(
            "the line integrals are mostly negative, which a nonnegative image cannot explain; "
            "take -log of the transmission, or pass nonnegative=False"
        )


def screened(scan: Scan, given: Settings) -> Scan:
    """Return the scan with its outliers masked, and warn of odd weights or levels. `outliers` turns all off."""
    if not with_defaults(given).get("outliers"):
        return scan
    _question_weights(scan)
    if not is_screened(scan):
        if (rays := rays_of(scan.geometry)).is_like_a_fan:  # otherwise a plate that fills the view looks like air
            _question_level(scan)
        if not rays.has_planes:
            return unchecked_scan(scan.sinogram, scan.geometry, scan.ray_weights, (*scan.notes, NO_OUTLIERS), True)
    return without_outliers(scan, most_work=0) if "roi" in given else without_outliers(scan)  # a region is cheap


def _question_weights(scan: Scan) -> None:
    weights = scan.ray_weights
    if weights is not None and (spread := weight_spread(weights)) > _HARMFUL_WEIGHTS:
        _checks.warn(
            f"the ray weights span many orders of magnitude: a tenth of the rays count {spread:.3g} times less "
            "than the average, so what they see comes out flattened. Even them out, as with "
            f"ray_weights=weights ** {evening_power(weights):g}"
        )


def _question_level(scan: Scan) -> None:
    row = scan.sinogram if scan.sinogram.ndim == 2 else scan.sinogram[:, scan.rows // 2]
    offset = find_offset([row], scan.geometry.angles_rad)[0].air
    if abs(offset) > _HARMFUL_OFFSET * np.ptp(row) and not looks_like_intensity(row):
        _checks.warn(
            f"the line integrals have a constant offset: the air at the edges is {offset:.4g}, not 0. "
            "Subtract that, or let ctl0.load read the saved array"
        )


def judge_fit(outcome: Outcome, lam: float, source: Source) -> None:
    """Warn if the picture does not fit its data. `source` is read only to look for the cause.

    A run that was cut short, or a strong prior, may fit sound data poorly too. Then a pilot must agree.
    """
    if outcome.was_stopped or outcome.misfit is None or outcome.misfit <= POOR_MISFIT:
        return
    # A cone's steering never meets its tol, and has settled after its own budget.
    is_settled_cone = source.footprint.rays.crosses_slices and len(outcome.history) >= CONE_ITERATIONS
    has_converged = outcome.stop_reason == "converged" or is_settled_cone
    if not source.footprint.rays.has_planes:
        if lam <= _STRONG_LAM:
            _checks.warn(
                f"the picture does not fit its data: they differ by {outcome.misfit:.1f} times what the noise "
                "explains. Check the vectors with geometry.plot(): the centre, the direction of turning, the sign "
                "of the pitch or of the angle, and that the slices hold a flat object's whole thickness"
                + "; or allow more iterations"
                * (not has_converged)
            )
        return
    plane = plane_of(source, source.object_rows[0])
    sinogram = Sinogram.of(plane.data[:, 0], None if plane.weights is None else plane.weights[:, 0], plane.rays)
    if (has_converged and lam <= _STRONG_LAM) or affordable_pilot(sinogram).misfit > DOUBTFUL_MISFIT:
        _checks.warn(poor_fit_warning(outcome.misfit, sinogram.measurement, binning_of(plane.notes)))
