"""Calibrate a cone's file: on a small copy of the whole, and then on the rows near the source's plane."""

import dataclasses
import math
from typing import NamedTuple, cast

import numpy as np
from scipy import ndimage

from ..._checks import Array
from ...calibration.axis.center import Estimate, estimate_center
from ...calibration.corrections.stripes import remove_stripes
from ...calibration.corrections.warp import Warp
from ...calibration.diagnosis import guesses, kinds
from ...calibration.diagnosis.coarse import Coarse, on_its_field, pooled, spread_views
from ...calibration.diagnosis.fitting import probe, refine
from ...calibration.diagnosis.hardening import stretched
from ...calibration.diagnosis.held_out import Pilots, Trial
from ...calibration.diagnosis.outliers import odd_totals
from ...calibration.diagnosis.pilot import Sinogram, can_compare_views
from ...calibration.diagnosis.stripe_check import do_stripes_help
from ...calibration.diagnosis.verdict import Guess, Verdict, diagnose, on_all_views
from ...geometry.footprint import footprint_of, over_the_field
from ...geometry.grid import rescaled
from ...geometry.rays import ConeRays
from ...readers.source import Source
from ...scans.measurement import Measurement
from ...scans.options import Options
from .detector import Detector
from .findings import Findings
from .judging import Diagnosis, Misread, diagnose_rows, judged, open_kinds, report
from .sampled_rows import SampledRows

# The small copy has at most so many views, and bins. A large scan needs a finer tilt, and can afford more.
_VIEWS, _BINS, _LARGE, _BINS_IF_LARGE = 64, 64, 400, 96
_DIAGNOSED_BINS = 56  # a wider copy is diagnosed at half its size, which reaches farther and costs an eighth
_TALLEST = 1.5  # it may have this many times as many rows
_STRONG_STRIPE = 0.04  # of the range of the values; a weaker one does not mislead the fit
_SAMPLED_ROWS = 3
_FLAT_ENOUGH = 2.0  # slices; rows that cross more contradict a fan's pilot, even in a sound scan
_BLURRING = kinds.SLANT, kinds.ANGLES, kinds.ARC  # they are not corrected, and would mislead a finer fit
_OTHER_ROW = "another reading of the source's height"


class _Orbit(NamedTuple):
    cone: ConeRays
    found: Diagnosis
    row_shifts: Array | None = None


def calibrate_cone(
    detector: Detector, given: ConeRays, options: Options, object_rows: Array, source: Source, misread: Misread
) -> Findings:
    """`given` has all the detector's rows, and any centre and tilt that the user gave.

    `object_rows` are rows that show the object and lie near the plane of the source, where a row is nearly a fan.
    """
    factor = math.ceil(max(given.bins, given.rows / _TALLEST) / (_BINS_IF_LARGE if given.bins > _LARGE else _BINS))
    cone, found, row_shifts = _orbit(detector, given, options, factor, source, misread)
    detector = dataclasses.replace(detector, angles_rad=cone.angles_rad)
    warp, fan = Warp(row_shifts, cone.tilt_deg, cone.center, cone.center_row), cone.in_plane(cone.center_row)
    nearest = sorted(object_rows.tolist(), key=lambda row: abs(row - cone.center_row))[:_SAMPLED_ROWS]
    rows = SampledRows.read(detector, fan, warp, nearest)
    is_flat = footprint_of(cone, over_the_field(cone)).rise(nearest[0]) <= _FLAT_ENOUGH
    if math.isinf(found.center.error) or (is_flat and not found.is_mistake):
        found = _in_the_plane(rows, found, options, factor)
    findings = report(found, rows, options, cone.tilt_deg)
    return dataclasses.replace(
        findings,
        is_reversed=not np.array_equal(cone.angles_rad, given.angles_rad),
        center_row=None if cone.center_row == given.center_row else cone.center_row,
        notes=[*findings.notes, *_notes(given, cone, options, source)],
    )


def _orbit(
    detector: Detector, cone: ConeRays, options: Options, factor: int, source: Source, misread: Misread
) -> _Orbit:
    """What a copy of the whole scan shows, with `factor`² pixels pooled."""
    views = spread_views(cone.views, _VIEWS)
    copy = _small_copy(detector, cone, options, views, factor) if can_compare_views(cone.pooled(factor)) else None
    if copy is None or not np.ptp(copy.data):
        return _Orbit(cone, Diagnosis(Estimate(cone.center, math.inf)))
    half = 2 if copy.rays.bins > _DIAGNOSED_BINS and copy.rays.rows >= 2 * kinds.FEWEST_ROWS else 1
    coarse = Coarse(_about_its_center(pooled(copy, half)), factor * half, views, cone)
    pilots, tried = Pilots(coarse.scan), open_kinds(kinds.kinds_for(coarse.scan.rays), options)
    verdict = diagnose(pilots.trial({}), tried, _guesses(coarse, options, source))
    found = judged(verdict, coarse, options, misread)
    if found.is_mistake:
        return _Orbit(cone, found)
    if guesses.REVERSED in verdict.found:
        cone = cone.replace(angles_rad=-cone.angles_rad)
    cone, shifts = _as_fitted(cone, verdict, coarse.factor), {}
    is_open = options.center is None or kinds.TILT in tried
    if moving := [
        kind for kind in (kinds.AXIAL, kinds.SIDEWAYS) if kind in (tried if options.align else verdict.found)
    ]:
        if len(views) < cone.views:
            every_view = _small_copy(detector, cone, options, np.arange(cone.views), coarse.factor)
            verdict = diagnose(Pilots(every_view).trial({}), moving)
        verdict = dataclasses.replace(verdict, best=on_all_views(verdict, moving))
        cone = _as_fitted(cone, verdict, coarse.factor)
        shifts = {kind: size * coarse.factor for kind, size in verdict.best.sizes.items()}
    elif is_open and (half > 1 or kinds.TILT in verdict.found) and verdict.found.keys().isdisjoint(_BLURRING):
        cone = _refitted(copy, cone, views, factor, kinds.TILT in tried)
    found = dataclasses.replace(
        found, center=found.center._replace(center=cone.center), shifts=shifts.get(kinds.SIDEWAYS)
    )
    return _Orbit(cone, found, shifts.get(kinds.AXIAL))


def _small_copy(detector: Detector, cone: ConeRays, options: Options, views: Array, factor: int) -> Measurement:
    rays = cone.select_views(views).pooled(factor)
    stack, weights = stretched(*detector.pooled(views, factor), options.hardening_given)
    weights[odd_totals(stack.mean(axis=1), rays)] = 0
    mean = stack.mean(axis=0)
    spikes = np.abs(mean - ndimage.median_filter(mean, (1, 7), mode="nearest")).max(axis=1)
    for row in np.flatnonzero(options.stripes & (spikes > _STRONG_STRIPE * np.ptp(mean))).tolist():
        data = Sinogram(stack[:, row], weights[:, row], rays.in_plane(row))
        stripes = remove_stripes(data.values, data.weights == 0, rays.angles_rad, None)
        if do_stripes_help(data, stripes):
            stack[:, row] = stripes.values
    return on_its_field(stack, weights, rays)


def _about_its_center(scan: Measurement) -> Measurement:
    contrast = scan.data.std(axis=(0, 2))
    rows = scan.rays.most_planar(np.flatnonzero(contrast >= contrast.max() / 2))
    center, error = estimate_center(
        scan.data[:, rows].astype(np.float64), scan.rays.in_plane(scan.rays.center_row)
    )
    return (
        on_its_field(scan.data, scan.weights, scan.rays.replace(center=center)) if math.isfinite(error) else scan
    )


def _guesses(coarse: Coarse, options: Options, source: Source) -> list[Guess]:
    """An arc or a scanner's settings tell how far the stage turns. A list of the user's also tells which way."""
    found = guesses.reversed_stage(coarse)
    if options.angle_options in ([], ["arc_deg"]):
        needed = found[0].needed if found and source.geometry.get("states_direction") else 1.0
        found = [guess._replace(message=None, needed=needed) for guess in found]
    stated = source.geometry.get("center_row")
    for row in source.geometry.get("other_center_rows", ()) if options.center_row is None else ():
        other = coarse.scan.rays.center_row + (row - stated) / (options.binning * coarse.factor)
        found.append(Guess(_OTHER_ROW, {"center_row": other}, None, 1.0, is_gross=False))
    return found + guesses.usual_mistakes(coarse)


def _as_fitted(cone: ConeRays, verdict: Verdict, factor: int) -> ConeRays:
    rays = cast(ConeRays, verdict.best.scan.rays)
    has_other_row = bool(verdict.found.keys() & {_OTHER_ROW, kinds.SOURCE_HEIGHT})
    return cone.replace(
        center=rescaled(rays.center, factor),
        center_row=round(rescaled(rays.center_row, factor), 2) if has_other_row else cone.center_row,
        tilt_deg=round(rays.tilt_deg, 3) if kinds.TILT in verdict.found else cone.tilt_deg,
    )


def _refitted(copy: Measurement, cone: ConeRays, views: Array, factor: int, is_tilt_open: bool) -> ConeRays:
    """Fit the centre and the tilt again on the larger copy, where a finer tilt may show."""

    def start() -> Trial:
        return Pilots(on_its_field(copy.data, copy.weights, cone.select_views(views).pooled(factor))).trial({})

    if not (is_tilt_open and cone.tilt_deg):
        cone = _as_fitted(cone, diagnose(start(), [kinds.TILT] * is_tilt_open), factor)
    if not (is_tilt_open and cone.tilt_deg):
        return cone
    # Trials lean towards the one that they start from, so the last fit starts from the tilt that was found.
    best = refine([first := start(), probe(first, kinds.CENTER), probe(first, kinds.TILT)], worth=1)
    return _as_fitted(cone, Verdict(best, 0, {kinds.TILT: 0}), factor)


def _in_the_plane(rows: SampledRows, found: Diagnosis, options: Options, factor: int) -> Diagnosis:
    """The rows show the fan's angle, and finer faults than a pooled copy. Their centre wins if it is the surer."""
    has_orbit = math.isfinite(found.center.error)
    if has_orbit and (factor == 1 or found.cause):
        own = diagnose_rows(
            rows,
            found.center,
            dataclasses.replace(options, hardening=options.hardening_given),
            None,
            found.shifts,
            [kinds.FAN_ANGLE],
        )
        return dataclasses.replace(found, cause=own.cause or found.cause)
    center = rows.center(found.shifts)
    if has_orbit and not abs(center.center - found.center.center) < factor / 2:
        center = found.center
    own = diagnose_rows(rows, center, options, None, found.shifts)
    center = own.center if own.shifts is not None else min(center, found.center, key=lambda each: each.error)
    hardening, note = found.hardening or own.hardening, None if own.cause else own.note or found.note
    return dataclasses.replace(own, center=center, hardening=hardening, note=note)


def _notes(given: ConeRays, cone: ConeRays, options: Options, source: Source) -> list[str]:
    notes = []
    if not np.array_equal(cone.angles_rad, given.angles_rad):
        notes.append("the stage turns the other way, as the views show, so the angles are negated")
    elif source.geometry.get("states_direction"):
        notes.append("the stage turns the way that the file states; the views do not say otherwise")
    if cone.tilt_deg:
        how = "as given" if options.tilt_deg else "found from the data"
        notes.append(f"the axis has a tilt of {cone.tilt_deg:.3f}°, {how}; the centre is that at center_row")
    if cone.center_row != given.center_row:
        row = rescaled(cone.center_row, options.binning)
        notes.append(
            f"the views put center_row, the source's height, at {row:.1f}; an axis that nods looks the same, "
            "and laminography_deg=0 / --laminography 0 corrects that"
        )
    return notes
