"""What a job will take: its time from a short measured sample, and its memory from its layout."""

import itertools
import math
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from ..._kernels.threads import limit_threads, thread_count
from ...geometry import region_of_interest
from ...geometry.footprint import Cut, Footprint, clipped, widened
from ...operators.ray_transform import fbp
from ...scans.measurement import Measurement
from ...selection.samples import about
from ...solvers.bricks import boxes
from ...solvers.exterior import MARGIN as BRICK_MARGIN
from ...solvers.exterior import on_its_rays
from ...solvers.scan_problem import pose
from .. import slabs
from ..image_domain import MARGIN as TILE_MARGIN
from ..image_domain import FilteredImage
from ..methods.steered import CONE_ITERATIONS
from ..planner import plane_of, recipe_of
from ..recipe import Recipe, for_slices
from ..runner import PieceRunner, Runner
from .jobs import Job, QuietSource

# The sample: so many views of FBP, rows of the file, and pixels along a side.
_VIEWS, _ROWS, _SIDE, _STRIP = 96, 8, 160, 48
_SAMPLED_ITERATIONS = 4
_SIDE_BY_SIDE = 1.15  # threads that each have a piece slow one another by about this
_BYTES_A_SECOND = 4e8  # of writing the output and checking it
_BRICK_PASSES = 6  # iterations' worth of work on every voxel that a slab of bricks crosses


def peak_bytes(job: Job, slabs_at_once: int) -> int:
    """The process's peak so far covers the calibration and the search."""
    ahead = psutil.Process().memory_info().rss + slabs_at_once * job.layout.bytes
    if sys.platform != "linux":
        return ahead
    status = Path("/proc/self/status").read_text().splitlines()
    return max([ahead, *(1024 * int(line.split()[1]) for line in status if line.startswith("VmHWM"))])


def describe(job: Job, parts: list[range], slabs_at_once: int) -> str:
    layout, settings, footprint = job.layout, job.recipe.settings, job.source.footprint
    how = settings["method"] + " in the image domain, after one FBP" * bool(settings.get("image_domain"))
    text = f"{how}; {len(parts)} slab{'s' * (len(parts) != 1)} of up to {max(map(len, parts), default=0)} slices"
    if layout.piece:
        shape = " × ".join(map(str, map(min, layout.piece, footprint.grid.shape)))
        text += f", in {'tiles' if layout.run_length else 'bricks'} of up to {shape} voxels"
    return text + f", {slabs_at_once} at a time" * (slabs_at_once > 1)


def seconds(job: Job, parts: list[range]) -> float:
    """Wall time for these slabs, with this machine's threads."""
    source, settings = QuietSource(job.source.file, job.source.staged), job.recipe.settings
    footprint = source.footprint
    cuts = [slabs.cut_for(footprint, part, settings) for part in parts]
    rows = about(source.object_rows[0], _ROWS, footprint.rays.rows)
    total = (
        _timed(source.read, Cut(rows, footprint.slices_at_axis(rows)))
        / len(rows)
        * sum(len(cut.rows) for cut in cuts)
    )
    pixels = math.prod(map(len, region_of_interest.ranges(settings.get("roi"), footprint.grid)[1:]))
    total += 4 * sum(map(len, parts)) * pixels / _BYTES_A_SECOND
    if slabs.are_independent(footprint, settings):
        return total + _of_slices(source, job.recipe, sum(map(len, parts)))
    if not job.layout.run_length:
        return total + _of_iterations(source, job, parts, cuts)
    solved = sum(len(clipped(widened(part, slabs.halo(settings)), footprint.grid.slices)) for part in parts)
    of_a_row, of_a_voxel = _rates_of_fbp(footprint, job.layout.run_length)
    total += of_a_row * sum(len(cut.rows) for cut in cuts) + of_a_voxel * solved * pixels
    return total + (_of_tiles(source, job, parts) if job.recipe.stages else 0)


def _timed(work: Callable[..., Any], *arguments: Any) -> float:
    """The second of two runs, unless the first is too long for loading the kernels to matter."""
    for _ in range(2):
        started = time.perf_counter()
        work(*arguments)
        if (taken := time.perf_counter() - started) > 5:
            break
    return taken


def _of_slices(source: QuietSource, recipe: Recipe, count: int) -> float:
    row, workers = source.object_rows[0], min(count, thread_count())
    plane, recipe = plane_of(source, row), recipe.for_slices([row])
    with limit_threads(thread_count() // workers):
        return _timed(lambda: Runner(plane, recipe).until()) * count / workers * _SIDE_BY_SIDE ** (workers > 1)


def _rates_of_fbp(footprint: Footprint, run_length: int) -> tuple[float, float]:
    """Seconds for filtering a row, and for back-projecting to a voxel."""
    rays, grid = footprint
    views = np.unique(np.linspace(0, rays.views - 1, _VIEWS).astype(int))
    rows = about(round(rays.center_row), run_length, rays.rows)
    few = rays.select_views(views).select_rows(rows)
    data, slices = np.zeros(few.shape, np.float32), footprint.slices_at_axis(rows)
    corner = grid.box(slices, range(1), range(1))
    strip = grid.box(slices, range(min(2 * _STRIP, grid.shape[1])), range(grid.shape[2]))
    filtering, both = (_timed(fbp, data, few, each) * rays.views / len(views) for each in (corner, strip))
    return filtering / len(rows), max(both - filtering, both / 10) / math.prod(strip.shape)


def _of_tiles(source: QuietSource, job: Job, parts: list[range]) -> float:
    """The sample is a strip of tiles across the object."""
    (_, grid), settings, piece = source.footprint, job.recipe.settings, job.layout.piece
    _, ys, xs = region_of_interest.ranges(settings.get("roi"), grid)
    row = source.object_rows[0]
    slices = about(source.footprint.slices_at_axis(range(row, row + 1))[0], _ROWS, grid.slices)
    strip = slices, ys[len(ys) // 3 :][:_STRIP], xs
    filtered = FilteredImage(source, strip, settings, job.layout.run_length)
    problems = [filtered.problem(slices, tile) for tile in boxes(strip, piece)]

    def voxels(tile: tuple[range, ...]) -> int:
        margins = slabs.halo(settings), TILE_MARGIN, TILE_MARGIN
        return math.prod(map(len, map(clipped, map(widened, tile, margins), grid.shape)))

    with limit_threads(1):
        taken = _timed(lambda: [PieceRunner(lambda _, each=each: each, job.recipe).until() for each in problems])  # type: ignore[misc]
    rate = taken / sum(each.data.size for each in problems) * _SIDE_BY_SIDE / thread_count()
    return rate * sum(voxels(tile) for part in parts for tile in boxes((part, ys, xs), piece))


def _of_iterations(source: QuietSource, job: Job, parts: list[range], cuts: list[Cut]) -> float:
    """The sample is a few iterations of each stage, on a narrow box of a usual slab."""
    footprint, settings, piece = source.footprint, job.recipe.settings, job.layout.piece
    usual = sorted(range(len(parts)), key=lambda index: len(cuts[index].rows))[len(parts) // 2]
    (rays, grid), kept = footprint.cut(cuts[usual]), parts[usual]
    noise = np.random.default_rng(0).random((rays.views, 1, rays.bins), np.float32) * settings["scale"]
    data = Measurement(np.broadcast_to(noise * grid.pixel_size, rays.shape), None, rays, grid)
    plain = {name: value for name, value in settings.items() if name not in ("mask", "roi", "initial")}
    whole = pose(data, plain | {"support": False})
    slices = crossed = range(whole.grid.slices)
    if piece:
        first = kept.start - cuts[usual].slices.start + whole.kept[0].start
        slices = clipped(widened(range(first, first + len(kept)), BRICK_MARGIN), len(slices))
    sample = on_its_rays(whole, (slices, *(about(size // 2, _SIDE, size) for size in grid.shape[1:])))[0]
    del whole

    total, handed_over, counts = 0.0, None, _iteration_counts(source, job.recipe)
    for stage, count in zip(job.recipe.stages, counts, strict=True):
        iterations = stage.begin(sample, plain, handed_over)
        next(iterations.states)  # it may load kernels
        started, done = (
            time.perf_counter(),
            sum(1 for _ in itertools.islice(iterations.states, _SAMPLED_ITERATIONS)),
        )
        each = (time.perf_counter() - started) / max(done, 1)
        total, handed_over = total + (count + 2) * each, iterations.hand_over()
        if piece and stage is job.recipe.stages[0]:
            total += _BRICK_PASSES * each * len(crossed) / len(slices)
    margins = (1 + 2 * BRICK_MARGIN / piece[-1]) ** 2 if piece else 1
    return total * grid.pixels / sample.grid.pixels * margins * sum(map(len, parts)) / len(kept)


def _iteration_counts(source: QuietSource, recipe: Recipe) -> list[int]:
    """The iterations that each stage takes. A stack's are counted on one slice; a cone's fill their budget."""
    limits = [stage.max_iterations for stage in recipe.stages[:-1]] + [recipe.settings["max_iterations"]]
    row = source.object_rows[0]
    plane, counted = plane_of(source, row), []
    settings = for_slices(recipe.settings, source.footprint.slices_at_axis(range(row, row + 1))[:1])
    runner = Runner(plane, recipe_of(settings | {"coupling": 0.0}, plane.footprint))
    last = len(runner.until(callback=lambda number, _: counted.append(number)).history)
    counts = [*limits[:-2], max(len(counted) - last - sum(limits[:-2]), 1), last][-len(limits) :]
    is_cone = source.footprint.rays.crosses_slices
    return [
        limit if is_cone and limit == CONE_ITERATIONS else count
        for limit, count in zip(limits, counts, strict=True)
    ]
