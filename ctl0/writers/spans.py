"""Stretches of files, read in bounded memory."""

import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

_BLOCK_BYTES = 2**20


class Span(NamedTuple):
    path: Path
    start: int = 0
    stop: int | None = None  # None for the end of the file

    def blocks(self) -> Iterator[bytes]:
        """Yield the bytes, and raise EOFError if the file ends before `stop`."""
        with self.path.open("rb", buffering=0) as file:
            position = file.seek(self.start)
            while block := file.read(
                _BLOCK_BYTES if self.stop is None else min(_BLOCK_BYTES, self.stop - position)
            ):
                position += len(block)
                yield block
        if self.stop is not None and position < self.stop:
            raise EOFError(f"{self.path} is cut off")


def crc_of(spans: Iterable[Span]) -> int | None:
    """The CRC-32 of all the bytes, or None if some are missing."""
    running = 0
    try:
        for span in spans:
            for block in span.blocks():
                running = zlib.crc32(block, running)
    except (FileNotFoundError, NotADirectoryError, EOFError):
        return None
    return running
