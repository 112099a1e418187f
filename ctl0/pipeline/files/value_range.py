"""The one range of values for a whole integer output, from a few slices that are solved before the run."""

import numpy as np

from ..._checks import Array, collected_warnings
from ...geometry.footprint import shifted
from ...selection.samples import about
from ...selection.volume_sample import telling_slices
from ...writers.pixels import Pixel, Range, robust_range
from ..checking import with_defaults
from ..planner import plane_of, recipe_of
from ..recipe import for_slices
from ..runner import Runner
from .jobs import Job, never_partial

_SPREAD_SLICES = 5


def sampled_range(job: Job, slices: range, pixel: Pixel) -> Range:
    """Each is solved by itself, so the range does not depend on the slabs."""
    footprint, settings = job.source.footprint, dict(job.recipe.settings) | {"coupling": 0.0}
    if not footprint.rays.has_planes:  # then some slices cost nearly as much as their slab
        middle, count = telling_slices(job.source), min(job.layout.slices, len(slices))
        part = shifted(about(middle[len(middle) // 2] - slices.start, count, len(slices)), slices.start)
        with never_partial():
            return robust_range(iter(job.solve(part).outcome.volume), pixel)
    floor = 0 if settings.get("nonnegative") else -np.inf
    if job.layout.piece:  # then a whole slice may not fit the memory, unless it is only filtered
        settings = with_defaults({"method": "fbp"}) | {"roi": settings.get("roi")}

    def solved(index: int) -> Array:
        plane = plane_of(job.source, footprint.row_at_axis(index))
        recipe = recipe_of(for_slices(settings, [index]), plane.footprint)
        return np.maximum(Runner(plane, recipe).until().volume, floor)

    # The object may fill only a few rows, so its clearest one joins those that are spread evenly.
    clearest = footprint.slices_at_axis(range(row := job.source.object_rows[0], row + 1))[0]
    spread = slices.start + ((np.arange(_SPREAD_SLICES) + 0.5) * len(slices) / _SPREAD_SLICES).astype(int)
    chosen = {*spread.tolist(), *[clearest] * (clearest in slices)}
    with collected_warnings(), never_partial():  # the slabs give those warnings again
        return robust_range(map(solved, sorted(chosen)), pixel)
