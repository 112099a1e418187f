"""Motion along the axis, and its tilt, where each row is a slice. Both are measured on rows of full height.

Turning keeps each layer of the object at its height, so the rows' totals make the same profile in every view.
That profile stands in for a pilot. A tilt also makes the rows' centres drift, though by how much depends on the
object's shape: fully for a rod, not at all for a ball, and backwards for a disc.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import ndimage

from ..._checks import Array
from ...geometry.grid import Grid
from ...geometry.rays import Rays
from ...scans.measurement import Measurement
from ..axis.center import Estimate
from .fitting import probe, refine
from .held_out import Kind, Predictor, Trial, error_share
from .kinds import AXIAL, read_at

FEWEST_ROWS = 12
_REACH = 0.25  # of the rows: the largest shift that is looked for
_MOST_LAGS = 128
_LEAST_MOTION = 0.2  # rows; less is not worth the blur of resampling
_LEAST_LEAN = 0.15  # bins; an axis that strays less from the first row to the middle one counts as upright
_MOST_SLOPE = math.tan(math.radians(20))


def _profiles(strips: Array) -> Array:
    """Each view may have a constant of its own, as from a fading beam."""
    totals = ndimage.gaussian_filter1d(strips.sum(axis=2, keepdims=True), 1.0, axis=1, mode="nearest")
    return totals - totals.mean(axis=1, keepdims=True)


class _MeanProfile(Predictor):
    def __init__(self, strips: Array, angles_rad: Array, bins: int, held_out: Array | None = None) -> None:
        _, rows, count = strips.shape
        rays = Rays(angles_rad=angles_rad, bins=count, center=(count - 1) / 2, bin_size=bins / count, rows=rows)
        strips = (strips / (np.abs(strips).max() or 1)).astype(np.float32)
        super().__init__(Measurement(strips, None, rays, Grid.centred((rows, 1, 1), 1.0)), held_out)

    def image(self, scan: Measurement) -> Array:
        return _profiles(scan.data[self.training]).mean(axis=0)

    def residual(self, scan: Measurement, image: Array) -> Array:
        return _profiles(scan.data) - image


def _best_lags(scan: Measurement) -> Array:
    """The mean of badly aligned profiles is a blur, so they are matched to the most typical one."""
    profiles, rows = _profiles(scan.data)[..., 0], scan.rays.rows
    typical = profiles[np.argmin((profiles - np.median(profiles, axis=0)).var(axis=1))]
    lags = np.arange(-(reach := math.ceil(_REACH * rows)), reach + 1)
    lags = lags[:: 1 + len(lags) // _MOST_LAGS]
    overlaps = (
        (slice(max(lag, 0), rows + min(lag, 0)), slice(max(-lag, 0), rows - max(lag, 0))) for lag in map(int, lags)
    )
    return lags[np.argmin([(profiles[:, own] - typical[other]).var(axis=1) for own, other in overlaps], axis=0)]


def _aslant(scan: Measurement, size: Array) -> Measurement:
    """A size of 1 moves the layers by one row at the detector's ends."""
    across = (np.arange(scan.rays.bins) - scan.rays.center) / (scan.rays.bins / 2)
    return replace(scan, data=read_at(scan.data, -size * across[None, None], 1))


_MOTION = replace(AXIAL, needed=0.7, estimate=_best_lags)
_TILT = Kind("a tilted axis", _aslant, needed=0.7)


def _fit(start: Trial, kind: Kind) -> tuple[Array, bool]:
    """Return the size, and whether it is clear."""
    best = refine([start, probe(start, kind)], kind, worth=0.9995)
    size = best.sizes.get(kind, np.zeros(start.scan.rays.views if kind.unseen else ()))
    return size, error_share(best, start, kind) < kind.needed


def axial_shifts(strips: Array, angles_rad: Array) -> tuple[Array, bool]:
    """From sums over strips of bins (view, row, strip): each view's shift in rows, and whether they are clear."""
    totals = strips.sum(axis=2, keepdims=True)
    shifts, is_clear = _fit(_MeanProfile(totals, angles_rad, 1).trial({}), _MOTION)
    return shifts - shifts.mean(), is_clear and bool(np.abs(shifts - np.median(shifts)).mean() > _LEAST_MOTION)


def slope_by_totals(strips: Array, angles_rad: Array, bins: int) -> float | None:
    """The axis's slope, in bins for each row, along which the layers have the same totals in all views."""
    views, rows, count = strips.shape
    height = math.ceil(rows / _MOST_LAGS)  # rows are pooled, so that a tilt moves a layer by few of them
    strips = strips[:, : rows - rows % height].reshape(views, -1, height, count).mean(axis=2)
    size, is_clear = _fit(_MeanProfile(strips, angles_rad, bins).trial({}), _TILT)
    return float(size) * height / (bins / 2) if is_clear else None


_SURE_SIGMAS = 4
_LEAST_CENTER_ERROR = 2e-4  # of the detector's width; no row's centre is known better
_FEWEST_ROWS_APART = 4
_ROUNDS = 4
_SETTLED = 0.15  # the search ends when this share of the centres' drift is left


def drift(rows: list[int], centers: list[Estimate], bins: int) -> tuple[float, float] | None:
    """The slope of the line through the centres of some rows, and its standard error."""
    values, errors = np.transpose(centers)
    if np.ptp(rows) < _FEWEST_ROWS_APART or not np.isfinite(errors).all():
        return None
    weights = 1 / np.hypot(errors, _LEAST_CENTER_ERROR * bins) ** 2
    heights = rows - np.average(rows, weights=weights)
    slope = (weights * heights) @ values / (weights @ heights**2)
    # Centres that do not lie on one line are less sure than they claim.
    scatter = weights @ (values - np.average(values, weights=weights) - slope * heights) ** 2
    return float(slope), math.sqrt(max(scatter, 1) / (weights @ heights**2))


def upright_slope(drift_at: Callable[[float], tuple[float, float] | None], rows: int, hint: float | None) -> float:
    """The axis's slope at which the rows' centres agree; 0 if none is clear. `hint` is `slope_by_totals`."""
    least, first = _LEAST_LEAN / (rows / 2), drift_at(0.0)
    hint = hint if hint is not None and least < abs(hint) < _MOST_SLOPE else 0.0
    if first is None or abs(first[0]) <= max(_SURE_SIGMAS * first[1], least):
        return hint
    slope = hint or first[0]
    for _ in range(_ROUNDS):  # the secant method
        if not abs(slope) < _MOST_SLOPE or (left := drift_at(slope)) is None:
            break
        slope *= first[0] / (first[0] - left[0] or math.nan)
        if abs(left[0]) < max(left[1], _SETTLED * abs(first[0])):
            return slope if abs(slope) > least else 0.0
    return hint
