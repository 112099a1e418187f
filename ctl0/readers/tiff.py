"""TIFF: a sinogram, or frames in the pages of one or more files."""

import contextlib
import struct
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
import tifffile

from .._checks import Array
from ..scans.options import Options, option
from . import tiff_metadata
from .named import Catalog
from .pages import Page, stacked
from .source import Frames, Source
from .stores import colour_image, damaged, reading, require_bytes, unlogged


@contextlib.contextmanager
def _decoder(path: Path) -> Iterator[Callable[[int], Array]]:
    def decode(number: int) -> Array:
        page = tiff.pages[number].aspage()
        return page.asarray(maxworkers=1).reshape(page.imagelength, -1)

    with tifffile.TiffFile(path) as tiff:
        yield decode


def _require_decodable(page: tifffile.TiffPage) -> None:
    if page.compression not in tifffile.TIFF.DECOMPRESSORS:
        raise NotImplementedError(f"TIFF compression {getattr(page.compression, 'name', page.compression)}")
    if page.dtype is None:
        raise NotImplementedError(f"values of {page.bitspersample} bits")
    if page.imagedepth > 1:
        raise NotImplementedError("several images in one TIFF page")


def _pages(path: Path) -> list[Page]:
    found, end = [], 0
    with reading(path, "TIFF"), unlogged("tifffile"), tifffile.TiffFile(path) as tiff:
        for number, stored in enumerate(tiff.pages):
            page = stored.aspage()
            if page.is_reduced and number:  # a thumbnail
                continue
            _require_decodable(page)
            dtype = np.dtype(page.dtype).newbyteorder(tiff.byteorder)
            offset = page.dataoffsets[0] if page.is_final else None
            shape = (page.imagelength, page.imagewidth) + (page.samplesperpixel,) * (page.samplesperpixel > 1)
            found.append(Page(number, shape, dtype, offset))
            end = max(end, (offset or 0) and offset + page.nbytes, *np.add(page.dataoffsets, page.databytecounts))
        first, shape = found[0], found[0].shape
        mixed = tiff_metadata.mixed_series(tiff)
        promised = int((tiff.imagej_metadata or {}).get("images", 1))
        if len(found) == 1 and first.offset and len(shape) == 2:
            # Stacks from ImageJ, tifffile and MetaMorph may describe their first page only; the rest follow it.
            size = shape[0] * shape[1]
            if tiff.is_shaped or tiff.is_stk:  # the series of an OME-TIFF may lie in other files
                promised = max(promised, tiff.series[0].size // size)
            step = size * first.dtype.itemsize
            end = first.offset + promised * step
            if end <= tiff.filehandle.size:
                found = [first._replace(offset=first.offset + k * step) for k in range(promised)]
        tiff.filehandle.seek(tiff.pages.next_page_offset or 0)
        link = tiff.filehandle.read(tiff.tiff.offsetsize)
        complete = link == struct.pack(tiff.tiff.offsetformat, 0) and len(found) >= promised
    require_bytes(path, end)
    if not complete:
        raise damaged(path, f"its pages break off after number {len(found)}")
    if len(shape) > 2:
        raise colour_image(path)
    if mixed:
        raise ValueError(
            f"{path} is a hyperstack of {mixed}, and a scan is one series of views. "
            "Save one channel and one series as a stack of its own, as with Image > Duplicate in ImageJ"
        )
    return found


def read_frames(paths: Sequence[Path], name: str) -> Frames:
    return stacked(paths, name, "TIFF", _pages, _decoder)


def describe(source: Source, options: Options) -> None:
    """Take the pixel size that ImageJ or OME states in the first file."""
    path, stored_axes = source.projections.store.files[0], (options.axes or "bin").split(",")[::-1]
    if (place := stored_axes.index("bin")) == 2:  # the bins are the pages
        return
    with reading(path, "TIFF"), unlogged("tifffile"):
        size = tiff_metadata.pixel_size(path, "XY"[place])
    if options.bin_size or not size > 0:
        return
    if options.source_to_axis:  # such distances were in bins before the size was read, and must stay so
        source.notes.append(
            f"the distances are taken in bins; for mm, give the stated {size:g} as {option('bin_size')}"
        )
    elif source.set_bin_size(size):
        source.newly_heeded = "the pixel size in TIFF"


def read(path: Path, catalog: Catalog, options: Options) -> Source:
    describe(source := Source("TIFF", read_frames([path], path.name)), options)
    return source
