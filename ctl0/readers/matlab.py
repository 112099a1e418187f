"""MATLAB files, and the struct of the Helsinki tomography data sets."""

import contextlib
import functools
import math
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .. import _checks
from .._checks import Array
from ..scans.options import Options
from .named import Catalog, Entry, choose_scan, read_named
from .source import Angles, Frames, Source
from .stores import MemoryStore, reading


@contextlib.contextmanager
def open_catalog(path: Path) -> Iterator[Catalog]:
    """List the arrays of a file older than version 7.3; a struct's fields are ``struct/field``."""
    import scipy.io

    with reading(path, "a MATLAB file"):
        try:
            variables = scipy.io.whosmat(path, appendmat=False)
            values = sum(math.prod(shape) for _, shape, kind in variables if kind != "sparse")
        except TypeError:  # SciPy cannot list an object, such as a string or a table, but it can load past one
            values = path.stat().st_size
    _checks.require_memory(f"reading {path}", 8.0 * values, "save it with -v7.3, which can be read in parts")
    # All objects come under one name, which SciPy warns of.
    with reading(path, "a MATLAB file"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Duplicate variable name")
        contents = scipy.io.loadmat(path, appendmat=False)
    yield {
        name: Entry(name, array.shape, functools.partial(_frames, array, path, name))
        for variable, value in contents.items()
        if not variable.startswith("__")
        for name, array in _arrays(variable, value)
    }


def _arrays(name: str, value: Any) -> Iterator[tuple[str, Array]]:
    if type(value) is not np.ndarray:  # objects and function handles come as its subclasses
        return
    if value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _arrays(f"{name}/{field}", value[field].item())
    elif value.dtype.kind in "biufc" and value.size:
        yield name, value


def _frames(array: Array, path: Path, name: str) -> Frames:
    return Frames(MemoryStore.of(array, path), name, array.ndim > 2)


def read(path: Path, catalog: Catalog, options: Options) -> Source:
    helsinki = [
        entry
        for entry in catalog.values()
        if entry.leaf == "sinogram" and f"{entry.group}/parameters/distanceSourceOrigin" in catalog
    ]
    scan = choose_scan(path, catalog, options.dataset, helsinki)
    if scan not in helsinki:
        return read_named(path, "MATLAB", catalog, scan, options)

    def parameter(*names: str) -> Entry:
        for name in names:
            if entry := catalog.get(f"{scan.group}/parameters/{name}"):
                return entry
        raise ValueError(f"{path} lacks {scan.group}.parameters.{names[0]}, which its geometry needs")

    source = Source("Helsinki MATLAB struct", scan.frames(), kind="line-integrals", length_unit="mm")
    if source.projections.is_stack:
        raise ValueError(f"{path} holds a cone-beam scan of shape {scan.shape}; only its middle row is a fan beam")
    source.angles = Angles(parameter("angles").values().astype(np.float64), "deg", parameter("angles").name)
    source.geometry = {
        "source_to_axis": float(parameter("distanceSourceOrigin").values()[0]),
        "source_to_detector": float(parameter("distanceSourceDetector").values()[0]),
        "bin_size": float(parameter("pixelSizePost", "pixelSize").values()[0]),  # "Post": after binning
    }
    return source
