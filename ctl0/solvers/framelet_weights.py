"""The weights that turn a problem into the paper's balanced model, its grouped widening, or its l1 form."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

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
# The l1 model: its weight over that of total variation, each for an edge of the same length.
_L1_SHRINKAGE = 1.5


def framelet_states(
    problem: ScanProblem, frame: Frame, start: Array, settings: Mapping[str, Any]
) -> tuple[Iterator[State], Callable[[State], Array]]:
    """As `balanced_states`, for the settings' method and model."""
    bounds, norm_squared = problem.bounds(), norm_squared_bound(problem.projector, problem.weights) or 1.0
    if is_l1 := settings["method"] == "l1":
        weights = _l1_weights(problem, frame, settings)
    elif settings["model"] == "paper":
        weights = _paper_weights(frame, settings)
    else:
        weights = _grouped_weights(problem, frame, settings)
    # The weights are those for the model's own κ. Another κ may change L, and must change neither λ nor ν.
    of_the_image = norm_squared * (1 + weights["rho"] * bounds.bind)
    usual_kappa = weights["kappa"]
    if "kappa" in settings:
        weights["kappa"] = settings["kappa"] / problem.supersample**2 / of_the_image
    lipschitz = max(weights["kappa"], 1)
    weights["threshold"] *= math.sqrt(max(usual_kappa, 1) / lipschitz)
    weights["shrinkage"] /= lipschitz * of_the_image
    return balanced_states(
        "fista" if is_l1 else settings["method"],
        problem.projector,
        frame,
        problem.data,
        start,
        ray_weights=problem.weights,
        bounds=bounds,
        norm_squared=norm_squared,
        dtype=problem.data.dtype,
        **weights,
        **{name: settings[name] for name in settings.keys() & {"memory"}},
    )


def _paper_weights(frame: Frame, settings: Mapping[str, Any]) -> dict[str, Any]:
    threshold = _PAPER_THRESHOLD[settings["start"]] * math.sqrt(settings["lam"] * settings["l0"])
    weights = {"threshold": threshold, "shrinkage": 0.0, "kappa": 1.0, "rho": 0.1}
    return weights | ({"band_weights": frame.band_norms, "kappa": 0.5} if settings["start"] == "convex" else {})


def _grouped_weights(problem: ScanProblem, frame: Frame, settings: Mapping[str, Any]) -> dict[str, Any]:
    fine = problem.supersample
    return {
        "threshold": _GROUP_THRESHOLD * math.sqrt(settings["l0"]) / fine,
        "shrinkage": _SHRINKAGE * problem.weight(settings["lam"]) / fine,
        "grouped": True,
        "kappa": _KAPPA,
        "rho": _RHO,
        "band_weights": _by_level(frame),
    }


def _l1_weights(problem: ScanProblem, frame: Frame, settings: Mapping[str, Any]) -> dict[str, Any]:
    """A round edge costs the same in every frame, so one lam suits them all."""
    return {
        "threshold": 0.0,
        "shrinkage": _L1_SHRINKAGE * problem.weight(settings["lam"]) / problem.supersample / _edge_cost(frame),
        "kappa": 1.0,
        "rho": _RHO,
        "band_weights": _by_level(frame),
    }


def _by_level(frame: Frame) -> Array:
    """Each level weighs a quarter of the one before."""
    details = len(frame.band_norms) - 1
    return 0.25 ** np.array([0, *(detail * frame.levels // details for detail in range(details))])


def _edge_cost(frame: Frame) -> float:
    """The weighted l1 norm of the details of a disc of height 1, for each unit of its outline."""
    *slices, height, width = frame.input_shape
    y, x = np.ogrid[:height, :width]
    radius = min(height, width) / 3
    disc = (radius + 0.5 - np.hypot(y - height / 2, x - width / 2)).clip(0, 1).astype(np.float32)
    details = np.abs(frame.forward(np.broadcast_to(disc, frame.input_shape)).ravel())
    sums = np.add.reduceat(details, np.cumsum(frame.band_sizes)[:-1], dtype=np.float64)
    return float(sums @ _by_level(frame)[1:]) / (2 * math.pi * radius * math.prod(slices)) or 1.0
