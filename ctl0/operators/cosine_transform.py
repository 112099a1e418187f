"""The cosine transform of each slice. It turns a convolution with mirrored edges into a product."""

import numpy as np

from .._checks import Array
from .._kernels.threads import fft_workers


def to_cosines(volume: Array, overwrite: bool = False) -> Array:
    from scipy import fft

    workers = fft_workers(volume.size)
    return np.asarray(fft.dctn(volume, axes=(1, 2), norm="ortho", overwrite_x=overwrite, workers=workers))


def from_cosines(spectrum: Array, overwrite: bool = False) -> Array:
    """The inverse, which is also the transpose."""
    from scipy import fft

    workers = fft_workers(spectrum.size)
    return np.asarray(fft.idctn(spectrum, axes=(1, 2), norm="ortho", overwrite_x=overwrite, workers=workers))


def squared_frequency(shape: tuple[int, ...]) -> Array:
    """|ω|² of each cosine (y, x), with ω in cycles a pixel."""
    down, along = (np.square(np.arange(size, dtype=np.float32) / (2 * size)) for size in shape[-2:])
    return np.asarray(down[:, None] + along)
