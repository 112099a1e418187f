"""The convex solver in the image domain: min ½‖J·u − f‖²_W + weight·R(u) over the allowed images.

It is ADMM on the split x = u, with the scaled multiplier d::

    x ← (J²W + ρ)⁻¹·(J·W·f + ρ·(u − d))
    u ← prox_{weight·R / ρ}(x + d)
    d ← d + x − u

J and W are convolutions, so the first line takes one cosine transform and its inverse. Over-relaxation
would save an iteration, but it oscillates with an inexact prox.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from .._kernels import vectors
from ..operators.cosine_transform import from_cosines, to_cosines
from ..optimize.driver import State
from ..optimize.problem import dot
from ..priors.interface import Prior
from .image_problem import ImageProblem

_START_ITERATIONS = 2
_FREQUENCY = 0.3  # ρ is AᵀA at so many cycles a pixel
_STRONGEST = 0.1  # but large enough to keep weight / ρ under this at lam = 1, or the prox would be too inexact


class ImageSolver:
    """It is used as `ConvexSolver` is."""

    def __init__(self, problem: ImageProblem, prior: Prior) -> None:
        self.problem, self._prior = problem, prior
        blur, _, precision = problem.spectra
        self._rho = problem.rays_through_a_pixel * float(problem.certainty.mean()) / (math.pi * _FREQUENCY)
        self._rho = max(self._rho, problem.weight(1) / _STRONGEST)
        self._by_image = self._rho / (blur**2 * precision + self._rho)
        self._by_data = (1 - self._by_image) / blur * problem.cosines
        self._root_of_curvature = np.sqrt(precision) * blur
        self._sharpened = problem.cosines * np.sqrt(precision)
        self.image = problem.bounds().clip(problem.data)
        self._multiplier = np.zeros_like(self.image)

    def start(self, lam: float) -> Iterator[State]:
        for _ in range(_START_ITERATIONS):
            yield self._iterate(self.problem.weight(lam))

    def states(self, lam: float) -> Iterator[State]:
        for iteration in itertools.count():
            self._prior.adapt(self.image, iteration)
            yield self._iterate(self.problem.weight(lam) * self._prior.weight_factor)

    def _iterate(self, weight: float) -> State:
        previous, multiplier = self.image, self._multiplier
        spectrum = to_cosines(previous - multiplier, overwrite=True)
        spectrum *= self._by_image
        spectrum += self._by_data
        residual = self._root_of_curvature * spectrum
        residual -= self._sharpened
        image = np.ascontiguousarray(from_cosines(spectrum, overwrite=True))

        image += multiplier
        multiplier[:] = image
        self._prior.prox(image, weight / self._rho)
        multiplier -= image
        self.image = image
        moved, size = vectors.squared_move(image.ravel(), previous.ravel())
        # The data term is that of x, which tends to u, since u's would take one more transform.
        objective = dot(residual, residual) / 2 + weight * self._prior.value()
        return State(image, math.sqrt(moved / max(self.problem.least_norm**2, size)), objective)
