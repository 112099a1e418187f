"""Mistakes in how a file is read, which show as views that do not fit together: its axes, and its files' order."""

import dataclasses
import math
import re
from pathlib import Path

import numpy as np

from ... import _checks
from ...calibration.corrections.warp import Warp
from ...calibration.diagnosis import guesses
from ...calibration.diagnosis.coarse import Coarse
from ...calibration.diagnosis.held_out import CLEARLY_BETTER, Pilots
from ...calibration.diagnosis.kinds import SIDEWAYS
from ...calibration.diagnosis.pilot import can_compare_views
from ...calibration.diagnosis.verdict import Guess, Verdict, diagnose
from ...readers.source import Source
from ...scans.options import Options, option
from .detector import Detector
from .file_geometry import file_rays
from .headers import inspect_file, recording_of
from .normalising import find_levels
from .sample import take_sample
from .sampled_rows import SampledRows
from .slice_calibration import aligned_along_the_axis

_OTHER_AXES = {
    "view,bin,row": "the rotation axis seems to be horizontal in these frames",
    "row,view,bin": "the file seems to store its rows first, as sinograms",
    "bin,row,view": "the file seems to store its views last",
}
_VIEWS, _BINS = 64, 128  # other axes are tried on about this many, which bounds the reading
_SUSPECT_MISFIT = 1.2  # a pilot that fits worse is worth reading the file another way
_FAR_OFF = 0.02  # of the signal; wrong axes leave a larger residual, and trying others is not cheap
_FAR_BETTER = 0.75  # they are believed if they leave at most this share of it
_PLAIN_OBJECT = 10  # and show an object this many times the noise, since mere air fits any angles


def misreading(path: Path, options: Options, source: Source, verdict: Verdict, coarse: Coarse) -> str | None:
    """Name a mistake that explains a poor fit, with its cure. Corrections can make up for a part of one."""
    if not (verdict.found or verdict.misfit > _SUSPECT_MISFIT):
        return None
    if options.axes is None and source.projections.shape[1] > 1 and verdict.unexplained > _FAR_OFF:
        for axes, cause in _OTHER_AXES.items():
            other = _verdict_with(path, dataclasses.replace(options, axes=axes, rows=None))
            if other is not None and other.unexplained < _FAR_BETTER * verdict.unexplained:
                return f"{cause}: its views fit together far better with axes={axes!r} / --axes {axes}"
    if orders := _order_of_names(source, coarse):
        named = diagnose(Pilots(coarse.scan).trial({}), [], orders)
        if named.guesses and CLEARLY_BETTER * named.best.held_out_error < verdict.best.held_out_error:
            return named.guesses[0].message
    return None


def _verdict_with(path: Path, options: Options) -> Verdict | None:
    """Fit one row of the file, read with other options. None if it cannot be read so, or shows no whole object."""
    with _checks.collected_warnings():
        try:
            source, angles = inspect_file(path, options)
            if angles is None:
                return None
            stride = math.ceil(len(angles.values) / _VIEWS)
            rays = file_rays(source, options, angles.radians[::stride])[0]
            if not can_compare_views(rays):
                return None
            sample = take_sample(path, recording_of(source, options, stride), source.kind, rays.angles_rad)
        except ValueError:
            return None
        normalisation = find_levels(sample, options, rays, True, source.air_level)[0]
        detector = Detector(sample.recording, normalisation, rays.angles_rad, 0)
        rows = SampledRows.read(
            detector, rays, Warp(None, 0.0, rays.center, 0.0), [sample.indices[len(sample.indices) // 2]]
        )
        rows = aligned_along_the_axis(rows, options)[0]
    pilots = Pilots(Coarse.of(rows.mean(rows.center().center, False).measurement, _BINS, _VIEWS).scan)
    if pilots.is_cut_off or pilots.scan.data.max() < _PLAIN_OBJECT * pilots.levels["noise"]:
        return None
    return diagnose(pilots.trial({}), [SIDEWAYS])


def _order_of_names(source: Source, coarse: Coarse) -> list[Guess]:
    """A list of angles may have been made for the files in another order than ours."""
    files, rays = source.projections.store.files, coarse.whole
    if len(files) != rays.views:
        return []
    names, angles = [file.stem for file in files], rays.angles_rad
    others = {"the list follows the alphabet, in which 10 comes before 2": angles[np.argsort(np.argsort(names))]}
    if (numbers := _signed_numbers(names)) is not None:
        others["the list follows the names' signed numbers"] = angles[np.argsort(np.argsort(numbers))]
        if (np.diff(numbers) != 1).any():  # they do not merely count
            others["the numbers in the names are the angles"] = np.deg2rad(numbers)
    return [
        guesses.other_angles(
            coarse,
            "the files' order",
            other,
            f"the order of the files ({names[0]}, {names[1]}, … {names[-1]}) does not fit the list of angles: "
            f"{why}. List the angles in the files' order, and give them with {option('angles_file')}",
        )
        for why, other in others.items()
        if not np.allclose(other, angles)
    ]


def _signed_numbers(names: list[str]) -> _checks.Array | None:
    """The last number in each name, if they all differ."""
    found = [re.findall(r"-?\d+(?:\.\d+)?", name) for name in names]
    numbers = np.array([float(each[-1]) for each in found if each])
    return numbers if len(set(numbers)) == len(names) else None
