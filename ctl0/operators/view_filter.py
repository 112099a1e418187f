"""The filter of filtered back-projection."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .. import _checks
from .._checks import Array
from .._kernels.threads import fft_workers, for_each
from ..geometry.coverage import ray_shares
from ..geometry.grid import Grid
from ..geometry.rays import FanRays, Rays
from .truncation import tails

# Windows on the ramp, over frequency in cycles per bin.
FILTERS: dict[str, Callable[[Array], Array]] = {
    "ram-lak": np.ones_like,
    "shepp-logan": np.sinc,
    "cosine": lambda frequency: np.cos(np.pi * frequency),
    "hamming": lambda frequency: 0.54 + 0.46 * np.cos(2 * np.pi * frequency),
    "hann": lambda frequency: 0.5 + 0.5 * np.cos(2 * np.pi * frequency),
}


class ViewFilter:
    """FBP's filter. It weights each ray by the arc that it covers, and continues views that are cut off."""

    def __init__(self, rays: Rays, grid: Grid, filter: str, dtype: np.dtype[Any]) -> None:
        self._rays, self._dtype = rays, dtype
        self._window = FILTERS[_checks.choice("filter", filter, FILTERS)]
        weights = ray_shares(rays) * np.cos(rays.view_lines()[0]) / rays.bin_size_at_axis
        self._weights = np.broadcast_to(weights.astype(dtype), (rays.views, rays.bins))
        self._responses: dict[int, Array] = {}
        # The filtered view is needed wherever a pixel lands, also beside the detector.
        reach = grid.reach / rays.bin_size_at_axis / math.sqrt(max(1 - (grid.reach / rays.clear_radius) ** 2, 0.1))
        beyond = max(reach - rays.center, reach + rays.center - rays.bins + 1, 0)
        self.least_margin = math.ceil(min(beyond, 2 * rays.bins)) + 2

    def __call__(self, sinogram: Array) -> tuple[Array, int]:
        """Return the filtered views without their shifts, and the number of bins that each side has gained."""
        from scipy import fft

        rays, weights, bins = self._rays, self._weights, self._rays.bins
        before, after = tails(sinogram, rays)
        tail = max(before.shape[1], after.shape[1])
        moved = 0 if rays.shifts is None else math.ceil(np.abs(rays.shifts).max())
        margin = max(self.least_margin, tail) + moved
        length = fft.next_fast_len(2 * (bins + tail + margin), real=True)
        padded = np.zeros((rays.views, length), self._dtype)
        np.multiply(sinogram, weights, out=padded[:, margin : margin + bins])
        padded[:, margin - before.shape[1] : margin] = before * weights[:, :1]
        padded[:, margin + bins : margin + bins + after.shape[1]] = after * weights[:, -1:]
        workers = fft_workers(padded.size)
        spectrum = fft.rfft(padded, overwrite_x=True, workers=workers)
        spectrum *= self._response(length)
        return fft.irfft(spectrum, length, overwrite_x=True, workers=workers)[:, : bins + 2 * margin], margin

    def _response(self, length: int) -> Array:
        from scipy import fft

        if length not in self._responses:
            frequency, shifts = fft.rfftfreq(length), self._rays.shifts
            response = fft.rfft(ramp_kernel(length, self._rays)).real * self._window(frequency)
            if shifts is not None:  # a phase moves each view back without blurring it
                response = response * np.exp(2j * np.pi * shifts[:, None] * frequency)
            self._responses[length] = response.astype(np.result_type(self._dtype, np.complex64))
        return self._responses[length]


def ramp_kernel(length: int, rays: Rays) -> Array:
    """The ramp sampled in space. Sampling |ω| instead would lose the image's mean."""
    distance = np.minimum(np.arange(length), length - np.arange(length))
    kernel = -(distance % 2) / (np.pi * np.maximum(distance, 1)) ** 2
    kernel[0] = 0.25
    if isinstance(rays, FanRays) and rays.detector == "curved":
        # It samples equal angles γ, which turns the ramp's 1/γ² into 1/sin²γ. The cap keeps clear of sin γ = 0.
        angle = distance * rays.bin_size / rays.source_to_detector
        kernel /= np.sinc(np.minimum(angle / np.pi, 0.9)) ** 2
    return kernel


def filter_each_row(back_project: Callable[..., None], data: Array, rays: Rays, grid: Grid, filter: str) -> Array:
    """FBP where each row is a slice of its own. `back_project` takes (filtered views, rays, grid, out)."""
    view_filter, volume = ViewFilter(rays, grid, filter, data.dtype), np.empty(grid.shape, data.dtype)

    def reconstruct(row: int) -> None:
        filtered, margin = view_filter(data[:, row])
        filtered[:, :2] = filtered[:, -2:] = 0
        back_project(filtered, rays.select_bins(range(-margin, rays.bins + margin)), grid, volume[row])

    for_each(reconstruct, range(len(volume)))
    return volume
