"""From the position of the controls to a run. No widgets here."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from .._checks import Array
from ..geometry.footprint import Cut
from ..geometry.grid import rescaled
from ..operators.ray_transform import fbp
from ..pipeline import slabs
from ..pipeline.checking import check_settings, with_defaults
from ..pipeline.methods import METHODS, SETTINGS
from ..pipeline.methods.l0 import AFTER_STEERING, NONLOCAL
from ..pipeline.planner import plan, recipe_of
from ..pipeline.recipe import for_slices
from ..pipeline.result import Reconstruction, result_of
from ..pipeline.runner import Callback, Runner
from ..pipeline.screening import screened
from ..pipeline.settings import Settings
from ..scans.scan import Scan, binning_of, is_screened, measurement_of, unchecked_scan
from .residual import Residual

SLIDERS = {name: setting.slider for name, setting in SETTINGS.items() if setting.slider is not None}


class Report(Protocol):
    """Is told of each task as it begins, and of each step of a search. It may raise, to end the work."""

    def __call__(self, task: str, step: int = 0) -> None: ...


class Center(NamedTuple):
    """The rotation axis as `load` takes it, in the bins of a detector that was binned afterwards."""

    unbinned: float
    binning: int

    @property
    def binned(self) -> float:
        return self.unbinned if self.binning == 1 else (self.unbinned + 0.5) / self.binning - 0.5

    @property
    def as_python(self) -> str:
        return repr(self.unbinned) if self.binning == 1 else f"({self.unbinned!r} + 0.5) / {self.binning} - 0.5"


@dataclass(frozen=True)
class Part:
    """How what is solved comes from the user's scan."""

    rows: range | int | None  # a slab, one row of a stack, or the only one
    slices: range
    index: int | None  # of the slice on show, in a slab
    center: Center | None  # unless it is the scan's own
    is_cone: bool


@dataclass
class Solve:
    """A run, the tolerance that it was last sent to, and the `change` of each iteration so far."""

    key: tuple[Any, ...]
    solved: Scan
    part: Part
    fbp: Array
    settings: Settings
    runner: Runner
    residual: Residual
    tol: float | None
    changes: list[float] = field(default_factory=list)
    steps_of_the_start: int = 0

    @property
    def stated(self) -> Settings:
        return self.settings | ({} if self.tol is None else {"tol": self.tol})

    def shown(self, image: Array) -> Array:
        return image if self.part.index is None else image[self.part.index]

    def until(self, callback: Callback) -> Reconstruction:
        return result_of(self.runner.until(self.tol, callback=callback), self.solved, self.stated)


class Session:
    """A scan with its automatic settings, and the run that a tighter tolerance can continue."""

    def __init__(self, scan: Scan, given: Settings) -> None:
        self.scan, self._given = scan, given
        self.footprint = measurement_of(scan).footprint
        self.binning = binning_of(scan.notes)
        self.methods = [name for name, method in METHODS.items() if "prior" in given or not method.uses("prior")]
        self.opening: dict[str, Any] = {}  # where the controls start; empty before `open`
        self._screened: Scan | None = None
        self._solve: Solve | None = None

    def open(self, report: Report) -> None:
        """Choose the settings, as `reconstruct` does."""
        given = self._given
        automatic = self._planned(given, report, "choosing weights")
        opening = {name: automatic.get(name, slider.start) for name, slider in SLIDERS.items()}
        opening["method"] = automatic["method"]
        # These carry from one method to the next, which then needs no search of its own.
        of_the_scan = {name: value for name, value in automatic.items() if SETTINGS[name].of_the_scan}
        self._shared: Settings = given | of_the_scan | opening
        self._is_nonlocal = automatic.get("model") == NONLOCAL["model"]
        if self._is_nonlocal:
            given = {name: value for name, value in given.items() if name != "model"}
            self._shared.pop("model", None)
        if automatic.get("coupling") and not given.keys() & {"model", "start", "frame", "levels"}:
            self._shared["model"] = "tethered"
        self._of_method = {automatic["method"]: automatic}
        self.opening = opening | {"center": round(rescaled(self.scan.geometry.center, self.binning), 3)}

    def _scan_for(self, settings: Settings, report: Report) -> Scan:
        """The scan with its outliers masked, if these settings ask for that. FBP's never do."""
        if not with_defaults(settings).get("outliers"):
            return self.scan
        if self._screened is None:
            report("checking the data")
            self._screened = screened(self.scan, settings)
        return self._screened

    def _planned(self, settings: Settings, report: Report, task: str) -> Settings:
        checked, steps = check_settings(**settings), itertools.count(1)
        measurement = measurement_of(self._scan_for(checked, report))
        report(task)
        recipe = plan(measurement, checked, tick=lambda: report(task, next(steps)))
        return dict(recipe.settings)

    def has_effect(self, name: str, method: str) -> bool:
        """Whether a slider matters to a method. Of the l0 models, only one couples slices."""
        record = METHODS[method]
        shared = self._shared_with(method)
        can_couple = self.scan.rows > 1 and (not record.uses("model") or shared.get("model") in AFTER_STEERING)
        if name == "coupling" and not can_couple:
            return False
        return record.uses(name) and name not in record.unused(shared)

    def _shared_with(self, method: str) -> Settings:
        """One method alone solves the nonlocal model. The other l0 solvers take their usual one."""
        shared = {name: value for name, value in self._shared.items() if METHODS[method].uses(name)}
        if self._is_nonlocal and method == NONLOCAL["method"]:
            return shared | NONLOCAL
        return shared

    def _slab(self, row: int, settings: Settings) -> Cut:
        """The slice `row`, with as many neighbours as make it come out as in the whole volume."""
        rows = slabs.cut_for(self.footprint, range(row, row + 1), settings).rows
        if row not in (slices := self.footprint.slices_at_axis(rows)):
            raise ValueError(f"slice {row} lies above or below what the detector sees; choose another row")
        return Cut(rows, slices)

    def _settings(self, position: Mapping[str, Any], report: Report) -> Settings:
        method = position["method"]
        if method not in self._of_method:
            # From the opening position and not the present one, so that the path leaves no trace.
            shared = self._shared_with(method)
            shared |= {} if self.has_effect("coupling", method) else {"coupling": 0.0}
            self._of_method[method] = self._planned(
                shared | {"method": method}, report, f"choosing settings for {method}"
            )
        moved = {name: position[name] for name in SLIDERS if self.has_effect(name, method)}
        settings = check_settings(**self._of_method[method] | moved)
        if slabs.are_independent(self.footprint, settings):
            settings.pop("coupling", None)  # as in the result for one slice
        return for_slices(settings, self._slab(position["row"], settings).slices)

    def solve_for(self, position: Mapping[str, Any], report: Report) -> Solve:
        """Return the run to go on with: the last one if at most its tolerance has tightened, else a new one."""
        settings, last = self._settings(position, report), self._solve
        whole, center = self._scan_for(settings, report), None
        report(f"starting {position['method']}")
        row, tol = position["row"], settings.get("tol")
        place = (row, position["center"], whole is self.scan)
        key = (place, settings | {"tol": None})
        if last is not None and last.key == key and (tol or 0) <= (last.tol or 0):
            last.tol = tol
            return last
        if position["center"] != self.opening["center"]:
            center = Center(position["center"], self.binning)
            moved = whole.geometry.replace(center=center.binned)
            whole = unchecked_scan(whole.sinogram, moved, whole.ray_weights, whole.notes, is_screened(whole))
        rows: range | int | None
        if slabs.are_independent(self.footprint, settings):
            rows, slices = row if whole.sinogram.ndim == 3 else None, range(row, row + 1)
            solved, index = whole.row(row), None
        else:
            rows, slices, _ = self._slab(row, settings)
            solved, index = whole.select_rows(rows.start, rows.stop), slices.index(row)
        slab = measurement_of(solved)
        if last is not None and last.key[0] == place:
            plain = last.fbp
        elif slab.rays.crosses_slices:
            plain = fbp(slab.data, slab.rays, slab.grid)[index]
        else:
            plane = slab.in_plane(index or 0)
            plain = fbp(plane.data, plane.rays, plane.grid)[0]
        residual = Residual(slab, settings.get("supersample", 1))
        runner = Runner(slab, residual.watching(recipe_of(settings, slab.footprint)))
        part = Part(rows, slices, index, center, slab.rays.crosses_slices)
        self._solve = solve = Solve(key, solved, part, plain, settings, runner, residual, tol)
        return solve

    def forget_run(self) -> None:
        self._solve = None
