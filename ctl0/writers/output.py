"""Where an output goes: made in a locked folder beside its path, and renamed only when it is whole."""

import dataclasses
import errno
import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from .. import _checks
from .._checks import Array
from .formats import BY_SUFFIX
from .header import Header
from .npy_output import Npy
from .output_format import Format, parts_of
from .pixels import FLOAT32, RANGE_OPTION, TYPE_OPTION, checked_range, checked_type, quantised
from .png_output import Png
from .spans import Span
from .tiff_output import Tiff, TiffSeries

AnyPath = str | os.PathLike[str]


def as_text(name: str, path: object) -> str:
    """Return the text of an argument that must be a path."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{name} must be a path, got {type(path).__name__}")
    if not os.fspath(path):
        raise ValueError(f"{name} must be a path, got an empty string")
    return os.fsdecode(path)


def output_format(name: str) -> type[Format]:
    suffix = Path(name).suffix.lower()
    if Path(name).name.lower().endswith(".ome.zarr"):
        suffix = ".ome.zarr"
    if not suffix.endswith(".zarr") and name.endswith(("/", os.sep)):
        suffix = ""
    if suffix in BY_SUFFIX:
        return BY_SUFFIX[suffix]
    if Path(name).is_dir():
        return BY_SUFFIX[""]
    raise ValueError(
        f"the output {name} ends in {suffix}, which is no format that ctl0 writes; "
        f"use {', '.join(filter(None, BY_SUFFIX))}, or a folder's name with a closing / for a TIFF series"
    )


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


class Output:
    """An output path, and the folder ``PATH.unfinished`` in which it is made."""

    def __init__(self, path: AnyPath, overwrite: bool, output_type: Any = None, value_range: Any = None) -> None:
        self.name = as_text("the output", path)
        self.overwrite = _checks.flag("overwrite", overwrite)
        self.format = output_format(self.name)(None if output_type is None else checked_type(output_type))
        self.pixel = self.format.pixel
        self.value_range = None if value_range is None else checked_range(value_range)
        self._require_fitting_type()
        self.path = Path(os.path.realpath(Path(self.name).expanduser()))
        if not self.path.parent.is_dir():
            raise FileNotFoundError(f"cannot write {self.name}: there is no folder {self.path.parent}")
        if self.path == Path.cwd() or os.path.ismount(self.path):
            raise ValueError(f"the output {self.name} is a folder that cannot be replaced; name a new one in it")
        self.folder = self.path.with_name(self.path.name + ".unfinished")
        # No reader knows these by their endings, so none takes the draft for a volume.
        self.draft = self.folder / "draft"
        self.floats = self.folder / "floats"  # a plain copy of the draft's values, if it `keeps_floats`
        self.keeps_floats = False
        self.staged = self.folder / "staged"
        self.state = self.folder / "state.json"
        self.next_state = self.folder / "state.next"
        self._replaced = self.folder / "replaced"
        self._spare = self.folder / "spare"

    def _require_fitting_type(self) -> None:
        if self.pixel not in self.format.pixels:
            allowed = " or ".join(pixel.name for pixel in self.format.pixels)
            raise ValueError(f"{TYPE_OPTION} is {self.pixel.name}, and {self.name} can only hold {allowed}")
        if self.value_range and self.pixel == FLOAT32:
            raise ValueError(
                f"{RANGE_OPTION} is for integers; set {TYPE_OPTION} to uint16 or uint8, or leave it out"
            )
        if self.needs_range and not self.format.holds_range:
            raise ValueError(
                f"{self.name} has no room for the range that its integers stand for; "
                f"give {RANGE_OPTION}, or choose another format"
            )

    @property
    def needs_range(self) -> bool:
        """Whether a range of values must be chosen before the first row is written."""
        return self.pixel != FLOAT32 and self.value_range is None and not isinstance(self.format, Png)

    def kept_rows(self, rows: range) -> range:
        """Those rows of a stack that this format holds."""
        return rows[len(rows) // 2 :][:1] if isinstance(self.format, Png) else rows

    def shape_for(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """What is stored of an image or a volume of this shape."""
        return shape[-2:] if isinstance(self.format, Png) else shape

    def refuse_inputs(self, inputs: Iterable[AnyPath]) -> None:
        """Refuse to write over any of `inputs`, or where a later run would read the output as one."""
        taken = self.path.exists()
        for name in inputs:
            given = Path(name).expanduser()
            if not given.exists():
                continue
            if taken and (given.samefile(self.path) or given.resolve().is_relative_to(self.path)):
                raise ValueError(f"the output {self.name} would replace the input {name}; choose another output")
            if isinstance(self.format, Tiff) and given.samefile(self.path.parent):
                raise ValueError(
                    f"the output {self.name} lies in the input folder, where it would pass for a projection; "
                    "write it elsewhere"
                )

    def refuse_existing(self) -> None:
        """Refuse to replace what is at the path, unless that was asked for and it is an output of this kind."""
        if not self.path.exists():
            return
        if not self.format.is_folder:
            if not self.path.is_file():
                raise FileExistsError(f"{self.name} exists and is not a plain file; choose another output")
        elif not self.path.is_dir():
            raise FileExistsError(f"{self.name} is a file, and this output is a folder; choose another output")
        elif not parts_of(self.path):
            return
        elif not self.format.recognises(self.path):
            kind = "TIFF series" if isinstance(self.format, TiffSeries) else "Zarr array"
            raise FileExistsError(
                f"{self.name} holds files that are no part of a {kind} from ctl0, and is never replaced; "
                "name a new or empty folder"
            )
        if not self.overwrite:
            raise FileExistsError(
                f"{self.name} exists; choose another output, or replace it with --overwrite (overwrite=True)"
            )

    def begin_afresh(self) -> None:
        """For an output that is written in one go. Another run's work is discarded only if that is allowed."""
        if self.state.exists() and not self.overwrite:
            raise FileExistsError(
                f"{self.folder} holds an unfinished run for this output; "
                "choose another path, or discard that run with --overwrite (overwrite=True)"
            )
        self.discard()

    def require_space(self, needed_bytes: int) -> None:
        disk = shutil.disk_usage(self.folder)
        if disk.total and needed_bytes > disk.free:  # some network drives give no sizes
            raise OSError(
                errno.ENOSPC,
                f"cannot write {self.name}: it needs about {needed_bytes / 1e9:,.3f} GB of disk, "
                f"and {disk.free / 1e9:,.3f} GB is free",
            )

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Name the output in the error of a failed write."""
        try:
            yield
        except OSError as error:
            message = f"cannot write {self.name}: {error.strerror or error}"
            raise (OSError(error.errno, message) if error.errno else OSError(message)) from error

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Hold the folder against other runs. It stays afterwards only if it has a state to go on from."""
        lock = filelock.FileLock(self.folder / "lock", timeout=0)
        try:
            with self.writing():
                self.folder.mkdir(exist_ok=True)
                with suppress(filelock.Timeout):
                    lock.acquire()
            if not lock.is_locked:
                raise FileExistsError(f"another run is writing {self.name}; wait for it, or choose another output")
            yield
        finally:
            if lock.is_locked and not self.state.exists():
                with suppress(OSError):
                    self.discard()
                    Path(lock.lock_file).unlink()
            lock.release()
            with suppress(OSError):
                self.folder.rmdir()

    def discard(self) -> None:
        """Throw away the unfinished work. The state goes first, so that it never tells of rows that are gone."""
        for part in (
            self.state,
            self.next_state,
            self.staged,
            self.floats,
            self.draft,
            self._replaced,
            self._spare,
        ):
            _remove(part)

    def create(self, header: Header) -> int:
        """Begin the draft, and return the offset to pass to `write`."""
        with self.writing():
            _remove(self.draft)
            return self.format.create(self.draft, header)

    def renew_header(self, header: Header, offset: int, rows: list[range]) -> int:
        """Write the draft's header again and keep its `rows`. Return the offset to use from now on."""
        with self.writing():
            _remove(self._spare)
            try:
                return self.format.renew_header(self.draft, self._spare, header, offset, rows)
            finally:
                _remove(self._spare)

    def restate(self, header: Header, offset: int) -> int:
        """Give the whole draft the facts that are known only at the end. Return the offset."""
        with self.writing():
            _remove(self._spare)
            try:
                return self.format.restate(self.draft, self._spare, header, offset)
            finally:
                _remove(self._spare)

    def write(self, header: Header, offset: int, start: int, images: Array) -> int:
        """Put ``(row, y, x)`` images into the draft, from row `start` on. Return how many values were clipped."""
        pixels, clipped = _checks.real_array("the image", images, dtype=np.float32).astype(FLOAT32, copy=False), 0
        if self.keeps_floats:
            with self.writing():
                self.floats.touch()
                Npy().write(self.floats, header, 0, start, pixels)
        if header.value_range:
            pixels, clipped = quantised(pixels, self.pixel, header.value_range)
            header = dataclasses.replace(header, clipped=clipped / pixels.size)
        with self.writing():
            self.format.write(self.draft, header, offset, start, pixels)
        return clipped

    def row_spans(self, path: Path, shape: tuple[int, ...], offset: int, rows: range) -> list[Span]:
        """Where all that `write` stores for `rows` lies. `path` is the draft, or what it has become."""
        floats = Npy().row_spans(self.floats, shape, 0, rows) if self.keeps_floats else []
        return [*self.format.row_spans(path, shape, offset, rows), *floats]

    def publish(self) -> None:
        """Give the whole draft its name."""
        with self.writing():
            self.format.finish(self.draft)
        self.refuse_existing()  # hours may have passed since the first look
        with self.writing():
            _remove(self.staged)
            if self.path.is_dir():
                _remove(self._replaced)
                self.path.rename(self._replaced)
            self.draft.replace(self.path)
            _remove(self._replaced)
        self.discard()
