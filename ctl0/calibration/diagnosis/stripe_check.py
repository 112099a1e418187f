"""Hold the stripes that were found to the rule of held-out views. An outline that lingers looks like one too."""

from dataclasses import replace

from ..corrections.stripes import Stripes, remove_stripes
from .coarse import Coarse
from .held_out import Pilots, Trial, error_share
from .pilot import Sinogram

_BINS, _VIEWS = 128, 96
_NEEDED = 0.96  # a ring adds up over all views, so it matters even where it is faint in each
_WIDEST = 2 * _BINS  # in a wider row an outline moves by many bins, and pooling would hide a stripe


def _trials(data: Sinogram, stripes: Stripes) -> tuple[Trial, Trial] | None:
    """Without the stripes, and with them. None if that cannot be tried."""
    if data.rays.bins > _WIDEST or not data.can_compare_views:
        return None
    before, after = (
        Coarse.of(each.measurement, _BINS, _VIEWS).scan for each in (data, replace(data, values=stripes.values))
    )
    return (pilots := Pilots(after)).trial({}), Pilots(before, pilots).trial({})


def do_stripes_help(data: Sinogram, stripes: Stripes) -> bool:
    """For a row of a detector that has few. Faint ones all along a lone row are then the object's."""
    if not (stripes.strong.any() or data.weights[:, stripes.dead].any()):
        return not stripes.offsets.any()
    return (trials := _trials(data, stripes)) is None or error_share(*trials) < _NEEDED


def are_stripes_common(rows: list[Sinogram]) -> bool:
    """Whether most of these rows have stripes, and gain by losing them. All rows are then spared the test."""

    def gains(data: Sinogram) -> bool:
        stripes = remove_stripes(data.values, data.weights == 0, data.rays.angles_rad, data.rays.center)
        if not stripes.offsets.any():
            return False
        return (trials := _trials(data, stripes)) is None or trials[0].held_out_error < trials[1].held_out_error

    return 2 * sum(map(gains, rows)) > len(rows)
