"""The methods of a comparison, ctl0's and anyone else's, behind one way to run and score them."""

import functools
import inspect
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from .. import _checks
from .._checks import Array
from .._kernels.jit import compile_seconds
from ..geometry.footprint import Cut
from ..phantoms import phantom_sinogram
from ..pipeline import slabs
from ..pipeline.checking import check_settings, with_defaults, with_method
from ..pipeline.methods import METHODS
from ..pipeline.planner import plan
from ..pipeline.recipe import Recipe
from ..pipeline.result import result_of
from ..pipeline.runner import Iterate, Runner
from ..pipeline.settings import Settings
from ..pipeline.volume import solve
from ..scans.measurement import Measurement
from ..scans.scan import Scan, measurement_of
from .arguments import listed, one_or_more
from .cases import even_views
from .peers import skimage_fbp, skimage_sart
from .trials import Scorekeeper, Trial, scored

PAPER_TOLERANCES = (5e-5, 1e-5, 5e-6, 1e-6)

_PEERS: dict[str, Callable[..., Any]] = {"skimage-fbp": skimage_fbp, "skimage-sart": skimage_sart}
_nonnegative = functools.partial(_checks.number, at_least=0)


class Contender(ABC):
    """A way to reconstruct, with the values of `tol` and λ to try. None stands for its own default.

    A run gets `values`, which go before the method's options: its λ, and those that are being tuned.
    """

    takes_weights: bool
    wants_best_stop = False
    longest_run = 5000  # iterations, among which the best stop is sought

    def __init__(self, label: str, options: dict[str, Any], takes: Callable[[str], bool]) -> None:
        """It takes `tol`, `lam` and `tune` out of the options."""
        tol, lam, self.tune = options.pop("tol", None), options.pop("lam", None), options.pop("tune")
        if isinstance(lam, str) and lam != "best":
            raise ValueError(f"lam must be a number, a list of numbers or 'best', got {lam!r}")
        lams = [] if lam is None or isinstance(lam, str) else one_or_more("lam", lam, _nonnegative)
        tols = [] if tol is None else sorted(one_or_more("tol", tol, _nonnegative), reverse=True)
        is_swept = {name: takes(name) and name not in self.tune for name in ("tol", "lam")}
        self.label = label
        self.lams: Sequence[float | None] = lams if lams and is_swept["lam"] else [None]
        self.tols: Sequence[float | None] = tols if tols and is_swept["tol"] else [None]
        self.wants_best_lam = isinstance(lam, str) and is_swept["lam"]
        self.settings: Settings = {}
        self._is_warm = False

    def run(self, scan: Scan, truth: Array, values: Settings) -> list[Trial]:
        """Return a trial for each tolerance, from the loosest to the tightest."""
        if not self._is_warm:
            self._warm_up()
            self._is_warm = True
        compiled = compile_seconds()
        trials = list(self._trials(scan, truth, values))
        return trials if compile_seconds() == compiled else list(self._trials(scan, truth, values))

    @abstractmethod
    def definition(self, values: Settings) -> tuple[Any, Settings]:
        """The code and the options of a run: all that its result depends on, besides the data and `tols`."""

    @abstractmethod
    def default_lam(self, scan: Scan, values: Settings) -> float: ...

    def psnr_of_each_iterate(self, scan: Scan, truth: Array, values: Settings) -> Array:
        """Up to well past the best one. Needed if it `wants_best_stop`."""
        raise NotImplementedError

    @abstractmethod
    def _warm_up(self) -> None:
        """Load the code, which is not part of any run's time."""

    @abstractmethod
    def _trials(self, scan: Scan, truth: Array, values: Settings) -> Iterator[Trial]: ...


def _tiny_scan() -> Scan:
    geometry = even_views(16, 32)
    return Scan(phantom_sinogram("shaded", geometry), geometry)


class _Own(Contender):
    """One of `reconstruct`'s methods. One run serves all the tolerances."""

    def __init__(self, label: str, options: dict[str, Any], shared: Settings) -> None:
        self._method = method = METHODS[options["method"]]
        is_tuned, has_own_stop = isinstance(options.get("lam"), str), "max_iterations" in options | options["tune"]
        options = shared | options
        if options.get("tol") is None and method.uses("model") and options.get("model") == "paper":
            options["tol"] = PAPER_TOLERANCES
        super().__init__(label, options, method.uses)
        self.settings = check_settings(**options)
        self.wants_best_stop = is_tuned and method.stops_early and not has_own_stop
        self.longest_run = self.settings.get("max_iterations", self.longest_run)
        self.takes_weights = method.uses("tol")
        if "roi" in self.settings | self.tune:
            raise ValueError("compare scores whole images, and takes no roi")
        for name, values in self.tune.items():
            for settings in (check_settings(**self.settings | {name: value}) for value in values):
                if not method.uses(name) or name in method.unused(with_defaults(settings)):
                    raise ValueError(f"method {label!r} has no use for {name}, so it cannot be tuned")

    def definition(self, values: Settings) -> tuple[Any, Settings]:
        settings = check_settings(**self.settings | values)
        return settings.pop("prior", None), settings

    def _warm_up(self) -> None:
        tiny = measurement_of(_tiny_scan())
        # A user's images fit only the user's grid, and so may a denoiser.
        if self._method.uses("prior"):
            settings: Settings = {"method": "tv"}
        else:
            settings = {name: value for name, value in self.settings.items() if name not in ("mask", "initial")}
        with _checks.collected_warnings():  # the real run gives those that matter
            solve(tiny, plan(tiny, settings | {"max_iterations": 3}))

    def _plan(self, measurement: Measurement, values: Settings) -> Recipe:
        settings = check_settings(**self.settings | values)
        return plan(measurement, settings)

    def default_lam(self, scan: Scan, values: Settings) -> float:
        return self._plan(measurement_of(scan), values).settings["lam"]

    def psnr_of_each_iterate(self, scan: Scan, truth: Array, values: Settings) -> Array:
        measurement, budget = measurement_of(scan), self.longest_run
        recipe = self._plan(measurement, values | {"max_iterations": budget})
        runners = _runners(measurement, recipe)
        parts: list[list[float]] = [[] for _ in runners]
        curve = np.empty(0)
        while len(curve) < (length := min(budget, 10 + 2 * int(np.argmax(curve) if len(curve) else 0))):
            for runner, errors, part in zip(runners, parts, np.split(truth, len(runners)), strict=True):
                outcome = runner.until(self.tols[-1], functools.partial(_add_error, errors, part, length))
                if outcome.stop_reason == "interrupted":
                    raise KeyboardInterrupt
                errors += errors[-1:] * (length - len(errors))  # it has converged
            with np.errstate(divide="ignore"):
                curve = 10 * np.log10(np.ptp(truth) ** 2 / np.mean(parts, axis=0))
        return curve

    def _trials(self, scan: Scan, truth: Array, values: Settings) -> Iterator[Trial]:
        keeper, start_iterations = Scorekeeper(truth), 0

        def has_started(iteration: int, _: Iterate) -> bool:
            nonlocal start_iterations
            start_iterations += iteration == 0
            return iteration > 0

        def watch(iteration: int, iterate: Iterate) -> None:  # callbacks are off the clock
            if has_started(iteration, iterate) and keeper.is_due(iteration):
                keeper.score(iteration, iterate.image)

        started = time.perf_counter()
        measurement = measurement_of(scan)
        recipe = self._plan(measurement, values)
        search_seconds = time.perf_counter() - started
        runners = _runners(measurement, recipe)
        if len(runners) > 1 and len(recipe.stages) > 1:  # watching them all would keep the slices to one thread
            runners[len(runners) // 2].until(callback=has_started)
        # A stop that was searched or tuned is the method's choice, and no budget.
        budget = self.settings.get("max_iterations", None if self._method.stops_early else math.inf)
        is_budget = values["max_iterations"] == budget if "max_iterations" in values else budget is not None
        for tol in self.tols:
            settings = {**recipe.settings} | ({} if tol is None else {"tol": tol})
            if len(runners) > 1:
                outcome = solve(measurement, Recipe(settings, recipe.stages))
            else:
                outcome = runners[0].until(tol, callback=watch)
            result = result_of(outcome, scan, settings)
            history, seconds = result.history, search_seconds + result.seconds
            before = seconds - history.seconds.max(initial=0)
            yield scored(
                result,
                truth,
                seconds=seconds,
                start_iterations=start_iterations,
                hit_budget=is_budget and result.stop_reason == "max_iterations",
                tol=settings.get("tol"),
                lam=settings.get("lam"),
                trace=keeper.trace(before + history.seconds, history.objective, result.image, start_iterations),
            )


def _runners(measurement: Measurement, recipe: Recipe) -> list[Runner]:
    """One for each slice if they are independent, and otherwise one for all."""
    if not slabs.are_independent(measurement.footprint, recipe.settings):
        return [Runner(measurement, recipe)]
    slices = (range(index, index + 1) for index in range(measurement.grid.slices))
    return [Runner(measurement.read(Cut(one, one)), recipe.for_slices(one)) for one in slices]


def _add_error(errors: list[float], truth: Array, length: int, iteration: int, iterate: Iterate) -> bool:
    if iteration:
        errors.append(np.mean(np.square(iterate.image - truth)))
    return iteration >= length


class _Reports:
    """What a user's function tells of its iterates. The time spent here is taken off its clock."""

    def __init__(self, truth: Array) -> None:
        self.keeper, self._shape = Scorekeeper(truth), truth.shape
        self.seconds: list[float] = []
        self.objectives: list[float] = []
        self._zero = time.perf_counter()

    def elapsed(self) -> float:
        return time.perf_counter() - self._zero

    def __call__(self, image: Any, objective: float = math.nan) -> None:
        self.seconds.append(self.elapsed())
        self.objectives.append(float(objective))
        if self.keeper.is_due(len(self.seconds)):
            is_flat = np.shape(image) == (math.prod(self._shape),)  # as SciPy's solvers give it
            image = np.reshape(image, self._shape) if is_flat else image
            self.keeper.score(
                len(self.seconds), _checks.real_array("the reported image", image, shape=self._shape)
            )
        self._zero = time.perf_counter() - self.seconds[-1]


class _Function(Contender):
    """``function(sinogram, geometry)``, which gets `tol`, `lam`, `ray_weights` and `report` if it names them."""

    def __init__(self, label: str, function: Callable[..., Any], options: dict[str, Any]) -> None:
        signature = inspect.signature(function)
        parameters = signature.parameters
        passed = {name for name in ("tol", "lam") if options.get(name) is not None and name in parameters}
        super().__init__(label, options, parameters.__contains__)
        self._function, self._options = function, options
        # An argument that has a value already means something else to this function.
        unset = {name for name, each in parameters.items() if each.default is None or each.default is each.empty}
        self._offered = (unset & {"ray_weights", "report"}) - options.keys()
        self.takes_weights = "ray_weights" in parameters
        self._defaults = {
            name: parameter.default
            for name, parameter in parameters.items()
            if name in ("tol", "lam") and isinstance(parameter.default, int | float)
        }
        try:
            signature.bind(
                "sinogram", "geometry", **dict.fromkeys({*options, *passed, *self.tune, *self._offered})
            )
        except TypeError as error:
            raise TypeError(f"method {label!r} must be callable as f(sinogram, geometry, ...): {error}") from None

    def definition(self, values: Settings) -> tuple[Any, Settings]:
        return (self._function, self._options), values

    def _warm_up(self) -> None:
        # A user's function may know only its own problem's size.
        if self._function in _PEERS.values():
            scan = _tiny_scan()
            self._function(scan.sinogram, scan.geometry)

    def default_lam(self, scan: Scan, values: Settings) -> float:
        return self._defaults.get("lam", 1.0)

    def _trials(self, scan: Scan, truth: Array, values: Settings) -> Iterator[Trial]:
        for tol in self.tols:
            swept = self._defaults | values | ({} if tol is None else {"tol": tol})
            sinogram, weights = scan.sinogram.copy(), None if scan.ray_weights is None else scan.ray_weights.copy()
            reports = _Reports(truth)
            offers = {name: {"ray_weights": weights, "report": reports}[name] for name in self._offered}
            result = self._function(sinogram, scan.geometry, **self._options, **offers, **swept)
            facts = {"seconds": reports.elapsed(), "tol": swept.get("tol"), "lam": swept.get("lam")}
            if reports.seconds:
                image = _checks.real_array(
                    "the method's image", getattr(result, "image", result), shape=truth.shape
                )
                facts["trace"] = reports.keeper.trace(reports.seconds, reports.objectives, image)
                facts["iterations"] = getattr(result, "iterations", len(reports.seconds))
            yield scored(result, truth, **facts)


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


def _values_to_tune(label: str, own: Mapping[str, Any]) -> dict[str, list[Any]]:
    tune = own.get("tune", {})
    if not isinstance(tune, Mapping):
        raise TypeError(f"tune, in method {label!r}, must be a dict of parameters and their values; got {tune!r}")
    for name in tune.keys() & {*own, "method"}:
        raise ValueError(f"method {label!r} both fixes {name} and tunes it; leave one of the two out")
    return {name: listed(f"tune[{name!r}]", values) for name, values in tune.items()}


def make_contender(label: str, given: Any, swept: dict[str, Any], settings: Settings) -> Contender:
    """Read one entry of `methods`. Its own options go before the `swept` and `settings` of all."""
    own = dict(given) if isinstance(given, Mapping) else {"method": given}
    options = swept | own | {"tune": _values_to_tune(label, own)}
    target = _target(options)
    options.pop("method", None)
    if not takes_prior(given):
        settings = {name: value for name, value in settings.items() if name != "prior"}
    if isinstance(target, str):
        name = _checks.choice("each method", target.lower(), (*METHODS, *_PEERS))
        if name not in _PEERS:
            return _Own(label, options | {"method": name}, settings)
        target = _PEERS[name]
    if not callable(target):
        raise TypeError(f"method {label!r} must be a name, a function or a dict of options, got {target!r}")
    return _Function(label, target, options)
