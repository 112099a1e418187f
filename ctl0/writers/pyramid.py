"""Ever coarser copies of a volume, which viewers show when they zoom out."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._checks import Array

_THUMBNAIL_SIDE = 128  # the coarsest copy is no larger, so that it loads at once

Shape = tuple[int, ...]


def shapes(full: Shape) -> list[Shape]:
    """Return the shape of each level, the full one first. An odd side is rounded up."""
    levels = [full]
    while max(levels[-1]) > (_THUMBNAIL_SIDE if len(levels) > 1 else 1):
        levels.append(tuple((side + 1) // 2 for side in levels[-1]))
    return levels


def pooled_voxels(levels: list[Shape]) -> Array:
    """Return how many voxels of the full level each level pools into one, as (level, axis)."""
    return np.cumprod(np.vstack([np.ones(len(levels[0])), 1 + (np.diff(levels, axis=0) < 0)]), axis=0)


def halved_rows(volume: Any) -> Iterator[Array]:
    """Yield the next level a row at a time. `volume` may be on disk, since only two rows are held."""
    pairs = [volume[...][None]] if volume.ndim == 2 else (volume[k : k + 2] for k in range(0, volume.shape[0], 2))
    for pair in pairs:
        image = pair.mean(axis=0, dtype=float)
        image = np.pad(image, [(0, side % 2) for side in image.shape], mode="edge")
        yield (image[::2, ::2] + image[1::2, ::2] + image[::2, 1::2] + image[1::2, 1::2]) / 4
