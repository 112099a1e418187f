"""Checksums of what a run has put into its draft, and the check of the draft against them."""

import errno
import logging
import math
from dataclasses import dataclass, replace
from pathlib import Path

from ...writers.header import Header
from ...writers.output import Output
from ...writers.spans import crc_of
from ..runner import Outcome
from .state import Piece, State

_MOST_LISTED = 5

_log = logging.getLogger("ctl0")


@dataclass(frozen=True)
class CheckedDraft:
    """An output's draft, and the state that tells of it. Rows count as in the state; the caller saves that."""

    output: Output
    state: State
    shape: tuple[int, ...]
    first_row: int  # the row that comes first in the output

    def add(self, header: Header, rows: range, outcome: Outcome) -> None:
        """Store a finished piece, and mark it as done. Where rows have files of their own, those tell of it."""
        state = self.state
        assert state.offset is not None
        header = replace(self._with_origin(header), notes=(*header.notes, *outcome.notes), misfit=outcome.misfit)
        clipped = self.output.write(header, state.offset, rows.start - self.first_row, outcome.volume)
        # Read back, since some formats store more than the pixels, or other bytes than those.
        checksum = self._checksum_of(self.output.draft, rows.start, rows.stop)
        if checksum is None:
            raise OSError(errno.EIO, f"cannot write {self.output.name}: rows that were just written are missing")
        state.mark_done(Piece(rows.start, rows.stop, checksum, clipped))
        if outcome.misfit is not None:
            state.misfit = max(outcome.misfit, state.misfit or 0)

    def drop_damaged_pieces(self) -> bool:
        """Read every finished piece, and mark those that differ as not done. Return whether there were any."""
        state, draft = self.state, self.output.draft
        before = [row for start, stop in state.done for row in range(start, stop)]
        if state.pieces:
            state.keep_only([piece for piece in state.pieces if self._matches(draft, piece)])
        else:  # an earlier release stored no checksums
            state.keep_only([piece for row in before if (piece := self._as_found(row))])
        lost = set(before).difference(*(range(start, stop) for start, stop in state.done))
        if lost:
            _log.info(f"rows {_listed(lost)} of the draft are damaged or missing, and are reconstructed again")
        return bool(lost)

    def ensure_header(self, header: Header) -> None:
        """Begin the draft, or write its header anew unless that is known to be sound. Finished rows stay.

        Once all rows are done, the header also tells how they came out.
        """
        state, output, header = self.state, self.output, self._with_origin(header)
        if state.offset is None or not output.draft.exists():
            state.keep_only([])
            state.offset = output.create(header)
        elif state.header_checksum is None or state.header_checksum != self._header_checksum():
            if state.header_checksum is not None:
                _log.info("the header of the draft is damaged, and is written again")
            state.offset = output.renew_header(header, state.offset, [self._stored(*rows) for rows in state.done])
        if state.rows_done == state.rows:
            notes = (*header.notes, *state.notes.values())
            header = replace(header, notes=notes, misfit=state.misfit, clipped=self.clipped)
            state.offset = output.restate(header, state.offset)
        state.header_checksum = self._header_checksum()

    @property
    def clipped(self) -> float | None:
        """The share of all values that lay outside the range of an integer output."""
        count = sum(piece.clipped for piece in self.state.pieces)
        return count / math.prod(self.shape) if self.state.value_range else None

    def _with_origin(self, header: Header) -> Header:
        state = self.state
        origin = state.origin | {
            "input": state.origin.get("input", {}) | {"digest": state.input_digest},
            "findings": state.findings,
            "run": state.origin.get("run", {}) | {"slab_rows": state.slab_rows},
        }
        return replace(header, output_type=self.output.pixel.name, value_range=state.value_range, origin=origin)

    def is_published(self) -> bool:
        """Whether the draft has become the output, and is not just gone while an older output stands there."""
        state, output = self.state, self.output
        return state.is_published(output) and all(self._matches(output.path, piece) for piece in state.pieces)

    def _stored(self, start: int, stop: int) -> range:
        return range(start - self.first_row, stop - self.first_row)

    def _checksum_of(self, path: Path, start: int, stop: int) -> int | None:
        rows = self._stored(start, stop)
        return crc_of(self.output.row_spans(path, self.shape, self.state.offset or 0, rows))

    def _header_checksum(self) -> int | None:
        return crc_of(self.output.format.header_spans(self.output.draft, self.shape, self.state.offset or 0))

    def _matches(self, path: Path, piece: Piece) -> bool:
        return self._checksum_of(path, piece.start, piece.stop) == piece.checksum

    def _as_found(self, row: int) -> Piece | None:
        draft = self.output.draft
        checksum = self._checksum_of(draft, row, row + 1)
        if checksum is None or self.output.format.is_cut_off(draft, self.shape, row - self.first_row):
            return None
        return Piece(row, row + 1, checksum)


def _listed(rows: set[int]) -> str:
    starts, lasts = (sorted(row for row in rows if row + step not in rows) for step in (-1, 1))
    runs = [f"{start}:{last + 1}" for start, last in zip(starts, lasts, strict=True)]
    return ", ".join(runs[:_MOST_LISTED]) + " and others" * (len(runs) > _MOST_LISTED)
