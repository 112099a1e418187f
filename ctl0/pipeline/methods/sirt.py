"""SIRT, stopped where it predicts held-out views best."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ..settings import ITERATIVE, Settings
from .record import Method, one_stage

if TYPE_CHECKING:
    from ...selection.search import Search

_ITERATIONS_UNSEARCHED, _MOST_ITERATIONS = 100, 2000


def _search(search: Search, settings: Settings) -> Settings:
    """Find the number of iterations after which SIRT starts to fit the noise."""
    from ...solvers.sirt_iteration import sirt

    return {"max_iterations": search.best_stop(sirt, _MOST_ITERATIONS) or _ITERATIONS_UNSEARCHED}


METHODS = [
    Method(
        name="sirt",
        label="SIRT",
        settings=ITERATIVE,
        defaults=lambda given: {"tol": 1e-5, "ray_model": "joseph"},
        search=_search,
        stages=one_stage("least_squares"),
        stops_early=True,
    )
]
