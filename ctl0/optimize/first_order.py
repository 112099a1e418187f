"""The thresholding methods that the paper compares with. prox is the proximal step of g.

In each, `mu` is μ in the step 1 / (L + μ).
"""

import itertools
import math
from collections import deque
from collections.abc import Iterator

from .. import _checks
from .._checks import Array
from .._kernels import vectors
from .driver import State
from .problem import Problem
from .stopping import Reporter, step_length


def piht(problem: Problem, start: Array, *, mu: float | None = None) -> Iterator[State]:
    """Proximal iterative hard thresholding: x_{k+1} = prox(x_k − ∇f(x_k) / (L + μ))."""
    step, report = step_length(problem, mu), Reporter(start)
    x = problem.at(start)
    while True:
        x, length, norm = problem.threshold(x, step)
        yield report(x, length, norm)


def ifb(problem: Problem, start: Array, *, mu: float | None = None, beta: float = 0.05) -> Iterator[State]:
    """Inertial forward-backward: x_{k+1} = prox(x_k + β(x_k − x_{k−1}) − α∇f(x_k)).

    α = (1 − 2β) / (L + μ) is the longest step that meets its condition αL + 2β < 1.
    """
    beta = _below("beta", beta, 0.5)
    alpha, report = (1 - 2 * beta) * step_length(problem, mu), Reporter(start)
    x = previous = problem.at(start)
    while True:
        y = problem.at(problem.empty())
        vectors.extrapolate(y.x, x.x, beta, x.x, previous.x)
        previous, (x, length, norm) = x, problem.threshold(y, alpha, x.gradient)
        yield report(x, length, norm)


def mapg(problem: Problem, start: Array, *, mu: float | None = None) -> Iterator[State]:
    """Monotone accelerated proximal gradient: the better of a step from y_k and a step from x_k."""
    step, report = step_length(problem, mu), Reporter(start)
    x = z = previous = problem.at(start)
    for t_before, t in _nesterov_sequence():
        y = x + t_before / t * (z - x) + (t_before - 1) / t * (x - previous)
        from_y, from_x = problem.threshold(y, step), problem.threshold(x, step)
        chosen = from_y if from_y.point.objective <= from_x.point.objective else from_x
        previous, x, z = x, chosen.point, from_y.point
        yield report(*chosen)


def nmapg(
    problem: Problem, start: Array, *, mu: float | None = None, eta: float = 0.1, delta: float = 1e-4
) -> Iterator[State]:
    """Non-monotone mAPG: the step from x_k is skipped when H(z_{k+1}) ≤ c_k − δ‖z_{k+1} − y_k‖².

    c_k is a running mean of H, whose weights decay by η.
    """
    eta, delta = _below("eta", eta, 1), _checks.number("delta", delta, above=0)
    step, report = step_length(problem, mu), Reporter(start)
    x = z = previous = problem.at(start)
    q, c = 1.0, x.objective
    for t_before, t in _nesterov_sequence():
        y = x + t_before / t * (z - x) + (t_before - 1) / t * (x - previous)
        chosen = problem.threshold(y, step)
        z = chosen.point
        if not z.objective <= c - delta * chosen.length**2:
            from_x = problem.threshold(x, step)
            chosen = chosen if z.objective <= from_x.point.objective else from_x
        previous, x = x, chosen.point
        q, c = eta * q + 1, (eta * q * c + x.objective) / (eta * q + 1)
        yield report(*chosen)


def niapg(problem: Problem, start: Array, *, mu: float | None = None, q: int = 2) -> Iterator[State]:
    """Nonconvex inexact APG: one step, from y_k if H(y_k) is at most the largest of the last q + 1 values."""
    step, report = step_length(problem, mu), Reporter(start)
    x = previous = problem.at(start)
    recent: deque[float] = deque(maxlen=_checks.integer("q", q, at_least=0) + 1)
    for k in itertools.count(1):
        recent.append(x.objective)
        y = x + (k - 1) / k * (x - previous)
        v = y if y.objective <= max(recent) else x
        previous, (x, length, norm) = x, problem.threshold(v, step)
        yield report(x, length, norm)


def npiht(problem: Problem, start: Array, *, mu: float | None = None, omega: float = 0.9999) -> Iterator[State]:
    """PIHT from y = x_k + ω(x_k − x_{k−1}) on the support of x_k, or from x_k if y is uphill or out of the box."""
    omega = _below("omega", omega, 1)
    step, report = step_length(problem, mu), Reporter(start)
    x = previous = problem.at(start)
    while True:
        y = problem.at(problem.empty())
        vectors.extrapolate_on_support(y.x, x.x, omega, previous.x)
        if not problem.g.allows(y.x) or vectors.dot_difference(y.x, x.x, y.support_gradient())[0] > 0:
            y = x
        previous, (x, length, norm) = x, problem.threshold(y, step)
        yield report(x, length, norm, method_needs_objective=False)


def _nesterov_sequence() -> Iterator[tuple[float, float]]:
    """(t_{k−1}, t_k), from (0, 1)."""
    before, t = 0.0, 1.0
    while True:
        yield before, t
        before, t = t, (math.sqrt(1 + 4 * t * t) + 1) / 2


def _below(name: str, value: float, limit: float) -> float:
    if (value := _checks.number(name, value, at_least=0)) >= limit:
        raise ValueError(f"{name} must be less than {limit:g}, got {value:g}")
    return value
