"""ESRF's data format: a sinogram, or frames in one or more files."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from .._checks import Array
from ..scans.options import Options
from .named import Catalog
from .pages import Page, stacked
from .source import Frames, Source
from .stores import damaged, optional_library, reading, require_bytes, unlogged

edfimage = optional_library("fabio.edfimage", "EDF")


def _pages(path: Path) -> list[Page]:
    """FabIO pads a file that is cut off with zeros."""
    pages, end = [], 0
    with reading(path, "EDF"), unlogged("fabio.edfimage"), edfimage.EdfImage().read(str(path)) as image:
        for number in range(image.nframes):
            frame = image.get_frame(number)
            header = {key.lower(): value for key, value in frame.header.items()}
            order = ">" if "high" in header.get("byteorder", "").lower() else "<"
            dtype, (*leading, rows, bins) = np.dtype(frame.dtype).newbyteorder(order), frame.shape
            is_plain = (
                header.get("compression", "none").lower().startswith("no") and "edf_binaryfilename" not in header
            )
            step = rows * bins * dtype.itemsize
            for k in range(planes := int(np.prod(leading))):
                pages.append(Page((number, k), (rows, bins), dtype, frame.start + k * step if is_plain else None))
            end = frame.start + (planes * step if is_plain else frame.blobsize)
        is_incomplete = image.incomplete_file
    require_bytes(path, end)
    if is_incomplete or not pages:
        raise damaged(path, f"it breaks off after {len(pages)} frames")
    return pages


@contextlib.contextmanager
def _decoder(path: Path) -> Iterator[Callable[[tuple[int, int]], Array]]:
    def decode(page: tuple[int, int]) -> Array:
        values = image.get_frame(page[0]).data
        return values.reshape(-1, *values.shape[-2:])[page[1]]

    with edfimage.EdfImage().read(str(path)) as image:
        yield decode


def read_frames(paths: Sequence[Path], name: str) -> Frames:
    return stacked(paths, name, "EDF", _pages, _decoder)


def read(path: Path, catalog: Catalog, options: Options) -> Source:
    return Source("EDF", read_frames([path], path.name))
