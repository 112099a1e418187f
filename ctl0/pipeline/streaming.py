"""FBP of a box of voxels, from rows that are read a run at a time."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .._checks import Array
from ..geometry.footprint import Cut
from ..operators.ray_transform import streamed_fbp
from ..scans.measurement import Measurement, Source
from . import costs

Advance = Callable[[float], object]
"""It is told what share of some work has just been done, often 0. It may raise, to end the work."""


def scaled(advance: Advance, share: float) -> Advance:
    return lambda part: advance(share * part)


def shared(advance: Advance, *parts: float) -> list[Advance]:
    """One for each part of the work, given their costs."""
    return [scaled(advance, cost / sum(parts)) for cost in parts]


def filtered_box(
    source: Source,
    box: tuple[range, ...],
    settings: Mapping[str, Any],
    run_length: int,
    advance: Advance,
    look: Callable[[range, Measurement], object] = lambda *_: None,
) -> tuple[Array, tuple[str, ...]]:
    """Return the image and the rows' notes. `look` sees each run of rows, in rising order."""
    footprint, notes = source.footprint, list[str]()
    rows = footprint.rows_seeing(box[0], to_corners=True)
    of_reading, of_the_rest = shared(advance, *costs.fbp(footprint, box))

    def read(part: range) -> Array:
        part = rows[part.start : part.stop]
        run = source.read(Cut(part, footprint.slices_at_axis(part)))
        notes.extend(run.notes)
        look(part, run)
        of_reading(len(part) / len(rows))
        return np.asarray(run.data, settings["dtype"])

    rays, grid = footprint.rays.select_rows(rows), footprint.grid.box(*box)
    image = streamed_fbp(read, rays, grid, settings.get("filter", "ram-lak"), run_length, of_the_rest)
    return image, tuple(dict.fromkeys(notes))
