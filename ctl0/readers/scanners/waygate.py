"""Waygate (GE phoenix): ``name.pca`` beside ``name00001.tif`` and so on, with the angles in ``name.pcp``."""

import math
from pathlib import Path

import numpy as np

from ...scans.options import Options
from ..named import Catalog
from ..source import Angles, Source
from ..stores import damaged
from ..text_files import read_lines, to_number
from . import cone_scan
from .ini import Ini


def find_views(settings: Ini) -> cone_scan.Views:
    return cone_scan.numbered([settings.path.parent], [settings.path.stem])


def _beside(path: Path, suffix: str) -> Path | None:
    return next(filter(Path.is_file, map(path.with_suffix, (suffix, suffix.upper()))), None)


def _positions(table: Path) -> list[tuple[float, bool]]:
    """Return each view's angle, and whether the scanner wants it used."""
    titles: list[str] = []
    views: dict[float, tuple[float, bool]] = {}  # a view that was taken again is listed again
    for number, line in enumerate(read_lines(table), 1):
        cells = line.replace(";", " ").split()
        if "RotPos" in cells:
            titles = cells
        elif titles and cells:
            row = dict(zip(titles, map(to_number, cells), strict=False))
            if not math.isfinite(row.get("ImgNr", math.nan) + row.get("RotPos", math.nan)):
                raise damaged(table, f"line {number} lacks ImgNr or RotPos")
            views[row["ImgNr"]] = row["RotPos"], row.get("Use") != 0
    if views and max(views) - min(views) != len(views) - 1:
        raise damaged(table, "its ImgNr has gaps")
    return [views[number] for number in sorted(views)]


def read_angles(path: Path) -> Angles:
    return Angles(np.array([angle for angle, _ in _positions(path)]), "deg", path.name, (path,))


def read(path: Path, catalog: Catalog, options: Options) -> Source:
    if path.suffix.lower() == ".pcp":
        if (pca := _beside(path, ".pca")) is None:
            raise FileNotFoundError(f"{path} lists only the angles; the scan needs {path.stem}.pca beside it")
        path = pca
    settings = Ini(path)
    if settings.number("Helixscan/Active", 0):
        raise cone_scan.helical(settings, "[Helixscan] is active")
    if settings.number("Trajectory/Active", 0):
        raise settings.wrong("Trajectory/Active", "0, since ctl0 reconstructs circular orbits only")
    cone_scan.check_lean(settings, "Geometry/Tilt")
    to_axis, to_detector = cone_scan.distances(settings, "Geometry/FOD", "Geometry/FDD")
    # This size is at the axis, and unlike the detector's it includes the binning.
    pixel = cone_scan.square_pixel(settings, "Geometry/VoxelSizeX", "Geometry/VoxelSizeY") * to_detector / to_axis
    count = settings.count("CT/NumberImages")
    files = cone_scan.require_views(settings, find_views(settings), "CT/NumberImages", count, first=1)

    if table := None if options.angle_options else _beside(path, ".pcp"):
        positions = _positions(table)
        if len(positions) not in (count, count + 1):
            raise cone_scan.missing_angles(table, len(positions), count)
    else:
        positions = [(k * settings.number("CT/RotationSector") / count, True) for k in range(len(files))]
    used = [(file, angle) for file, (angle, is_used) in zip(files, positions, strict=False) if is_used]
    if not used:
        raise ValueError(f"{table} marks no view for use; remove it to use all of them, at equal steps")
    frames = cone_scan.sized_frames(settings, [file for file, _ in used], "Image/DimY", "Image/DimX")
    source = cone_scan.cone_source(
        "Waygate",
        settings,
        options,
        frames,
        np.array([angle for _, angle in used]),
        angles_file=table,
        lengths=(to_axis, to_detector, pixel),
        center_rows=cone_scan.from_both_ends(settings, "Geometry/cy", frames),
        air_level=settings.number("Image/FreeRay", 0.0),
    )
    if table and len(used) < len(files):
        source.notes.append(f"left out {len(files) - len(used)} pictures that {table.name} does not mark for use")
    return source
