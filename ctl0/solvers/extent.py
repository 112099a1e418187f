"""Where the object can be, as far as the data tell."""

import math

import numpy as np

from .._checks import Array
from ..geometry.coverage import is_offset_axis
from ..geometry.grid import Grid
from ..geometry.rays import Rays
from ..operators.truncation import LONGEST_TAIL, tails

# An object that still reaches the detector's end gets a grid this much wider.
_GROWTH = 1.15
# A cone's wider grid is also taller, and all its rows must share it. So it gets shorter tails, and grows less.
_LONGEST_CONE_TAIL, _CONE_GROWTH = 0.16, 1.05
# Guessed rays only settle what the measured ones leave open.
_GUESS_WEIGHT = 0.001
# A fan that opens more than this to one side is not continued, since it must stay under 90°.
_WIDEST_FAN_RAD = math.radians(35)
# A ray crosses the object if it exceeds this share of the longest path, by this many deviations of the noise.
_FAINTEST, _DEVIATIONS = 0.03, 2
# The grid grows only for an object that sticks out by more than this many pixels; less may be its blurred rim.
OVERHANG = 3
_CLOSE_VIEWS = 24  # or more


def continued(data: Array, weights: Array | None, rays: Rays) -> tuple[Array, Array | None, Rays]:
    """Widen a detector that cuts the object off. Otherwise matter gathers at the rim of its field."""
    share = _LONGEST_CONE_TAIL if rays.crosses_slices else LONGEST_TAIL
    guesses = [tails(data[:, row], rays, share) for row in range(rays.rows)]
    left, right = (max(guess[side].shape[1] for guess in guesses) for side in (0, 1))
    if left + right == 0 or np.abs(rays.lines()[0]).max() > _WIDEST_FAN_RAD:
        return data, weights, rays
    padding = (0, 0), (0, 0), (left, right)
    wide, end = np.pad(data, padding), left + rays.bins
    for row, (before, after) in enumerate(guesses):
        wide[:, row, left - before.shape[1] : left], wide[:, row, end : end + after.shape[1]] = before, after
    weights = np.pad(np.ones_like(data) if weights is None else weights, padding, constant_values=_GUESS_WEIGHT)
    return wide, weights, rays.select_bins(range(-left, rays.bins + right))


def crosses_the_object(data: Array, noise: float) -> Array:
    """Mark the rays that plainly do."""
    from scipy.ndimage import uniform_filter1d

    averaged = np.abs(uniform_filter1d(data, 5, axis=-1))
    return averaged > _FAINTEST * averaged.max() + _DEVIATIONS * noise


def object_rays(data: Array, noise: float) -> Array:
    """Mark, as (view, bin), the rays that plainly cross the object in some row."""
    return np.asarray(crosses_the_object(data, noise).any(axis=1))


def _rays_of(rays: Rays, bins: Array) -> tuple[Array, Array]:
    """The angle of the normal, and the offset, of the rays at `bins`, which has a line for each view."""
    tilt, offset = (
        np.take_along_axis(np.broadcast_to(part, (rays.views, rays.bins)), bins, axis=1)
        for part in rays.view_lines()
    )
    return rays.angles_rad[:, None] - tilt, offset


def _open_sides(crossing: Array) -> tuple[bool, bool]:
    """Whether the object runs past the first bin, and past the last, in some view."""
    ends = crossing[:, [0, -1]]
    # Matter shows in the next view too, unless that is far off. A spot on the detector does not.
    first, last = (ends[1:] & ends[:-1] if len(ends) >= _CLOSE_VIEWS else ends).T
    return bool(first.any()), bool(last.any())


def holding_the_object(crossing: Array, rays: Rays, grid: Grid) -> tuple[range, range]:
    """The indices in y and in x of a box that holds the grid and the whole object.

    Matter outside the grid would otherwise be piled up on its rim.
    """
    (_, height, width), x, y, offset = grid.shape, grid.x, grid.y, rays.lines()[1]
    to_sides = np.array([[y[0], -y[-1]], [-x[0], x[-1]]])  # from the axis to the first and the last pixel
    first, last = _open_sides(crossing)
    if is_offset_axis(rays):  # the other half turn sees what lies past the short side
        first = last = first if -offset[0] > offset[-1] else last
    if first or last:
        growth = (_CONE_GROWTH if rays.crosses_slices else _GROWTH) * max(-offset[0], offset[-1]) - to_sides
    else:
        # How far each view's outermost rays through the object pass outside the grid.
        bins = np.stack([crossing.argmax(axis=1), rays.bins - 1 - crossing[:, ::-1].argmax(axis=1)], axis=1)
        (normal, offset), seen = _rays_of(rays, bins), crossing.any(axis=1)
        corners = np.stack([a * np.cos(normal) + b * np.sin(normal) for a in x[[0, -1]] for b in y[[0, -1]]])
        overhang = np.maximum(offset - corners.max(axis=0), corners.min(axis=0) - offset)[seen].max(initial=0)
        if overhang < OVERHANG * max(rays.bin_size_at_axis, grid.pixel_size):
            return range(height), range(width)
        # No side need pass the object's circle. Nor need a flat grid become square for a small overhang.
        to_circle = np.abs(offset[seen]).max() - to_sides
        growth = np.minimum(to_circle, max(to_circle.min(), overhang)) + 2 * grid.pixel_size
    # The corners must stay clear of the source.
    taken = np.maximum(np.abs(to_sides).max(axis=1)[::-1, None] / rays.clear_radius, math.sqrt(0.5))
    room = np.floor((rays.clear_radius * np.sqrt(1 - taken**2) - to_sides) / grid.pixel_size - 2)
    (top, bottom), (left, right) = (
        np.minimum(np.ceil(growth / grid.pixel_size), room).clip(min=0).astype(int).tolist()
    )
    return range(-top, height + bottom), range(-left, width + right)


def region(crossing: Array, rays: Rays, grid: Grid) -> Array:
    """Mark the pixels that may hold matter: if every view ends in air, nothing lies beyond its ends.

    For a full scan this is the scanned circle.
    """
    x, y = grid.x, grid.y
    left, right = np.full(len(y), -np.inf), np.full(len(y), np.inf)
    slack = grid.pixel_size + rays.bin_size_at_axis * (1 + rays.lean)
    for is_open, end, sign in zip(_open_sides(crossing), (0, -1), (-1, 1), strict=True):
        if is_open:
            continue
        normal, offset = _rays_of(rays, np.full((rays.views, 1), end))
        # Each view leaves the half plane a·X ≤ room.
        a, room = sign * np.cos(normal), sign * (offset - y * np.sin(normal)) + slack
        limit = room / np.where(np.abs(a) < 1e-9, 1e-9, a)
        right = np.minimum(right, np.where(a > -1e-9, limit, np.inf).min(axis=0))
        left = np.maximum(left, np.where(a <= -1e-9, limit, -np.inf).max(axis=0))
    return (left[:, None] <= x) & (x <= right[:, None])
