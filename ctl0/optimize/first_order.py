"""The thresholding methods that the paper compares with.

Each starts from the point x, which carries its problem. prox is the proximal step of g, and `mu` is
μ in the step 1 / (L + μ).
"""

import itertools
import math
from collections import deque
from collections.abc import Iterator

from .. import _checks
from .._kernels import vectors
from .driver import State
from .problem import Point
from .stopping import Reporter, step_length


def piht(x: Point, *, mu: float | None = None) -> Iterator[State]:
    """Proximal iterative hard thresholding: x_{k+1} = prox(x_k − ∇f(x_k) / (L + μ))."""
    step, report = step_length(x.problem, mu), Reporter(x)
    while True:
        x = x.threshold(step)
        yield report(x)


def ifb(x: Point, *, mu: float | None = None, beta: float = 0.05) -> Iterator[State]:
    """Inertial forward-backward: x_{k+1} = prox(x_k + β(x_k − x_{k−1}) − α∇f(x_k)).

    α = (1 − 2β) / (L + μ) is the longest step that meets its condition αL + 2β < 1.
    """
    beta = _below("beta", beta, 0.5)
    alpha, report = (1 - 2 * beta) * step_length(x.problem, mu), Reporter(x)
    previous = x
    while True:
        y = x.problem.blank()
        vectors.extrapolate(y.x, x.x, beta, x.x, previous.x)
        previous, x = x, y.threshold(alpha, gradient=x.gradient)
        yield report(x)


def mapg(x: Point, *, mu: float | None = None) -> Iterator[State]:
    """Monotone accelerated proximal gradient: the better of a step from y_k and a step from x_k."""
    step, report = step_length(x.problem, mu), Reporter(x)
    z = previous = x
    for t_before, t in _nesterov_sequence():
        y = x + t_before / t * (z - x) + (t_before - 1) / t * (x - previous)
        z, v = y.threshold(step), x.threshold(step)
        previous, x = x, z if z.objective <= v.objective else v
        yield report(x)


def nmapg(x: Point, *, mu: float | None = None, eta: float = 0.1, delta: float = 1e-4) -> Iterator[State]:
    """Non-monotone mAPG: the step from x_k is skipped when H(z_{k+1}) ≤ c_k − δ‖z_{k+1} − y_k‖².

    c_k is a running mean of H, whose weights decay by η.
    """
    eta, delta = _below("eta", eta, 1), _checks.number("delta", delta, above=0)
    step, report = step_length(x.problem, mu), Reporter(x)
    z = previous = x
    q, c = 1.0, x.objective
    for t_before, t in _nesterov_sequence():
        y = x + t_before / t * (z - x) + (t_before - 1) / t * (x - previous)
        previous, z = x, y.threshold(step)
        if z.objective <= c - delta * z.distance**2:
            x = z
        else:
            v = x.threshold(step)
            x = z if z.objective <= v.objective else v
        q, c = eta * q + 1, (eta * q * c + x.objective) / (eta * q + 1)
        yield report(x)


def niapg(x: Point, *, mu: float | None = None, q: int = 2) -> Iterator[State]:
    """Nonconvex inexact APG: one step, from y_k if H(y_k) is at most the largest of the last q + 1 values."""
    step, report = step_length(x.problem, mu), Reporter(x)
    recent: deque[float] = deque(maxlen=_checks.integer("q", q, at_least=0) + 1)
    previous = x
    for k in itertools.count(1):
        recent.append(x.objective)
        y = x + (k - 1) / k * (x - previous)
        v = y if y.objective <= max(recent) else x
        previous, x = x, v.threshold(step)
        yield report(x)


def npiht(x: Point, *, mu: float | None = None, omega: float = 0.9999) -> Iterator[State]:
    """PIHT from y = x_k + ω(x_k − x_{k−1}) on the support of x_k, or from x_k if y is uphill or out of the box."""
    omega = _below("omega", omega, 1)
    step, report = step_length(x.problem, mu), Reporter(x)
    previous = x
    while True:
        y = x.problem.blank()
        vectors.extrapolate_on_support(y.x, x.x, omega, previous.x)
        if not x.problem.g.allows(y.x) or vectors.dot_difference(y.x, x.x, y.support_gradient())[0] > 0:
            y = x
        previous, x = x, y.threshold(step)
        yield report(x, method_needs_objective=False)


def fista(x: Point) -> Iterator[State]:
    """For a convex g: a step from y_k = x_k + (t_{k−1} − 1) / t_k · (x_k − x_{k−1}).

    t starts again whenever the step turns against the momentum (O'Donoghue and Candès' gradient restart).
    """
    step, report = step_length(x.problem, None), Reporter(x)
    previous, back, sequence = x, x.problem.blank().x, _nesterov_sequence()
    while True:
        t_before, t = next(sequence)
        y = x + max(t_before - 1, 0) / t * (x - previous)
        previous, x = x, y.threshold(step)
        vectors.add_scaled(back, y.x, -1.0, x.x)
        if vectors.dot_difference(x.x, previous.x, back)[0] > 0:
            sequence = _nesterov_sequence()
        yield report(x, method_needs_objective=False)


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
