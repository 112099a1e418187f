"""Values for masked rays, so that methods without ray weights see no holes."""

import numpy as np

from .._checks import Array

ROW_REACH = 2  # a lost row is made from rows no farther off
_GUESS_WEIGHT = 0.25


def fill_gaps(stack: Array, masked: Array, angles_rad: Array) -> None:
    """Interpolate the `masked` values of a ``(view, row, bin)`` stack in place, each row by itself.

    A gap is bridged along the detector, a wholly masked view from the views next to it in angle.
    """
    order = np.argsort(angles_rad, kind="stable")
    for row in np.flatnonzero(masked.any(axis=(0, 2))):
        sinogram, gaps = stack[:, row], masked[:, row]
        lost = np.asarray(gaps.all(axis=1))
        _bridge_in_place(sinogram, gaps)
        if lost.any():
            by_angle = sinogram[order].T
            _bridge_in_place(by_angle, np.broadcast_to(lost[order], by_angle.shape))
            sinogram[order] = by_angle.T


def fill_rows(stack: Array, weights: Array) -> None:
    """Interpolate short runs of wholly masked rows in place. Left empty, each would be a crack.

    A slice of a stack has no other rays, so they get a share of their neighbours' weight.
    """
    is_lost = ~weights.any(axis=(0, 2))
    kept = np.flatnonzero(~is_lost)
    for row in np.flatnonzero(is_lost):
        near = kept[np.abs(kept - row) <= ROW_REACH]
        if ends := [*near[near < row][-1:], *near[near > row][:1]]:
            shares = 1 / np.abs(np.subtract(ends, row))
            stack[:, row] = np.average(stack[:, ends], axis=1, weights=shares)
            weights[:, row] = _GUESS_WEIGHT * weights[:, ends].min(axis=1)


def bridge(lines: Array, gaps: Array) -> Array:
    """Return 2-D `lines` with their `gaps` filled linearly along the last axis; zeros where nothing is known."""
    _bridge_in_place(filled := lines.copy(), gaps)
    return filled


def _bridge_in_place(lines: Array, gaps: Array) -> None:
    """Gaps are few, so the work goes by their runs and not by all values."""
    length, places = lines.shape[1], np.flatnonzero(gaps)
    line, at = np.divmod(places, length)
    starts = np.flatnonzero((np.diff(places, prepend=-2) > 1) | (at == 0))
    sizes = np.diff(starts, append=len(places))
    before, after = np.repeat(at[starts] - 1, sizes), np.repeat(at[starts] + sizes, sizes)
    before = np.where(before < 0, after, before).clip(max=length - 1)
    after = np.where(after == length, before, after)
    share = (at - before) / np.maximum(after - before, 1)
    lines[line, at] = 0
    lines[line, at] = (1 - share) * lines[line, before] + share * lines[line, after]
