"""Two levels read off a sinogram, which make every weight free of units: the noise's and the object's."""

import numpy as np

from .._checks import Array
from ..geometry import Geometry
from ..operators.fbp import fbp

_QUARTILE_OF_NORMAL = 0.6745


def noise_level(sinogram: Array, ray_weights: Array | None = None) -> float:
    """The noise's standard deviation, for a ray of average weight.

    Fourth differences along the detector remove the smooth part of a view, and the median ignores edges.
    """
    if sinogram.shape[1] < 5:
        return 0.0
    differences = np.abs(np.diff(sinogram.astype(np.float64), 4, axis=1)) / np.sqrt(70)
    if ray_weights is not None and ray_weights.any():
        lightest = np.lib.stride_tricks.sliding_window_view(ray_weights, 5, axis=1).min(axis=2)
        differences *= np.sqrt(lightest / ray_weights[ray_weights > 0].mean(dtype=np.float64))
    differences = differences[differences > 0]  # air that was set to zero says nothing
    return float(np.median(differences)) / _QUARTILE_OF_NORMAL if differences.size else 0.0


def object_level(sinogram: Array, geometry: Geometry) -> float:
    """The attenuation of the object's dense parts, from a smooth FBP; 0 for empty data."""
    from scipy.ndimage import gaussian_filter

    peak = float(np.abs(sinogram).max())
    if peak == 0:
        return 0.0
    image = np.abs(gaussian_filter(fbp((sinogram / peak).astype(np.float32), geometry, "hann"), 1.0))
    return peak * float(np.quantile(image[image >= 0.1 * image.max()], 0.98))
