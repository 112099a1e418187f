"""How far the axis leans in the detector's plane.

Two things show it. The rows' centres drift from row to row, though by how much depends on the object's shape:
fully for a rod, not at all for a ball, and backwards for a disc. And the rows' totals change as the object turns.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..._checks import Array
from ..axis.center import Estimate

_SURE_SIGMAS = 4
_LEAST_LEAN = 0.15  # bins; an axis that strays less from the first row to the middle one counts as upright
_LEAST_CENTER_ERROR = 2e-4  # of the detector's width; no row's centre is known better
_FEWEST_ROWS_APART = 4
_MOST_SLOPE = math.tan(math.radians(20))
_ROUNDS = 4
_SETTLED = 0.15  # the search ends when this share of the centres' drift is left
_LEFT = 0.5  # a true tilt leaves at most this share of the totals' variance
_SMOOTHING = 1.5  # rows
_MOST_ROWS = 128  # more are pooled, so that a tilt moves a layer by few of them


class Slope(NamedTuple):
    """In bins for each row."""

    value: float
    error: float


def lean(rows: list[int], centers: list[Estimate], bins: int) -> Slope | None:
    """The line through the centres of some rows."""
    values, errors = np.transpose(centers)
    if np.ptp(rows) < _FEWEST_ROWS_APART or not np.isfinite(errors).all():
        return None
    weights = 1 / np.hypot(errors, _LEAST_CENTER_ERROR * bins) ** 2
    heights = rows - np.average(rows, weights=weights)
    slope = (weights * heights) @ values / (weights @ heights**2)
    # Centres that do not lie on one line are less sure than they claim.
    scatter = weights @ (values - np.average(values, weights=weights) - slope * heights) ** 2
    return Slope(float(slope), math.sqrt(max(scatter, 1) / (weights @ heights**2)))


def by_totals(strips: Array, bins: int) -> float | None:
    """The slope along which the layers of `strips` (view, row, strip) have the same totals in all views."""
    views, rows, count = strips.shape
    pooled = math.ceil(rows / _MOST_ROWS)
    strips = strips[:, : rows - rows % pooled].reshape(views, -1, pooled, count).mean(axis=2)
    middles = ((np.arange(count) - (count - 1) / 2) * bins / count / pooled).astype(strips.dtype)
    smooth, slope = ndimage.gaussian_filter1d(strips, _SMOOTHING, axis=1, mode="nearest"), 0.0

    def changing(values: Array) -> Array:
        """Without what all views share, and without a constant for each view."""
        values = values - values.mean(axis=0, dtype=np.float64)
        return (values - values.mean(axis=1, keepdims=True)).ravel()

    for _ in range(_ROUNDS):  # Gauss–Newton
        parts = [ndimage.shift(smooth[..., k], (0, slope * at), mode="nearest") for k, at in enumerate(middles)]
        totals = changing(np.sum(parts, axis=0))
        effect = changing(np.gradient(np.tensordot(middles, parts, 1), axis=1))
        slope = float(np.clip(slope + totals @ effect / (effect @ effect + 1e-300), -1, 1))
    return slope if totals.var() < _LEFT * changing(smooth.sum(axis=2)).var() else None


def search(lean_at: Callable[[float], Slope | None], rows: int, hint: float | None) -> float:
    """Return the tilt in degrees at which the rows' centres agree; 0 if none is clear. `hint` is `by_totals`."""
    least, first = _LEAST_LEAN / (rows / 2), lean_at(0.0)
    hint = hint if hint is not None and least < abs(hint) < _MOST_SLOPE else None
    if first is None or abs(first.value) <= max(_SURE_SIGMAS * first.error, least):
        return _degrees(hint or 0.0)
    slope = hint or first.value
    for _ in range(_ROUNDS):  # the secant method
        if not abs(slope) < _MOST_SLOPE or (left := lean_at(_degrees(slope))) is None:
            break
        slope *= first.value / (first.value - left.value or math.nan)
        if abs(left.value) < max(left.error, _SETTLED * abs(first.value)):
            return _degrees(slope if abs(slope) > least else 0.0)
    return _degrees(hint or 0.0)


def _degrees(slope: float) -> float:
    return math.degrees(math.atan(slope))
