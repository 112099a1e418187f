"""A true upper bound of a projector's squared norm."""

import numpy as np

from .._checks import Array
from .base import Operator

_ROUNDING = 1e-5


def norm_squared_bound(projector: Operator, ray_weights: Array | None = None) -> float:
    """Bound the largest eigenvalue of M = Aᵀ diag(ray_weights) A from above, to about 0.1%.

    A power iteration approaches it from below. But M has no negative entry, so for any positive v it
    is at most max(Mv / v) (Collatz and Wielandt), and that bound closes in as v converges.
    """
    weights = np.ones(1) if ray_weights is None else np.asarray(ray_weights, np.float64)
    vector = np.ones(projector.input_shape, np.float32)
    # In units where the longest ray and the largest weight are 1, float32 neither overflows nor underflows.
    longest, heaviest = float(projector.forward(vector).max()), float(weights.max())
    if longest * heaviest <= 0:
        return 0.0
    weights = (weights / (heaviest * longest)).astype(np.float32)
    upper = np.inf
    for _ in range(30):
        product = projector.adjoint(weights * projector.forward(vector)) / np.float32(longest)
        upper = min(upper, float((product / vector).max()))
        lower = np.sum(product * vector, dtype=np.float64) / np.sum(vector * vector, dtype=np.float64)
        if upper <= 1.001 * lower:
            break
        vector = np.maximum(product / product.max(), np.float32(1e-3))
    return upper * (1 + _ROUNDING) * heaviest * longest**2
