"""SIRT: weighted least squares by diagonally scaled gradient steps, regularised by stopping early."""

import math
from collections.abc import Iterator

import numpy as np

from .._checks import Array
from ..optimize.driver import State
from .scan_problem import ScanProblem

_RELAXATION = 1.9  # SIRT converges below 2
_GRAZING = 1e-3  # of the largest sum; a ray or a pixel with less takes no part


def sirt(problem: ScanProblem) -> Iterator[State]:
    """u ← u + 1.9·C·AᵀR(b − Au), where R and C hold the reciprocal row and column sums of A."""
    bounds = problem.bounds()
    region = bounds.region.astype(bounds.dtype, order="C")
    weights = np.ones_like(problem.data) if problem.weights is None else problem.weights
    by_ray = weights * _reciprocal(problem.forward(region))
    by_pixel = _RELAXATION * region * _reciprocal(problem.adjoint(weights, np.empty_like(region)))
    if problem.start is not None:
        image = bounds.clip(problem.first_iterate())
    else:
        image = bounds.clip(_blurred_fdk(problem)) if problem.rays.crosses_slices else np.zeros_like(region)
    projected = problem.forward(image)
    while True:
        previous, residual = image, by_ray * (problem.data - projected)
        image = previous + by_pixel * problem.adjoint(residual, np.empty_like(image))
        np.clip(image, bounds.lowest, bounds.highest, out=image)
        projected = problem.forward(image)
        moved, size = (np.square(part).sum(dtype=np.float64) for part in (image - previous, previous))
        yield State(image, math.sqrt(moved / max(1.0, size)), problem.data_term(projected))


def _reciprocal(sums: Array) -> Array:
    return np.divide(1, sums, out=np.zeros_like(sums), where=sums > _GRAZING * sums.max())


def _blurred_fdk(problem: ScanProblem) -> Array:
    """Few views see a cone's end slices, so from zero they stay dark. The blur leaves none of FDK's streaks."""
    from scipy.ndimage import gaussian_filter

    width = max(1, problem.grid.side / problem.rays.views / 2)
    return gaussian_filter(problem.first_iterate(), (0, width, width))
