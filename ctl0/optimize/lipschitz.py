"""An upper bound of ‖A‖². A power iteration will not do: it approaches the norm from below."""

import math
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

_EXACT_UP_TO = 1000
_SLACK, _RISK = 0.05, 1e-9
_ROUNDING = 1e-5


def norm_squared_bound(matrix: Any) -> float:
    """Bound ‖A‖² for an array, a sparse matrix or a ``LinearOperator``.

    A small matrix gets its largest eigenvalue. A large one, or an operator, gets Lanczos's estimate
    over 1 − ε: after k steps from a random start, the chance that the estimate is short by a factor
    1 − ε is at most 1.648 √n exp(−√ε (2k − 1)), whatever the matrix (Kuczyński and Woźniakowski).
    """
    wide = matrix if matrix.shape[0] <= matrix.shape[1] else matrix.T
    size = wide.shape[0]
    steps = math.ceil((math.log(1.648 * math.sqrt(size) / _RISK) / math.sqrt(_SLACK) + 1) / 2)
    if not isinstance(wide, LinearOperator) and size <= _EXACT_UP_TO:
        wide = wide.astype(np.float64, copy=False)
        gram = (wide @ wide.T).toarray() if scipy.sparse.issparse(wide) else wide @ wide.T
        return float(np.linalg.eigvalsh(gram)[-1]) * (1 + _ROUNDING)
    return _lanczos(wide, steps) / (1 - _SLACK) * (1 + _ROUNDING)


def _lanczos(wide: Any, steps: int) -> float:
    vector = np.random.default_rng(0).standard_normal(wide.shape[0])
    vector, previous = vector / np.linalg.norm(vector), 0 * vector
    precision = np.float32 if wide.dtype == np.float32 else np.float64
    diagonal, beside = [], [0.0]
    for _ in range(steps):
        product = wide @ (wide.T @ vector.astype(precision)) - beside[-1] * previous
        diagonal.append(product @ vector)
        product -= diagonal[-1] * vector
        if not math.isfinite(length := float(np.linalg.norm(product))):
            raise ValueError("matrix must be finite, and its product with a vector is not")
        if length <= 1e-14 * max(diagonal):
            break
        beside.append(length)
        vector, previous = product / length, vector
    return float(scipy.linalg.eigvalsh_tridiagonal(diagonal, beside[1 : len(diagonal)])[-1])
