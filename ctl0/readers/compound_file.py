"""Pictures in the streams of a Microsoft compound (OLE) file.

olefile finds the streams, but reads each one whole. So their places are noted once, and rows are read there.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
import olefile

from .._checks import Array
from .stores import MemoryStore, Store, damaged, reading, require_bytes, runs

Extents = list[tuple[int, int]]  # where each piece of a stream starts in the file, and its length


@dataclass(frozen=True, eq=False)
class StreamStore(Store):
    streams: tuple[Extents, ...]

    def read(self, indices: Sequence[Array], out: Array) -> None:
        line_bytes, lines = self.shape[2] * self.dtype.itemsize, list(runs(indices[1]))
        with reading(self.files[0], "a compound file"), self.files[0].open("rb") as file:
            for index, plane in zip(indices[0].tolist(), out, strict=True):
                for run, place in lines:
                    data = _bytes(file, self.streams[index], run.start * line_bytes, run.stop * line_bytes)
                    values = np.frombuffer(data, self.dtype).reshape(run.stop - run.start, self.shape[2])
                    plane[place] = values if len(indices[2]) == self.shape[2] else values[:, indices[2]]


def _bytes(file: IO[bytes], extents: Extents, start: int, stop: int) -> bytes:
    pieces = []
    for offset, length in extents:
        if start < length and stop > 0:
            file.seek(offset + max(start, 0))
            pieces.append(file.read(min(stop, length) - max(start, 0)))
        start, stop = start - length, stop - length
    return b"".join(pieces)


def stream_store(
    path: Path, container: olefile.OleFileIO, names: list[str], shape: tuple[int, int], dtype: np.dtype[Any]
) -> Store:
    """Return the pictures of this `shape` in the streams with these `names`."""
    size, entries = shape[0] * shape[1] * dtype.itemsize, _entries(container.root)
    for name in names:
        if (entry := entries.get(name.lower())) is None or entry.size != size:
            raise damaged(path, f"{name} is not a picture of shape {shape}")
    if size < container.minisectorcutoff:  # such small streams lie inside another one
        with reading(path, "a compound file"):
            data = b"".join(container.openstream(name).read() for name in names)
            return MemoryStore.of(np.frombuffer(data, dtype).reshape(len(names), *shape), path)
    following, sector_bytes = np.asarray(container.fat), container.sectorsize
    run_ends = np.flatnonzero(following != np.arange(1, len(following) + 1))
    streams = []
    for name in names:
        extents, sector, left = [], entries[name.lower()].isectStart, size
        while left:
            if (run := np.searchsorted(run_ends, sector)) == len(run_ends):
                raise damaged(path, f"{name} breaks off")
            length = min(left, (int(run_ends[run]) + 1 - sector) * sector_bytes)
            extents.append(((sector + 1) * sector_bytes, length))  # the header takes the first sector's room
            sector, left = int(following[run_ends[run]]), left - length
        streams.append(extents)
    require_bytes(path, max(offset + length for extents in streams for offset, length in extents))
    return StreamStore((len(names), *shape), dtype, (path,), tuple(streams))


def _entries(folder: Any, prefix: str = "") -> dict[str, Any]:
    """Return all entries below a folder, by their paths in lower case."""
    found = {}
    for entry in folder.kids:
        found[name := prefix + entry.name.lower()] = entry
        found |= _entries(entry, name + "/")
    return found
