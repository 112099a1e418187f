"""What all solvers share: the step 1 / (L + μ), and the left side of the paper's stopping rule."""

import math

from .. import _checks
from .._checks import Array
from .driver import State
from .problem import Point, Problem


def step_length(problem: Problem, mu: float | None) -> float:
    """1 / (L + μ). By default μ is the paper's 1e-6, or 1e-6·L if that is less."""
    lipschitz = problem.f.lipschitz
    return 1 / (lipschitz + (1e-6 * min(1.0, lipschitz) if mu is None else _checks.number("mu", mu, above=0)))


class Reporter:
    """Makes each iterate's `State`, whose change is ‖x_{k+1} − a_k‖ / max(1, ‖x_k‖)."""

    def __init__(self, start: Point) -> None:
        self._norm = math.sqrt(start.squared_norm)

    def __call__(self, x: Point, *, method_needs_objective: bool = True) -> State:
        change, self._norm = x.distance / max(1.0, self._norm), math.sqrt(x.squared_norm)
        shown = x.x.reshape(x.problem.f.shape)
        shown.flags.writeable = False
        if method_needs_objective:
            return State(shown, change, x.objective)
        return _Unscored(shown, change, x.problem.at(x.x))


class _Unscored(State):
    """A state whose objective costs extra products. The driver asks for it off the solver's clock."""

    _point: Point

    def __init__(self, x: Array, change: float, point: Point) -> None:
        self.__dict__.update(x=x, change=change, _point=point)

    @property
    def objective(self) -> float:  # type: ignore[override]
        return self._point.objective
