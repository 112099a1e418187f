"""Run every method on every case."""

import itertools
import math
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import Any, Literal

from numpy.typing import ArrayLike

from .. import _checks
from .._progress import tqdm
from ..geometry.angle_units import MAX_VIEWS
from ..geometry.beam import Geometry, checked_geometry, rays_of, unpacked
from ..pipeline.checking import check_settings
from ..pipeline.memory import memory_needed
from ..pipeline.methods.l0 import has_no_penalty
from ..pipeline.settings import Settings
from . import truths
from .arguments import Default, named, one_or_more
from .cases import OPTICAL_DEPTH, SIMULATED, Case, Simulation, geometry_name, measured_cases
from .comparison import Comparison
from .contenders import Contender, default_label, make_contender, takes_prior
from .entries import Entry, entry_of, unfinished_entry
from .remembering import Runs
from .run_cache import RunCache

PAPER_METHODS = ("nmapg", "niapg", "npiht", "vmepiht", "fbp")

_PHANTOM, _SIZE, _VIEWS, _NOISE, _SEED, _DATA = map(Default.of, ("shepp-logan", 128, 50, 0.01, 0, "matrix"))


def compare(
    methods: str | Callable[..., Any] | Iterable[Any] | Mapping[str, Any] = PAPER_METHODS,
    *,
    phantoms: str | os.PathLike[str] | ArrayLike | Iterable[Any] | Mapping[str, Any] = _PHANTOM,
    scans: Mapping[str, tuple[Any, Any]] | None = None,
    geometry: Geometry | Iterable[Geometry] | Mapping[str, Geometry] | None = None,
    size: int = _SIZE,
    slices: int | None = None,
    views: int | Iterable[int] = _VIEWS,
    noise: float | Iterable[float] = _NOISE,
    photons: float | Iterable[float] | None = None,
    seeds: int | Iterable[int] = _SEED,
    data: Literal["matrix", "exact", "fine"] = _DATA,
    tol: float | Iterable[float] | None = None,
    lam: float | Iterable[float] | Literal["best"] | None = None,
    cache: str | os.PathLike[str] | None = None,
    formulas: bool = False,
    progress: bool = False,
    **settings: Any,
) -> Comparison:
    """Score methods on simulated or measured scans. With no arguments this is the paper's CT experiment.

    Every method meets every combination of phantom, geometry, views and noise, on the same data. A method that
    raises an error, or Ctrl-C, leaves the other rows standing, with a warning; if there are none, it is raised.

    Parameters
    ----------
    methods : list, or dict by the name to show
        Each is a method of `reconstruct`, ``"skimage-fbp"``, ``"skimage-sart"``, a function
        ``f(sinogram, geometry) -> image``, or a dict that holds one of these under ``"method"`` beside
        options for it alone. There, ``"tune": {"width": [1, 2, 4], ...}`` tries every combination against the
        truth. A function is given `tol`, `lam` and ``ray_weights`` if it has arguments of these names, and
        likewise ``report``, to call as ``report(image, objective)`` after each iteration.
    phantoms : name, path or array; or a list or dict of them
        What `phantom` takes, or an image or volume ``(slice, y, x)`` of your own. Hounsfield units are converted.
    scans : dict, optional
        Measured data in place of phantoms: for each name, a `Scan` or its path, and the reference image.
    geometry : beam, or a list or dict of them, optional
        By default parallel views, evenly spread over 180°.
    size : int
        Pixels along each side of a phantom. An image keeps its own size, and so does a `geometry`.
    slices : int, optional
        Draw each phantom as a volume of so many slices, and scan it as a stack.
    views : int or list
        The number of views. Of a `geometry` or of `scans` it keeps an even subset, and by default all.
    noise : float or list
        Standard deviation of Gaussian noise, as a share of the sinogram's largest value.
    photons : float or list, optional
        Poisson noise in its place: the mean count of a ray through air, of which 14% pass the thickest part.
        The counts are the rays' weights.
    seeds : int or list
        The noise's seed. Several, such as ``range(5)``, give mean ± deviation.
    data : {"matrix", "exact", "fine"}
        Project the image with the matrix that the solvers invert, as the paper does; or take exact
        line integrals across each bin and score against the phantom's mean over each pixel; or scan an image on
        its own grid, and reconstruct and score on one half as fine.
    tol : float or list, optional
        By default the paper's four on the paper's model, and otherwise each method's own.
    lam : float, list or "best", optional
        By default what `reconstruct` chooses. "best" searches, for each row, for the λ with the highest mean
        PSNR, and for the best stop of SIRT, CGLS and a denoiser. It looks at the truth, and is not timed.
    cache : path, optional
        A folder that keeps each run, and serves it again for the same code, settings and data.
    formulas : bool
        Set what stands between two ``$`` in a name as mathematics.
    progress : bool
        Show a progress bar on standard error.
    **settings
        For all of ctl0's methods, as in `reconstruct`: ``start="convex"``, ``max_iterations=500`` and
        so on. The l0 solvers use ``model="paper"`` on images unless told otherwise. ``prior=denoise`` adds a
        row for that denoiser; for several, put ``{"prior": denoise}`` for each among `methods`.

    Returns
    -------
    Comparison
        Tables and figures.

    Examples
    --------
    >>> table = ctl0.compare(["fbp", "tv", "steered"], views=[20, 50], data="exact")
    >>> latex = table.to_latex()
    """
    if "method" in settings:
        raise TypeError("compare takes methods=, a list, and no method=")
    check_settings(**settings)
    settings = {name: value for name, value in settings.items() if value is not None}
    progress, formulas = _checks.flag("progress", progress), _checks.flag("formulas", formulas)
    _refuse_beside("scans", scans, phantoms=phantoms, geometry=geometry, size=size, slices=slices, data=data)
    _refuse_beside("scans", scans, noise=noise, photons=photons, seeds=seeds)
    _refuse_beside("geometry", geometry, size=size)
    _refuse_beside("photons", photons, noise=noise)
    keeps_all_views = views is _VIEWS and not (scans is None and geometry is None)
    view_counts = (
        None if keeps_all_views else one_or_more("views", views, partial(_checks.integer, at_most=MAX_VIEWS))
    )
    keeps_sign = settings.get("nonnegative", True) is False

    if scans is None:
        geometries = {} if geometry is None else named("geometry", geometry, geometry_name)
        has_a_cone = any(rays_of(checked_geometry(each)).crosses_slices for each in geometries.values())
        simulation = Simulation(
            geometries=geometries,
            view_counts=view_counts,
            size=_checks.integer("size", size, at_least=truths.SMALLEST_SIZE),
            slices=None if slices is None else _checks.integer("slices", slices),
            data=str(_checks.choice("data", data, SIMULATED)),
            ray_model=settings.get("ray_model", "joseph" if has_a_cone else "siddon"),
            noise_levels=one_or_more("noise", noise, partial(_checks.number, at_least=0)) * (photons is None),
            photon_counts=[]
            if photons is None
            else one_or_more("photons", photons, partial(_checks.number, above=0)),
            seeds=one_or_more("seeds", seeds, partial(_checks.integer, at_least=0)),
        )
        sources, remarks = _sources(phantoms, keeps_sign)
        cases = [case for name, source in sources.items() for case in simulation.cases(name, source)]
        # A finer grid would be another matrix than the one that made the data, or for fine data that very one.
        on_its_grid = {"matrix": {"ray_model": simulation.ray_model, "supersample": 1}, "fine": {"supersample": 1}}
        source, settings = simulation.data, on_its_grid.get(data, {}) | settings  # type: ignore[operator]
    elif isinstance(scans, Mapping):
        pairs = named("scans", scans, str)
        cases = [case for name, pair in pairs.items() for case in measured_cases(name, pair, view_counts)]
        source, remarks = "measured", []
    else:
        raise TypeError(f"scans must be a dict of names and pairs (scan, reference), got {type(scans).__name__}")
    for name, truth in {case.phantom: case.truth for case in cases if not keeps_sign}.items():
        truths.question_sign_of(name, truth)

    settings = ({} if _are_volumes(cases) else {"model": "paper"}) | settings
    # Listed once, since an iterator would be used up by the first method.
    swept = {name: list(x) if isinstance(x, Iterator) else x for name, x in (("tol", tol), ("lam", lam))}
    contenders = _contenders(methods, swept, settings)
    if formulas:
        _require_whole_formulas(contenders, cases)
    _require_memory(contenders, cases)
    store = None if cache is None else RunCache(cache)
    entries = _entries([Runs(method, store) for method in contenders], cases, progress)
    return Comparison(
        entries, source, [*remarks, *_remarks(contenders, cases, settings, source)], formulas=formulas
    )


def _refuse_beside(name: str, value: object, **others: object) -> None:
    for other, given in others.items():
        if value is not None and given is not None and not isinstance(given, Default):
            raise ValueError(f"{other} has no meaning beside {name}=; leave one of the two out")


def _sources(phantoms: Any, keeps_sign: bool) -> tuple[dict[str, truths.Source], list[str]]:
    """The phantoms by name, with images read and converted, and a remark on those that were."""
    sources, converted = named("phantoms", phantoms, truths.default_name), []
    for name, source in sources.items():
        if not truths.is_phantom(source):
            sources[name] = truths.checked_image(name, source)
            if not keeps_sign and truths.is_in_hounsfield_units(sources[name]):
                sources[name] = truths.from_hounsfield_units(name, sources[name])
                converted.append(name)
    return sources, [f"Converted from Hounsfield units: {', '.join(converted)}"] * bool(converted)


def _are_volumes(cases: list[Case]) -> bool:
    """The l0 solvers minimise another model on a volume, so the two kinds do not share a table."""
    if len({case.truth.ndim for case in cases}) > 1:
        shapes = list(dict.fromkeys((case.phantom, case.truth.shape) for case in cases))
        raise ValueError(
            f"phantoms must be all images or all volumes, got {shapes}; slices= makes a phantom a volume"
        )
    return cases[0].truth.ndim == 3


def _contenders(methods: Any, swept: dict[str, Any], settings: Settings) -> list[Contender]:
    by_label = named("methods", methods, default_label)
    if "prior" in settings and not any(map(takes_prior, by_label.values())):
        own = {"prior": settings["prior"]}
        by_label[default_label(own)] = own
    return [make_contender(label, given, swept, settings) for label, given in by_label.items()]


def _require_whole_formulas(methods: list[Contender], cases: list[Case]) -> None:
    names = [method.label for method in methods] + [
        name for case in cases for name in (case.phantom, case.geometry)
    ]
    for name in names:
        if name.count("$") % 2:
            raise ValueError(f"with formulas=True each $ in a name needs a second one, got {name!r}")


def _require_memory(methods: list[Contender], cases: list[Case]) -> None:
    footprints = [unpacked(next(iter(case.scans.values())).geometry) for case in cases]
    pairs = itertools.product(footprints, methods)
    needed = max(memory_needed(footprint, method.settings or {"method": "fbp"}) for footprint, method in pairs)
    _checks.require_memory("this comparison", needed, "use a smaller image or fewer views")


def _entries(methods: list[Runs], cases: list[Case], progress: bool) -> list[Entry]:
    """What has finished is kept, whatever becomes of the rest."""
    jobs, entries = list(itertools.product(cases, methods)), []
    try:
        with tqdm(jobs, unit="method", leave=False, disable=not progress) as bar:
            for case, runs in bar:
                bar.set_description(runs.method.label)
                entries.append(entry_of(runs, case))
    except KeyboardInterrupt:
        if not entries:
            raise
        _checks.warn(f"interrupted: the table has {len(entries)} of its {len(jobs)} entries")
    finally:
        for runs in methods:
            runs.close()
    errors = [entry.error for entry in entries if entry.error is not None]
    if all(entry.representative().failure for entry in entries):
        raise errors[0]
    for error in errors:
        _checks.warn(f"{error!r} {error.__notes__[-1]}; the other rows stand")
    return entries + [unfinished_entry(runs.method, case) for case, runs in jobs[len(entries) :]]


def _remarks(methods: list[Contender], cases: list[Case], shared: Settings, data: str) -> Iterator[str]:
    """What a reader of the table must know besides its columns."""
    if not math.isnan(cases[0].photons):
        yield f"Noise is Poisson, and {math.exp(-OPTICAL_DEPTH):.0%} of the photons pass the thickest part"
    has_weights = any(scan.ray_weights is not None for case in cases for scan in case.scans.values())
    said: dict[str, list[str]] = {}
    for method in methods:
        unweighted = ["Without the rays' weights"] * (has_weights and not method.takes_weights)
        for phrase in (*_phrases(method, shared, data), *unweighted):
            said.setdefault(phrase, []).append(method.label)
    for phrase, labels in said.items():
        yield f"{phrase}: {', '.join(labels)}"


def _phrases(method: Contender, shared: Settings, data: str) -> Iterator[str]:
    settings = method.settings

    def tried(name: str, default: object) -> list[Any]:
        return method.tune.get(name, [settings.get(name, default)]) if settings else [default]

    if settings.get("model") == "paper":
        is_convex = settings.get("start") == "convex"
        origin = "a given image" if "initial" in settings else "a convex start" if is_convex else "FBP"
        yield f"The paper's model from {origin}{', with other κ and thresholds' * is_convex}"
    if has_no_penalty(settings):
        yield "With no penalty at all"
    is_finer = tried("supersample", 1) != [1]
    if data == "matrix" and (is_finer or tried("ray_model", shared["ray_model"]) != [shared["ray_model"]]):
        yield "On another matrix"
    if data == "fine" and is_finer:
        yield "Solved on a finer grid, which may be that of the data"
    if method.wants_best_lam or method.wants_best_stop or method.tune:
        yield f"{'Parameters' if method.wants_best_stop or method.tune else 'λ'} tuned against the truth"
