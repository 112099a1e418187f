"""The runner: a recipe at work on a measurement, stage by stage."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Any, get_args

import numpy as np

from .. import _checks
from .._checks import Array
from ..geometry import region_of_interest
from ..operators.ray_transform import fbp
from ..optimize.driver import Run, State, StopReason
from ..scans.measurement import Measurement
from ..solvers.exterior import for_region
from ..solvers.problem_on_a_grid import Problem
from ..solvers.scan_problem import ScanProblem, pose
from .image_domain import FilteredImage
from .lost_structure import LostStructure, find_lost_structure
from .memory import memory_needed
from .recipe import Iterations, Recipe

Settings = Mapping[str, Any]

NO_HISTORY = np.recarray(0, [("iteration", np.int64), ("objective", float), ("change", float), ("seconds", float)])


class Iterate:
    """What a callback sees: `change`, `objective`, and the `image`, which is computed when first asked for."""

    def __init__(self, state: State, to_image: Callable[[State], Array]) -> None:
        self.change, self.objective = state.change, state.objective
        self._make_image = partial(to_image, state)

    @cached_property
    def image(self) -> Array:
        """Ask for it inside the callback: the solver reuses its memory afterwards."""
        return self._make_image()


Callback = Callable[[int, Iterate], object]


@dataclass(frozen=True, eq=False)
class Outcome:
    """A volume (slice, y, x), and how it came about. `Reconstruction` explains the rest."""

    volume: Array
    stop_reason: StopReason
    seconds: float
    history: np.recarray
    notes: tuple[str, ...]
    misfit: float | None = None
    lost: LostStructure | None = None

    @property
    def was_stopped(self) -> bool:
        return self.stop_reason in ("callback", "interrupted")


def joined(volume: Array, outcomes: list[Outcome], interrupted: bool, seconds: float) -> Outcome:
    """One outcome from those of the parts."""
    history = max((outcome.history for outcome in outcomes), key=len, default=NO_HISTORY)
    reasons = get_args(StopReason)
    reason = "interrupted" if interrupted else max((each.stop_reason for each in outcomes), key=reasons.index)
    notes = tuple(dict.fromkeys(note for outcome in outcomes for note in outcome.notes))
    misfit = max((outcome.misfit for outcome in outcomes if outcome.misfit is not None), default=None)
    lost = max((outcome.lost for outcome in outcomes if outcome.lost is not None), default=None)
    return Outcome(volume, reason, seconds, history, notes, misfit, lost)


class PieceRunner:
    """It runs a recipe on the problem that `pose` makes from the settings. Nothing is computed before `until`."""

    def __init__(self, pose: Callable[[Settings], Problem], recipe: Recipe, is_volume: bool = True) -> None:
        self._pose, self._settings, self._is_volume = pose, recipe.settings, is_volume
        # A fraction in `supersample` is the share of this picture in a mix with that of the next coarser grid.
        whole, self._share = divmod(recipe.settings.get("supersample", 1), 1)
        coarser = replace(recipe, settings={**recipe.settings, "supersample": int(whole)})
        self._coarser = PieceRunner(pose, coarser, is_volume) if self._share else None
        self._stages = list(recipe.stages)  # those that are not over
        self._current: tuple[Iterations, Run] | None = None
        self._coarser_volume: Array
        self._problem: Any
        self._handed_over: Any = None
        self._earlier_seconds = 0.0

    def until(self, tol: float | None = None, callback: Callback | None = None, progress: bool = False) -> Outcome:
        """Iterate until the change is below `tol`. The outcome is the one that a new run would give.

        Earlier iterates are not kept, so a looser `tol` than the last needs a new run. The callback gets
        ``(iteration, iterate)``, with iteration 0 before the last stage, and stops the run by returning True.
        """
        if self._coarser is None:
            return self._run_stages(tol, callback, progress)
        as_a_start = callback and (lambda _, iterate: callback(0, iterate))
        coarse = self._coarser.until(tol, as_a_start, progress)
        if coarse.was_stopped:
            return coarse
        self._coarser_volume = coarse.volume
        outcome = self._run_stages(tol, callback, progress)
        return replace(outcome, seconds=coarse.seconds + outcome.seconds)

    def _users_volume(self, image: Array) -> Array:
        volume = self._problem.crop(image)
        return volume if self._coarser is None else volume + (1 - self._share) * (self._coarser_volume - volume)

    def _run_stages(self, tol: float | None, callback: Callback | None, progress: bool) -> Outcome:
        while True:
            iterations, run = self._current or self._begin_stage()
            is_last = len(self._stages) == 1
            limits = {"tol": self._stages[0].tol, "max_iterations": self._stages[0].max_iterations}
            if is_last:
                limits = {name: self._settings[name] for name in limits} | ({} if tol is None else {"tol": tol})
            label = progress and (self._settings["method"] if is_last else "start")
            watch = None if callback is None else partial(self._show, callback, iterations, is_last)
            result = run.until(**limits, callback=watch, progress=label)  # type: ignore[arg-type]
            if is_last or result.stop_reason in ("callback", "interrupted"):
                break
            self._earlier_seconds += result.seconds
            self._handed_over, self._current = iterations.hand_over(), None
            del self._stages[0], iterations, run, result, watch  # the next stage needs the memory
        image = iterations.to_image(result)
        outcome = Outcome(
            self._users_volume(image),
            result.stop_reason if is_last or result.stop_reason == "interrupted" else "callback",
            self._earlier_seconds + result.seconds,
            result.history if is_last else NO_HISTORY,
            (),
        )
        return self._judged(outcome, image)

    def _judged(self, outcome: Outcome, image: Array) -> Outcome:
        """Add what the data say of the uncropped `image`."""
        misfit = self._problem.misfit(image) if isinstance(self._problem, ScanProblem) else None
        return replace(outcome, misfit=misfit)

    def _begin_stage(self) -> tuple[Iterations, Run]:
        started = time.perf_counter()
        if not hasattr(self, "_problem"):
            self._problem = self._pose(self._settings)
        iterations = self._stages[0].begin(self._problem, self._settings, self._handed_over)
        self._current, self._handed_over = (iterations, Run(iterations.states)), None
        self._earlier_seconds += time.perf_counter() - started
        return self._current

    def _show(
        self, callback: Callback, iterations: Iterations, is_last: bool, number: int, state: State
    ) -> object:
        def to_image(state: State) -> Array:
            volume = self._users_volume(iterations.to_image(state))
            return volume if self._is_volume else volume[0]

        return callback(number if is_last else 0, Iterate(state, to_image))


class Runner(PieceRunner):
    """It solves all of a measurement together."""

    def __init__(self, measurement: Measurement, recipe: Recipe) -> None:
        self._measurement, settings = measurement, recipe.settings
        self._pixels = region_of_interest.ranges(settings.get("roi"), measurement.grid)[1:]
        self._filtered = None
        if settings.get("image_domain"):
            box = range(measurement.grid.slices), *self._pixels
            self._filtered = cache(partial(FilteredImage, measurement, box, settings, 2 * measurement.rays.rows))
        # Not a bound method: a cycle would keep the solver's arrays until the next collection.
        super().__init__(partial(_posed, measurement, self._filtered), recipe, measurement.footprint.is_volume)

    def until(self, tol: float | None = None, callback: Callback | None = None, progress: bool = False) -> Outcome:
        if self._stages:
            return super().until(tol, callback, progress)
        started, measurement, settings = time.perf_counter(), self._measurement, self._settings
        data = _checks.real_array("sinogram", measurement.data, dtype=settings["dtype"])
        volume = fbp(data, measurement.rays, measurement.grid.box(None, *self._pixels), settings["filter"])
        return Outcome(volume, "converged", time.perf_counter() - started, NO_HISTORY, measurement.notes)

    def _judged(self, outcome: Outcome, image: Array) -> Outcome:
        problem, notes = self._problem, self._measurement.notes
        if self._filtered is not None:
            misfit = self._filtered().misfit(range(len(image)), image[:, *problem.kept[1:]])
            return replace(outcome, notes=notes, misfit=misfit)
        # A grid is widened on mere suspicion. Only the picture shows whether the object needed it.
        is_widened = "roi" not in self._settings and problem.grid.pixels > self._measurement.grid.pixels
        if is_widened and problem.has_matter_outside(image):
            notes += (f"the object reaches past the image: solved on {_size(problem)} pixels",)
        if not problem.noise:
            return replace(outcome, notes=notes)
        projected = problem.projections_of(image)
        misfit, unexplained = problem.misfit_of(projected), np.subtract(problem.data, projected, out=projected)
        lost = None if outcome.was_stopped else find_lost_structure(problem, image, unexplained)
        return replace(outcome, notes=notes, misfit=misfit, lost=lost)


def _posed(measurement: Measurement, filtered: Callable[[], FilteredImage] | None, settings: Settings) -> Problem:
    _, ys, xs = region_of_interest.ranges(settings.get("roi"), measurement.grid)
    if filtered is not None:
        slices = range(measurement.grid.slices)
        return filtered().problem(slices, (slices, ys, xs))
    problem = pose(measurement, settings)
    if problem.grid.pixels > measurement.grid.pixels:
        _checks.require_memory(
            f"an object that reaches past the image, on {_size(problem)} pixels,",
            memory_needed(problem.footprint, settings),
            "bin the data, or pass support=False",
        )
    return for_region(problem, ys, xs, settings) if "roi" in settings else problem


def _size(problem: Problem) -> str:
    return " × ".join(map(str, problem.grid.shape[1:]))
