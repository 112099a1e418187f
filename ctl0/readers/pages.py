"""Frames that lie one after another in picture files, whatever their format."""

import contextlib
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .. import _checks
from .._checks import Array
from .._kernels.threads import in_parallel
from .source import Frames
from .stores import Store, read_lines, reading, runs

_WORTH_THREADS = 2**16  # bytes of a page; with fewer, threads only wait for the interpreter
_DECODED_COPIES = 4  # a decoder may hold red, green, blue and opacity


class Page(NamedTuple):
    number: Any  # tells the decoder which one is meant
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    offset: int | None = None  # of the plain values; None if they must be decoded
    is_lowered: bool = False  # the plain values are unsigned ones, stored as signed and less half their range


# Opens a file, and gives what decodes the page with some number.
Decoder = Callable[[Path], contextlib.AbstractContextManager[Callable[[Any], Array]]]


@dataclass(frozen=True, eq=False)
class PageStore(Store):
    pages: tuple[tuple[int, Page], ...]  # each with the index of its file
    format_name: str
    decoder: Decoder

    @property
    def chunks(self) -> tuple[int, ...]:
        return super().chunks if all(page.offset for _, page in self.pages) else (1, *self.shape[1:])

    def read(self, indices: Sequence[Array], out: Array) -> None:
        pages, lines = [self.pages[index] for index in indices[0].tolist()], list(runs(indices[1]))

        def read_some(start: int, stop: int) -> None:
            wanted = zip(pages[start:stop], out[start:stop], strict=True)
            for index, of_file in itertools.groupby(wanted, key=lambda pair: pair[0][0]):
                path, decode = self.files[index], None
                with reading(path, self.format_name), path.open("rb") as file, contextlib.ExitStack() as stack:
                    for (_, page), plane in of_file:
                        if not page.offset:
                            decode = decode or stack.enter_context(self.decoder(path))
                            plane[...] = decode(page.number)[np.ix_(*indices[1:])]
                        elif page.is_lowered:
                            values = np.empty(plane.shape, page.dtype)
                            read_lines(file, page.offset, page.dtype, self.shape[2], lines, indices[2], values)
                            plane[...] = values ^ (1 << 8 * page.dtype.itemsize - 1)
                        else:
                            read_lines(file, page.offset, page.dtype, self.shape[2], lines, indices[2], plane)

        rows = len(indices[1]) if all(page.offset for _, page in pages) else self.shape[1]
        size = rows * self.shape[2] * self.dtype.itemsize
        in_parallel(read_some, len(pages), cost_ns=len(pages) * size if size >= _WORTH_THREADS else 0)


def stacked(
    paths: Sequence[Path],
    name: str,
    format_name: str,
    pages_of: Callable[[Path], list[Page]],
    decoder: Decoder,
    *,
    of_one_depth: bool = False,
) -> Frames:
    """Return the pages of some files, in order. `of_one_depth` is for formats whose values fill their bits."""
    pages = tuple((index, page) for index, path in enumerate(paths) for page in pages_of(path))

    def size(page: Page) -> str:
        return f"shape {page.shape}" + f" and {8 * page.dtype.itemsize} bits" * of_one_depth

    first = pages[0][1]
    for place, (index, page) in enumerate(pages):
        if size(page) != size(first):
            number = sum(index == other for other, _ in pages[:place])
            where = paths[index].name + f", page {number}," * bool(number)
            raise ValueError(
                f"the frames of {name} are of unequal size: {where} has {size(page)}, and {paths[0].name} "
                f"starts with {size(first)}. Remove the frames that are not of this scan"
            )
    dtype, (rows, bins) = np.result_type(*{page.dtype for _, page in pages}), first.shape
    if not all(page.offset for _, page in pages):
        _checks.require_memory(
            f"decoding a frame of {name}", _DECODED_COPIES * rows * bins * dtype.itemsize, "crop it"
        )
    return Frames(PageStore((len(pages), rows, bins), dtype, tuple(paths), pages, format_name, decoder), name)
