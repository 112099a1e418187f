"""The stages that the methods are made of. Each takes the problem, the settings, and what came before it."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from .. import _checks
from .._checks import Array
from ..operators.frames import Frame, Framelet, Wavelet
from ..priors.steering import across_slices
from ..solvers.cgls_iteration import cgls
from ..solvers.convex import ConvexSolver, denoiser_solver, steered_solver, tv_solver
from ..solvers.framelet_weights import framelet_states
from ..solvers.initial_image import started_from
from ..solvers.nonlocal_model import FINE_STRIDE, STRIDE, NonlocalModel
from ..solvers.prior_image import PriorImageModel
from ..solvers.scan_problem import ScanProblem
from ..solvers.sirt_iteration import sirt
from .recipe import Iterations
from .settings import COEFFICIENT_ARRAYS, FRAMELET_DETAILS

Settings = Mapping[str, Any]

_PAPER_START_LAM = 0.5


def _started(problem: ScanProblem, settings: Settings) -> ScanProblem:
    """For a first stage. The search poses its problems without this, since `initial` may have seen every view."""
    return started_from(problem, settings["initial"], settings.get("roi")) if "initial" in settings else problem


def total_variation(problem: ScanProblem, settings: Settings, _: None) -> Iterations:
    lam = settings["lam"]
    if settings.get("model") == "paper":  # there lam is the l0 term's weight, and only the start is nonnegative
        problem, lam = dataclasses.replace(problem, nonnegative=True), _PAPER_START_LAM
    solver = tv_solver(_started(problem, settings), settings)
    return Iterations(solver.states(lam), lambda state: problem.to_user(state.x), lambda: solver.image)


def before_steering(problem: ScanProblem, settings: Settings, _: None) -> Iterations:
    """Plain total variation, so that steering has a clean image to follow."""
    solver = steered_solver(_started(problem, settings), settings)
    return Iterations(
        solver.start(settings["lam"]), lambda state: _blurred(problem, settings, state.x), lambda: solver
    )


def steering(problem: ScanProblem, settings: Settings, solver: ConvexSolver) -> Iterations:
    states = solver.states(settings["lam"])
    return Iterations(states, lambda state: _blurred(problem, settings, state.x), lambda: solver.image)


def _blurred(problem: ScanProblem, settings: Settings, iterate: Array) -> Array:
    return problem.to_user(iterate, settings["blur"], across_slices(settings["blur"], settings.get("coupling", 0)))


def l0_near_prior_image(problem: ScanProblem, settings: Settings, start: Array) -> Iterations:
    model = PriorImageModel(problem, start, settings["l0"], settings.get("coupling", 0), settings["blur"])
    states, to_volume = model.solve(settings["method"])
    return Iterations(states, lambda state: to_volume(state) * problem.scale)


def l0_in_patch_groups(problem: ScanProblem, settings: Settings, start: Array) -> Iterations:
    coupling = settings.get("coupling", 0)
    stride = FINE_STRIDE if problem.supersample > 1 and not coupling else STRIDE
    model = NonlocalModel(problem, start, coupling, settings["blur"], stride)
    return Iterations(model.states(settings["l0"], settings["lam"]), lambda state: state.x * problem.scale)


def sparse_in_a_frame(problem: ScanProblem, settings: Settings, start: Array | None) -> Iterations:
    start = _started(problem, settings).first_iterate() if start is None else start
    name, levels = settings["frame"], settings["levels"]
    shape: Any = start.shape if problem.rays.crosses_slices else start.shape[1:]
    frame: Frame = (
        Framelet(shape, levels, kind=name) if name in FRAMELET_DETAILS else Wavelet(shape, name, levels=levels)
    )
    # A cone's volume has far more bands than a slice, for which the memory was estimated.
    needed = COEFFICIENT_ARRAYS * frame.shape[0] * start.itemsize
    _checks.require_memory("a frame's bands on this grid", needed, "use model='tethered'")
    states, to_image = framelet_states(problem, frame, start, settings)
    return Iterations(states, lambda state: problem.to_user(to_image(state)))


def denoising(problem: ScanProblem, settings: Settings, _: None) -> Iterations:
    solver = denoiser_solver(_started(problem, settings), settings)
    return Iterations(solver.states(settings["lam"]), lambda state: problem.to_user(state.x))


def least_squares(problem: ScanProblem, settings: Settings, _: None) -> Iterations:
    return Iterations(sirt(_started(problem, settings)), lambda state: problem.to_user(state.x))


def conjugate_gradients(problem: ScanProblem, settings: Settings, _: None) -> Iterations:
    return Iterations(cgls(_started(problem, settings)), lambda state: problem.to_user(state.x))
