"""The runner: a recipe at work on a measurement, stage by stage."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from .. import _checks
from .._checks import Array
from ..geometry import region_of_interest
from ..operators.ray_transform import fbp
from ..optimize.driver import Run, State, StopReason
from ..scans.measurement import Measurement
from ..solvers.exterior import for_region
from ..solvers.scan_problem import ScanProblem, pose
from .memory import memory_needed
from .recipe import Iterations, Recipe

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

    @property
    def was_stopped(self) -> bool:
        return self.stop_reason in ("callback", "interrupted")


class Runner:
    """It solves all of its measurement together. Nothing is computed before `until`."""

    def __init__(self, measurement: Measurement, recipe: Recipe) -> None:
        self._measurement, self._settings = measurement, recipe.settings
        # A fraction in `supersample` is the share of this picture in a mix with that of the next coarser grid.
        whole, self._share = divmod(recipe.settings.get("supersample", 1), 1)
        coarser = replace(recipe, settings={**recipe.settings, "supersample": int(whole)})
        self._coarser = Runner(measurement, coarser) if self._share else None
        self._stages = list(recipe.stages)  # those that are not over
        self._current: tuple[Iterations, Run] | None = None
        self._coarser_volume: Array
        self._problem: ScanProblem
        self._handed_over: Any = None
        self._earlier_seconds = 0.0

    def until(self, tol: float | None = None, callback: Callback | None = None, progress: bool = False) -> Outcome:
        """Iterate until the change is below `tol`. The outcome is the one that a new run would give.

        Earlier iterates are not kept, so a looser `tol` than the last needs a new run. The callback gets
        ``(iteration, iterate)``, with iteration 0 before the last stage, and stops the run by returning True.
        """
        if not self._stages:
            return self._filtered_back_projection()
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
        return Outcome(
            self._users_volume(image),
            result.stop_reason if is_last or result.stop_reason == "interrupted" else "callback",
            self._earlier_seconds + result.seconds,
            result.history if is_last else NO_HISTORY,
            self._measurement.notes + self._overhang_note(image),
            self._problem.misfit(image),
        )

    def _filtered_back_projection(self) -> Outcome:
        started, measurement, settings = time.perf_counter(), self._measurement, self._settings
        data = _checks.real_array("sinogram", measurement.data, dtype=settings["dtype"])
        _, ys, xs = region_of_interest.ranges(settings.get("roi"), measurement.grid)
        volume = fbp(data, measurement.rays, measurement.grid.box(None, ys, xs), settings["filter"])
        return Outcome(volume, "converged", time.perf_counter() - started, NO_HISTORY, measurement.notes)

    def _pose(self) -> ScanProblem:
        problem, users = pose(self._measurement, self._settings), self._measurement.grid
        if problem.grid.pixels > users.pixels:
            _checks.require_memory(
                f"an object that reaches past the image, on {_size(problem)} pixels,",
                memory_needed(problem.footprint, self._settings),
                "bin the data, or pass support=False",
            )
        if "roi" in self._settings:
            _, ys, xs = region_of_interest.ranges(self._settings["roi"], users)
            problem = for_region(problem, ys, xs, self._settings)
        return problem

    def _overhang_note(self, image: Array) -> tuple[str, ...]:
        """A grid is widened on mere suspicion. Only the picture shows whether the object needed it."""
        problem = self._problem
        if "roi" in self._settings or problem.grid.pixels == self._measurement.grid.pixels:
            return ()
        note = f"the object reaches past the image: solved on {_size(problem)} pixels"
        return (note,) if problem.has_matter_outside(image) else ()

    def _begin_stage(self) -> tuple[Iterations, Run]:
        started = time.perf_counter()
        if not hasattr(self, "_problem"):
            self._problem = self._pose()
        iterations = self._stages[0].begin(self._problem, self._settings, self._handed_over)
        self._current, self._handed_over = (iterations, Run(iterations.states)), None
        self._earlier_seconds += time.perf_counter() - started
        return self._current

    def _show(
        self, callback: Callback, iterations: Iterations, is_last: bool, number: int, state: State
    ) -> object:
        def to_image(state: State) -> Array:
            volume = self._users_volume(iterations.to_image(state))
            return volume if self._measurement.footprint.is_volume else volume[0]

        return callback(number if is_last else 0, Iterate(state, to_image))


def _size(problem: ScanProblem) -> str:
    return " × ".join(map(str, problem.grid.shape[1:]))
