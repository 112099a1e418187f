"""The settings of total variation and of steering, judged on single slices."""

import math
from typing import Any

from ..solvers.convex import steered_solver, tv_solver
from .discretisation import LARGE, discretisations
from .search import Candidate, LamPath, Search

_USUAL_EDGE = 0.03  # suits objects of even regions
_USUAL_WINDOW = 1.1
# The jagged edges of data simulated from pixels fit best with no window. Real ones rarely do.
_NO_WINDOW_PENALTY = 0.08
# On texture, steering invents outlines. An edge this large all but turns it off. It is taken only if it predicts
# better by a margin, and its search starts from a quarter of the usual lam.
_TEXTURE_EDGE, _TEXTURE_MARGIN, _TEXTURE_POWER = 0.3, 0.07, -2
# Held-out views cannot see all the noise that a blur removes, so they ask for this much too little variance.
_BLUR_BIAS = 0.02
# Joseph's interpolation blurs, and an image on its own grid makes up for that by being too sharp by about this.
_JOSEPH_BLUR = 0.1
_MOST_BLUR = 0.45


def search_tv(search: Search, settings: dict[str, Any]) -> dict[str, Any]:
    return search.best_settings(tv_solver, discretisations(search.problems[0]), settings)


def search_steering(search: Search, settings: dict[str, Any]) -> dict[str, Any]:
    """A given lam plays no part in the other choices, so that the chosen lam alone repeats a result."""
    # Edge and window shape the steering, and are searched together or not at all.
    candidates, is_edge_open = _candidates(search), not settings.keys() & {"edge", "window"}
    settings = {"edge": _USUAL_EDGE} | settings
    if not search.is_possible:
        return {"blur": 0.0} | search.best_settings(steered_solver, candidates, settings)
    path = search.best_path(steered_solver, candidates, settings)
    lam = path.best_lam() if is_edge_open or "lam" not in settings else settings["lam"]
    if is_edge_open and path.settings["window"] and search.problems[0].grid.side <= LARGE:
        for_texture = search.path(steered_solver, path.settings | {"edge": _TEXTURE_EDGE}, _TEXTURE_POWER)
        if for_texture.least_cost() + _TEXTURE_MARGIN < path.least_cost():
            path, lam = for_texture, for_texture.best_lam()
    return path.settings | {"blur": best_blur(path), "lam": lam}


def usual_power(settings: dict[str, Any]) -> int:
    """Where the search for lam starts, as a power of 2."""
    return _TEXTURE_POWER if settings.get("edge") == _TEXTURE_EDGE else 0


def _candidates(search: Search) -> list[Candidate]:
    grids = discretisations(search.problems[0])
    candidates = [(grid | {"window": _USUAL_WINDOW}, penalty) for grid, penalty in grids]
    if search.problems[0].grid.side <= LARGE:
        candidates += [
            (grid | {"window": 0.0}, _NO_WINDOW_PENALTY) for grid, _ in grids if grid["supersample"] == 1
        ]
    return candidates


def best_blur(path: LamPath, lam: float | None = None, josephs: float = _JOSEPH_BLUR) -> float:
    settings = path.settings
    is_too_sharp = (settings["supersample"], settings["ray_model"], settings["window"]) == (
        1,
        "joseph",
        _USUAL_WINDOW,
    )
    variance = _BLUR_BIAS + josephs * is_too_sharp + path.best_blur_variance(lam)
    return round(min(math.sqrt(max(variance, 0)), _MOST_BLUR), 2)
