"""A file's geometry in the units of the options, which count the detector's own pixels and not binned ones."""

from typing import Any

from ...geometry.beam import rays_of
from ...geometry.grid import rescaled
from ...geometry.rays import ConeRays, FanRays
from .orbit_file import OrbitFile
from .scan_file import ScanFile


def detector_row(file: ScanFile, row: float) -> float:
    """Where one of the file's `rows` lies on the detector."""
    return float(file._detector.origin + rescaled(file._first_row + row, file.row_binning))


def bin_binning(file: ScanFile) -> int:
    """The number of detector bins in one bin."""
    return file._detector.recording.binning


def geometry_options(file: ScanFile) -> dict[str, Any]:
    """The options of `load` that give this geometry."""
    if isinstance(file, OrbitFile):
        return file.options
    rays, binning, findings = rays_of(file.geometry), bin_binning(file), file.findings
    options: dict[str, Any] = {"beam": "parallel", "center": rescaled(rays.center, binning)}
    magnification = 1.0
    if isinstance(rays, FanRays):
        magnification = rays.source_to_detector / rays.source_to_axis
        options |= {name: getattr(rays, name) for name in ("source_to_axis", "source_to_detector", "detector")}
        options["beam"] = "fan"
    if isinstance(rays, ConeRays):
        options |= {"beam": "cone", "center_row": detector_row(file, rays.center_row)}
    if file.length_unit == "mm":  # a file may state another unit, which the option cannot
        options["bin_size"] = file.geometry.pixel_size * magnification / binning
    options |= {name: value for name in ("tilt_deg", "hardening") if (value := getattr(findings, name))}
    return options | {"binning": binning, "image_size": file.geometry.image_size}
