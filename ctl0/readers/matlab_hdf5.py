"""MATLAB files of version 7.3, which are HDF5 files with the axes in reverse."""

from contextlib import AbstractContextManager
from pathlib import Path

from . import hdf5
from .matlab import read
from .named import Catalog

__all__ = ["open_catalog", "read"]


def open_catalog(path: Path) -> AbstractContextManager[Catalog]:
    return hdf5.open_catalog(path, matlab=True)
