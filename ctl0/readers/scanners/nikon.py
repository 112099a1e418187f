"""Nikon (X-Tek): ``name.xtekct`` beside ``name_0001.tif`` and so on, and perhaps a list of measured angles."""

import re
from pathlib import Path, PureWindowsPath

import numpy as np

from ..._checks import Array
from ...scans.options import Options, option
from ..named import Catalog
from ..source import Source
from ..stores import existing
from ..text_files import read_lines, to_number
from . import cone_scan
from .ini import Ini


def _stated(settings: Ini, key: str) -> str:
    return settings.text(f"XTekCT/{key}") or settings.text(f"XTekHelixCT/{key}")


def _names(settings: Ini) -> list[str]:
    return [_stated(settings, "InputName"), _stated(settings, "Name"), settings.path.stem]


def find_views(settings: Ini) -> cone_scan.Views:
    beside, stated = settings.path.parent, PureWindowsPath(_stated(settings, "InputFolderName"))
    # A full path is one of the scanner's own computer.
    inside = beside / (stated.name if stated.anchor else stated.as_posix())
    prefixes = [name + _stated(settings, "InputSeparator") for name in _names(settings) if name]
    return cone_scan.numbered([inside, beside], prefixes)


_TABLES = ("_ctdata.txt", ".ang")


def _angle_table(settings: Ini, folder: Path, options: Options) -> Path | None:
    """The scanner's own table has the scanner's sign also if it is given as an option."""
    if options.angles_file is not None and str(options.angles_file).lower().endswith(_TABLES):
        return existing(options.angles_file, option("angles_file"))
    if options.angle_options or settings.text("CTPro/AngleFile_Use").lower() in ("false", "0"):
        return None
    names = [name + ending for name in _names(settings) if name for ending in _TABLES]
    places = (place / name for name in [*names, _TABLES[0]] for place in (settings.path.parent, folder))
    return next(filter(Path.is_file, places), None)


def _measured_angles(table: Path, views: int) -> Array:
    """Below its titles, each line has a view's number and its angle: ``7: 0.69``, or with tabs and a time."""
    angles: list[float] = []
    for line in filter(None, read_lines(table)):
        cells = re.split(r",?[:;\s]+", line)
        if len(cells) == 1:  # saved as CSV; otherwise a comma is a decimal mark
            cells = line.split(",")
        numbers = [to_number(cell) for cell in cells[:2]]
        if len(numbers) == 2 and np.isfinite(numbers).all():
            angles.append(numbers[1])
        elif len(angles) < views:  # a title; the numbers above it describe the scan
            angles = []
    if len(angles) not in (views, views + 1):
        raise cone_scan.missing_angles(table, len(angles), views)
    return np.array(angles[:views])


def _turned(settings: Ini, table: Path | None, views: int) -> Array:
    """Return how far the stage has turned since the first view, with the sign of ``AngularStep``."""
    if table is None:
        return np.arange(views) * settings.number("XTekCT/AngularStep")
    measured = np.unwrap(_measured_angles(table, views), period=360)
    step = (settings.number("XTekCT/AngularStep", 0.0) + 180) % 360 - 180
    # A .ang falls where the steps and a _ctdata.txt rise.
    is_opposed = step * (measured[-1] - measured[0]) < 0 if step else table.suffix.lower() == ".ang"
    return (measured - measured[0]) * (-1 if is_opposed else 1)


def _require_circle(settings: Ini, views: cone_scan.Views) -> None:
    if "xtekhelixct" in settings.sections:
        raise cone_scan.helical(settings, "it has the section [XTekHelixCT]")
    if settings.number("XTekCT/Pitch", 0.0):
        raise cone_scan.helical(settings, f"Pitch={settings.text('XTekCT/Pitch')}")
    for path in settings.path.parent.iterdir():
        if (
            path.suffix.lower() == ".xtekhelixct"
            and not path.name.startswith(".")
            and find_views(Ini(path)) == views
        ):
            raise cone_scan.helical(settings, f"{path.name} describes its pictures")


def read(path: Path, catalog: Catalog, options: Options) -> Source:
    settings = Ini(path)
    _require_circle(settings, views := find_views(settings))
    if settings.text("XTekCT/Units").lower() not in ("", "mm"):
        raise settings.wrong("XTekCT/Units", "mm")
    cone_scan.check_lean(settings, "XTekCT/ObjectTilt")
    distances = cone_scan.distances(settings, "XTekCT/SrcToObject", "XTekCT/SrcToDetector")
    pixel = cone_scan.square_pixel(settings, "XTekCT/DetectorPixelSizeX", "XTekCT/DetectorPixelSizeY")
    count = settings.count("XTekCT/Projections")
    files = cone_scan.require_views(settings, views, "XTekCT/Projections", count, first=1)
    frames = cone_scan.sized_frames(settings, files[:count], "XTekCT/DetectorPixelsY", "XTekCT/DetectorPixelsX")

    table = _angle_table(settings, files[0].parent, options)
    middle, offset = (frames.shape[1] - 1) / 2, settings.number("XTekCT/DetectorOffsetY", 0.0) / pixel
    source = cone_scan.cone_source(
        "Nikon",
        settings,
        options,
        frames,
        0.0
        - (settings.number("XTekCT/InitialAngle", 0.0) + _turned(settings, table, count)),  # it turns clockwise
        angles_file=table,
        lengths=(*distances, pixel),
        center_rows=[middle + offset, middle - offset] if offset else [],
        states_direction=True,
        air_level=settings.number("XTekCT/WhiteLevel", 0.0),
    )
    source.newly_heeded = "the direction in which Nikon's stage turns"
    source.notes += [f"left out {extra.name}, which the settings do not count" for extra in files[count:]]
    return source
