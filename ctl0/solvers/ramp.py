"""The ramp filter F that makes AᵀFA nearly the identity, as in FBP."""

import math

import numpy as np

from .._checks import Array
from .._kernels.threads import fft_workers
from ..geometry.coverage import arcs
from .scan_problem import ScanProblem

# The ramp levels off at this many times the gain that would invert a single view.
_CAP = 3.0


class Ramp:
    """Each view's arc times |frequency|, levelling off where neighbouring views no longer overlap."""

    def __init__(self, problem: ScanProblem) -> None:
        from scipy import fft

        rays, side = problem.rays, problem.grid.side
        self._fft, self._bins = fft, rays.bins
        self.length = fft.next_fast_len(rays.bins + 16, real=True)
        width = rays.bin_size_at_axis
        frequency = np.hypot(fft.rfftfreq(self.length), 0.35 * width / side)
        ramp = arcs(rays.angles_rad, math.pi).of_view[:, None, None] * frequency
        response = 1 / np.hypot(1 / ramp, side / min(width, 1) / _CAP) / problem.footprint.rows_per_slice
        self.response = response.astype(problem.data.dtype)
        self.peak = self.response.max(axis=-1, keepdims=True)

    def __call__(self, sinogram: Array, views: slice = slice(None)) -> Array:
        return self.filtered(sinogram, self.response[views])[..., : self._bins]

    def filtered(self, sinogram: Array, response: Array) -> Array:
        """Pad the views with zeros to `length`, and multiply their spectra by `response`."""
        workers = fft_workers(sinogram.size)
        spectrum = self._fft.rfft(sinogram, self.length, workers=workers)
        spectrum *= response
        return self._fft.irfft(spectrum, self.length, overwrite_x=True, workers=workers)
