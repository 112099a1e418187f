"""TIFF: a sinogram, or frames in the pages of one or more files."""

import itertools
import struct
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tifffile

from .. import _checks
from .._checks import Array
from .._kernels.threads import in_parallel
from ..scans.options import Options, option
from . import tiff_metadata
from .named import Catalog
from .source import Frames, Source
from .stores import Store, colour_image, damaged, read_lines, reading, runs, unlogged

_WORTH_THREADS = 2**16  # bytes of a page; with fewer, threads only wait for the interpreter


class _Page(NamedTuple):
    file: int
    number: int
    offset: int | None  # of the plain values; None if they must be decoded
    dtype: np.dtype[Any]


@dataclass(frozen=True, eq=False)
class TiffStore(Store):
    pages: tuple[_Page, ...]

    @property
    def chunks(self) -> tuple[int, ...]:
        return super().chunks if all(page.offset for page in self.pages) else (1, *self.shape[1:])

    def read(self, indices: Sequence[Array], out: Array) -> None:
        pages, lines = [self.pages[index] for index in indices[0].tolist()], list(runs(indices[1]))

        def read_some(start: int, stop: int) -> None:
            wanted = zip(pages[start:stop], out[start:stop], strict=True)
            for index, of_file in itertools.groupby(wanted, key=lambda pair: pair[0].file):
                path, tiff = self.files[index], None
                with reading(path, "TIFF"), path.open("rb") as file:
                    for page, plane in of_file:
                        if page.offset:
                            read_lines(file, page.offset, page.dtype, self.shape[2], lines, indices[2], plane)
                        else:
                            tiff = tiff or tifffile.TiffFile(file, offset=0)
                            plane[...] = _decode(tiff, page.number)[np.ix_(*indices[1:])]

        rows = len(indices[1]) if all(page.offset for page in pages) else self.shape[1]
        size = rows * self.shape[2] * self.dtype.itemsize
        in_parallel(read_some, len(pages), cost_ns=len(pages) * size if size >= _WORTH_THREADS else 0)


def _decode(tiff: tifffile.TiffFile, number: int) -> Array:
    page = tiff.pages[number].aspage()
    return page.asarray(maxworkers=1).reshape(page.imagelength, -1)


def _require_decodable(page: tifffile.TiffPage) -> None:
    if page.compression not in tifffile.TIFF.DECOMPRESSORS:
        raise NotImplementedError(f"TIFF compression {getattr(page.compression, 'name', page.compression)}")
    if page.dtype is None:
        raise NotImplementedError(f"values of {page.bitspersample} bits")
    if page.imagedepth > 1:
        raise NotImplementedError("several images in one TIFF page")


def _pages(path: Path, index: int) -> list[tuple[tuple[int, ...], _Page]]:
    """Return the shape and the place of each image in a file."""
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
            found.append((shape, _Page(index, number, offset, dtype)))
            end = max(end, (offset or 0) and offset + page.nbytes, *np.add(page.dataoffsets, page.databytecounts))
        shape, first = found[0]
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
                found = [(shape, first._replace(offset=first.offset + k * step)) for k in range(promised)]
        tiff.filehandle.seek(tiff.pages.next_page_offset or 0)
        link = tiff.filehandle.read(tiff.tiff.offsetsize)
        complete = link == struct.pack(tiff.tiff.offsetformat, 0) and len(found) >= promised
    if end > path.stat().st_size:
        raise damaged(
            path, f"its header claims {end:,} bytes ({end / 1e9:,.2f} GB), and it has {path.stat().st_size:,}"
        )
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
    """Return the pages of some files, in order."""
    found = [page for index, path in enumerate(paths) for page in _pages(path, index)]
    shape, first = found[0]
    for other, page in found:
        if other != shape:
            where = paths[page.file].name + (f", page {page.number}," if page.number else "")
            raise ValueError(
                f"the frames of {name} are of unequal size: {where} has shape {other}, and "
                f"{paths[first.file].name} starts with {shape}. Remove the frames that are not of this scan"
            )
    pages = tuple(page for _, page in found)
    dtype = np.result_type(*{page.dtype for page in pages})
    if not all(page.offset for page in pages):
        _checks.require_memory(
            f"decoding a frame of {name}", 2.0 * shape[0] * shape[1] * dtype.itemsize, "crop it"
        )
    return Frames(TiffStore((len(pages), *shape), dtype, tuple(paths), pages), name)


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
