"""The convex solver: min ½‖Au − b‖²_w + weight·R(u) over the allowed images, for any `Prior` R.

It is linearised ADMM on the split v = Au, with the multiplier z and the step τ::

    v ← argmin ½‖v − b‖²_w − ⟨z, v⟩ + ‖A(2u − previous u) − v‖²_F / 2τ
    z ← z + F(A(2u − previous u) − v) / τ
    u ← prox_{τ·weight·R}(u − τ·Aᵀz)

F is a ramp filter, which makes AᵀFA nearly the identity, as in FBP. The solver therefore needs some twenty
iterations, each with one projection and one back-projection, where plain gradient steps need hundreds.
"""

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from .._checks import Array
from .._kernels import vectors
from ..optimize.driver import State
from ..priors.denoising import Denoiser
from ..priors.interface import Prior
from ..priors.steering import SteeredVariation
from ..priors.variation import TotalVariation
from .image_problem import ImageProblem
from .image_solver import ImageSolver
from .problem_on_a_grid import Problem
from .ramp import Ramp
from .scan_problem import ScanProblem

START_ITERATIONS = 6
# ‖AᵀFA‖ must stay under 4/3 for the iteration to converge.
_LARGEST_GAIN = 1.15
# The step is strength / weight, and this keeps it finite at lam = 0.
_LEAST_WEIGHT = 1e-3


def _dot(a: Array, b: Array) -> float:
    return float((a * b).sum(dtype=np.float64))


class ConvexSolver:
    """It keeps its variables from run to run, so the next stage or the next weight starts where it stopped."""

    def __init__(self, problem: ScanProblem, prior: Prior) -> None:
        self.problem, self._prior = problem, prior
        self._ramp = Ramp(problem)
        self.image = problem.bounds().clip(problem.first_iterate())
        self._split, self._multiplier = problem.data.copy(), np.zeros_like(problem.data)
        self._spare = np.empty_like(self.image)
        self.projected = problem.forward(self.image)
        self._filtered_gap = self._ramp(self.projected - self._split)  # F(Au − v)
        self._filtered_move = np.zeros_like(self._split)  # FA(u − previous u)
        self._damping = 1.0

    def start(self, lam: float, iterations: int = START_ITERATIONS) -> Iterator[State]:
        """A few iterations with the prior as it is, so that it has a clean image to adapt to."""
        if self.problem.start is not None:  # which is clean already
            yield next(self.states(lam))
            return
        for _ in range(iterations):
            yield self._iterate(self.problem.weight(lam), self._prior.strength(lam))

    def states(self, lam: float) -> Iterator[State]:
        weight = self.problem.weight(lam) * self._prior.weight_factor
        for iteration in itertools.count():
            self._prior.adapt(self.image, iteration)
            yield self._iterate(weight, self._prior.strength(lam))

    def _iterate(self, weight: float, strength: float) -> State:
        problem, fine = self.problem, self.problem.supersample
        w = 1.0 if problem.weights is None else problem.weights
        step = strength / (fine * max(weight, _LEAST_WEIGHT))
        gain = self._damping / step

        # v and z. In the update of v, F is replaced by its peak, so that no system needs solving.
        force = self._multiplier + gain * (self._filtered_gap + self._filtered_move)
        split_move = (force + w * (problem.data - self._split)) / (w + gain * self._ramp.peak)
        filtered_split_move = self._ramp(split_move)
        self._split += split_move
        self._multiplier = force - gain * filtered_split_move

        # u
        previous, image = self.image, problem.adjoint(-step * self._multiplier, self._spare)
        image += previous
        self._prior.prox(image, step * weight * fine)
        projected = problem.forward(image)
        projected_move = projected - self.projected
        self._filtered_move = self._ramp(projected_move)
        self._filtered_gap += self._filtered_move - filtered_split_move
        self.image, self._spare, self.projected = image, previous, projected

        # A move that F amplifies too much shows itself here, as in a power iteration, and F is scaled down.
        moved, size = (total / fine**2 for total in vectors.squared_move(image.ravel(), previous.ravel()))
        if moved > 1e-10 * size:  # a smaller move is rounding
            amplified = _dot(projected_move, self._filtered_move) / moved
            self._damping = min(self._damping, _LARGEST_GAIN / max(amplified, 1e-6))
        objective = problem.data_term(projected) + weight * self._prior.value() / fine
        # The stopping rule's floor of 1 is for each slice, or slabs of air would never stop.
        return State(image, math.sqrt(moved / max(len(image), size)), objective)


AnySolver = ConvexSolver | ImageSolver


def _solver(problem: Problem, prior: Prior) -> AnySolver:
    if isinstance(problem, ImageProblem):
        return ImageSolver(problem, prior)
    assert isinstance(problem, ScanProblem)
    return ConvexSolver(problem, prior)


def tv_solver(problem: Problem, settings: Mapping[str, Any]) -> AnySolver:
    return _solver(problem, TotalVariation(problem.bounds(), settings.get("coupling", 0), problem.supersample))


def steered_solver(problem: Problem, settings: Mapping[str, Any]) -> AnySolver:
    steering = settings["edge"], settings["window"], settings.get("coupling", 0), problem.supersample
    return _solver(problem, SteeredVariation(problem.bounds(), *steering))


def denoiser_solver(problem: Problem, settings: Mapping[str, Any]) -> AnySolver:
    return _solver(problem, Denoiser(problem.bounds(), settings["prior"], problem.scale))
