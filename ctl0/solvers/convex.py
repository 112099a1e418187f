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
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from .._checks import Array
from .._kernels import vectors
from .._kernels.threads import for_each
from ..geometry.footprint import split
from ..optimize.driver import State
from ..optimize.problem import dot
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
_RAYS_IN_A_GROUP = 2**17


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
        step = strength / (fine * max(weight, _LEAST_WEIGHT))
        self._for_each_group(partial(self._move_split, self._damping / step))

        previous, image = self.image, problem.adjoint(self._multiplier, self._spare)
        vectors.add_scaled(image.ravel(), previous.ravel(), -step, image.ravel())
        self._prior.prox(image, step * weight * fine)
        projected = problem.forward(image)
        amplified, misfit = np.sum(self._for_each_group(partial(self._follow_image, projected)), axis=0)
        self.image, self._spare, self.projected = image, previous, projected

        # A move that F amplifies too much shows itself here, as in a power iteration, and F is scaled down.
        moved, size = (total / fine**2 for total in vectors.squared_move(image.ravel(), previous.ravel()))
        if moved > 1e-10 * size:  # a smaller move is rounding
            self._damping = min(self._damping, _LARGEST_GAIN / max(float(amplified) / moved, 1e-6))
        objective = float(misfit) / 2 + weight * self._prior.value() / fine
        # The stopping rule's floor of 1 is for each slice, or slabs of air would never stop.
        return State(image, math.sqrt(moved / max(len(image), size)), objective)

    def _for_each_group(self, work: Callable[[slice], Any]) -> list[Any]:
        """Views do not mix in the updates of v and z. A few at a time stay in the cache, and suit a thread."""
        data = self.problem.data
        groups = split(range(len(data)), max(1, _RAYS_IN_A_GROUP // data[0].size))
        return for_each(work, [slice(group.start, group.stop) for group in groups])

    def _weights(self, views: slice) -> Array | float:
        return 1.0 if self.problem.weights is None else self.problem.weights[views]

    def _move_split(self, gain: float, views: slice) -> None:
        """Update v and z. In that of v, F is replaced by its peak, so that no system needs solving."""
        w, v, gap = self._weights(views), self._split[views], self._filtered_gap[views]
        force = self._multiplier[views] + gain * (gap + self._filtered_move[views])
        move = (force + w * (self.problem.data[views] - v)) / (w + gain * self._ramp.peak[views])
        filtered = self._ramp(move, views)
        v += move
        gap -= filtered
        self._multiplier[views] = force - gain * filtered

    def _follow_image(self, projected: Array, views: slice) -> tuple[float, float]:
        """Take in the new Au. Return ‖A(u − previous u)‖²_F and ‖Au − b‖²_w."""
        move, residual = projected[views] - self.projected[views], projected[views] - self.problem.data[views]
        self._filtered_move[views] = filtered = self._ramp(move, views)
        self._filtered_gap[views] += filtered
        return dot(move, filtered), dot(residual, self._weights(views) * residual)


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
