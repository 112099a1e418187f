"""From the position of the controls to a run. No widgets here."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from .._checks import Array
from ..geometry.beam import packed
from ..geometry.footprint import Cut
from ..operators.ray_transform import fbp
from ..pipeline import slabs
from ..pipeline.checking import check_settings
from ..pipeline.methods import METHODS, SETTINGS
from ..pipeline.planner import plan, recipe_of
from ..pipeline.recipe import for_slices
from ..pipeline.result import Reconstruction, result_of
from ..pipeline.runner import Callback, Runner
from ..pipeline.settings import Settings
from ..scans.scan import Scan, is_screened, measurement_of, unchecked_scan

SLIDERS = {name: setting.slider for name, setting in SETTINGS.items() if setting.slider is not None}


@dataclass
class Solve:
    """A run, the tolerance that it was last sent to, and the `change` of each iteration so far.

    `scan` is the row on show. Where slices are coupled, a slab is `solved`, in which that row has the index `row`.
    """

    key: tuple[Any, ...]
    scan: Scan
    fbp: Array
    solved: Scan
    settings: Settings
    runner: Runner
    tol: float | None
    row: int | None
    changes: list[float] = field(default_factory=list)

    def shown(self, image: Array) -> Array:
        return image if self.row is None else image[self.row]

    def until(self, callback: Callback) -> Reconstruction:
        settings = self.settings | ({} if self.tol is None else {"tol": self.tol})
        return result_of(self.runner.until(self.tol, callback=callback), self.solved, settings).row(self.row or 0)


def _as_python(setting: str, value: Any) -> str:
    """A function goes by its name, or by the setting's if it has none."""
    if not callable(value):
        return repr(value)
    name = getattr(value, "__name__", "")
    return name if name.isidentifier() else setting


class Session:
    """A scan with its automatic settings, and the run that a tighter tolerance can continue.

    `source` and `geometry_source` are the Python expressions by which `code` names the user's data.
    """

    def __init__(self, scan: Scan, given: Settings, source: str, geometry_source: str) -> None:
        self.scan, self._source, self._geometry_source = scan, source, geometry_source
        self.footprint = measurement_of(scan).footprint
        automatic = self._planned(**given)
        self.opening = {name: automatic.get(name, slider.start) for name, slider in SLIDERS.items()}
        self.opening["method"] = automatic["method"]
        self.methods = [name for name, method in METHODS.items() if "prior" in given or not method.uses("prior")]
        # These carry from one method to the next, which then needs no search of its own.
        of_the_scan = {name: value for name, value in automatic.items() if SETTINGS[name].of_the_scan}
        self._shared: Settings = given | of_the_scan | self.opening
        if automatic.get("coupling") and not given.keys() & {"model", "start", "frame", "levels"}:
            self._shared["model"] = "tethered"
        self._of_method = {automatic["method"]: automatic}
        self._solve: Solve | None = None

    def _planned(self, **settings: Any) -> Settings:
        return dict(plan(measurement_of(self.scan), check_settings(**settings)).settings)

    def has_effect(self, name: str, method: str) -> bool:
        """Whether a slider matters to a method. Of the l0 models, only one couples slices."""
        record = METHODS[method]
        can_couple = self.scan.rows > 1 and (not record.uses("model") or self._shared.get("model") == "tethered")
        if name == "coupling" and not can_couple:
            return False
        return record.uses(name) and name not in record.unused(self._shared)

    def _slab(self, row: int, settings: Settings) -> Cut:
        """The slice `row`, with as many neighbours as make it come out as in the whole volume."""
        rows = slabs.cut_for(self.footprint, range(row, row + 1), settings).rows
        if row not in (slices := self.footprint.slices_at_axis(rows)):
            raise ValueError(f"slice {row} lies above or below what the detector sees; choose another row")
        return Cut(rows, slices)

    def _settings(self, position: Mapping[str, Any]) -> Settings:
        method = position["method"]
        if method not in self._of_method:
            # From the opening position and not the present one, so that the path leaves no trace.
            shared = {name: value for name, value in self._shared.items() if METHODS[method].uses(name)}
            shared |= {} if self.has_effect("coupling", method) else {"coupling": 0.0}
            self._of_method[method] = self._planned(method=method, **shared)
        moved = {name: position[name] for name in SLIDERS if self.has_effect(name, method)}
        settings = check_settings(**self._of_method[method] | moved)
        if slabs.are_independent(self.footprint, settings):
            settings.pop("coupling", None)  # as in the result for one slice
        return for_slices(settings, self._slab(position["row"], settings).slices)

    def solve_for(self, position: Mapping[str, Any]) -> Solve:
        """Return the run to go on with: the last one if at most its tolerance has tightened, else a new one."""
        settings, last = self._settings(position), self._solve
        place, tol = (position["row"], position["center"]), settings.get("tol")
        key = (place, settings | {"tol": None})
        if last is not None and last.key == key and (tol or 0) <= (last.tol or 0):
            last.tol = tol
            return last
        whole = self.scan
        if position["center"] != whole.geometry.center:
            moved = whole.geometry.replace(center=position["center"])
            whole = unchecked_scan(whole.sinogram, moved, whole.ray_weights, whole.notes, is_screened(whole))
        plane = measurement_of(whole).in_plane(self.footprint.row_at_axis(position["row"]))
        weights = None if plane.weights is None else plane.weights[:, 0]
        solved = scan = unchecked_scan(plane.data[:, 0], packed(plane.rays, plane.grid), weights, whole.notes)
        index = None
        if not slabs.are_independent(self.footprint, settings):
            rows, slices = self._slab(position["row"], settings)
            solved, index = whole.select_rows(rows.start, rows.stop), slices.index(position["row"])
        slab = measurement_of(solved)
        if last is not None and last.key[0] == place:
            plain = last.fbp
        elif slab.rays.crosses_slices:
            plain = fbp(slab.data, slab.rays, slab.grid)[index]
        else:
            plain = fbp(plane.data, plane.rays, plane.grid)[0]
        runner = Runner(slab, recipe_of(settings, slab.footprint))
        self._solve = Solve(key, scan, plain, solved, settings, runner, tol, index)
        return self._solve

    def forget_run(self) -> None:
        self._solve = None

    def code(self, position: Mapping[str, Any], settings: Settings) -> str:
        """Return the call that gives this position's image."""
        source, geometry = self._source, self._geometry_source
        row, ending = position["row"], ""
        if position["center"] != self.scan.geometry.center:
            geometry = f"{geometry or 'scan.geometry'}.replace(center={position['center']!r})"
        if not slabs.are_independent(self.footprint, settings):
            rows, slices = self._slab(row, settings)
            selection, ending = f".select_rows({rows.start}, {rows.stop})", f".row({slices.index(row)})"
            source += selection if source == "scan" else f"[:, {rows.start}:{rows.stop}]"
            geometry += selection if geometry and self.footprint.rays.crosses_slices else ""
        elif self.scan.sinogram.ndim == 3:
            source += f".row({row})" if source == "scan" else f"[:, {row}]"
        arguments = [source, geometry, *(f"{name}={_as_python(name, value)}" for name, value in settings.items())]
        return f"ctl0.reconstruct({', '.join(filter(None, arguments))}){ending}"
