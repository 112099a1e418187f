"""Lists of angles, and whether they are in the unit that the user named."""

import math

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array

MAX_VIEWS = 100_000


def to_radians(angles_deg: ArrayLike | None, angles_rad: ArrayLike | None) -> Array:
    """Return the one angle list that was given, as a new float64 vector in radians."""
    if angles_deg is None and angles_rad is None:
        raise ValueError("no angles were given: pass angles_deg= or angles_rad=, one angle for each view")
    if angles_deg is not None and angles_rad is not None:
        raise ValueError("both angles_deg and angles_rad were given; pass one of them")
    name, given = ("angles_deg", angles_deg) if angles_rad is None else ("angles_rad", angles_rad)
    angles, unit = angle_list(name, given), "degrees" if angles_rad is None else "radians"
    question_unit(name, angles, unit, "angles_rad=" if angles_rad is None else "angles_deg=")
    return np.deg2rad(angles) if angles_rad is None else angles


def angle_list(name: str, given: ArrayLike | None) -> Array:
    angles = _checks.real_array(name, given, dtype=np.float64)
    if angles.size != max(angles.shape, default=0):
        raise ValueError(f"{name} must be a list with one angle for each view, got shape {angles.shape}")
    _checks.integer(f"the length of {name}", angles.size, at_most=MAX_VIEWS)
    return angles.flatten()


def question_unit(name: str, angles: Array, unit: str, cure: str) -> None:
    """Warn if the span of the angles suggests the other unit. `cure` is what to pass then."""
    span = float(np.ptp(angles))
    if unit == "degrees" and len(angles) > 3 and 0 < span < 2.05 * math.pi:
        _checks.warn(f"{name} spans only {span:.3g} degrees; if these are radians, pass {cure}")
    if unit == "radians" and span > 6.1 * math.pi and not _is_golden(angles):
        _checks.warn(f"{name} spans {span:.4g} radians; if these are degrees, pass {cure}")


def _is_golden(angles_rad: Array) -> bool:
    """Golden-angle scans rightly run over many turns."""
    ratio = (math.sqrt(5) - 1) / 2
    golden_steps = math.pi * np.array([ratio, 1 - ratio, 2 * ratio, 2 - 2 * ratio])
    return bool(np.abs(np.median(np.diff(np.sort(angles_rad))) - golden_steps).min() < 1e-3)


def starts_again(angles_rad: Array) -> bool:
    """Whether they turn steadily one way, but go back by 360° on the way. A helix's must count on."""
    steps = np.diff(np.unwrap(angles_rad))
    is_steady = len(steps) > 2 and bool((steps > 0).all() or (steps < 0).all())
    return is_steady and 0 < float(np.mean(np.abs(np.diff(angles_rad)) > math.pi)) < 0.25
