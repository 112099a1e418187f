"""The ramp filter F that makes AᵀFA nearly the identity, as in FBP."""

import math

import numpy as np

from .._checks import Array
from .._kernels.threads import fft_workers
from ..geometry.coverage import arcs
from .scan_problem import ScanProblem

# The ramp levels off at this many times the gain that would invert a single view.
_CAP = 3.0
_ALONG_THE_ROWS = 0.3  # the sine of the angle up to which a filter along the rows is near enough


class Ramp:
    """Each view's arc times |frequency|, levelling off where neighbouring views no longer overlap.

    The frequency is that along the source's way. If that leaves the rows, the filter is two-dimensional.
    """

    def __init__(self, problem: ScanProblem) -> None:
        from scipy import fft

        rays, side, footprint = problem.rays, problem.grid.side, problem.footprint
        self._fft, self._bins = fft, rays.bins
        self.length = fft.next_fast_len(rays.bins + 16, real=True)
        width, frequency, travel = rays.bin_size_at_axis, fft.rfftfreq(self.length), rays.travel()
        self._crosses_rows = bool(np.abs(travel[:, 0]).max() > _ALONG_THE_ROWS)
        if self._crosses_rows:
            down, aside = travel.T[:, :, None, None]
            across_rows = down * fft.fftfreq(rays.rows)[:, None]
            frequency = across_rows + aside * frequency
            # The highest frequency along either axis is its own negative, and the filter must be real.
            frequency[:, :, -1:] = np.hypot(across_rows, aside / 2)
            frequency[:, rays.rows // 2] = np.hypot(
                across_rows[:, rays.rows // 2], aside[:, 0] * fft.rfftfreq(self.length)
            )
        frequency = np.hypot(frequency, 0.35 * width / side)
        shares = arcs(rays.angles_rad, math.pi).of_view
        if not rays.has_planes:  # views at one angle may see different voxels
            shares = np.full(rays.views, math.pi / footprint.views_of_a_voxel)
        ramp = shares[:, None, None] * frequency
        response = 1 / np.hypot(1 / ramp, footprint.longest_path / min(width, 1) / _CAP) / footprint.rows_per_slice
        self.response = response.astype(problem.data.dtype)
        self.peak = self.response.max(axis=(1, 2), keepdims=True)

    def __call__(self, sinogram: Array, views: slice = slice(None)) -> Array:
        return self.filtered(sinogram, self.response[views])[..., : self._bins]

    def filtered(self, sinogram: Array, response: Array) -> Array:
        """Pad the views with zeros to `length`, and multiply their spectra by `response`."""
        workers = fft_workers(sinogram.size)
        spectrum = self._fft.rfft(sinogram, self.length, workers=workers)
        if self._crosses_rows:
            spectrum = self._fft.fft(spectrum, axis=1, overwrite_x=True, workers=workers)
        spectrum *= response
        if self._crosses_rows:
            spectrum = self._fft.ifft(spectrum, axis=1, overwrite_x=True, workers=workers)
        return self._fft.irfft(spectrum, self.length, overwrite_x=True, workers=workers)
