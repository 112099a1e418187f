"""One scored image, and the way to it."""

import math
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from .. import _checks
from .._checks import Array
from ..metrics import psnr, ssim

TRACE = np.dtype([(name, float) for name in ("iteration", "seconds", "objective", "psnr")])


@dataclass(frozen=True, eq=False, kw_only=True)
class Trial:
    """What does not apply is NaN. `trace` counts the start's iterations and seconds too."""

    image: Array = field(default_factory=lambda: np.empty(0))
    psnr: float = math.nan
    ssim: float = math.nan
    seconds: float = math.nan
    iterations: float = math.nan
    start_iterations: int = 0
    converged: bool = False
    hit_budget: bool = False
    tol: float = math.nan
    lam: float = math.nan
    trace: Array = field(default_factory=lambda: np.empty(0, TRACE))
    failure: str = ""


def scored(result: Any, truth: Array, **facts: Any) -> Trial:
    """The one scorer. `result` is an image, or has one. A fact of None does not apply."""
    stop_reason = getattr(result, "stop_reason", None)
    if stop_reason == "interrupted":
        raise KeyboardInterrupt
    image = _checks.real_array("the method's image", getattr(result, "image", result), shape=truth.shape).copy()
    facts = {
        "iterations": getattr(result, "iterations", None),
        "hit_budget": stop_reason == "max_iterations",
    } | facts
    known = {name: value for name, value in facts.items() if value is not None}
    converged = "tol" in known and stop_reason != "max_iterations"
    return Trial(image=image, psnr=psnr(image, truth), ssim=ssim(image, truth), converged=converged, **known)


class Scorekeeper:
    """The PSNR of some of the iterates, evenly spaced on a plot's log axis."""

    def __init__(self, truth: Array) -> None:
        self._truth = truth
        self._scores: dict[int, float] = {}

    def is_due(self, iteration: int) -> bool:
        return iteration > 1.1 * next(reversed(self._scores), 0)

    def score(self, iteration: int, image: Array) -> None:
        self._scores[iteration] = psnr(image, self._truth)

    def trace(self, seconds: Any, objectives: Any, last_image: Array, start_iterations: int = 0) -> Array:
        trace = np.empty(len(seconds), TRACE)
        scores = self._scores | {len(trace): psnr(last_image, self._truth)}
        trace["iteration"] = start_iterations + np.arange(1, len(trace) + 1)
        trace["seconds"], trace["objective"] = seconds, objectives
        trace["psnr"] = [scores.get(iteration, math.nan) for iteration in range(1, len(trace) + 1)]
        return trace


def as_record(trials: list[Trial]) -> dict[str, Any]:
    return {f"{name} {index}": value for index, trial in enumerate(trials) for name, value in vars(trial).items()}


def from_record(record: dict[str, Any]) -> list[Trial]:
    names = [each.name for each in fields(Trial)]

    def plain(value: Any) -> Any:
        return value if np.ndim(value) else np.asarray(value).item()

    count = len(record) // len(names)
    return [Trial(**{name: plain(record[f"{name} {index}"]) for name in names}) for index in range(count)]
