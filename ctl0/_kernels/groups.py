"""Passes for the penalty Σ_g λ_g [x_g ≠ 0] + ν_g ‖x_g‖. A list of lanes holds the members of a group."""

from .formulas import Lanes
from .fusion import fused

Group = list[Lanes]


def _inner(a: Group, b: Group) -> Lanes:
    return sum((a[member] * b[member] for member in range(1, len(a))), a[0] * b[0])


def _over_norm(value: Lanes, x: Group) -> Lanes:
    """value / ‖x‖, and 0 where x is 0."""
    squared = _inner(x, x)
    return (value / squared.sqrt()).where(squared.nonzero())


def _finish_step(out: Group, x: Group, y: Group, penalty: Lanes) -> list[Lanes]:
    for place, member in zip(out, x, strict=True):
        place.set(member)
    moved = [new - old for new, old in zip(x, y, strict=True)]
    return [penalty, _inner(moved, moved), _inner(x, x)]


@fused(sums=3)
def threshold(out: Group, y: Group, gradient: Group, step: Lanes, lam: Lanes) -> list[Lanes]:
    """x = H(y − step·gradient), with the penalty at x, ‖x − y‖² and ‖x‖²."""
    z = [member - step * slope for member, slope in zip(y, gradient, strict=True)]
    kept = _inner(z, z).exceeds(2 * step * lam)
    return _finish_step(out, [member.where(kept) for member in z], y, lam.where(kept))


@fused(sums=3)
def threshold_and_shrink(out: Group, y: Group, gradient: Group, step: Lanes, lam: Lanes, nu: Lanes) -> list[Lanes]:
    """The same with ν > 0: shrink the norm by step·ν, and keep what is still above the threshold."""
    z = [member - step * slope for member, slope in zip(y, gradient, strict=True)]
    norm = _inner(z, z).sqrt()
    shrunk = norm - step * nu
    kept = shrunk.exceeds((2 * step * lam).sqrt())
    scale = (shrunk / norm).where(kept)
    return _finish_step(out, [scale * member for member in z], y, (lam + nu * shrunk).where(kept))


@fused(sums=1)
def count(x: Group, lam: Lanes) -> list[Lanes]:
    return [lam.where(_inner(x, x).nonzero())]


@fused(sums=1)
def norms(x: Group, nu: Lanes) -> list[Lanes]:
    return [nu * _inner(x, x).sqrt()]


@fused()
def add_norm_gradient(out: Group, x: Group, gradient: Group, nu: Lanes) -> None:
    scale = _over_norm(nu, x)
    for place, member, slope in zip(out, x, gradient, strict=True):
        place.set(slope + scale * member)


@fused(sums=1)
def norm_slope_gain(x: Group, d: Group, alpha: Lanes, nu: Lanes) -> list[Lanes]:
    """How much steeper Σ ν‖·‖ is along d at x + αd than at x."""
    moved = [member + alpha * along for member, along in zip(x, d, strict=True)]
    return [nu * (_over_norm(_inner(moved, d), moved) - _over_norm(_inner(x, d), x))]
