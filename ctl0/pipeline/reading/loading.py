"""From a path to a scan: read the headers, look at a few rows, and fix every correction."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ... import _checks
from ...geometry.footprint import Footprint
from ...readers.gathering import existing
from ...readers.source import Angles, Source
from ...scans.options import Options, PathLike, option
from ...scans.scan import Scan, unchecked_scan
from .angles import no_angles
from .findings import Findings
from .headers import inspect_file, recording_of
from .orbit_file import prepare_orbit
from .own_units import detector_row
from .preparation import contents, prepare_file
from .sample import take_sample
from .scan_file import ScanFile

_DESCRIBED_ROWS = 8


def load(path: PathLike, **options: Any) -> Scan:
    """Read a scan from a file, a folder of pictures or a lab scanner's folder, and turn it into line integrals.

    The formats are Data Exchange, NeXus, other HDF5, TIFF, PNG, JPEG, BMP, FITS, EDF, MRC, Zarr, OME-Zarr,
    ``.npy``, ``.npz``, MATLAB, text, Zeiss ``.txrm``, and the settings files of Nikon, SkyScan and Waygate
    scanners.

    Flats, darks and the air level are applied, bad values masked, stripes removed and the rotation centre found.
    Outliers, a constant offset, changing flats, motion and a tilted axis are corrected where the data show them.
    The scan's `notes` say what was done, and a `DataWarning` names what could not be corrected.

    Parameters
    ----------
    path : str or Path
    angles_deg, angles_rad : array_like, optional
        The angle of each view in the file, in place of the file's own.
    angles_file : str or Path, optional
        A file with those angles, or the name of an array in `path`.
    arc_deg : float, optional
        Equal steps from 0 up to this angle, which is included if `endpoint` is True.
    center : float, optional
        The 0-based bin of the rotation axis, before binning. Found from the data by default.
    image_size : int or (int, int), optional
        Crops or pads the image, and keeps the pixel size. By default the number of bins, or the whole field
        of a full turn about an offset axis.
    every : int
        Keep each K-th view.
    rows : slice or int, optional
        The detector rows to keep, before binning. One int gives a single sinogram.
    binning : int
        Pool this many bins, and as many rows, into one.
    kind : {"counts", "transmission", "line-integrals"}, optional
        What the values are. Told from the data by default.
    air : float, optional
        The value of air, after flats and darks. Found at the edges by default; 1 turns that off, and for
        line integrals 0.
    dataset : str, optional
        The array to read, or in a folder a pattern of names such as ``"scan1_*"``.
    axes : str, optional
        The order of the stored axes, such as ``"bin,view"``, if it is not view, row, bin.
    flats, darks : str, Path or array_like, optional
        A file, a folder, a pattern of file names, the name of an array in `path`, or the frames themselves.
    stripes : bool
        Whether to remove stripes and find erratic pixels; True by default.
    outliers : bool
        Whether to mask zingers, bright spots and bad views, in flats and darks too; True by default.
    align : bool, optional
        Whether to undo the sample's motion from view to view; `Scan.shifts` then has it. By default that is
        done where it explains the data clearly better. False also leaves out shifts that the file states.
    tilt_deg : float, optional
        How far the axis leans in the detector's plane: positive if its bin grows with the row. Found from the data
        by default; 0 turns that off. With a tilt, `center` is that of the middle of the chosen rows.
    hardening : float or bool, optional
        Correct beam hardening: line integrals p become p + a·p². Give a, or True to fit it. By default hardening
        only gives a warning; 0 turns that off.
    bin_size : float, optional
        The width of a detector pixel in mm, before binning. Image values are then in 1/mm.
    source_to_axis, source_to_detector, detector : optional
        As in `FanBeam`, in the unit of `bin_size`. Giving them makes the scan a fan beam, unless `beam` says more.
    beam : {"parallel", "fan", "cone"}, optional
        A scanner's settings file implies the cone. A cone's direction of turning is found from the data too,
        unless you give a list of angles.
    center_row : float, optional
        The 0-based row, before binning, that lies in the plane of a cone's source; `center` is that of this row.
        By default it is found from the data where they show it, and is otherwise the file's own or the middle one.
    pitch : float, optional
        For a helix: how far the source rises, towards higher rows, while the angle grows by 360°. It is in the
        unit of `bin_size`. This and each of the next four make the geometry a `VectorBeam`.
    laminography_deg : float, optional
        The angle between the central ray and the slices, as in `VectorBeam.laminography`. The data refine it,
        unless `center` is given too. 0 finds an axis that nods.
    slant_deg : float, optional
        How far the detector is swung from facing the source, positive with its last bins farther away. The data
        refine it likewise, and 0 finds it.
    row_size : float, optional
        The height of a detector pixel, in the unit of `bin_size`, if it is not square.
    vectors : str, Path or array_like, optional
        The whole geometry before binning, as in `VectorBeam`: an array (view, 12), or a text or ``.npy`` file of
        one. With ``beam="parallel"`` they start with the rays' direction.
    slices : int, optional
        The height of a `VectorBeam`'s volume, in voxels. In laminography it must hold the object's thickness.

    Returns
    -------
    Scan
        With the axes (view, row, bin), or (view, bin) for a single sinogram.
    """
    path, checked, source, angles = _inspect(path, options)
    views, rows, bins = source.projections.shape
    rays = views * len(checked.row_range(rows)) * bins
    _checks.require_memory(
        f"loading {path} ({views:,} views, {rows:,} rows, {bins:,} bins)",
        rays * source.projections.store.dtype.itemsize * (1 + 4 / checked.every / checked.binning**2),
        f"choose some {option('rows')}, or let `ctl0 reconstruct` work through the file in slabs",
    )
    file = _prepared(path, checked, source, angles)
    scan = file.read()
    weights = scan.ray_weights
    assert weights is not None
    if not weights.any():
        raise ValueError(f"the chosen rows of {path} hold no usable value; choose other {option('rows')}")
    if (weights == 1).all():
        scan = unchecked_scan(scan.sinogram, scan.geometry, None, scan.notes, True, scan.shifts[:, 0])
    return scan if file.is_stack else scan.row(0)


def open_scan(
    path: PathLike,
    findings: dict[str, Any] | None = None,
    *,
    all_corrections: bool = True,
    for_slices: Callable[[Footprint], None] | None = None,
    **options: Any,
) -> ScanFile:
    """Open a scan without reading it whole. The options are those of `load`.

    `findings` are those of an earlier opening, as JSON, and take the place of the calibration. Without
    `all_corrections`, only the corrections of release 0.1.0 are made. With `for_slices`, a cone gets all the rows
    that its slices need, and that function sees its footprint before any value is read, so that it can refuse the
    job.
    """
    earlier = None if findings is None else Findings.from_json(findings)
    return _prepared(*_inspect(path, options), earlier, all_corrections, for_slices)


def describe(path: PathLike, **options: Any) -> str:
    """Say what a file holds and what `load` would do with it, also if it has no angles."""
    path, checked, source, angles = _inspect(path, options)
    if angles is not None or checked.vectors is not None:
        return description(_prepared(path, checked, source, angles))
    views = source.projections.shape[0]
    sample = take_sample(path, recording_of(source, checked, 1), source.kind, np.arange(views))
    return "\n  ".join([str(path), *contents(source, sample), no_angles("it", views)])


def description(file: ScanFile) -> str:
    """Stripes and outliers are found as rows are read, so a few that show the object stand for all."""
    start = max(0, min(file.object_rows[0] - _DESCRIBED_ROWS // 2, file.rows - _DESCRIBED_ROWS))
    stop = min(start + _DESCRIBED_ROWS, file.rows)
    with _checks.collected_warnings():  # each is among the notes too
        notes = [note for note in file.read(start, stop).notes if note not in file.notes]
    first, end = (round(detector_row(file, row - 0.5) + 0.5) for row in (start, stop))
    place = "" if stop - start == file.rows else f"in rows {first}:{end}, as a sample: "
    *lines, result = str(file).split("\n  ")
    return "\n  ".join(
        [*lines, *(place + note for note in notes or ["no value is changed as a stripe or an outlier"]), result]
    )


def _prepared(
    path: Path,
    options: Options,
    source: Source,
    angles: Angles | None,
    findings: Findings | None = None,
    all_corrections: bool = True,
    for_slices: Callable[[Footprint], None] | None = None,
) -> ScanFile:
    if options.every >= (views := source.projections.shape[0]):
        raise ValueError(
            f"{option('every')} is {options.every}, which leaves one of the {views} views; make it smaller"
        )
    if options.orbit_options:
        return prepare_orbit(path, options, source, angles, findings, for_slices)
    return prepare_file(path, options, source, angles, findings, all_corrections, for_slices)


def _inspect(path: PathLike, given: dict[str, Any]) -> tuple[Path, Options, Source, Angles | None]:
    options, found = Options.of(given), existing(path, "path")
    return found, options, *inspect_file(found, options)
