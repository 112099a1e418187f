"""The convex solver with a user's denoiser in place of a penalty's proximal step."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from ..settings import REGULARISED, Setting, Settings
from .record import Method, one_stage

if TYPE_CHECKING:
    from ...selection.search import Search

_ITERATIONS_UNSEARCHED, _MOST_ITERATIONS = 20, 100


def _function(name: str, value: Any) -> Callable[..., Any]:
    import pkgutil

    wanted = f"{name} must be a function denoise(image, strength), or its name as 'module:function'"
    if isinstance(value, str):
        try:
            value = pkgutil.resolve_name(value)
        except (ImportError, AttributeError, ValueError) as error:
            raise ValueError(f"{wanted}; got {value!r}, which cannot be imported ({error})") from None
    if not callable(value):
        raise TypeError(f"{wanted}; got {value!r}")
    return value


_PRIOR = Setting(
    "prior",
    str,
    "A denoiser as the prior: denoise(image, strength) gives an image, and strength is a noise level in the "
    "image's unit. Pass the function, or its name as module:function. It picks the method denoiser.",
    convert=_function,
)


def _defaults(given: Settings) -> Settings:
    if "prior" not in given:
        raise ValueError("method 'denoiser' needs prior=, a function denoise(image, strength)")
    # A denoiser is made for the user's pixels, and may be too slow to try on several grids.
    return {"supersample": 1, "ray_model": "joseph", "tol": 1e-3}


def _search(search: Search, settings: Settings) -> Settings:
    """The budget is searched too: under a denoiser that is no proximal step, the iterates may drift off."""
    from ...selection.slice_search import search_lam
    from ...solvers.convex import denoiser_solver

    if "lam" not in settings:
        settings = search_lam(search, denoiser_solver, settings)
    if "max_iterations" in settings:
        return settings
    stop = search.best_stop(lambda part: denoiser_solver(part, settings).states(settings["lam"]), _MOST_ITERATIONS)
    return settings | {"max_iterations": stop or _ITERATIONS_UNSEARCHED}


METHODS = [
    Method(
        name="denoiser",
        label="denoiser",
        settings=(*REGULARISED, _PRIOR),
        defaults=_defaults,
        search=_search,
        stages=one_stage("denoising"),
        stops_early=True,
        picked_by="prior",
    )
]
