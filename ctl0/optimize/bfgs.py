"""The metric H_k of VMEPIHT: BFGS, restricted to the support of x_k.

Both kinds are shown every point y_k and x_k with its gradient. Successive points give a pair
S = the step, Y = the change of gradient + t·S, so each iteration gives two pairs.
"""

import math
from abc import ABC, abstractmethod
from collections import deque
from typing import NamedTuple

import numpy as np

from .. import _checks
from .._checks import Array
from .._kernels import vectors
from .line_search import Descent
from .problem import Point, Problem

_MAX_MEMORY = 20
# t / L. Any t > 0 bounds H_k from above, which the paper's linear rate needs.
_DAMPING = 1e-9
# A pair is passed over unless S·Y > this × Y·Y / L. On a settled support a convex f gives at least Y·Y / L.
_CURVATURE = 1e-2


class InnerProducts(NamedTuple):
    """Those of the pairs with the gradient g and with one another, on the support. The oldest pair is number 0."""

    sg: dict[int, float]
    yg: dict[int, float]
    sy: dict[tuple[int, int], float]  # Sⱼ·Yᵢ for j ≤ i
    yy: dict[tuple[int, int], float]


def curved_pairs(products: InnerProducts, lipschitz: float) -> list[int]:
    return [i for i in products.sg if lipschitz * products.sy[i, i] > _CURVATURE * products.yy[i, i] > 0]


def two_loop(products: InnerProducts, used: list[int], gamma: float) -> tuple[list[float], list[float]]:
    """Return the weights of each S and of each Y in −H·g = −γ(g − Σ aᵢYᵢ) − Σ cᵢSᵢ, for H built up from γI."""
    sg, yg, sy, yy = products
    a, c = [0.0] * len(sg), [0.0] * len(sg)
    for i in reversed(used):
        a[i] = (sg[i] - sum(a[j] * sy[i, j] for j in used if j > i)) / sy[i, i]
    for i in used:
        along_y = gamma * (yg[i] - sum(a[j] * yy[i, j] for j in used))
        c[i] = a[i] - (along_y + sum(c[j] * sy[j, i] for j in used if j < i)) / sy[i, i]
    return [-weight for weight in c], [gamma * weight for weight in a]


class Metric(ABC):
    """H_k, and the care for the long vectors that it is made from."""

    def __init__(self, problem: Problem, freeze_after: float) -> None:
        self._problem, self._updates_left = problem, 2 * freeze_after
        self._gradient: Array

    def update(self, point: Point) -> None:
        """Take in the next of y_1, x_1, y_2, x_2, …"""
        self._gradient = point.support_gradient()
        if self._problem.g.shrinks:
            del point.gradient  # a whole vector, which the one above replaces
        if self._updates_left > 0:
            self._observe(point.x, self._gradient)
        self._updates_left -= 1

    def direction(self, x: Point) -> Descent:
        """Return d = −H·∇f(x) on the support of x, which must be the last point taken in."""
        d, slope = self._direction(x.x, self._gradient)
        return Descent(d, slope, self._gradient)

    @abstractmethod
    def _observe(self, x: Array, gradient: Array) -> None: ...

    @abstractmethod
    def _direction(self, x: Array, gradient: Array) -> tuple[Point, float]:
        """Return d and ⟨gradient, d⟩."""


def bfgs(problem: Problem, memory: int | None, freeze_after: int | None) -> Metric:
    """Return the metric that VMEPIHT's arguments ask for."""
    last_update = math.inf if freeze_after is None else _checks.integer("freeze_after", freeze_after)
    if memory is None:
        return DenseBFGS(problem, last_update)
    return LimitedMemoryBFGS(problem, last_update, _checks.integer("memory", memory, at_most=_MAX_MEMORY))


class LimitedMemoryBFGS(Metric):
    """The two-loop recursion on the last `memory` pairs, in two passes over them.

    It starts from γI with γ = ‖S‖ / ‖Y‖ over all pairs. The usual S·Y / Y·Y of the newest pair would
    be about 1 / L, since that pair is a gradient step, and takes more iterations on CT.
    """

    def __init__(self, problem: Problem, freeze_after: float, memory: int) -> None:
        super().__init__(problem, freeze_after)
        self._memory = memory
        self._seen: deque[tuple[Array, Array]] = deque(maxlen=memory + 1)

    def _observe(self, x: Array, gradient: Array) -> None:
        self._seen.append((x, gradient))

    def _direction(self, x: Array, gradient: Array) -> tuple[Point, float]:
        count, lipschitz = self._memory, self._problem.f.lipschitz
        # Repeating the oldest point gives empty pairs, so that the kernels see one length only.
        points, gradients = zip(*[self._seen[0]] * (count + 1 - len(self._seen)), *self._seen, strict=True)
        pairs = x, gradient, points, gradients, _DAMPING * lipschitz
        sums, products, ss = iter(vectors.pair_products(*pairs)), InnerProducts({}, {}, {}, {}), {}
        sg, yg, sy, yy = products
        for i in range(count):
            sg[i], yg[i], ss[i] = next(sums), next(sums), next(sums)
            for j in range(i + 1):
                sy[j, i], yy[j, i] = next(sums), next(sums)
                yy[i, j] = yy[j, i]
        used = curved_pairs(products, lipschitz)
        gamma = math.sqrt(sum(ss[i] for i in used) / sum(yy[i, i] for i in used)) if used else 1 / lipschitz
        of_steps, of_changes = two_loop(products, used, gamma)
        weights = -gamma, *of_steps, *of_changes
        d = self._problem.blank()
        slope, d.squared_norm = vectors.combine_pairs(d.x, *pairs, weights)
        # Free now the points that the next iteration's two would push out.
        while self._updates_left > 0 and len(self._seen) > max(1, count - 1):
            self._seen.popleft()
        return d, slope


class DenseBFGS(Metric):
    """The whole matrix, kept for the support only: a coefficient that enters starts on the diagonal."""

    def __init__(self, problem: Problem, freeze_after: float) -> None:
        super().__init__(problem, freeze_after)
        self._lipschitz = problem.f.lipschitz
        self._seen: list[tuple[Array, Array]] = []
        self._support, self._matrix = np.empty(0, np.intp), np.empty((0, 0))
        self._scale = 1 / self._lipschitz

    def _observe(self, x: Array, gradient: Array) -> None:
        self._seen.append((x, gradient))

    def _direction(self, x: Array, gradient: Array) -> tuple[Point, float]:
        support = np.flatnonzero(x)
        pairs = []
        while len(self._seen) > 1:
            (old, old_gradient), (new, new_gradient) = self._seen.pop(0), self._seen[0]
            s = (new - old)[support].astype(np.float64)
            y = (new_gradient - old_gradient)[support] + _DAMPING * self._lipschitz * s
            if self._lipschitz * (s @ y) > _CURVATURE * (y @ y) > 0:
                pairs.append((s, y))
                self._scale = (s @ y) / (y @ y)
        self._move_to(support)
        for s, y in pairs:
            h_y, rho = self._matrix @ y, 1 / (s @ y)
            half = np.outer(s, rho * (1 + rho * (y @ h_y)) / 2 * s - rho * h_y)
            self._matrix += half + half.T
        d = np.zeros_like(x)
        d[support] = on_support = -self._matrix @ gradient[support]
        return self._problem.at(d), float(on_support @ gradient[support])

    def _move_to(self, support: Array) -> None:
        if np.array_equal(support, self._support):
            return
        job = f"dense BFGS on {len(support):,} nonzero coefficients"
        _checks.require_memory(job, 32 * len(support) ** 2, "give memory= a small number, such as 6")
        _, new, old = np.intersect1d(support, self._support, assume_unique=True, return_indices=True)
        matrix = self._scale * np.eye(len(support))
        matrix[np.ix_(new, new)] = self._matrix[np.ix_(old, old)]
        self._support, self._matrix = support, matrix
