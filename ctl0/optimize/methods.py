"""The solvers by name, and the entry for problems that are not CT."""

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
    f : LeastSquares, Logistic or Function
    lam : float or array_like
        λ ≥ 0, for all coefficients or for each.
    start : array_like, optional
        Zeros by default. H has many local minimisers, and the start decides which is found: going
        down a path of λ, each run from the result before, usually finds a better one.
    method : {"vmepiht", "piht", "ifb", "mapg", "nmapg", "niapg", "npiht", "vmfb"}
    lower, upper : float or array_like
        A box for x, which every method but VMEPIHT can keep to. The start is clipped to it.
    tol, max_iterations, callback, progress
        As in `Run.until`.
    **parameters
        The method's own, such as ``memory=`` for VMEPIHT. The defaults are the paper's for compressive sensing.

    Examples
    --------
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
    return result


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
        raise TypeError(f"f must be a LeastSquares, Logistic or Function, got {type(f).__name__}")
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
    start = np.zeros(f.shape) if start is None else start
    start = _checks.real_array("start", start, shape=f.shape, dtype=f.pool.dtype).ravel()
    return solver(Problem(f, L0(lam, lower, upper)).at(np.clip(start, lower, upper)), **parameters)


def _per_coefficient(name: str, value: ArrayLike, f: Smooth, *, finite: bool = True) -> Array:
    """One value, or one for each coefficient, as a flat array of its own."""
    shape = f.shape if np.ndim(value) else None
    return _checks.real_array(name, value, shape=shape, dtype=f.pool.dtype, finite=finite).flatten()
