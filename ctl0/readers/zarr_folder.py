"""Zarr folders of versions 2 and 3: one array, a group of named ones, or an OME-Zarr image."""

import contextlib
import functools
import math
import os
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from .. import _checks
from .._checks import Array
from ..scans.options import Options
from . import beamline
from .lengths import millimetres
from .named import Catalog, Entry
from .source import Frames, Source
from .stores import Store, damaged, reading, runs, three_axes

_METADATA = ("zarr.json", ".zarray", ".zattrs")


@dataclass(frozen=True, eq=False)
class ZarrStore(Store):
    folder: Path
    block: tuple[int, ...]
    absent: float  # the share of its chunks that have no file

    @property
    def chunks(self) -> tuple[int, ...]:
        return self.block

    def require_written(self, name: str) -> None:
        """Zarr fills in for a missing chunk. Writers leave out chunks of zeros, but counts have few such."""
        evidence = f"{self.absent:.1%} of the chunks of {name} are missing"
        if self.absent == 1 or (self.dtype.kind != "f" and self.absent * self.shape[0] >= self.block[0] / 2):
            raise damaged(self.folder, evidence)
        if self.absent:
            _checks.warn(f"{evidence}, and are read as its fill value; unless they were empty, copy it again")

    def read(self, indices: Sequence[Array], out: Array) -> None:
        with reading(self.folder, "Zarr"):
            array = zarr.open_array(self.folder, mode="r")
            parts = (_selection(each) for each, length in zip(indices, self.shape, strict=True) if length > 1)
            out[...] = np.reshape(array.oindex[tuple(next(parts) if n > 1 else 0 for n in array.shape)], out.shape)


def _selection(indices: Array) -> slice | Array:
    """A slice is copied far sooner than a list."""
    pieces = [piece for piece, _ in runs(indices, strided=True)]
    return pieces[0] if len(pieces) == 1 else indices


def _frames(top: Path, array: zarr.Array, name: str) -> Frames:
    folder, shape = top / array.path, three_axes(array.shape)
    files = sorted(Path(place, file) for place, _, found in os.walk(folder) for file in found)
    chunks = [file for file in files if file.name[0].isdigit() or file.name[0] == "c"]
    described = [place / name for place in dict.fromkeys([top, folder]) for name in _METADATA]
    due = math.prod(-(-n // step) for n, step in zip(array.shape, array.shards or array.chunks, strict=True))
    steps = (min(step, n) for step, n in zip(array.chunks, array.shape, strict=True) if n > 1)
    block = tuple(next(steps) if n > 1 else 1 for n in shape)
    _checks.require_memory(
        f"decoding a chunk of {name}", 2.0 * math.prod(block) * array.dtype.itemsize, "rechunk it"
    )
    absent = max(0, 1 - len(chunks) / max(due, 1))
    store = ZarrStore(shape, array.dtype, (*filter(Path.is_file, described), *chunks), folder, block, absent)
    return Frames(store, name, array.ndim > 2)


def _multiscale(node: zarr.Array | zarr.Group) -> dict[str, Any] | None:
    """Return OME's description of an image, whose first data set is the finest."""
    attributes: Any = node.attrs.get("ome", node.attrs)
    return next(iter(attributes.get("multiscales", ())), None)


def _pixel_size(image: dict[str, Any]) -> float:
    steps = [
        *image["datasets"][0].get("coordinateTransformations", ()),
        *image.get("coordinateTransformations", ()),
    ]
    scales = [step["scale"][-1] for step in steps if "scale" in step]
    axis = image.get("axes", [{}])[-1]
    return math.prod(scales) * millimetres(axis.get("unit", "")) if scales and isinstance(axis, dict) else math.nan


def _entries(top: Path, node: zarr.Array | zarr.Group, pixel_size: float = math.nan) -> Iterator[Entry]:
    if isinstance(node, zarr.Group):
        if image := _multiscale(node):
            yield from _entries(top, node[image["datasets"][0]["path"]], _pixel_size(image))
        coarser = [level["path"] for level in image["datasets"]] + ["labels"] if image else []
        for key, member in sorted(node.members()):
            if key not in coarser:
                yield from _entries(top, member)
    elif node.dtype.kind in "biufc":
        name = f"/{node.path}" if node.path else top.name
        attributes = {key: str(node.attrs[key]) for key in ("units", "unit", "axes") if key in node.attrs}
        attributes["pixel_size_mm"] = str(pixel_size)
        yield Entry(name, node.shape, functools.partial(_frames, top, node, name), attributes)


@contextlib.contextmanager
def open_catalog(path: Path) -> Iterator[Catalog]:
    with reading(path, "Zarr"), warnings.catch_warnings(action="ignore"):  # of stray files
        entries = list(_entries(path, zarr.open(path, mode="r")))
    yield {entry.name: entry for entry in entries}


def read(path: Path, catalog: Catalog, options: Options) -> Source:
    """A group may be laid out as a beamline's HDF5 file is."""
    source = beamline.read(path, catalog, options)
    source.format_name = source.format_name.replace("HDF5", "Zarr")
    if options.axes is None or options.axes.endswith("bin"):
        source.set_bin_size(float(catalog[source.projections.name].attributes["pixel_size_mm"]))
    return source
