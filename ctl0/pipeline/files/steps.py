"""The steps of a job on a file: stage, choose the settings, reconstruct the slabs, publish."""

import dataclasses
import errno
import json
import logging
import math
import re
from collections.abc import Callable, Generator
from contextlib import closing
from typing import TYPE_CHECKING, Any

from ... import _checks
from ..._kernels.threads import thread_count
from ...geometry import region_of_interest
from ...solvers import masks
from ...writers.header import Header
from ...writers.output import Output
from ...writers.output_format import row_bytes
from .. import costs
from ..checking import storable, tell_unused, with_method
from ..layout import require_a_layout, usual_room
from ..memory import is_streamed
from ..planner import plan, recipe_of
from ..reading.scan_file import ScanFile
from ..result import geometry_of_region
from ..runner import Outcome
from ..screening import judge_fit
from . import cluster, estimate
from .checksums import CheckedDraft
from .input_identity import content_digest, stamp
from .jobs import FileSource, Job, QuietSource, Slab, file_layout, never_partial, run_here, slab_rows
from .reporting import Progress, in_words
from .staging import Staged
from .state import State
from .value_range import sampled_range

if TYPE_CHECKING:
    from distributed import Client

_INPUT_CHANGED = "the input changed while it was being read; run again when it is complete"
_WORTH_AN_ESTIMATE = 15e9  # nanoseconds of a core; a smaller job is over almost as soon as its sample
_CLUSTER_SLICES = 64  # in a slab at most, so that there are slabs to spread
_MOST_REPAIRS = 2  # in one run; a disk that spoils more is not to be trusted

_log = logging.getLogger("ctl0")


def needs_staging(file: ScanFile, rows_left: int) -> bool:
    """Whether the file must decode so many rows to give a few that an unpacked copy pays."""
    if not file.footprint.rays.has_planes:  # its slabs read whole frames
        return False
    # The search of a cone reads rows too, however few its slices are.
    rows_to_read = file.rows if rows_left and file.footprint.rays.crosses_slices else rows_left
    return min(file.rows_per_chunk, rows_to_read) > slab_rows(file, thread_count())


class FileRun:
    """The steps of one job. Each skips what the state says is done, and saves the state when it has done more."""

    def __init__(
        self,
        file: ScanFile,
        solving: dict[str, Any],
        output: Output,
        state: State,
        client: "Client | None",
        progress: Progress,
    ) -> None:
        self.file, self.output, self.state, self.client, self.progress = file, output, state, client, progress
        self.source, self.solving = FileSource(file), solving
        self.geometry = geometry_of_region(file.geometry, solving.get("roi"))
        self.slices, ys, xs = region_of_interest.ranges(solving.get("roi"), file.footprint.grid)
        self.rows = output.kept_rows(self.slices)
        self.shape = output.shape_for((len(self.slices),) * file.is_stack + (len(ys), len(xs)))
        self.draft = CheckedDraft(output, state, self.shape, self.rows.start)
        self.slab_rows = slab_rows(file, thread_count() if client is None else 1)
        self._room = 0.0  # bytes for the work on the slabs
        self.estimate: dict[str, float] | None = None
        self.settings: dict[str, Any] = state.settings or {}
        self.resumed_rows = state.rows_done
        self.warned: set[str] = set()
        self.worst: Outcome | None = None  # the slab that fits its data least

    def finish_or_leave(
        self, options: dict[str, Any], before_publishing: Callable[[], None] = lambda: None
    ) -> None:
        """`options` are the settings as the user gave them."""
        try:
            self._finish(options, before_publishing)
        except BaseException as error:
            self._leave(error)
            raise

    def _finish(self, options: dict[str, Any], before_publishing: Callable[[], None]) -> None:
        state, output, progress = self.state, self.output, self.progress
        self._begin()
        if self.draft.is_published():
            output.discard()
            return
        output.refuse_existing()
        progress.begin("checking the earlier run")
        self.draft.drop_damaged_pieces()
        self.resumed_rows = state.rows_done
        if self.resumed_rows:
            _log.info(f"going on from an earlier run, which finished {self.resumed_rows} of {state.rows} rows")

        rows_left, staged = state.rows - state.rows_done, None
        if needs_staging(self.file, rows_left):
            staged = Staged(self.file, output.staged, state.staged_frames, tuple(state.staged_checksums)).checked()
        output.require_space(disk_bytes := self._disk_bytes(staged))
        if state.input_digest is None:
            progress.begin("taking the input's checksum")
            state.input_digest = content_digest(self.file)
            if stamp(self.file, output) != state.input_stamp:  # then the digest is not of what was calibrated
                raise ValueError(_INPUT_CHANGED)
        state.save(output)

        if staged:
            self._stage(staged)
        job = self._plan(options)
        state.save(output)
        work = costs.least(self.file.footprint, rows_left, is_streamed(self.settings))
        if progress.is_wanted and self.client is None and work > _WORTH_AN_ESTIMATE:
            for line in self._forecast(job, disk_bytes):
                progress.say(line)
        self._reconstruct(job)
        if self.worst is not None:
            judge_fit(self.worst, self.solving.get("lam", 0), QuietSource(self.file, self.source.staged))
        if stamp(self.file, output) != state.input_stamp and content_digest(self.file) != state.input_digest:
            output.discard()
            raise ValueError(_INPUT_CHANGED)
        before_publishing()
        progress.begin("finishing the output")
        output.publish()

    def dry_run(self, options: dict[str, Any]) -> list[str]:
        """Plan and measure, but write nothing. Return the lines of the forecast."""
        self._begin()
        staged = Staged(self.file, self.output.staged) if needs_staging(self.file, self.state.rows) else None
        return self._forecast(self._plan(options), self._disk_bytes(staged))

    def _begin(self) -> None:
        footprint = self.file.footprint
        for note in (*self.file.notes, *self.state.notes.values()):
            _log.info(note)
        if self.rows != self.slices:
            self._note(f"the preview is row {self.rows.start} of {footprint.grid.slices}")
        if "mask" in self.solving:
            masks.require_shape(self.solving["mask"], footprint.grid.shape)
        if self.client is None:
            require_a_layout(footprint, with_method(self.solving), usual_room())

    def _disk_bytes(self, staged: Staged | None) -> int:
        rows_left = self.state.rows - self.state.rows_done
        return rows_left * row_bytes(self.shape, self.output.pixel) + (staged.bytes_left if staged else 0)

    def _forecast(self, job: Job, disk_bytes: int) -> list[str]:
        self.progress.begin("timing a sample")
        parts = self._parts()
        at_once = job.slabs_at_once(len(parts), self._room)
        seconds, of_last_stage = estimate.seconds(job, parts)
        _checks.release_memory()
        memory, disk = estimate.peak_bytes(job, at_once) / 1e9, disk_bytes / 1e9
        self.estimate = {"seconds": seconds, "memory_gb": memory, "disk_gb": disk}
        saving = (
            f'; {in_words(of_last_stage)} of the time is the nonlocal stage, which method="steered" leaves out'
        )
        return [
            f"plan: {estimate.describe(job, parts, at_once)}",
            f"estimate: {in_words(seconds)} on {thread_count()} threads of this machine, at most {memory:.2f} GB "
            f"of memory, and {disk:.3g} GB of disk" + saving * (self.settings.get("model") == "nonlocal"),
        ]

    def _leave(self, error: BaseException) -> None:
        """Keep the work of a run that failed, if there is any worth going on from, and say so."""
        state = self.state
        is_mistake = isinstance(error, ValueError | TypeError | FloatingPointError)
        if not state.done and (is_mistake or state.rows <= self.slab_rows):
            self.output.discard()
        elif self.output.state.exists():
            error.add_note(
                f"{state.rows_done} of {state.rows} rows are kept in {self.output.folder}, "
                "and the same command goes on from there"
            )

    def _stage(self, staged: Staged) -> None:
        self.progress.begin("unpacking", "frames", staged.copied_frames, staged.frames)
        with never_partial():
            for grown in staged.copy(self.output):
                self.progress.advance(grown.copied_frames - staged.copied_frames)
                staged = grown
                self.state.staged_frames, self.state.staged_checksums = grown.copied_frames, list(grown.checksums)
                self.state.save(self.output)
        self.source = FileSource(self.file, staged)

    def _plan(self, options: dict[str, Any]) -> Job:
        footprint, given = self.file.footprint, self.solving
        if self.state.settings is None:
            self.progress.begin("choosing settings")
            if self.state.software == "0.1.0":  # whose slices were all independent
                given = given | {"coupling": 0.0}
            with never_partial():
                recipe = plan(QuietSource(self.file, self.source.staged), given)
            self.state.settings = json.loads(json.dumps(storable(recipe.settings)))  # as a later run reads them
        # The state only names a function or an initial image, and every run brings the thing itself.
        self.settings = settings = self.state.settings | {
            name: given[name] for name in given.keys() & {"prior", "initial"}
        }
        for note in tell_unused(options, settings):
            self._note(note)

        _checks.release_memory()
        self._room, threads = (usual_room(), thread_count()) if self.client is None else (self._worker_room(), 1)
        # A cone's cuts depend on the memory that was free, and a resumed run keeps to them where it can.
        is_spread = self.client is not None and is_streamed(settings)
        most = self.state.slab_rows or (_CLUSTER_SLICES if is_spread else math.inf)
        layout = file_layout(self.file, settings, self._room, threads, most)
        self.slab_rows = layout.slices
        if footprint.rays.crosses_slices:
            self.state.slab_rows = layout.slices
        return Job(self.source, recipe_of(settings, footprint), layout)

    def _worker_room(self) -> float:
        assert self.client is not None
        return min(_checks.budget_bytes(), cluster.memory_for_a_thread(self.client))

    def _parts(self) -> list[range]:
        return list(self.state.slabs_left(self.rows, self.slab_rows))

    def _reconstruct(self, job: Job) -> None:
        """Fill the draft, until all of it reads back as it was written."""
        state, output, file = self.state, self.output, self.file
        if output.needs_range and state.value_range is None:
            self.progress.begin("choosing the range of values")
            state.value_range = sampled_range(job, self.rows, output.pixel)
        header = Header(self.shape, self.geometry, storable(self.settings), file.notes, file.length_unit)
        self.draft.ensure_header(header)
        for _ in range(1 + _MOST_REPAIRS):
            state.save(output)
            self._write_slabs(job, header)
            self.progress.begin("checking the output")
            was_damaged = self.draft.drop_damaged_pieces()
            self.draft.ensure_header(header)
            if not was_damaged:
                state.save(output)
                return
        state.save(output)
        raise OSError(errno.EIO, f"cannot write {output.name}: its rows keep changing on the disk")

    def _write_slabs(self, job: Job, header: Header) -> None:
        self.progress.begin("reconstructing", "rows", self.state.rows_done, self.state.rows)
        with closing(self._slabs(job)) as finished:
            for slab in finished:
                self.draft.add(header, slab.rows, slab.outcome)
                self._tell(slab)
                if (misfit := slab.outcome.misfit) is not None and misfit >= (self.misfit or 0):
                    self.worst = dataclasses.replace(slab.outcome, volume=slab.outcome.volume[:0].copy())
                self.state.save(self.output)
                if self.client is not None:
                    self.progress.advance(len(slab.rows))
                del slab  # the next one needs its memory

    @property
    def misfit(self) -> float | None:
        return None if self.worst is None else self.worst.misfit

    def _slabs(self, job: Job) -> Generator[Slab, None, None]:
        parts = self._parts()
        if self.client is not None:
            return cluster.run_slabs(self.client, job, iter(parts))
        return run_here(job, iter(parts), job.slabs_at_once(len(parts), self._room), self.progress.advance)

    def _tell(self, slab: Slab) -> None:
        """Pass on each kind of note and warning once, however many slabs give it."""
        place = "" if len(slab.rows) == self.state.rows else f"rows {slab.rows.start}:{slab.rows.stop}: "
        for warning in slab.warnings:
            if _kind(warning) not in self.warned:
                self.warned.add(_kind(warning))
                _checks.warn(place + warning)
        for note in slab.outcome.notes:
            self._note(note, place, quietly=note in slab.warnings)

    def _note(self, note: str, place: str = "", quietly: bool = False) -> None:
        notes, kind, more = self.state.notes, _kind(note), "; likewise in other rows"
        if kind not in notes:
            notes[kind] = place + note
            if not quietly:
                _log.info(notes[kind])
        elif place and not notes[kind].endswith(more):
            notes[kind] += more


def _kind(text: str) -> str:
    return re.sub(r"[-+]?\d[\d,.]*(e[-+]?\d+)?", "#", text)
