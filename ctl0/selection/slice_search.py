"""The settings of total variation and of steering, judged on single slices."""

import math
from typing import Any

from ..noise import noise_level
from ..solvers.convex import steered_solver
from ..solvers.levels import PIXEL_ERROR
from ..solvers.scan_problem import ScanProblem
from .discretisation import PLAIN, best_discretisation, is_large
from .search import LamPath, Search, Solver

_USUAL_EDGE = 0.03  # suits objects of even regions
_USUAL_WINDOW = 1.1
# On texture, steering invents outlines. An edge this large all but turns it off. It is taken only if it predicts
# better by a margin, and its search starts from a quarter of the usual lam.
_TEXTURE_EDGE, _TEXTURE_MARGIN, _TEXTURE_POWER = 0.3, 0.07, -2
# Held-out views cannot see all the noise that a blur removes, so they ask for this much too little variance.
_BLUR_BIAS = 0.02
# Joseph's interpolation blurs, and an image on its own grid makes up for that by being too sharp by about this.
_JOSEPH_BLUR = 0.1
_IN_THE_IMAGE = 0.5  # the image domain sharpens by this share of that
_MOST_BLUR = 0.45
_WHITE = 0.85


def search_lam(search: Search, solver: Solver, settings: dict[str, Any]) -> dict[str, Any]:
    """For a prior with no setting of its own. With too few views to tell, the settings are the usual ones."""
    if not search.is_possible:
        return {"lam": 1.0} | PLAIN | settings
    path = best_discretisation(search, solver, PLAIN, settings)
    return path.settings if "lam" in settings else path.settings | {"lam": path.best_lam()}


def search_steering(search: Search, settings: dict[str, Any]) -> tuple[dict[str, Any], LamPath | None]:
    """Return the settings, and the path that found them if there were views enough.

    A given lam plays no part in the other choices, so that the chosen lam alone repeats a result.
    """
    # Edge and window shape the steering, and are searched together or not at all.
    usual, is_edge_open = PLAIN | {"window": _USUAL_WINDOW}, not settings.keys() & {"edge", "window"}
    settings = {"edge": _USUAL_EDGE} | settings
    if not search.is_possible:
        return {"blur": 0.0, "lam": 1.0} | usual | settings, None
    path = best_discretisation(search, steered_solver, usual, settings)
    lam = path.best_lam() if is_edge_open or "lam" not in settings else settings["lam"]
    if is_edge_open and path.settings["window"] and not is_large(search):
        for_texture = search.path(steered_solver, path.settings | {"edge": _TEXTURE_EDGE}, _TEXTURE_POWER)
        if for_texture.least_cost() + _TEXTURE_MARGIN < path.least_cost():
            path, lam = for_texture, for_texture.best_lam()
    return path.settings | {"blur": best_blur(path, _white_share(search)), "lam": lam}, path


def _white_share(search: Search) -> float:
    """The lam at which the blur is judged: 1, or less by as much as correlated noise has raised the weight.

    Such noise comes from a detector that blurs the object too. At the full weight, held-out views would ask for
    a sharper picture merely to get back the contrast that the penalty took.
    """
    problem = search.problems[0]
    if not isinstance(problem, ScanProblem):
        return 1.0
    share = math.hypot(noise_level(problem.data, problem.weights), PIXEL_ERROR) / problem.noise
    return 1.0 if share > _WHITE else max(share, 0.5)


def usual_power(settings: dict[str, Any]) -> int:
    """Where the search for lam starts, as a power of 2."""
    return _TEXTURE_POWER if settings.get("edge") == _TEXTURE_EDGE else 0


def best_blur(path: LamPath, lam: float | None = None, josephs: float = _JOSEPH_BLUR) -> float:
    settings = path.settings
    sharpness: float = (PLAIN.items() <= settings.items()) * min(settings["window"] / _USUAL_WINDOW, 1)
    sharpness *= _IN_THE_IMAGE if settings.get("image_domain") else 1
    variance = _BLUR_BIAS + josephs * sharpness + path.best_blur_variance(lam)
    return round(min(math.sqrt(max(variance, 0)), _MOST_BLUR), 2)
