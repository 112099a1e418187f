"""Choose among a method's candidates, and its weight, by how well they predict held-out views."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks import Array
from .._kernels.threads import for_each
from ..optimize.driver import State
from ..solvers.convex import AnySolver, ConvexSolver
from ..solvers.problem_on_a_grid import Problem
from .holdout import AnyFold, Fold, can_hold_out, make_folds

_ITERATIONS = 8  # for each lam; a finer grid needs more
# An image that still changes by more than this would score too badly, so it gets up to 4 times the iterations.
_SETTLED, _PATIENCE = 0.012, 4
_MOST_STEPS = 6
# Held-out error is flat near its least value and noisy, so lam is drawn towards the usual one by this times
# the square of the logarithm of their ratio.
_PULL = 0.03
# Noise can be seen for what it is, and a wall that is gone cannot. So lost structure counts so many times,
# beyond the share of the error that straight edges leave in any image of pixels.
_LOST_STRUCTURE, _NEGLIGIBLE_LOSS = 10, 0.005
_SCORE_EVERY = 5  # iterations
_CLEARLY_BETTER = 0.999  # a smaller fall of the held-out error is not worth more iterations

Solver = Callable[[Problem, dict[str, Any]], AnySolver]


@dataclass(frozen=True)
class Search:
    """`problems` are parts of one scan, and `tick` is called after each iteration."""

    problems: list[Problem]
    tick: Callable[[], object]

    @property
    def is_possible(self) -> bool:
        return can_hold_out(self.problems[0])

    def path(self, solver: Solver, settings: dict[str, Any], usual: float = 0) -> "LamPath":
        return LamPath(self, solver, settings, usual)

    def best_stop(self, states: Callable[[Any], Iterator[State]], most: int) -> int | None:
        """Return the iteration after which `states` no longer predict better; None with too few views to tell."""
        if not self.is_possible:
            return None
        folds, least, best = make_folds(self.problems), math.inf, 1
        for iteration, current in enumerate(zip(*(states(fold.training) for fold in folds), strict=True), start=1):
            self.tick()
            if iteration % _SCORE_EVERY == 0:
                error = sum(fold.errors(state.x)[0] for fold, state in zip(folds, current, strict=True))
                if error < _CLEARLY_BETTER * least:
                    least, best = error, iteration
            if iteration >= min(1.5 * best + 20, most):  # well past the best, so that was no mere dip
                break
        return best


def power_of(lam: float) -> float:
    """log₂(lam), rounded to a quarter so that sums of powers are exact and can serve as keys."""
    return round(4 * math.log2(lam)) / 4


class LamPath:
    """One candidate, solved on every fold for one lam after another, each from the image of the last.

    The search moves in factors of 2, so it works with the power log₂(lam). It starts at the power `usual`.
    """

    def __init__(self, search: Search, solver: Solver, settings: dict[str, Any], usual: float) -> None:
        self.settings, self._new_solver, self.tick, self._usual = settings, solver, search.tick, usual
        grid = {"supersample": math.ceil(settings["supersample"]), "ray_model": settings["ray_model"]}
        self._folds = make_folds([dataclasses.replace(problem, **grid) for problem in search.problems])
        self._solvers: dict[int, AnySolver] = {}
        self._errors: dict[float, Array] = {}
        self._lost: dict[float, float] = {}
        self._visit(usual + 1)  # the solver settles sooner when it comes from a larger lam
        self._visit(usual)

    def _states(self, index: int, lam: float) -> Iterator[State]:
        training = self._folds[index].training
        if index not in self._solvers:
            self._solvers[index] = self._new_solver(training, self.settings)
            yield from self._solvers[index].start(lam)
        usual = _ITERATIONS * training.supersample
        for count, state in enumerate(itertools.islice(self._solvers[index].states(lam), _PATIENCE * usual), 1):
            yield state
            if count >= usual and state.change <= _SETTLED:
                return

    def total(self, lam: float, score: Callable[[AnyFold, Array], Array]) -> Array:
        """Solve every fold for `lam`, and add up the scores of the images."""

        def solve(index: int) -> Array:
            for _ in self._states(index, lam):
                self.tick()
            return score(self._folds[index], self._solvers[index].image)

        return np.sum(for_each(solve, range(len(self._folds))), axis=0)

    def _visit(self, power: float) -> None:
        errors = self.total(2.0**power, lambda fold, image: fold.errors(image))
        self._errors[power] = errors + np.array([1e-30, 0, 1e-30])  # empty data have no error
        self._lost[power] = sum(
            fold.lost_structure(solver.projected)
            for index, fold in enumerate(self._folds)
            if isinstance(fold, Fold) and isinstance(solver := self._solvers[index], ConvexSolver)
        )

    def error(self, power: float) -> float:
        """The logarithm of the held-out error."""
        if power not in self._errors:
            self._visit(power)
        return math.log(self._errors[power][0])

    def cost(self, power: float) -> float:
        return self.error(power) + _PULL * ((power - self._usual) * math.log(2)) ** 2

    def least_cost(self) -> float:
        return min(map(self.cost, self._errors))

    def _cost_with_losses(self, power: float) -> float:
        # What is left at any weight, or gone at a stronger one, is the data's fault and not the penalty's.
        lost = min(value for other, value in self._lost.items() if other >= power) - min(self._lost.values())
        share = max(lost / self._errors[power][0] - _NEGLIGIBLE_LOSS, 0)
        return self.cost(power) + math.log1p(_LOST_STRUCTURE * share)

    def best_lam(self) -> float:
        """Walk downhill until the cost rises on both sides, then take the vertex of a parabola."""
        vertex = 0.0
        while abs(best := min(self._errors, key=self._cost_with_losses)) < _MOST_STEPS:
            if missing := [power for power in (best - 1, best + 1) if power not in self._errors]:
                self._visit(missing[0])
                continue
            below, middle, above = map(self._cost_with_losses, (best - 1, best, best + 1))
            vertex = (below - above) / (2 * (below - 2 * middle + above) + 1e-12)
            break
        return float(f"{2.0 ** (best + vertex):.3g}")

    def best_blur_variance(self, lam: float | None = None) -> float:
        """The variance, in pixels², of the blur that lowers the error most; negative if sharpening would."""
        power = self._usual if lam is None else power_of(lam)
        self.error(power)
        _, linear, quadratic = self._errors[power]
        return -linear / quadratic
