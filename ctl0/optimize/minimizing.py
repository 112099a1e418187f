"""The solvers by name, and the entry for problems that are not CT."""

import dataclasses
import inspect
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array
from .driver import Callback, Result, Run, State
from .first_order import ifb, mapg, niapg, nmapg, npiht, piht
from .penalties import L0
from .problem import Problem, Smooth
from .variable_metric import vmepiht, vmfb

SOLVERS: dict[str, Callable[..., Iterator[State]]] = {
    solver.__name__: solver for solver in (vmepiht, piht, ifb, mapg, nmapg, niapg, npiht, vmfb)
}
_MONOTONE = ("vmepiht", "piht", "mapg", "npiht")
_MAX_STAGES, _STAGE_ITERATIONS = 60, 10
# The path goes on below λ, since a step of 1 / L keeps out coefficients that would lower H.
_LOWEST = 1 / 16


def minimize(
    f: Smooth,
    lam: ArrayLike,
    start: ArrayLike | None = None,
    *,
    method: str = "vmepiht",
    lower: ArrayLike = -np.inf,
    upper: ArrayLike = np.inf,
    tol: float = 1e-5,
    max_iterations: int = 10_000,
    callback: Callback | None = None,
    progress: bool | str = False,
    **parameters: Any,
) -> Result:
    """Find a local minimiser of H(x) = f(x) + Σ λᵢ [xᵢ ≠ 0].

    Parameters
    ----------
    f : LeastSquares, Logistic, Function or ctl0.BalancedModel
    lam : float or array_like
        λ ≥ 0, for all coefficients or for each.
    start : array_like, optional
        H has many local minimisers, and the start decides which is found. By default it comes from a
        quick descent along a path of λ, from where x = 0 is a fixed point to a little below `lam`.
    method : {"vmepiht", "piht", "ifb", "mapg", "nmapg", "niapg", "npiht", "vmfb"}
    lower, upper : float or array_like
        A box for x, which every method but VMEPIHT can keep to. The start is clipped to it.
    tol, max_iterations, callback, progress
        As in `Run.until`.
    **parameters
        The method's own, such as ``memory=`` for VMEPIHT. The defaults are the paper's for compressive sensing.

    Examples
    --------
    >>> from ctl0.optimize import LeastSquares, minimize
    >>> minimize(LeastSquares([[1.0, 0.0], [0.0, 1.0]], [3.0, 0.1]), lam=0.5).x.round(3)
    array([3., 0.])
    """
    states = iterate(f, lam, start, method=method, lower=lower, upper=upper, **parameters)
    result = Run(states).until(tol=tol, max_iterations=max_iterations, callback=callback, progress=progress)
    objective = result.history["objective"]
    if method in _MONOTONE and np.any(np.diff(objective) > 1e-3 * np.abs(objective).max() + 1e-9):
        _checks.warn(
            f"the objective rose, which under {method} it cannot if f is convex, its gradient is right "
            f"and lipschitz ({f.lipschitz:g}) is an upper bound; check these"
        )
    return dataclasses.replace(result, x=result.x.copy())


def iterate(
    f: Smooth,
    lam: ArrayLike,
    start: ArrayLike | None = None,
    *,
    method: str = "vmepiht",
    lower: ArrayLike = -np.inf,
    upper: ArrayLike = np.inf,
    **parameters: Any,
) -> Iterator[State]:
    """The endless generator of states behind `minimize`, for a `Run` or a loop of your own."""
    if not isinstance(f, Smooth):
        raise TypeError(
            f"f must be a LeastSquares, Logistic or Function, or a BalancedModel; got {type(f).__name__}"
        )
    solver = SOLVERS[_checks.choice("method", method, SOLVERS)]
    allowed = list(inspect.signature(solver).parameters)[1:]
    if unknown := parameters.keys() - allowed:
        raise TypeError(f"{method} has no parameter {min(unknown)!r}; it takes {', '.join(allowed)}")
    lam = _per_coefficient("lam", lam, f)
    _checks.number("lam", lam.min(), at_least=0)
    lower, upper = (
        _per_coefficient("lower", lower, f, finite=False),
        _per_coefficient("upper", upper, f, finite=False),
    )
    if not np.all((lower <= upper) & (lower < np.inf) & (upper > -np.inf)):
        raise ValueError("lower and upper must leave room for a finite x: lower ≤ upper everywhere, and no NaN")
    problem = Problem(f, L0(lam, lower, upper))
    if start is None:
        start = _continuation(f, lam, lower, upper)
    else:
        start = _checks.real_array("start", start, shape=f.shape, dtype=f.pool.dtype).ravel()
    return solver(problem.at(np.clip(start, lower, upper)), **parameters)


def _continuation(f: Smooth, lam: Array, lower: Array, upper: Array) -> Array:
    """The point of least H along a path of λ. Started at `lam`, a solver lets in more than it can later shed."""
    target = Problem(f, L0(lam))
    best = point = target.at(np.clip(np.zeros(f.size, f.pool.dtype), lower, upper))
    pull = point.gradient.astype(np.float64) ** 2 / (2 * f.lipschitz)
    highest = np.divide(pull, lam, out=np.zeros(f.size), where=lam > 0).max()
    if not _LOWEST < highest < np.inf:
        return best.x
    for factor in np.geomspace(highest, _LOWEST, min(_MAX_STAGES, 2 + int(2 * np.log2(highest / _LOWEST)))):
        problem = Problem(f, L0(float(factor) * lam, lower, upper))
        states = (npiht if problem.g.bounded else vmepiht)(problem.at(point.x))
        stage = Run(states).until(tol=1e-6, max_iterations=_STAGE_ITERATIONS)
        if stage.stop_reason == "interrupted":
            raise KeyboardInterrupt
        point = target.at(stage.x.ravel())
        best = point if point.objective < best.objective else best
    return best.x


def _per_coefficient(name: str, value: ArrayLike, f: Smooth, *, finite: bool = True) -> Array:
    """One value, or one for each coefficient, as a flat array of its own."""
    shape = f.shape if np.ndim(value) else None
    return _checks.real_array(name, value, shape=shape, dtype=f.pool.dtype, finite=finite).flatten()
