"""The options of `load`, checked once."""

import dataclasses
import numbers
import os
import re
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from ..geometry.beam import ImageSize, checked_size
from ..geometry.grid import rescaled
from ..geometry.vector_beam import MAX_LEAN_DEG

KINDS = ("counts", "transmission", "line-integrals")
AXES = ("view", "row", "bin")
MAX_TILT_DEG = 45  # beyond it the axis is horizontal, which `axes` says
PathLike = str | os.PathLike[str]

_SHORT_FLAGS = {"angles_file": "angles", "image_size": "size"} | {
    f"{name}_deg": name for name in ("arc", "tilt", "laminography", "slant")
}
_MOST_DEG = {"tilt_deg": MAX_TILT_DEG, "laminography_deg": MAX_LEAN_DEG, "slant_deg": 30}


def option(name: str) -> str:
    """Name an option for users of both Python and the command line."""
    return f"{name}= / --{_SHORT_FLAGS.get(name, name).replace('_', '-')}"


@dataclass(frozen=True, kw_only=True, eq=False)
class Options:
    """What the caller says about a file; `load` documents each field."""

    angles_deg: ArrayLike | None = None
    angles_rad: ArrayLike | None = None
    angles_file: PathLike | None = None
    arc_deg: float | None = None
    endpoint: bool = False
    center: float | None = None
    image_size: ImageSize | None = None
    every: int = 1
    rows: slice | int | None = None
    binning: int = 1
    kind: str | None = None
    air: float | None = None
    dataset: str | None = None
    axes: str | None = None
    flats: PathLike | ArrayLike | None = None
    darks: PathLike | ArrayLike | None = None
    stripes: bool = True
    outliers: bool = True
    align: bool | None = None
    tilt_deg: float | None = None
    hardening: float | bool | None = None
    beam: str | None = None
    center_row: float | None = None
    bin_size: float | None = None
    source_to_axis: float | None = None
    source_to_detector: float | None = None
    detector: str | None = None
    vectors: PathLike | ArrayLike | None = None
    pitch: float | None = None
    laminography_deg: float | None = None
    slant_deg: float | None = None
    row_size: float | None = None
    slices: int | None = None

    @classmethod
    def of(cls, given: dict[str, Any]) -> Self:
        """Return checked options. None stands for an option that was not given."""
        names = [field.name for field in dataclasses.fields(cls)]
        if unknown := sorted(set(given) - set(names)):
            raise TypeError(f"unknown option {unknown[0]!r}; the options for a file are {', '.join(names)}")
        options = cls(**{name: _checked(name, value) for name, value in given.items() if value is not None})
        if len(options.angle_options) > 1:
            raise ValueError(f"give the angles in one way, got {' and '.join(options.angle_options)}")
        if options.endpoint and options.arc_deg is None:
            raise ValueError(
                f"{option('endpoint')} says that the arc includes its end; give {option('arc_deg')} too"
            )
        if options.arc_deg == 0:
            raise ValueError(f"{option('arc_deg')} must not be 0; it is the whole rotation, such as 180 or 360")
        if options.slices is not None and not options.orbit_options:
            raise ValueError(
                f"{option('slices')} is for a helix, laminography or vectors; a circular scan has one slice "
                f"for each of its {option('rows')}"
            )
        return options

    @property
    def orbit_options(self) -> list[str]:
        """The names of the given options that make the beam a `VectorBeam`."""
        ways = ("vectors", "pitch", "laminography_deg", "slant_deg", "row_size")
        return [name for name in ways if getattr(self, name) is not None]

    @property
    def angle_options(self) -> list[str]:
        """The names of the options through which the caller gave angles."""
        ways = ("angles_deg", "angles_rad", "angles_file", "arc_deg")
        return [name for name in ways if getattr(self, name) is not None]

    @property
    def hardening_given(self) -> float:
        """The coefficient, if it is a number."""
        return 0.0 if isinstance(self.hardening, bool | None) else self.hardening

    def binned_center(self, bins: int) -> float | None:
        """Return the given centre on a detector of `bins` binned bins."""
        if self.center is None:
            return None
        center = rescaled(self.center, 1 / self.binning)
        if not -1 <= center <= bins:
            raise ValueError(
                f"{option('center')} is {self.center:g}, which is off the detector; it is the index of a bin, "
                f"from 0 to {bins * self.binning - 1}, not an offset from the middle"
            )
        return center

    def row_range(self, count: int) -> range:
        """Return the chosen rows of a file that has `count`."""
        rows = slice(None) if self.rows is None else self.rows
        if not isinstance(rows, slice):
            rows = slice(rows, rows + 1 or None)
        chosen = range(count)[rows]
        if not chosen or any(end is not None and abs(end) > count for end in (rows.start, rows.stop)):
            asked = ":".join("" if end is None else str(end) for end in (rows.start, rows.stop))
            raise ValueError(f"{option('rows')} is {asked}; it must select some of the file's rows, 0:{count}")
        return chosen


def _checked(name: str, value: Any) -> Any:
    label = option(name)
    match name:
        case "image_size":
            return checked_size(label, value)
        case "every" | "binning" | "slices":
            return _checks.integer(label, value)
        case "center" | "center_row" | "arc_deg" | "air" | "pitch":
            return _checks.number(label, value)
        case "bin_size" | "row_size" | "source_to_axis" | "source_to_detector":
            return _checks.number(label, value, above=0)
        case "endpoint" | "stripes" | "outliers" | "align":
            return _checks.flag(label, value)
        case "tilt_deg" | "laminography_deg" | "slant_deg":
            return _checks.number(label, value, at_least=-_MOST_DEG[name], at_most=_MOST_DEG[name])
        case "hardening":
            if isinstance(value, str):
                _checks.choice(f"{label}, unless it is a number or True,", value, ("fit", "auto"))
            if isinstance(value, str | bool | np.bool_):
                return bool(value)
            return _checks.number(label, value, at_least=0)
        case "kind":
            return _checks.choice(label, value, KINDS)
        case "beam":
            return _checks.choice(label, value, ("parallel", "fan", "cone"))
        case "detector":
            return _checks.choice(label, value, ("flat", "curved"))
        case "dataset" | "axes" if not isinstance(value, str):
            raise TypeError(f"{label} must be a string, got {value!r}")
        case "axes":
            names = re.findall(r"\w+", value.lower())
            if sorted(names) not in (["bin", "view"], sorted(AXES)):
                raise ValueError(f"{label} must be an order such as 'bin,view' or 'row,view,bin', got {value!r}")
            return ",".join(names)
        case "angles_file" if not isinstance(value, str | os.PathLike):
            raise TypeError(f"{label} must be a path, got {type(value).__name__}; pass numbers as angles_deg=")
        case "rows":
            ends = (value.start, value.stop) if isinstance(value, slice) else (value,)
            if not all(end is None or isinstance(end, numbers.Integral) for end in ends):
                raise TypeError(
                    f"{label} must be one row or a slice of rows, such as slice(10, 20), got {value!r}"
                )
            if getattr(value, "step", None) not in (None, 1):
                raise ValueError(f"{label} must be a run of neighbouring rows, got a step of {value.step}")
    return value
