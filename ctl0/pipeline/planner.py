"""The planner: from the data and the user's settings to a recipe. Nothing that it calls ever calls it back."""

import math
from collections.abc import Callable

import numpy as np

from .. import _checks
from ..geometry.footprint import Cut, Footprint, within
from ..scans.measurement import Measurement, Source
from ..selection.discretisation import PLAIN, between, fine_share_of_a_cone, is_small, with_share
from ..selection.nonlocal_search import search_nonlocal
from ..selection.samples import about, has_dense_views, image_strip, middle_brick
from ..selection.search import LamPath, Search
from ..selection.slice_search import search_steering
from ..selection.volume_sample import telling_slices, volume_levels
from ..selection.volume_search import search_coupling, search_l0
from ..solvers import masks
from ..solvers.convex import steered_solver, tv_solver
from ..solvers.initial_image import require_grid
from ..solvers.levels import levels
from ..solvers.problem_on_a_grid import Problem
from ..solvers.scan_problem import pose
from .checking import is_complete, open_names, with_defaults, with_method
from .memory import memory_needed
from .methods import DEFAULT_L0_METHOD, DEFAULT_METHOD, METHODS
from .methods.l0 import NONLOCAL, WITH_PRIOR_IMAGE, require_fit
from .methods.steered import CONE_ITERATIONS, volume_iterations
from .recipe import Recipe, for_slices
from .settings import Settings
from .slabs import cut_for

_SAMPLED_ROWS, _ROWS_BESIDE = 3, 3
_NEIGHBOURING_SLICES = 6
_SEARCH_VOXELS = 3e6  # of more, the search looks at a part
_SLOW = 2.5e8  # voxels times views, from which a solve takes seconds
_TOL_IN_THE_IMAGE = 2e-3  # its steps are longer, so it is as near its end at a larger change
_IN_THE_IMAGE = PLAIN | {"image_domain": True}
# The l0 stage smooths too. So its start takes this share of steering's blur, and from a finer grid none.
_START_BLUR = 0.7

Tick = Callable[[], object]


def plan(source: Source, given: Settings, progress: bool = False, tick: Tick | None = None) -> Recipe:
    """Complete checked settings from defaults and from a few rows of the data. Complete ones need no data.

    `tick` is called after each iteration of the search, on any of its threads. It may raise, to end the search.
    """
    from .._progress import tqdm

    def step() -> None:
        bar.update()
        if tick is not None:
            tick()

    footprint, named = source.footprint, with_method(given)
    named |= _required_by(footprint, named)
    if is_complete(named) or not open_names(with_defaults(named)):
        return recipe_of(with_defaults(named), footprint)
    with tqdm(desc="choosing weights", leave=False, disable=not progress) as bar:
        may_end_in_l0 = named["method"] == DEFAULT_METHOD and not given.keys() & {"method", "l0"}
        settings = _searched(source, named, may_end_in_l0, step)
        if footprint.rays.crosses_slices and "supersample" not in named:
            share = (settings.get("supersample", 1) - 1) * fine_share_of_a_cone(footprint.grid.side)
            settings["supersample"] = with_share(share)
        if (factor := settings.get("supersample", 1)) % 1:  # the search was on the finer of the two grids
            coarse = _searched(source, named | {"supersample": math.floor(factor)}, may_end_in_l0, step)
            settings = between(coarse, settings)
    return recipe_of(settings, footprint)


def _searched(source: Source, given: Settings, may_end_in_l0: bool, tick: Tick) -> Settings:
    if not source.footprint.rays.has_planes:
        return _for_any_orbit(source, given, may_end_in_l0, tick)
    if _may_couple(source.footprint, given):
        return _for_volume(source, given, may_end_in_l0, tick)
    return _for_slices(source, given, may_end_in_l0, tick)


def recipe_of(settings: Settings, footprint: Footprint) -> Recipe:
    """Freeze complete settings, without those that can have no effect."""
    method = METHODS[settings["method"]]
    unused = method.unused(settings) + ("coupling",) * (not footprint.is_volume)
    names = [each.name for each in method.settings if each.name in settings and each.name not in unused]
    settings = {name: settings[name] for name in ("method", *names)}
    return Recipe(settings, method.stages(settings, footprint.rays))


def _required_by(footprint: Footprint, given: Settings) -> Settings:
    """Refuse settings that do not fit the rays and the grid, and return those that they leave no choice of."""
    rays, grid = footprint
    if "mask" in given:
        masks.require_shape(given["mask"], grid.shape)
    if "initial" in given:
        require_grid(given["initial"], grid)
    required: Settings = {}
    if len(rays.ray_models) == 1:
        model = given.get("ray_model", *rays.ray_models)
        required["ray_model"] = _checks.choice("ray_model, for this beam,", model, rays.ray_models)
    if rays.crosses_slices and not fine_share_of_a_cone(grid.side) and "supersample" not in given:
        required["supersample"] = 1
    if given.get("image_domain"):
        for name, value in (PLAIN | {"model": WITH_PRIOR_IMAGE["model"], "initial": None}).items():
            if given.get(name, value) != value:
                allowed = "left out" if value is None else repr(value)
                raise ValueError(f"with image_domain, {name} must be {allowed}; got {given[name]!r}")
        required |= (
            PLAIN | {"model": WITH_PRIOR_IMAGE["model"]} if METHODS[given["method"]].uses("model") else PLAIN
        )
    return required


def _may_couple(footprint: Footprint, given: Settings) -> bool:
    method = METHODS[given["method"]]
    if not (footprint.is_volume and method.uses("coupling") and given.get("coupling") != 0):
        return False
    if _is_nonlocal(given):
        return True
    if method.uses("model") and any(given.get(name, value) != value for name, value in WITH_PRIOR_IMAGE.items()):
        require_fit(given)
        return False
    return True


def _is_nonlocal(settings: Settings) -> bool:
    return bool(settings.get("model") == NONLOCAL["model"])


def _for_slices(source: Source, given: Settings, may_end_in_l0: bool, tick: Tick) -> Settings:
    """The settings for independent slices, judged on a few that hold the object."""
    settings: Settings = with_defaults(given) | {"coupling": 0.0}
    rows = np.sort(source.object_rows)
    rows = np.unique(rows[((np.arange(_SAMPLED_ROWS) + 0.5) * len(rows) / _SAMPLED_ROWS).astype(int)])
    slices = [source.footprint.slices_at_axis(range(row, row + 1))[:1] for row in rows]
    planes = [plane_of(source, row) for row in rows.tolist()]
    planes = [plane.select_views(plane.view_order()) for plane in planes]
    if missing := open_names(settings) & {"scale", "noise"}:
        settings |= {
            name: level for name, level in levels(planes, settings.get("scale")).items() if name in missing
        }
    if _may_be_dense(source.footprint, settings) and has_dense_views(planes[len(planes) // 2], settings["noise"]):
        settings |= _IN_THE_IMAGE
    if settings.get("image_domain") and "tol" not in given and not METHODS[settings["method"]].uses("l0"):
        settings["tol"] = _TOL_IN_THE_IMAGE
    if not open_names(settings):
        return settings
    problems = [
        _sample(plane, range(1), for_slices(settings, own)) for plane, own in zip(planes, slices, strict=True)
    ]
    search = Search(problems, tick)
    has_room = 2 * memory_needed(planes[0].footprint, settings | NONLOCAL) < _checks.free_memory()
    if _is_nonlocal(given) or (may_end_in_l0 and has_room and not settings.get("image_domain")):
        found, path = search_steering(search, {name: value for name, value in settings.items() if name != "l0"})
        return _with_l0_stage(found, path, NONLOCAL, given)
    return METHODS[settings["method"]].search(search, settings) | settings


def _with_l0_stage(steering: Settings, path: LamPath | None, stage: Settings, given: Settings) -> Settings:
    """Add a `stage`, which names its method and model, if it was asked for or predicts better."""
    is_asked_for = METHODS[given["method"]].uses("l0")
    share = _START_BLUR if _is_nonlocal(stage) or steering["supersample"] == 1 else 0.0
    blur, l0, is_better = given.get("blur", round(share * steering["blur"], 2)), 1.0, False
    if path and not (is_asked_for and "l0" in given):
        l0, is_better = (search_nonlocal if _is_nonlocal(stage) else search_l0)(path, steering["lam"], blur)
    if not (is_asked_for or is_better):
        return steering | given
    return steering | METHODS[stage["method"]].defaults(stage) | {"l0": l0, "blur": blur} | given | stage


def _may_be_dense(footprint: Footprint, settings: Settings) -> bool:
    """Only the default's own models go to the image domain unasked, and only where that saves real time."""
    is_steered = settings["method"] == DEFAULT_METHOD or settings.get("model") == WITH_PRIOR_IMAGE["model"]
    is_free = all(settings.get(name, value) == value for name, value in _IN_THE_IMAGE.items())
    rays, grid = footprint
    is_large = not is_small(grid.side, rays.crosses_slices) and grid.slices * grid.pixels * rays.views >= _SLOW
    return is_steered and is_free and is_large and "initial" not in settings


def _sample(data: Measurement, slices: range, settings: Settings) -> Problem:
    """What the search solves of some data, in which these slices matter."""
    if settings.get("image_domain"):
        return image_strip(data, slices, settings)
    problem = pose(data, settings)
    # The search holds several solvers at once.
    if (
        problem.region.size <= _SEARCH_VOXELS
        and 3 * memory_needed(problem.footprint, settings) < _checks.free_memory()
    ):
        return problem
    return middle_brick(data, slices, problem)


def plane_of(source: Source, row: int) -> Measurement:
    """The rays at the height of a row as the scan of one slice."""
    footprint = source.footprint
    slices = footprint.slices_at_axis(range(row, row + 1))
    rows = footprint.rows_seeing(slices)
    # A cone's slice is seen by many rows, but the plane lies in few, even on a tilted detector.
    reach = _ROWS_BESIDE + math.ceil(
        abs(math.radians(getattr(footprint.rays, "tilt_deg", 0))) * footprint.rays.bins
    )
    rows = range(max(rows.start, min(row, rows[-1]) - reach), min(rows.stop, max(row, rows[0]) + reach + 1))
    return source.read(Cut(rows, slices)).in_plane(min(max(row, rows[0]), rows[-1]) - rows.start)


def _for_volume(source: Source, given: Settings, may_end_in_l0: bool, tick: Tick) -> Settings:
    """Search the convex stage on single slices, then its coupling on neighbouring ones, and then the l0 stage."""
    ends_in_l0, (rays, grid) = METHODS[given["method"]].uses("l0"), source.footprint
    convex = METHODS[DEFAULT_METHOD if ends_in_l0 else given["method"]]
    solver = steered_solver if convex.uses("edge") else tv_solver
    of_convex = {name: value for name, value in given.items() if convex.uses(name)} | {"method": convex.name}
    if _is_nonlocal(given):  # which has no form in the image domain
        of_convex |= {"image_domain": False}

    settings, path = _for_slices(source, of_convex, False, tick), None
    if search := _on_neighbours(source, settings, tick):
        settings, path = search_coupling(search, solver, settings, of_convex)
        if rays.crosses_slices and convex.uses("edge"):
            settings |= {"max_iterations": CONE_ITERATIONS}
    if ends_in_l0:
        stage = NONLOCAL if _is_nonlocal(given) else WITH_PRIOR_IMAGE | {"method": given["method"]}
        if search and "l0" not in given:
            path = path or search.path(solver, settings)
        return _with_l0_stage(settings, path, stage, given)
    if not (may_end_in_l0 and search) or (settings.get("image_domain") and not path):
        return settings | of_convex
    if not path:  # the slices are independent, and get what a single one would
        return _for_slices(source, given | {"coupling": 0.0}, may_end_in_l0, tick)
    # The nonlocal stage gains more, but costs more too. Beside steering on a finer grid, that does not matter.
    is_cheap = is_small(grid.side, rays.crosses_slices) and settings["supersample"] > 1
    stage = NONLOCAL if is_cheap else WITH_PRIOR_IMAGE | {"method": DEFAULT_L0_METHOD}
    return _with_l0_stage(settings, path, stage, given)


def _on_neighbours(source: Source, settings: Settings, tick: Tick) -> Search | None:
    """A search on the slices about the most telling row, if there are enough views."""
    footprint, row = source.footprint, source.object_rows[0]
    middle, total = footprint.slices_at_axis(range(row, row + 1))[0], footprint.grid.slices
    slices = about(middle, _NEIGHBOURING_SLICES, total)
    cut = cut_for(footprint, slices, {})
    in_cut = range(len(cut.slices))[within(slices, cut.slices)]
    search = Search([_sample(source.read(cut), in_cut, for_slices(settings, cut.slices))], tick)
    return search if search.is_possible else None


def _for_any_orbit(source: Source, given: Settings, may_end_in_l0: bool, tick: Tick) -> Settings:
    """No row stands for a slice, so everything is judged on one part of the volume."""
    footprint, method, slices = source.footprint, METHODS[given["method"]], telling_slices(source)
    may_couple, cut = _may_couple(footprint, given), cut_for(footprint, slices, {})
    ends_in_l0, data = method.uses("l0") and may_couple, source.read(cut)
    if ends_in_l0:
        method = METHODS[DEFAULT_METHOD]
    own = {name: value for name, value in given.items() if method.uses(name)} | {"method": method.name}
    settings = with_defaults(own) | {"coupling": given.get("coupling", float(may_couple))}
    if missing := open_names(settings) & {"scale", "noise"}:
        settings |= {name: level for name, level in volume_levels(data, settings).items() if name in missing}
    if not (open_names(settings) or ends_in_l0):
        return settings
    in_cut = range(len(cut.slices))[within(slices, cut.slices)]
    search = Search([_sample(data, in_cut, for_slices(settings, cut.slices))], tick)
    if method.name != DEFAULT_METHOD:
        return method.search(search, settings) | settings
    is_fine = is_small(footprint.grid.side, True)  # to compare the grids would take longer than the solve
    found, path = search_steering(search, {"supersample": 1 + is_fine} | settings)
    found |= {"max_iterations": volume_iterations(footprint.rays)} | own
    stage: Settings = NONLOCAL
    if not _is_nonlocal(given) and (ends_in_l0 or found["supersample"] == 1):
        stage = WITH_PRIOR_IMAGE | {"method": given["method"] if ends_in_l0 else DEFAULT_L0_METHOD}
    return _with_l0_stage(found, path, stage, given) if ends_in_l0 or (may_end_in_l0 and may_couple) else found
