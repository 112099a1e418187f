"""CGLS, stopped where it predicts held-out views best."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from ..settings import ITERATIVE, Settings
from .record import Method, one_stage

if TYPE_CHECKING:
    from ...selection.search import Search

_ITERATIONS_UNSEARCHED, _MOST_ITERATIONS = 10, 500
# Held-out views miss some of the noise, and are best too late. So CGLS stops once it is this near their best.
_NEARLY_BEST = 1.05


def _search(search: Search, settings: Settings) -> Settings:
    """CGLS starts to fit the noise within a few iterations, so each of them is scored."""
    from ...selection.holdout import make_folds
    from ...solvers.cgls_iteration import cgls

    if not search.is_possible:
        return {"max_iterations": _ITERATIONS_UNSEARCHED}
    folds: list[Any] = make_folds(search.problems)
    errors = []
    for states in zip(*(cgls(fold.training) for fold in folds), strict=True):
        search.tick()
        errors.append(sum(fold.errors(state.x)[0] for fold, state in zip(folds, states, strict=True)))
        best = next(count for count, error in enumerate(errors, 1) if error <= _NEARLY_BEST * min(errors))
        if len(errors) >= min(2 * best + 5, _MOST_ITERATIONS):
            break
    return {"max_iterations": best}


METHODS = [
    Method(
        name="cgls",
        label="CGLS",
        settings=ITERATIVE,
        defaults=lambda given: {"tol": 1e-5, "ray_model": "joseph"},
        search=_search,
        stages=one_stage("conjugate_gradients"),
        stops_early=True,
    )
]
