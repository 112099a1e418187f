"""A PNG preview."""

from pathlib import Path
from typing import Any

import numpy as np

from .._checks import Array
from .header import Header, nested
from .output_format import Format, synced
from .pixels import UINT8, Range
from .pyramid import Shape
from .spans import Span


class Png(Format):
    """An 8-bit preview of one slice. Without a range it takes the values themselves, and finds its own."""

    pixels = (UINT8,)

    def create(self, path: Path, header: Header) -> int:
        path.touch()
        return 0

    def write(self, path: Path, header: Header, offset: int, start: int, images: Array) -> None:
        from PIL import Image, PngImagePlugin

        grey, (black, white) = (images[0], header.value_range) if header.value_range else _stretched(images[0])
        text = PngImagePlugin.PngInfo()
        for name, fact in (header.flat_facts() | {"black": black, "white": white}).items():
            text.add_text(name, str(fact))
        with synced(path, "wb") as file:
            Image.fromarray(grey).save(file, "PNG", pnginfo=text)

    def row_spans(self, path: Path, shape: Shape, offset: int, rows: range) -> list[Span]:
        return [Span(path)]

    def header_spans(self, path: Path, shape: Shape, offset: int) -> list[Span]:
        return []

    def is_cut_off(self, path: Path, shape: Shape, row: int) -> bool:
        return not path.read_bytes().endswith(b"IEND\xaeB`\x82")  # the last chunk of every PNG

    def renew_header(self, path: Path, spare: Path, header: Header, offset: int, rows: list[range]) -> int:
        return 0

    def read_facts(self, path: Path) -> dict[str, Any]:
        from PIL import Image

        with Image.open(path) as picture:
            return nested({str(name): text for name, text in picture.info.items()})


def _stretched(image: Array) -> tuple[Array, Range]:
    image = image.astype(np.float64)
    black, white = np.percentile(image, [0.1, 99.9]).tolist()
    if black == white:  # the object covers under a thousandth of the image
        black, white = float(image.min()), float(image.max())
    return np.rint(255 * np.clip((image - black) / (white - black or 1), 0, 1)).astype(UINT8), (black, white)
