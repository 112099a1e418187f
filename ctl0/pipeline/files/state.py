"""What a run stores so that it can go on, and the check that it is the same job."""

import dataclasses
import functools
import hashlib
import inspect
import json
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np

from ... import __version__
from ...priors.denoising import name_of
from ...writers.formats import synced
from ...writers.output import AnyPath, Output

STATE_VERSION = 2  # version 1 lacks `findings` and `slab_rows`

# The earlier versions, whose unfinished runs this one can finish the way they began.
_RELEASES = ("0.1.0", "0.2.0")

_LONGEST_SHOWN = 120  # characters of an option in a message; a mask is far longer
_START_OVER = "start over with --overwrite (overwrite=True)"


@dataclass
class State:
    """The content of ``state.json``. It is saved after the bytes that it tells of have reached the disk."""

    input: str
    options: dict[str, Any]
    rows: int
    software: str = __version__
    staged_frames: int = 0
    findings: dict[str, Any] | None = None  # the corrections that the scan's calibration chose
    settings: dict[str, Any] | None = None
    slab_rows: int | None = None  # of a cone, where they depend on the memory that was free
    offset: int | None = None
    done: list[list[int]] = field(default_factory=list)  # sorted, disjoint [start, stop)
    notes: dict[str, str] = field(default_factory=dict)  # the first of each kind

    @classmethod
    def load(cls, output: Output) -> Self | None:
        """Return the state of an unfinished run. None if there is none, or it is unfit and may be overwritten."""
        if not output.state.exists():
            return None
        try:
            stored = json.loads(output.state.read_bytes())
            version = stored.pop("state_version")
            if version in (1, STATE_VERSION):
                return cls(**stored)
            fault = f"has format version {version}, and this ctl0 reads up to version {STATE_VERSION}"
        except (ValueError, TypeError, KeyError, AttributeError):
            fault = "is damaged"
        if output.overwrite:
            return None
        raise ValueError(f"{output.state}, the record of an unfinished run, {fault}; {_START_OVER}")

    def save(self, output: Output) -> None:
        text = json.dumps({"state_version": STATE_VERSION} | dataclasses.asdict(self), indent=1)
        with output.writing():
            with synced(output.next_state, "wb") as file:
                file.write(text.encode())
            output.next_state.replace(output.state)

    def resumed_from(self, earlier: Self | None, output: Output) -> Self:
        """Return `earlier` if it is this same job. Else refuse it, or discard it where that is allowed."""
        if earlier is not None:
            difference = self._difference(earlier)
            if difference is None:
                return earlier
            if not output.overwrite:
                raise ValueError(
                    f"{output.folder} holds an unfinished run {difference}; go on with that run, "
                    f"choose another output, or {_START_OVER}"
                )
        output.discard()
        return self

    def as_stored(self, options: dict[str, Any]) -> dict[str, Any]:
        """Some options as this state's release would hold them. With no method named, it dropped some."""
        if self.software not in _RELEASES or "method" in options:
            return options
        kept = {name: value for name, value in options.items() if name not in ("start", "frame", "levels")}
        if self.software == "0.1.0":  # which stored its default, and had no l0 stage in it
            return {"method": "steered"} | {name: value for name, value in kept.items() if name != "l0"}
        return kept

    def _difference(self, earlier: Self) -> str | None:
        if earlier.software not in (self.software, *_RELEASES):
            return f"of ctl0 {earlier.software}, and this is {self.software}"
        self = dataclasses.replace(self, options=earlier.as_stored(self.options))
        changes = [
            f"{name} was {earlier._shown(name)} and is now {self._shown(name)}"
            for name in sorted(earlier.options | self.options)
            if earlier.options.get(name) != self.options.get(name)
        ]
        if changes:
            return f"with other settings ({', '.join(changes)})"
        if (earlier.input, earlier.rows) != (self.input, self.rows):
            return "from another input, or from one that has changed since"
        return None

    def _shown(self, option: str) -> str:
        text = str(self.options.get(option, "not given"))
        return text if len(text) <= _LONGEST_SHOWN else f"{text[:_LONGEST_SHOWN]}…"

    @property
    def rows_done(self) -> int:
        return sum(stop - start for start, stop in self.done)

    def is_published(self, output: Output) -> bool:
        """Whether the run was stopped between the renaming of its output and the cleaning up."""
        return self.rows_done == self.rows and not output.draft.exists() and output.path.exists()

    def mark_done(self, rows: range) -> None:
        merged: list[list[int]] = []
        for start, stop in sorted([*self.done, [rows.start, rows.stop]]):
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


def fingerprint(files: Iterable[AnyPath], output: Output) -> str:
    """A digest of each file's size, time and place. Places count from the output, so both can move together."""
    digest = hashlib.sha256()
    for file in files:
        path = Path(file).resolve()
        place = os.path.relpath(path, output.path.parent) if path.drive == output.path.drive else path
        status = path.stat()
        digest.update(ascii((str(place), status.st_size, status.st_mtime_ns)).encode())
    return digest.hexdigest()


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
        digest = hashlib.sha256(array.astype(np.float64).tobytes()).hexdigest()
        return f"an array of shape {array.shape} with digest {digest[:16]}"
    return [comparable(item) for item in option] if isinstance(option, list | tuple) else repr(option)


def _definition(function: Any) -> str:
    """A function's source and the numbers that it closes over, as far as Python still has them."""
    try:
        closed_over = inspect.getclosurevars(function).nonlocals.values()
        return inspect.getsource(function) + repr([x for x in closed_over if isinstance(x, int | float | str)])
    except (OSError, TypeError):
        return ""
