"""Arrays on disk, read a part at a time. A store is small, can be pickled, and holds no open file."""

import contextlib
import errno
import importlib
import logging
import math
import os
import zipfile
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import IO, Any

import numpy as np

from .._checks import Array
from ..scans.options import PathLike


def existing(path: PathLike, name: str) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{name} must be a path, got {type(path).__name__}; ctl0.Scan takes arrays")
    found = Path(os.path.abspath(Path(path).expanduser()))  # noqa: PTH100 (resolve() would follow links)
    if not os.fspath(path) or not found.exists():
        raise FileNotFoundError(f"{name}: there is no file or folder {os.fspath(path)!r}")
    return found


class _ColourError(ValueError):
    """Some pictures show their colours only when they are decoded. That is no damage."""


@contextlib.contextmanager
def reading(path: Path, format_name: str) -> Iterator[None]:
    """Turn whatever a parser raises on a damaged file into one message that names the file."""
    try:
        yield
    except (MemoryError, _ColourError):
        raise
    except (NotImplementedError, ImportError) as error:
        raise unsupported(path, str(error)) from error
    except Exception as error:
        # A damaged offset makes a seek invalid. Other errors of the system are not the file's fault.
        if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
            error.filename = error.filename or str(path)
            raise
        if isinstance(error, FileNotFoundError | PermissionError):
            raise
        raise damaged(path, f"it cannot be read as {format_name} ({error})") from error


def unsupported(path: Path, feature: str) -> ValueError:
    return ValueError(f"{path} uses a feature that ctl0 does not read: {feature}. Export it in a plainer form")


def damaged(path: Path, evidence: str) -> ValueError:
    return ValueError(f"{path} is cut off or damaged: {evidence}. Copy or export it again")


def colour_image(path: Path) -> ValueError:
    return _ColourError(f"{path} is a colour image; save it with one grey value for each pixel")


def require_bytes(path: Path, end: int) -> None:
    if end > (size := path.stat().st_size):
        raise damaged(path, f"its header claims {end:,} bytes ({end / 1e9:,.2f} GB), and it has {size:,}")


def optional_library(module: str, format_name: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        library = module.partition(".")[0]
        raise ModuleNotFoundError(f"{format_name} files need {library}: pip install 'ctl0[formats]'") from None


@contextlib.contextmanager
def unlogged(library: str) -> Iterator[None]:
    """Decoders log oddities and damage, and carry on. The readers look for damage themselves, and raise it."""

    def drop(record: logging.LogRecord) -> bool:
        return False

    logging.getLogger(library).addFilter(drop)
    try:
        yield
    finally:
        logging.getLogger(library).removeFilter(drop)


def runs(indices: Array, *, strided: bool = False) -> Iterator[tuple[slice, slice]]:
    """Split rising `indices` into slices; yield each with its place in `indices`."""
    values, first = indices.tolist(), 0
    while first < len(values):
        last = first + 1
        step = values[last] - values[first] if strided and last < len(values) else 1
        while last < len(values) and values[last] - values[last - 1] == step:
            last += 1
        yield slice(values[first], values[last - 1] + 1, step), slice(first, last)
        first = last


@dataclass(frozen=True, eq=False)
class Store(ABC):
    """An array with three axes in the order of the file. A table has a middle axis of length 1."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    files: tuple[Path, ...]

    @property
    def chunks(self) -> tuple[int, ...]:
        """The smallest block that can be read without decoding more."""
        return 1, 1, self.shape[2]

    def require_written(self, name: str) -> None:  # noqa: B027 (most formats show this when they are opened)
        """Refuse an array that has a shape but no values."""

    @abstractmethod
    def read(self, indices: Sequence[Array], out: Array) -> None:
        """Fill `out` with the values at the rising `indices` of each axis."""


def three_axes(shape: Sequence[int]) -> tuple[int, ...]:
    """Drop spare axes of length 1, and give a table its middle axis."""
    lengths = [int(length) for length in shape]
    while len(lengths) > 3 and 1 in lengths:
        lengths.remove(1)
    lengths = [1] * (2 - len(lengths)) + lengths
    return (lengths[0], 1, lengths[1]) if len(lengths) == 2 else tuple(lengths)


@dataclass(frozen=True, eq=False)
class MemoryStore(Store):
    """For formats that can only be read whole."""

    values: Array

    @classmethod
    def of(cls, values: Array, *files: Path) -> "MemoryStore":
        shape = three_axes(values.shape)
        return cls(shape, values.dtype, files, values.reshape(shape))

    def read(self, indices: Sequence[Array], out: Array) -> None:
        out[...] = self.values[np.ix_(*indices)]


@dataclass(frozen=True, eq=False)
class ConstantStore(Store):
    """For a dark or a flat that a file gives as one number."""

    value: float

    def read(self, indices: Sequence[Array], out: Array) -> None:
        out[...] = self.value


@dataclass(frozen=True, eq=False)
class OffsetStore(Store):
    """Unsigned values that are stored as signed ones, less `offset`."""

    stored: Store
    offset: int

    @classmethod
    def of(cls, stored: Store, offset: int) -> "OffsetStore":
        dtype = np.dtype(f"u{stored.dtype.itemsize}") if stored.dtype.kind == "i" else stored.dtype
        return cls(stored.shape, dtype, stored.files, stored, offset)

    @property
    def chunks(self) -> tuple[int, ...]:
        return self.stored.chunks

    def require_written(self, name: str) -> None:
        self.stored.require_written(name)

    def read(self, indices: Sequence[Array], out: Array) -> None:
        # A negative number wraps around in an unsigned `out`, and the sum wraps back.
        self.stored.read(indices, out)
        out += self.offset


@dataclass(frozen=True, eq=False)
class RawStore(Store):
    """C-ordered values from `offset` on, in a file or in a `member` of a zip file.

    They are read, not mapped: a map would count in full against a limit on the process's memory.
    """

    offset: int
    member: str | None = None

    @property
    def chunks(self) -> tuple[int, ...]:
        return (1, *self.shape[1:]) if self.member else super().chunks

    def require_length(self, length: int) -> None:
        needed = self.offset + math.prod(self.shape) * self.dtype.itemsize
        if length < needed:
            evidence = f"its header claims {needed:,} bytes ({needed / 1e9:,.2f} GB) for shape {self.shape}"
            raise damaged(self.files[0], f"{evidence}, and it has {length:,}")

    def read(self, indices: Sequence[Array], out: Array) -> None:
        plane_bytes = self.shape[1] * self.shape[2] * self.dtype.itemsize
        with reading(self.files[0], "an array"), contextlib.ExitStack() as stack:
            file: IO[bytes]
            if self.member:
                file = stack.enter_context(stack.enter_context(zipfile.ZipFile(self.files[0])).open(self.member))
            else:
                file = stack.enter_context(self.files[0].open("rb"))
            lines = list(runs(indices[1]))
            for plane, index in zip(out, indices[0].tolist(), strict=True):
                read_lines(
                    file, self.offset + index * plane_bytes, self.dtype, self.shape[2], lines, indices[2], plane
                )


def read_lines(
    file: IO[bytes],
    offset: int,
    dtype: np.dtype[Any],
    width: int,
    lines: Sequence[tuple[slice, slice]],
    columns: Array,
    out: Array,
) -> None:
    """Fill `out` with some `runs` of lines, and some columns, of the plain image that starts at `offset`."""
    line_bytes = width * dtype.itemsize
    for run, place in lines:
        file.seek(offset + run.start * line_bytes)
        count = run.stop - run.start
        values = np.frombuffer(file.read(count * line_bytes), dtype, count * width).reshape(-1, width)
        out[place] = values if len(columns) == width else values[:, columns]
