"""`reconstruct`: check what came, plan a recipe, and run it."""

import dataclasses
import inspect
import textwrap
import time
from collections.abc import Callable
from typing import Any, TypeVar

from numpy.typing import ArrayLike

from .. import _checks
from ..geometry import region_of_interest
from ..geometry.beam import Geometry, unpacked
from ..geometry.footprint import Footprint
from ..scans.scan import Scan, measurement_of
from .checking import check_settings, tell_unused, with_method
from .layout import require_a_layout, usual_room
from .memory import memory_for_a_slice
from .methods import SETTINGS
from .planner import plan
from .result import Reconstruction, as_scan, result_of
from .runner import Callback
from .screening import judge_fit, question_sign, require_solvable, screened
from .settings import Settings
from .volume import solve

F = TypeVar("F", bound=Callable[..., Any])


def _with_settings(function: F) -> F:
    """Show each setting in the signature and the docstring of a function that takes them as ``**settings``."""
    signature = inspect.signature(function)
    own = [parameter for name, parameter in signature.parameters.items() if name != "settings"]
    keywords = [inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None) for name in SETTINGS]
    function.__signature__ = signature.replace(parameters=own + keywords)  # type: ignore[attr-defined]
    entries = []
    for setting in SETTINGS.values():
        kind = "{" + ", ".join(map(repr, setting.choices)) + "}" if setting.choices else setting.kind.__name__
        title = setting.name if setting.convert else f"{setting.name} : {kind}"
        entries += [title, *textwrap.wrap(setting.help, 100, initial_indent=4 * " ", subsequent_indent=4 * " ")]
    function.__doc__ = inspect.cleandoc(function.__doc__ or "").replace("SETTINGS", "\n".join(entries))
    return function


@_with_settings
def reconstruct(
    sinogram: ArrayLike | Scan,
    geometry: Geometry | None = None,
    *,
    ray_weights: ArrayLike | None = None,
    progress: bool = False,
    callback: Callback | None = None,
    **settings: Any,
) -> Reconstruction:
    """Reconstruct a sinogram, or a stack of them. A setting left at None is chosen from the data or the method.

    The default method minimises ``½ Σ w·(Au − b)² + weight·R(u)`` over images u ≥ 0, where R is a
    total variation that is steered along the image's own edges. Where it predicts held-out views better,
    an l0 stage follows. The l0 solvers minimise the balanced model of Zhang and Zhang. Settings that a
    named method does not use are checked, and listed in the notes. With no method named, those of an
    l0 stage ask for one.
    Leave `scale` and `noise` out when you carry settings to another scan.

    Parameters
    ----------
    sinogram : array_like or Scan
        Line integrals, (view, bin) or (view, row, bin). A stack shares one choice of settings.
    geometry : ParallelBeam, FanBeam, ConeBeam or VectorBeam
        A `Scan` brings its own.
    ray_weights : array_like
        w, inverse variances in the sinogram's shape. Zero masks a ray.
    progress : bool
        Show progress on standard error.
    callback : callable
        Gets ``(iteration, iterate)`` after each iteration, and stops the run by returning True.
        `iterate` has ``image``, ``change`` and ``objective``; `iteration` is 0 during a start.
    SETTINGS

    Returns
    -------
    Reconstruction
        Ctrl-C gives back the last iterate with the stop reason "interrupted". During the search for
        settings there is none yet, so it is raised as usual.

    Examples
    --------
    >>> import ctl0
    >>> geometry = ctl0.ParallelBeam(angles_deg=range(0, 180, 9), bins=32)
    >>> ctl0.reconstruct(ctl0.phantom_sinogram("shepp-logan", geometry), geometry).image.shape
    (32, 32)
    """
    given = check_settings(**settings)
    progress = _checks.flag("progress", progress)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of (iteration, iterate), got {callback!r}")
    scan = as_scan(sinogram, geometry, ray_weights)
    footprint = unpacked(scan.geometry, scan.rows)
    if "roi" in given:
        region_of_interest.require_inside(given["roi"], footprint.grid, scan.sinogram.ndim == 3)
    require_solvable(measurement_of(scan), given)
    _require_memory(footprint, with_method(given))

    started = time.perf_counter()
    measurement = measurement_of(screened(scan, given))
    recipe = plan(measurement, given, progress)
    question_sign(measurement, recipe.settings)
    unused, planning_seconds = tell_unused(settings, recipe.settings), time.perf_counter() - started
    outcome = solve(measurement, recipe, callback, progress)
    judge_fit(outcome, given.get("lam", 0), measurement)
    result = result_of(outcome, scan, recipe.settings)
    return dataclasses.replace(result, seconds=planning_seconds + result.seconds, notes=result.notes + unused)


def _require_memory(footprint: Footprint, given: Settings) -> None:
    rays, grid = footprint
    if rays.crosses_slices:
        require_a_layout(footprint, given, usual_room())
    _checks.require_memory(
        f"{' × '.join(map(str, grid.shape))} pixels from {rays.views} views",
        memory_for_a_slice(footprint, given) + 4 * grid.slices * grid.pixels,
        "use a smaller image_size, bin the data, or let ctl0.reconstruct_file go through the rows in slabs",
    )
