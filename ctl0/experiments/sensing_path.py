"""One trial of the compressive sensing experiment: a random problem, and a solver's way down the λ path."""

import math
from typing import Any

import numpy as np
import scipy.sparse

from .._checks import Array
from ..optimize.driver import Result
from ..optimize.minimizing import minimize
from ..optimize.problem import Point
from ..optimize.smooth import LeastSquares

MATRICES = ("gaussian", "bernoulli")
PATH = np.geomspace(1, 1e-10, 200)

# The path ends once the support exceeds this share of the measurements. From there on it only fits noise.
_HOPELESS = 1 / 16


def draw_problem(kind: str, size: int, noise: float, rng: np.random.Generator) -> tuple[Array, Array, Array]:
    """Return A with m = ⌊n/4⌋ rows and unit columns, b, and the ⌊m/32⌋-sparse truth."""
    shape = size // 4, size
    if kind == "gaussian":
        matrix = rng.standard_normal(shape, np.float32)
    else:
        matrix = (2 * rng.integers(2, size=shape, dtype=np.int8) - 1).astype(np.float32)
    matrix /= np.sqrt(np.einsum("ij,ij->j", matrix, matrix))
    truth, count = np.zeros(size, np.float32), len(matrix) // 32
    truth[rng.choice(size, count, replace=False)] = rng.choice([-1, 1], count) * 10 ** rng.random(count)
    return matrix, matrix @ truth + noise * rng.standard_normal(len(matrix), np.float32), truth


class CachedLeastSquares(LeastSquares):
    """Least squares that keeps the columns of A and of AᵀA that any support has used. For one thread.

    A gradient then costs n·|support| operations and not n·m.
    """

    def __init__(self, matrix: Array, data: Array) -> None:
        super().__init__(matrix, data)
        self.cached = 0
        self.correlations = matrix.T @ self.data
        self._offset = np.concatenate([self.data, self.correlations])
        self._columns = np.empty((len(matrix) // 2, self._offset.size), matrix.dtype)
        self._slot = np.full(self.size, -1)

    def products(self, x: Array, *, direction: bool = False) -> tuple[Array, ...]:
        """Ax − b and Aᵀ(Ax − b)."""
        support = np.flatnonzero(x)
        if not self._fill(support):
            (residual,) = super().products(x, direction=direction)
            return residual, self.matrix.T @ residual
        picker = scipy.sparse.csr_array(
            (x[support], self._slot[support], [0, len(support)]), (1, len(self._columns))
        )
        both = (picker @ self._columns)[0]
        return tuple(np.split(both if direction else both - self._offset, [len(self.data)]))

    def gradient(self, point: Point) -> Array:
        return point.products[1]

    def _fill(self, support: Array) -> bool:
        """Cache the support's columns, unless there is no room for them."""
        new = support[self._slot[support] < 0]
        if self.cached + len(new) > len(self._columns):
            return False
        if len(new):
            columns, slots = self.matrix[:, new].T, self.cached + np.arange(len(new))
            self._columns[slots], self._slot[new] = np.hstack([columns, columns @ self.matrix]), slots
            self.cached += len(new)
        return True


def _solve(f: CachedLeastSquares, lam: float, start: Array, method: str, tol: float) -> Result:
    """Solvers share the cache, so a run that had to add to it is timed again."""
    cached = f.cached
    result = minimize(f, lam, start, method=method, tol=tol)
    if result.stop_reason == "interrupted":
        raise KeyboardInterrupt
    return result if f.cached == cached else _solve(f, lam, start, method, tol)


def follow_path(f: CachedLeastSquares, truth: Array, method: str, tol: float) -> dict[str, Any]:
    """Solve at each λ from the solution before, and score the one with the least extended BIC."""
    measurements, x = len(f.data), f.correlations
    seconds, steps = 0.0, []
    for lam in float(np.abs(f.correlations).max()) ** 2 * PATH:
        result = _solve(f, lam, x, method, tol)
        x, seconds = result.x, seconds + result.seconds
        nonzeros, misfit = np.count_nonzero(x), float(np.mean(f.products(x)[0].astype(np.float64) ** 2))
        criterion = measurements * math.log(misfit + 1e-300) + nonzeros * math.log(measurements * f.size**2)
        steps.append(
            {
                "criterion": criterion,
                "iterations": result.iterations,
                "lam": lam,
                "relative_error": float(np.linalg.norm(x - truth) / np.linalg.norm(truth)),
                "exact_support": np.array_equal(x != 0, truth != 0),
            }
        )
        if nonzeros > _HOPELESS * measurements:
            break
    chosen = min(steps, key=lambda step: step["criterion"])
    return {
        "iterations": sum(step["iterations"] for step in steps),
        "seconds": seconds,
        **{name: chosen[name] for name in ("relative_error", "exact_support", "lam")},
        "exact_lams": sum(step["exact_support"] for step in steps),
        "path_length": len(steps),
    }
