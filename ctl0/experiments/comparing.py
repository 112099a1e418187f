"""Run every method on every case."""

import itertools
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from statistics import fmean
from typing import Any, Literal

from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array
from .._progress import tqdm
from ..geometry.angle_units import MAX_VIEWS
from ..geometry.beam import unpacked
from ..pipeline.checking import check_settings
from ..pipeline.memory import memory_needed
from ..pipeline.settings import Settings
from . import cases
from .arguments import named, one_or_more
from .cases import Case
from .comparison import Comparison, Entry
from .contenders import Contender, Trial, default_label, make_contender, takes_prior

PAPER_METHODS = ("nmapg", "niapg", "npiht", "vmepiht", "fbp")

# The search for the best λ looks this many factors of two to either side of the default.
_OCTAVES = 24


def compare(
    methods: str | Callable[..., Any] | Iterable[Any] | Mapping[str, Any] = PAPER_METHODS,
    *,
    phantoms: str | os.PathLike[str] | ArrayLike | Iterable[Any] | Mapping[str, Any] = "shepp-logan",
    size: int = 128,
    slices: int | None = None,
    views: int | Iterable[int] = 50,
    noise: float | Iterable[float] = 0.01,
    seeds: int | Iterable[int] = 0,
    data: Literal["matrix", "exact"] = "matrix",
    tol: float | Iterable[float] | None = None,
    lam: float | Iterable[float] | Literal["best"] | None = None,
    progress: bool = False,
    **settings: Any,
) -> Comparison:
    """Score methods on simulated scans. With no arguments this is the paper's CT experiment.

    Every method meets every combination of `phantoms`, `views` and `noise`, on the same data.

    Parameters
    ----------
    methods : list, or dict by the name to show
        Each is a method of `reconstruct`, ``"skimage-fbp"``, ``"skimage-sart"``, a function
        ``f(sinogram, geometry) -> image``, or a dict that holds one of these under ``"method"`` beside
        options for it alone. A function is given `tol` and `lam` if it has arguments of these names.
    phantoms : name, path or array; or a list or dict of them
        What `phantom` takes, or a square image of your own, or a volume ``(slice, y, x)``.
    size : int
        Pixels along each side of a phantom. An image keeps its own size.
    slices : int, optional
        Draw each phantom as a volume of so many slices, and scan it as a stack.
    views : int or list
        Parallel views, evenly spread over 180°.
    noise : float or list
        Standard deviation of Gaussian noise, as a share of the sinogram's largest value.
    seeds : int or list
        The noise's seed. Several, such as ``range(5)``, give mean ± deviation.
    data : {"matrix", "exact"}
        Project the image with the matrix that the solvers invert, as the paper does, or take exact
        line integrals across each bin and score against the phantom's mean over each pixel.
    tol : float or list, optional
        By default the paper's four on the paper's model, and otherwise each method's own.
    lam : float, list or "best", optional
        By default what `reconstruct` chooses. "best" searches, for each method and case, for the λ with
        the highest mean PSNR at the tightest tolerance. It looks at the truth, and is not timed.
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
    _checks.choice("data", data, cases.DATA_SOURCES)
    progress = _checks.flag("progress", progress)
    sources = named("phantoms", phantoms, cases.default_name)
    size = _checks.integer("size", size, at_least=cases.SMALLEST_SIZE)
    truths = {name: cases.truth_of(name, source, size, slices, data) for name, source in sources.items()}
    settings = _shared_settings(settings, data, _are_volumes(truths))
    # Listed once, since an iterator would be used up by the first method.
    swept = {name: list(x) if isinstance(x, Iterator) else x for name, x in (("tol", tol), ("lam", lam))}
    entries_by_label = named("methods", methods, default_label)
    if "prior" in settings and not any(map(takes_prior, entries_by_label.values())):
        own = {"prior": settings["prior"]}
        entries_by_label[default_label(own)] = own
    contenders = [make_contender(label, given, swept, settings) for label, given in entries_by_label.items()]
    view_counts = one_or_more("views", views, partial(_checks.integer, at_most=MAX_VIEWS))
    levels = one_or_more("noise", noise, partial(_checks.number, at_least=0))
    draws = one_or_more("seeds", seeds, partial(_checks.integer, at_least=0))

    largest = cases.even_views(max(view_counts), max(truth.shape[-1] for truth in truths.values()))
    needed = max(memory_needed(unpacked(largest), method.settings or {"method": "fbp"}) for method in contenders)
    _checks.require_memory("this comparison", needed, "use a smaller image or fewer views")

    for method in contenders:
        method.warm_up()
    entries = []
    total = len(sources) * len(view_counts) * len(levels) * len(contenders)
    with tqdm(total=total, unit="method", leave=False, disable=not progress) as bar:
        for (name, truth), count in itertools.product(truths.items(), view_counts):
            geometry = cases.even_views(count, truth.shape[-1])
            clean = cases.clean_sinogram(sources[name], truth, geometry, settings, data)
            for level in levels:
                case = Case(name, count, level, truth, cases.noisy_scans(clean, geometry, level, draws))
                for method in contenders:
                    bar.set_description(method.label)
                    entries.append(_entry(method, case))
                    bar.update()
    return Comparison(entries, data, _remarks(contenders, settings, data, draws))


def _are_volumes(truths: dict[str, Array]) -> bool:
    """The l0 solvers minimise another model on a volume, so the two kinds do not share a table."""
    if len({truth.ndim for truth in truths.values()}) > 1:
        shapes = {name: truth.shape for name, truth in truths.items()}
        raise ValueError(
            f"phantoms must be all images or all volumes, got {shapes}; slices= makes a phantom a volume"
        )
    return next(iter(truths.values())).ndim == 3


def _shared_settings(given: Settings, data: str, are_volumes: bool) -> Settings:
    if "method" in given:
        raise TypeError("compare takes methods=, a list, and no method=")
    check_settings(**given)
    # A finer grid would be another matrix than the one that made the data.
    same_matrix = {"ray_model": "siddon", "supersample": 1} if data == "matrix" else {}
    model = {} if are_volumes else {"model": "paper"}
    return model | same_matrix | {name: value for name, value in given.items() if value is not None}


def _entry(method: Contender, case: Case) -> Entry:
    def run(lam: float | None) -> list[list[Trial]]:
        """A row for each tolerance, with a trial for each seed."""
        try:
            by_seed = [method.run(scan, case.truth, lam) for scan in case.scans.values()]
        except Exception as error:
            error.add_note(
                f"in method {method.label!r} on {case.phantom!r}, {case.views} views, noise {case.noise:g}"
            )
            raise
        return [list(row) for row in zip(*by_seed, strict=True)]

    if not method.wants_best_lam:
        tried = {lam: run(lam) for lam in method.lams}
        sweep = {lam: _mean_psnr(rows) for lam, rows in tried.items() if lam is not None}
        return Entry(method.label, case, [row for rows in tried.values() for row in rows], sweep)
    tried = {}

    def score(lam: float) -> float:
        if lam not in tried:
            tried[lam] = run(lam)
        return _mean_psnr(tried[lam])

    best = _climb(score, method.default_lam(next(iter(case.scans.values()))) or 1.0)
    return Entry(method.label, case, tried[best], {lam: score(lam) for lam in tried if lam is not None})


def _mean_psnr(rows: list[list[Trial]]) -> float:
    return fmean(trial.psnr for trial in rows[-1])


def _climb(score: Callable[[float], float], start: float) -> float:
    """Walk uphill on a log scale, in steps that shrink from a factor of 4 to one of 1.19."""
    best = 0.0
    for step in (2, 1, 0.5, 0.25):
        while True:
            near = [octave for octave in (best, best - step, best + step) if abs(octave) <= _OCTAVES]
            if (leader := max(near, key=lambda octave: score(start * 2**octave))) == best:
                break
            best = leader
    return start * 2**best


def _remarks(methods: list[Contender], shared: Settings, data: str, seeds: list[int]) -> Iterator[str]:
    """What a reader of the table must know besides its columns."""
    said: dict[str, list[str]] = {}
    for method in methods:
        for phrase in _phrases(method, shared, data):
            said.setdefault(phrase, []).append(method.label)
    for phrase, labels in said.items():
        yield f"{phrase}: {', '.join(labels)}"
    if len(seeds) > 1:
        yield f"Mean ± standard deviation over {len(seeds)} noise seeds"


def _phrases(method: Contender, shared: Settings, data: str) -> Iterator[str]:
    settings = method.settings
    if settings.get("model") == "paper":
        is_convex = settings.get("start") == "convex"
        yield f"The paper's model from {'a convex start, with other κ and thresholds' if is_convex else 'FBP'}"
    if data == "matrix" and (
        settings.get("supersample", 1) != 1
        or settings.get("ray_model", shared["ray_model"]) != shared["ray_model"]
    ):
        yield "On another matrix"
    if method.wants_best_lam:
        yield "λ tuned against the truth"
