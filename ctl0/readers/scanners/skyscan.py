"""Bruker SkyScan: ``name.log`` beside ``name00000000.tif`` and so on, and a preview ``name_arc.tif``."""

import math
from pathlib import Path

import numpy as np

from ...scans.options import Options
from ..image_folder import images_in
from ..named import Catalog
from ..source import Source
from . import cone_scan
from .ini import Ini

_COUNT = "Acquisition/Number of Files"


def find_views(settings: Ini) -> cone_scan.Views:
    # The parts of a tall sample have a log each, and may all state the prefix of the whole.
    # A log called name_rec is a copy that goes with reconstructed slices.
    prefixes = [settings.path.stem.removesuffix("_rec"), settings.text("Acquisition/Filename Prefix")]
    digits = settings.number("Acquisition/Filename Index Length", math.inf)
    return cone_scan.numbered([settings.path.parent], prefixes, digits)


def _projections(settings: Ini, step: float) -> list[Path]:
    """The stated count may include the preview, or a view that only closes the turn."""
    views, count = find_views(settings), settings.count(_COUNT)
    if len(views) == count - 1 and max(views, default=0) == count - 2:
        has_preview = any(path.stem.lower().endswith("arc") for path in images_in(settings.path.parent))
        count -= has_preview or math.isclose(abs(step) * (count - 1), 360, abs_tol=abs(step) / 2)
    return cone_scan.require_views(settings, views, _COUNT, count, first=0)


def read(path: Path, catalog: Catalog, options: Options) -> Source:
    settings = Ini(path)
    trajectory = settings.text("Acquisition/Scanning Trajectory")
    if any(word in trajectory.lower() for word in ("spiral", "heli")):
        raise cone_scan.helical(settings, f"Scanning Trajectory={trajectory}")
    if trajectory and not trajectory.lower().startswith(("round", "circ")):
        raise settings.wrong("Acquisition/Scanning Trajectory", "ROUND")
    to_axis, to_detector = cone_scan.distances(
        settings, "Acquisition/Object to Source (mm)", "Acquisition/Camera to Source (mm)"
    )
    # This size is at the axis, and unlike the camera's it includes the binning.
    pixel = settings.positive("Acquisition/Image Pixel Size (um)") / 1000 * to_detector / to_axis
    step = settings.number("Acquisition/Rotation Step (deg)")
    files = _projections(settings, step)
    row_key = "Acquisition/Optical Axis (line)"
    is_flattened = not settings.text("Acquisition/Flat Field Correction").upper().startswith("OFF")
    source = cone_scan.cone_source(
        "Bruker SkyScan",
        settings,
        options,
        cone_scan.sized_frames(settings, files, "Acquisition/Number of Rows", "Acquisition/Number of Columns"),
        step * np.arange(len(files)),
        lengths=(to_axis, to_detector, pixel),
        center_row=settings.number(row_key) if settings.text(row_key) else None,
        air_level=settings.number("Acquisition/Reference Intensity", 0.0) * is_flattened,
    )
    if (parts := settings.number("Acquisition/Number of connected scans", 1)) > 1:
        source.notes.append(f"this is one of {parts:g} connected scans; each has its own log and its own volume")
    return source
