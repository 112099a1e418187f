"""Calibrate a file whose rows are slices: find its centre, motion, tilt and hardening, or name a mistake."""

import dataclasses
import math

import numpy as np

from ... import _checks
from ..._checks import Array
from ...calibration.axis.center import Estimate
from ...calibration.corrections.air import find_edges
from ...calibration.diagnosis import row_totals
from ...calibration.diagnosis.pilot import can_compare_views
from ...scans.options import Options, option
from .findings import Findings
from .judging import Misread, diagnose_rows, report
from .sampled_rows import SampledRows

_SCREENED_PAIRS = 8  # of neighbouring views tell whether all views need reading for motion along the axis
_JITTER = 0.3  # neighbouring views' shifts differ by this share of all shifts' spread, where a sample jitters


def calibrate_slices(upright: SampledRows, options: Options, may_be_radians: bool, misread: Misread) -> Findings:
    rays, (rows, strips, hint) = upright.rays, aligned_along_the_axis(upright, options)

    def center_of(rows: SampledRows, shifts: Array | None = None) -> Estimate:
        given = options.binned_center(rays.bins)
        return rows.center(shifts) if given is None else Estimate(given, 0.0)

    def turned(slope: float, center: float) -> SampledRows:
        warp = dataclasses.replace(rows.warp, tilt_deg=math.degrees(math.atan(slope)), center=center)
        if strips is not None:
            warp = dataclasses.replace(
                warp, row_shifts=row_totals.axial_shifts(warp.levelled(strips, rays.bins), rays.angles_rad)[0]
            )
        return rows.read(rows.detector, rays, warp, list(rows.as_read))

    found = diagnose_rows(rows, center_of(rows), options, misread)
    if found.radians and may_be_radians:
        return _as_radians(upright, options, misread)
    if found.is_mistake:
        rows, strips = upright, None

    def drift_at(slope: float) -> tuple[float, float] | None:
        centers = (turned(slope, found.center.center) if slope else rows).centers(found.shifts)
        return row_totals.drift(list(rows.as_read), centers, rays.bins)

    slope = math.tan(math.radians(options.tilt_deg or 0))
    if slope and rows.detector.rows < 2:
        raise ValueError(
            f"{option('tilt_deg')} is {options.tilt_deg:g}, but a single row cannot be turned; leave it out"
        )
    if options.tilt_deg is None and can_compare_views(rays) and not found.is_mistake and len(rows.as_read) > 1:
        slope = row_totals.upright_slope(drift_at, rows.detector.rows, hint)
    if slope:
        center = found.center
        for _ in range(2):  # the rows are turned about the centre, which is clearer once they are turned
            center = center_of(level := turned(slope, center.center), found.shifts)
        rows = level
        if not found.is_mistake:
            found = diagnose_rows(rows, center, dataclasses.replace(options, align=False), None, found.shifts)
    tilt_deg = options.tilt_deg or rows.warp.tilt_deg
    findings = report(found, rows, options, tilt_deg)
    if not tilt_deg:
        return findings
    note = (
        f"turned the projections for an axis with a tilt of {tilt_deg:.3f}°"
        f"{', as given' * bool(options.tilt_deg)}; the centre is that of the middle row in use"
    )
    return dataclasses.replace(findings, notes=[*findings.notes, note])


def _as_radians(rows: SampledRows, options: Options, misread: Misread) -> Findings:
    _checks.warn(
        "the file's angles state no unit, and fit the views as radians but not as degrees, so they are "
        "read as radians; to say so, mark them 'radians' or pass them as angles_rad="
    )
    rays = rows.rays.replace(angles_rad=np.rad2deg(rows.rays.angles_rad))
    rows = SampledRows(
        dataclasses.replace(rows.detector, angles_rad=rays.angles_rad), rays, rows.warp, rows.as_read
    )
    return dataclasses.replace(calibrate_slices(rows, options, False, misread), radians=True)


def aligned_along_the_axis(rows: SampledRows, options: Options) -> tuple[SampledRows, Array | None, float | None]:
    """Also return the strips of all views if the sample moved, or else the slope that its totals show."""
    detector, rays, hint = rows.detector, rows.rays, None
    # In a fan the rows of a real detector are a cone's, in which details do move up and down.
    is_open = options.align or (rays.opposite_views_mirror and options.align is None)
    if not (is_open and detector.rows >= row_totals.FEWEST_ROWS and can_compare_views(rays)):
        return rows, None, None
    if not options.align:
        firsts = np.unique(np.linspace(0, rays.views - 2, _SCREENED_PAIRS).astype(int) // 2 * 2)
        strips = detector.strips(views := np.ravel([firsts, firsts + 1], "F"))
        # The totals of an object that is cut off change with the angle too, but smoothly.
        is_whole = all(
            edge and edge.always_clear for data in rows.as_read.values() for edge in find_edges(data.values)
        )
        hint = row_totals.slope_by_totals(strips, rays.angles_rad[views], rays.bins) if is_whole else None
        shifts, is_clear = row_totals.axial_shifts(strips, rays.angles_rad[views])
        if not (is_clear and (is_whole or np.median(np.abs(shifts[::2] - shifts[1::2])) > _JITTER * shifts.std())):
            return rows, None, hint
    shifts, is_clear = row_totals.axial_shifts(strips := detector.strips(np.arange(rays.views)), rays.angles_rad)
    return (rows.rewarped(row_shifts=shifts), strips, None) if is_clear or options.align else (rows, None, hint)
