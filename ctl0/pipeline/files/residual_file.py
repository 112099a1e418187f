"""A run's second output: the residual image of its picture."""

from dataclasses import replace

import numpy as np

from ..._checks import Array
from ...geometry import region_of_interest
from ...writers.header import Header
from ...writers.output import AnyPath, Output, as_text
from ...writers.output_format import row_bytes
from ...writers.pixels import FLOAT32
from ...writers.png_output import Png
from ..checking import storable
from ..residual_image import residual_slabs
from .jobs import QuietSource, never_partial
from .spelling import as_word
from .steps import FileRun

RESIDUAL_OPTION = "residual_image= / --residual-image"
_SHOWN_SIGMAS = 4  # to either side of 0, in a PNG


def residual_output(path: AnyPath, picture: Output) -> Output:
    residual = Output(as_text(RESIDUAL_OPTION, path), picture.overwrite)
    if residual.path.is_relative_to(picture.path) or picture.path.is_relative_to(residual.path):
        raise ValueError(f"{RESIDUAL_OPTION} is {residual.name}, which the output would replace; choose another")
    return residual


def require_room(run: FileRun, residual: Output) -> None:
    """Before the run, so that hours of work do not end at a full disk."""
    size, rows_left = row_bytes(run.shape), run.state.rows - run.state.rows_done
    run.output.require_space(rows_left * (size + row_bytes(run.shape, run.output.pixel)))
    residual.require_space(len(residual.kept_rows(run.rows)) * size)


class _Picture:
    """The run's values before they became integers, read a few slices at a time."""

    def __init__(self, run: FileRun) -> None:
        self._path, self._shape = run.output.floats, run.shape[-2:]

    def __getitem__(self, slices: slice) -> Array:
        offset, count = slices.start * row_bytes(self._shape), slices.stop - slices.start
        return np.fromfile(self._path, (FLOAT32, self._shape), count, offset=offset)


def draft_residual(run: FileRun, residual: Output) -> None:
    """Write all of it, from a run that has all its rows. The caller publishes it."""
    wanted = residual.kept_rows(range(len(run.rows)))
    # A preview holds one slice of the region that the settings name.
    _, ys, xs = region_of_interest.ranges(run.settings.get("roi"), run.file.footprint.grid)
    roi = as_word([slice(part.start, part.stop) for part in (run.rows, ys, xs)])
    notes = (f"the residual image of {run.output.path.name}: the FBP of what that picture leaves unexplained",)
    header = Header(
        residual.shape_for(run.shape), run.geometry, storable(run.settings), notes, run.file.length_unit
    )
    header = replace(header, output_type=residual.pixel.name)
    offset, source = residual.create(header), QuietSource(run.file, run.source.staged)
    run.progress.begin("making the residual image", "rows", 0, len(wanted))
    with never_partial():
        for slices, images in residual_slabs(source, run.settings | {"roi": roi}, _Picture(run), wanted):
            if isinstance(residual.format, Png):
                limit = _SHOWN_SIGMAS * float(images.std(dtype=float)) or 1.0
                header = replace(header, value_range=(-limit, limit))
            residual.write(header, offset, slices.start - wanted.start, images)
            run.progress.advance(len(slices))
