"""A true upper bound of a projector's squared norm."""

import numpy as np

from .._checks import Array
from .projector import Projector

_ROUNDING = 1e-5


def norm_squared_bound(projector: Projector, ray_weights: Array | None = None) -> float:
    """Bound the largest eigenvalue of M = Aᵀ diag(ray_weights) A from above, to about 0.1%.

    A power iteration approaches it from below. But M has no negative entry, so for any positive v it
    is at most max(Mv / v) (Collatz and Wielandt), and that bound closes in as v converges.
    """
    weights = np.ones(1) if ray_weights is None else np.asarray(ray_weights, np.float64)
    # In units where a pixel and the largest weight are 1, float32 neither overflows nor underflows.
    pixel, heaviest = projector.geometry.pixel_size, float(weights.max())
    if heaviest == 0:
        return 0.0
    weights = (weights / (heaviest * pixel)).astype(np.float32)
    vector = np.ones(projector.input_shape, np.float32)
    upper = np.inf
    for _ in range(30):
        product = projector.adjoint(weights * projector.forward(vector)) / np.float32(pixel)
        upper = min(upper, float((product / vector).max()))
        lower = np.sum(product * vector, dtype=np.float64) / np.sum(vector * vector, dtype=np.float64)
        if upper <= 1.001 * lower:
            break
        vector = np.maximum(product / product.max(), np.float32(1e-3))
    return upper * (1 + _ROUNDING) * heaviest * pixel**2
