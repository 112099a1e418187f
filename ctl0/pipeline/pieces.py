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
from ..geometry.footprint import Cut, Footprint, clipped, shifted, widened, within
from ..scans.measurement import Measurement, Source
from ..solvers.bricks import Bricks, boxes
from ..solvers.exterior import Box, as_index, starts_from_variation
from ..solvers.scan_problem import ScanProblem, pose
from . import costs
from .image_domain import MARGIN as TILE_MARGIN
from .image_domain import FilteredImage
from .layout import Layout
from .memory import memory_for_a_slice
from .recipe import Recipe, for_slices
from .runner import Callback, Iterate, Outcome, PieceRunner, Runner, joined
from .slabs import halo
from .streaming import Advance, scaled, shared


class Iterating:
    """It tells the progress of a solve whose length is not known: evenly at first, and then ever more slowly."""

    def __init__(self, advance: Advance, usual_iterations: int, callback: Callback | None) -> None:
        self._tell, self._usual, self._callback, self._left = advance, usual_iterations, callback, 1.0

    def __call__(self, iteration: int, iterate: Iterate) -> object:
        self._tell(share := min(1 / self._usual, self._left / 4))
        self._left -= share
        return self._callback is not None and self._callback(iteration, iterate)

    def finish(self) -> None:
        self._tell(self._left)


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
        return stop.is_set() or (callback is not None and callback(iteration, iterate))

    def solve_piece(piece: Box) -> None:
        if stop.is_set():
            return
        iterating = Iterating(scaled(advance, 1 / len(pieces)), costs.usual_iterations(settings), watch)
        with limit_threads(threads // workers):
            outcome = solve(piece, iterating)
        volume[tuple(map(within, piece, kept))] = outcome.volume
        outcomes.append(dataclasses.replace(outcome, volume=volume))
        iterating.finish()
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


def tile_voxels(footprint: Footprint, tiles: list[Box], settings: Mapping[str, Any]) -> int:
    """With their margins."""
    margins, sizes = (halo(settings), TILE_MARGIN, TILE_MARGIN), footprint.grid.shape
    return sum(math.prod(map(len, map(clipped, map(widened, tile, margins), sizes))) for tile in tiles)


def in_tiles(
    source: Source, recipe: Recipe, kept: Box, layout: Layout, callback: Callback | None, advance: Advance
) -> Outcome:
    """One FBP of the slab, and then its tiles in the image domain."""
    started, settings = time.perf_counter(), recipe.settings

    def with_halo(slices: range) -> range:
        return clipped(widened(slices, halo(settings)), source.footprint.grid.slices)

    def solve(tile: Box, watch: Callback) -> Outcome:
        return PieceRunner(lambda _: filtered.problem(with_halo(tile[0]), tile), recipe).until(callback=watch)

    box, tiles = (with_halo(kept[0]), *kept[1:]), boxes(kept, layout.piece)
    of_tiles = costs.tiles(tile_voxels(source.footprint, tiles, settings))
    filtered = FilteredImage(source, box, settings, layout.run_length, advance, layout.end_voxels, of_tiles)
    outcome = each_piece(solve, tiles, kept, layout.workers, settings, callback, filtered.advance)
    misfit = None if outcome.was_stopped else filtered.misfit(kept[0], outcome.volume)
    return dataclasses.replace(outcome, notes=filtered.notes, misfit=misfit, seconds=time.perf_counter() - started)


def in_bricks(
    slab: Measurement, recipe: Recipe, kept: Box, layout: Layout, callback: Callback | None, advance: Advance
) -> Outcome:
    """A coarse solve of all that the slab's rows cross, a few iterations on each brick, and then the recipe."""
    started, settings = time.perf_counter(), recipe.settings
    whole = pose(slab, settings)
    pieces, (of_start, of_boxes) = boxes(kept, layout.piece), costs.exterior(whole.footprint, layout.piece)

    def in_whole(piece: Box) -> Box:
        return tuple(map(shifted, piece, (part.start for part in whole.kept)))

    of_pieces = sum(costs.brick_iteration(whole.footprint, in_whole(piece)) for piece in pieces)
    in_start, *in_boxes, in_pieces = shared(
        advance, of_start, *of_boxes, costs.usual_iterations(settings) * of_pieces
    )
    bricks = Bricks(whole, settings, layout.piece, in_start)
    for box, in_box in zip(bricks.boxes, in_boxes, strict=True):
        bricks.sharpen(box)
        in_box(1)

    def solve(piece: Box, watch: Callback) -> Outcome:
        box = in_whole(piece)
        # As a region, a brick finds its own part of an initial image.
        own = for_slices(settings, piece[0]) | {"roi": ",".join(f"{part.start}:{part.stop}" for part in piece[1:])}
        mask = None if whole.mask is None else np.broadcast_to(whole.mask, slab.grid.shape)[as_index(piece)]
        outcome = PieceRunner(partial(_brick, bricks, box, mask), Recipe(own, recipe.stages)).until(callback=watch)
        if starts_from_variation(settings) and piece != pieces[-1]:
            bricks.put(box, outcome.volume / whole.scale)
        _checks.release_memory()
        return outcome

    outcome = each_piece(solve, pieces, kept, 1, settings, callback, in_pieces)
    note = "solved in bricks, for lack of memory, with what lies outside each modelled more roughly"
    return dataclasses.replace(outcome, notes=(*slab.notes, note), seconds=time.perf_counter() - started)


def _brick(bricks: Bricks, box: Box, mask: Array | None, settings: Mapping[str, Any]) -> ScanProblem:
    problem = dataclasses.replace(bricks.problem(box, math.ceil(settings.get("supersample", 1))), mask=mask)
    return problem if starts_from_variation(settings) else dataclasses.replace(problem, start=None)
