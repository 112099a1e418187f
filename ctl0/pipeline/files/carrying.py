"""Settings that have a unit, on their way from one run to another."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ... import _checks
from ...selection.volume_sample import telling_slices, volume_levels
from ...solvers.levels import levels
from ..planner import plane_of
from ..reading.own_units import bin_binning
from ..reading.scan_file import ScanFile
from ..slabs import cut_for
from .jobs import QuietSource
from .records import RECIPE_OPTION
from .request import Request

_LEVELS = ("scale", "noise")
_IN_THE_IMAGES_UNIT = ("scale", "upper", "value_range")
_LENGTHS = {"bin_size", "source_to_axis", "source_to_detector", "beam"}
_SAMPLED_ROWS = 3
_CONTRADICTS = 1.75  # the rows of one scan can differ by a factor of 1.5, and a doubled pixel must show


def in_this_unit(request: Request, scan: ScanFile) -> tuple[Request, list[str]]:
    """Convert what the request has from its recipe to this scan's unit and binning. Return notes too."""
    if (recipe := request.recipe) is None:
        return request, []
    binning, notes, changes = bin_binning(scan), [], {}
    by_the_width = max(1, round(scan.geometry.bins * binning / recipe.bins))
    earlier_binning = by_the_width if recipe.options is None else recipe.options.get("binning", 1)
    carried = {
        name: value for name, value in (request.solving | request.writing).items() if name not in request.own
    }

    # Where the files themselves state other lengths in the same unit, the sample's values stay what they are.
    is_restated = request.own.keys() & _LENGTHS or scan.length_unit != recipe.length_unit
    factor = (recipe.pixel_size / earlier_binning) / (scan.geometry.pixel_size / binning)
    names = [name for name in _IN_THE_IMAGES_UNIT if name in carried]
    if names and is_restated and not math.isclose(factor, 1):
        changes = {name: np.multiply(carried[name], factor).tolist() for name in names}
        notes.append(f"multiplied the recipe's {', '.join(names)} by {factor:.6g}, for this unit of length")
    # What pooling takes from the noise, and from thin dense parts, only the data tell.
    if binning != earlier_binning and (names := [name for name in _LEVELS if name in carried]):
        found = _measured(scan, request.own.get("scale"))
        changes |= {name: found[name] for name in names}
        notes.append(f"measured {' and '.join(names)} anew, since the recipe has a binning of {earlier_binning}")
    solving, writing = (
        {name: changes.get(name, value) for name, value in part.items()}
        for part in (request.solving, request.writing)
    )
    return replace(request, solving=solving, writing=writing), notes


def question_levels(settings: dict[str, Any], scan: ScanFile) -> None:
    """Warn if a given `scale` or `noise` is not that of these data."""
    if not (names := [name for name in _LEVELS if name in settings]):
        return
    found = _measured(scan)
    if off := [name for name in names if abs(math.log(settings[name] / found[name])) > math.log(_CONTRADICTS)]:
        _checks.warn(
            "; ".join(f"{name} is {settings[name]:.4g}, but the data show {found[name]:.4g}" for name in off)
            + ". Settings of another sample, bin size or binning make the prior too strong or too weak: "
            f"give the data's values, or let {RECIPE_OPTION} convert those of an earlier output"
        )


def _measured(scan: ScanFile, scale: float | None = None) -> dict[str, float]:
    if not scan.footprint.rays.has_planes:
        cut = cut_for(scan.footprint, telling_slices(QuietSource(scan)), {})
        return volume_levels(QuietSource(scan).read(cut), {"scale": scale})
    rows = np.sort(scan.object_rows)
    rows = np.unique(rows[((np.arange(_SAMPLED_ROWS) + 0.5) * len(rows) / _SAMPLED_ROWS).astype(int)])
    return levels([plane_of(QuietSource(scan), row) for row in rows.tolist()], scale)
