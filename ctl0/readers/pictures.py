"""PNG, JPEG and BMP: a sinogram, or one frame in each of several files."""

import contextlib
import struct
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import imagecodecs
import numpy as np
from PIL import Image

from .._checks import Array
from ..scans.options import Options
from .file_formats import format_of
from .named import Catalog
from .pages import Page, stacked
from .source import Frames, Source
from .stores import colour_image, damaged, reading, unlogged

_PNG_HEADER = struct.Struct(">12x4sIIB")  # the first chunk's name, width, height, bits for each value
_BY_PILLOW = ("JPEG", "BMP")  # it would cut a PNG's colours to 8 bits


def _name(path: Path) -> str:
    if not path.stat().st_size:
        raise damaged(path, "it is empty")
    return format_of(path).name


def _pages(path: Path) -> list[Page]:
    name, bits = _name(path), 8
    with reading(path, name), path.open("rb") as file:
        if name in _BY_PILLOW:
            chunk, (width, height) = b"IHDR", Image.open(file, formats=[name]).size
        else:
            chunk, width, height, bits = _PNG_HEADER.unpack(file.read(_PNG_HEADER.size))
    if chunk != b"IHDR":
        raise damaged(path, "it does not begin like the picture that its name promises")
    return [Page(name, (height, width), np.dtype(np.uint16 if bits > 8 else np.uint8))]


@contextlib.contextmanager
def _decoder(path: Path) -> Iterator[Callable[[str], Array]]:
    def decode(name: str) -> Array:
        """Grey pictures are often saved with a palette, or with three equal colours."""
        if name in _BY_PILLOW:
            with Image.open(path, formats=[name]) as picture:
                values = np.asarray(picture if picture.mode == "L" else picture.convert("RGB"))
        else:
            with unlogged("imagecodecs"):
                values = imagecodecs.png_decode(path.read_bytes())
        if values.ndim > 2 and values.shape[2] > 2 and (values[..., 1:3] != values[..., :1]).any():
            raise colour_image(path)
        return values if values.ndim == 2 else values[..., 0]

    yield decode


def read_frames(paths: Sequence[Path], name: str) -> Frames:
    return stacked(paths, name, _name(paths[0]), _pages, _decoder, of_one_depth=True)


def read(path: Path, catalog: Catalog, options: Options) -> Source:
    return Source(format_of(path).name, read_frames([path], path.name))
