"""The flags that say how to read a scan, which the commands share."""

from typing import Annotated

import typer

from .flags import flag

SCAN_FORMATS = (
    "HDF5 (DXchange, NeXus), MRC, Zarr, Zeiss .txrm, NumPy, MATLAB or text; TIFF, PNG, JPEG, BMP, FITS or EDF, or "
    "a folder of them; or a Nikon, SkyScan or Waygate scanner's folder."
)
Input = Annotated[str, typer.Argument(metavar="INPUT", help=f"The scan: {SCAN_FORMATS}")]


def _rows(text: str) -> slice | int:
    try:
        if ":" not in text:
            return int(text)
        start, stop = (int(end) if end.strip() else None for end in text.split(":"))
    except ValueError:
        raise typer.BadParameter(f"give one row, or a range such as 100:200 (without 200); got {text!r}") from None
    return slice(start, stop)


def _size(text: str) -> int | tuple[int, int]:
    try:
        height, *width = map(int, text.lower().replace("×", "x").split("x", 1))
    except ValueError:
        raise typer.BadParameter(f"give one side, or a height and a width such as 64x512; got {text!r}") from None
    return (height, width[0]) if width else height


def _hardening(text: str) -> float | bool:
    try:
        return text in ("fit", "auto") or float(text)
    except ValueError:
        raise typer.BadParameter(f"give a coefficient, such as 0.1, or 'fit'; got {text!r}") from None


# Each is named as the option of `ctl0.load` that it sets.
READING_FLAGS = [
    flag("angles_file", str, "--angles", "FILE", "The views' angles: a text or .npy file, or an array in INPUT."),
    flag("arc_deg", float, "--arc", "DEG", "The views are evenly spaced from 0 over this arc."),
    flag("endpoint", bool, "--endpoint", None, "The last view lies on the end of the arc."),
    flag(
        "center", float, "--center", "BIN", "The 0-based bin of the rotation axis. Default: found from the data."
    ),
    flag(
        "image_size",
        str,
        "--size",
        "N|HxW",
        "The image's side, or height and width, in pixels. Default: the detector's width.",
        parser=_size,
    ),
    flag("every", int, "--every", "K", "Keep each K-th view."),
    flag("rows", str, "--rows", "A:B", "Detector rows from A up to but without B, or one row.", parser=_rows),
    flag("binning", int, "--binning", "K", "Average K × K detector pixels."),
    flag("kind", str, "--kind", "KIND", "counts, transmission or line-integrals. Default: told from the data."),
    flag("air", float, "--air", "X", "The transmission of air after flats; 1 turns the correction off."),
    flag(
        "dataset", str, "--dataset", "NAME", "The array in INPUT with the projections, or a pattern in a folder."
    ),
    flag("axes", str, "--axes", "ORDER", "The axes as stored, such as bin,view or row,view,bin."),
    flag("flats", str, "--flats", "PATH", "Open-beam frames: a file, a folder, a pattern or an array in INPUT."),
    flag("darks", str, "--darks", "PATH", "Frames without beam, given in the same ways."),
    flag("stripes", bool, "--stripes/--no-stripes", None, "Remove the stripes that become rings. Default: on."),
    flag("outliers", bool, "--outliers/--no-outliers", None, "Mask zingers and bad views. Default: on."),
    flag("align", bool, "--align/--no-align", None, "Undo the sample's motion. Default: where the data show it."),
    flag(
        "tilt_deg",
        float,
        "--tilt --tilt-deg",
        "DEG",
        "The axis's lean; positive if its bin grows with the row. Default: found.",
    ),
    flag(
        "hardening", str, "--hardening", "A", "Correct by p + A·p², or 'fit' A. Default: warn.", parser=_hardening
    ),
    flag(
        "beam",
        str,
        "--beam",
        "BEAM",
        "parallel, fan or cone. Default: a scanner's is a cone; distances make a fan.",
    ),
    flag(
        "center_row",
        float,
        "--center-row",
        "ROW",
        "Cone: the 0-based row level with the source. Default: found, or the file's, or the middle.",
    ),
    flag("bin_size", float, "--bin-size", "MM", "Width of a detector pixel; values are then per mm."),
    flag("source_to_axis", float, "--source-to-axis", "MM", "Fan or cone: from the source to the axis."),
    flag(
        "source_to_detector", float, "--source-to-detector", "MM", "Fan or cone: from the source to the detector."
    ),
    flag("detector", str, "--detector", "SHAPE", "Fan beam: flat or curved."),
    flag("pitch", float, "--pitch", "MM", "Helix: the source's rise in one turn, towards higher rows."),
    flag(
        "laminography_deg",
        float,
        "--laminography --laminography-deg",
        "DEG",
        "Between the central ray and the slices; 0 is ordinary CT. Refined, unless --center is given.",
    ),
    flag(
        "slant_deg",
        float,
        "--slant --slant-deg",
        "DEG",
        "The detector's swing from facing the source. Refined, unless --center is given.",
    ),
    flag("row_size", float, "--row-size", "MM", "Height of a detector pixel that is not square."),
    flag("vectors", str, "--vectors", "FILE", "Any orbit: a text or .npy file with 12 numbers for each view."),
    flag("slices", int, "--slices", "N", "With any of the five above: the volume's height in voxels."),
]
