"""The arrays in an HDF5 file, wherever its links and virtual data sets keep them."""

import contextlib
import functools
import itertools
import math
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn

import h5py
import hdf5plugin  # noqa: F401 (importing it gives HDF5 the filters Blosc, LZ4, bitshuffle and more)
import numpy as np

from .. import _checks
from .._checks import Array
from .named import Catalog, Entry
from .source import Frames
from .stores import Store, damaged, reading, runs, three_axes, unsupported

_MAX_DEPTH = 12  # of nested groups or virtual data sets; links can make the nesting endless


def _open(path: Path, **options: Any) -> h5py.File:
    with reading(path, "HDF5"):
        try:
            return h5py.File(path, "r", **options)
        except OSError as error:
            if not isinstance(error, BlockingIOError) and "already open for write" not in str(error):
                raise
    raise ValueError(
        f"{path} is open for writing in another program; close it there, or wait for the scan to end. "
        "If that program has crashed, `h5clear -s` clears the mark"
    )


@dataclass(frozen=True, eq=False)
class Hdf5Store(Store):
    name: str
    block: tuple[int, ...] | None  # what is decoded at once; None where any part can be read directly
    written: bool

    @property
    def chunks(self) -> tuple[int, ...]:
        return self.block or super().chunks

    def require_written(self, name: str) -> None:
        if not self.written:
            size = math.prod(self.shape) * self.dtype.itemsize
            raise damaged(
                self.files[0], f"{name} claims shape {self.shape} ({size / 1e9:,.2f} GB) but holds no data"
            )

    def read(self, indices: Sequence[Array], out: Array) -> None:
        # Without a chunk cache, HDF5 reads only the wanted part of a plain chunk.
        cache = {} if self.block else {"rdcc_nbytes": 0}
        with _open(self.files[0], **cache) as file, reading(self.files[0], "HDF5"):
            dataset = file[self.name]
            # h5py takes one list in a selection. Giving it the scattered rows decodes each chunk once.
            pieces = [list(runs(axis, strided=True)) for axis in indices]
            listed = min(range(3), key=lambda axis: (len(pieces[axis]) == 1, len(indices[axis])))
            choices: list[list[tuple[Any, slice]]] = [list(axis) for axis in pieces]
            if len(pieces[listed]) > 1:
                choices[listed] = [(indices[listed], slice(None))]
            for choice in itertools.product(*choices):
                key, place = zip(*choice, strict=True)
                out[place] = np.reshape(dataset[self._key(dataset.shape, key)], out[place].shape)

    def _key(self, shape: tuple[int, ...], key: tuple[Any, ...]) -> tuple[Any, ...]:
        """Spread a key of three axes over the axes that the data set really has."""
        long_axes = (part for part, length in zip(key, self.shape, strict=True) if length > 1)
        return tuple(next(long_axes) if length > 1 else 0 for length in shape)


_MAX_ATTRIBUTE_ITEMS = 8  # units and axis names are short, so a long array is not read out


def _text(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return ":".join(map(_text, value.ravel()[:_MAX_ATTRIBUTE_ITEMS]))
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _missing(name: str, holder: Path, target: str, inside: str) -> NoReturn:
    if (holder.parent / target).exists():
        raise ValueError(
            f"{name} in {holder} is a link to {inside} in {target}, which cannot be read; "
            "check that this file is whole, and of this scan"
        )
    place = holder.parent / (Path(target).name if Path(target).is_absolute() else target)
    raise FileNotFoundError(f"{name} in {holder} is a link to {target}, which is missing; copy it to {place}")


def _places(holder: Path, target: str) -> list[Path]:
    """Where HDF5 looks for the source of a virtual data set, in its order.

    It also tries the working folder, but a cluster's workers have another.
    """
    if target == ".":
        return [holder]
    stated = Path(target.replace("%b", "0").replace("%%", "%"))  # %b numbers a series of files
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(holder.parent)).split(os.pathsep)
    folders = [*map(Path, filter(None, prefixes)), holder.parent, holder.resolve().parent]
    if stated.is_absolute():
        return [stated, *(folder / stated.name for folder in folders)]
    return [folder / stated for folder in folders]


def _parts(dataset: h5py.Dataset, name: str, stack: contextlib.ExitStack, depth: int = 0) -> list[h5py.Dataset]:
    """Return a data set and all that it is made of. HDF5 would silently fill in for a missing part."""
    if not dataset.is_virtual:
        return [dataset]
    holder, parts, layout = Path(dataset.file.filename), [dataset], dataset.id.get_create_plist()
    if depth > _MAX_DEPTH:
        raise damaged(holder, f"the virtual data set {dataset.name} is made of itself")
    links = range(layout.get_virtual_count())
    for target, inside in dict.fromkeys(
        (layout.get_virtual_filename(k), layout.get_virtual_dsetname(k)) for k in links
    ):
        try:
            file = stack.enter_context(_open(next(filter(Path.exists, _places(holder, target)))))
            part = file[inside.replace("%b", "0").replace("%%", "%")]
        except (StopIteration, KeyError):
            _missing(dataset.name if depth else name, holder, target, inside)
        parts += _parts(part, name, stack, depth + 1)
    return parts


def _filters(dataset: h5py.Dataset) -> list[int]:
    properties = dataset.id.get_create_plist()
    return [properties.get_filter(index)[0] for index in range(properties.get_nfilters())]


def _block(dataset: h5py.Dataset, stored: list[h5py.Dataset]) -> tuple[int, ...] | None:
    """Return the largest chunk that must be read whole, if any must."""
    shape = three_axes(dataset.shape)
    chunks = [
        three_axes((1,) * (dataset.ndim - part.ndim) + part.chunks)
        for part in stored
        if part.chunks and (_filters(part) or dataset.is_virtual or part.chunks[-1] < shape[-1])
    ]
    return tuple(map(min, shape, max(chunks, key=math.prod))) if chunks and len(shape) == 3 else None


def _frames(top: Path, dataset: h5py.Dataset, name: str, reverse: bool) -> Frames:
    with contextlib.ExitStack() as stack:
        parts = _parts(dataset, name, stack)
        files = tuple(dict.fromkeys([top, *(Path(part.file.filename).absolute() for part in parts)]))
        stored = [part for part in parts if not part.is_virtual]
        if unknown := [code for part in stored for code in _filters(part) if not h5py.h5z.filter_avail(code)]:
            raise unsupported(top, f"{name} is compressed with HDF5 filter {unknown[0]}, which hdf5plugin lacks")
        block = _block(dataset, stored)
        written = any(part.external or part.id.get_storage_size() for part in stored)
    if block:
        _checks.require_memory(
            f"decoding a chunk of {name}", 2.0 * math.prod(block) * dataset.dtype.itemsize, "rechunk it"
        )
    store = Hdf5Store(three_axes(dataset.shape), dataset.dtype, files, name, block, written)
    return Frames(store, name, dataset.ndim > 2, (2, 1, 0) if reverse else (0, 1, 2))


_ATTRIBUTES = ("units", "unit", "axes", "transformation_type", "vector", "MATLAB_class")
_INHERITED = ("NeXus_Coordinate_System", "version")  # a group's attributes that hold for all that is in it
_MATLAB_INNARDS = ("#refs#", "#subsystem#")
_MATLAB_NO_NUMBERS = ("MATLAB_empty", "MATLAB_object_decode")  # such an array only points to a string or the like


def _attributes(member: h5py.HLObject, labels: tuple[str, ...]) -> dict[str, str]:
    return {label: _text(member.attrs[label]) for label in labels if label in member.attrs}


def _walk(
    top: Path, group: h5py.Group, name: str, above: tuple[Any, ...], reverse: bool, inherited: dict[str, str]
) -> Iterator[Entry]:
    for key in group:
        path = f"{name}/{key}"
        try:
            member = group[key]
        except (KeyError, OSError, RuntimeError):
            yield Entry(path, None, functools.partial(_missing, path, *_broken_link(group, key)))
            continue
        if isinstance(member, h5py.Group):
            if member not in above and len(above) < _MAX_DEPTH and key not in _MATLAB_INNARDS:
                known = inherited | _attributes(member, _INHERITED)
                yield from _walk(top, member, path, (*above, member), reverse, known)
        elif isinstance(member, h5py.Dataset) and member.dtype.kind in "biufc" and member.shape is not None:
            attributes = inherited | _attributes(member, _ATTRIBUTES)
            if attributes.get("MATLAB_class") != "char" and not _attributes(member, _MATLAB_NO_NUMBERS):
                shape = member.shape[::-1] if reverse else member.shape
                frames = functools.partial(_frames, top, member, path, reverse)
                yield Entry(path, shape, frames, attributes, member.id)


def _broken_link(group: h5py.Group, key: str) -> tuple[Path, str, str]:
    """Return the file that holds a broken link, and the file and the name that it leads to."""
    holder, link = Path(group.file.filename), group.get(key, getlink=True)
    if isinstance(link, h5py.SoftLink):
        # NeXus often reaches the external link through a soft one.
        with contextlib.suppress(KeyError, OSError, RuntimeError):
            link = group.get(link.path, getlink=True) or link
    return holder, getattr(link, "filename", holder.name), getattr(link, "path", key)


@contextlib.contextmanager
def open_catalog(path: Path, *, matlab: bool = False) -> Iterator[Catalog]:
    """List the numeric arrays of a file, which stays open meanwhile. MATLAB stores axes in reverse."""
    with _open(path) as file:
        with reading(path, "HDF5"):
            entries = list(_walk(path, file, "", (file["/"],), matlab, {}))
        yield {entry.name: entry for entry in entries}
