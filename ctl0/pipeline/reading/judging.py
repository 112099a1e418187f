"""From the verdict on a file's views to its findings, as far as the user has left them open."""

import contextlib
import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ... import _checks
from ..._checks import Array
from ...calibration.axis.center import Estimate, is_lost, settle
from ...calibration.diagnosis import causes, guesses, kinds
from ...calibration.diagnosis.coarse import Coarse
from ...calibration.diagnosis.held_out import Kind, Pilots
from ...calibration.diagnosis.pilot import Sinogram
from ...calibration.diagnosis.stripe_check import are_stripes_common
from ...calibration.diagnosis.verdict import Guess, Verdict, diagnose, on_all_views, search_center
from ...geometry.grid import rescaled
from ...geometry.rays import Rays
from ...scans.options import Options, option
from .findings import Findings
from .sampled_rows import SampledRows

Misread = Callable[[Verdict, Coarse], str | None]
"""Given a verdict: a mistake in reading the file that explains its views better."""


@dataclass(frozen=True)
class Diagnosis:
    """What a scan's pilots showed, in the bins of its rows."""

    center: Estimate
    shifts: Array | None = None
    hardening: float = 0.0
    cause: str | None = None  # of a fault that is not corrected
    is_mistake: bool = False  # it is so gross that whatever else was found means nothing
    radians: bool = False
    note: str | None = None  # of a fault too slight for a warning


def open_kinds(candidates: Sequence[Kind], options: Options) -> list[Kind]:
    """Those that the user has neither given nor turned off."""
    is_closed = {
        kinds.SIDEWAYS: options.align is False,
        kinds.AXIAL: options.align is False,
        kinds.TILT: options.tilt_deg is not None,
        kinds.SOURCE_HEIGHT: options.center_row is not None,
        kinds.HARDENING: options.hardening is not None and options.hardening is not True,
    }
    return [kind for kind in candidates if not is_closed.get(kind)]


def judged(verdict: Verdict, coarse: Coarse, options: Options, misread: Misread | None) -> Diagnosis:
    center = Estimate(rescaled(verdict.best.scan.rays.center, coarse.factor), verdict.center_error * coarse.factor)
    if misread and verdict.do_views_differ and (mistake := misread(verdict, coarse)):
        return Diagnosis(center, cause=mistake, is_mistake=True)
    for guess in verdict.guesses:
        if guess.message:
            return Diagnosis(center, cause=guess.message, is_mistake=True, radians=guess.name == guesses.RADIANS)
    hardening = causes.fitted_hardening(verdict) if options.hardening is True else 0.0
    cause, note = causes.geometric_cause(verdict, coarse), None
    if not cause and options.hardening is None:
        cause, note = causes.hardening_remarks(verdict)
    return Diagnosis(center, None, hardening, cause, note=note)


def diagnose_rows(
    rows: SampledRows,
    center: Estimate,
    options: Options,
    misread: Misread | None,
    shifts: Array | None = None,
    only: Sequence[Kind] = (),
) -> Diagnosis:
    """Without `misread`, gross mistakes are not looked for. Any `shifts` are known already."""
    data = rows.mean(center.center, options.stripes).stretched(options.hardening_given)
    data = dataclasses.replace(data, rays=data.rays.replace(shifts=shifts))
    if not (data.can_compare_views and np.ptp(data.values)):
        return Diagnosis(center, shifts)
    coarse = Coarse.of(data.measurement, causes.SLICE_BINS, causes.SLICE_VIEWS)
    pilots = Pilots(coarse.scan)
    start, tried = pilots.trial({}), open_kinds(only or kinds.kinds_for(data.rays), options)
    mistakes: list[Guess] = [*guesses.reversed_stage(coarse), *guesses.usual_mistakes(coarse)] if misread else []
    verdict = diagnose(start, tried, mistakes)
    found = judged(verdict, coarse, options, misread)
    if found.is_mistake:
        return dataclasses.replace(found, center=center)
    if kinds.SIDEWAYS in tried and (moved := _sideways_motion(data, verdict, coarse, bool(options.align))):
        center, shifts = moved
    elif is_lost(center, data.rays.bins) and (verdict.do_views_differ or not pilots.is_cut_off):
        fitted, error = search_center(verdict, start)
        center = Estimate(rescaled(fitted, coarse.factor), error * coarse.factor)
    elif verdict.found.keys() - {kinds.HARDENING}:  # or else opposite views at full width have placed it best
        center = found.center
    return dataclasses.replace(found, center=center, shifts=shifts)


def _sideways_motion(
    data: Sinogram, verdict: Verdict, coarse: Coarse, is_forced: bool
) -> tuple[Estimate, Array] | None:
    """The centre and the shifts, on all views and as many bins as can be afforded."""
    factor, is_found = data.affordable_binning, is_forced or kinds.SIDEWAYS in verdict.found
    if (factor, data.rays.views) != (coarse.factor, len(coarse.views)):
        if not is_found and (factor >= coarse.factor or verdict.found.keys() - {kinds.HARDENING}):
            return None
        verdict = diagnose(
            Pilots(data.binned(factor).measurement).trial({}), [kinds.SIDEWAYS], is_centred=not is_found
        )
    if not (is_found or kinds.SIDEWAYS in verdict.found):
        return None
    rays = on_all_views(verdict, [kinds.SIDEWAYS]).scan.rays
    return None if rays.shifts is None else (Estimate(rescaled(rays.center, factor), 0.0), rays.shifts * factor)


def place_center(estimate: Estimate, options: Options, rays: Rays) -> tuple[float, str]:
    """Return the centre to use, and a note."""
    if (given := options.binned_center(rays.bins)) is not None:
        return given, f"rotation centre {options.center:g}, as given"
    # A picture is no finer than the gaps between its views, so a smaller doubt would not change it.
    gap = float(np.median(np.diff(np.sort(rays.angles_rad)))) * rays.bins / 2
    return settle(estimate, rays.bins, options.binning, harmless=max(1, rays.bins / 50, gap / 2))


def report(found: Diagnosis, rows: SampledRows, options: Options, tilt_deg: float) -> Findings:
    """Warn of what is not corrected, and note what is."""
    if found.cause:
        _checks.warn(found.cause)
    # After a mistake the centre is bound to be unsure, and a second warning would only distract.
    with _checks.collected_warnings() if found.is_mistake else contextlib.nullcontext():
        center, note = place_center(found.center, options, rows.rays)
    notes = [note, found.note] if found.note else [note]
    motion = {"bins sideways": found.shifts, "rows along the axis": rows.warp.row_shifts}
    if moved := [
        f"{np.abs(by).max() * options.binning:.3g} {way}" for way, by in motion.items() if by is not None
    ]:
        notes.append(f"aligned the views: the sample had moved by up to {' and '.join(moved)}")
    if rows.warp.row_shifts is not None and np.ptp(rows.warp.row_shifts) > rows.detector.rows / 2:
        _checks.warn(
            "the sample moves along the axis by more than half the detector's height, which is more than can be "
            f"aligned; if the scan is a helix, give {option('pitch')}"
        )
    if coefficient := options.hardening_given or float(f"{found.hardening:.3g}"):
        paths = np.maximum([data.values for data in rows.as_read.values()], 0)
        rise = coefficient * np.square(paths).sum(dtype=np.float64) / (paths.sum(dtype=np.float64) or 1)
        notes.append(
            f"corrected beam hardening by p + {coefficient:g}·p²{', fitted' * (options.hardening is True)}. That "
            f"raises the picture's values by about {rise:.0%}, to those that a thin sample would give"
        )
    elif options.hardening is True:
        notes.append("found no beam hardening to correct")
    shifts, row_shifts = (None if by is None else by.tolist() for by in motion.values())
    rays = rows.rays.replace(center=center, shifts=found.shifts)
    sampled = [dataclasses.replace(data, rays=rays) for data in rows.as_read.values()]
    doubts_stripes = options.stripes and not found.is_mistake and not are_stripes_common(sampled)
    return Findings(center, shifts, row_shifts, tilt_deg, coefficient, notes=notes, doubts_stripes=doubts_stripes)
