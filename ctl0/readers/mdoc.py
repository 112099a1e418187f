"""SerialEM's .mdoc, which has a ``[ZValue = n]`` section with a ``TiltAngle`` for each section of a stack."""

import re
from pathlib import Path

import numpy as np

from ..scans.options import Options, option
from .named import Catalog
from .source import Angles, Source
from .stores import damaged
from .text_files import read_lines, to_number


def beside(stack: Path, suffix: str) -> Path | None:
    """Return the file with this suffix that belongs to a stack, or to the one that it was aligned from."""
    stems = stack.stem, stack.name, stack.stem.removesuffix("_ali")
    return next(filter(Path.is_file, (stack.with_name(stem + suffix) for stem in stems)), None)


def read_angles(path: Path) -> Angles:
    tilts: dict[int, float] = {}
    section = None
    for line in read_lines(path):
        key, _, value = (part.strip() for part in line.partition("="))
        if heading := re.fullmatch(r"\[ *ZValue *= *(\d+) *\]", line):
            tilts[section := int(heading[1])] = np.nan
        elif line.startswith("["):
            section = None
        elif key == "TiltAngle" and section is not None:
            tilts[section] = to_number(value)
    if not tilts:
        raise ValueError(f"{path} has no [ZValue] sections, so it is not of a tilt series")
    angles = np.array([tilts[section] for section in sorted(tilts)])
    if not np.isfinite(angles).all():
        raise damaged(path, f"ZValue {sorted(tilts)[np.argmin(np.isfinite(angles))]} has no TiltAngle")
    return Angles(angles, "deg", path.name, (path,))


def read(path: Path, catalog: Catalog, options: Options) -> Source:
    raise ValueError(
        f"{path} lists only the angles. Open the stack that it describes; if that has another name, "
        f"give this file as {option('angles_file')}"
    )
