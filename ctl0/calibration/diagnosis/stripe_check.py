"""Hold the stripes that were found to the rule of held-out views. An outline that lingers looks like one too."""

from dataclasses import replace

from ..corrections.stripes import Stripes, remove_stripes
from .coarse import Coarse
from .held_out import Pilots, error_share
from .pilot import Sinogram

_BINS, _VIEWS = 128, 96
_NEEDED = 0.96  # a ring adds up over all views, so it matters even where it is faint in each
_WIDEST = 2 * _BINS  # in a wider row an outline moves by many bins, and pooling would hide a stripe


def do_stripes_help(data: Sinogram, stripes: Stripes) -> bool:
    """Whether a row's held-out views are surely predicted better without them, as far as that can be tried."""
    is_idle = not (stripes.offsets.any() or data.weights[:, stripes.dead].any())
    if is_idle or data.rays.bins > _WIDEST or not data.can_compare_views:
        return True
    before, after = (
        Coarse.of(each.measurement, _BINS, _VIEWS).scan for each in (data, replace(data, values=stripes.values))
    )
    pilots = Pilots(after)
    return error_share(pilots.trial({}), Pilots(before, pilots).trial({})) < _NEEDED


def are_stripes_proven(rows: list[Sinogram]) -> bool:
    """Whether these rows all have true stripes. The detector's other rows are then spared the test."""
    found = (
        remove_stripes(data.values, data.weights == 0, data.rays.angles_rad, data.rays.center) for data in rows
    )
    return all(
        stripes.offsets.any() and do_stripes_help(data, stripes) for data, stripes in zip(rows, found, strict=True)
    )
