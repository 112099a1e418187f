"""What turns a file's values into line integrals: the level of the air, its drift, and the rays' weights."""

import dataclasses
import math

import numpy as np

from ... import _checks
from ..._checks import Array
from ...calibration.corrections.counts import Normalisation, filled, find_normalisation, find_offset, minus_log
from ...calibration.diagnosis.outliers import lone_spikes
from ...calibration.diagnosis.pilot import Sinogram
from ...geometry.rays import Rays
from ...scans.options import Options, option
from ...scans.symptoms import evening_power
from .sample import Sample

_ROW_GAINS = 0.04  # rows of a detector differ by less


def find_levels(
    sample: Sample, options: Options, rays: Rays, all_corrections: bool, stated_air: float | None
) -> tuple[Normalisation, list[str]]:
    """Return notes too."""
    if all_corrections and sample.clipped:
        _checks.warn(
            f"the detector is saturated: {sample.clipped[1]:.0%} of the values are clipped at "
            f"{sample.clipped[0]:g}, so the object's thin parts are lost, and its values are wrong. Scan again "
            "with a shorter exposure; if the flats are clipped too, give the air's true level with "
            + option("air")
        )
    angles, rows = rays.angles_rad, sample.rows
    if options.outliers:
        rows = [_without_spots(row, sample.kind, rays.in_plane(0)) for row in rows]
    if all_corrections and sample.kind == "line-integrals" and options.air is None:
        return find_offset(rows, angles)
    has_flats = bool(sample.recording.flats)
    beam, kind = sample.typical_beam, sample.kind
    if stated_air and not has_flats and options.air is None and kind == "counts":
        # The scanner has applied its flats, and scaled the result.
        normalisation, notes = find_normalisation(
            [row / stated_air for row in rows], beam, angles, kind, True, None, all_corrections
        )
        normalisation = dataclasses.replace(normalisation, air=normalisation.air - math.log(stated_air))
        notes.insert(0, f"divided by the scanner's white level, {stated_air:g}")
    else:
        normalisation, notes = find_normalisation(
            rows, beam, angles, kind, has_flats, options.air, all_corrections
        )
    if sample.recording.is_flat_estimated:
        # A cone's beam is smooth, so a row that is much darker at its edges holds matter there.
        reach = _ROW_GAINS if rays.crosses_slices else math.inf
        if abs(normalisation.air) > reach:
            normalisation, notes = dataclasses.replace(normalisation, air=0.0), []
        normalisation = dataclasses.replace(normalisation, air_by_row=reach)
    if sample.recording.flat_mix is not None:
        notes.insert(0, "interpolated the flats over the scan, since the beam changes between them")
    if sample.kind != "line-integrals":
        weights = np.hstack([normalisation.apply(row, np.ones(1), angles)[1] for row in rows])
        power = evening_power(weights) if all_corrections else 1.0
        normalisation = dataclasses.replace(normalisation, weight_power=power)
        evened = f" to the power {power:g}, since they span orders of magnitude" * (power < 1)
        notes.append(f"weighted the rays by their photon counts{evened}")
    return normalisation, notes


def _without_spots(row: Array, kind: str, rays: Rays) -> Array:
    """Bright spots would pass for the air, or hide it. Return the row with NaN in their place."""
    values = filled(row if kind == "line-integrals" else minus_log(row), rays.angles_rad)[0]
    return np.where(lone_spikes(Sinogram(values, np.ones(row.shape), rays)), np.nan, row)
