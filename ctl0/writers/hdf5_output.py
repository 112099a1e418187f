"""An HDF5 file, with the record in the attributes of its one dataset."""

import os
from pathlib import Path
from typing import IO, Any

import numpy as np

from .header import Header, nested
from .output_format import Format, synced


class Hdf5(Format):
    def create(self, path: Path, header: Header) -> int:
        sketch, offset = self._sketched(header)
        with path.open("wb") as file:
            sketch.store(file)
        return offset

    def restate(self, path: Path, spare: Path, header: Header, offset: int) -> int:
        """No spare is made, since on some disks its holes would take as much room as the pixels."""
        sketch, new_offset = self._sketched(header)
        if new_offset != offset:  # another version of HDF5 began the draft
            return super().restate(path, spare, header, offset)
        with synced(path, "r+b") as file:
            file.truncate(self._pixels_end(header.shape, offset))
            sketch.store(file)
        return offset

    def read_facts(self, path: Path) -> dict[str, Any]:
        import h5py

        with h5py.File(path) as file:
            return nested({name: np.asarray(fact).tolist() for name, fact in file["image"].attrs.items()})

    def _sketched(self, header: Header) -> tuple["_Sketch", int]:
        import h5py

        layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
        layout.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
        # HDF5 cannot close a file cleanly after a failed write, so it writes to memory.
        sketch = _Sketch()
        with h5py.File(sketch, "w") as file:
            image = file.create_dataset("image", header.shape, self.pixel, dcpl=layout, track_times=False)
            image.attrs.update(header.flat_facts())
            if header.metres:  # Fiji and ilastik look for this, with three sides also for a slice
                sides = header.row_spacing, header.geometry.pixel_size, header.geometry.pixel_size
                image.attrs["element_size_um"] = np.multiply(sides, 1e6 * header.metres)
            for dimension, name in zip(image.dims, header.axes, strict=True):
                dimension.label = name
            offset = image.id.get_offset()
        return sketch, offset


class _Sketch:
    """A write-only file in memory, whose holes take no room."""

    def __init__(self) -> None:
        self.pieces: list[tuple[int, bytes]] = []
        self.position = self.size = 0

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self.position = offset + (0, self.position, self.size)[whence]
        return self.position

    def tell(self) -> int:
        return self.position

    def read(self, count: int = -1) -> bytes:
        raise OSError("a sketch cannot be read")

    def write(self, piece: bytes) -> None:
        self.pieces.append((self.position, bytes(piece)))
        self.position += len(piece)
        self.size = max(self.size, self.position)

    def truncate(self, size: int) -> None:
        self.size = size

    def flush(self) -> None:
        pass

    def store(self, file: IO[bytes]) -> None:
        for position, piece in self.pieces:
            file.seek(position)
            file.write(piece)
        file.truncate(self.size)
