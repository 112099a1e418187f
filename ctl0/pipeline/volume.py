"""Run a recipe on a measurement in memory: whole, in slabs, or slice by slice."""

import dataclasses
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from typing import get_args

import numpy as np

from .. import _checks
from .._checks import Array
from .._kernels.threads import limit_threads, thread_count
from ..geometry import region_of_interest
from ..geometry.footprint import Cut, Footprint, within
from ..optimize.driver import StopReason
from ..scans.measurement import Measurement
from . import slabs
from .memory import memory_for_a_slice
from .recipe import Recipe
from .runner import NO_HISTORY, Callback, Iterate, Outcome, Runner

_BLURRED_SLICES = 2  # a row that crosses no more than this still stands for one slice


def solve(
    measurement: Measurement, recipe: Recipe, callback: Callback | None = None, progress: bool = False
) -> Outcome:
    footprint, settings = measurement.footprint, recipe.settings
    kept = region_of_interest.ranges(settings.get("roi"), footprint.grid)[0]
    if slabs.are_independent(footprint, settings):
        return _slice_by_slice(measurement, recipe, kept, callback, progress)
    is_cone = footprint.rays.crosses_slices
    if is_cone:
        thickness = slabs.cone_slab(footprint, settings, _checks.free_memory())
    else:
        thickness = slabs.stack_slab(footprint, settings)
    _checks.require_memory(
        f"solving {thickness} slices of {footprint.grid.pixels:,} pixels together",
        slabs.slab_memory(footprint, settings, thickness),
        "bin the data" + ", or make the slices independent with coupling=0" * (not is_cone),
    )
    outcome = _in_slabs(measurement, recipe, kept, thickness, callback, progress)
    _blank_unseen(outcome.volume, kept, footprint)
    return outcome


def solve_slab(
    slab: Measurement, recipe: Recipe, callback: Callback | None = None, progress: bool = False
) -> Outcome:
    """Solve all the slices of a slab, which is not cut again."""
    if slabs.are_independent(slab.footprint, recipe.settings):
        return _slice_by_slice(slab, recipe, range(slab.grid.slices), callback, progress)
    return Runner(slab, recipe).until(callback=callback, progress=progress)


def _in_slabs(
    measurement: Measurement,
    recipe: Recipe,
    kept: range,
    thickness: int,
    callback: Callback | None,
    progress: bool,
) -> Outcome:
    """All threads share the work on each slab."""
    started, footprint = time.perf_counter(), measurement.footprint
    volume, outcomes, interrupted = None, [], False
    try:
        for first in range(0, len(kept), thickness):
            part = kept[first : first + thickness]
            cut = slabs.cut_for(footprint, part, recipe.settings)
            outcome = solve_slab(measurement.read(cut), recipe.for_slices(cut.slices), callback, progress)
            if cut.slices == part == kept:
                return outcome
            volume = _blank_volume(footprint, recipe) if volume is None else volume
            volume[within(part, kept)] = outcome.volume[within(part, cut.slices)]
            outcome = dataclasses.replace(outcome, volume=volume)
            outcomes.append(outcome)
            if outcome.was_stopped:
                break
            _checks.release_memory()
    except KeyboardInterrupt:
        interrupted = True
    volume = _blank_volume(footprint, recipe) if volume is None else volume
    return _joined(volume, outcomes, interrupted, time.perf_counter() - started)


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


def _slice_by_slice(
    measurement: Measurement, recipe: Recipe, kept: range, callback: Callback | None, progress: bool
) -> Outcome:
    """Slices do not wait for one another, so each thread takes whole ones; only spare threads share one."""
    from .._progress import tqdm

    if measurement.grid.slices == 1:
        return Runner(measurement, recipe).until(callback=callback, progress=progress)
    started, threads, footprint = time.perf_counter(), thread_count(), measurement.footprint
    volume = _blank_volume(footprint, recipe, len(kept))
    fit_in_memory = _checks.free_memory() // (2 * memory_for_a_slice(footprint, recipe.settings))
    workers = 1 if callback else max(1, min(threads, len(kept), fit_in_memory))
    stop = threading.Event()
    outcomes: list[Outcome] = []

    def watch(iteration: int, iterate: Iterate) -> object:
        return stop.is_set() or (callback is not None and callback(iteration, iterate))

    def solve_slice(index: int) -> None:
        if stop.is_set():
            return
        one = range(index, index + 1)
        with limit_threads(threads // workers):
            outcome = Runner(measurement.read(Cut(one, one)), recipe.for_slices(one)).until(callback=watch)
        volume[within(one, kept)] = outcome.volume
        outcomes.append(dataclasses.replace(outcome, volume=volume))
        if outcome.was_stopped:
            stop.set()

    interrupted = False
    with ThreadPoolExecutor(workers) as pool:
        try:
            futures = [pool.submit(solve_slice, index) for index in kept]
            for future in tqdm(futures, unit="row", leave=False, disable=not progress):
                future.result()
        except KeyboardInterrupt:
            interrupted = True
        finally:
            stop.set()
    return _joined(volume, outcomes, interrupted, time.perf_counter() - started)


def _blank_volume(footprint: Footprint, recipe: Recipe, slices: int | None = None) -> Array:
    kept, ys, xs = region_of_interest.ranges(recipe.settings.get("roi"), footprint.grid)
    return np.full((slices or len(kept), len(ys), len(xs)), np.nan, recipe.settings["dtype"])


def _joined(volume: Array, outcomes: list[Outcome], interrupted: bool, seconds: float) -> Outcome:
    """One outcome from those of the parts."""
    history = max((outcome.history for outcome in outcomes), key=len, default=NO_HISTORY)
    reasons = get_args(StopReason)
    reason = "interrupted" if interrupted else max((each.stop_reason for each in outcomes), key=reasons.index)
    notes = tuple(dict.fromkeys(note for outcome in outcomes for note in outcome.notes))
    misfit = max((outcome.misfit for outcome in outcomes if outcome.misfit is not None), default=None)
    return Outcome(volume, reason, seconds, history, notes, misfit)
