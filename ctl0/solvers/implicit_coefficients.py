"""Points for VMEPIHT on a volume's balanced model with κ = L = 1, which hold a volume in place of its 27 bands.

The smooth part is f(x) = ½‖Bu − c‖² + ½‖x − Wu‖² with u = Wᵀx. With q = Bᵀ(Bu − c), its gradient is
∇f(x) = x − W(u − q). So a gradient step from any y leads to W(u − q), and every vector that the method meets
is P·W·v, where P keeps the support and v is a volume. Only v is stored, since::

    Wᵀ(P·W·v) = restrict(v)        ⟨P·W·v, P·W·v′⟩ = ⟨v, restrict(v′)⟩
"""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._checks import Array
from .._kernels import vectors
from ..operators.base import Operator, apply, apply_adjoint
from ..operators.frame_support import Support
from ..optimize.bfgs import InnerProducts, curved_pairs, two_loop
from ..optimize.driver import State
from ..optimize.line_search import quadratic_step
from ..optimize.problem import dot
from ..optimize.variable_metric import vmepiht_iterations

_PAIRS = 2  # of L-BFGS, as in the paper's CT runs


@dataclass
class _Point:
    """The coefficients P·W·`volume`, at which the gradient of f on the support is P·W·`gradient`."""

    volume: Array
    support: Support
    gradient: Array


class _Steps:
    """The steps of VMEPIHT. BFGS pairs are volumes too, so they cover coefficients that join the support."""

    def __init__(
        self, operator: Operator, target: Array, thresholds: Array, start: Array, least_norm: float
    ) -> None:
        self._operator, self._target, self._thresholds = operator, target, thresholds
        self._pairs: deque[tuple[Array, Array]] = deque(maxlen=_PAIRS)
        self._norm, self._least_norm = math.sqrt(dot(start, start)), least_norm

    def forward(self, volume: Array) -> Array:
        return apply(self._operator, volume, np.empty_like(self._target))

    def adjoint(self, residual: Array) -> Array:
        return apply_adjoint(self._operator, residual, np.empty(self._operator.input_shape, residual.dtype))

    def threshold(self, y: _Point) -> tuple[_Point, State]:
        """The state's x is the volume Wᵀx."""
        volume = _plus(y.volume, -1, y.gradient)
        support, image = Support.above(volume, self._thresholds)
        residual, balance = _plus(self.forward(image), -1, self._target), _plus(volume, -1, image)
        objective = (dot(residual, residual) + dot(balance, image) + self._thresholds**2 @ support.counts()) / 2
        moved = (support & y.support).squared_norm(y.gradient)
        moved += (support - y.support).squared_norm(volume) + (y.support - support).squared_norm(y.volume)
        change = math.sqrt(moved) / max(self._least_norm, self._norm)
        self._norm = math.sqrt(max(dot(volume, image), 0))
        x = _Point(volume, support, _plus(balance, 1, self.adjoint(residual)))
        self._pairs.append((-y.gradient, _plus(x.gradient, -1, y.gradient)))
        return x, State(image, change, float(objective))

    def extrapolate(self, x: _Point) -> _Point:
        d = self._direction(x)
        d_image = x.support.restrict(d)
        # The Hessian of f is I − W(I − BᵀB)Wᵀ, so along d the gradient changes by P·W·curved.
        curved = _plus(_plus(d, -1, d_image), 1, self.adjoint(self.forward(d_image)))
        slope = dot(x.gradient, d_image)
        alpha = quadratic_step(slope, lambda alpha: alpha * dot(curved, d_image)) if slope < 0 else 0.0
        self._pairs.append((d, curved))  # BFGS does not mind the factor α on both
        return _Point(_plus(x.volume, alpha, d), x.support, _plus(x.gradient, alpha, curved))

    def _direction(self, x: _Point) -> Array:
        products = InnerProducts({}, {}, {}, {})
        for j, pair in enumerate(self._pairs):
            step, change = map(x.support.restrict, pair)
            products.sg[j], products.yg[j] = dot(step, x.gradient), dot(change, x.gradient)
            for i in range(j, len(self._pairs)):
                products.sy[j, i] = dot(step, self._pairs[i][1])
                products.yy[j, i] = products.yy[i, j] = dot(change, self._pairs[i][1])
        used = curved_pairs(products, lipschitz=1.0)
        gamma = products.sy[used[-1], used[-1]] / products.yy[used[-1], used[-1]] if used else 1.0
        d = x.gradient * -gamma
        for (step, change), of_step, of_change in zip(self._pairs, *two_loop(products, used, gamma), strict=True):
            d = _plus(_plus(d, of_step, step), of_change, change)
        return d


def implicit_vmepiht(
    operator: Operator, target: Array, thresholds: Array, start: Array, least_norm: float = 1.0
) -> Iterator[State]:
    """Minimise f(x) + Σ ½·threshold² [xᵢ ≠ 0] from x = W·start. A change is relative to at least `least_norm`."""
    steps = _Steps(operator, target, thresholds, start, least_norm)
    everything = Support.above(start, np.full(len(thresholds), -1.0))[0]
    y = _Point(start, everything, steps.adjoint(_plus(steps.forward(start), -1, target)))
    return vmepiht_iterations(y, steps.threshold, steps.extrapolate)


def _plus(base: Array, weight: float, other: Array) -> Array:
    out = np.empty_like(base)
    vectors.add_scaled(out.ravel(), base.ravel(), float(weight), other.ravel())
    return out
