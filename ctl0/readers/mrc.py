"""MRC tilt series: one section for each view, the axis upright, and the angles in a file beside it."""

import warnings
from pathlib import Path
from typing import Any

import mrcfile
import numpy as np

from ..scans.options import Options
from .named import Catalog
from .source import Frames, Source
from .stores import OffsetStore, RawStore, Store, damaged, reading

_IMOD_STAMP = 1146047817  # marks a header that IMOD wrote
_IS_SIGNED = 1  # among IMOD's flags
_OTHER_MODES = {3: "complex values", 16: "colours", 101: "4-bit values"}  # which mrcfile does not know


def _store(path: Path) -> tuple[Store, Any]:
    """Return the values and the header."""
    # Microscopes often leave out the "MAP " mark and the machine stamp, which mrcfile warns of.
    with reading(path, "MRC"), warnings.catch_warnings(action="ignore"):
        with mrcfile.open(path, header_only=True, permissive=True) as file:
            header = file.header
        if int(header.mode) in _OTHER_MODES:
            raise NotImplementedError(f"MRC mode {header.mode}, {_OTHER_MODES[int(header.mode)]}")
        dtype = mrcfile.utils.data_dtype_from_header(header)
    shape = (int(header.nz), int(header.ny), int(header.nx))
    if min(shape) < 1 or header.nsymbt < 0:
        raise damaged(path, f"its header claims the shape {shape}")
    # The standard's bytes are signed. IMOD means unsigned ones, and flags whether it stores them less 128.
    # Older programs store unsigned ones too, which shows in the range that they state.
    stamp, flags = np.frombuffer(header.tobytes(), header.mode.dtype, 2, offset=152)
    is_imod = stamp == _IMOD_STAMP
    if header.mode == 0 and (not flags & _IS_SIGNED if is_imod else header.dmin >= 0 and header.dmax > 127):
        dtype = np.dtype(np.uint8)
    store = RawStore(shape, dtype, (path,), header.nbytes + int(header.nsymbt))
    store.require_length(path.stat().st_size)
    return OffsetStore.of(store, 128) if is_imod and dtype == np.int8 else store, header


def read(path: Path, catalog: Catalog, options: Options) -> Source:
    store, header = _store(path)
    frames = Frames(store, path.name)
    stored = [int(header.maps), int(header.mapr), int(header.mapc)]
    if sorted(stored) == [1, 2, 3]:
        frames = frames.transposed(tuple(stored.index(axis) for axis in (3, 2, 1)))
    source = Source("MRC", frames)
    angstroms = float(header.cella.x) / max(int(header.mx), 1)
    if 0 < angstroms < np.inf and angstroms != 1:  # writers put 0 or 1 when they do not know
        source.geometry["bin_size"], source.length_unit = float(f"{angstroms / 10:.6g}"), "nm"
    return source
