"""The paper's method, VMEPIHT, and the variable-metric forward-backward method that it discusses."""

from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array
from .._kernels import vectors
from .bfgs import bfgs
from .driver import State
from .line_search import STEP_RULES, descend
from .problem import Point, Problem, dot
from .stopping import Reporter, step_length

_LONGEST = 1e3  # the largest γ of vmfb, where f is nearly flat along a step

P = TypeVar("P")


def vmepiht_iterations(
    y: P, threshold: Callable[[P], tuple[P, State]], extrapolate: Callable[[P], P]
) -> Iterator[State]:
    """The two steps of `vmepiht` in turn, on points in any form."""
    while True:
        x, state = threshold(y)
        del y  # points are large, so each goes as soon as it has served
        yield state
        y = extrapolate(x)
        del x, state


def vmepiht(
    y: Point,
    *,
    mu: float | None = None,
    memory: int | None = 6,
    step_rule: str = "exact",
    freeze_after: int | None = None,
) -> Iterator[State]:
    """Variable metric extrapolation proximal iterative hard thresholding.

    ::

        x_k     = prox(y_k − ∇f(y_k) / (L + μ))
        y_{k+1} = x_k − α_k H_k ∇f(x_k)      on the support of x_k

    H_k is the BFGS matrix of the points so far, and α_k comes from `step_rule`.

    Parameters
    ----------
    memory : int or None
        T, the number of pairs of limited-memory BFGS. None is dense BFGS.
    step_rule : {"exact", "dong"}
        "exact" goes to the minimum along the line: in closed form for a quadratic f, and otherwise by
        secants until Dong's inequality holds with the slope nearly flat. "dong" is the paper's rule
        for a general f, which backtracks from a far shorter step.
    freeze_after : int, optional
        k₁, the last iteration that updates the metric.
    """
    if y.problem.g.bounded:
        raise ValueError("vmepiht cannot keep to lower and upper bounds; use method='npiht'")
    alpha = STEP_RULES[_checks.choice("step_rule", step_rule, STEP_RULES)]
    metric = bfgs(y.problem, memory, freeze_after)
    step, report = step_length(y.problem, mu), Reporter(y)

    def threshold(y: Point) -> tuple[Point, State]:
        x = y.threshold(step)
        metric.update(y)
        return x, report(x)

    def extrapolate(x: Point) -> Point:
        metric.update(x)
        return descend(x, metric.direction(x), alpha)

    return vmepiht_iterations(y, threshold, extrapolate)


def vmfb(x: Point, *, metric: ArrayLike | None = None, relaxation: float = 1.0) -> Iterator[State]:
    """Variable-metric forward-backward, with the diagonal metric A_k = D / γ_k.

    ::

        y_k     = prox^{A_k}(x_k − A_k⁻¹ ∇f(x_k))
        x_{k+1} = x_k + relaxation · (y_k − x_k)

    γ_k starts from Barzilai and Borwein's estimate, and is halved until A_k majorises f along the
    step: f(y_k) ≤ f(x_k) + ⟨∇f(x_k), y_k − x_k⟩ + ½‖y_k − x_k‖²_{A_k}. At γ = 1 it always does.

    Parameters
    ----------
    metric : array_like, optional
        D, with ∇²f ⪯ D. By default the bound that f knows: L, or a multiple of the Hessian's diagonal.
    relaxation : float
        In (0, 1]. Below 1 a coefficient only decays towards 0, so H may rise.
    """
    relaxation = _checks.number("relaxation", relaxation, above=0)
    if relaxation > 1:
        raise ValueError(f"relaxation must be at most 1, got {relaxation:g}")
    diagonal = x.problem.f.diagonal_bound() if metric is None else _checked_metric(metric, x.problem)
    gamma, report = 1.0, Reporter(x)
    while True:
        y, s = x.threshold(gamma / diagonal), x.problem.blank().x
        vectors.add_scaled(s, y.x, -1.0, x.x)
        squared_length = diagonal * y.distance**2 if isinstance(diagonal, float) else dot(s, diagonal * s)
        if gamma > 1 and not y.value <= x.value + dot(x.gradient, s) + squared_length / (2 * gamma):
            gamma = max(1.0, gamma / 2)
            continue
        curvature = vectors.dot_difference(y.gradient, x.gradient, s)[0]
        gamma = min(max(1.0, squared_length / curvature), _LONGEST) if curvature > 0 else 1.0
        x = y + (1 - relaxation) * (x - y)
        x.distance = y.distance
        yield report(x)


def _checked_metric(metric: ArrayLike, problem: Problem) -> Array:
    diagonal = _checks.real_array("metric", metric, shape=problem.f.shape, dtype=problem.f.pool.dtype)
    if np.any(diagonal <= 0):
        raise ValueError(f"metric must be positive, got a smallest value of {diagonal.min():g}")
    return diagonal.ravel()
