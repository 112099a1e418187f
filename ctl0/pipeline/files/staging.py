"""An uncompressed copy of the wanted rows, for a file that must decode many rows to give one."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..._checks import Array
from ...writers.formats import synced
from ...writers.output import Output
from ..reading.scan_file import ScanFile

# Small chunks are read several at a time, up to this size; a larger chunk is read alone.
_TILE_BYTES = 2**22


@dataclass(frozen=True)
class Staged:
    """The values of `source` as it stores them, in one plain file with the axes (frame, detector row, bin)."""

    source: ScanFile
    path: Path

    @property
    def frames(self) -> int:
        return self.source.raw_shape[0]

    @property
    def _row_bytes(self) -> int:
        return self.source.row_binning * self.source.raw_shape[2] * np.dtype(self.source.raw_dtype).itemsize

    def _offset(self, frame: int, row: int) -> int:
        return (frame * self.source.raw_rows + row) * self._row_bytes

    def bytes_from(self, frame: int) -> int:
        return self._offset(self.frames - frame, 0)

    def copy(self, first_frame: int, output: Output) -> Iterator[int]:
        """Copy the frames from `first_frame` on, and yield how many are on the disk as that grows."""
        source = self.source
        row_step = min(source.raw_rows, source.rows_per_chunk)
        chunk_bytes = source.views_per_chunk * row_step * self._row_bytes
        frame_step = source.views_per_chunk * max(1, _TILE_BYTES // chunk_bytes)
        with output.writing():
            self.path.touch()
        for frame in range(first_frame, self.frames, frame_step):
            frames = slice(frame, min(self.frames, frame + frame_step))
            for row in range(0, source.raw_rows, row_step):
                tile = source.read_raw(row, min(source.raw_rows, row + row_step), views=frames)
                with output.writing(), synced(self.path, "r+b") as file:
                    for index, part in enumerate(tile, frame):
                        file.seek(self._offset(index, row))
                        file.write(np.ascontiguousarray(part, source.raw_dtype).view(np.uint8).data)
            yield frames.stop

    def read_raw(self, start: int, stop: int) -> Array:
        """The same as ``source.read_raw``."""
        source = self.source
        raw = np.empty((self.frames, (stop - start) * source.row_binning, source.raw_shape[2]), source.raw_dtype)
        with self.path.open("rb") as file:
            for frame, part in enumerate(raw):
                file.seek(self._offset(frame, start))
                if file.readinto(part.view(np.uint8).data) != part.nbytes:
                    raise OSError(f"{self.path} is cut off; delete that file and run again")
        return raw
