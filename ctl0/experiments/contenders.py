"""The methods of a comparison, ctl0's and anyone else's, behind one way to run and score them."""

import functools
import inspect
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _checks
from .._checks import Array
from .._kernels.jit import compile_seconds
from ..metrics import psnr, ssim
from ..phantoms import phantom_sinogram
from ..pipeline import slabs
from ..pipeline.checking import check_settings, with_method
from ..pipeline.methods import METHODS
from ..pipeline.planner import plan
from ..pipeline.recipe import Recipe
from ..pipeline.result import result_of
from ..pipeline.runner import Iterate, Runner
from ..pipeline.settings import Settings
from ..pipeline.volume import solve
from ..scans.scan import Scan, measurement_of
from .arguments import one_or_more
from .cases import even_views
from .peers import skimage_fbp, skimage_sart

PAPER_TOLERANCES = (5e-5, 1e-5, 5e-6, 1e-6)

_PEERS: dict[str, Callable[..., Any]] = {"skimage-fbp": skimage_fbp, "skimage-sart": skimage_sart}
_nonnegative = functools.partial(_checks.number, at_least=0)


@dataclass(frozen=True, eq=False)
class Trial:
    """One scored image. What does not apply is NaN; `trace` is the history and the PSNR along it."""

    image: Array
    psnr: float
    ssim: float
    seconds: float
    iterations: float
    hit_budget: bool
    tol: float
    lam: float
    trace: tuple[np.recarray, Array] | None = None


class Contender(ABC):
    """A way to reconstruct, with the values of `tol` and λ to try. None stands for its own default."""

    def __init__(self, label: str, tol: object, lam: object, takes: Callable[[str], bool]) -> None:
        if isinstance(lam, str) and lam != "best":
            raise ValueError(f"lam must be a number, a list of numbers or 'best', got {lam!r}")
        lams = [] if lam is None or isinstance(lam, str) else one_or_more("lam", lam, _nonnegative)
        tols = [] if tol is None else sorted(one_or_more("tol", tol, _nonnegative), reverse=True)
        self.label = label
        self.lams: Sequence[float | None] = lams if lams and takes("lam") else [None]
        self.tols: Sequence[float | None] = tols if tols and takes("tol") else [None]
        self.wants_best_lam = isinstance(lam, str) and takes("lam")
        self.settings: Settings = {}

    def run(self, scan: Scan, truth: Array, lam: float | None) -> list[Trial]:
        """Return a trial for each tolerance, from the loosest to the tightest."""
        compiled = compile_seconds()
        trials = list(self._trials(scan, truth, lam))
        return trials if compile_seconds() == compiled else list(self._trials(scan, truth, lam))

    @abstractmethod
    def warm_up(self) -> None:
        """Load the code, which is not part of any run's time."""

    @abstractmethod
    def default_lam(self, scan: Scan) -> float: ...

    @abstractmethod
    def _trials(self, scan: Scan, truth: Array, lam: float | None) -> Iterator[Trial]: ...


def _tiny_scan() -> Scan:
    geometry = even_views(16, 32)
    return Scan(phantom_sinogram("shaded", geometry), geometry)


def _trial(result: Any, truth: Array, seconds: float, tol: Any, lam: Any, trace: Any = None) -> Trial:
    """The one scorer. `result` is an image, or has one."""
    stop_reason = getattr(result, "stop_reason", None)
    if stop_reason == "interrupted":
        raise KeyboardInterrupt
    image = _checks.real_array("the method's image", getattr(result, "image", result), shape=truth.shape).copy()
    iterations = getattr(result, "iterations", None)
    iterations, tol, lam = (math.nan if value is None else value for value in (iterations, tol, lam))
    scores = psnr(image, truth), ssim(image, truth)
    return Trial(image, *scores, seconds, iterations, stop_reason == "max_iterations", tol, lam, trace)


class _Own(Contender):
    """One of `reconstruct`'s methods. One run serves all the tolerances."""

    def __init__(self, label: str, options: dict[str, Any]) -> None:
        tol, lam = options.pop("tol", None), options.pop("lam", None)
        settings = check_settings(**options)
        if "roi" in settings:
            raise ValueError(f"compare scores whole images, and takes no roi; got {settings['roi']}")
        if tol is None and settings.get("model") == "paper":
            tol = PAPER_TOLERANCES
        super().__init__(label, tol, lam, METHODS[settings["method"]].uses)
        self.settings = settings

    def warm_up(self) -> None:
        tiny = measurement_of(_tiny_scan())
        # A user's mask fits only the user's grid, and so may a denoiser.
        if "prior" in self.settings:
            settings: Settings = {"method": "tv"}
        else:
            settings = {name: value for name, value in self.settings.items() if name != "mask"}
        solve(tiny, plan(tiny, settings | {"max_iterations": 3}))

    def default_lam(self, scan: Scan) -> float:
        return plan(measurement_of(scan), self.settings).settings["lam"]

    def _trials(self, scan: Scan, truth: Array, lam: float | None) -> Iterator[Trial]:
        scores: dict[int, float] = {}

        def score(iteration: int, iterate: Iterate) -> None:
            # Evenly spaced on the plot's log axis; callbacks are off the clock.
            if iteration > 1.1 * next(reversed(scores), 0):
                scores[iteration] = psnr(iterate.image, truth)

        started = time.perf_counter()
        measurement = measurement_of(scan)
        recipe = plan(measurement, check_settings(**self.settings, lam=lam))
        search_seconds = time.perf_counter() - started
        runner, footprint = Runner(measurement, recipe), measurement.footprint
        for tol in self.tols:
            settings = {**recipe.settings} | ({} if tol is None else {"tol": tol})
            if footprint.is_volume and slabs.are_independent(footprint, settings):  # each is a run of its own
                outcome = solve(measurement, Recipe(settings, recipe.stages))
            else:
                outcome = runner.until(tol, callback=score)
            result = result_of(outcome, scan, settings)
            along = scores | {result.iterations: psnr(result.image, truth)}
            curve = np.array([along.get(iteration, math.nan) for iteration in result.history.iteration])
            trace = (result.history, curve) if result.iterations else None
            seconds = search_seconds + result.seconds
            yield _trial(result, truth, seconds, result.settings.get("tol"), settings.get("lam"), trace)


class _Function(Contender):
    """``function(sinogram, geometry)``, which is given `tol` and `lam` if it names them."""

    def __init__(self, label: str, function: Callable[..., Any], options: dict[str, Any]) -> None:
        signature = inspect.signature(function)
        swept = {name: options.pop(name, None) for name in ("tol", "lam")}
        super().__init__(label, swept["tol"], swept["lam"], signature.parameters.__contains__)
        passed = {name: x for name, x in swept.items() if x is not None and name in signature.parameters}
        self._function, self._options = function, options
        self._defaults = {
            name: parameter.default
            for name, parameter in signature.parameters.items()
            if name in swept and isinstance(parameter.default, int | float)
        }
        try:
            signature.bind("sinogram", "geometry", **options, **passed)
        except TypeError as error:
            raise TypeError(f"method {label!r} must be callable as f(sinogram, geometry, ...): {error}") from None

    def warm_up(self) -> None:
        # A user's function may know only its own problem's size.
        if self._function in _PEERS.values():
            scan = _tiny_scan()
            self._function(scan.sinogram, scan.geometry)

    def default_lam(self, scan: Scan) -> float:
        return self._defaults.get("lam", 1.0)

    def _trials(self, scan: Scan, truth: Array, lam: float | None) -> Iterator[Trial]:
        for tol in self.tols:
            swept = self._defaults | {
                name: value for name, value in (("tol", tol), ("lam", lam)) if value is not None
            }
            sinogram = scan.sinogram.copy()
            started = time.perf_counter()
            result = self._function(sinogram, scan.geometry, **self._options, **swept)
            yield _trial(result, truth, time.perf_counter() - started, swept.get("tol"), swept.get("lam"))


def _target(options: Mapping[str, Any]) -> Any:
    """The method that a dict of options names; without a name, the one that its settings pick."""
    return options.get("method") or with_method(check_settings(prior=options.get("prior")))["method"]


def takes_prior(given: Any) -> bool:
    """Whether an entry of `methods` is one of ours that needs a `prior`, and has none of its own."""
    options = given if isinstance(given, Mapping) else {"method": given}
    name = _target(options)
    method = METHODS.get(name.lower()) if isinstance(name, str) else None
    return method is not None and method.uses("prior") and "prior" not in options


def default_label(given: Any) -> str:
    target = _target(given) if isinstance(given, Mapping) else given
    if isinstance(target, str):
        if target.lower() not in METHODS:
            return target
        if not (isinstance(given, Mapping) and callable(given.get("prior"))):
            return METHODS[target.lower()].label
        target = given["prior"]
    target = target.func if isinstance(target, functools.partial) else target
    return getattr(target, "__name__", type(target).__name__)


def make_contender(label: str, given: Any, swept: dict[str, Any], settings: Settings) -> Contender:
    """Read one entry of `methods`. Its own options go before the `swept` and `settings` of all."""
    options = swept | (dict(given) if isinstance(given, Mapping) else {"method": given})
    target = _target(options)
    options.pop("method", None)
    if not takes_prior(given):
        settings = {name: value for name, value in settings.items() if name != "prior"}
    if isinstance(target, str):
        name = _checks.choice("each method", target.lower(), (*METHODS, *_PEERS))
        if name not in _PEERS:
            return _Own(label, settings | options | {"method": name})
        target = _PEERS[name]
    if not callable(target):
        raise TypeError(f"method {label!r} must be a name, a function or a dict of options, got {target!r}")
    return _Function(label, target, options)
