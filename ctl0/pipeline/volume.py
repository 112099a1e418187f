"""Run a recipe on a whole volume, slab by slab."""

import dataclasses
import time

import numpy as np

from .. import _checks
from .._checks import Array
from ..geometry import region_of_interest
from ..geometry.footprint import Footprint, within
from ..scans.measurement import Measurement, Source
from ..solvers.exterior import Box
from . import costs, pieces, slabs
from .layout import Layout, lay_out, usual_room
from .recipe import Recipe
from .runner import NO_HISTORY, Callback, Outcome, Runner, joined
from .streaming import Advance, filtered_box, scaled

_BLURRED_SLICES = 2  # a row that crosses no more than this still stands for one slice


def solve(
    measurement: Measurement, recipe: Recipe, callback: Callback | None = None, progress: bool = False
) -> Outcome:
    from .._progress import tqdm

    footprint, settings, started = measurement.footprint, recipe.settings, time.perf_counter()
    if not footprint.is_volume:
        return Runner(measurement, recipe).until(callback=callback, progress=progress)
    kept, ys, xs = region_of_interest.ranges(settings.get("roi"), footprint.grid)
    layout = lay_out(footprint, settings, usual_room())
    parts = [kept[first : first + layout.slices] for first in range(0, len(kept), layout.slices)]
    volume, outcomes, interrupted = None, [], False
    with tqdm(total=len(kept), unit="row", unit_scale=True, leave=False, disable=not progress) as bar:
        try:
            for part in parts:
                advance = scaled(bar.update, len(part))
                outcome = solve_slab(measurement, recipe, part, layout, callback, advance)
                if part == kept:
                    volume = outcome.volume
                else:
                    volume = _blank((kept, ys, xs), recipe) if volume is None else volume
                    volume[within(part, kept)] = outcome.volume
                outcomes.append(outcome := dataclasses.replace(outcome, volume=volume))
                if outcome.was_stopped:
                    break
                _checks.release_memory()
        except KeyboardInterrupt:
            interrupted = True
    volume = _blank((kept, ys, xs), recipe) if volume is None else volume
    if footprint.rays.crosses_slices:
        _blank_unseen(volume, kept, footprint)
    return joined(volume, outcomes, interrupted, time.perf_counter() - started)


def _blank(box: Box, recipe: Recipe) -> Array:
    return np.full(list(map(len, box)), np.nan, recipe.settings["dtype"])


def solve_slab(
    source: Source,
    recipe: Recipe,
    slices: range,
    layout: Layout,
    callback: Callback | None = None,
    advance: Advance = float,
) -> Outcome:
    """Read what some slices need, and solve for them."""
    footprint, settings = source.footprint, recipe.settings
    kept = slices, *region_of_interest.ranges(settings.get("roi"), footprint.grid)[1:]
    if slabs.are_independent(footprint, settings):
        return pieces.slice_by_slice(source, recipe, kept, callback, advance)
    if not recipe.stages and footprint.rays.has_planes:
        return _streamed(source, recipe, kept, layout, advance)
    if settings.get("image_domain"):
        return pieces.in_tiles(source, recipe, kept, layout, callback, advance)
    cut = slabs.cut_for(footprint, slices, settings)
    slab, recipe, part = source.read(cut), recipe.for_slices(cut.slices), within(slices, cut.slices)
    if layout.piece:
        return pieces.in_bricks(slab, recipe, (range(part.start, part.stop), *kept[1:]), layout, callback, advance)
    iterating = pieces.Iterating(advance, costs.usual_iterations(settings), callback)
    outcome = Runner(slab, recipe).until(callback=iterating)
    iterating.finish()
    return outcome if slices == cut.slices else dataclasses.replace(outcome, volume=outcome.volume[part].copy())


def _streamed(source: Source, recipe: Recipe, kept: Box, layout: Layout, advance: Advance) -> Outcome:
    started = time.perf_counter()
    volume, notes = filtered_box(source, kept, recipe.settings, layout.run_length, advance)
    return Outcome(volume, "converged", time.perf_counter() - started, NO_HISTORY, notes)


def _blank_unseen(volume: Array, kept: range, footprint: Footprint) -> None:
    """A method fills slices that no ray crosses like their neighbours, which must not pass as real."""
    rows = range(footprint.rays.rows)
    seen = footprint.slices_crossed(rows)
    if unseen := [index - kept.start for index in kept if index not in seen]:
        volume[unseen] = 0
        _checks.warn(
            f"no ray crosses {len(unseen)} of the {len(kept)} slices, so they are zero; "
            "check slices, center_row and pixel_size"
        )
    # A row far from the plane of the source crosses many slices, and it takes as many rows to tell those apart.
    elif (rise := footprint.rise(int(np.median(footprint.rays.most_planar(np.array(rows)))))) > max(
        len(rows) / footprint.rows_per_slice, _BLURRED_SLICES
    ):
        _checks.warn(
            f"each of these {len(rows)} rows crosses {rise:.0f} slices, so no slice is seen from all sides; "
            "give more rows, or let ctl0.reconstruct_file read those that the slices need"
        )
