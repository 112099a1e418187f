"""Nikon (X-Tek): ``name.xtekct`` beside ``name_0001.tif`` and so on, and perhaps a list of measured angles."""

import re
from pathlib import Path, PureWindowsPath

import numpy as np

from ..._checks import Array
from ...scans.options import Options, option
from ..named import Catalog
from ..source import Source
from ..text_files import read_lines, to_number
from . import cone_scan
from .ini import Ini


def _names(settings: Ini) -> list[str]:
    return [settings.text("XTekCT/InputName"), settings.text("XTekCT/Name"), settings.path.stem]


def find_views(settings: Ini) -> cone_scan.Views:
    beside, stated = settings.path.parent, PureWindowsPath(settings.text("XTekCT/InputFolderName"))
    # A full path is one of the scanner's own computer.
    inside = beside / (stated.name if stated.anchor else stated.as_posix())
    prefixes = [name + settings.text("XTekCT/InputSeparator") for name in _names(settings) if name]
    return cone_scan.numbered([inside, beside], prefixes)


def _angle_table(settings: Ini, folder: Path) -> Path | None:
    names = [name + ending for name in _names(settings) if name for ending in ("_ctdata.txt", ".ang")]
    places = (place / name for name in [*names, "_ctdata.txt"] for place in (settings.path.parent, folder))
    return next(filter(Path.is_file, places), None)


def _measured_angles(table: Path, views: int) -> Array:
    """Below its titles, each line has a view's number and its angle: ``7: 0.69``, or with tabs and a time."""
    angles: list[float] = []
    for line in filter(None, read_lines(table)):
        numbers = [to_number(cell) for cell in re.split(r"[:;\s]+", line)[:2]]
        if len(numbers) == 2 and np.isfinite(numbers).all():
            angles.append(numbers[1])
        elif len(angles) < views:  # a title; the numbers above it describe the scan
            angles = []
    if len(angles) not in (views, views + 1):
        raise cone_scan.missing_angles(table, len(angles), views)
    return np.array(angles[:views])


def read(path: Path, catalog: Catalog, options: Options) -> Source:
    settings = Ini(path)
    if "xtekhelixct" in settings.sections:
        raise cone_scan.helical(settings, "it has the section [XTekHelixCT]")
    if settings.number("XTekCT/Pitch", 0.0):
        raise cone_scan.helical(settings, f"Pitch={settings.text('XTekCT/Pitch')}")
    if settings.text("XTekCT/Units").lower() not in ("", "mm"):
        raise settings.wrong("XTekCT/Units", "mm")
    cone_scan.check_lean(settings, "XTekCT/ObjectTilt")
    distances = cone_scan.distances(settings, "XTekCT/SrcToObject", "XTekCT/SrcToDetector")
    pixel = cone_scan.square_pixel(settings, "XTekCT/DetectorPixelSizeX", "XTekCT/DetectorPixelSizeY")
    count = settings.count("XTekCT/Projections")
    files = cone_scan.require_views(settings, find_views(settings), "XTekCT/Projections", count, first=1)
    frames = cone_scan.sized_frames(settings, files[:count], "XTekCT/DetectorPixelsY", "XTekCT/DetectorPixelsX")

    table = None if options.angle_options else _angle_table(settings, files[0].parent)
    turned = _measured_angles(table, count) if table else np.arange(count) * settings.number("XTekCT/AngularStep")
    source = cone_scan.cone_source(
        "Nikon",
        settings,
        options,
        frames,
        settings.number("XTekCT/InitialAngle", 0.0) + turned - turned[0],
        angles_file=table,
        lengths=(*distances, pixel),
        air_level=settings.number("XTekCT/WhiteLevel", 0.0),
    )
    source.notes += [f"left out {extra.name}, which the settings do not count" for extra in files[count:]]
    if (offset := abs(settings.number("XTekCT/DetectorOffsetY", 0.0)) / pixel) > 1:
        middle = (frames.shape[1] - 1) / 2
        source.notes.append(
            f"DetectorOffsetY is not applied, since its sign is not known: {option('center_row')} "
            f"is {middle - offset:.1f} or {middle + offset:.1f}"
        )
    return source
