"""A region of interest as text, such as ``40:90,10:200``, so that it is stored like any other setting."""

import numbers
import re
from typing import Any

from .grid import Grid

_RANGE = r"(-?\d+)?:(-?\d+)?"


def as_text(name: str, value: Any) -> str:
    """Check a tuple of slices, or its text."""
    is_slices = isinstance(value, tuple | list) and all(isinstance(part, slice) for part in value)
    text = ",".join(map(_range_text, value)) if is_slices else value
    if not isinstance(text, str) or not re.fullmatch(f"{_RANGE}(,{_RANGE}){{1,2}}", text := text.replace(" ", "")):
        raise ValueError(
            f"{name} must be two ranges of pixels (y, x), or three (slice, y, x), with no step, such as "
            f"np.s_[40:90, 10:200] or the text 40:90,10:200; got {value!r}"
        )
    return text


def _range_text(part: slice) -> str:
    ends = (part.start, part.stop) if part.step in (None, 1) else (part.start, part.stop, part.step)
    return ":".join(
        "" if end is None else str(int(end) if isinstance(end, numbers.Integral) else end) for end in ends
    )


def require_inside(text: str, grid: Grid, is_volume: bool) -> None:
    parts = _slices(text)
    if len(parts) == 3 and not is_volume:
        raise ValueError(f"roi is {text}, but a single slice takes two ranges, (y, x)")
    shape = grid.shape[-len(parts) :]
    for part, size in zip(parts, shape, strict=True):
        if not range(size)[part] or any(abs(end or 0) > size for end in (part.start, part.stop)):
            whole = ",".join(f"0:{side}" for side in shape)
            raise ValueError(f"roi is {text}; it must select some of the image's pixels, within {whole}")


def ranges(text: str | None, grid: Grid) -> tuple[range, range, range]:
    """The region's indices along each axis of the grid. None stands for all of it."""
    z, y, x = (3 * [slice(None)] + ([] if text is None else _slices(text)))[-3:]
    return range(grid.shape[0])[z], range(grid.shape[1])[y], range(grid.shape[2])[x]


def _slices(text: str) -> list[slice]:
    return [slice(*(int(end) if end else None for end in part.split(":"))) for part in text.split(",")]
