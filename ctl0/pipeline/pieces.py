"""Solve a slab piece by piece: its independent slices, its tiles in the image domain, or its bricks."""

import dataclasses
import math
import threading
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np

from .. import _checks
from .._checks import Array
from .._kernels.threads import limit_threads, thread_count
from ..geometry.footprint import Cut, clipped, shifted, widened, within
from ..scans.measurement import Measurement, Source
from ..solvers.bricks import Bricks, boxes
from ..solvers.exterior import Box, as_index, starts_from_variation
from ..solvers.scan_problem import ScanProblem, pose
from .image_domain import FilteredImage
from .layout import Layout
from .memory import memory_for_a_slice
from .recipe import Recipe, for_slices
from .runner import Callback, Iterate, Outcome, PieceRunner, Runner, joined
from .slabs import halo
from .streaming import Advance, scaled

_SHARPENING_SHARE = 0.2  # of the work on a slab of bricks


def each_piece(
    solve: Callable[[Box, Callback], Outcome],
    pieces: list[Box],
    kept: Box,
    workers: int,
    settings: Mapping[str, Any],
    callback: Callback | None,
    advance: Advance,
) -> Outcome:
    """Pieces do not wait for one another, so each worker takes whole ones; only spare threads share one.

    Those that a stopped run did not reach are NaN.
    """
    started, threads, stop = time.perf_counter(), thread_count(), threading.Event()
    volume, outcomes = np.full(list(map(len, kept)), np.nan, settings["dtype"]), []
    workers = 1 if callback else max(1, min(workers, threads, len(pieces)))

    def watch(iteration: int, iterate: Iterate) -> object:
        advance(0)
        return stop.is_set() or (callback is not None and callback(iteration, iterate))

    def solve_piece(piece: Box) -> None:
        if stop.is_set():
            return
        with limit_threads(threads // workers):
            outcome = solve(piece, watch)
        volume[tuple(map(within, piece, kept))] = outcome.volume
        outcomes.append(dataclasses.replace(outcome, volume=volume))
        advance(1 / len(pieces))
        if outcome.was_stopped:
            stop.set()

    interrupted = False
    with ThreadPoolExecutor(workers) as pool:
        try:
            for future in [pool.submit(solve_piece, piece) for piece in pieces]:
                future.result()
        except KeyboardInterrupt:
            interrupted = True
        finally:
            stop.set()
    return joined(volume, outcomes, interrupted, time.perf_counter() - started)


def slice_by_slice(
    source: Source, recipe: Recipe, kept: Box, callback: Callback | None, advance: Advance
) -> Outcome:
    slab = source.read(Cut(kept[0], kept[0]))

    def solve(piece: Box, watch: Callback) -> Outcome:
        one = range(len(kept[0]))[within(piece[0], kept[0])]
        return Runner(slab.read(Cut(one, one)), recipe.for_slices(piece[0])).until(callback=watch)

    workers = _checks.free_memory() // (2 * memory_for_a_slice(source.footprint, recipe.settings))
    pieces = [(range(index, index + 1), *kept[1:]) for index in kept[0]]
    return each_piece(solve, pieces, kept, workers, recipe.settings, callback, advance)


def in_tiles(
    source: Source, recipe: Recipe, kept: Box, layout: Layout, callback: Callback | None, advance: Advance
) -> Outcome:
    """One FBP of the slab, and then its tiles in the image domain."""
    started, settings = time.perf_counter(), recipe.settings

    def with_halo(slices: range) -> range:
        return clipped(widened(slices, halo(settings)), source.footprint.grid.slices)

    def solve(tile: Box, watch: Callback) -> Outcome:
        return PieceRunner(lambda _: filtered.problem(with_halo(tile[0]), tile), recipe).until(callback=watch)

    half = scaled(advance, 0.5)
    filtered = FilteredImage(
        source, (with_halo(kept[0]), *kept[1:]), settings, layout.run_length, half, layout.end_voxels
    )
    outcome = each_piece(solve, boxes(kept, layout.piece), kept, layout.workers, settings, callback, half)
    misfit = None if outcome.was_stopped else filtered.misfit(kept[0], outcome.volume)
    return dataclasses.replace(outcome, notes=filtered.notes, misfit=misfit, seconds=time.perf_counter() - started)


def in_bricks(
    slab: Measurement, recipe: Recipe, kept: Box, layout: Layout, callback: Callback | None, advance: Advance
) -> Outcome:
    """A coarse solve of all that the slab's rows cross, a few iterations on each brick, and then the recipe."""
    started, settings = time.perf_counter(), recipe.settings
    whole = pose(slab, settings)
    bricks, pieces = Bricks(whole, settings, layout.piece), boxes(kept, layout.piece)
    for box in bricks.boxes:
        bricks.sharpen(box)
        advance(_SHARPENING_SHARE / len(bricks.boxes))

    def solve(piece: Box, watch: Callback) -> Outcome:
        box = tuple(map(shifted, piece, (part.start for part in whole.kept)))
        # As a region, a brick finds its own part of an initial image.
        own = for_slices(settings, piece[0]) | {"roi": ",".join(f"{part.start}:{part.stop}" for part in piece[1:])}
        mask = None if whole.mask is None else np.broadcast_to(whole.mask, slab.grid.shape)[as_index(piece)]
        outcome = PieceRunner(partial(_brick, bricks, box, mask), Recipe(own, recipe.stages)).until(callback=watch)
        if starts_from_variation(settings) and piece != pieces[-1]:
            bricks.put(box, outcome.volume / whole.scale)
        _checks.release_memory()
        return outcome

    outcome = each_piece(solve, pieces, kept, 1, settings, callback, scaled(advance, 1 - _SHARPENING_SHARE))
    note = "solved in bricks, for lack of memory, with what lies outside each modelled more roughly"
    return dataclasses.replace(outcome, notes=(*slab.notes, note), seconds=time.perf_counter() - started)


def _brick(bricks: Bricks, box: Box, mask: Array | None, settings: Mapping[str, Any]) -> ScanProblem:
    problem = dataclasses.replace(bricks.problem(box, math.ceil(settings.get("supersample", 1))), mask=mask)
    return problem if starts_from_variation(settings) else dataclasses.replace(problem, start=None)
