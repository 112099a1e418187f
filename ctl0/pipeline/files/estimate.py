"""What a job will take: its time from a short measured sample, and its memory from its layout."""

import itertools
import math
import sys
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil

from ..._checks import Array
from ..._kernels.threads import limit_threads, thread_count
from ...geometry import region_of_interest
from ...geometry.footprint import Cut, Footprint, clipped, footprint_of, shifted, spanned, widened
from ...operators.fdk import ROWS_TO_READ
from ...operators.ray_transform import fbp, streamed_fbp
from ...scans.measurement import Measurement
from ...selection.samples import about
from ...solvers.bricks import boxes
from ...solvers.cone_ends import ends_reached
from ...solvers.exterior import MARGIN as BRICK_MARGIN
from ...solvers.exterior import on_its_rays, starts_from_variation
from ...solvers.scan_problem import ScanProblem, pose
from .. import costs, slabs
from ..image_domain import FilteredImage
from ..methods.steered import CONE_ITERATIONS, volume_iterations
from ..pieces import tile_voxels
from ..planner import plane_of, recipe_of
from ..recipe import Recipe, for_slices
from ..runner import PieceRunner, Runner
from .jobs import Job, QuietSource

# The sample: so many views of FBP, rows of tiles, lines of a strip, and voxels of a box.
_VIEWS, _ROWS, _STRIP, _VOXELS = 64, 8, 48, 2**20
_SAMPLED_ITERATIONS = 4
_L0_ITERATIONS, _IN_BRICKS = 5, 2.5  # as is usual, and the factor by which bricks are slower
_SIDE_BY_SIDE = 1.15  # threads that each have a piece slow one another by about this
_BYTES_A_SECOND = 4e8  # of writing the output and checking it


class Seconds(NamedTuple):
    total: float
    of_last_stage: float = 0.0  # on the sinogram

    def after(self, earlier: float) -> "Seconds":
        return Seconds(earlier + self.total, self.of_last_stage)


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


def seconds(job: Job, parts: list[range]) -> Seconds:
    """Wall time for these slabs, with this machine's threads."""
    source, settings = QuietSource(job.source.file, job.source.staged), job.recipe.settings
    footprint = source.footprint
    if not parts:
        return Seconds(0.0)
    cuts = [slabs.cut_for(footprint, part, settings) for part in parts]
    if not footprint.rays.has_planes:
        return _of_any_orbit(source, job, cuts)
    run = min(ROWS_TO_READ, job.layout.run_length or ROWS_TO_READ, max(len(cut.rows) for cut in cuts))
    rows = about(source.object_rows[0], run, footprint.rays.rows)
    to_read = _timed(source.read, Cut(rows, footprint.slices_at_axis(rows))) / len(rows)
    total = to_read * sum(len(cut.rows) for cut in cuts)
    _, ys, xs = region_of_interest.ranges(settings.get("roi"), footprint.grid)
    total += 4 * sum(map(len, parts)) * len(ys) * len(xs) / _BYTES_A_SECOND
    if slabs.are_independent(footprint, settings):
        return _of_slices(source, job.recipe, sum(map(len, parts))).after(total)
    if not job.layout.run_length:
        return _of_iterations(source, job, parts, cuts).after(total)
    usual = sorted(cuts, key=lambda cut: len(cut.rows))[len(cuts) // 2]
    of_a_row, of_a_voxel = _rates_of_fbp(footprint, usual, job.layout.run_length)
    total += sum(of_a_row * len(cut.rows) + of_a_voxel * len(cut.slices) * len(ys) * len(xs) for cut in cuts)
    if not job.recipe.stages:
        return Seconds(total)
    pace = of_a_voxel / costs.projecting(footprint, 1)
    for end in ends_reached(source, spanned(cuts[0].slices, cuts[-1].slices), settings, job.layout.end_voxels):
        times = sum(bool(end.slices_among(cut.slices)) for cut in cuts)
        total += times * (to_read * len(end.rows) + pace * costs.end(end))
    return Seconds(total + _of_tiles(source, job, parts))


def _timed(work: Callable[..., Any], *arguments: Any) -> float:
    """The second of two runs, unless the first is too long for loading the kernels to matter."""
    for _ in range(2):
        started = time.perf_counter()
        work(*arguments)
        if (taken := time.perf_counter() - started) > 5:
            break
    return taken


def _of_slices(source: QuietSource, recipe: Recipe, count: int) -> Seconds:
    row, workers = source.object_rows[0], min(count, thread_count())
    plane, recipe = plane_of(source, row), recipe.for_slices([row])
    moments = {}  # of the last iterate before the last stage, and of the last of all

    def note(number: int, _: object) -> None:
        moments[number > 0] = time.perf_counter()

    with limit_threads(thread_count() // workers):
        taken = _timed(lambda: Runner(plane, recipe).until(callback=note))
    of_last_stage = moments[True] - moments[False] if len(moments) == 2 else taken
    times = count / workers * _SIDE_BY_SIDE ** (workers > 1)
    return Seconds(taken * times, of_last_stage * times)


def _of_any_orbit(source: QuietSource, job: Job, cuts: list[Cut]) -> Seconds:
    """The sample is a narrow box of a usual slab. No slice can tell the iterations, so the usual ones count."""
    sizes = [math.prod(source.footprint.cut(cut).rays.shape) for cut in cuts]
    cut, times = cuts[int(np.argsort(sizes)[len(cuts) // 2])], sum(sizes) / sorted(sizes)[len(cuts) // 2]
    started = time.perf_counter()
    slab, recipe = source.read(cut), job.recipe
    to_read = time.perf_counter() - started
    if not recipe.stages:
        lines = range(min(_STRIP, slab.grid.shape[1]))
        filtering, both = (
            _timed(fbp, slab.data, slab.rays, box)
            for box in (slab.grid.box(None, lines[:1], lines[:1]), slab.grid.box(None, lines))
        )
        return Seconds(times * (to_read + filtering + max(both - filtering, 0) * slab.grid.shape[1] / len(lines)))
    plain = {name: value for name, value in recipe.settings.items() if name not in ("mask", "roi", "initial")}
    whole = pose(slab, plain)
    side = max(_STRIP, math.isqrt(_VOXELS // whole.grid.slices))
    box = range(whole.grid.slices), *(about(size // 2, side, size) for size in whole.grid.shape[1:])
    sample = on_its_rays(whole, box)[0]
    sample = replace(sample, kept=tuple(slice(0, size) for size in sample.grid.shape))
    of_whole, of_sample = (
        costs.iteration(each.footprint, tuple(map(range, each.grid.shape))) for each in (whole, sample)
    )
    last = _L0_ITERATIONS if "l0" in plain and len(recipe.stages) > 1 else plain["max_iterations"]
    counts = [
        min(count, volume_iterations(slab.rays))
        for count in (*(stage.max_iterations for stage in recipe.stages[:-1]), last)
    ]
    factor = times * of_whole / of_sample * _IN_BRICKS ** bool(job.layout.piece)
    timed = _time_stages(sample, recipe, plain)
    of_stages = [factor * (begin + (count - 1) * each) for (begin, each), count in zip(timed, counts, strict=True)]
    return Seconds(sum(of_stages), of_stages[-1]).after(times * to_read)


def _rates_of_fbp(footprint: Footprint, cut: Cut, run_length: int) -> tuple[float, float]:
    """Seconds for filtering a row, and for back-projecting to a voxel. The sample is a strip of this slab."""
    all_views, (rays, grid) = footprint.rays.views, footprint.cut(cut)
    rays = rays.select_views(np.unique(np.linspace(0, all_views - 1, _VIEWS).astype(int)))
    lines, read = about(grid.shape[1] // 5, 2 * _STRIP, grid.shape[1]), set[int]()

    def zeros(rows: range) -> Array:
        read.update(rows)
        return np.zeros((rays.views, len(rows), rays.bins), np.float32)

    column, strip = grid.box(None, lines[:1], range(1)), grid.box(None, lines)
    filtering, both = (
        _timed(streamed_fbp, zeros, rays, each, "ram-lak", run_length, float) * all_views / rays.views
        for each in (column, strip)
    )
    return filtering / len(read), max(both - filtering, both / 10) / math.prod(strip.shape)


def _of_tiles(source: QuietSource, job: Job, parts: list[range]) -> float:
    """The sample is a strip of tiles across the object."""
    (_, grid), settings, piece = source.footprint, job.recipe.settings, job.layout.piece
    _, ys, xs = region_of_interest.ranges(settings.get("roi"), grid)
    row = source.object_rows[0]
    slices = about(source.footprint.slices_at_axis(range(row, row + 1))[0], _ROWS, grid.slices)
    strip = slices, ys[len(ys) // 3 :][:_STRIP], xs
    filtered = FilteredImage(source, strip, settings, job.layout.run_length, end_voxels=0)
    problems = [filtered.problem(slices, tile) for tile in boxes(strip, piece)]

    with limit_threads(thread_count() // job.layout.workers):
        taken = _timed(lambda: [PieceRunner(lambda _, each=each: each, job.recipe).until() for each in problems])  # type: ignore[misc]
    rate = taken / sum(each.data.size for each in problems) * _SIDE_BY_SIDE / job.layout.workers
    tiles = [tile for part in parts for tile in boxes((part, ys, xs), piece)]
    return rate * tile_voxels(source.footprint, tiles, settings)


def _of_iterations(source: QuietSource, job: Job, parts: list[range], cuts: list[Cut]) -> Seconds:
    """The sample is a few iterations of each stage, on a narrow box of a usual slab."""
    footprint, settings, piece = source.footprint, job.recipe.settings, job.layout.piece
    plain = {name: value for name, value in settings.items() if name not in ("mask", "roi", "initial")}
    row = range(source.object_rows[0], source.object_rows[0] + 1)
    posed = pose(source.read(Cut(row, footprint.slices_at_axis(row))), plain)
    ys, xs = (
        shifted(range(size), -kept.start) for size, kept in zip(posed.grid.shape[1:], posed.kept[1:], strict=True)
    )
    radius = (
        np.hypot(posed.grid.x, posed.grid.y[:, None])[posed.region[0]].max(initial=0) * footprint.grid.pixel_size
    )
    pixels = region_of_interest.ranges(settings.get("roi"), footprint.grid)[1:]

    solving, once, solved = 0.0, 0.0, []
    for part, cut in zip(parts, cuts, strict=True):
        box = spanned(footprint.slices_crossed(cut.rows, radius), cut.slices), ys, xs
        slab = footprint_of(footprint.rays.select_rows(cut.rows), footprint.grid.box(*box))
        pieces = [tuple(map(range, slab.grid.shape))]
        once += costs.posing(slab)
        if piece:
            pieces = boxes(
                tuple(shifted(each, -outer.start) for each, outer in zip((part, *pixels), box, strict=True)), piece
            )
            of_start, of_boxes = costs.exterior(slab, piece)
            once += of_start + sum(of_boxes)
        solving += sum(costs.brick_iteration(slab, each) for each in pieces)
        solved.append((slab, clipped(widened(pieces[0][0], BRICK_MARGIN), slab.grid.slices)))

    slab, slices = sorted(solved, key=lambda each: each[0].rays.rows)[len(solved) // 2]
    counts = _iteration_counts(source, job.recipe)
    if piece and len(counts) > 1 and starts_from_variation(settings):
        counts[0] = 1  # a brick has a start already
    side = max(_STRIP, math.isqrt(_VOXELS // len(slices)))
    _time_stages(_made_up(slab, slices, _ROWS, plain), job.recipe, plain)  # it loads the kernels
    sample = _made_up(slab, slices, side, plain)
    times = _time_stages(sample, job.recipe, plain)
    cost = costs.iteration(sample.footprint, tuple(map(range, sample.grid.shape)))
    of_stages = [
        solving / cost * (begin + (count - 1) * each) for (begin, each), count in zip(times, counts, strict=True)
    ]
    return Seconds(sum(of_stages), of_stages[-1]).after(once / cost * times[0][1] / sample.supersample**2)


def _made_up(slab: Footprint, slices: range, side: int, settings: dict[str, Any]) -> ScanProblem:
    """A problem of noise, on a box halfway to the rim. One on the axis would be crossed by far fewer rows."""
    rays, grid = slab
    part = grid.box(
        slices, about(grid.shape[1] // 2, side, grid.shape[1]), about(grid.shape[2] // 4, side, grid.shape[2])
    )
    rows = (
        footprint_of(rays, part).rows_seeing(range(part.slices), to_corners=True)
        if rays.crosses_slices
        else slices
    )
    noise = np.random.default_rng(0).random((rays.views, 1, rays.bins), np.float32) * settings["scale"]
    one = pose(
        Measurement(noise * grid.pixel_size, None, rays.select_rows(rows[:1]), part), settings | {"support": False}
    )
    data = np.broadcast_to(one.data, (rays.views, len(rows), rays.bins))
    whole = replace(one, data=data, rays=one.rays.replace(rows=len(rows)))
    return on_its_rays(whole, (range(whole.grid.slices)[whole.kept[0]], *map(range, part.shape[1:])))[0]


def _time_stages(problem: ScanProblem, recipe: Recipe, settings: dict[str, Any]) -> list[tuple[float, float]]:
    """The seconds that each stage takes to its first iterate, and for each further one."""
    times, handed_over = [], None
    for stage in recipe.stages:
        started = time.perf_counter()
        iterations = stage.begin(problem, settings, handed_over)
        next(iterations.states)  # it is the first to touch the memory
        begun = time.perf_counter()
        done = sum(1 for _ in itertools.islice(iterations.states, _SAMPLED_ITERATIONS))
        times.append((begun - started, (time.perf_counter() - begun) / max(done, 1)))
        handed_over = iterations.hand_over()
    return times


def _iteration_counts(source: QuietSource, recipe: Recipe) -> list[int]:
    """The iterations that each stage takes. They are counted on one slice.

    A cone's steering takes anything from that count to its limit, so the geometric mean is off by least.
    """
    limits = [stage.max_iterations for stage in recipe.stages[:-1]] + [recipe.settings["max_iterations"]]
    row = source.object_rows[0]
    plane, counted = plane_of(source, row), []
    settings = for_slices(recipe.settings, source.footprint.slices_at_axis(range(row, row + 1))[:1])
    runner = Runner(plane, recipe_of(settings | {"coupling": 0.0}, plane.footprint))
    last = len(runner.until(callback=lambda number, _: counted.append(number)).history)
    counts = [*limits[:-2], max(len(counted) - last - sum(limits[:-2]), 1), last][-len(limits) :]
    is_cone = source.footprint.rays.crosses_slices
    return [
        round(math.sqrt(limit * min(count, limit))) if is_cone and limit == CONE_ITERATIONS else count
        for limit, count in zip(limits, counts, strict=True)
    ]
