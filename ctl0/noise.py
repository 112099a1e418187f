"""Noise in sinograms: measure it, or add it to simulated ones."""

import math

import numpy as np
from numpy.typing import ArrayLike

from . import _checks
from ._checks import Array
from ._kernels.ranks import median

# NumPy cannot draw Poisson counts with a mean near 2**63.
_MAX_COUNT = 1e18
# The median of |x| for a normal x of deviation 1.
MEDIAN_OF_NORMAL = 0.6745


def noise_level(values: Array, ray_weights: Array | None = None, *, order: int = 4) -> float:
    """Estimate the standard deviation of white noise, for a ray of average weight.

    Differences of this `order` along the last axis remove the smooth part of a view, and the median
    ignores edges. A lower order works on fewer bins, and takes more of the object's curvature for noise.
    """
    if values.shape[-1] <= order:
        return 0.0
    differences = np.abs(np.diff(values.astype(np.float64), order)) / math.sqrt(math.comb(2 * order, order))
    if ray_weights is not None and ray_weights.any():
        lightest = np.lib.stride_tricks.sliding_window_view(ray_weights, order + 1, axis=-1).min(axis=-1)
        differences *= np.sqrt(lightest / ray_weights[ray_weights > 0].mean(dtype=np.float64))
    differences = differences[differences > 0]  # air that was set to zero says nothing
    return float(median(differences)) / MEDIAN_OF_NORMAL if differences.size else 0.0


def _generator(seed: int) -> np.random.Generator:
    return np.random.default_rng(_checks.integer("seed", seed, at_least=0))


def add_gaussian_noise(sinogram: ArrayLike, level: float, *, seed: int = 0) -> Array:
    """Return a copy with white noise of standard deviation ``level * max|sinogram|``.

    The paper's experiment has ``level=0.01``. The same `seed` gives the same noise.
    """
    clean = _checks.real_array("sinogram", sinogram)
    deviation = _checks.number("level", level, at_least=0) * np.abs(clean).max()
    return (clean + deviation * _generator(seed).standard_normal(clean.shape)).astype(clean.dtype)


def add_photon_noise(sinogram: ArrayLike, photons: float, *, scale: float = 1.0, seed: int = 0) -> Array:
    """Return line integrals as a photon counter would measure them.

    A ray with line integral p counts N ~ Poisson(photons · exp(−scale · p)) and gives
    −log(N / photons) / scale. A ray that counts nothing is given half a photon.

    Parameters
    ----------
    sinogram : array_like
        Line integrals, of any shape.
    photons : float
        The mean count of a ray through air.
    scale : float
        Turns the sinogram into optical depth. With a phantom whose values are near 1 per pixel,
        ``2 / sinogram.max()`` lets 14% of the photons through its thickest part.
    seed : int
        The same seed gives the same noise.

    Returns
    -------
    ndarray
        In the sinogram's unit. ``exp(-scale * result)`` is proportional to the counts, and so serves
        as ``ray_weights``.
    """
    clean = _checks.real_array("sinogram", sinogram)
    photons = _checks.number("photons", photons, above=0)
    scale = _checks.number("scale", scale, above=0)
    with np.errstate(over="ignore"):
        expected = photons * np.exp(-scale * clean.astype(np.float64))
    if expected.max() > _MAX_COUNT:
        raise ValueError(f"photons={photons:g} gives counts of {expected.max():g}; the limit is {_MAX_COUNT:g}")
    counts = _generator(seed).poisson(expected)
    dark = np.mean(counts == 0)
    if dark > 0.01:
        _checks.warn(f"{dark:.0%} of the rays counted no photon; raise photons, or lower scale")
    return (-np.log(np.maximum(counts, 0.5) / photons) / scale).astype(clean.dtype)
