"""All that an output holds besides its pixels."""

import json
import math
from dataclasses import dataclass, field
from typing import Any

from .. import __version__
from ..geometry.beam import Geometry, plain_arguments
from .pixels import Range

# Version 1 ends with the notes, and has none of a run's slabs among them.
FORMAT_VERSION = 2
_TEXTS = {"software", "length_unit", "command", "output_type"}
_FACTS = _TEXTS | {"format_version", "pixel_size", "row_spacing", "settings", "geometry", "notes", "misfit"}
_FACTS |= {"range", "clipped", "input", "options", "findings", "run"}
_METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "µm": 1e-6, "nm": 1e-9}


@dataclass(frozen=True)
class Header:
    shape: tuple[int, ...]
    geometry: Geometry
    settings: dict[str, Any]  # as JSON can hold them
    notes: tuple[str, ...]
    length_unit: str | None = None
    misfit: float | None = None
    output_type: str = "float32"
    value_range: Range | None = None  # what the lowest and the highest integer stand for
    clipped: float | None = None  # the share of the values that lay outside it
    origin: dict[str, Any] = field(default_factory=dict)  # the facts of a run on a file

    @property
    def axes(self) -> tuple[str, ...]:
        return ("row", "y", "x")[-len(self.shape) :]

    @property
    def rows(self) -> int:
        return math.prod(self.shape[:-2])

    @property
    def row_spacing(self) -> float:
        """A cone's voxels are cubes. Other rows lie as far apart as the detector's, whose pixels are square."""
        geometry = self.geometry
        return geometry.pixel_size if hasattr(geometry, "slices") else geometry.bin_size_at_axis

    @property
    def spacings(self) -> list[float]:
        """The step along each of the `axes`."""
        return [self.row_spacing, self.geometry.pixel_size, self.geometry.pixel_size][-len(self.shape) :]

    @property
    def metres(self) -> float | None:
        """The length unit in metres, if it is known."""
        return _METRES.get(self.length_unit or "")

    def facts(self) -> dict[str, Any]:
        geometry = plain_arguments(self.geometry)
        facts = {
            "format_version": FORMAT_VERSION,
            "software": f"ctl0 {__version__}",
            "pixel_size": self.geometry.pixel_size,
            "row_spacing": self.row_spacing,
            "length_unit": self.length_unit or "",
            "settings": self.settings,
            "geometry": {"beam": type(self.geometry).__name__, "views": self.geometry.views} | geometry,
            "notes": list(self.notes),
            "misfit": self.misfit,
            "output_type": self.output_type,
            "range": self.value_range and list(self.value_range),
            "clipped": self.clipped,
        }
        return {name: fact for name, fact in (facts | self.origin).items() if fact is not None}

    def flat_facts(self) -> dict[str, Any]:
        """The facts for a format that cannot nest them: dicts and lists become JSON text."""
        facts = self.facts().items()
        return {name: json.dumps(fact) if isinstance(fact, dict | list) else fact for name, fact in facts}


def nested(flat_facts: dict[str, Any]) -> dict[str, Any]:
    """Undo `Header.flat_facts`, also where a format has made text of the numbers."""
    return {
        name: json.loads(fact) if isinstance(fact, str) and name not in _TEXTS else fact
        for name, fact in flat_facts.items()
        if name in _FACTS
    }
