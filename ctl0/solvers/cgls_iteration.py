"""CGLS: conjugate gradients on the normal equations, regularised by stopping early."""

import math
from collections.abc import Iterator

import numpy as np

from ..optimize.driver import State
from ..optimize.problem import dot
from .scan_problem import ScanProblem


def cgls(problem: ScanProblem) -> Iterator[State]:
    """Minimise ½‖Au − b‖²_w over the pixels of the region, from zero. The iterates are LSQR's.

    Conjugate gradients cannot keep to a lower or an upper bound, so each state shows its iterate clipped.
    """
    bounds = problem.bounds()
    weights = np.ones_like(problem.data) if problem.weights is None else problem.weights
    image = np.zeros(bounds.region.shape, bounds.dtype) if problem.start is None else problem.first_iterate()
    image = image * bounds.region
    residual = problem.data - problem.forward(image)
    direction, squared_descent = np.zeros_like(image), 0.0
    while True:
        descent = problem.adjoint(weights * residual, np.empty_like(image)) * bounds.region
        before, squared_descent = squared_descent, dot(descent, descent)
        direction = descent + (squared_descent / before if before else 0.0) * direction
        projected = problem.forward(direction)
        curvature = dot(weights * projected, projected)
        step = squared_descent / curvature if curvature else 0.0
        change = step * math.sqrt(dot(direction, direction) / max(1.0, dot(image, image)))
        image, residual = image + step * direction, residual - step * projected
        yield State(bounds.clip(image), change, dot(weights * residual, residual) / 2)
