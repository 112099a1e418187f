"""Calibrate a helix or laminography on small copies of its file, the smallest first."""

import dataclasses
import math
from functools import partial

import numpy as np

from ... import _checks
from ..._checks import Array
from ...calibration.diagnosis.coarse import spread_views
from ...calibration.diagnosis.hardening import stretched
from ...calibration.orbit_fit import Numbers, OrbitFit
from ...geometry.footprint import Cut, footprint_of
from ...geometry.grid import Grid
from ...geometry.vector_rays import VectorRays
from ...scans.measurement import Measurement
from ...scans.options import Options, option
from .detector import Detector
from .findings import Findings
from .orbit_geometry import Stage

_BINS, _BINS_IF_LARGE, _LARGE = (24, 56), (24, 56, 96), 400
_VIEWS, _TURNS = 96, 3  # of a helix, so many turns are looked at
_FEWEST_VIEWS, _FEWEST_BINS = 6, 12
_FARTHEST_CENTER, _CENTERS = 0.25, 9  # of the detector's width from its middle
_CONTRADICTS = 0.6  # other signs are named if they leave no more than this share of the error
_TELLS = 0.3  # of a probe; a smaller change of an angle is within what a copy of this size can tell
_WORDS = {
    "laminography_deg": "the laminography angle",
    "slant_deg": "the detector's slant",
    "tilt_deg": "the tilt",
}


def calibrate_orbit(detector: Detector, stage: Stage, grid: Grid, options: Options) -> Findings:
    """With a given centre all is taken as given. Otherwise the given angles are where the fit starts."""
    numbers, rays = stage.numbers, stage.rays(stage.numbers)
    if options.center is not None:
        return _findings(
            stage, numbers, [f"rotation centre {options.center:g}, as given, as are the orbit's angles"]
        )
    views = _telling_views(detector, stage)
    if len(views) < _FEWEST_VIEWS or rays.bins < _FEWEST_BINS:
        return _in_the_middle(stage, "it has too few views or bins")
    names = [name for name in ("laminography_deg", "slant_deg") if getattr(options, name) is not None]
    names += ["tilt_deg"] * (options.tilt_deg is None)
    factors = sorted({math.ceil(rays.bins / bins) for bins in (_BINS_IF_LARGE if rays.bins > _LARGE else _BINS)})[
        ::-1
    ]
    part = dataclasses.replace(stage, cone=stage.cone.select_views(views))
    for factor in factors:
        data, weights = stretched(*detector.pooled(views, factor), options.hardening_given)
        if not np.ptp(data):
            return _in_the_middle(stage, "its views are blank")
        rays_with = partial(_coarser, part, factor)
        whole = footprint_of(rays_with(numbers), grid.pooled(factor))
        rows = range(whole.rays.rows)
        scan = Measurement(data, weights, *whole.cut(Cut(rows, whole.slices_crossed(rows))))
        # A slant shows in the outline, and hardly in the details.
        fit = OrbitFit(scan, rays_with, by_details=not ("slant_deg" in names and whole.rays.is_like_a_fan))
        probes = {name: probe for name, probe in stage.probes(factor).items() if name in ("center", *names)}
        if factor == factors[0]:
            offsets = np.linspace(-_FARTHEST_CENTER, _FARTHEST_CENTER, _CENTERS) * stage.cone.bins
            candidates = [numbers | {"center": numbers["center"] + offset} for offset in offsets.tolist()]
            numbers = fit.refined(candidates[fit.rough_errors(candidates).argmin()], {"center": probes["center"]})
            if cure := _other_signs(fit, numbers):
                _checks.warn(f"the views fit much better with {cure}; the picture is wrong as it is")
                return _findings(stage, numbers, [f"rotation centre {numbers['center']:.2f}, found roughly"])
        numbers = fit.refined(numbers, probes)

    moved = [name for name in names if abs(numbers[name] - stage.numbers[name]) > _TELLS * probes[name]]
    doubted = [name for name in moved if not fit.is_confirmed(numbers, name, stage.numbers[name])]
    moved = [name for name in moved if name not in doubted]
    if moved != names:
        numbers |= {name: stage.numbers[name] for name in names if name not in moved}
        if moved or doubted or "slant_deg" in names:  # the others hardly move the centre
            numbers = fit.refined(numbers, {name: probes[name] for name in ("center", *moved)})
    notes = [
        f"the views put {_WORDS[name]} at {numbers[name]:.2f}°, not {stage.numbers[name]:g}°" for name in moved
    ]
    notes += [f"the views do not settle {_WORDS[name]}, so it stays {stage.numbers[name]:g}°" for name in doubted]
    return _findings(stage, numbers, [f"rotation centre {numbers['center']:.2f}, found from the data", *notes])


def _coarser(stage: Stage, factor: int, numbers: Numbers) -> VectorRays:
    return stage.rays(numbers).pooled(factor)


def _findings(stage: Stage, numbers: Numbers, notes: list[str]) -> Findings:
    numbers = {name: round(float(value), 4) for name, value in numbers.items()}
    return Findings(stage.binned_center(numbers), notes=notes, orbit=numbers)


def _in_the_middle(stage: Stage, reason: str) -> Findings:
    note = f"the rotation centre is taken as the detector's middle, since {reason}; give {option('center')}"
    _checks.warn(note)
    return _findings(stage, stage.numbers, [note])


def _telling_views(detector: Detector, stage: Stage) -> Array:
    """Spread over the orbit, or over those turns of a helix that show the most."""
    angles, arc = stage.cone.angles_rad, 2 * math.pi * _TURNS
    views = np.arange(len(angles))
    if stage.numbers["pitch"] and np.ptp(angles) > arc:
        sampled = spread_views(len(angles), _VIEWS)
        contrast = detector.pooled(sampled, math.ceil(detector.bins / _BINS[1]))[0].std(axis=2).mean(axis=1)
        middles = angles[sampled].clip(angles.min() + arc / 2, angles.max() - arc / 2)
        middle = middles[np.argmax((np.abs(angles[sampled] - middles[:, None]) <= arc / 2) @ contrast)]
        views = views[np.abs(angles - middle) <= arc / 2]
    return views[spread_views(len(views), _VIEWS)]


def _other_signs(fit: OrbitFit, numbers: Numbers) -> str:
    """Name those that fit much better, if any. They are the user's word, so they are not changed."""
    signed = [name for name in ("pitch", "laminography_deg") if numbers[name]]
    flips = [{}, *({name: -numbers[name]} for name in signed)]
    errors = fit.rough_errors(
        candidates := [numbers | flip | {"turning": turning} for turning in (1, -1) for flip in flips]
    )
    if errors.min() > _CONTRADICTS * errors[0]:
        return ""
    best = candidates[errors.argmin()]
    best["pitch"] *= best["turning"]
    cures = [f"the other sign for {option(name)}" for name in signed if best[name] != numbers[name]]
    return " and ".join(["the angles negated"] * (best["turning"] < 0) + cures)
