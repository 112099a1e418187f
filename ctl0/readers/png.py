"""PNG: a sinogram, or one frame in each of several files."""

import struct
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import imagecodecs
import numpy as np

from .. import _checks
from .._checks import Array
from ..scans.options import Options
from .named import Catalog
from .source import Frames, Source
from .stores import Store, colour_image, damaged, reading, unlogged

_HEADER = struct.Struct(">8s4x4sIIB")  # the mark, the first chunk's name, width, height, bits for each value
_MAX_CHANNELS = 4  # red, green, blue and opacity


@dataclass(frozen=True, eq=False)
class PngStore(Store):
    @property
    def chunks(self) -> tuple[int, ...]:
        return 1, *self.shape[1:]

    def read(self, indices: Sequence[Array], out: Array) -> None:
        for index, plane in zip(indices[0], out, strict=True):
            plane[...] = _decode(self.files[index])[indices[1]][:, indices[2]]


def _decode(path: Path) -> Array:
    """Grey pictures are often saved with a palette, or with three equal colours."""
    with reading(path, "PNG"), unlogged("imagecodecs"):
        values = imagecodecs.png_decode(path.read_bytes())
    if values.ndim == 2:
        return values
    if values.shape[2] > 2 and (values[..., 1:3] != values[..., :1]).any():
        raise colour_image(path)
    return values[..., 0]


def _layout(path: Path) -> tuple[tuple[int, int], int]:
    """Return the shape, and the bits of a decoded value."""
    with reading(path, "PNG"), path.open("rb") as file:
        mark, chunk, width, height, bits = _HEADER.unpack(file.read(_HEADER.size))
    if (mark, chunk) != (b"\x89PNG\r\n\x1a\n", b"IHDR"):
        raise damaged(path, "it does not begin like the PNG file that its name promises")
    return (height, width), max(bits, 8)


def read_frames(paths: Sequence[Path], name: str) -> Frames:
    """Return the pictures of some files, in order."""
    shape, bits = _layout(paths[0])
    for path in paths[1:]:
        if (other := _layout(path)) != (shape, bits):
            raise ValueError(
                f"the frames of {name} are of unequal size: {path.name} has shape {other[0]} and {other[1]} bits, "
                f"and {paths[0].name} {shape} and {bits}. Remove the frames that are not of this scan"
            )
    dtype = np.dtype(f"uint{16 if bits > 8 else 8}")
    _checks.require_memory(
        f"decoding a frame of {name}", shape[0] * shape[1] * _MAX_CHANNELS * dtype.itemsize, "crop it"
    )
    return Frames(PngStore((len(paths), *shape), dtype, tuple(paths)), name)


def read(path: Path, catalog: Catalog, options: Options) -> Source:
    return Source("PNG", read_frames([path], path.name))
