"""A Zarr array, and OME-Zarr with its pyramid."""

import itertools
import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._checks import Array
from . import pyramid
from .header import Header
from .output_format import Format, parts_of, row_bytes, synced
from .pixels import FLOAT32, Pixel
from .pyramid import Shape
from .spans import Span


class Zarr(Format):
    is_folder = True

    def create(self, path: Path, header: Header) -> int:
        _create_zarr_array(path, header.shape, self.pixel, header.axes, header.facts())
        return 0

    def write(self, path: Path, header: Header, offset: int, start: int, images: Array) -> None:
        for row, image in enumerate(images, start):
            with synced(self._chunk(path, header.shape, row), "wb") as file:
                file.write(image.data)

    def _chunk(self, path: Path, shape: Shape, row: int) -> Path:
        return _zarr_chunk(path, len(shape), row)

    def row_spans(self, path: Path, shape: Shape, offset: int, rows: range) -> list[Span]:
        return [Span(self._chunk(path, shape, row)) for row in rows]

    def header_spans(self, path: Path, shape: Shape, offset: int) -> list[Span]:
        return [Span(file) for file in [path / "zarr.json", *sorted(path.glob("*/zarr.json"))]]

    def is_cut_off(self, path: Path, shape: Shape, row: int) -> bool:
        return self._chunk(path, shape, row).stat().st_size != row_bytes(shape, self.pixel)

    def renew_header(self, path: Path, spare: Path, header: Header, offset: int, rows: list[range]) -> int:
        self.create(spare, header)
        for file in sorted(spare.rglob("zarr.json")):
            target = path / file.relative_to(spare)
            target.parent.mkdir(exist_ok=True)
            file.replace(target)
        return 0

    def read_facts(self, path: Path) -> dict[str, Any]:
        return dict(json.loads((path / "zarr.json").read_bytes())["attributes"])

    def recognises(self, folder: Path) -> bool:
        return all(re.fullmatch(r"zarr\.json|c(\.\d+)+", file.name) for file in parts_of(folder))


def _create_zarr_array(path: Path, shape: Shape, pixel: Pixel, axes: Sequence[str], facts: dict[str, Any]) -> None:
    import zarr.codecs

    zarr.create_array(
        path,
        shape=shape,
        dtype=pixel,
        chunks=(1, *shape[-2:])[-len(shape) :],
        serializer=zarr.codecs.BytesCodec(endian="little"),
        compressors=None,
        fill_value=np.nan if pixel == FLOAT32 else 0,
        dimension_names=axes,
        attributes=facts,
        chunk_key_encoding={"name": "default", "separator": "."},
        zarr_format=3,
    )


def _zarr_chunk(array: Path, dimensions: int, row: int) -> Path:
    return array / (f"c.{row}.0.0" if dimensions == 3 else "c.0.0")


_OME_UNITS = {1.0: "meter", 1e-2: "centimeter", 1e-3: "millimeter", 1e-6: "micrometer", 1e-9: "nanometer"}


class OmeZarr(Zarr):
    """OME-Zarr 0.5: a group whose array ``0`` is the volume, and whose further arrays each halve the one before.

    Release 0.1.0 wrote a plain array under this ending. Such a draft has no ``0``, and is finished as it began.
    """

    def create(self, path: Path, header: Header) -> int:
        import zarr

        names, unit = "zyx"[-len(header.shape) :], _OME_UNITS.get(header.metres or 0)
        shapes = pyramid.shapes(header.shape)
        levels = [
            {
                "path": str(level),
                "coordinateTransformations": [
                    {"type": "scale", "scale": (pooled * header.spacings).tolist()},
                    # A coarse voxel lies in the middle of those that it pools.
                    {"type": "translation", "translation": ((pooled - 1) / 2 * header.spacings).tolist()},
                ],
            }
            for level, pooled in enumerate(pyramid.pooled_voxels(shapes))
        ]
        axes = [{"name": name, "type": "space"} | ({"unit": unit} if unit else {}) for name in names]
        image = {"name": "image", "axes": axes, "datasets": levels, "type": "mean"}
        attributes = {"ome": {"version": "0.5", "multiscales": [image]}} | header.facts()
        zarr.create_group(path, attributes=attributes, zarr_format=3)
        for level, shape in enumerate(shapes):
            _create_zarr_array(path / str(level), shape, self.pixel, tuple(names), {})
        return 0

    def _is_plain(self, path: Path) -> bool:
        return not ((path / "0").is_dir() or (path / "1").is_dir())

    def _chunk(self, path: Path, shape: Shape, row: int) -> Path:
        return super()._chunk(path if self._is_plain(path) else path / "0", shape, row)

    def renew_header(self, path: Path, spare: Path, header: Header, offset: int, rows: list[range]) -> int:
        if rows and self._is_plain(path):
            return Zarr().renew_header(path, spare, header, offset, rows)
        return super().renew_header(path, spare, header, offset, rows)

    def finish(self, path: Path) -> None:
        import zarr

        levels = itertools.takewhile(Path.is_dir, (path / str(level) for level in itertools.count()))
        for fine_path, coarse_path in itertools.pairwise(levels):
            fine = zarr.open_array(fine_path, mode="r")
            for row, image in enumerate(pyramid.halved_rows(fine)):
                with synced(_zarr_chunk(coarse_path, fine.ndim, row), "wb") as file:
                    file.write((image if self.pixel == FLOAT32 else np.rint(image)).astype(self.pixel).data)

    def recognises(self, folder: Path) -> bool:
        plain = Zarr().recognises
        return plain(folder) or all(
            part.name == "zarr.json" or (part.name.isdecimal() and part.is_dir() and plain(part))
            for part in parts_of(folder)
        )
