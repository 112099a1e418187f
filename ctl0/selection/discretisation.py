"""How the object is cut into pixels: the ray model, steering's window, and a finer grid.

A finer grid gains most on small images and on clean data, and costs four times the time. Where it stops being
worth that, its share in the picture fades, so that the picture does not jump from one size to the next.
"""

import math
from typing import Any

import numpy as np

from .search import LamPath, Search, Solver

PLAIN = {"supersample": 1, "ray_model": "joseph"}
# The finer grid fades out between these sides, in pixels: for any data, for clean data, and for a cone.
_SMALL, _LARGE, _SMALL_CONE = (200, 250), (800, 1024), (128, 160)
# Data cease to count as clean as their noise passes what this many pixels of the object absorb.
_CLEAN = 0.55, 0.7
# The rest are falls in the logarithm of the held-out error. A small image takes the finer grid unless that is
# plainly worse. A larger one takes more of it as it predicts better.
_FINE_MARGIN, _FINE_GAIN = -0.07, (0.05, 0.2)
# The jagged edges of data simulated from pixels fit best with no window, or with exact lengths. Real ones
# rarely do.
_NO_WINDOW_GAIN, _SIDDON_MARGIN = (0.09, 0.2), 0.03


def fading(value: float, limits: tuple[float, float]) -> float:
    """1 up to the first limit, and 0 from the second."""
    return float(np.interp(value, limits, (1, 0)))


def is_large(search: Search) -> bool:
    """Whether the image is too large for any but the usual candidates."""
    return search.problems[0].grid.pixels > _LARGE[1] ** 2


def is_small(side: int, is_cone: bool) -> bool:
    """Whether the finer grid has a share in the picture, whatever the data."""
    return side < (_SMALL_CONE if is_cone else _SMALL)[1]


def fine_share_of_a_cone(side: int) -> float:
    return fading(side, _SMALL_CONE)


def best_discretisation(search: Search, solver: Solver, usual: dict[str, Any], given: dict[str, Any]) -> LamPath:
    """Judge the settings that are not `given` against the `usual` ones, at lam = 1."""
    settings = usual | given
    if is_large(search):
        return search.path(solver, settings)
    best, may_be_jagged = _with_best_window(search, solver, settings, given)
    if may_be_jagged and "ray_model" not in given:
        siddon = _with_best_window(search, solver, settings | {"ray_model": "siddon"}, given)[0]
        best = siddon if siddon.cost(0) + _SIDDON_MARGIN < best.cost(0) else best

    problem = search.problems[0]
    if_small = fading(problem.grid.side, _SMALL)
    if_clean = fading(problem.grid.side, _LARGE) * fading(problem.noise, _CLEAN)
    if "supersample" in given or not (if_small or if_clean):
        return best
    fine = search.path(solver, settings | {"supersample": 2})
    gain = best.cost(0) - fine.cost(0)
    share = max(if_small * (gain > _FINE_MARGIN), if_clean * (1 - fading(gain, _FINE_GAIN)))
    fine.settings |= {"supersample": with_share(share)}
    return best if fine.settings["supersample"] == 1 else fine


def with_share(share: float) -> float:
    """The value of `supersample` that gives the finer grid this share of the picture."""
    factor = round(1 + share, 2)
    return int(factor) if factor.is_integer() else factor


def _with_best_window(
    search: Search, solver: Solver, settings: dict[str, Any], given: dict[str, Any]
) -> tuple[LamPath, bool]:
    """Narrow the window as far as having none predicts better. Also tell whether the edges may be jagged."""
    path = search.path(solver, settings)
    if "window" in given or "window" not in settings or settings["supersample"] != 1:
        return path, settings["supersample"] == 1
    gain = path.cost(0) - search.path(solver, settings | {"window": 0.0}).cost(0)
    if (share := fading(gain, _NO_WINDOW_GAIN)) < 1:
        path = search.path(solver, settings | {"window": round(share * settings["window"], 2)})
    return path, gain > _NO_WINDOW_GAIN[0] / 2


def between(coarse: dict[str, Any], fine: dict[str, Any]) -> dict[str, Any]:
    """Settings for a mix of two grids, from those of each. Numbers glide; the rest follows the larger share."""
    share = fine["supersample"] - math.floor(fine["supersample"])
    glided = {
        name: float(f"{coarse[name] + share * (value - coarse[name]):.3g}")
        for name, value in fine.items()
        if name in ("lam", "l0", "edge", "window", "blur", "coupling") and coarse.get(name, value) != value
    }
    return (fine if share > 0.5 else coarse) | glided | {"supersample": fine["supersample"]}
