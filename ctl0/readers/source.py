"""What every reader returns: frames, and what the file says about them."""

import dataclasses
import itertools
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np

from .._checks import Array
from ..geometry.angle_units import MAX_VIEWS
from ..geometry.beam import MAX_BINS
from ..scans.options import AXES, option
from .stores import Store

MAX_ROWS = 65_536  # a header that claims more is likely damaged

_WORDS = {
    "flats": "flat flats flatfield flatfields white whites bright brights ob openbeam",
    "darks": "dark darks darkfield darkfields darkcurrent",
}
# Scanners shorten the names of their files, but an array called "ref" or "df" is something else.
_FILE_WORDS = {"flats": "ff io ref refs", "darks": "di df dc"}


def words(name: str) -> set[str]:
    """Return the runs of letters in a name, in lower case; ``openBeam_01`` has open, beam and openbeam."""
    parts = [part.lower() for part in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", name)]
    return {*parts, *map("".join, itertools.pairwise(parts))}


def role(name_words: set[str], *, of_file: bool = False) -> str | None:
    """Return "flats" or "darks" if the words of a name say so."""
    for kind in ("darks", "flats"):
        if name_words & {*_WORDS[kind].split(), *(_FILE_WORDS[kind].split() if of_file else ())}:
            return kind
    return None


@dataclass(frozen=True, eq=False)
class Frames:
    """Some frames of a store, with the axes (frame, row, bin).

    `order` holds the stored axis of each of these, and `picked` the frames, where not all belong.
    `flips` says whether the rows, and whether the bins, are stored in reverse.
    """

    store: Store
    name: str
    is_stack: bool = True
    order: tuple[int, ...] = (0, 1, 2)
    picked: Array | None = None
    flips: tuple[bool, bool] = (False, False)

    def __post_init__(self) -> None:
        shape, dtype = self.store.shape, self.store.dtype
        if dtype.kind not in "biuf":
            raise ValueError(f"{self.name} holds {dtype} values; a scan needs real numbers")
        if len(shape) != 3 or 0 in shape:
            raise ValueError(f"{self.name} has shape {shape}; a scan is (view, bin) or (view, row, bin)")

    def require_limits(self) -> None:
        views, rows, bins = self.shape
        if views > MAX_VIEWS or rows > MAX_ROWS or bins > MAX_BINS:
            raise ValueError(
                f"{self.name} claims {views:,} views of {rows:,} rows and {bins:,} bins "
                f"({views * rows * bins * self.store.dtype.itemsize / 1e9:,.2f} GB); the limits are "
                f"{MAX_VIEWS:,} views, {MAX_ROWS:,} rows and {MAX_BINS:,} bins. Split the scan, or check the file"
            )

    @property
    def shape(self) -> tuple[int, ...]:
        frames, rows, bins = (self.store.shape[axis] for axis in self.order)
        return frames if self.picked is None else len(self.picked), rows, bins

    @property
    def chunks(self) -> tuple[int, ...]:
        return tuple(self.store.chunks[axis] for axis in self.order)

    def pick(self, frames: Array) -> Self:
        return dataclasses.replace(self, picked=frames if self.picked is None else self.picked[frames])

    def transposed(self, axes: tuple[int, ...]) -> Self:
        return dataclasses.replace(self, order=tuple(self.order[axis] for axis in axes))

    def with_axes(self, axes: str) -> Self:
        """Return the frames of an array whose axes are, in order, such as ``"row,view,bin"``."""
        names = axes.split(",")
        if len(names) == 2 and self.shape[1] == 1:
            names.insert(1, "row")
        elif len(names) == 2 or not self.is_stack:
            raise ValueError(f"{option('axes')} is {axes!r}, but {self.name} has {2 + self.is_stack} axes")
        return self.transposed(tuple(names.index(axis) for axis in AXES))

    @property
    def is_one_view(self) -> bool:
        return self.is_stack and self.picked is None and self.shape[0] == 1 < min(self.shape[1:])

    def squeezed(self) -> Self:
        """Take one frame, or frames one bin wide, as a single sinogram."""
        if not self.is_stack or self.picked is not None or 1 not in self.shape[::2]:
            return self
        return dataclasses.replace(self.transposed((1, 0, 2) if self.shape[0] == 1 else (0, 2, 1)), is_stack=False)

    def as_image(self) -> Self:
        """Take a table as one frame, not as one row of many frames."""
        return dataclasses.replace(self.transposed((1, 0, 2)), is_stack=True)

    def turned(self, quarters: int) -> Self:
        """Rotate each frame. Merely swapping its axes would mirror the volume."""
        frames = self
        for _ in range(quarters % 4):
            rows, bins = frames.flips
            frames = dataclasses.replace(frames.transposed((0, 2, 1)), flips=(not bins, rows))
        return frames

    def read(self, frames: Array, rows: Array, out: Array | None = None) -> Array:
        """Return the frames and rows at these rising indices."""
        flip_rows, flip_bins = self.flips
        rows = self.shape[1] - 1 - rows[::-1] if flip_rows else rows
        wanted = (frames if self.picked is None else self.picked[frames], rows, np.arange(self.shape[2]))
        if out is None:
            out = np.empty([len(indices) for indices in wanted], self.store.dtype.newbyteorder("="))
        stored = np.argsort(self.order)
        if out.size:
            as_stored = out[:, :: -1 if flip_rows else 1, :: -1 if flip_bins else 1].transpose(stored)
            self.store.read([wanted[axis] for axis in stored], as_stored)
        return out


@dataclass(frozen=True, eq=False)
class Angles:
    """Angles as they were written; `unit` is "deg", "rad" or None where nothing says."""

    values: Array
    unit: str | None
    origin: str
    files: tuple[Path, ...] = ()
    is_unit_assumed: bool = False

    @property
    def radians(self) -> Array:
        return np.deg2rad(self.values) if self.unit == "deg" else self.values


def angle_unit(text: str) -> str | None:
    """Return the unit that a column title, an array's name or a ``units`` attribute states."""
    if words(text) & {"deg", "degs", "degree", "degrees"} or "°" in text:
        return "deg"
    return "rad" if words(text) & {"rad", "rads", "radian", "radians"} else None


def names_angles(text: str) -> bool:
    return bool(words(text) & {"angle", "angles", "theta", "thetas", "tilt", "tilts", "phi", "omega", "rotation"})


@dataclass(eq=False)
class Source:
    """A scan as a file holds it.

    `geometry` has the arguments of a geometry that the file states, and ``"beam": "cone"`` for a lab scanner.
    Beside the likeliest ``"center_row"``, it has the ``"other_center_rows"`` that the file's number may mean.
    ``"states_direction"`` says that the sign of the angles follows the file's word on how the stage turns.
    """

    format_name: str
    projections: Frames
    flats: Frames | None = None
    darks: Frames | None = None
    angles: Angles | None = None
    kind: str | None = None
    geometry: dict[str, Any] = field(default_factory=dict)
    length_unit: str | None = None
    notes: list[str] = field(default_factory=list)
    air_level: float | None = None  # the stored value of air, where the file states it
    files: tuple[Path, ...] = ()  # that were read besides those of the frames and the angles, such as settings
    header_angles: Angles | None = None  # these yield to a list beside the file
    is_one_view: bool = False  # the array has the shape (1, rows, bins), and its rows stand in for views
    quarter_turns: int = 0  # of the axis from the vertical, as in SerialEM's Tilt axis angle
    shifts: Array | None = None  # (view, 2): the rows and bins by which each view must be moved
    # Motors that move the sample in a direction that is not stated: their positions in each view, in pixels.
    translations: dict[str, Array] = field(default_factory=dict)
    # What is heeded here and was not up to release 0.2.0, whose unfinished runs of this file thus cannot go on.
    newly_heeded: str | None = None

    def set_bin_size(self, millimetres: float) -> bool:
        """Take a stated pixel size, and return whether it is one."""
        if is_size := 0 < millimetres < np.inf:
            self.geometry["bin_size"], self.length_unit = float(f"{millimetres:.7g}"), "mm"
        return is_size

    def replace_angles(self, given: Angles) -> None:
        """Take the caller's angles. They keep their sign, so the file's word on the direction no longer holds."""
        if self.geometry.pop("states_direction", False) and self.angles is not None:
            stated, sense = _sense(self.angles), _sense(given)
            if stated * sense < 0:
                self.notes.append(
                    f"the given angles {'rise' if sense > 0 else 'fall'}, against the file's stated direction; "
                    "unless the views settle it, the volume is a mirror image"
                )
        self.angles = given


def _sense(angles: Angles) -> float:
    """Positive if most steps are. Angles of no stated unit are taken as degrees."""
    steps = np.diff(angles.values if angles.unit == "rad" else np.deg2rad(angles.values))
    return float(np.sign(np.sin(steps)).sum())
