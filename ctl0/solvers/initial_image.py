"""A user's initial image as a setting. An image is too large to store among the settings, so they name it."""

import hashlib
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from .. import _checks
from .._checks import Array
from .._image_files import read_image
from ..geometry import region_of_interest
from ..geometry.grid import Grid
from .scan_problem import ScanProblem

_AN_ARRAY = "an array with digest "


class InitialImage(str):
    """The file's path or the array's digest, which gets stored, with the `volume` (slice, y, x) attached."""

    volume: Array


def _named(text: str, volume: Array) -> InitialImage:
    initial = InitialImage(text)
    initial.volume = volume
    return initial


def checked_initial(name: str, value: object) -> InitialImage:
    if isinstance(value, InitialImage):
        return value
    if isinstance(value, str) and value.startswith(_AN_ARRAY):
        raise ValueError(f"{name} was {value}, which stored settings do not hold; pass it again, or as a file")
    path = Path(value) if isinstance(value, str | os.PathLike) else None
    image = _checks.real_array(name, value if path is None else read_image(path))
    if image.ndim not in (2, 3):
        raise ValueError(f"{name} must have the axes (y, x) or (slice, y, x), got shape {image.shape}")
    volume = image.reshape(-1, *image.shape[-2:]).copy()
    return _named(_AN_ARRAY + hashlib.sha256(volume.data).hexdigest()[:16] if path is None else str(path), volume)


def require_grid(initial: str, grid: Grid) -> None:
    shape = checked_initial("initial", initial).volume.shape
    if shape != grid.shape:
        wanted, came = (each[1:] if each[0] == 1 else each for each in (grid.shape, shape))
        raise ValueError(f"initial must have the whole image's shape, {wanted}; got {came}")


def initial_slices(initial: str, slices: Sequence[int]) -> InitialImage:
    return _named(initial, checked_initial("initial", initial).volume[list(slices)])


def started_from(problem: ScanProblem, initial: str, roi: str | None) -> ScanProblem:
    """Return the problem with this image as its start. Where its grid is wider, that is zero."""
    volume = checked_initial("initial", initial).volume / problem.scale
    _, ys, xs = region_of_interest.ranges(roi, replace(problem.grid, shape=volume.shape))  # type: ignore[arg-type]
    z, y, x = (
        np.arange(size) - kept.start + first
        for size, kept, first in zip(problem.grid.shape, problem.kept, (0, ys.start, xs.start), strict=True)
    )
    # A cone's object goes on above and below the user's slices.
    padded = np.pad(volume[z.clip(0, len(volume) - 1)], ((0, 0), (0, 1), (0, 1)))
    start = padded[:, y.clip(-1, volume.shape[1])[:, None], x.clip(-1, volume.shape[2])]
    return replace(problem, start=np.ascontiguousarray(start, problem.data.dtype))
