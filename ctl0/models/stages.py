"""What each method does with a slice: its start, and the iterations that `tol` stops."""

import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._checks import Array
from ..geometry import Geometry
from ..optimize.driver import State
from .problem import SliceProblem, slice_problem

if TYPE_CHECKING:
    from .convex import ConvexSolver

Settings = dict[str, Any]

# The penalty's weight at lam = 1, as a multiple of noise·√(rays through a pixel).
_PLAIN_WEIGHT, _STEERED_WEIGHT = 0.85, 1.7
# The paper's model at lam = 1: every band's threshold from FBP, and its multiple of the band's norm from a convex start.
_PAPER_THRESHOLD = {"fbp": 0.0025, "convex": 0.018}
_GROUP_THRESHOLD = 0.01


class Stage(NamedTuple):
    """A generator of states, how to see one as the user's image, and for a start, where it stops."""

    states: Iterator[State]
    to_image: Callable[[State], Array]
    until: Settings | None = None


def problem_for(
    sinogram: Array, geometry: Geometry, ray_weights: Array | None, settings: Settings
) -> SliceProblem:
    return slice_problem(
        sinogram,
        geometry,
        ray_weights,
        scale=settings["scale"],
        nonnegative=settings["nonnegative"],
        support=settings["support"],
        ray_model=settings["ray_model"],
        supersample=settings.get("supersample", 1),
        dtype=np.dtype(settings["dtype"]),
    )


def unit_weight(problem: SliceProblem, settings: Settings, *, steered: bool = False) -> float:
    """The weight on R that lam = 1 stands for, in the problem's units."""
    geometry = problem.geometry
    noise = settings["noise"] / problem.sinogram_unit
    return (
        (_STEERED_WEIGHT if steered else _PLAIN_WEIGHT)
        * noise
        * math.sqrt(geometry.views / geometry.bin_size_at_axis)
    )


def soften(image: Array, blur: float) -> Array:
    """Blur with a variance of `blur`² pixels², which a sampled Gaussian misses when it is narrow."""
    from scipy.ndimage import convolve1d

    passes = math.ceil(2 * blur**2)
    for axis in (0, 1) * passes:
        side = blur**2 / passes / 2
        image = convolve1d(image, [side, 1 - 2 * side, side], axis, mode="nearest")
    return image


def stages(problem: SliceProblem, settings: Settings) -> Iterator[Stage]:
    """Yield the method's stages. Each must have been run before the next is asked for."""
    from .convex import START_ITERATIONS, ConvexSolver
    from .sirt import sirt

    def to_image(state: State) -> Array:
        return problem.to_user(soften(problem.coarsen(state.x), settings.get("blur", 0)))

    method = settings["method"]
    if method == "sirt":
        yield Stage(sirt(problem), to_image)
    elif method == "tv":
        weight = settings["lam"] * unit_weight(problem, settings)
        yield Stage(ConvexSolver(problem).states(weight, None), to_image)
    elif method == "steered":
        solver, weight = ConvexSolver(problem), settings["lam"] * unit_weight(problem, settings, steered=True)
        start = {"tol": 0, "max_iterations": START_ITERATIONS}
        yield Stage(solver.start(weight, settings["edge"]), to_image, start)
        yield Stage(solver.states(weight, settings["edge"]), to_image)
    elif settings["start"] == "fbp":
        yield _l0_stage(problem, settings, problem.refine(problem.filtered_back_projection("hann")))
    else:
        import dataclasses

        solver = ConvexSolver(
            dataclasses.replace(problem, nonnegative=True) if settings["model"] == "paper" else problem
        )
        lam = 0.5 if settings["model"] == "paper" else settings["lam"]
        states = solver.states(lam * unit_weight(problem, settings), None)
        yield Stage(states, to_image, {"tol": 1e-3, "max_iterations": 200})
        image = solver.image
        del solver, states
        yield _l0_stage(problem, settings, image)


def _l0_stage(problem: SliceProblem, settings: Settings, start: Array) -> Stage:
    from ..operators.frames import Framelet, Wavelet
    from ..operators.norm import norm_squared_bound
    from .balanced import balanced_states

    fine = problem.supersample
    if settings["frame"] in ("haar", "linear", "cubic"):
        frame: Any = Framelet(start.shape, levels=settings["levels"], kind=settings["frame"])
    else:
        frame = Wavelet(start.shape, settings["frame"], levels=settings["levels"])
    # On a finer grid each of a bin's rays is fitted to the bin's value.
    sinogram = problem.sinogram.repeat(fine, axis=1)
    weights = None if problem.weights is None else problem.weights.repeat(fine, axis=1)
    norm_squared = norm_squared_bound(problem.projector, weights) or 1.0
    if settings["model"] == "paper":
        threshold = _PAPER_THRESHOLD[settings["start"]] * math.sqrt(settings["lam"] * settings["l0"])
        model = {"band_weights": frame.band_norms, "kappa": 0.5} if settings["start"] == "convex" else {}
    else:
        threshold = _GROUP_THRESHOLD * math.sqrt(settings["l0"])
        model = {
            "grouped": True,
            "shrinkage": 2 * settings["lam"] * unit_weight(problem, settings) / norm_squared,
        }
    states, to_image = balanced_states(
        settings["method"],
        problem.projector,
        frame,
        sinogram,
        start,
        threshold,
        ray_weights=weights,
        nonnegative=problem.nonnegative,
        mask=None if problem.support.all() else problem.refine(problem.support),
        norm_squared=norm_squared,
        dtype=sinogram.dtype,
        **model,
    )
    return Stage(states, lambda state: problem.to_user(problem.coarsen(to_image(state))))
