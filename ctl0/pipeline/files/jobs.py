"""The work on one slab of rows, which is the same here and on a cluster's worker."""

import itertools
import signal
import threading
from collections.abc import Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

from ... import _checks
from ..._kernels.threads import thread_count
from ...geometry.footprint import Cut, Footprint, within
from ...scans.measurement import Measurement
from ...scans.scan import measurement_of
from .. import slabs
from ..reading.scan_file import ScanFile
from ..recipe import Recipe
from ..runner import Outcome
from ..screening import question_sign, require_solvable
from ..volume import solve_slab
from .staging import Staged

# Several rows to a thread even out the rows' times; few keep memory low and lose little to a kill.
_ROWS_PER_THREAD = 4
_BYTES_PER_THREAD = 2**22
COUPLED_ROWS = 16  # more would waste less on the halo, but take more memory and lose more to a kill


def slab_rows(source: ScanFile, threads: int) -> int:
    rays, grid = source.footprint
    frames, _, stored_bins = source.raw_shape  # with `binning` and `every`, far more than the sinogram
    stored_bytes = frames * source.row_binning * stored_bins * source.raw_dtype.itemsize
    row_bytes = stored_bytes + 4 * (grid.pixels + rays.views * rays.bins)
    rows = threads * max(1, min(_ROWS_PER_THREAD, _BYTES_PER_THREAD // row_bytes))
    # Many threads must not fill the memory with rows that wait; preparing a row takes some copies of it.
    return max(1, min(rows, _checks.free_memory() // (32 * row_bytes)))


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
        scan = self.file.read(cut.rows.start, cut.rows.stop, self.staged.read_raw if self.staged else None)
        rays, grid = self.footprint.cut(cut)
        return replace(measurement_of(scan), rays=rays, grid=grid)


@dataclass(frozen=True)
class Reading:
    rows: range  # of the output
    solved: range  # the slices of `measurement`
    measurement: Measurement
    warnings: list[str]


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

    def read(self, rows: range) -> Reading:
        """Read what the output's `rows` need. Those are slices, and in a cone not the detector's rows."""
        cut = slabs.cut_for(self.source.footprint, rows, self.recipe.settings)
        with _checks.collected_warnings() as warnings:
            return Reading(rows, cut.slices, self.source.read(cut), warnings)

    def solve(self, reading: Reading, progress: bool = False) -> Slab:
        measurement, settings = reading.measurement, self.recipe.settings
        with _checks.collected_warnings() as warnings, never_partial():
            require_solvable(measurement, settings)
            question_sign(measurement, settings)
            outcome = solve_slab(measurement, self.recipe.for_slices(reading.solved), progress=progress)
        if outcome.stop_reason == "interrupted":
            raise KeyboardInterrupt
        if not slabs.are_independent(measurement.footprint, settings):
            _checks.release_memory()
        notes = tuple(note for note in dict.fromkeys(outcome.notes) if note not in self.source.file.notes)
        outcome = replace(outcome, volume=outcome.volume[within(reading.rows, reading.solved)], notes=notes)
        return Slab(reading.rows, outcome, reading.warnings + warnings)


def run_here(job: Job, parts: Iterator[range], progress: bool) -> Generator[Slab, None, None]:
    """Yield the finished slabs. Each is spread over this machine's threads."""
    for reading in map(job.read, parts) if thread_count() == 1 else _read_ahead(job, parts):
        yield job.solve(reading, progress)


def _read_ahead(job: Job, parts: Iterator[range]) -> Iterator[Reading]:
    """Read the next slab while this one is solved: reading takes one thread, and all others would wait for it."""
    with ThreadPoolExecutor(1) as reader:
        submitted = (reader.submit(job.read, rows) for rows in parts)
        for reading, _ in itertools.pairwise(itertools.chain(submitted, [None])):
            assert reading is not None
            yield reading.result()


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
