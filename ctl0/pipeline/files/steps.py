"""The steps of a job on a file: stage, choose the settings, reconstruct the slabs, publish."""

import dataclasses
import errno
import json
import logging
import math
import re
from collections.abc import Generator
from contextlib import closing
from typing import TYPE_CHECKING, Any

from tqdm.auto import tqdm

from ... import _checks
from ..._kernels.threads import thread_count
from ..._progress import is_watched
from ...geometry import region_of_interest
from ...geometry.footprint import Cut
from ...scans.measurement import Measurement
from ...scans.options import option
from ...solvers import masks
from ...writers.formats import Header, row_bytes
from ...writers.output import Output
from .. import slabs
from ..checking import storable, tell_unused, with_method
from ..memory import memory_for_a_slice
from ..planner import plan, recipe_of
from ..reading.scan_file import ScanFile
from ..result import geometry_of_region
from ..runner import Outcome
from ..screening import judge_fit
from . import cluster
from .checksums import CheckedDraft
from .input_identity import content_digest, stamp
from .jobs import COUPLED_ROWS, FileSource, Job, Slab, never_partial, run_here, slab_rows
from .staging import Staged
from .state import State

if TYPE_CHECKING:
    from distributed import Client

_INPUT_CHANGED = "the input changed while it was being read; run again when it is complete"
_MOST_REPAIRS = 2  # in one run; a disk that spoils more is not to be trusted

_log = logging.getLogger("ctl0")


class _Quiet(FileSource):
    """For a look at a few rows. Their warnings can wait, since they are read again with their slabs."""

    def read(self, cut: Cut) -> Measurement:
        with _checks.collected_warnings():
            return super().read(cut)


class FileRun:
    """The steps of one job. Each skips what the state says is done, and saves the state when it has done more."""

    def __init__(
        self,
        file: ScanFile,
        solving: dict[str, Any],
        output: Output,
        state: State,
        client: "Client | None",
        progress: bool,
    ) -> None:
        self.file, self.output, self.state, self.client, self.progress = file, output, state, client, progress
        self.source, self.solving = FileSource(file), solving
        self.geometry = geometry_of_region(file.geometry, solving.get("roi"))
        self.slices, ys, xs = region_of_interest.ranges(solving.get("roi"), file.footprint.grid)
        self.rows = output.kept_rows(self.slices)
        self.shape = output.shape_for((len(self.slices),) * file.is_stack + (len(ys), len(xs)))
        self.draft = CheckedDraft(output, state, self.shape, self.rows.start)
        self.slab_rows = slab_rows(file, thread_count() if client is None else 1)
        self.settings: dict[str, Any] = state.settings or {}
        self.resumed_rows = state.rows_done
        self.warned: set[str] = set()
        self.worst: Outcome | None = None  # the slab that fits its data least

    def finish(self, options: dict[str, Any]) -> None:
        """`options` are the settings as the user gave them."""
        state, output, footprint = self.state, self.output, self.file.footprint
        for note in (*self.file.notes, *state.notes.values()):
            _log.info(note)
        if self.rows != self.slices:
            self._note(f"the preview is row {self.rows.start} of {footprint.grid.slices}")
        if self.draft.is_published():
            output.discard()
            return
        output.refuse_existing()
        self.draft.drop_damaged_pieces()
        self.resumed_rows = state.rows_done
        if self.resumed_rows:
            _log.info(f"going on from an earlier run, which finished {self.resumed_rows} of {state.rows} rows")

        if "mask" in self.solving:
            masks.require_shape(self.solving["mask"], footprint.grid.shape)
        if self.client is None:
            _checks.require_memory(
                f"a slice of {footprint.grid.pixels:,} pixels from {footprint.rays.views} views",
                memory_for_a_slice(footprint, with_method(self.solving)),
                f"use a smaller {option('image_size')}, or {option('binning')}",
            )
        rows_left = state.rows - state.rows_done
        staged = None
        # The search of a cone reads rows too, however few its slices are.
        rows_to_read = self.file.rows if rows_left and footprint.rays.crosses_slices else rows_left
        if min(self.file.rows_per_chunk, rows_to_read) > self.slab_rows:
            staged = Staged(self.file, output.staged, state.staged_frames, tuple(state.staged_checksums)).checked()
        output.require_space(rows_left * row_bytes(self.shape) + (staged.bytes_left if staged else 0))
        if state.input_digest is None:
            state.input_digest = content_digest(self.file)
            if stamp(self.file, output) != state.input_stamp:  # then the digest is not of what was calibrated
                raise ValueError(_INPUT_CHANGED)
        state.save(output)

        # One row has no time left to tell; its solver shows the iterations instead.
        hidden = not self.progress or state.rows == 1 or not is_watched()
        with tqdm(desc="starting", total=state.rows, unit="row", smoothing=0.05, disable=hidden) as bar:
            if staged:
                self._stage(staged, bar)
            job = self._plan(bar)
            for note in tell_unused(options, self.settings):
                self._note(note)
            self._reconstruct(job, bar)
        if self.worst is not None:
            judge_fit(self.worst, self.solving.get("lam", 0), _Quiet(self.file, self.source.staged))
        if stamp(self.file, output) != state.input_stamp and content_digest(self.file) != state.input_digest:
            output.discard()
            raise ValueError(_INPUT_CHANGED)
        output.publish()

    def leave(self, error: BaseException) -> None:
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

    def _stage(self, staged: Staged, bar: tqdm) -> None:
        _begin(bar, "unpacking", "frame", staged.copied_frames, staged.frames)
        with never_partial():
            for grown in staged.copy(self.output):
                bar.update(grown.copied_frames - staged.copied_frames)
                staged = grown
                self.state.staged_frames, self.state.staged_checksums = grown.copied_frames, list(grown.checksums)
                self.state.save(self.output)
        self.source = FileSource(self.file, staged)

    def _plan(self, bar: tqdm) -> Job:
        footprint, given = self.file.footprint, self.solving
        if self.state.settings is None:
            _begin(bar, "choosing settings", "row", 0, self.state.rows)
            if self.state.software == "0.1.0":  # whose slices were all independent
                given = given | {"coupling": 0.0}
            with never_partial():
                recipe = plan(_Quiet(self.file, self.source.staged), given, self.progress and bar.disable)
            self.state.settings = json.loads(json.dumps(storable(recipe.settings)))  # as a later run reads them
            self.state.save(self.output)
        # The state holds only the name of a function, and every run brings the function itself.
        self.settings = settings = self.state.settings | {name: given[name] for name in given.keys() & {"prior"}}
        if footprint.rays.crosses_slices:
            room = _checks.free_memory() if self.client is None else math.inf
            self.slab_rows = self.state.slab_rows = self.state.slab_rows or slabs.cone_slab(
                footprint, settings, room
            )
        elif settings.get("coupling"):
            self.slab_rows = slabs.stack_slab(footprint, settings, COUPLED_ROWS)
        return Job(self.source, recipe_of(settings, footprint))

    def _reconstruct(self, job: Job, bar: tqdm) -> None:
        """Fill the draft, until all of it reads back as it was written."""
        state, output, file = self.state, self.output, self.file
        header = Header(self.shape, self.geometry, storable(self.settings), file.notes, file.length_unit)
        self.draft.ensure_header(header)
        for _ in range(1 + _MOST_REPAIRS):
            state.save(output)
            self._write_slabs(job, header, bar)
            was_damaged = self.draft.drop_damaged_pieces()
            self.draft.ensure_header(header)
            if not was_damaged:
                state.save(output)
                return
        state.save(output)
        raise OSError(errno.EIO, f"cannot write {output.name}: its rows keep changing on the disk")

    def _write_slabs(self, job: Job, header: Header, bar: tqdm) -> None:
        _begin(bar, "reconstructing", "row", self.state.rows_done, self.state.rows)
        with closing(self._slabs(job)) as finished:
            for slab in finished:
                self.draft.write(header, slab.rows, slab.outcome.volume)
                self._tell(slab)
                if (misfit := slab.outcome.misfit) is not None and misfit >= (self.misfit or 0):
                    self.worst = dataclasses.replace(slab.outcome, volume=slab.outcome.volume[:0].copy())
                self.state.save(self.output)
                bar.update(len(slab.rows))

    @property
    def misfit(self) -> float | None:
        return None if self.worst is None else self.worst.misfit

    def _slabs(self, job: Job) -> Generator[Slab, None, None]:
        parts = self.state.slabs_left(self.rows, self.slab_rows)
        if self.client is not None:
            return cluster.run_slabs(self.client, job, parts)
        return run_here(job, parts, self.progress and self.state.rows == 1)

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


def _begin(bar: tqdm, step: str, unit: str, done: int, total: int) -> None:
    """Turn the one bar to the next step."""
    if not bar.disable:
        bar.desc, bar.unit = step, unit
        bar.reset(total)
        bar.n = bar.last_print_n = bar.initial = done
        bar.refresh()
