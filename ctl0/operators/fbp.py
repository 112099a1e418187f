"""Filtered back-projection."""

import math
from collections.abc import Callable

import numpy as np

from .. import _checks
from .._checks import Array
from ..geometry import FanBeam, Geometry
from .coverage import ray_shares
from .truncation import tails

# Windows on the ramp, over frequency in cycles per bin.
FILTERS: dict[str, Callable[[Array], Array]] = {
    "ram-lak": np.ones_like,
    "shepp-logan": np.sinc,
    "cosine": lambda frequency: np.cos(np.pi * frequency),
    "hamming": lambda frequency: 0.54 + 0.46 * np.cos(2 * np.pi * frequency),
    "hann": lambda frequency: 0.5 + 0.5 * np.cos(2 * np.pi * frequency),
}


def fbp(sinogram: Array, geometry: Geometry, filter: str = "ram-lak") -> Array:
    """Reconstruct one checked (view, bin) sinogram, in its own precision.

    Each ray is weighted by the arc that it covers. Views that the detector cuts off are continued.
    """
    from scipy import fft

    window = FILTERS[_checks.choice("filter", filter, FILTERS)]
    bins, dtype = geometry.bins, sinogram.dtype
    weights = ray_shares(geometry) * np.cos(geometry.rays()[0]) / geometry.bin_size_at_axis
    weights = np.broadcast_to(weights.astype(dtype), sinogram.shape)
    before, after = tails(sinogram, geometry)

    # The filtered view is needed wherever a pixel lands, also beside the detector.
    x, y = geometry.pixel_positions()
    reach = math.hypot(np.abs(x).max(), np.abs(y).max()) / geometry.bin_size_at_axis
    beside = math.ceil(min(max(reach - geometry.center, reach + geometry.center - bins + 1, 0), 2 * bins)) + 2
    tail = max(before.shape[1], after.shape[1])
    margin = max(beside, tail)
    length = fft.next_fast_len(2 * (bins + tail + margin), real=True)
    padded = np.zeros((geometry.views, length), dtype)
    np.multiply(sinogram, weights, out=padded[:, margin : margin + bins])
    padded[:, margin - before.shape[1] : margin] = before * weights[:, :1]
    padded[:, margin + bins : margin + bins + after.shape[1]] = after * weights[:, -1:]

    response = fft.rfft(_ramp_kernel(length, geometry)).real * window(fft.rfftfreq(length))
    spectrum = fft.rfft(padded, overwrite_x=True)
    spectrum *= response.astype(dtype)
    filtered = fft.irfft(spectrum, length, overwrite_x=True)[:, : bins + 2 * margin]
    filtered[:, :2] = filtered[:, -2:] = 0
    if isinstance(geometry, FanBeam):
        return _smear_fan(filtered.copy(), geometry, geometry.center + margin)
    return _smear_parallel(filtered, geometry, geometry.center + margin)


def _ramp_kernel(length: int, geometry: Geometry) -> Array:
    """The ramp sampled in space. Sampling |ω| instead would lose the image's mean."""
    distance = np.minimum(np.arange(length), length - np.arange(length))
    kernel = -(distance % 2) / (np.pi * np.maximum(distance, 1)) ** 2
    kernel[0] = 0.25
    if isinstance(geometry, FanBeam) and geometry.detector == "curved":
        angle = distance * geometry.bin_size / geometry.source_to_detector
        kernel /= np.sinc(np.minimum(angle / np.pi, 0.9)) ** 2
    return kernel


def _smear_parallel(filtered: Array, geometry: Geometry, center: float) -> Array:
    from .._kernels.shear import TILE, transpose
    from .._kernels.simd import aligned_zeros, whole_registers
    from .._kernels.smear import smear_parallel
    from .._kernels.threads import in_parallel

    size, pixel = geometry.image_size, geometry.pixel_size / geometry.bin_size
    cos, sin = np.cos(geometry.angles_rad), np.sin(geometry.angles_rad)
    y_center, x_center = geometry.image_center
    origin = center + pixel * (y_center * sin - x_center * cos)
    steep = np.abs(cos) >= np.abs(sin)
    along, across = np.where(steep, cos, -sin), np.where(steep, -sin, cos)
    position = np.stack([origin, pixel * along, across / along], axis=1)
    rows, columns = aligned_zeros((2, size, whole_registers(size, filtered.dtype)), filtered.dtype)
    for views, lines in ((np.flatnonzero(steep), rows), (np.flatnonzero(~steep), columns)):
        pairs = np.append(views, views[: len(views) % 2])
        samples = filtered[pairs]
        samples[len(views) :] = 0
        in_parallel(smear_parallel, size, samples, position[pairs], lines, cost_ns=0.2 * len(views) * size * size)
    rows, columns = rows[:, :size], columns[:, :size]
    in_parallel(transpose, -(-size // TILE), columns, rows, True, cost_ns=2 * rows.size)
    return rows.copy()


def _smear_fan(filtered: Array, geometry: FanBeam, center: float) -> Array:
    from .._kernels.smear import smear_fan
    from .._kernels.threads import in_parallel

    image = np.empty(geometry.image_shape, filtered.dtype)
    in_parallel(
        smear_fan,
        len(image),
        filtered,
        geometry.angles_rad,
        *geometry.pixel_positions(),
        geometry.source_to_axis,
        geometry.source_to_detector / geometry.bin_size,
        center,
        geometry.detector == "curved",
        image,
        cost_ns=5.0 * geometry.views * image.size,
    )
    return image
