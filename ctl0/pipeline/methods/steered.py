"""The default: a few iterations of total variation, then total variation steered along the image's edges."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ..settings import COUPLING, IMAGE_DOMAIN, REGULARISED, Setting, Settings, Slider
from .record import Method

if TYPE_CHECKING:
    from ...geometry.rays import Rays
    from ...selection.search import Search
    from ..recipe import Stage

# A cone's ends and margin are barely measured, and go on drifting long after the volume has settled.
CONE_ITERATIONS = 30
_ORBIT_ITERATIONS = 100  # the prior alone fills laminography's missing directions, and that is slow

_WIDTH = {"at_least": 0.0, "at_most": 20.0}
STEERING = (
    Setting(
        "edge",
        float,
        "The step between pixels, as a share of scale, from which steering treats it as an edge.",
        {"above": 0},
        slider=Slider(0.001, 1, start=0.03),
    ),
    Setting(
        "window",
        float,
        "The width, in pixels, over which steering averages an edge's direction.",
        _WIDTH,
        slider=Slider(0, 4, start=1.0, step=0.1),
    ),
    Setting(
        "blur",
        float,
        "The width, in pixels, of a blur after steering.",
        _WIDTH,
        slider=Slider(0, 2, start=0.0, step=0.05),
    ),
)


def volume_iterations(rays: Rays) -> int:
    return CONE_ITERATIONS if rays.is_like_a_fan else _ORBIT_ITERATIONS


def search(search: Search, settings: Settings) -> Settings:
    from ...selection.slice_search import search_steering

    return search_steering(search, settings)[0]


def steering_stages(settings: Settings, rays: Rays) -> tuple[Stage, ...]:
    from ...solvers.convex import START_ITERATIONS
    from .. import stages
    from ..recipe import Stage

    return Stage(stages.before_steering, max_iterations=START_ITERATIONS), Stage(stages.steering)


METHODS = [
    Method(
        name="steered",
        label="steered",
        settings=(*REGULARISED, *STEERING, COUPLING, IMAGE_DOMAIN),
        defaults=lambda given: {"tol": 1e-3, "max_iterations": 500},
        search=search,
        stages=steering_stages,
    )
]
