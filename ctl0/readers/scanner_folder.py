"""Find the settings file in a lab scanner's folder."""

import contextlib
import fnmatch
from pathlib import Path

from .. import _checks
from ..scans.options import Options, option
from .file_formats import format_of
from .named import MAX_LISTED
from .scanners.ini import Ini

_SUFFIXES = (".xtekct", ".xtekhelixct", ".log", ".pca")


def _is_settings(path: Path) -> bool:
    if path.name.startswith(".") or path.suffix.lower() not in _SUFFIXES:
        return False
    if path.suffix.lower() != ".log":
        return path.is_file()
    with contextlib.suppress(ValueError, OSError):  # all kinds of programs write logs
        return hasattr(format_of(path).reader, "find_views")
    return False


def settings_in(folder: Path, options: Options) -> Path | None:
    """Return the settings that the folder is read by. None stands for a plain folder of pictures."""
    found = sorted(filter(_is_settings, folder.iterdir()), key=lambda path: (len(path.name), path.name))
    if options.dataset is not None:
        found = [path for path in found if fnmatch.fnmatch(path.name.lower(), options.dataset.lower())]
    if not found:
        return None
    # Programs for release 0.1.0 open it so, as fans. Their distances may be in bins, and the settings' are not.
    is_described = options.angle_options and options.source_to_axis and options.source_to_detector
    if is_described and options.beam is None and not any("helix" in path.suffix.lower() for path in found):
        _checks.warn(
            f"{folder} is read as a plain folder of pictures, since angles and distances are given. "
            f"For the scanner's cone beam, give beam='cone' / --beam cone, or open {found[0].name} itself"
        )
        return None
    # Reconstruction programs leave copies of the settings, with longer names.
    scans: dict[Path, Path] = {}
    for path in found:
        reader = format_of(path).reader
        if hasattr(reader, "find_views") and (views := reader.find_views(Ini(path))):
            scans.setdefault(views[min(views)], path)
    if len(scans) > 1:
        for path in scans.values():
            if hasattr(reader := format_of(path).reader, "require_one_part"):
                reader.require_one_part(Ini(path))
        listed = ", ".join(path.name for path in list(scans.values())[:MAX_LISTED])
        raise ValueError(
            f"{folder} holds several scans: {listed}. Give the path of one, or its name as {option('dataset')}"
        )
    return next(iter(scans.values()), found[0])
