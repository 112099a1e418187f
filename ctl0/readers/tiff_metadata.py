"""What ImageJ and OME say of a TIFF file's axes and pixels."""

import math
import re
from pathlib import Path

import tifffile

from .lengths import millimetres

_AXES = {"C": "channels", "Z": "slices", "T": "time points"}
_MOST_CHANNELS = 4  # more are views: tifffile calls the pages of any stack channels, unless it is told otherwise


def _ome_pixels(tiff: tifffile.TiffFile) -> dict[str, str]:
    element = re.search(r"<(?:\w+:)?Pixels\s([^>]*)>", tiff.ome_metadata or "")
    return dict(re.findall(r'(\w+)="([^"]*)"', element[1].replace("&#181;", "µ"))) if element else {}


def mixed_series(tiff: tifffile.TiffFile) -> str | None:
    """Say how the pages are laid out, unless they are one series of views."""
    imagej, ome = tiff.imagej_metadata or {}, _ome_pixels(tiff)
    stated = zip(_AXES, ("channels", "slices", "frames"), strict=True)
    lengths = {
        axis: length for axis, key in stated if (length := int(imagej.get(key, ome.get(f"Size{axis}", 1)))) > 1
    }
    if len(tiff.pages) == 1 and not imagej:  # OME describes a whole set of files in each of them
        return None
    if len(lengths) > 1 or 1 < lengths.get("C", 1) <= _MOST_CHANNELS:
        return " × ".join(f"{length} {_AXES[axis]}" for axis, length in lengths.items())
    return None


def pixel_size(path: Path, axis: str) -> float:
    """Return a pixel's length in mm along "X" or "Y", and NaN if it is not stated.

    The plain resolution tags do not count: most programs fill them with a screen's or a printer's.
    """
    with tifffile.TiffFile(path) as tiff:
        imagej, ome = tiff.imagej_metadata or {}, _ome_pixels(tiff)
        pixels, length = tiff.pages.first.tags.valueof(f"{axis}Resolution", (0, 1))
    if f"PhysicalSize{axis}" in ome:
        return float(ome[f"PhysicalSize{axis}"]) * millimetres(ome.get(f"PhysicalSize{axis}Unit", "µm"))
    unit = imagej.get(f"{axis.lower()}unit", imagej.get("unit", ""))
    return float(length / pixels * millimetres(str(unit))) if pixels else math.nan
