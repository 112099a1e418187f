"""The geometry of a file: its beam, where the axis lands, and how large an image covers the field."""

import math
from typing import cast

import numpy as np

from ... import _checks
from ..._checks import Array
from ...calibration.corrections.air import find_edges
from ...geometry.beam import MAX_IMAGE_SIZE, Geometry, rays_of, sides
from ...geometry.cone_beam import ConeBeam
from ...geometry.fan_beam import FanBeam
from ...geometry.grid import Grid, rescaled
from ...geometry.parallel_beam import ParallelBeam
from ...geometry.rays import ConeRays, FanRays, Rays
from ...readers.source import Source
from ...scans.options import Options, option

_FLAT_ROW = 1.5  # slices; a fan is as good as a cone whose outermost rays rise by less


def beam_name(source: Source, options: Options) -> str | None:
    return options.beam or source.geometry.get("beam")


def file_rays(source: Source, options: Options, angles_rad: Array) -> tuple[Rays, str | None, str]:
    """Return centred rays after binning, the unit of their lengths, and a note. For a cone, its middle fan."""
    names, beam = ("bin_size", "source_to_axis", "source_to_detector", "detector"), beam_name(source, options)
    given = {name: getattr(options, name) for name in names if getattr(options, name) is not None}
    if beam == "parallel" and given.keys() - {"bin_size"}:
        raise ValueError(
            f"{option('beam')} is 'parallel', which has no {option(max(given))}; leave one of them out"
        )
    if beam != "cone" and options.center_row is not None:
        raise ValueError(f"{option('center_row')} is for a cone; give beam='cone' / --beam cone too")
    stated = {name: value for name, value in source.geometry.items() if name in names} | given
    if beam == "cone" and stated.get("detector", "flat") != "flat":
        raise ValueError(f"{option('detector')} must be 'flat' for a cone, got {stated['detector']!r}")
    if beam == "parallel" and "source_to_axis" in stated:  # the pixels keep their size at the sample
        stated = {
            "bin_size": given.get("bin_size")
            or stated.get("bin_size", 1.0) * stated["source_to_axis"] / stated["source_to_detector"]
        }
    unit = "mm" if options.bin_size else source.length_unit
    pixel = stated.pop("bin_size", 1.0)
    note = f"bins of {pixel:g} {unit}, so image values are in 1/{unit}" if unit else "image values are per bin"
    bins = source.projections.shape[2] // options.binning
    # A public beam checks the lengths. The grid comes later, and the angles have been checked.
    shared = {"angles_rad": [0.0], "bins": bins, "bin_size": pixel * options.binning, "image_size": 1}
    geometry: Geometry
    if not stated and beam in (None, "parallel"):
        geometry, note = ParallelBeam(**shared), f"parallel beam; {note}"
    elif missing := [name for name in names[1:3] if name not in stated]:
        raise ValueError(f"a {beam or 'fan'} beam needs {' and '.join(map(option, missing))} too")
    else:
        geometry = FanBeam(**shared, **stated)
        distances = (
            f"{stated['source_to_axis']:g} to the axis and {stated['source_to_detector']:g} to the detector"
        )
        note = f"{beam or 'fan'} beam, {distances}; {note}"
    return rays_of(geometry).replace(angles_rad=angles_rad), unit, note


def whole_cone(fan: Rays, source: Source, options: Options) -> ConeRays:
    """Return the cone of all the detector's rows after binning, with any centre and tilt that were given."""
    rows, chosen = source.projections.shape[1], options.row_range(source.projections.shape[1])
    if len(chosen) < options.binning and rows >= options.binning:
        raise ValueError(
            f"{option('rows')} must select at least the {options.binning} rows that {option('binning')} pools, "
            f"since a cone's pixels are square; got {len(chosen)}"
        )
    pooled = min(options.binning, rows)
    origin = chosen.start % pooled
    center_row = (
        source.geometry.get("center_row", (rows - 1) / 2) if options.center_row is None else options.center_row
    )
    lengths = {name: getattr(fan, name) for name in ("bins", "bin_size", "source_to_axis", "source_to_detector")}
    cone = ConeBeam(
        **lengths,
        angles_rad=[0.0],
        image_size=1,
        rows=(rows - origin) // pooled,
        center=options.binned_center(fan.bins),
        center_row=rescaled(center_row - origin, 1 / pooled),
        tilt_deg=options.tilt_deg or 0.0,
    )
    return cast(ConeRays, rays_of(cone).replace(angles_rad=fan.angles_rad))


def question_fan(fan: Rays, source: Source, options: Options) -> None:
    """Warn if rows that lie far from the source's plane are taken for fans, though nobody asked for that."""
    rows = source.projections.shape[1]
    if beam_name(source, options) or not isinstance(fan, FanRays) or rows == 1:
        return
    chosen = options.row_range(rows)
    height = max(abs(row - (rows - 1) / 2) for row in (chosen[0], chosen[-1])) / options.binning
    if (rise := height * fan.bins * fan.bin_size / fan.source_to_detector) > _FLAT_ROW:
        _checks.warn(
            f"each row is taken as a fan of its own. If the rows share one source, it is a cone beam, whose outer "
            f"rays cross {rise:.0f} slices: give beam='cone' / --beam cone. beam='fan' keeps the fans"
        )


def file_grid(rays: Rays, pixel_size: float, sinograms: list[Array], options: Options) -> tuple[Grid, list[str]]:
    """Return a grid with one slice for each row, as high as that row at the axis, and notes."""
    notes, size = [], (bins := rays.bins)
    if options.image_size is None and sinograms and _has_offset_axis(rays, np.mean(sinograms, axis=0)):
        radius = rays.field_radius / pixel_size
        size += 2 * max(0, math.ceil(radius - (bins - 1) / 2))
        notes.append(f"a full turn about an offset axis covers a field {size} pixels wide")
    if options.image_size is None and size > MAX_IMAGE_SIZE:
        raise ValueError(
            f"the field is {size:,} pixels wide and the limit is {MAX_IMAGE_SIZE:,}; "
            f"use {option('binning')} or {option('image_size')}"
        )
    height, width = sides(options.image_size or size)
    origin = rays.center_row, (height - 1) / 2, (width - 1) / 2
    return Grid((rays.rows, height, width), pixel_size, origin), notes


_FULL_TURN_GAP = math.pi / 2  # a scan with a wider gap between its angles is not a full turn
_SLIGHT_OFFSET = 0.03  # of the detector's width; an axis nearer the middle was meant to be centred
_CLEAR_OFFSET = 0.25  # an axis further out was put there on purpose, whatever the edge shows


def _has_offset_axis(rays: Rays, sinogram: Array) -> bool:
    """Whether the scan is a full turn in which the object runs over the detector's edge nearer the axis."""
    angles = np.sort(rays.angles_rad % (2 * math.pi))
    offset = (rays.center - (rays.bins - 1) / 2) / rays.bins
    if np.diff(angles, append=angles[0] + 2 * math.pi).max() > _FULL_TURN_GAP or abs(offset) < _SLIGHT_OFFSET:
        return False
    near = find_edges(sinogram)[int(offset > 0)]
    return abs(offset) > _CLEAR_OFFSET or not (near and near.always_clear)
