"""An uncompressed copy of the wanted rows, for a file that must decode many rows to give one."""

import logging
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np

from ..._checks import Array
from ...writers.output import Output
from ...writers.output_format import synced
from ..reading.scan_file import ScanFile

# Small chunks are read several at a time, up to this size; a larger chunk is read alone.
_TILE_BYTES = 2**22

_log = logging.getLogger("ctl0")


@dataclass(frozen=True)
class Staged:
    """The values of `source` as it stores them, in one plain file with the axes (frame, detector row, bin).

    Each row has a checksum that runs through the frames, so every read checks just what it reads.
    """

    source: ScanFile
    path: Path
    copied_frames: int = 0
    checksums: tuple[int, ...] = ()

    @property
    def frames(self) -> int:
        return self.source.raw_shape[0]

    @property
    def _row_bytes(self) -> int:
        return self.source.row_binning * self.source.raw_shape[2] * np.dtype(self.source.raw_dtype).itemsize

    def _offset(self, frame: int, row: int) -> int:
        return (frame * self.source.raw_rows + row) * self._row_bytes

    @property
    def bytes_left(self) -> int:
        return self._offset(self.frames - self.copied_frames, 0)

    def checked(self) -> Self:
        """This copy if the disk holds what it tells of, and else an empty one."""
        if not self.copied_frames:
            return self
        # An earlier release stored no checksums.
        if self.checksums and self.path.exists():
            found = [0] * self.source.raw_rows
            with self.path.open("rb") as file:
                for _ in range(self.copied_frames):
                    found = [zlib.crc32(file.read(self._row_bytes), running) for running in found]
            if tuple(found) == self.checksums:
                return self
            _log.info("the unpacked copy of the input is damaged, and is made again")
        return replace(self, copied_frames=0, checksums=())

    def copy(self, output: Output) -> Iterator[Self]:
        """Copy the frames that are left, and yield the copy as it grows on the disk."""
        source = self.source
        checksums = list(self.checksums) or [0] * source.raw_rows
        row_step = min(source.raw_rows, source.rows_per_chunk)
        chunk_bytes = source.views_per_chunk * row_step * self._row_bytes
        frame_step = source.views_per_chunk * max(1, _TILE_BYTES // chunk_bytes)
        with output.writing():
            self.path.touch()
        for frame in range(self.copied_frames, self.frames, frame_step):
            frames = slice(frame, min(self.frames, frame + frame_step))
            for row in range(0, source.raw_rows, row_step):
                tile = source.read_raw(row, min(source.raw_rows, row + row_step), views=frames)
                with output.writing(), synced(self.path, "r+b") as file:
                    for index, part in enumerate(tile, frame):
                        lines = self._as_lines(np.ascontiguousarray(part, source.raw_dtype))
                        file.seek(self._offset(index, row))
                        file.write(lines.data)
                        for at, line in enumerate(lines, row):
                            checksums[at] = zlib.crc32(line, checksums[at])
            yield replace(self, copied_frames=frames.stop, checksums=tuple(checksums))

    def _as_lines(self, part: Array) -> Array:
        """The bytes of some rows of one frame, as (row, byte)."""
        return part.view(np.uint8).reshape(-1, self._row_bytes)

    def read_raw(self, start: int, stop: int) -> Array:
        """The same as ``source.read_raw``."""
        source = self.source
        raw = np.zeros((self.frames, (stop - start) * source.row_binning, source.raw_shape[2]), source.raw_dtype)
        found = [0] * (stop - start)
        with self.path.open("rb") as file:
            for frame, part in enumerate(raw):
                lines = self._as_lines(part)
                file.seek(self._offset(frame, start))
                file.readinto(lines.data)
                found = list(map(zlib.crc32, lines, found))
        if tuple(found) == self.checksums[start:stop]:
            return raw
        del raw, part, lines
        _log.info(f"rows {start}:{stop} of the unpacked copy are damaged, and are read from the input")
        return source.read_raw(start, stop)
