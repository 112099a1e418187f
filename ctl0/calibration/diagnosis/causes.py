"""What to tell the user of a fault that is not corrected."""

import math
from dataclasses import replace
from typing import cast

import numpy as np

from ...geometry.coverage import arcs
from ...geometry.grid import rescaled
from ...geometry.rays import FanRays
from ...scans.measurement import Measurement
from ...scans.options import option
from . import kinds
from .coarse import Coarse
from .guesses import equal_steps, reversed_stage, spell_arc, usual_mistakes
from .hardening import Cupping, cupping, longest_path, stretched
from .held_out import CLEARLY_BETTER, Kind, Pilots, error_share
from .moments import hardening_by_moments
from .pilot import can_compare_views
from .verdict import Verdict, diagnose

POOR_MISFIT = 3.0  # a sound scan's is about 1; sharp, dense details raise it, since pixels cannot fit them
SLICE_BINS, SLICE_VIEWS = 128, 100  # a slice is diagnosed on no more than these
_ONE_STEP = 0.35  # an arc that is short by one step, give or take this share, lacks its end
_CONTRADICTED = 1.0  # cupping is the object's own if the views surely agree better as they are
_MOST_LEFT = 0.5
_CUPPING_ROUNDS = 3
# Hardening matters from where it shortens the longest path by the first share. If only the views' moments show it,
# it gets a mere note up to the second, since a scintillator's glow does as much to most good scans.
_NOTICEABLE, _STRONG = 0.05, 0.1


def slice_cupping(verdict: Verdict) -> Cupping:
    """Of the pilot's middle slice, if the views cover it."""
    best, pilots = verdict.best, verdict.pilots
    if pilots.is_cut_off or not arcs(best.scan.rays.angles_rad, np.pi).complete:
        return Cupping()
    image = best.image[pilots.slice_of(best.scan.object_rows[0])].astype(np.float64)
    return cupping(image * pilots.levels["scale"], best.scan.grid.pixel_size)


def hardening_coefficient(verdict: Verdict) -> float:
    """The a of p + a·p² that the data clearly show, or else 0."""
    if kinds.HARDENING in verdict.found:
        return max(kinds.hardening_coefficient(verdict.pilots.scan, verdict.best.sizes[kinds.HARDENING]), 0.0)
    found = slice_cupping(verdict)
    if not found.is_clear:
        return 0.0
    size = np.array(found.coefficient / kinds.hardening_coefficient(verdict.pilots.scan, np.array(1.0)))
    corrected = verdict.pilots.trial(verdict.best.sizes | {kinds.HARDENING: size})
    return 0.0 if error_share(verdict.best, corrected) < _CONTRADICTED else found.coefficient


def fitted_hardening(verdict: Verdict) -> float:
    """The a that suits the data best. Total variation flattens some of any cupping, hence the rounds."""
    if kinds.HARDENING in verdict.found:
        return hardening_coefficient(verdict)
    if not slice_cupping(verdict).is_clear and (coefficient := hardening_by_moments(verdict)):
        return coefficient
    pilots, coefficient = verdict.pilots, 0.0
    for _ in range(_CUPPING_ROUNDS):
        coefficient = max(coefficient + slice_cupping(verdict).coefficient, 0.0)
        data, weights = stretched(pilots.scan.data, np.asarray(pilots.scan.weights), coefficient)
        verdict = replace(
            verdict, best=Pilots(replace(pilots.scan, data=data, weights=weights)).trial(verdict.best.sizes)
        )
    return coefficient


def hardening_remarks(verdict: Verdict) -> tuple[str | None, str | None]:
    """A warning and a note, of which at most one is not None."""
    longest, by_pilots = longest_path(verdict.pilots.scan.data), hardening_coefficient(verdict)
    if (share := (by_pilots or hardening_by_moments(verdict)) * longest) < _NOTICEABLE:
        return None, None
    text = (
        f"the data show beam hardening (or scatter): the longest paths measure about {share / (1 + share):.0%} "
        "too little, which darkens the middle of the object; correct it with hardening=True / --hardening fit"
    )
    return (text, None) if by_pilots or share >= _STRONG else (None, text)


def _fan_angle(verdict: Verdict, coarse: Coarse) -> str:
    given, fitted = coarse.scan.rays, verdict.best.scan.rays
    assert isinstance(given, FanRays) and isinstance(fitted, FanRays)
    ratio = given.source_to_detector / fitted.source_to_detector
    return (
        f"the views fit a fan {ratio:.2f} times as wide as the "
        f"distances and the pixel size make it. {option('source_to_detector')} counts from the source, not from "
        f"the axis, and {option('bin_size')} is that of the stored frames, after any binning by the detector"
    )


def _slant(verdict: Verdict, coarse: Coarse) -> str:
    rays = cast(FanRays, coarse.scan.rays)
    slope = (
        verdict.best.sizes[kinds.SLANT] * kinds.slant_per_size(rays.bins) * rays.source_to_detector / rays.bin_size
    )
    return (
        f"the detector seems slanted: it is swung by about {abs(math.degrees(math.atan(slope))):.1f}° from facing "
        "the source, which blurs the picture towards its rim; "
        + (
            f"{option('slant_deg')} 0 finds and corrects it"
            if rays.crosses_slices
            else "set it square, and scan again"
        )
    )


def _angles(verdict: Verdict, coarse: Coarse) -> str:
    off = verdict.best.scan.rays.angles_rad - coarse.scan.rays.angles_rad
    return (
        f"the views fit angles that are off by up to about {np.rad2deg(np.quantile(np.abs(off), 0.9)):.2g}°, as "
        "from dropped frames, an uneven speed or a slightly wrong arc; "
        f"give the true ones with {option('angles_file')}"
    )


def _arc(verdict: Verdict, coarse: Coarse) -> str:
    views, step = coarse.whole.views, equal_steps(coarse.whole.angles_rad) or math.nan
    factor = np.ptp(verdict.best.scan.rays.angles_rad) / np.ptp(coarse.scan.rays.angles_rad)
    arc, lacking_steps = step * views, (factor - 1) * (views - 1)
    if abs(lacking_steps - 1) < _ONE_STEP and abs(math.remainder(arc, 180)) < abs(step) / 10:
        cure = spell_arc(round(arc), True)
        return f"the last view repeats the first, so both ends of the arc were taken; give {cure}"
    return _angles(verdict, coarse)


_MESSAGES = {kinds.FAN_ANGLE: _fan_angle, kinds.SLANT: _slant, kinds.ANGLES: _angles, kinds.ARC: _arc}


def geometric_cause(verdict: Verdict, coarse: Coarse) -> str | None:
    """Name the clearest fault of the geometry, since others may only make up for it."""
    if named := [kind for kind in _MESSAGES if kind in verdict.found]:
        kind = kinds.ANGLES if kinds.ANGLES in named else min(named, key=verdict.found.__getitem__)
        return _MESSAGES[kind](verdict, coarse)
    return None


def poor_fit_warning(misfit: float, plane: Measurement, binning: int) -> str:
    """Say that the image does not explain its data, and why or why not. It counts unbinned bins."""
    return (
        f"the image fits the data {misfit:.1f} times worse than their noise explains, so it may show what is not "
        f"there. {_explanation(plane, binning)}. `ctl0 info --figure` shows the residual"
    )


def _explanation(plane: Measurement, binning: int) -> str:
    if not can_compare_views(plane.rays) or (plane.weights is not None and not plane.weights.any()):
        return "The views are too few to tell why"
    coarse = Coarse.of(plane, SLICE_BINS, SLICE_VIEWS)
    tried: list[Kind] = kinds.kinds_for(plane.rays)
    guesses = [*reversed_stage(coarse), *usual_mistakes(coarse)]
    verdict = diagnose(start := Pilots(coarse.scan).trial({}), tried, guesses)
    mistake = verdict.guesses[0] if verdict.guesses else None
    found = mistake.message if mistake else geometric_cause(verdict, coarse)
    if not found and kinds.SIDEWAYS in verdict.found:
        found = (
            f"the sample moved between views; give {option('align')} to ctl0.load, which reads a saved array too"
        )
    if not found and not verdict.found and error_share(verdict.best, start) < CLEARLY_BETTER:
        fitted, used = (
            rescaled(verdict.best.scan.rays.center, coarse.factor * binning),
            rescaled(plane.rays.center, binning),
        )
        found = f"the rotation centre, which the data put at bin {fitted:.2f}, not {used:g}"
    # Some fault or other takes up a little of any misfit.
    explains = verdict.misfit < POOR_MISFIT or verdict.best.held_out_error < _MOST_LEFT * start.held_out_error
    if explains and (found := found or hardening_remarks(verdict)[0]):
        return f"Likeliest cause: {found}"
    ruled_out = dict.fromkeys([kind.name for kind in (kinds.CENTER, *tried)] + [guess.name for guess in guesses])
    return (
        "Either the views disagree, or a bound or a mask of yours does not suit them. "
        f"None of these explains it: {', '.join(ruled_out)}"
    )
