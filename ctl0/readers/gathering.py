"""Gather a scan with its angles, flats and darks, which may lie in other files of any format."""

import contextlib
import dataclasses
import glob
import os
from pathlib import Path
from typing import Any

import numpy as np

from .. import _checks
from ..scans.options import Options, option
from . import image_folder, mdoc, text
from .file_formats import FOLDER, format_of, picture_format
from .named import Catalog, choose_angles, listing, lookup
from .scanner_folder import settings_in
from .source import Angles, Frames, Source, names_angles
from .stores import MemoryStore, existing

__all__ = ["existing", "read_source"]


def read_source(path: Path, options: Options) -> Source:
    """Read the headers of a scan, with the angles, flats and darks that the options point to."""
    is_folder = format_of(path) is FOLDER
    if is_folder and (settings := settings_in(path, options)):
        path, options = settings, dataclasses.replace(options, dataset=None)
    file_format = format_of(path)
    with file_format.open_catalog(path) as catalog:
        source = file_format.read(path, catalog, options)
        if is_folder and source.files and options.angle_options and options.beam is None:
            source.newly_heeded = "the scanner's settings, though angles are given"
        if not options.axes or "row" not in options.axes:
            source.is_one_view = source.projections.is_one_view and not (options.axes or file_format.has_pages)
            source.projections = source.projections.squeezed()
        for known in filter(None, map(picture_format, source.projections.store.files[:1])):
            source.notes += [known.remark] if known.remark else []
        if listed := _given_angles(source, catalog, options):
            source.replace_angles(listed)
        elif source.angles is None and not options.angle_options:
            source.angles = _angles_beside(path, source) or source.header_angles
        for kind in ("flats", "darks"):
            if (given := getattr(options, kind)) is not None:
                entry = lookup(catalog, given)
                frames = entry.frames() if entry else _read_references(given, kind)
                # They come from the same detector.
                setattr(source, kind, dataclasses.replace(frames, flips=source.projections.flips))
    if options.axes and source.projections.picked is None:
        source.projections = source.projections.with_axes(options.axes)
    return source


def _given_angles(source: Source, catalog: Catalog, options: Options) -> Angles | None:
    """Read ``angles_file=``, unless it is the scanner's own table, which the reader has taken."""
    if options.angles_file is None:
        return None
    if entry := lookup(catalog, options.angles_file):
        return entry.angles()
    path = existing(options.angles_file, option("angles_file"))
    return None if source.angles and path in source.angles.files and source.files else _read_angles(path)


def _read_angles(path: Path) -> Angles:
    file_format = format_of(path)
    if hasattr(file_format.reader, "read_angles"):
        listed: Angles = file_format.reader.read_angles(path)
        return listed
    with file_format.open_catalog(path) as catalog:
        lists = [entry for entry in catalog.values() if entry.long_axes == 1]
        named = [entry for entry in lists if names_angles(entry.leaf)] or lists
        if angles := choose_angles(path, named, [entry.size for entry in named]):
            return angles
    raise ValueError(f"{option('angles_file')} must be a list of numbers; {path} has the arrays: {listing(lists)}")


def _angles_beside(path: Path, source: Source) -> Angles | None:
    """Look for a list of angles next to the file, or in the folder.

    IMOD's refined .tlt goes before its .rawtlt, and both before SerialEM's .mdoc.
    A list in a folder counts only if it has one angle for each view.
    """
    if format_of(path) is FOLDER:
        for candidate in sorted(path.glob("*")):
            if candidate.suffix.lower() in (".tlt", ".rawtlt", ".txt", ".csv") and (
                candidate.suffix.endswith("tlt") or names_angles(candidate.stem)
            ):
                with contextlib.suppress(ValueError):
                    angles = text.read_angles(candidate)
                    if len(angles.values) == source.projections.shape[0]:
                        return angles
        return None
    for suffix in (".tlt", ".rawtlt", ".mdoc"):
        if listed := mdoc.beside(path, suffix):
            return (mdoc if suffix == ".mdoc" else text).read_angles(listed)
    return None


def _read_references(given: Any, kind: str) -> Frames:
    """Read flats or darks from an array, a file, a folder or a pattern of file names."""
    if not isinstance(given, str | os.PathLike):
        values = np.array(_checks.real_array(kind, given, finite=False))
        return Frames(MemoryStore.of(values), f"the given {kind}", values.ndim > 2)
    matches = [] if Path(given).exists() else glob.glob(os.fspath(given))  # noqa: PTH207 (may be absolute)
    paths = [existing(path, option(kind)) for path in matches or [os.fspath(given)]]
    if (is_folder := format_of(paths[0]) is FOLDER) or len(paths) > 1:
        files = image_folder.images_in(paths[0]) if is_folder else image_folder.natural_order(paths)
        if not files:
            raise ValueError(f"{option(kind)} is the folder {paths[0]}, which holds {image_folder.NO_PICTURES}")
        files = image_folder.of_one_kind(files)
        return image_folder.read_frames(files, files[0].name)
    file_format = format_of(paths[0])
    with file_format.open_catalog(paths[0]) as catalog:
        source = file_format.read(paths[0], catalog, Options(arc_deg=180))  # no angles are looked for
    return getattr(source, kind) or source.projections
