"""How much memory a method needs."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..geometry.footprint import Footprint, spanned
from .methods import METHODS

# Arrays of a row's size: those of the first row, with the projector's tables or FBP's padded spectra, and those
# that each further row brings.
_FBP_ARRAYS, _ITERATIVE_ARRAYS = (12, 6), (50, 22)


def is_direct(settings: Mapping[str, Any]) -> bool:
    return not METHODS[settings["method"]].uses("tol")


def memory_needed(footprint: Footprint, settings: Mapping[str, Any]) -> int:
    """Bytes for solving all of a footprint together. Open settings count as their defaults."""
    factor = settings.get("supersample", 1)
    return sum(_on_one_grid(footprint, settings, fine) for fine in {math.floor(factor), math.ceil(factor)})


def _on_one_grid(footprint: Footprint, settings: Mapping[str, Any], fine: int) -> int:
    (rays, grid), settings = footprint, {**settings, "supersample": fine}
    slices, (first, further) = range(grid.slices), _FBP_ARRAYS if is_direct(settings) else _ITERATIVE_ARRAYS
    if not is_direct(settings):
        slices = spanned(footprint.slices_crossed(range(rays.rows)), slices)
    images = len(slices) * METHODS[settings["method"]].images(settings) * fine**2 * grid.pixels
    rows = (fine * first + (rays.rows - 1) * further) * rays.views * rays.bins
    return int((images + rows) * np.dtype(settings.get("dtype", "float32")).itemsize)


def memory_for_a_slice(footprint: Footprint, settings: Mapping[str, Any]) -> int:
    return memory_needed(Footprint(footprint.rays.in_plane(0), footprint.grid.box(range(1))), settings)
