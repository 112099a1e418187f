"""The geometry of a file that is no plain circle: its vectors, or a cone that rises, leans or is slanted."""

import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from ... import _checks
from ...calibration.orbit_fit import Numbers
from ...geometry.angle_units import starts_again
from ...geometry.beam import sides
from ...geometry.grid import Grid, rescaled
from ...geometry.rays import ConeRays, FanRays
from ...geometry.vector_beam import checked_vectors
from ...geometry.vector_rays import VectorRays
from ...readers.source import Angles, Source
from ...readers.stores import existing
from ...readers.text_table import read_table
from ...scans.options import Options, option
from .angles import no_angles
from .file_geometry import file_rays

_OF_THE_VECTORS = (
    *("angles_deg", "angles_rad", "angles_file", "arc_deg", "center", "center_row", "tilt_deg", "detector"),
    *("bin_size", "source_to_axis", "source_to_detector", "pitch", "laminography_deg", "slant_deg", "row_size"),
)


def require_usable(options: Options, source: Source) -> None:
    """Refuse the options that such a scan has no use for."""
    kind = option(options.orbit_options[0])
    for name in _OF_THE_VECTORS if options.vectors is not None else ():
        if getattr(options, name) is not None:
            raise ValueError(f"{kind} holds the whole geometry; leave {option(name)} out")
    if not source.projections.is_stack or source.projections.shape[1] < options.binning:
        raise ValueError(
            f"{kind} needs projections (view, row, bin), with as many rows as {option('binning')} pools"
        )
    if options.rows not in (None, slice(None)):
        raise ValueError(f"with {kind} no row stands for a slice; leave {option('rows')} out, and give a roi")
    if options.align or options.hardening is True:
        name = "align" if options.align else "hardening"
        raise ValueError(
            f"{option(name)} cannot be fitted with {kind}; leave it out, or give hardening as a number"
        )
    if options.beam == "fan" or options.detector == "curved":
        raise ValueError(f"{kind} needs a flat detector, and {option('beam')} 'cone' or 'parallel'")


def given_vectors(options: Options, source: Source) -> tuple[VectorRays, list[Path]]:
    """Return the rays after binning, and the file that they came from if any."""
    views, rows, bins = source.projections.shape
    given, files, parallel = options.vectors, [], options.beam == "parallel"
    if isinstance(given, str | os.PathLike):
        files = [path := existing(given, option("vectors"))]
        given = np.load(path, allow_pickle=False) if path.suffix.lower() == ".npy" else read_table(path).values
    vectors = checked_vectors(np.asarray(given), parallel)
    if len(vectors) != views:
        raise ValueError(
            f"{option('vectors')} has {len(vectors)} views, but {source.projections.name} has {views}"
        )
    return VectorRays.of(vectors, rows, bins, parallel).pooled(options.binning), files


@dataclass(frozen=True)
class Stage:
    """A circle, and the `numbers` that make another orbit of it. They are named, and counted, as the options."""

    cone: ConeRays  # before binning
    parallel: bool
    row_size: float | None
    binning: int
    numbers: Numbers

    @classmethod
    def of(
        cls, path: Path, options: Options, source: Source, angles: Angles | None
    ) -> tuple[Self, str | None, str]:
        """Also return the unit of length, and a note."""
        views, rows, bins = source.projections.shape
        if angles is None:
            raise ValueError(no_angles(str(path), views))
        fan, unit, note = file_rays(source, options, angles.radians)
        distances = (fan.source_to_axis, fan.source_to_detector) if isinstance(fan, FanRays) else (1.0, 1.0)
        center_row = source.geometry.get("center_row", (rows - 1) / 2)
        if is_wrapped := bool(options.pitch) and starts_again(angles.radians):
            note += "; the angles are counted on past 360°"
        cone = ConeRays(
            angles_rad=np.unwrap(angles.radians) if is_wrapped else angles.radians,
            rows=rows,
            bins=bins,
            center=(bins - 1) / 2,
            center_row=center_row if options.center_row is None else options.center_row,
            bin_size=fan.bin_size / options.binning,
            source_to_axis=distances[0],
            source_to_detector=distances[1],
        )
        options.binned_center(fan.bins)  # which checks it
        numbers = {
            name: getattr(options, name) or 0.0 for name in ("pitch", "laminography_deg", "slant_deg", "tilt_deg")
        }
        numbers["center"] = cone.center if options.center is None else options.center
        stage = cls(cone, not isinstance(fan, FanRays), options.row_size, options.binning, numbers)
        return stage, unit, note.replace("fan beam", "cone beam")

    def rays(self, numbers: Numbers) -> VectorRays:
        """After binning. With `turning` = −1 the stage turns the other way, and rises as before."""
        turning = numbers.get("turning", 1)
        angles = turning * self.cone.angles_rad
        cone = self.cone.replace(center=numbers["center"], tilt_deg=numbers["tilt_deg"], angles_rad=angles)
        shape = turning * numbers["pitch"], numbers["laminography_deg"], numbers["slant_deg"], self.parallel
        return VectorRays.of_cone(cone, self.row_size, *shape).pooled(self.binning)

    def probes(self, factor: int) -> Numbers:
        """Changes that move the outer rays by up to a bin, on a copy that is so much coarser."""
        step, half = factor * self.binning, self.cone.bins / 2
        turn, distance = math.degrees(step / half), self.cone.source_to_detector / self.cone.bin_size
        return {
            "center": step / 3,
            "tilt_deg": turn / 3,
            "laminography_deg": turn,
            "slant_deg": min(turn * distance / half / 3, 4),
        }

    def binned_center(self, numbers: Numbers) -> float:
        return float(rescaled(numbers["center"], 1 / self.binning))


def orbit_grid(rays: VectorRays, pixel_size: float, options: Options) -> Grid:
    """By default as wide as the detector, and as high as that or as the source's way along the axis."""
    travel = float(np.ptp(rays.vectors[:, int(rays.parallel), 2])) if rays.is_level else 0.0
    slices = options.slices or max(1, round(max(rays.rows * rays.pixel_at_axis[0], travel) / pixel_size))
    shape = _checks.integer(option("slices"), slices, at_most=2**16), *sides(options.image_size or rays.bins)
    return Grid.centred(shape, pixel_size)
