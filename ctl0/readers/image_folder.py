"""A folder of TIFF or PNG files, whose names tell the projections from the flats and darks."""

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


def _is_png(path: Path) -> bool:
    return path.suffix.lower() == ".png"


def images_in(folder: Path) -> list[Path]:
    return natural_order([path for path in _visible(folder) if path.suffix.lower() in (".tif", ".tiff", ".png")])


def of_one_kind(files: list[Path]) -> list[Path]:
    """Beside TIFF files, PNG files are previews."""
    return [path for path in files if not _is_png(path)] or files


def read_frames(files: Sequence[Path], name: str) -> Frames:
    from . import png, tiff

    return (png if _is_png(files[0]) else tiff).read_frames(files, name)


_FEW_FILES = 3  # so few files may be previews, and their numbers do not show what the usual step is

Series = dict[str, list[Path]]


def _holds_a_scan(series: Series, more_than: int = 1) -> bool:
    return any(len(files) > more_than and not _role(words(name)) for name, files in series.items())


def _series(folder: Path) -> Series:
    """Group the pictures in `folder` by their names without the numbers, or else by the folders that hold them."""
    tiffs: Series = {}
    pngs: Series = {}
    for path in images_in(folder):
        series, ending = (pngs, ".png") if _is_png(path) else (tiffs, ".tif*")
        series.setdefault(_NUMBER.sub("*", path.stem.lower()) + ending, []).append(path)
    if _holds_a_scan(tiffs):
        return tiffs
    if _holds_a_scan(pngs, _FEW_FILES):
        return tiffs | pngs
    with contextlib.suppress(PermissionError):
        for path in _visible(folder):
            if path.is_dir() and (files := of_one_kind(images_in(path))):
                (pngs if _is_png(files[0]) else tiffs)[path.name] = files
    if _holds_a_scan(tiffs):
        return tiffs
    return tiffs | pngs if _holds_a_scan(pngs, _FEW_FILES) else tiffs or pngs


_MAX_STRAYS = 5  # naming more of the files that are left out would bury the note


def _projections(folder: Path, dataset: str | None) -> tuple[list[Path], list[str]]:
    if dataset is not None:
        files = [path for path in images_in(folder) if fnmatch.fnmatch(path.name.lower(), dataset.lower())]
        if (folder / dataset).is_dir():
            files = images_in(folder / dataset)
        if not files:
            raise ValueError(
                f"{option('dataset')} is {dataset!r}, and no TIFF or PNG file in {folder} matches that"
            )
        files = of_one_kind(files)
        common = set.intersection(*(words(path.stem) for path in files))
        return [path for path in files if not _role(words(path.stem) - common)], []
    if not (series := _series(folder)):
        raise ValueError(
            f"{folder} holds no TIFF or PNG files; give a folder of projections, or the path of one file"
        )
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
    pngs = [path for path in found if _is_png(path) and _is_png(projections[0])]
    return pngs or [path for path in found if not _is_png(path)]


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
    source = Source(f"{'PNG' if _is_png(files[0]) else 'TIFF'} folder", read_frames(files, name), notes=notes)
    if not _is_png(files[0]):
        from . import tiff

        tiff.describe(source, options)
    for kind in wanted:
        if found := _references(files[0].parent, files, kind):
            setattr(source, kind, read_frames(found, found[0].name))
        elif found := _references(files[0].parent.parent, files, kind):
            # Files up there may belong to another scan.
            with contextlib.suppress(ValueError):
                frames = read_frames(found, f"../{found[0].relative_to(files[0].parent.parent)}")
                if frames.shape[1:] == source.projections.shape[1:] and _is_png(found[0]) == _is_png(files[0]):
                    setattr(source, kind, frames)
    return source
