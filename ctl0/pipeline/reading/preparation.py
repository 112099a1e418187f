"""Look at a few rows of a file, and fix every correction for all of them."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ... import _checks
from ..._checks import Array
from ...calibration.axis.center import best_rows, center_despite_stripes
from ...calibration.corrections.warp import Warp
from ...calibration.diagnosis.pilot import Sinogram
from ...geometry.beam import packed
from ...geometry.footprint import Cut, Footprint, footprint_of, spanned, widened
from ...geometry.rays import Rays
from ...readers.source import Angles, Source
from ...scans.options import Options
from .angles import no_angles
from .cone_calibration import calibrate_cone
from .detector import Detector
from .estimated_flat import with_estimated_flat
from .file_geometry import beam_name, file_grid, file_rays, question_fan, whole_cone
from .findings import Findings
from .headers import recording_of
from .judging import place_center
from .misreading import misreading
from .normalising import find_levels
from .sample import Sample, take_sample
from .sampled_rows import SampledRows
from .scan_file import ScanFile
from .slice_calibration import calibrate_slices

_NEIGHBOURS = 5  # slices to each side of the chosen ones, which are solved with them
_FAIR_CONTRAST = 0.3  # of the highest
_ENOUGH_VIEWS = 512  # for the calibration and the stripes, when `every` drops views


def contents(source: Source, sample: Sample) -> list[str]:
    """Notes of what the file holds."""
    frames, recording, stored = source.projections, sample.recording, source.projections.store.dtype.name
    views, rows, bins = frames.shape
    guessed = source.kind is None and not recording.flats
    notes = [
        f"{source.format_name}, {frames.name}: {views} views × {rows} rows × {bins} bins of {stored}",
        *source.notes,
        f"the values are {sample.kind.replace('-', ' ')}" + " (told from the data)" * guessed,
    ]
    for kind, part in (("flats", recording.flats), ("darks", recording.darks)):
        if part:
            notes.append(f"{kind}: {part.shape[0]} from {part.name}")
    return notes


def precision(source: Source, sample: Sample) -> type:
    stored = source.projections.store.dtype
    wide = stored.itemsize > 4 if stored.kind == "f" else stored.itemsize > 2 and sample.kind == "line-integrals"
    return np.float64 if wide else np.float32


def prepare_file(
    path: Path,
    options: Options,
    source: Source,
    angles: Angles | None,
    findings: Findings | None = None,
    all_corrections: bool = True,
    for_slices: Callable[[Footprint], None] | None = None,
) -> ScanFile:
    """The last three are as in `open_scan`."""
    views, rows, _ = source.projections.shape
    if angles is None:
        raise ValueError(no_angles(str(path), views))
    if not all_corrections:
        options = dataclasses.replace(options, outliers=False)
    # Views that `every` drops still help the calibration.
    divisors = (k for k in range(1, options.every + 1) if options.every % k == 0 and views // k >= _ENOUGH_VIEWS)
    stride = max(divisors, default=1)
    rays, length_unit, beam_note = file_rays(source, options, angles.radians[::stride])
    question_fan(rays, source, options)
    cone = whole_cone(rays, source, options) if beam_name(source, options) == "cone" else None
    row_range, recording = options.row_range(rows), recording_of(source, options, stride)
    pooled = recording.row_binning
    chosen = range(row_range.start // pooled, row_range.start // pooled + len(row_range) // pooled)
    if cone is not None and for_slices is not None:
        kept = cone.select_views(slice(None, None, options.every // stride))
        whole = footprint_of(kept, file_grid(kept, kept.bin_size_at_axis, [], options)[0])
        for_slices(whole.cut(_cut(whole, chosen, True)))
    estimates_flat = all_corrections and (findings is None or findings.estimates_flat)
    with _checks.collected_warnings() as doubts:
        sample = take_sample(path, recording, source.kind, rays.angles_rad, all_corrections)
    flat_notes: list[str] = []
    if (
        estimates_flat
        and options.air is None
        and (estimated := with_estimated_flat(sample, source, cone is not None))
    ):
        recording, flat_notes = estimated
        sample = take_sample(path, recording, "counts", rays.angles_rad)
    else:
        for doubt in doubts:
            _checks.warn(doubt)
    if options.axes is None:
        sample.require_untransposed(path)
    normalisation, level_notes = find_levels(sample, options, cone or rays, all_corrections, source.air_level)

    middle_row = (chosen.start + chosen.stop - 1) / 2 if cone is None else cone.center_row
    detector = Detector(sample.recording, normalisation, rays.angles_rad, row_range.start % pooled)
    sampled = {
        min(index, detector.rows - 1): Sinogram(*normalisation.apply(row, np.ones(1), rays.angles_rad), rays)
        for index, row in zip(sample.indices, sample.rows, strict=True)
    }
    sinograms = [data.values for data in sampled.values()]
    contrast = sample.contrast[detector.origin :][: detector.rows * pooled].reshape(-1, pooled).sum(axis=1)
    misread = partial(misreading, path, options, source)
    if not all_corrections:
        estimate = center_despite_stripes(sinograms, [data.weights == 0 for data in sampled.values()], rays)
        center, note = place_center(estimate, options, rays)
        findings = Findings(center, notes=[note])
    elif findings is not None and findings.suit(rays.views):
        pass
    elif cone is not None:
        findings = calibrate_cone(detector, cone, options, _central_rows(cone, contrast), source, misread)
    else:
        upright = SampledRows(detector, rays, Warp(None, 0.0, (rays.bins - 1) / 2, middle_row), sampled)
        findings = calibrate_slices(upright, options, angles.is_unit_assumed, misread)
    findings = dataclasses.replace(findings, estimates_flat=estimates_flat)
    if cone is not None and findings.center_row is not None:
        cone, middle_row = cone.replace(center_row=findings.center_row), findings.center_row
    if findings.radians or findings.is_reversed:
        changes: dict[str, Any] = {"unit": "rad"} if findings.radians else {"values": 0.0 - angles.values}
        angles = dataclasses.replace(angles, **changes)
        detector = dataclasses.replace(detector, angles_rad=angles.radians[::stride])
    pixel_size, rays = rays.bin_size_at_axis, cone or rays.select_rows(range(detector.rows))
    shifts = None if findings.shifts is None else np.array(findings.shifts)
    rays = rays.replace(angles_rad=detector.angles_rad, center=findings.center, shifts=shifts)
    if cone is not None:
        rays = rays.replace(tilt_deg=findings.tilt_deg)
    else:  # an aligned row runs aslant across a tilted detector, so it meets the bins at wider steps
        rays = rays.replace(bin_size=rays.bin_size / math.cos(math.radians(findings.tilt_deg)))
    grid, image_notes = file_grid(rays, pixel_size, sinograms, options)
    cut = _cut(footprint_of(rays, grid), chosen, cone is not None and for_slices is not None)
    chosen, (rays, grid) = cut.rows, footprint_of(rays, grid).cut(cut)
    contrast = contrast[chosen.start : chosen.stop]
    object_rows = best_rows(contrast) if cone is None else _central_rows(rays, contrast).tolist()

    lowest, highest = np.rad2deg([angles.radians.min(), angles.radians.max()])
    notes = [
        *contents(source, sample),
        f"angles: {lowest:.5g}° to {highest:.5g}°, from {angles.origin}",
        beam_note,
        *flat_notes,
        *level_notes,
    ]
    if options.binning > 1:
        notes.append(f"binned {pooled} rows × {options.binning} bins")
    if options.every > 1:
        notes.append(f"kept one view in {options.every}: {-(-views // options.every)} of {views}")

    read_from = (file for part in sample.recording.parts for file in part.store.files)
    row_shifts = None if findings.row_shifts is None else np.array(findings.row_shifts)
    return ScanFile(
        path=path,
        files=tuple(dict.fromkeys([*[path] * path.is_file(), *read_from, *angles.files, *source.files])),
        newly_heeded=source.newly_heeded,
        geometry=packed(rays.select_views(slice(None, None, options.every // stride)), grid),
        length_unit=length_unit,
        rows=len(chosen),
        is_stack=source.projections.is_stack and (options.rows is None or isinstance(options.rows, slice)),
        object_rows=tuple(object_rows),
        notes=(*notes, *findings.notes, *image_notes),
        findings=findings,
        _detector=detector,
        _warp=Warp(row_shifts, findings.tilt_deg, findings.center, middle_row),
        _every=options.every // stride,
        _first_row=chosen.start,
        _stripes=options.stripes,
        _outliers=options.outliers,
        _dtype=precision(source, sample),
    )


def _cut(whole: Footprint, chosen: range, with_all_their_rows: bool) -> Cut:
    """The slices that the `chosen` rows see at the axis, and the rows to give with them."""
    slices = whole.slices_at_axis(chosen)
    seeing = whole.rows_seeing(widened(slices, _NEIGHBOURS), to_corners=True)
    return Cut(spanned(seeing, chosen) if with_all_their_rows else chosen, slices)


def _central_rows(cone: Rays, contrast: Array) -> Array:
    """Some rows that show the object and lie near the plane of the source, the middle one of them first."""
    rows = cone.most_planar(np.flatnonzero(contrast >= _FAIR_CONTRAST * contrast.max()))
    return np.roll(rows, -(len(rows) // 2))
