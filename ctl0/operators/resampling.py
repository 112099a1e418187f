"""Move slices between a grid and a finer or a coarser one, by the areas that their pixels share."""

import numpy as np

from .._checks import Array


def resampled(volume: Array, factor: float, shape: tuple[int, ...]) -> Array:
    """Return the means over pixels that are 1 / `factor` times as wide. The grids share their first corner."""
    if factor == 1:
        return volume
    for axis in (1, 2) if factor < 1 else (2, 1):  # the slow pass, along x, gets the smaller array
        volume = _along(volume, axis, factor, shape[axis])
    return volume


def _along(volume: Array, axis: int, factor: float, count: int) -> Array:
    edges = np.round(np.arange(count + 1) / factor, 9).clip(max=volume.shape[axis])
    first, total = np.floor(edges[:-1]), 0
    for step in range(int((np.ceil(edges[1:]) - first).max())):
        shared = np.minimum(edges[1:], first + step + 1) - np.maximum(edges[:-1], first + step)
        share = (shared.clip(min=0) / np.diff(edges)).astype(volume.dtype)
        taken = volume.take((first + step).astype(int), axis, mode="clip")
        taken *= share if axis == 2 else share[:, None]
        total = total + taken if step else taken
    return np.asarray(total)
