"""The order in which the passes of total variation's prox visit a volume, so that it stays in the cache.

A prox is a descent, and then some pairs of an ascent and a descent. Run one after the other, each pass would fetch
twenty arrays from memory. But an ascent looks only one line and one slice ahead, and a descent as far behind. So
all passes can move through a band of lines together, each pair a line and a slice behind the one before it. That
is wavefront tiling, and gives the very same numbers.

Each thread takes a part of the lines. Its later passes keep away from its neighbours' parts, and the wedges that
this leaves between the parts are filled afterwards.
"""

import functools
import itertools

import numpy as np

from .._checks import Array
from .voxels import BLOCK, Layout

_BAND = 32  # blocks


@functools.lru_cache(maxsize=16)
def schedules(layout: Layout, pairs: int, threads: int) -> tuple[list[Array], list[Array]]:
    """Return the parts and then the wedges, each as a table of (pass, first block, end). Odd passes ascend."""
    blocks, reach = layout.plane // BLOCK, -(-(layout.line + 1) // BLOCK)
    passes = np.arange(2 * pairs + 1)
    ahead, behind = reach * ((passes + 1) // 2), reach * (passes // 2)
    count = max(1, min(threads, blocks // (2 * (ahead[-1] + behind[-1]))))
    edges = [blocks * part // count for part in range(count + 1)]
    parts = [
        _table(layout, low + behind * (low > 0), high - ahead * (high < blocks), ahead)
        for low, high in itertools.pairwise(edges)
    ]
    return parts, [_table(layout, edge - ahead, edge + behind, ahead) for edge in edges[1:-1]]


def _table(layout: Layout, lowest: Array, highest: Array, lag: Array) -> Array:
    """Each pass covers its `lowest` to its `highest` block in every slice, `lag` behind the first pass."""
    bands = np.arange((lowest + lag).min(), (highest + lag).max(), _BAND)
    passes, fronts = np.arange(len(lag)), np.arange(layout.slices + len(lag) // 2)
    band, front, step = np.meshgrid(bands, fronts, passes, indexing="ij")
    index = front - (step + 1) // 2
    start, stop = np.maximum(band - lag[step], lowest[step]), np.minimum(band + _BAND - lag[step], highest[step])
    first = index * (layout.plane // BLOCK)
    is_due = (index >= 0) & (index < layout.slices) & (start < stop)
    return np.stack([step, first + start, first + stop], axis=-1)[is_due]
