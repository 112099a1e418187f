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
