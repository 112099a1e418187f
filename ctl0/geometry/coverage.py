"""Which lines a scan measures, and how often."""

import math
from typing import NamedTuple

import numpy as np

from .._checks import Array
from .rays import Rays

_SAME_ANGLE = 1e-6


class Arcs(NamedTuple):
    """The arc that each view stands for, and the stretch of the period that they cover together."""

    of_view: Array
    start: float
    length: float
    complete: bool
    distinct: int


def arcs(angles_rad: Array, period: float) -> Arcs:
    """Give each view half of the gap on either side. Repeats share, and a missing wedge goes to nobody."""
    folded = np.mod(angles_rad + _SAME_ANGLE, period)
    order = np.argsort(folded)
    is_new = np.diff(folded[order], prepend=-1) > _SAME_ANGLE
    group = np.empty(len(order), int)
    group[order] = np.cumsum(is_new) - 1
    distinct = folded[order][is_new] - _SAME_ANGLE
    gaps = np.diff(distinct, append=distinct[0] + period)
    # Random angles leave gaps of about ln n times the mean, which are no wedge.
    widest = int(gaps.argmax())
    usual = (period - gaps[widest]) / max(len(gaps) - 1, 1)
    limit = min(max(usual * (5 + math.log(len(gaps))), math.radians(15)), math.radians(150))
    wedges = (gaps > limit) & (len(gaps) > 1)
    if wedges.any():
        gaps[wedges] = gaps[~wedges].mean() if not wedges.all() else limit
    shares = (gaps + np.roll(gaps, 1)) / 2 / np.bincount(group)
    start = distinct[(widest + 1) % len(gaps)] - gaps[widest] / 2
    return Arcs(shares[group], start, usual * (len(gaps) - 1) + gaps[widest], not wedges.any(), len(gaps))


def is_offset_axis(rays: Rays) -> bool:
    """Whether a full turn makes up for a detector that stands to one side of the axis."""
    off_centre = abs(rays.center - (rays.bins - 1) / 2) > 0.05 * rays.bins
    return off_centre and rays.views > 2 and arcs(rays.angles_rad, 2 * math.pi).complete


def _ramp_up(distance: Array, width: float) -> Array:
    return np.sin(np.pi / 2 * np.clip(distance / width, 0, 1)) ** 2


def ray_shares(rays: Rays) -> Array:
    """The angle, in radians, that each ray stands for; it broadcasts to (view, bin).

    Where a line is measured twice, its two rays share it in proportions that change smoothly towards
    the ends of the detector and of the arc, so that the ramp filter meets no step.
    """
    if rays.opposite_views_mirror and not is_offset_axis(rays):
        return arcs(rays.angles_rad, math.pi).of_view[:, None]
    turn = arcs(rays.angles_rad, 2 * math.pi)
    tilt = rays.lines()[0]
    overlap = max(min(rays.center, rays.bins - 1 - rays.center), 0) + 1

    def trust(angle: Array, bin_index: Array) -> Array:
        across = _ramp_up(bin_index + 1, overlap) * _ramp_up(rays.bins - bin_index, overlap)
        if turn.complete:
            return across
        along = np.mod(angle - turn.start, 2 * math.pi)
        return across * _ramp_up(np.minimum(along, turn.length - along), math.radians(20))

    angle, bin_index = rays.angles_rad[:, None], np.arange(rays.bins)
    own = trust(angle, bin_index) + 1e-12
    twin = trust(angle + math.pi - 2 * tilt, 2 * rays.center - bin_index)
    return turn.of_view[:, None] * own / (own + twin)
