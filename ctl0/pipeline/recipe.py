"""A recipe: every setting, resolved and frozen, and the stages that they come to. It knows nothing of files."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, NamedTuple

from .._checks import Array
from ..optimize.driver import State
from ..solvers import masks
from ..solvers.initial_image import initial_slices
from ..solvers.scan_problem import ScanProblem


class Iterations(NamedTuple):
    """A stage that has begun."""

    states: Iterator[State]
    to_image: Callable[[State], Array]  # in the user's unit, on the problem's whole grid
    hand_over: Callable[[], Any] = lambda: None  # what the next stage goes on from


@dataclass(frozen=True)
class Stage:
    """`begin` takes the problem, the settings, and what the stage before has handed over.

    The last stage stops by the settings `tol` and `max_iterations`. An earlier one has limits of its own.
    """

    begin: Callable[[ScanProblem, Mapping[str, Any], Any], Iterations]
    tol: float = 0.0
    max_iterations: int = 0


@dataclass(frozen=True)
class Recipe:
    """FBP has no stages."""

    settings: Mapping[str, Any]
    stages: tuple[Stage, ...]

    def __post_init__(self) -> None:
        object.__setattr__(self, "settings", MappingProxyType(dict(self.settings)))

    def __reduce__(self) -> tuple[Any, ...]:
        return Recipe, (dict(self.settings), self.stages)

    def for_slices(self, slices: Sequence[int]) -> "Recipe":
        return Recipe(for_slices(self.settings, slices), self.stages)


def for_slices(settings: Mapping[str, Any], slices: Sequence[int]) -> dict[str, Any]:
    """Return the settings for some slices of a volume. Only images can differ from slice to slice."""
    cutters = {"mask": masks.select_slices, "initial": initial_slices}
    return {name: cutters[name](value, slices) if name in cutters else value for name, value in settings.items()}
