"""Cut a volume into slabs that overlap: a stack whose slices are coupled, or a cone's.

A slice at the end of a slab lacks its neighbours on one side, and comes out about 1.5 dB worse. So a slab is
solved with a halo of further slices on each side, which are then dropped. A cone's slab also has all the slices
that its rows cross. The cuts depend on the geometry and the settings, not on the machine, since they change the
last digits of the volume. Only a slab that would not fit the memory otherwise is cut thinner.
"""

import math
from collections.abc import Mapping
from typing import Any

from ..geometry.footprint import Cut, Footprint, clipped, spanned, widened
from .memory import is_streamed, memory_needed

Settings = Mapping[str, Any]

# That loss falls to under 0.1 dB within so many slices, up to this coupling. A stronger one reaches farther.
_HALO, _USUAL_COUPLING = 3, 2.0
# A slab keeps within _BYTES, but a thin one spends most of its time on its halo. So it has _THIN rows at least,
# and only where those would pass _MOST_BYTES does it go down to THINNEST.
_BYTES, _MOST_BYTES = 2**31, 8 * 10**9
_THIN, THINNEST = 8, 4
# A cone's slab counts as thin when it keeps less than this share of the slices that it solves.
_CONE_BYTES, _LEAST_KEPT = 1.2e9, 0.5
_PLACES = [part / 32 for part in (*range(8), 16, *range(25, 33))]
_MORE_SLABS = 1.3  # from one number of slabs that is tried to the next


def halo(settings: Settings) -> int:
    coupling = settings.get("coupling")
    return math.ceil(_HALO * math.sqrt(max(1, coupling / _USUAL_COUPLING))) if coupling else 0


def are_independent(footprint: Footprint, settings: Settings) -> bool:
    """Whether each slice can be solved from its own row alone."""
    return not (settings.get("coupling") or footprint.rays.crosses_slices)


def cut_for(footprint: Footprint, kept: range, settings: Settings) -> Cut:
    """What to solve so as to get the slices `kept`. Without any settings, there is no halo."""
    if settings and is_streamed(settings):
        slices = clipped(widened(kept, halo(settings)), footprint.grid.slices)
        return Cut(footprint.rows_seeing(slices, to_corners=True), slices, footprint.views_seeing(slices))
    # A cone's rays couple its slices even where the prior does not.
    reach = max(halo(settings), _HALO if settings and footprint.rays.crosses_slices else 0)
    rows, views = footprint.rows_seeing(widened(kept, reach)), footprint.views_seeing(widened(kept, reach))
    crossed = footprint.cut(footprint.whole._replace(views=views)).slices_crossed(rows)
    return Cut(rows, clipped(spanned(crossed, kept), footprint.grid.slices), views)


def largest_cuts(footprint: Footprint, settings: Settings, thickness: int) -> list[Cut]:
    """Some slabs among which the largest is. In a cone it lies near an end, where the detector still covers it."""
    last = max(footprint.grid.slices - thickness, 0)
    places = _PLACES if footprint.rays.has_planes else (0, 0.5, 1)  # a helix is the same all along
    firsts = {round(last * share) for share in (places if footprint.rays.crosses_slices else (0.5,))}
    return [cut_for(footprint, range(first, first + thickness), settings) for first in firsts]


def slab_memory(footprint: Footprint, settings: Settings, thickness: int) -> int:
    """Bytes for the largest slab."""
    return max(memory_needed(footprint.cut(cut), settings) for cut in largest_cuts(footprint, settings, thickness))


def cone_slab(footprint: Footprint, settings: Settings, room: float = math.inf) -> int:
    """The slices of a cone's slab. If that needs more than `room` bytes, those of a thinner one."""
    count, slices = 1, footprint.grid.slices
    is_steep = footprint.slices_crossed(range(1)) == range(slices)  # as in laminography
    while (thickness := math.ceil(slices / count)) > THINNEST:
        count = max(count + 1, int(count * _MORE_SLABS))
        thinner = math.ceil(slices / count)
        outermost = range(thinner), range(slices - thinner, slices)
        is_wasteful = is_steep or thinner < _LEAST_KEPT * max(
            len(cut_for(footprint, kept, settings).slices) for kept in outermost
        )
        if slab_memory(footprint, settings, thickness) <= min(room, _MOST_BYTES if is_wasteful else _CONE_BYTES):
            return thickness
    return min(THINNEST, slices)


def stack_slab(footprint: Footprint, settings: Settings, at_most: float = math.inf) -> int:
    """The slices of a slab of a coupled stack, without its halo."""
    alone, both = (memory_needed(footprint.cut(Cut(range(rows), range(rows))), settings) for rows in (1, 2))
    usual, most = (1 + (room - alone) // (both - alone) - 2 * halo(settings) for room in (_BYTES, _MOST_BYTES))
    thickness = int(min(at_most, max(usual, min(_THIN, most), THINNEST)))
    return footprint.grid.slices if footprint.grid.slices <= thickness + 2 * halo(settings) else thickness
