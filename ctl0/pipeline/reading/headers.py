"""What a file's headers say, checked and fitted together."""

import dataclasses
from pathlib import Path

import numpy as np

from ...readers.gathering import read_source
from ...readers.source import Angles, Frames, Source
from ...scans.options import Options, option
from .angles import view_angles
from .recording import Recording
from .signed import restore_counts
from .stated_motion import undo_stated_motion


def inspect_file(path: Path, options: Options) -> tuple[Source, Angles | None]:
    """Read all that the headers say."""
    source = read_source(path, options)
    restore_counts(source, options)
    if 1 not in source.projections.shape[::2]:
        source.projections.require_limits()
    source.projections.store.require_written(source.projections.name)
    if source.is_one_view:
        _require_views(source, options)
    angles = view_angles(source, options)
    source.projections.require_limits()
    if source.projections.shape[2] < 2 * options.binning or source.projections.shape[0] < 2:
        views, _, bins = source.projections.shape
        raise ValueError(
            f"{path} holds {views} views of {bins} bins, which is no sinogram: "
            "it needs at least 2 views, one in each line, and 2 bins"
            + f" after {option('binning')}"
            * (options.binning > 1)
        )
    source.kind = options.kind or source.kind
    if source.kind in ("transmission", "line-integrals"):
        if options.flats is not None or options.darks is not None:
            raise ValueError(f"flats and darks apply to counts, but the data are {source.kind}; leave them out")
        source.flats = source.darks = None
    source.flats, source.darks = (_fitted(kind, source) for kind in ("flats", "darks"))
    for kind in ("projections", "flats", "darks"):
        if frames := getattr(source, kind):
            setattr(source, kind, frames.turned(source.quarter_turns))
    undo_stated_motion(source, options)
    return source, angles


_UNEVEN = 0.2  # of the contrast within rows; the means of a sinogram's views differ by less


def _require_views(source: Source, options: Options) -> None:
    """An array (1, rows, bins) is one view, or one sinogram of a program that stores those first.

    A sinogram has an angle for each row, or rows that all have about one sum.
    """
    frames, given = source.projections, options.angles_deg if options.angles_rad is None else options.angles_rad
    listed = source.angles.values if given is None and source.angles and options.arc_deg is None else given
    rows, _, bins = frames.shape
    if listed is not None:
        is_sinogram = np.size(listed) != 1
    else:
        frames.require_limits()
        values = np.nan_to_num(frames.read(np.arange(rows), np.arange(1))[:, 0].astype(float), posinf=0, neginf=0)
        readings = [values, np.log(values)] if (values > 0).all() else [values]
        is_sinogram = any(each.mean(axis=1).std() <= _UNEVEN * each.std(axis=1).mean() for each in readings)
    if not is_sinogram:
        raise ValueError(
            f"{frames.name} has shape (1, {rows}, {bins}), which is one view of {rows} rows, and a scan needs "
            f"at least 2 views. If it is a sinogram of {rows} views, set {option('axes')} to view,bin"
        )
    source.notes.append(f"took the array of shape (1, {rows}, {bins}) for one sinogram")


def _fitted(kind: str, source: Source) -> Frames | None:
    """Return the flats or darks with the projections' rows and bins."""
    frames, wanted = getattr(source, kind), source.projections.shape[1:]
    if frames is None:
        return None
    # The last two are for references that are stored in the same unusual order as the projections.
    same_order = dataclasses.replace(frames, order=source.projections.order)
    for candidate in (frames, frames.as_image(), same_order, frames.transposed((2, 1, 0))):
        if candidate.shape[1:] == wanted:
            candidate.require_limits()
            return candidate
    shape = frames.shape[1:] if frames.is_stack else frames.shape[::2]
    raise ValueError(
        f"frames of unequal size: the {kind} in {frames.name} have shape {shape}, and the projections {wanted}. "
        f"Give the right ones with {option(kind)}"
    )


def recording_of(source: Source, options: Options, stride: int) -> Recording:
    """Return the frames of every `stride`-th view, with the flats and darks."""
    views, rows, _ = source.projections.shape
    row_binning = min(options.binning, len(options.row_range(rows)))
    projections = source.projections.pick(np.arange(0, views, stride))
    return Recording(projections, source.flats, source.darks, row_binning, options.binning, options.outliers)
