"""What a run on a file is asked to do: the user's options, over those of an earlier run's record."""

import dataclasses
import shlex
from dataclasses import dataclass
from typing import Any, Self

from ...scans.options import Options, option
from ...writers.output import AnyPath, Output, as_text, output_format
from ...writers.pixels import FLOAT32, checked_range, checked_type
from ...writers.png_output import Png
from ..checking import check_settings
from ..methods import SETTINGS
from ..reading.scan_file import ScanFile
from .input_identity import without_paths
from .records import AN_ARRAY, RECIPE_OPTION, Record, absolute, digest_of, stored_options
from .spelling import as_flags
from .state import comparable

_OF_THE_READER = {field.name for field in dataclasses.fields(Options)}
_OF_THE_OUTPUT = {"output_type", "value_range"}
_ANGLES = {"angles_deg", "angles_rad", "angles_file", "arc_deg"}
_COUNTING_PIXELS = {"image_size", "roi", "mask"}


@dataclass(frozen=True)
class Request:
    """`own` is what the user gave. The three after it are checked, and hold what the recipe adds."""

    input: str
    recipe: Record | None
    own: dict[str, Any]
    reading: dict[str, Any]
    solving: dict[str, Any]
    writing: dict[str, Any]
    has_residual: bool

    @classmethod
    def of(
        cls, input: AnyPath | None, output: AnyPath, recipe: AnyPath | Record | None, options: dict[str, Any]
    ) -> Self:
        options = dict(options)
        has_residual = options.pop("residual_image", None) is not None
        allowed = _OF_THE_READER | _OF_THE_OUTPUT | SETTINGS.keys()
        if unknown := sorted(options.keys() - allowed):
            raise TypeError(f"unknown option {unknown[0]!r}; the options are {', '.join(sorted(allowed))}")
        own = {name: value for name, value in options.items() if value is not None}
        # `outliers` is both an option of the reader and a setting.
        reading, solving, writing = (
            {name: value for name, value in own.items() if name in names}
            for names in (_OF_THE_READER, SETTINGS, _OF_THE_OUTPUT)
        )
        record = recipe if recipe is None or isinstance(recipe, Record) else Record.read(recipe)
        if input is None and record is not None:
            if record.input_path is None:
                raise ValueError(f"{record.path} does not name its scan; give the scan beside {RECIPE_OPTION}")
            input = record.input_path
        input = as_text("the input", input)
        if record is not None:
            reading = _reading_over(record.options_for(input), reading)
            solving = record.settings | solving
            writing = _writing_over(record, writing, output)
            _require_same_pixels(record, reading | solving, own)
        Options.of(reading)
        if "output_type" in writing:
            writing["output_type"] = checked_type(writing["output_type"]).name
        if "value_range" in writing:
            writing["value_range"] = checked_range(writing["value_range"])
        return cls(input, record, own, reading, check_settings(**solving), writing, has_residual)

    def target(self, output: AnyPath, overwrite: bool) -> Output:
        target = Output(output, overwrite, **self.writing)
        target.keeps_floats = self.has_residual
        return target

    @property
    def own_settings(self) -> dict[str, Any]:
        """Those of which the user is told if they have no effect."""
        return {name: self.own[name] for name in self.own.keys() & SETTINGS.keys() - _OF_THE_READER}

    @property
    def reads_as_its_recipe(self) -> bool:
        recorded = self.recipe.options_for(self.input) if self.recipe else None
        return recorded is not None and comparable(recorded) == comparable(self.reading)

    @property
    def given(self) -> dict[str, Any]:
        """All that tells this job from another, but for the input."""
        more: dict[str, Any] = {"recipe": self.recipe.digest} if self.recipe else {}
        more |= {"residual_image": "asked for"} if self.has_residual else {}
        writing = {name: value for name, value in self.writing.items() if comparable(value) != FLOAT32.name}
        return dict(comparable(self.reading | self.solving | writing | more))

    def job(self, scan: ScanFile) -> str:
        return digest_of(without_paths(self.given, scan))

    def origin(self, scan: ScanFile) -> dict[str, Any]:
        """The facts of the output that are known before the run."""
        flags = as_flags({"recipe": self.recipe and self.recipe.path} | dict(sorted(self.own.items())))
        command = f"ctl0 reconstruct {shlex.quote(absolute(self.input))} {flags}".strip()
        return {
            "input": {"path": absolute(self.input)},
            "command": command.encode(errors="backslashreplace").decode(),  # a file's name need not be Unicode
            "options": stored_options(self.reading, scan),
            "run": {"job": self.job(scan)},
        }


def _reading_over(recorded: dict[str, Any], own: dict[str, Any]) -> dict[str, Any]:
    if own.keys() & _ANGLES:  # they are given in one way only
        recorded = {name: value for name, value in recorded.items() if name not in {*_ANGLES, "endpoint"}}
    for name in recorded.keys() - own.keys():
        if recorded[name] == AN_ARRAY:
            raise ValueError(
                f"the recipe's {name} were an array, which it does not hold; give {option(name)} again"
            )
    return recorded | own


def _writing_over(record: Record, own: dict[str, Any], output: AnyPath) -> dict[str, Any]:
    """A preview has a type of its own, which it neither takes from a recipe nor hands on."""
    is_preview = output_format(as_text("the output", output)) is Png
    recorded: dict[str, Any] = {}
    if record.value_range and not is_preview and output_format(str(record.path)) is not Png:
        recorded["output_type"] = record.output_type
    output_type = (recorded | own).get("output_type", FLOAT32)
    if record.value_range and (is_preview or checked_type(output_type) != FLOAT32):
        recorded["value_range"] = record.value_range
    return recorded | own


def _require_same_pixels(record: Record, options: dict[str, Any], own: dict[str, Any]) -> None:
    """At another binning, the same numbers would pick another part of the object."""
    before, now = (record.options or options).get("binning", 1), options.get("binning", 1)
    if before != now and (names := sorted(options.keys() & _COUNTING_PIXELS - own.keys())):
        raise ValueError(
            f"the recipe's {names[0]} counts pixels at a binning of {before}, and {option('binning')} is {now}; "
            f"give {option(names[0])} anew"
        )
