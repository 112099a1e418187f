"""A few rows of a file that show the object, and what they tell about the whole."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ... import _checks
from ..._checks import Array
from ...calibration.axis.center import best_rows
from ...calibration.corrections.counts import filled, guess_kind, minus_log
from ...calibration.corrections.references import flat_mix, saturation
from ...scans import symptoms
from ...scans.options import option
from .recording import Recording


@dataclass(frozen=True, eq=False)
class Sample:
    recording: Recording  # without flats that proved to be placeholders
    contrast: Array  # of each detector row in the file
    rows: list[Array]  # flat-fielded (view, bin)
    indices: list[int]  # of those rows, after binning
    clipped: tuple[float, float] | None  # the value at which the detector saturates, and the share of such values
    typical_beam: float
    kind: str

    def require_untransposed(self, path: Path) -> None:
        row = self.rows[0]
        if self.kind != "line-integrals":
            row = minus_log(row)
        row = filled(row, np.arange(len(row)))[0]
        if symptoms.looks_transposed(row if self.kind == "line-integrals" else row - np.median(row[[0, -1]])):
            raise ValueError(
                f"{path} looks transposed: its columns all have one sum, as views do. Set {option('axes')} to "
                "bin,view if it has one view in each column, or to view,bin if it is right as it is"
            )


def take_sample(
    path: Path, recording: Recording, kind: str | None, angles_rad: Array, all_corrections: bool = True
) -> Sample:
    """Read all frames of up to three rows, in one pass over the file. `kind` is None if it is not known.

    Without `all_corrections`, the flats are averaged even if they change.
    """
    _, count, bins = recording.projections.shape
    pooled = recording.row_binning
    _checks.require_memory(
        f"examining {path} ({recording.frames:,} frames of {bins:,} bins)",
        recording.frames * bins * 8.0 * (6 * min(count, 3) + 4 * pooled)
        + bins * recording.projections.chunks[1] * 40,
        f"use {option('every')}, or check the file's header",
    )
    contrast = recording.contrast()
    picked = _picked(contrast[: count - count % pooled].reshape(-1, pooled).sum(axis=1), all_corrections)
    raw = recording.read(np.arange(recording.frames), (picked[:, None] * pooled + np.arange(pooled)).ravel())
    views = recording.projections.shape[0]
    if recording.flats and (reason := _why_not_flats(raw[:views], raw[views:][: recording.flats.shape[0]])):
        if reason != "are all 1":
            _checks.warn(f"the flats in {recording.flats.name} {reason}, so flats and darks are not used")
        return take_sample(
            path, dataclasses.replace(recording, flats=None, darks=None), kind, angles_rad, all_corrections
        )

    projections, flats, _ = recording.split(raw)
    if all_corrections:
        recording = dataclasses.replace(recording, flat_mix=flat_mix(flats, projections, recording.times))
    rows, beams, _ = zip(*(recording.row(raw, index) for index in range(len(picked))), strict=True)
    usable = {int(index): row for index, row in zip(picked, rows, strict=True) if np.isfinite(row).any()}
    if not usable and recording.flats:
        raise ValueError(
            f"the flats of {path} are no brighter than its darks, or its values are all NaN; "
            f"check that they are not swapped, or give {option('flats')} and {option('darks')}"
        )
    if not usable:
        raise ValueError(f"{path} holds only NaN or infinite values; export it again")
    if kind is None:
        kind, doubt = guess_kind(
            [filled(row, angles_rad)[0] for row in usable.values()], bool(recording.flats or recording.darks)
        )
        if doubt:
            _checks.warn(
                f"the values are taken as {kind}, but {doubt}; if they are not, set {option('kind')} to "
                "counts, transmission or line-integrals"
            )
    if kind != "line-integrals" and not (usable := {k: row for k, row in usable.items() if (row > 0).any()}):
        raise ValueError(
            f"{path} holds no value above zero, so it cannot be {kind}; check that the scan was written, "
            f"or set {option('kind')}"
        )
    return Sample(
        recording,
        contrast,
        list(usable.values()),
        list(usable),
        saturation(projections),
        float(np.median([beam[beam > 0].mean() for beam in beams if beam.any()])),
        kind,
    )


_FAIR_CONTRAST = 0.5  # of the highest
_NEAR = 0.6  # of the distance that rows of fair contrast can have
_TALL = 12  # rows; fewer hardly show a tilt


def _picked(contrast: Array, far_apart: bool) -> Array:
    """The clearest rows. If they lie close together, others serve better, since a tilt shows in distant rows."""
    clearest, fair = best_rows(contrast), best_rows(1.0 * (contrast >= _FAIR_CONTRAST * contrast.max()))
    are_near = np.ptp(clearest) < _NEAR * np.ptp(fair) and len(contrast) >= _TALL
    return np.sort(fair if far_apart and are_near else clearest)


_SAMPLED_VIEWS = 16  # enough to find the brightest value
_BRIGHTEST_QUANTILE = 0.99  # the brightest value, without outliers
_MAX_CORRECTED = 20  # transmission and line integrals stay below this, and counts rarely do
_MIN_SHARE_OF_FLATS = 0.005  # raw projections that are nowhere brighter than this would show next to nothing


def _why_not_flats(views: Array, flats: Array) -> str | None:
    """Say why the flats must not be used, if so. Corrected data often come with old flats or placeholders."""
    if (flats == 1).all():
        return "are all 1"
    if not flats.any():
        return "are all 0"
    brightest = np.quantile(
        np.nan_to_num(views[:: 1 + len(views) // _SAMPLED_VIEWS].astype(np.float64)), _BRIGHTEST_QUANTILE
    )
    small_floats = views.dtype.kind == "f" and 0 < brightest < _MAX_CORRECTED
    if small_floats and brightest < _MIN_SHARE_OF_FLATS * np.median(flats):
        return "are far brighter than the projections, which seem corrected already"
    return None
