"""FITS, as neutron cameras write it: a sinogram, or frames in the images and cubes of one or more files."""

import contextlib
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._checks import Array
from ..scans.options import Options
from .named import Catalog
from .pages import Page, stacked
from .source import Frames, Source
from .stores import damaged, optional_library, reading, require_bytes

fits = optional_library("astropy.io.fits", "FITS")


def _pages(path: Path) -> list[Page]:
    """Astropy only warns of a file that is cut off, and leaves out what it cannot read."""
    pages, end, padded_end = [], 0, 0
    with reading(path, "FITS"), warnings.catch_warnings(action="ignore"), fits.open(path, memmap=False) as units:
        for number, unit in enumerate(units):
            place = units.fileinfo(number)
            is_compressed, padded_end = isinstance(unit, fits.CompImageHDU), place["datLoc"] + place["datSpan"]
            end = padded_end if number else place["datLoc"] + unit.size  # some cameras do not pad their one image
            if end > path.stat().st_size:
                break
            if unit.is_image and len(unit.shape) > 1 and 0 not in unit.shape:
                pages += _planes(unit, number, None if is_compressed else place["datLoc"])
    require_bytes(path, end)
    with path.open("rb") as file:
        file.seek(padded_end)
        if file.read(8) == b"XTENSION":
            raise damaged(path, f"it breaks off in a header, after {len(pages)} images")
    if not pages:
        raise ValueError(f"{path} is a FITS file without an image, so it is not a scan")
    return pages


def _planes(unit: Any, number: int, offset: int | None) -> list[Page]:
    *leading, rows, bins = unit.shape
    if sum(length > 1 for length in leading) > 1:
        raise NotImplementedError(f"an array of shape {unit.shape}")
    bits, scale, zero = unit.header["BITPIX"], unit.header.get("BSCALE", 1), unit.header.get("BZERO", 0)
    is_lowered = bits > 8 and zero == 2 ** (bits - 1)
    dtype = np.dtype(f">{'f' if bits < 0 else 'u' if bits == 8 or is_lowered else 'i'}{abs(bits) // 8}")
    if scale != 1 or (zero and not is_lowered) or ("BLANK" in unit.header and bits > 0 and not is_lowered):
        offset, dtype = None, np.result_type(np.float32, dtype)
    step = rows * bins * dtype.itemsize
    return [
        Page((number, np.unravel_index(k, leading)), (rows, bins), dtype, offset and offset + k * step, is_lowered)
        for k in range(math.prod(leading))
    ]


@contextlib.contextmanager
def _decoder(path: Path) -> Iterator[Callable[[tuple[int, tuple[int, ...]]], Array]]:
    with fits.open(path, memmap=False) as units:
        yield lambda page: units[page[0]].section[(*map(int, page[1]), slice(None), slice(None))]


def read_frames(paths: Sequence[Path], name: str) -> Frames:
    return stacked(paths, name, "FITS", _pages, _decoder)


def read(path: Path, catalog: Catalog, options: Options) -> Source:
    return Source("FITS", read_frames([path], path.name))
