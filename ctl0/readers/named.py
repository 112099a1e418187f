"""Files of named arrays: which is the scan, and which are its angles, flats and darks."""

import math
import posixpath
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from .. import _checks
from .._checks import Array
from ..scans.options import Options, option
from .source import Angles, Frames, Source, angle_unit, names_angles, role, words

_SCAN_NAMES = {"sinogram", "sinograms", "sino", "projections", "projs", "proj", "data"}


@dataclass(frozen=True, eq=False)
class Entry:
    """A numeric array in a file, not yet read. `shape` is None for a link that leads nowhere."""

    name: str
    shape: tuple[int, ...] | None
    frames: Callable[[], Frames]
    attributes: dict[str, str] = field(default_factory=dict)
    identity: object = field(default_factory=object)  # equal for two names of one array

    @property
    def leaf(self) -> str:
        return posixpath.basename(self.name)

    @property
    def group(self) -> str:
        return posixpath.dirname(self.name)

    @property
    def size(self) -> int:
        return 0 if self.shape is None else math.prod(self.shape)

    @property
    def long_axes(self) -> int:
        return sum(length > 1 for length in self.shape or ())

    def values(self) -> Array:
        frames = self.frames()
        _checks.require_memory(f"reading {self.name} of shape {self.shape}", 16.0 * self.size, "check the file")
        return frames.read(np.arange(frames.shape[0]), np.arange(frames.shape[1])).ravel()

    def angles(self) -> Angles:
        if self.long_axes > 1:
            raise ValueError(f"{self.name} has shape {self.shape}; angles are a list with one for each view")
        stated = self.attributes.get("units", self.attributes.get("unit", ""))
        if stated.strip() and not angle_unit(stated):
            _checks.warn(f"{self.name} has the unit {stated!r}, which is neither degrees nor radians")
        unit = angle_unit(stated) or angle_unit(self.leaf)
        return Angles(self.values().astype(np.float64), unit, self.name, self.frames().store.files)


Catalog = dict[str, Entry]


def distinct(entries: Iterable[Entry]) -> list[Entry]:
    """Keep the first name of each array."""
    first: dict[object, Entry] = {}
    for entry in entries:
        first.setdefault(entry.identity, entry)
    return list(first.values())


MAX_LISTED = 12  # more names would bury the message


def listing(entries: Iterable[Entry]) -> str:
    names = [f"{entry.name} {entry.shape or ''}".strip() for entry in entries]
    return (
        ", ".join(names[:MAX_LISTED]) + (f" and {len(names) - MAX_LISTED} more" if len(names) > MAX_LISTED else "")
        or "none"
    )


def lookup(catalog: Catalog, name: object) -> Entry | None:
    """Return the array that an option names, if it names one."""
    if not isinstance(name, str | Path):
        return None
    name = Path(name).as_posix() if isinstance(name, Path) else name
    return catalog.get(name) or catalog.get("/" + name) or catalog.get(name.strip("/").replace(".", "/"))


def choose_scan(path: Path, catalog: Catalog, dataset: str | None, standard: list[Entry]) -> Entry:
    """Return the array of projections. `standard` are those in the places that a format's rules name."""
    images = distinct(entry for entry in catalog.values() if entry.long_axes > 1)
    if dataset is not None:
        inside = [
            entry for entry in standard + images if entry.name.strip("/").startswith(dataset.strip("/") + "/")
        ]
        if entry := lookup(catalog, dataset):
            return entry
        if not inside:
            raise ValueError(f"{path} has no array {dataset!r}; {option('dataset')} may be: {listing(images)}")
        standard, images = [entry for entry in standard if entry in inside], distinct(inside)
    plain = [entry for entry in images if not role(words(entry.leaf))] or images
    named = [entry for entry in plain if entry.leaf.lower() in _SCAN_NAMES]
    lost = [entry for entry in catalog.values() if entry.shape is None]
    present = distinct(entry for entry in standard if entry.shape is not None)
    candidates = present or standard[:1] or named or plain or lost[:1]
    if not candidates:
        raise ValueError(
            f"{path} holds no numeric array with two or three axes, so it is not a scan; "
            f"its arrays are: {listing(catalog.values())}"
        )
    if len(candidates) > 1:
        raise ValueError(
            f"{path} holds several arrays that could be the scan: {listing(candidates)}. "
            f"Pick one with {option('dataset')}"
        )
    return candidates[0]


_SAME_ANGLE_DEG = 0.1  # a motor's readings differ from its set points by less than this


def choose_angles(path: Path, candidates: list[Entry], lengths: Iterable[int]) -> Angles | None:
    """Return the one list among `candidates`, preferring those with one of these `lengths`."""
    lists = distinct(entry for entry in candidates if entry.long_axes == 1)
    fitting = [entry for entry in lists if entry.size in lengths] or lists[:1]
    found = [entry.angles() for entry in fitting]
    degrees = [np.rad2deg(angles.values) if angles.unit == "rad" else angles.values for angles in found]
    # Skip motors that stand still. Lists that nearly agree are one motor's set points and readings.
    moving = [k for k, values in enumerate(degrees) if np.ptp(values) != 0] or [0]
    for k in moving[1:]:
        if degrees[k].shape != degrees[moving[0]].shape or not np.allclose(
            degrees[k], degrees[moving[0]], atol=_SAME_ANGLE_DEG
        ):
            raise ValueError(
                f"{path} holds several lists that could be the angles: {listing(fitting)}. "
                f"Name one with {option('angles_file')}"
            )
    return found[moving[0]] if found else None


def read_named(path: Path, format_name: str, catalog: Catalog, scan: Entry, options: Options) -> Source:
    """Read `scan` with the arrays beside it whose names say what they are."""
    source = Source(format_name, scan.frames())
    beside = [entry for entry in catalog.values() if entry.group == scan.group and entry is not scan]
    for kind in ("flats", "darks"):
        found = distinct(
            entry
            for entry in beside
            if role(words(entry.leaf) - words(scan.leaf)) == kind and entry.size and not names_angles(entry.leaf)
        )
        if len(found) > 1 and getattr(options, kind) is None:
            raise ValueError(f"{path} holds several {kind}: {listing(found)}. Pick one with {option(kind)}")
        if found:
            setattr(source, kind, found[0].frames())
    if not options.angle_options:
        lists = [entry for entry in catalog.values() if names_angles(entry.leaf) and not role(words(entry.leaf))]
        source.angles = choose_angles(
            path, [entry for entry in lists if entry in beside] or lists, scan.shape or ()
        )
    frames = source.projections
    # MATLAB and scikit-image put one view in each column.
    count = None if source.angles is None else len(source.angles.values)
    if not frames.is_stack and not options.axes and count == frames.shape[2] != frames.shape[0]:
        source.projections = frames.with_axes("bin,view")
        source.notes.append("transposed: the array has one column for each of the file's angles")
    return source
