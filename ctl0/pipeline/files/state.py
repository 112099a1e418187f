"""What a run stores so that it can go on, and the check that it is the same job."""

import dataclasses
import functools
import hashlib
import inspect
import json
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np

from ... import __version__
from ...priors.denoising import name_of
from ...writers.output import Output
from ...writers.output_format import synced
from ...writers.pixels import Range
from .input_identity import FROM_FILES, PATH_OPTIONS

# Version 2 lacks the checksums and the digest of the input's content; version 1 also `findings` and `slab_rows`.
STATE_VERSION = 3

# The earlier versions, whose unfinished runs this one can finish the way they began.
_RELEASES = ("0.1.0", "0.2.0")

_LONGEST_SHOWN = 120  # characters of an option in a message; a mask is far longer
_LONGEST_LISTED = 3  # numbers of an option that are stored as they are, and not as a digest
_START_OVER = "start over with --overwrite (overwrite=True)"


class Piece(NamedTuple):
    """Rows that were finished together, and are made again together."""

    start: int
    stop: int
    checksum: int
    clipped: int = 0  # values outside the range of an integer output


@dataclass
class State:
    """The content of ``state.json``. It is saved after the bytes that it tells of have reached the disk."""

    input_stamp: str  # while this stays, the content is not read again
    options: dict[str, Any]
    rows: int
    software: str = __version__
    input_digest: str | None = None  # of the content; None until the work begins
    staged_frames: int = 0
    staged_checksums: list[int] = field(default_factory=list)  # of each row, through those frames
    findings: dict[str, Any] | None = None  # the corrections that the scan's calibration chose
    settings: dict[str, Any] | None = None
    slab_rows: int | None = None  # of a cone, where they depend on the memory that was free
    offset: int | None = None
    header_checksum: int | None = None
    pieces: list[Piece] = field(default_factory=list)  # they make up `done`
    done: list[list[int]] = field(default_factory=list)  # sorted, disjoint [start, stop)
    notes: dict[str, str] = field(default_factory=dict)  # the first of each kind
    misfit: float | None = None  # the worst so far
    value_range: Range | None = None  # of an integer output
    origin: dict[str, Any] = field(default_factory=dict)  # the input and the options, as the output will tell them

    @classmethod
    def load(cls, output: Output) -> Self | None:
        """Return the state of an unfinished run. None if there is none, or it is unfit and may be overwritten."""
        if not output.state.exists():
            return None
        try:
            stored = json.loads(output.state.read_bytes())
            version = stored.pop("state_version")
            if version in (1, 2):
                return cls(input_stamp=stored.pop("input"), **stored)
            if version == STATE_VERSION:
                return cls(pieces=[Piece(*piece) for piece in stored.pop("pieces")], **stored)
            fault = f"has format version {version}, and this ctl0 reads up to version {STATE_VERSION}"
        except (ValueError, TypeError, KeyError, AttributeError):
            fault = "is damaged"
        if output.overwrite:
            return None
        raise ValueError(f"{output.state}, the record of an unfinished run, {fault}; {_START_OVER}")

    def save(self, output: Output) -> None:
        # A line for each field: `indent` would give one to each of thousands of numbers, and slowly.
        fields = ({"state_version": STATE_VERSION} | vars(self)).items()
        text = "{\n" + ",\n".join(f' "{name}": {json.dumps(value)}' for name, value in fields) + "\n}\n"
        with output.writing():
            with synced(output.next_state, "wb") as file:
                file.write(text.encode())
            output.next_state.replace(output.state)

    def resumed_from(
        self, earlier: Self | None, output: Output, content_digest: Callable[[], str], newly_heeded: str | None
    ) -> Self:
        """Return `earlier` if it is this same job. Else refuse it, or discard it where that is allowed.

        `content_digest` reads the whole input, and is called only if nothing else tells. `newly_heeded` names
        what the file states and the earlier releases passed over; their rows would not fit the new ones.
        """
        if earlier is not None:
            difference = self._difference(earlier, content_digest)
            if difference is None and newly_heeded and earlier.software in _RELEASES:
                difference = f"of ctl0 {earlier.software}, which did not heed {newly_heeded}"
            if difference is None:
                earlier.input_stamp, earlier.options = self.input_stamp, earlier._as_stored(self.options)
                return earlier
            if not output.overwrite:
                raise ValueError(
                    f"{output.folder} holds an unfinished run {difference}; go on with that run, "
                    f"choose another output, or {_START_OVER}"
                )
        output.discard()
        return self

    def may_be_job(self, options: dict[str, Any]) -> bool:
        """Whether these are this run's options, as far as that can be told before their files are opened."""
        return all(name in PATH_OPTIONS for name in self._changed(options))

    def _changed(self, options: dict[str, Any]) -> list[str]:
        options = self._as_stored(options)
        names = sorted(self.options | options)
        return [name for name in names if not self._is_same(self.options.get(name), options.get(name))]

    def _is_same(self, stored: Any, given: Any) -> bool:
        if stored == given or self.input_digest is not None:
            return bool(stored == given)
        # Versions 1 and 2 hold paths as they were typed, which the stamp vouches for, and a digest of any list.
        if isinstance(given, str) and given.startswith(FROM_FILES):
            return isinstance(stored, str)
        return _is_numbers(given) and stored == _array_digest(np.array(given))

    def _as_stored(self, options: dict[str, Any]) -> dict[str, Any]:
        """Some options as this state's release would hold them. With no method named, it dropped some."""
        if self.software not in _RELEASES or "method" in options:
            return options
        kept = {name: value for name, value in options.items() if name not in ("start", "frame", "levels")}
        if self.software == "0.1.0":  # which stored its default, and had no l0 stage in it
            return {"method": "steered"} | {name: value for name, value in kept.items() if name != "l0"}
        return kept

    def _difference(self, earlier: Self, content_digest: Callable[[], str]) -> str | None:
        if earlier.software not in (self.software, *_RELEASES):
            return f"of ctl0 {earlier.software}, and this is {self.software}"
        now = dataclasses.replace(self, options=earlier._as_stored(self.options))
        changes = [
            f"{name} was {earlier._shown(name)} and is now {now._shown(name)}"
            for name in earlier._changed(self.options)
        ]
        if changes:
            return f"with other settings ({', '.join(changes)})"
        if earlier.rows == self.rows:
            if earlier.input_stamp == self.input_stamp:
                return None
            if earlier.input_digest is not None:
                self.input_digest = content_digest()
                if earlier.input_digest == self.input_digest:
                    return None
        return "from another input, or from one that has changed since"

    def _shown(self, option: str) -> str:
        value = self.options.get(option, "not given")
        text = str(tuple(value) if _is_numbers(value) else value)
        return text if len(text) <= _LONGEST_SHOWN else f"{text[:_LONGEST_SHOWN]}…"

    @property
    def rows_done(self) -> int:
        return sum(stop - start for start, stop in self.done)

    def is_published(self, output: Output) -> bool:
        """Whether the run was stopped between the renaming of its output and the cleaning up."""
        return self.rows_done == self.rows and not output.draft.exists() and output.path.exists()

    def mark_done(self, piece: Piece) -> None:
        self.keep_only([*self.pieces, piece])

    def keep_only(self, pieces: list[Piece]) -> None:
        """Make these all the finished rows."""
        self.pieces = sorted(pieces)
        merged: list[list[int]] = []
        for start, stop, *_ in self.pieces:
            if merged and start <= merged[-1][1]:
                merged[-1][1] = max(stop, merged[-1][1])
            else:
                merged.append([start, stop])
        self.done = merged

    def slabs_left(self, rows: range, size: int) -> Iterator[range]:
        """Cut those of `rows` that are not done into slabs of at most `size`."""
        starts = [rows.start, *(stop for _, stop in self.done)]
        stops = [*(start for start, _ in self.done), rows.stop]
        gaps = list(zip(starts, stops, strict=True))
        return (range(row, min(row + size, stop)) for start, stop in gaps for row in range(start, stop, size))


def comparable(option: object) -> Any:
    """Return an option's value in a form that comes back equal from JSON."""
    if isinstance(option, np.generic):
        option = option.item()
    if option is None or isinstance(option, bool | int | float | str):
        return option
    if isinstance(option, os.PathLike):
        return os.fsdecode(option)
    if isinstance(option, slice):
        return ":".join("" if end is None else str(end) for end in (option.start, option.stop, option.step))
    if isinstance(option, dict):
        return {str(name): comparable(value) for name, value in option.items()}
    if isinstance(option, type | np.dtype):
        return np.dtype(option).name
    if isinstance(option, functools.partial):
        return [comparable(part) for part in (option.func, option.args, option.keywords)]
    if callable(option):
        return f"{name_of(option)} with digest {hashlib.sha256(_definition(option).encode()).hexdigest()[:16]}"
    array = np.asarray(option)
    if array.dtype.kind in "biuf":
        return array.tolist() if array.ndim == 1 and array.size <= _LONGEST_LISTED else _array_digest(array)
    return [comparable(item) for item in option] if isinstance(option, list | tuple) else repr(option)


def _is_numbers(option: object) -> bool:
    return isinstance(option, list) and all(isinstance(item, int | float) for item in option)


def _array_digest(array: np.ndarray) -> str:
    digest = hashlib.sha256(array.astype(np.float64).tobytes()).hexdigest()
    return f"an array of shape {array.shape} with digest {digest[:16]}"


def _definition(function: Any) -> str:
    """A function's source and the numbers that it closes over, as far as Python still has them."""
    try:
        closed_over = inspect.getclosurevars(function).nonlocals.values()
        return inspect.getsource(function) + repr([x for x in closed_over if isinstance(x, int | float | str)])
    except (OSError, TypeError):
        return ""
