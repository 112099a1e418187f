""".npz files: zip archives of named .npy arrays."""

import contextlib
import zipfile
from collections.abc import Iterator
from pathlib import Path

from ..scans.options import Options
from .named import Catalog, choose_scan, read_named
from .npy import array_entry
from .source import Source
from .stores import reading


@contextlib.contextmanager
def open_catalog(path: Path) -> Iterator[Catalog]:
    with reading(path, "a .npz archive"):
        archive = zipfile.ZipFile(path)
    entries = []
    with archive:
        for member in archive.infolist():
            if member.filename.endswith(".npy"):
                with reading(path, "a .npz archive"):
                    file = archive.open(member)
                with file:
                    entries.append(array_entry(path, file, member.file_size, member.filename))
    if not entries:
        raise ValueError(f"{path} is a zip file without NumPy arrays; unpack it, or save a spreadsheet as CSV")
    yield {entry.name: entry for entry in entries}


def read(path: Path, catalog: Catalog, options: Options) -> Source:
    return read_named(path, "NumPy archive", catalog, choose_scan(path, catalog, options.dataset, []), options)
