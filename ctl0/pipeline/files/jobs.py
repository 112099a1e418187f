"""The work on one slab of rows, which is the same here and on a cluster's worker."""

import itertools
import math
import signal
import threading
from collections import deque
from collections.abc import Generator, Iterator, Mapping
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from dataclasses import dataclass, field, replace
from typing import Any, cast

from ... import _checks
from ..._kernels.threads import limit_threads, thread_count
from ...geometry.footprint import Cut, Footprint
from ...scans.measurement import Measurement
from ...scans.scan import measurement_of
from .. import slabs
from ..layout import Layout, lay_out
from ..pieces import Advance, scaled
from ..reading.orbit_file import OrbitFile
from ..reading.scan_file import ScanFile
from ..recipe import Recipe
from ..result import lost_notes
from ..runner import Outcome
from ..screening import question_sign, require_solvable
from ..volume import solve_slab
from .staging import Staged

# Several rows to a thread even out the rows' times; few keep memory low and lose little to a kill.
_ROWS_PER_THREAD = 4
_BYTES_PER_THREAD = 2**22
_READ_ARRAYS = 4  # of the size of the rows that are read
COUPLED_ROWS = 16  # more would waste less on the halo, but take more memory and lose more to a kill


def slab_rows(source: ScanFile, threads: int) -> int:
    rays, grid = source.footprint
    frames, _, stored_bins = source.raw_shape  # with `binning` and `every`, far more than the sinogram
    stored_bytes = frames * source.row_binning * stored_bins * source.raw_dtype.itemsize
    row_bytes = stored_bytes + 4 * (grid.pixels + rays.views * rays.bins)
    rows = threads * max(1, min(_ROWS_PER_THREAD, _BYTES_PER_THREAD // row_bytes))
    # Many threads must not fill the memory with rows that wait; preparing a row takes some copies of it.
    return max(1, min(rows, _checks.free_memory() // (32 * row_bytes)))


def file_layout(
    file: ScanFile, settings: Mapping[str, Any], room: float, threads: int, most: float = math.inf
) -> Layout:
    """The slabs of a file, for a machine or a cluster's worker with so many `threads`."""
    footprint = file.footprint
    if slabs.are_independent(footprint, settings):
        rows, (rays, grid) = slab_rows(file, threads), footprint
        layout = lay_out(footprint, settings, room, rows)
        held = 4 * rows * (_READ_ARRAYS * rays.views * rays.bins + 2 * grid.pixels)
        return replace(layout, slices=rows, bytes=held + layout.bytes * max(1, threads // 2))
    if not (footprint.rays.crosses_slices or settings.get("image_domain")):
        most = min(most, slabs.stack_slab(footprint, settings, COUPLED_ROWS))
    return lay_out(footprint, settings, room, most)


@dataclass(frozen=True)
class FileSource:
    """A scan file as the planner and the slabs read it, from its uncompressed copy if there is one."""

    file: ScanFile
    staged: Staged | None = None

    @property
    def footprint(self) -> Footprint:
        return self.file.footprint

    @property
    def object_rows(self) -> tuple[int, ...]:
        return self.file.object_rows

    def read(self, cut: Cut) -> Measurement:
        file = self.file if cut.views is None else cast(OrbitFile, self.file).select_views(cut.views)
        scan = file.read(cut.rows.start, cut.rows.stop, self.staged.read_raw if self.staged else None)
        rays, grid = self.footprint.cut(cut)
        return replace(measurement_of(scan), rays=rays, grid=grid)


class QuietSource(FileSource):
    """For a look at a few rows. Their warnings can wait, since they are read again with their slabs."""

    def read(self, cut: Cut) -> Measurement:
        with _checks.collected_warnings():
            return super().read(cut)


@dataclass(frozen=True)
class _Checked(FileSource):
    settings: Mapping[str, Any] = field(kw_only=True)

    def read(self, cut: Cut) -> Measurement:
        measurement = super().read(cut)
        require_solvable(measurement, self.settings)
        question_sign(measurement, self.settings)
        return measurement


@dataclass(frozen=True)
class Slab:
    rows: range
    outcome: Outcome
    warnings: list[str]


@dataclass(frozen=True)
class Job:
    """All that a worker needs to turn any rows into images."""

    source: FileSource
    recipe: Recipe
    layout: Layout

    def solve(self, rows: range, advance: Advance = float) -> Slab:
        """`rows` are the output's. Those are slices, and in a cone not the detector's rows."""
        source = _Checked(self.source.file, self.source.staged, settings=self.recipe.settings)
        with _checks.collected_warnings() as warnings, never_partial():
            outcome = solve_slab(source, self.recipe, rows, self.layout, advance=advance)
        if outcome.stop_reason == "interrupted":
            raise KeyboardInterrupt
        if not slabs.are_independent(source.footprint, self.recipe.settings):
            _checks.release_memory()
        notes = tuple(note for note in dict.fromkeys(outcome.notes) if note not in self.source.file.notes)
        notes += lost_notes(outcome, source.footprint, self.recipe.settings)
        return Slab(rows, replace(outcome, notes=notes), warnings)

    def slabs_at_once(self, count: int, room: float) -> int:
        """Of `count` slabs. Threads that have a slab each never wait for one another."""
        if self.layout.piece or self.layout.run_length:  # those keep all threads busy as they are
            return 1
        # Independent slices do too, but one slab is then read and written while the other is solved.
        most = 2 if slabs.are_independent(self.source.footprint, self.recipe.settings) else count
        return int(max(1, min(most, count, thread_count(), room // self.layout.bytes)))


def run_here(job: Job, parts: Iterator[range], workers: int, advance: Advance) -> Generator[Slab, None, None]:
    """Yield the finished slabs, in their order. `advance` counts rows."""
    if workers == 1:
        yield from (job.solve(rows, scaled(advance, len(rows))) for rows in parts)
        return
    threads, stop = thread_count() // workers, threading.Event()

    def unless_stopped(rows: float) -> None:
        if stop.is_set():
            raise CancelledError
        advance(rows)

    def solve(rows: range) -> Slab:
        with limit_threads(threads):
            return job.solve(rows, scaled(unless_stopped, len(rows)))

    with ThreadPoolExecutor(workers) as pool:
        begun = (pool.submit(copy_context().run, solve, rows) for rows in parts)
        try:
            running = deque(itertools.islice(begun, workers))
            while running:
                slab = running.popleft().result()
                running.extend(itertools.islice(begun, 1))
                yield slab
        finally:
            stop.set()


@contextmanager
def never_partial() -> Iterator[None]:
    """Raise KeyboardInterrupt after the block if Ctrl-C came in it, even if something there caught it.

    A solver answers Ctrl-C with its last iterate. Nothing that rests on one may be stored as finished.
    """
    previous = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(previous):
        yield
        return
    interrupted = False

    def remember(*arguments: Any) -> None:
        nonlocal interrupted
        try:
            previous(*arguments)
        except KeyboardInterrupt:
            interrupted = True
            raise

    signal.signal(signal.SIGINT, remember)
    try:
        yield
    except Exception:
        if not interrupted:  # else a library turned the interrupt into an error of its own
            raise
    finally:
        signal.signal(signal.SIGINT, previous)
    if interrupted:
        raise KeyboardInterrupt
