""".npy files, opened by their header alone. Nothing is unpickled."""

import functools
from pathlib import Path
from typing import IO

from numpy.lib import format as npy

from ..scans.options import Options
from .named import Catalog, Entry
from .source import Angles, Frames, Source
from .stores import RawStore, reading, three_axes


def array_entry(path: Path, file: IO[bytes], length: int, member: str | None) -> Entry:
    """Read the header in `file`, which has `length` bytes and is `path` itself or a `member` of that archive."""
    with reading(path, "a NumPy array"):
        header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
        shape, fortran, dtype = header(file)
    name = path.name if member is None else member.removesuffix(".npy")
    axes = three_axes(shape)
    store = RawStore(axes[::-1] if fortran else axes, dtype, (path,), file.tell(), member)
    return Entry(name, shape, functools.partial(_frames, store, name, len(shape) > 2, fortran, length))


def _frames(store: RawStore, name: str, is_stack: bool, fortran: bool, length: int) -> Frames:
    if store.dtype.hasobject:
        raise ValueError(
            f"{name} holds pickled Python objects, which are never loaded; save a plain array of numbers instead"
        )
    store.require_length(length)
    return Frames(store, name, is_stack, (2, 1, 0) if fortran else (0, 1, 2))


def _only_entry(path: Path) -> Entry:
    with path.open("rb") as file:
        return array_entry(path, file, path.stat().st_size, None)


def read(path: Path, catalog: Catalog, options: Options) -> Source:
    return Source("NumPy", _only_entry(path).frames())


def read_angles(path: Path) -> Angles:
    return _only_entry(path).angles()
