"""A folder of pictures, whose names tell the projections from the flats and darks."""

import contextlib
import fnmatch
import functools
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .. import _checks
from ..scans.options import Options, option
from .file_formats import PICTURES, Format, format_of, picture_format
from .named import MAX_LISTED, Catalog
from .source import Frames, Source, role, words

# A minus after a letter or digit is a hyphen: scan-12, but tilt_-12.5.
_NUMBER = re.compile(r"((?:(?<![^_ ])-)?\d+(?:\.\d+)?)")
_role = functools.partial(role, of_file=True)


def natural_order(paths: Sequence[Path]) -> list[Path]:
    """Sort by the numbers in the names, so that 2 comes before 10."""

    def key(path: Path) -> list[Any]:
        parts = _NUMBER.split(path.stem.lower())
        return [path.parent, *(float(part) if k % 2 else part for k, part in enumerate(parts))]

    return sorted(sorted(paths), key=key)


def _visible(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if not path.name.startswith("."))


_FIRST_PREVIEW = [known.name for known in PICTURES].index("PNG")  # this and the later formats may be previews
NO_PICTURES = f"no {', '.join(known.name for known in PICTURES[:-1])} or {PICTURES[-1].name} files"


def _kind(path: Path) -> Format:
    return picture_format(path) or format_of(path)


def _rank(path: Path) -> int:
    return PICTURES.index(picture_format(path) or PICTURES[0])


def images_in(folder: Path) -> list[Path]:
    return natural_order(list(filter(picture_format, _visible(folder))))


def of_one_kind(files: list[Path]) -> list[Path]:
    """Leave out what are likely previews, such as PNG files beside TIFF files."""
    best = min(map(_rank, files), default=0)
    return [path for path in files if _rank(path) == best]


def read_frames(files: Sequence[Path], name: str) -> Frames:
    if (kind := _kind(files[0])) not in PICTURES:
        raise ValueError(f"{files[0]} is of {kind.name}, which cannot be one of several files; give a single file")
    frames: Frames = kind.reader.read_frames(files, name)
    return frames


_FEW_FILES = 3  # so few files may be previews, and their numbers do not show what the usual step is

Series = dict[str, list[Path]]


def _holds_a_scan(series: Series, more_than: int = 1) -> bool:
    return any(len(files) > more_than and not _role(words(name)) for name, files in series.items())


def _series(folder: Path) -> Series:
    """Group the pictures in `folder` by their names without the numbers, or else by the folders that hold them."""
    here: list[Series] = [{} for _ in PICTURES]
    for path in images_in(folder):
        ending = ".tif*" if _rank(path) == 0 else path.suffix.lower()
        here[_rank(path)].setdefault(_NUMBER.sub("*", path.stem.lower()) + ending, []).append(path)
    # Photographs and reconstructed slices often lie beside a folder of projections.
    if found := _first_scan(here[: _FIRST_PREVIEW + 1]):
        return found
    with contextlib.suppress(PermissionError):
        for path in _visible(folder):
            if path.is_dir() and (files := of_one_kind(images_in(path))):
                here[_rank(files[0])][path.name] = files
    return _first_scan(here) or next(filter(None, here), {})


def _first_scan(by_format: list[Series]) -> Series:
    """Return the series of the first format that has a scan, and those of the formats before it."""
    found: Series = {}
    for rank, series in enumerate(by_format):
        found |= series
        if _holds_a_scan(series, 1 if rank < _FIRST_PREVIEW else _FEW_FILES):
            return found
    return {}


_MAX_STRAYS = 5  # naming more of the files that are left out would bury the note


def _projections(folder: Path, dataset: str | None) -> tuple[list[Path], list[str]]:
    if dataset is not None:
        files = [path for path in images_in(folder) if fnmatch.fnmatch(path.name.lower(), dataset.lower())]
        if (folder / dataset).is_dir():
            files = images_in(folder / dataset)
        if not files:
            raise ValueError(f"{option('dataset')} is {dataset!r}, and {NO_PICTURES} in {folder} match that")
        files = of_one_kind(files)
        common = set.intersection(*(words(path.stem) for path in files))
        return [path for path in files if not _role(words(path.stem) - common)], []
    if not (series := _series(folder)):
        raise ValueError(f"{folder} holds {NO_PICTURES}; give a folder of projections, or the path of one file")
    # A sample may be called white_oak, so a name does not rule out the longest series.
    longest = max(series, key=lambda name: len(series[name]))
    plain = [name for name in series if not _role(words(name))] or [longest]
    several = [name for name in plain if len(series[name]) > 1] or plain
    if len(several) > 1:
        listed = ", ".join(f"{name!r} ({len(series[name])} files)" for name in several[:MAX_LISTED])
        raise ValueError(f"{folder} holds several series: {listed}. Pick one with {option('dataset')}")
    strays = [series[name][0].name for name in plain if name not in several]
    return series[several[0]], [
        f"left out {', '.join(strays[:_MAX_STRAYS])}: named unlike the projections"
    ] * bool(strays)


def _references(folder: Path, projections: list[Path], wanted: str) -> list[Path]:
    """Return the flats or darks in `folder`, and in its folders that are named so."""
    sample, taken, found = words(projections[0].stem), set(projections), []
    with contextlib.suppress(PermissionError):
        found = [
            path for path in images_in(folder) if path not in taken and _role(words(path.stem) - sample) == wanted
        ]
        for path in _visible(folder):
            if path.is_dir() and path != projections[0].parent and _role(words(path.name)) == wanted:
                found += images_in(path)
    alike = [path for path in found if _rank(path) == _rank(projections[0])]
    return alike or of_one_kind([path for path in found if _rank(path) < _FIRST_PREVIEW])


def _warn_of_gaps(files: list[Path]) -> None:
    numbers = [(_NUMBER.findall(path.stem) or ["."])[-1] for path in files]
    if len(files) > _FEW_FILES and all(number.isdigit() for number in numbers):
        steps = np.diff([int(number) for number in numbers])
        if np.median(steps) == 1 and (steps != 1).any():
            _checks.warn(
                f"the numbering of the frames jumps after {files[np.argmax(steps != 1)].name}; if frames are "
                f"missing or of another scan, give each frame's angle with {option('angles_file')}"
            )


def read(folder: Path, catalog: Catalog, options: Options) -> Source:
    """Read a folder of projections. Flats and darks that no option gives come from it, or from beside it."""
    wanted = [kind for kind in ("flats", "darks") if getattr(options, kind) is None]
    files, notes = _projections(folder, options.dataset)
    _warn_of_gaps(files)
    name = files[0].name if len(files) == 1 else f"{files[0].name} to {files[-1].name}"
    source = Source(f"{_kind(files[0]).name} folder", read_frames(files, name), notes=notes)
    if hasattr(reader := _kind(files[0]).reader, "describe"):
        reader.describe(source, options)
    for kind in wanted:
        if found := _references(files[0].parent, files, kind):
            setattr(source, kind, read_frames(found, found[0].name))
        elif found := _references(files[0].parent.parent, files, kind):
            # Files up there may belong to another scan.
            with contextlib.suppress(ValueError):
                frames = read_frames(found, f"../{found[0].relative_to(files[0].parent.parent)}")
                if frames.shape[1:] == source.projections.shape[1:] and _rank(found[0]) == _rank(files[0]):
                    setattr(source, kind, frames)
    return source
