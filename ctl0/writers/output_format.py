"""What all output formats share.

A format's library writes the header once, with room for every pixel. Rows then go in as plain bytes,
in any order. So a kill can tear only the rows being written, never the structure of the file, and
memory does not depend on the number of rows.
"""

import math
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from .._checks import Array
from .header import Header
from .pixels import FLOAT32, UINT8, UINT16, Pixel
from .pyramid import Shape
from .spans import Span

# File browsers leave these in any folder that they show.
_LITTER = re.compile(r"\.DS_Store|\._.*|Thumbs\.db|desktop\.ini|\.directory", re.IGNORECASE)


@contextmanager
def synced(path: Path, mode: str) -> Iterator[IO[bytes]]:
    """Open a file whose bytes have reached the disk when the block ends."""
    with path.open(mode) as file:
        yield file
        file.flush()
        os.fsync(file.fileno())


def row_bytes(shape: Shape, pixel: Pixel = FLOAT32) -> int:
    return math.prod(shape[-2:]) * pixel.itemsize


def parts_of(folder: Path) -> list[Path]:
    """What a folder holds, without a file browser's litter."""
    return sorted(part for part in folder.iterdir() if not (_LITTER.fullmatch(part.name) and part.is_file()))


def _copy(span: Span, target: IO[bytes], position: int) -> None:
    target.seek(position)
    target.writelines(span.blocks())


class Format:
    """One file with all pixels in a run, unless a subclass says otherwise."""

    is_folder = False
    holds_record = holds_range = True
    pixels: tuple[Pixel, ...] = (FLOAT32, UINT16, UINT8)  # the types that it can hold, the usual one first

    def __init__(self, pixel: Pixel | None = None) -> None:
        self.pixel = self.pixels[0] if pixel is None else pixel

    def _pixels_end(self, shape: Shape, offset: int) -> int:
        return offset + math.prod(shape) * self.pixel.itemsize

    def create(self, path: Path, header: Header) -> int:
        """Write all but the pixels, and return the offset at which they start."""
        raise NotImplementedError

    def write(self, path: Path, header: Header, offset: int, start: int, images: Array) -> None:
        """Store `images`, C-ordered ``(row, y, x)`` of type `pixel`, from row `start` on."""
        with synced(path, "r+b") as file:
            file.seek(offset + start * images[0].nbytes)
            file.write(images.data)

    def finish(self, path: Path) -> None:
        """Add what depends on all the pixels. After a kill this is called again."""

    def row_spans(self, path: Path, shape: Shape, offset: int, rows: range) -> list[Span]:
        """Where all that `write` stores for `rows` lies."""
        size = row_bytes(shape, self.pixel)
        return [Span(path, offset + rows.start * size, offset + rows.stop * size)]

    def header_spans(self, path: Path, shape: Shape, offset: int) -> list[Span]:
        """Where all that `create` stores lies, but for what `finish` writes over."""
        return [Span(path, 0, offset), Span(path, self._pixels_end(shape, offset))]

    def is_cut_off(self, path: Path, shape: Shape, row: int) -> bool:
        """Whether a row that has a file to itself lacks its end. This needs no checksum."""
        return False

    def renew_header(self, path: Path, spare: Path, header: Header, offset: int, rows: list[range]) -> int:
        """Write the header again and keep `rows`, using the free path `spare`. Return the new offset."""
        new_offset, end = self.create(spare, header), self._pixels_end(header.shape, offset)
        if new_offset == offset:
            with synced(path, "r+b") as file:
                _copy(Span(spare, 0, offset), file, 0)
                file.truncate(end)
                _copy(Span(spare, end), file, end)
            return offset
        # The header has another length, as when its notes name a renamed input. A kill must leave the old draft.
        with synced(spare, "r+b") as file:
            for part in rows:
                (span,) = self.row_spans(path, header.shape, offset, part)
                _copy(span, file, span.start - offset + new_offset)
        spare.replace(path)
        return new_offset

    def restate(self, path: Path, spare: Path, header: Header, offset: int) -> int:
        """Give a sound draft that has all its rows the facts of the whole run. Return the offset."""
        return self.renew_header(path, spare, header, offset, [range(header.rows)])

    def read_facts(self, path: Path) -> dict[str, Any]:
        """The facts of a finished output, if the format `holds_record`."""
        raise NotImplementedError

    def recognises(self, folder: Path) -> bool:
        """Whether `folder` is an output of this format, and so may be replaced with all that it holds."""
        return False
