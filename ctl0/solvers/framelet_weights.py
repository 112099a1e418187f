"""The weights that turn a problem into the paper's balanced model, or into its grouped widening."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from .._checks import Array
from ..operators.frames import Frame
from ..operators.norm import norm_squared_bound
from ..optimize.driver import State
from .balanced import balanced_states
from .scan_problem import ScanProblem

# The paper's model at lam = 1, in units of the object's level: every band's threshold from FBP, and from a convex
# start that of a band whose filter has norm 1.
_PAPER_THRESHOLD = {"fbp": 0.0034, "convex": 0.024}
# The grouped model at l0 = 1. A stiffer κ and ρ keep it near the convex stage's image where l0 has nothing to add.
_GROUP_THRESHOLD = 0.006
_KAPPA, _RHO = 2.0, 1.0
# The frame's details are half of total variation's, so 2 would repeat that penalty; l0 takes over the rest.
_SHRINKAGE = 1.7


def framelet_states(
    problem: ScanProblem, frame: Frame, start: Array, settings: Mapping[str, Any]
) -> tuple[Iterator[State], Callable[[State], Array]]:
    """As `balanced_states`, for the settings' method and model."""
    bounds, norm_squared = problem.bounds(), norm_squared_bound(problem.projector, problem.weights) or 1.0
    if settings["model"] == "paper":
        weights = _paper_weights(frame, settings)
    else:
        weights = _grouped_weights(problem, frame, settings, _KAPPA * (1 + _RHO * bounds.bind) * norm_squared)
    return balanced_states(
        settings["method"],
        problem.projector,
        frame,
        problem.data,
        start,
        ray_weights=problem.weights,
        bounds=bounds,
        norm_squared=norm_squared,
        dtype=problem.data.dtype,
        **weights,
    )


def _paper_weights(frame: Frame, settings: Mapping[str, Any]) -> dict[str, Any]:
    weights = {"threshold": _PAPER_THRESHOLD[settings["start"]] * math.sqrt(settings["lam"] * settings["l0"])}
    return weights | ({"band_weights": frame.band_norms, "kappa": 0.5} if settings["start"] == "convex" else {})


def _grouped_weights(
    problem: ScanProblem, frame: Frame, settings: Mapping[str, Any], lipschitz: float
) -> dict[str, Any]:
    fine, details = problem.supersample, len(frame.band_norms) - 1
    level_of_band = [0, *(detail * frame.levels // details for detail in range(details))]
    return {
        "threshold": _GROUP_THRESHOLD * math.sqrt(settings["l0"]) / fine,
        "shrinkage": _SHRINKAGE * problem.weight(settings["lam"]) / fine / lipschitz,
        "grouped": True,
        "kappa": _KAPPA,
        "rho": _RHO,
        "band_weights": [0.25**level for level in level_of_band],
    }
