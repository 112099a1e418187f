"""Move slices between a grid and one that is a whole number of times as fine."""

import numpy as np

from .._checks import Array


def repeated(volume: Array, factor: int) -> Array:
    return volume if factor == 1 else volume.repeat(factor, axis=2).repeat(factor, axis=1)


def binned(volume: Array, factor: int) -> Array:
    """Return the means of `factor` × `factor` pixels. A side that falls short repeats its last pixels."""
    if factor == 1:
        return volume
    if any(short := [-size % factor for size in volume.shape[1:]]):
        volume = np.pad(volume, [(0, 0), *((0, count) for count in short)], "edge")
    lines = np.asarray(sum(volume[:, first::factor] for first in range(factor)))
    return np.asarray(sum(lines[:, :, first::factor] for first in range(factor)) / factor**2)
