"""A file whose beam is a `VectorBeam`. It is read by runs of views, since its rows do not stand for slices."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np

from ..._checks import Array
from ...calibration.axis.center import best_rows
from ...calibration.corrections.stripes import Stripes
from ...calibration.corrections.warp import Warp
from ...geometry.beam import packed
from ...geometry.footprint import Footprint, footprint_of
from ...geometry.vector_beam import require_sound
from ...readers.source import Angles, Source
from ...scans.options import Options
from .detector import Detector
from .findings import Findings
from .headers import recording_of
from .normalising import find_levels
from .orbit_calibration import calibrate_orbit
from .orbit_geometry import Stage, given_vectors, orbit_grid, require_usable
from .preparation import contents, precision
from .sample import take_sample
from .scan_file import ScanFile

_NEAR_AN_END = 6  # bins; half of the window in which stripes are found
_ALONG_THE_BINS = 0.5  # the sine of an angle; a point that travels more along the rows may look like a stripe


@dataclass(frozen=True, eq=False, kw_only=True)
class OrbitFile(ScanFile):
    """`options` are those of `load` that give its geometry with no calibration."""

    options: dict[str, Any] = field(repr=False)

    def select_views(self, views: slice) -> Self:
        """Stripes are then judged by these views alone."""
        detector = self._detector.select_views(np.arange(self.geometry.views)[views])
        return dataclasses.replace(self, geometry=self.geometry.select_views(views), _detector=detector)

    def _find_stripes(self, values: Array, masked: Array, center: float) -> Stripes:
        """An object's outline stays on its bins too. Only its mirror image tells, and near an end that is lost."""
        found, bins = super()._find_stripes(values, masked, center), values.shape[1]
        is_told = np.abs(np.arange(bins) - center) <= min(center, bins - 1 - center) - _NEAR_AN_END
        return Stripes(np.where(is_told | found.dead, found.values, values), found.offsets * is_told, found.dead)


def prepare_orbit(
    path: Path,
    options: Options,
    source: Source,
    angles: Angles | None,
    findings: Findings | None = None,
    for_slices: Callable[[Footprint], None] | None = None,
) -> OrbitFile:
    """As `prepare_file`."""
    require_usable(options, source)
    views, kept, stage = source.projections.shape[0], slice(None, None, options.every), None
    if options.vectors is not None:
        (rays, files), unit = given_vectors(options, source), None
        rays, pixel_size, beam_note = (
            rays.select_views(kept),
            rays.bin_size_at_axis,
            "the given vectors, as they are",
        )
    else:
        stage, unit, beam_note = Stage.of(path, options, source, angles)
        stage = dataclasses.replace(stage, cone=stage.cone.select_views(kept))
        rays, files = stage.rays(stage.numbers), list(angles.files if angles else ())
        pixel_size = stage.cone.bin_size_at_axis * options.binning
    require_sound(rays, grid := orbit_grid(rays, pixel_size, options))
    if for_slices is not None:
        for_slices(footprint_of(rays, grid))

    sample = take_sample(path, recording_of(source, options, options.every), source.kind, rays.angles_rad)
    levelling, notes = dataclasses.replace(options, outliers=False), [*contents(source, sample), beam_note]
    is_normalised = sample.kind != "counts" or bool(sample.recording.flats)
    if not rays.is_level and is_normalised and options.air is None:  # a plate that fills the view looks like air
        levelling = dataclasses.replace(levelling, air=float(sample.kind != "line-integrals"))
    normalisation, level_notes = find_levels(sample, levelling, rays, True, source.air_level)
    notes += level_notes if levelling.air == options.air else ["the air level is not looked for at the edges"]
    detector = Detector(sample.recording, normalisation, rays.angles_rad, 0)

    stated = {name: getattr(options, name) for name in ("vectors", "beam", "bin_size", "row_size", "center_row")}
    if stage is None:
        findings = Findings(rays.center)
    else:
        findings = findings if findings and findings.orbit else calibrate_orbit(detector, stage, grid, options)
        numbers = findings.orbit or {}
        require_sound(rays := stage.rays(numbers), grid)
        stated |= {
            name: value for name, value in numbers.items() if value or name in ("center", *options.orbit_options)
        }
        stated |= {
            name: getattr(stage.cone, name)
            for name in ("source_to_axis", "source_to_detector")
            if not stage.parallel
        }
    stated |= {"binning": options.binning, "image_size": packed(rays, grid).image_size, "slices": grid.slices}

    has_stripes = options.stripes and bool(np.abs(rays.travel()[:, 0]).max() < _ALONG_THE_BINS)
    notes += findings.notes
    notes += [f"binned {options.binning} rows × {options.binning} bins"] * (options.binning > 1)
    notes += [f"kept one view in {options.every}: {rays.views} of {views}"] * (options.every > 1)
    notes += ["stripes are not looked for, since the object's own edges may stay on one bin"] * (
        options.stripes > has_stripes
    )
    notes += [
        "outliers are looked for only in the flats and darks, and as lone hits brighter than air"
    ] * options.outliers
    contrast = sample.contrast[: detector.rows * options.binning].reshape(detector.rows, -1).sum(axis=1)
    read_from = (file for part in sample.recording.parts for file in part.store.files)
    return OrbitFile(
        path=path,
        files=tuple(dict.fromkeys([*[path] * path.is_file(), *read_from, *files, *source.files])),
        geometry=packed(rays, grid),
        length_unit=unit,
        rows=rays.rows,
        is_stack=True,
        object_rows=tuple(best_rows(contrast)),
        notes=tuple(notes),
        findings=dataclasses.replace(findings, hardening=options.hardening_given),
        options={name: value for name, value in stated.items() if value is not None},
        _detector=detector,
        _warp=Warp(None, 0.0, rays.center, rays.center_row),
        _every=1,
        _first_row=0,
        _stripes=has_stripes,
        _outliers=False,
        _dtype=precision(source, sample),
    )
