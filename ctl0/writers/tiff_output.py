"""A TIFF stack, and a folder with a TIFF for each slice."""

import dataclasses
import json
import math
import re
from pathlib import Path
from typing import Any

from .. import __version__
from .._checks import Array
from .header import Header
from .output_format import Format, parts_of, synced
from .pixels import step_of
from .pyramid import Shape
from .spans import Span

_LARGEST_PLAIN_TIFF = 2**32 - 2**25  # bytes of pixels that leave room for the pages' tags; beyond, BigTIFF


class Tiff(Format):
    """TIFF has no tag for a voxel's depth, so there are two descriptions: the facts, and one for ImageJ.

    ImageJ reads the last of them, and other programs the first.
    """

    def create(self, path: Path, header: Header) -> int:
        import tifffile

        centimetres = 100 * header.metres if header.metres else 1
        for_imagej = f"ImageJ=1.11a\nimages={header.rows}\nslices={header.rows}\n"
        scale: dict[str, Any] = {}
        resolution = 1 / (header.geometry.pixel_size * centimetres)
        if 1e-9 < resolution < 4e9:  # the tag is a ratio of 32-bit integers
            scale = {"resolution": (resolution,) * 2, "resolutionunit": "CENTIMETER" if header.metres else "NONE"}
            for_imagej += f"spacing={header.row_spacing * centimetres:.12g}\n" + "unit=cm\n" * bool(header.metres)
        if header.value_range:  # a straight line from the integers to the values
            step = step_of(self.pixel, header.value_range)
            for_imagej += f"cf=0\nc0={header.value_range[0]!r}\nc1={step!r}\nvunit=attenuation\n"
        is_big = self._pixels_end(header.shape, 0) > _LARGEST_PLAIN_TIFF
        with tifffile.TiffWriter(path, bigtiff=is_big, byteorder="<") as file:
            offset, _ = file.write(  # type: ignore[misc]
                shape=header.shape,
                dtype=self.pixel,
                photometric="minisblack",
                software=f"ctl0 {__version__}",
                description=self._description(header),
                returnoffset=True,
                **scale,
            )
            file.overwrite_description(for_imagej)  # tifffile has put its own after ours
        return offset

    def _description(self, header: Header) -> str:
        return json.dumps({"shape": header.shape, "axes": "ZYX"[-len(header.shape) :]} | header.facts())

    def restate(self, path: Path, spare: Path, header: Header, offset: int) -> int:
        """A longer description goes to the file's end, so the pixels stay where they are."""
        import tifffile

        with synced(path, "r+b") as stream, tifffile.TiffFile(stream) as file:
            file.pages.first.tags["ImageDescription"].overwrite(self._description(header))
        return offset

    def read_facts(self, path: Path) -> dict[str, Any]:
        import tifffile

        with tifffile.TiffFile(path) as file:
            return dict(json.loads(file.pages.first.description))


class TiffSeries(Format):
    is_folder = True

    def create(self, path: Path, header: Header) -> int:
        path.mkdir()
        return 0

    def write(self, path: Path, header: Header, offset: int, start: int, images: Array) -> None:
        for row, image in enumerate(images, start):
            name = _slice_file(path, header.shape, row)
            # The same two steps as for one file: NumPy's own writer would not say why a write failed.
            slice_header = dataclasses.replace(header, shape=image.shape)
            tiff = Tiff(self.pixel)
            tiff.write(name, slice_header, tiff.create(name, slice_header), 0, image[None])

    def row_spans(self, path: Path, shape: Shape, offset: int, rows: range) -> list[Span]:
        return [Span(_slice_file(path, shape, row)) for row in rows]

    def header_spans(self, path: Path, shape: Shape, offset: int) -> list[Span]:
        return []

    def is_cut_off(self, path: Path, shape: Shape, row: int) -> bool:
        import tifffile

        try:
            with tifffile.TiffFile(_slice_file(path, shape, row)) as file:
                page = file.pages.first
                return page.asarray().shape != shape[-2:] or not page.description1  # which may come last
        except Exception:  # a damaged file can raise nearly anything
            return True

    def renew_header(self, path: Path, spare: Path, header: Header, offset: int, rows: list[range]) -> int:
        return 0

    def read_facts(self, path: Path) -> dict[str, Any]:
        return Tiff().read_facts(min(path.glob("slice_*.tif")))

    def recognises(self, folder: Path) -> bool:
        return all(re.fullmatch(r"slice_\d+\.tif", file.name) for file in parts_of(folder))


def _slice_file(folder: Path, shape: Shape, row: int) -> Path:
    digits = max(5, len(str(math.prod(shape[:-2]) - 1)))
    return folder / f"slice_{row:0{digits}}.tif"
