"""One method on one case: its rows, tuned against the truth where that was asked for."""

import itertools
import math
import numbers
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np

from .. import _checks
from ..pipeline.settings import Settings
from .cases import Case
from .contenders import Contender
from .remembering import Runs
from .trials import Trial

END_MARK = "‡"
_SHORT_NAMES = {"lam": "λ", "max_iterations": "stop"}

# The search for the best λ looks this many factors of two to either side of its start.
_OCTAVES = 24
_FINEST_STEP = 0.25  # octaves
# A nonconvex method's PSNR is jagged in λ. So the search goes on past dips of so many dB, for so many steps.
_DIP, _STEPS_PAST_THE_BEST = 0.3, 4


class Row(NamedTuple):
    """A trial for each seed, and the values that were tuned for them, as text."""

    trials: list[Trial]
    tuned: str = ""

    @property
    def psnr(self) -> float:
        return -math.inf if self.trials[0].failure else fmean(trial.psnr for trial in self.trials)


@dataclass(frozen=True, eq=False)
class Entry:
    """`sweeps` has, for each tolerance, the mean PSNR of each λ tried, with all else at its best."""

    method: str
    case: Case
    rows: list[Row]
    sweeps: dict[float | None, dict[float, float]] = field(default_factory=dict)
    error: Exception | None = None  # the first of those that failed a row

    def representative(self) -> Trial:
        """The first seed's trial at the tightest tolerance and, among those, the best λ."""

        def rank(row: Row) -> tuple[float, ...]:
            return not row.trials[0].failure, -np.nan_to_num(row.trials[0].tol), row.psnr

        return max(self.rows, key=rank).trials[0]


def _failed_row(case: Case, failure: str, tol: float | None, lam: float | None) -> Row:
    known: Any = {name: value for name, value in (("tol", tol), ("lam", lam)) if value is not None}
    return Row([Trial(failure=failure, **known)] * len(case.scans))


def unfinished_entry(method: Contender, case: Case) -> Entry:
    rows = [_failed_row(case, "interrupted", tol, lam) for lam in method.lams for tol in method.tols]
    return Entry(method.label, case, rows)


def entry_of(runs: Runs, case: Case) -> Entry:
    method, rows, errors = runs.method, [], []
    sweeps: dict[float | None, dict[float, float]] = {}
    for lam in method.lams:
        tuning = _Tuning(runs, case)
        tuning.search({} if lam is None else {"lam": lam})
        for tol, (row, values), sweep in zip(method.tols, tuning.best, tuning.sweeps, strict=True):
            if sweep:
                sweeps[tol] = sweeps.get(tol, {}) | sweep
            if row.trials:
                rows.append(Row(row.trials, ", ".join(_tuned_values(method, case, values, sweep))))
                continue
            errors.append(error := tuning.errors[0])
            rows.append(_failed_row(case, f"{type(error).__name__}: {error}", tol, lam))
        if tuning.errors and tuning.best[0][0].trials:
            _checks.warn(
                f"method {method.label!r} on {case} failed at {len(tuning.errors)} of the values tried, which "
                f"were passed over; first with {tuning.errors[0]!r}"
            )
    return Entry(method.label, case, rows, sweeps, errors[0] if errors else None)


class _Tuning:
    """Every combination of the values to tune, and for each the best λ and the best stop, if those are wanted.

    Each tolerance keeps its own best row, though all of them share the runs.
    """

    def __init__(self, runs: Runs, case: Case) -> None:
        self._runs, self._case, self._method = runs, case, runs.method
        self.best: list[tuple[Row, Settings]] = [(Row([]), {}) for _ in self._method.tols]
        self.sweeps: list[dict[float, float]] = [{} for _ in self._method.tols]
        self.errors: list[Exception] = []

    def search(self, fixed: Settings) -> None:
        tune, unit = self._method.tune, None
        for combination in itertools.product(*tune.values()):
            values = fixed | dict(zip(tune, combination, strict=True))
            if not self._method.wants_best_lam:
                self._scores(values)
                continue
            try:
                # All combinations try the same λ, so that they make one curve.
                unit = unit or self._runs.default_lam(next(iter(self._case.scans.values())), values) or 1.0
            except Exception as error:
                self._keep(error)
                continue
            self._search_lam(values, unit)

    def _search_lam(self, values: Settings, unit: float) -> None:
        tried: dict[float, list[float]] = {}

        def score(octave: float, index: int) -> float:
            if octave not in tried:
                tried[octave] = self._scores(values | {"lam": unit * 2**octave})
            return tried[octave][index]

        for index in reversed(range(len(self.best))):
            start = max(tried, key=lambda octave: tried[octave][index], default=0.0)
            _climb(lambda octave: score(octave, index), start)  # noqa: B023

    def _scores(self, values: Settings) -> list[float]:
        """Run all seeds, and return the mean PSNR at each tolerance."""
        scans, truth = self._case.scans.values(), self._case.truth
        try:
            if self._method.wants_best_stop:
                curves = [self._runs.psnr_of_each_iterate(scan, truth, values) for scan in scans]
                mean = [fmean(scores) for scores in zip(*curves, strict=False)]
                values = values | {"max_iterations": 1 + int(np.argmax(mean))}
            by_seed = [self._runs.trials(scan, truth, values) for scan in scans]
        except Exception as error:
            self._keep(error)
            return [-math.inf] * len(self.best)
        rows = [Row(list(trials)) for trials in zip(*by_seed, strict=True)]
        for index, (row, sweep) in enumerate(zip(rows, self.sweeps, strict=True)):
            if not self.best[index][0].trials or row.psnr > self.best[index][0].psnr:
                self.best[index] = row, values
            if values.get("lam") is not None:
                sweep[values["lam"]] = max(row.psnr, sweep.get(values["lam"], -math.inf))
        return [row.psnr for row in rows]

    def _keep(self, error: Exception) -> None:
        error.add_note(f"in method {self._method.label!r} on {self._case}")
        self.errors.append(error)


def _climb(score: Callable[[float], float], best: float) -> None:
    """Walk uphill on a log scale, in steps that shrink from a factor of 4 to one of 1.19."""
    for step in (2, 1, 0.5, _FINEST_STEP):
        while (leader := max([best, *_near(score, best, step)], key=score)) != best:
            best = leader


def _near(score: Callable[[float], float], best: float, step: float) -> Iterator[float]:
    for direction in (-step, step):
        for count in range(1, 1 + (_STEPS_PAST_THE_BEST if step == _FINEST_STEP else 1)):
            if abs(octave := best + count * direction) > _OCTAVES:
                break
            yield octave
            if not score(octave) > score(best) - _DIP:
                break


def _tuned_values(method: Contender, case: Case, values: Settings, sweep: dict[float, float]) -> Iterator[str]:
    """Each as text. One that lies at the end of its range is marked, with a warning."""
    ranges = ({"lam": list(sweep)} if method.wants_best_lam else {}) | method.tune
    if method.wants_best_stop:
        ranges["max_iterations"] = [0, method.longest_run]
    for name, tried in ranges.items():
        value = values[name]
        is_range = len(tried) > 1 and all(map(_is_number, tried))
        if is_at_an_end := is_range and value in (min(tried), max(tried)):
            _checks.warn(
                f"the best {name} for method {method.label!r} on {case} is {value:g}, at the end of its range; "
                "a wider one may score higher"
            )
        text = f"{value:.4g}" if _is_number(value) else getattr(value, "__name__", None) or str(value)
        yield f"{_SHORT_NAMES.get(name, name)}={' '.join(text.split())}{END_MARK * is_at_an_end}"


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)
