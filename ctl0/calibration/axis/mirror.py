"""The rotation centre from opposite rays: p(θ + π, t) = p(θ, −t). The object may be wider than the detector."""

import math

import numpy as np
from scipy import fft, ndimage

from ..._checks import Array
from ...geometry.rays import Rays

_MAX_PAIRS = 180  # of opposite views; bounds the work
_TURN = 2 * math.pi


EXACT_ENOUGH = 0.03  # bins; with a smaller standard error, no other way to find the centre is tried
_MIN_ARC_RAD = 1e-3  # views within this arc all look from one direction
_SAME_ANGLE_RAD = 1e-6  # views closer than this are repeats, not a step
_STEP_QUANTILE = 0.75  # the usual step between views; above the median, since uneven angles have many small ones
_BLURS = (1, 3, 9, 27)  # bins; more blur is tried until the match rises above the noise
_BINS_PER_BLUR = 20  # a blur wider than one bin in this many would wipe out the object
_SEAM_STEPS = 1.5  # a scan is a half turn if it ends within this many steps of 180°
_SEAM_SLACK_RAD = 0.1  # plus this angle, for scans with fine steps that stop a little short
_MAX_SEAM_RAD = 0.5  # views cannot be extrapolated over a wider gap
_MIN_SEAM_VIEWS = 4  # two on each side, to draw a line through


def match_opposites(stack: Array, rays: Rays) -> tuple[float, float] | None:
    """Return the centre of a (view, row, bin) stack and its standard error, if the views allow it."""
    angles = rays.angles_rad % _TURN
    order = np.argsort(angles, kind="stable")
    gaps = np.diff(angles[order], append=angles[order[0]] + _TURN)
    order = np.roll(order, -1 - int(np.argmax(gaps)))  # so that the widest gap comes last
    angles = (angles[order] - angles[order[0]]) % _TURN
    stack = stack if (np.diff(order) == 1).all() else stack[order]
    if angles[-1] < _MIN_ARC_RAD:
        return None
    step = float(np.quantile(np.diff(angles)[np.diff(angles) > _SAME_ANGLE_RAD], _STEP_QUANTILE))
    parallel = rays.opposite_views_mirror

    found = []
    pairs = _opposite_rays(stack, angles, step, rays.lines()[0])
    half_turn = abs(angles[-1] - math.pi) < min(_SEAM_STEPS * step + _SEAM_SLACK_RAD, _MAX_SEAM_RAD)
    for blur in (blur for blur in _BLURS if blur == 1 or blur < rays.bins / _BINS_PER_BLUR):
        if pairs is not None:
            found.append(_match(*pairs, blur))
        if parallel and half_turn and len(angles) >= _MIN_SEAM_VIEWS:
            # A blurred detail takes more views to move by its own width, and more views have less noise.
            count = int(np.clip(2 * blur / (step * rays.bins / 2), 2, len(angles) // 2))
            found.append(_match(*_seam(stack, angles, count), blur))
        if found and min(error for _, error, _ in found) < EXACT_ENOUGH:
            break
    if not found:
        return None
    center, error, blur = min(found, key=lambda match: match[1])
    if not parallel and pairs is not None and math.isfinite(error):
        pairs = _opposite_rays(stack, angles, step, rays.replace(center=center).lines()[0]) or pairs
        center, error, _ = _match(*pairs, blur)
    return center, error


_GAP_STEPS = 2.5  # a gap of more steps is a hole in the scan, and is not interpolated
_MAX_GAP_RAD = 0.8  # views further apart are too unlike to interpolate, whatever the step
_ON_A_VIEW = 0.05  # of a step; an angle this near a view can use it, even beside a hole
_PROBES = 16  # about this many rays of a view are checked for an opposite
_MIN_PAIRED = 0.2  # a view is used if more than this share of its rays have an opposite


def _opposite_rays(stack: Array, angles: Array, step: float, tilt: Array) -> tuple[Array, Array] | None:
    """Return parallel views at θ and θ + π, interpolated in angle; NaN where no views are near."""
    around = np.append(angles, _TURN)

    def locate(wanted: Array) -> tuple[Array, Array]:
        wanted = wanted % _TURN
        before = np.searchsorted(around, wanted, side="right").clip(1, len(angles)) - 1
        gap, past = around[before + 1] - around[before], wanted - around[before]
        near = (gap <= min(_GAP_STEPS * step, _MAX_GAP_RAD)) | (np.minimum(past, gap - past) < _ON_A_VIEW * step)
        return before, np.where(near, np.where(gap <= _GAP_STEPS * step, past / gap, np.round(past / gap)), np.nan)

    probes = angles[:, None] + tilt[:: 1 + len(tilt) // _PROBES]
    both = np.isfinite(locate(probes)[1] + locate(probes[:, ::-1] + math.pi)[1])
    usable = angles[both.mean(axis=1) > _MIN_PAIRED]
    if not len(usable):
        return None
    usable = usable[:: 1 + (len(usable) - 1) // _MAX_PAIRS]
    bins, sides = np.arange(len(tilt)), []
    for turn in (0, math.pi):
        before, share = locate(usable[:, None] + turn + tilt)
        first, second = stack[before, :, bins], stack[(before + 1) % len(angles), :, bins]
        sides.append((first + share[..., None] * (second - first)).swapaxes(1, 2).reshape(-1, len(bins)))
    return sides[0], sides[1]


_MIN_SLOPE_ARC_RAD = 1e-4  # views within this arc give no slope, so they are averaged


def _seam(stack: Array, angles: Array, count: int) -> tuple[Array, Array]:
    """Extrapolate the last and the first `count` views of a half turn to two angles that are exactly opposite."""
    meeting = (angles[-1] + math.pi) / 2
    sides = []
    for views, at in ((slice(-count, None), meeting), (slice(count), meeting - math.pi)):
        line = np.linalg.pinv(
            np.vander(angles[views] - at, 2 if np.ptp(angles[views]) > _MIN_SLOPE_ARC_RAD else 1)
        )
        sides.append(np.tensordot(line[-1], stack[views], 1))
    return sides[0], sides[1]


_BLUR_CUTOFF = 3  # deviations of the Gaussian; little lies beyond
_FEW_PAIRS = 8  # so few lines match by chance more easily, and get the stricter limits below
_FLOOR = 1e-5  # of the largest variation; an overlap with less holds only air
_STRICT_FLOOR = 1e-3  # the same for few pairs
_TINY = 1e-30  # avoids 0 / 0
_OVERLAP_PARTS = 50  # the two sides must overlap by one bin in this many, since a sliver matches anything
_STRICT_OVERLAP_PARTS = 8  # the same for few pairs
_DIP_BLURS = 4  # the reach of one minimum, in blurs; bins further apart count as independent
_MAX_MISMATCH = 0.5  # 0 is a perfect match and 1 is none
_RIVAL_SHARE = 0.7  # the best mismatch must be below this share of the next best, or the match is ambiguous
_MOVE_SHIFT = 0.6  # a larger shift is nearer the next grid point; above ½ so that the search cannot swing


def _match(first: Array, second: Array, blur: int) -> tuple[float, float, int]:
    """Find c so that ``first[:, t]`` is ``second[:, 2c − t]``; return it, its standard error and `blur`."""
    bins = first.shape[1]
    first, second = (
        ndimage.gaussian_filter1d(side, blur, mode="nearest", truncate=_BLUR_CUTOFF) for side in (first, second)
    )
    if not (np.isfinite(first).any() and np.isfinite(second).any()):
        return 0, math.inf, blur
    mean, size = np.nanmean(first), fft.next_fast_len(2 * bins)
    # powers[side][k] is the spectrum of that side to the power k; their products give sums over the overlap.
    powers = [
        [fft.rfft(np.where(np.isnan(side), 0, (side - mean) ** k), size) for k in range(3)]
        for side in (first, second)
    ]

    def total(j: int, k: int) -> Array:
        return fft.irfft((powers[0][j] * powers[1][k]).sum(axis=0), size)[: 2 * bins - 1]

    count, squares = total(0, 0).clip(1), total(2, 0) + total(0, 2)
    variation = squares - (total(1, 0) + total(0, 1)) ** 2 / (2 * count)
    # Air matches air anywhere; this floor favours an overlap that holds the object.
    floor = (_FLOOR if len(first) > _FEW_PAIRS else _STRICT_FLOOR) * variation.max() + _TINY
    mismatch = (squares - 2 * total(1, 1) + floor) / (variation + floor)
    narrowest = max(2 * blur + 2, bins // (_OVERLAP_PARTS if len(first) > _FEW_PAIRS else _STRICT_OVERLAP_PARTS))
    mismatch[:narrowest] = mismatch[-narrowest:] = np.inf
    best = int(np.argmin(mismatch))
    others = mismatch[
        (mismatch == ndimage.minimum_filter1d(mismatch, 2 * _DIP_BLURS * blur + 1)) & (mismatch > mismatch[best])
    ]
    is_clear = mismatch[best] < min(_MAX_MISMATCH, _RIVAL_SHARE * others.min(initial=np.inf))
    if not is_clear or np.isinf(mismatch[[best - 1, best + 1]]).any():
        return best / 2, math.inf, blur
    for _ in range(_DIP_BLURS * blur):
        shift, error = _refine(first, second, best, blur)
        if not _MOVE_SHIFT < abs(shift) < math.inf:
            break
        best += int(np.sign(shift))
    return (best + shift) / 2, error / 2 if abs(shift) <= 1 else math.inf, blur


_ERROR_MARGIN = 1.5  # allows for parts of the detector that err together


def _refine(first: Array, second: Array, twice: int, blur: int) -> tuple[float, float]:
    """Fit a parabola to the mismatch around ``2c = twice``; return the shift to its minimum and the error.

    The error comes from how well different parts of the detector agree on that shift.
    """
    bins = first.shape[1]
    t = np.arange(max(0, twice - bins + 2) + blur, min(bins, twice) - blur)
    if len(t) < 2:
        return math.inf, math.inf
    differences = np.array([first[:, t] - second[:, twice + k - t] for k in (-1, 0, 1)])
    known = np.isfinite(differences).all(axis=0)
    differences = np.where(known, differences, 0)
    # The beam's strength may differ between the two views.
    differences -= known * differences.sum(axis=2, keepdims=True) / known.sum(axis=1, keepdims=True).clip(1)
    below, at, above = differences**2
    slope, bend = (above - below) / 2, above + below - 2 * at
    if not bend.sum() > 0:
        return math.inf, math.inf
    shift = -slope.sum() / bend.sum()
    gradient = (differences[2] - differences[0]) / 2
    pull = 2 * gradient * (differences[1] + shift * gradient)
    parts = np.add.reduceat(pull, np.arange(0, len(t), _DIP_BLURS * blur), axis=1)
    return float(shift), float(_ERROR_MARGIN * np.linalg.norm(parts) / bend.sum())
