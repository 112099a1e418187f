"""The step length α of VMEPIHT. On the support H is convex, so it falls for as long as its slope is negative."""

import math

from .problem import Move, Point, SlopeGain

_MAX_TRIALS = 40
_GAMMA, _DELTA = 0.5, 1e-4
_FLAT = 0.1


def slope_gain(x: Point, d: Move) -> SlopeGain:
    """α ↦ how much steeper H is along d at x + αd than at x."""
    of_f, of_g = x.problem.f.slope_gain(x, d), x.problem.g.slope_gain(x.x, d.head.x)
    return lambda alpha: of_f(alpha) + of_g(alpha)


def quadratic_step(slope: float, gain: SlopeGain) -> float:
    """The exact step −⟨∇f, d⟩ / ⟨d, Qd⟩, or 0 where Qd = 0."""
    curvature = gain(1.0)
    return -slope / curvature if curvature > 0 else 0.0


def dong_step(slope: float, gain: SlopeGain, first: float) -> float:
    """Dong's rule: the longest α = first·γⁱ with ⟨∇f(x + αd), d⟩ ≤ δ⟨∇f(x), d⟩."""
    trials = (first * _GAMMA**i for i in range(_MAX_TRIALS))
    return next((alpha for alpha in trials if slope + gain(alpha) <= _DELTA * slope), 0.0)


def secant_step(slope: float, gain: SlopeGain) -> float:
    """A step just short of the minimum along d: Dong's inequality holds there, and the slope is nearly flat."""
    target = -(1 - _FLAT / 2) * slope
    short, short_gain, long, long_gain = 0.0, 0.0, math.inf, math.inf
    alpha = 1.0
    for _ in range(_MAX_TRIALS):
        gained = gain(alpha)
        if -(1 - _FLAT) * slope <= gained <= -(1 - _DELTA) * slope:
            return alpha
        if gained < target:
            short, short_gain = alpha, gained
        else:
            long, long_gain = alpha, gained
        if long == math.inf:
            alpha *= target / max(gained, target / 10)
        elif long - short < _FLAT * short:  # the slope jumps here, where a coefficient crosses 0
            break
        else:
            share = (target - short_gain) / (long_gain - short_gain)
            alpha = short + (long - short) * (min(share, 0.9) if share > 0.1 else 0.1)
    return short
