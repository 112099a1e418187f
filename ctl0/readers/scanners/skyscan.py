"""Bruker SkyScan: ``name.log`` beside ``name00000000.tif`` and so on, and a preview ``name_arc.tif``."""

import math
import re
from pathlib import Path

import numpy as np

from ... import _checks
from ...scans.options import Options, option
from ..image_folder import images_in
from ..named import MAX_LISTED, Catalog
from ..source import Source
from ..text_files import read_lines, to_number
from . import cone_scan
from .ini import Ini

_COUNT = "Acquisition/Number of Files"
_PARTS = "Acquisition/Number of connected scans"
_SIGNS = {"CW": -1, "CC": 1, "CCW": 1}  # of our angles, for each Rotation Direction


def find_views(settings: Ini) -> cone_scan.Views:
    # The parts of a tall sample have a log each, and may all state the prefix of the whole.
    # A log called name_rec is a copy that goes with reconstructed slices.
    prefixes = [settings.path.stem.removesuffix("_rec"), settings.text("Acquisition/Filename Prefix")]
    digits = settings.number("Acquisition/Filename Index Length", math.inf)
    return cone_scan.numbered([settings.path.parent], prefixes, digits)


def require_one_part(settings: Ini) -> None:
    """Refuse to choose among connected scans."""
    if (parts := settings.number(_PARTS, 1)) > 1:
        whole = re.escape(re.sub(r"(~\d+)?(_rec)?$", "", settings.path.stem, count=1))
        logs = sorted(
            path.name for path in settings.path.parent.iterdir() if re.fullmatch(rf"{whole}_?~\d+\.log", path.name)
        )
        if logs:
            raise ValueError(
                f"{settings.path.parent} holds a tall sample in {parts:g} connected scans, which are not joined. "
                f"Reconstruct each from its own log: {', '.join(logs[:MAX_LISTED])}"
            )


def _projections(settings: Ini, step: float) -> list[Path]:
    """The stated count may include a preview, which is not always copied, or a view that only closes the turn."""
    views, count = find_views(settings), settings.count(_COUNT)
    if not views:
        require_one_part(settings)
    elif len(views) == count - 1 == max(views) + 1:
        has_preview = any(path.stem.lower().endswith("arc") for path in images_in(settings.path.parent))
        is_full_turn = settings.text("Acquisition/Use 360 Rotation").upper() == "YES" or step * (count + 0.5) > 360
        count -= has_preview or (step * (len(views) + 0.5) > 360 if is_full_turn else step * max(views) >= 180)
    return cone_scan.require_views(settings, views, _COUNT, count, first=0)


_SLIGHT_DRIFT = 0.5  # pixels


def _name_drift(settings: Ini, source: Source) -> None:
    """NRecon keeps a table of each view's drift in two directions, whose signs are not published."""
    name = settings.path.stem.removesuffix("_rec").rstrip("_").lower()
    for path in sorted(settings.path.parent.iterdir()):
        if re.fullmatch(rf"{re.escape(name)}_+ts\.csv", path.name.lower()):
            rows = (
                re.split(r"[;\t]" if re.search(r"[;\t]", line) else ",", line.rstrip(",;"))
                for line in read_lines(path)
            )
            sizes = [abs(to_number(cell)) for cells in rows for cell in cells[1:][-2:]]
            largest = max(filter(math.isfinite, sizes), default=0.0)
            source.notes.append(f"{path.name} lists a drift of up to {largest:.3g} pixels, which is not applied")
            if largest > _SLIGHT_DRIFT:
                _checks.warn(f"{source.notes[-1]}; {option('align')} finds the motion from the data")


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
    sign = _SIGNS.get(settings.text("Acquisition/Rotation Direction").upper())
    files = _projections(settings, abs(step))
    frames = cone_scan.sized_frames(settings, files, "Acquisition/Number of Rows", "Acquisition/Number of Columns")
    # Bruker's programs number a picture's lines from its bottom.
    center_rows = cone_scan.from_both_ends(settings, "Acquisition/Optical Axis (line)", frames)[::-1]
    is_flattened = not settings.text("Acquisition/Flat Field Correction").upper().startswith("OFF")
    source = cone_scan.cone_source(
        "Bruker SkyScan",
        settings,
        options,
        frames,
        0.0 + (sign or 1) * step * np.arange(len(files)),
        lengths=(to_axis, to_detector, pixel),
        center_rows=center_rows,
        states_direction=sign is not None,
        air_level=settings.number("Acquisition/Reference Intensity", 0.0) * is_flattened,
    )
    if sign == -1 or len(set(center_rows)) > 1:
        source.newly_heeded = "SkyScan's Rotation Direction and Optical Axis"
    _name_drift(settings, source)
    if (parts := settings.number(_PARTS, 1)) > 1:
        source.notes.append(f"this is one of {parts:g} connected scans; each has its own log and its own volume")
    return source
