"""What a method is."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from ..settings import Setting, Settings

if TYPE_CHECKING:
    from ...geometry.rays import Rays
    from ...selection.search import Search
    from ..recipe import Stage


def convex_images(settings: Settings) -> int:
    """How many arrays of the image's size the convex solver and its prior hold."""
    return 21 if settings.get("coupling") else 28


def one_stage(name: str) -> Callable[[Settings, Rays], tuple[Stage, ...]]:
    """The `stages` of a method that is one function of ``stages.py``, which is imported late."""

    def only_stage(settings: Settings, rays: Rays) -> tuple[Stage, ...]:
        from .. import stages
        from ..recipe import Stage

        return (Stage(getattr(stages, name)),)

    return only_stage


@dataclass(frozen=True, kw_only=True)
class Method:
    """All that ctl0 knows about one value of ``method=``. The planner reads it, and it never calls the planner.

    Attributes
    ----------
    name, label : str
        What the user types, and what a table shows.
    settings : tuple of Setting
    defaults : callable
        From the given settings to values for others. `scale` and `noise` are measured.
    search : callable
        From held-out views of a few slices, and the settings so far, to those that are still open.
    unused : callable
        From some settings to the names of others for which they leave no use.
    stages : callable
        From complete settings and the rays to the stages of a recipe.
    images : callable
        How many arrays of the image's size it holds at once, for the estimate of memory.
    picked_by : str
        A setting that chooses this method when none is named.
    stops_early : bool
        Whether `max_iterations` regularises it, and so is no mere budget.
    """

    name: str
    label: str
    settings: tuple[Setting, ...]
    defaults: Callable[[Settings], Settings]
    stages: Callable[[Settings, Rays], tuple[Stage, ...]]
    search: Callable[[Search, Settings], Settings] = lambda search, settings: settings
    unused: Callable[[Settings], tuple[str, ...]] = lambda settings: ()
    images: Callable[[Settings], int] = convex_images
    picked_by: str | None = None
    stops_early: bool = False

    def uses(self, name: str) -> bool:
        return any(setting.name == name for setting in self.settings)
