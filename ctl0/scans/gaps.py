"""Values for masked rays, so that methods without ray weights see no holes."""

import numpy as np

from .._checks import Array


def fill_gaps(stack: Array, masked: Array, angles_rad: Array) -> None:
    """Interpolate the `masked` values of a ``(view, row, bin)`` stack in place, each row by itself.

    A gap is bridged along the detector, a wholly masked view from the views next to it in angle.
    """
    order = np.argsort(angles_rad, kind="stable")
    for row in np.flatnonzero(masked.any(axis=(0, 2))):
        sinogram, gaps = stack[:, row], masked[:, row]
        lost = np.asarray(gaps.all(axis=1))
        broken = gaps.any(axis=1)
        sinogram[broken] = bridge(sinogram[broken], gaps[broken])
        if lost.any():
            by_angle = sinogram[order].T
            sinogram[order] = bridge(by_angle, np.broadcast_to(lost[order], by_angle.shape)).T


def bridge(lines: Array, gaps: Array) -> Array:
    """Return 2-D `lines` with their `gaps` filled linearly along the last axis; zeros where nothing is known."""
    length = lines.shape[1]
    index = np.arange(length, dtype=np.int32)
    line, at = np.nonzero(gaps)
    before = np.maximum.accumulate(np.where(gaps, -1, index), axis=1)[line, at]
    after = np.minimum.accumulate(np.where(gaps, length, index)[:, ::-1], axis=1)[line, length - 1 - at]
    before = np.where(before < 0, after, before).clip(max=length - 1)
    after = np.where(after == length, before, after)
    share = (at - before) / np.maximum(after - before, 1)
    filled = np.where(gaps, 0, lines)
    filled[line, at] = (1 - share) * filled[line, before] + share * filled[line, after]
    return filled
