"""Total variation: min ½‖Au − b‖²_w + weight · TV(u) over the allowed images."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ..settings import COUPLING, IMAGE_DOMAIN, REGULARISED, Settings
from .record import Method, one_stage

if TYPE_CHECKING:
    from ...selection.search import Search


def search(search: Search, settings: Settings) -> Settings:
    from ...selection.slice_search import search_lam
    from ...solvers.convex import tv_solver

    return search_lam(search, tv_solver, settings)


METHODS = [
    Method(
        name="tv",
        label="TV",
        settings=(*REGULARISED, COUPLING, IMAGE_DOMAIN),
        defaults=lambda given: {"tol": 1e-3, "max_iterations": 500},
        search=search,
        stages=one_stage("total_variation"),
    )
]
