"""Flats and darks: zingers in them, a beam that changes between them, and a detector at its limit."""

import math

import numpy as np
from scipy import ndimage

from ..._checks import Array
from ..._kernels.ranks import median
from ...noise import MEDIAN_OF_NORMAL, noise_level

_ZINGER_SIGMAS = 6
_LEAST_NOISE = 0.002  # of the level, for frames that are all but equal
_WINDOW = (1, 1, 9)  # a zinger is narrower than half of this; a change of the beam is wider
_ABSENT = 0.3  # a spike of one frame is a zinger if the projections show less than this share of it


def without_zingers(frames: Array, views: Array) -> tuple[Array, int]:
    """Return flats or darks (frame, row, bin) with their zingers replaced, and how many there were.

    Several frames are held against one another, and a single one against the projections `views`.
    """
    if not len(frames) or frames.shape[2] < _WINDOW[2] or not np.isfinite(frames).all():
        return frames, 0
    values = frames.astype(np.float64)
    usual, is_zinger = _against_views(values, views) if len(frames) == 1 else _against_each_other(values)
    return (np.where(is_zinger, usual, values), int(is_zinger.sum())) if is_zinger.any() else (frames, 0)


def _against_each_other(frames: Array) -> tuple[Array, Array]:
    usual = np.sort(frames, axis=0)[(len(frames) - 1) // 2]  # the lower median, since zingers are bright
    level = max(float(np.median(usual)), 1e-300)
    noise = float(median(np.abs(np.diff(frames, axis=0)))) / (MEDIAN_OF_NORMAL * math.sqrt(2))
    rounding = 1.0 if (usual == usual.round()).all() else 0.0
    limit = _ZINGER_SIGMAS * max(noise, _LEAST_NOISE * level, rounding) * np.sqrt(np.maximum(usual / level, 1))
    excess = frames - usual
    if (is_zinger := excess > limit).any():
        change, struck = np.zeros(frames.shape), is_zinger.any(axis=(1, 2))
        change[struck] = ndimage.median_filter(excess[struck], _WINDOW, mode="mirror")
        return usual + change, is_zinger & (excess - change > limit)
    return usual, is_zinger


def _against_views(frame: Array, views: Array) -> tuple[Array, Array]:
    usual = ndimage.median_filter(frame, _WINDOW, mode="mirror")
    noise = max(
        noise_level(frame, order=2), _LEAST_NOISE * float(np.median(usual)), np.median(np.abs(frame - usual))
    )
    if not (is_zinger := frame - usual > _ZINGER_SIGMAS * noise).any():
        return usual, is_zinger
    mean = np.nan_to_num(views).mean(axis=0, keepdims=True, dtype=np.float64)
    around = ndimage.median_filter(mean, _WINDOW, mode="mirror")
    # A pixel of high gain scales with the light that reaches it, and a hot pixel does not.
    expected = (frame - usual) * np.minimum(np.abs(around) / np.maximum(np.abs(usual), 1e-300), 1)
    return usual, is_zinger & (mean - around < _ABSENT * expected)


_SMOOTHING = 5  # bins
_CHANGED = 2  # two sets of flats differ if their ratio varies by this many times its noise,
_LEAST_CHANGE = 0.002  # and by this share
_EDGE_BANDS = 16  # the air is looked at in the outermost of this many bands
_STEADIER = 0.8  # interpolating must leave at most this share of that air's variation


def flat_mix(flats: Array, views: Array, times: tuple[Array, Array] | None) -> Array | None:
    """Return each flat's share in each view's flat, as (view, flat); None where their mean will do.

    The arrays are (frame, row, bin). `times` are the places of the flats and of the views in the file's one series
    of frames. Without them, flats that change in one step are taken to be from before and after the scan, if
    that makes the air beside the object steadier.
    """
    flats = np.nan_to_num(flats.astype(np.float64))
    if len(flats) < 2 or flats.shape[2] < _EDGE_BANDS or not flats.mean() > 0:
        return None
    if times is None:
        steps = np.abs(_smooth(np.diff(flats, axis=0))).mean(axis=(1, 2))
        sets = (np.arange(len(flats)) > np.argmax(steps)).astype(int)
        set_times, view_times = np.array([0.0, 1.0]), np.linspace(0, 1, len(views))
    else:
        sets = np.cumsum(np.diff(times[0], prepend=times[0][0]) > 1)
        set_times, view_times = np.bincount(sets, times[0]) / np.bincount(sets), times[1]
    members = (sets == np.arange(len(set_times))[:, None]) / np.bincount(sets)[:, None]
    means = np.tensordot(members, flats, 1)
    if not any(_differ(means[0], other) for other in means[1:]):
        return None
    mix = np.transpose([np.interp(view_times, set_times, unit) for unit in np.eye(len(set_times))]) @ members
    if times is None:
        seen, lit = _edge_sums(views), _edge_sums(flats)
        mixed, plain = np.tensordot(mix, lit, 1), lit.mean(axis=0, keepdims=True)
        return mix if _unsteadiness(seen, mixed) < _STEADIER * _unsteadiness(seen, plain) else None
    return mix


def _smooth(values: Array) -> Array:
    return ndimage.uniform_filter1d(values, _SMOOTHING, axis=-1)


def _differ(one: Array, other: Array) -> bool:
    change = (other - one) / np.maximum(one + other, (one + other).mean() / 2) * 2
    # The median ignores a zinger.
    spread = np.median(np.abs(_smooth(change))) / MEDIAN_OF_NORMAL
    return bool(spread > _CHANGED * noise_level(change) / math.sqrt(_SMOOTHING) + _LEAST_CHANGE)


def _edge_sums(frames: Array) -> Array:
    """The totals at the detector's two edges, as (frame, row, edge)."""
    width = frames.shape[2] // _EDGE_BANDS
    edges = (frames[..., :width], frames[..., -width:])
    return np.stack([np.nan_to_num(edge.astype(np.float64)).sum(axis=2) for edge in edges], axis=2)


def _unsteadiness(views: Array, flats: Array) -> float:
    """How much the transmission varies over the views."""
    return float((views / np.maximum(flats, 1e-300)).std(axis=0).sum())


_PILED_SHARE = 0.005  # of the values; fewer at the very top may be zingers or stuck pixels
_PILE_HEIGHT = 5  # a clipped top holds this many times as many values as the next few levels each
_NEXT_LEVELS = 5
_SPREAD_OUT = 0.1  # stuck pixels fill their columns; a clipped top must reach this share of them
_NOISY = 0.25  # of a photon counter's noise; clean simulations with no noise have all their air at one value
_ABOVE_ROUNDING = 0.45  # one step of 8 bits stands for many photons, so there any noise counts


def saturation(frames: Array) -> tuple[float, float] | None:
    """Return the value at which the detector clips, and the share of the values that it clips."""
    finite = frames[np.isfinite(frames)]
    if not finite.size or (top := float(finite.max())) <= 2:  # a transmission may be cut at 1 on purpose
        return None
    at_top = frames == top
    if at_top.mean() < _PILED_SHARE or at_top.any(axis=0).mean() < _SPREAD_OUT or at_top.all():
        return None
    counts = np.unique(finite, return_counts=True)[1]
    below = frames.astype(np.float64)
    below[at_top] = np.nan
    # Noise differs both from bin to bin and from view to view, where an object is smooth in one of the two.
    rough = np.abs(np.diff(np.diff(below, 4, axis=2), 2, axis=0))
    if not np.isfinite(rough).any() or counts[-1] < _PILE_HEIGHT * counts[-1 - _NEXT_LEVELS : -1].mean():
        return None
    noise = np.nanquantile(rough, 0.25) / (0.32 * math.sqrt(70 * 6))  # 0.32: that quantile of |x| for a normal x
    least = _ABOVE_ROUNDING if top < 2**8 else _NOISY * math.sqrt(top - finite.min()) / 2
    return (top, float(at_top.mean())) if noise > least else None
