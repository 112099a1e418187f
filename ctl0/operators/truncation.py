"""Continue views that the detector cuts off. Left as they are, they draw a bright rim."""

import numpy as np

from .._checks import Array
from ..geometry.coverage import is_offset_axis
from ..geometry.rays import Rays

LONGEST_TAIL = 2 / 3  # of the detector's width
_FLATTEST = 0.92  # a view's end over its median; nearer 1, a cylinder's radius is no longer told by it


def _cut_off_ends(sinogram: Array, rays: Rays) -> Array:
    """The value at each view's two ends, shape (view, 2), or zeros on a side where the object ends in air."""
    depth = max(1, min(3, rays.bins // 4))
    ends = np.stack([sinogram[:, :depth].mean(axis=1), sinogram[:, -depth:].mean(axis=1)], axis=1)
    # Air scatters about zero, so its lowest value tells the noise.
    noise = max(-float(ends.min()), 0.0)
    is_cut = np.quantile(ends, 0.9, axis=0) > max(0.05 * float(np.abs(sinogram).max()), 1.5 * noise)
    if is_offset_axis(rays):  # the other half turn sees what lies past the short side
        is_cut[int(rays.center > (rays.bins - 1) / 2)] = False
    return np.maximum(ends, 0).astype(np.float64) * is_cut


def tails(sinogram: Array, rays: Rays, share: float = LONGEST_TAIL) -> tuple[Array, Array]:
    """Return guesses for the bins before the first and after the last; they have no columns where none are needed.

    A view falls from its end like the edge of a cylinder's shadow.
    Since every view holds the same total, all tails are then stretched to meet it; the less a view is cut,
    the more it says about that total. None is longer than a `share` of the detector's width.
    """
    ends, longest = _cut_off_ends(sinogram, rays), int(rays.bins * share)
    if not ends.any() or not longest:
        return sinogram[:, :0], sinogram[:, :0]
    middle = np.maximum(np.median(sinogram, axis=1, keepdims=True), ends) + 1e-300
    lengths = np.minimum(rays.bins / 2 * (1 / np.sqrt(1 - np.minimum(ends / middle, _FLATTEST) ** 2) - 1), longest)
    if lengths.any() and not is_offset_axis(rays):
        seen, guessed = sinogram.sum(axis=1, dtype=np.float64), 2 / 3 * (ends * lengths).sum(axis=1)
        doubt = guessed / guessed.max() + 0.01
        total = max(np.average(seen + guessed, weights=doubt**-2), seen.max())
        stretch = (total - seen) / np.maximum(guessed, 1e-9 * guessed.max())
        lengths = np.minimum(lengths * stretch[:, None], longest)

    def tail(side: int) -> Array:
        distance = np.arange(1, longest * ends[:, side].any() + 1)
        fall = np.maximum(1 - distance / (lengths[:, side, None] + 1e-9), 0)
        return (ends[:, side, None] * np.sqrt(fall)).astype(sinogram.dtype)

    return tail(0)[:, ::-1], tail(1)
