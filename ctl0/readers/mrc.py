"""MRC tilt series: one section for each view, with the angles in a file beside it or in its header."""

import re
import warnings
from pathlib import Path
from typing import Any

import mrcfile
import mrcfile.dtypes
import numpy as np

from ..scans.options import Options, option
from . import mdoc
from .named import Catalog
from .source import Angles, Frames, Source
from .stores import OffsetStore, RawStore, Store, damaged, reading
from .text_files import read_lines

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


_SERIALEM_BYTES = (2, 6, 4, 2, 2, 4, 2, 4, 2, 4, 2)  # of the items that a section's record has, by their flags
_MOST_TILT_DEG = 360  # a record with more holds something else


def _header_angles(path: Path, header: Any) -> Angles | None:
    """Each section has a record after the header. IMOD's description of the format gives their layouts."""
    order, sections = header.mode.dtype.str[0], int(header.nz)
    size, flags = np.frombuffer(header.tobytes(), f"{order}i2", 2, offset=128).tolist()
    with path.open("rb") as file:
        file.seek(header.nbytes)
        records = file.read(int(header.nsymbt))
    if header.exttyp in (b"FEI1", b"FEI2"):
        layout = mrcfile.dtypes.get_ext_header_dtype(header.exttyp.item())
        (dtype, offset), step, scale = layout.fields["Alpha tilt"], int.from_bytes(records[:4], "little"), 1.0
    elif size == sum(length for bit, length in enumerate(_SERIALEM_BYTES) if flags >> bit & 1):
        dtype, offset, step, scale = np.dtype(f"{order}i2"), 0, size * (flags & 1), 100.0
    else:  # Agard's and FEI's older layout: `size` integers and `flags` floats, the first of which is the tilt
        dtype, offset, step, scale = np.dtype(f"{order}f4"), 4 * size, 4 * (size + flags) * (flags > 0), 1.0
    if not 0 <= offset <= step - dtype.itemsize or len(records) < sections * step:
        return None
    tilts = np.ndarray(sections, dtype, records, offset, (step,)).astype(np.float64) / scale
    is_series = (np.abs(tilts) <= _MOST_TILT_DEG).all() and np.ptp(tilts) > 0
    return Angles(tilts, "deg", f"the header of {path.name}", (path,)) if is_series else None


def _turn_upright(source: Source, path: Path, header: Any) -> None:
    """SerialEM states the axis's angle from the vertical. Aligned stacks inherit that, but are upright."""
    labels = b" ".join(header.label).decode("latin-1")
    is_aligned = re.search(r"[._]ali\b", path.name) or ("transformed" in labels and "preali" not in path.name)
    notes = mdoc.beside(path, ".mdoc")
    text = " ".join([labels, *(read_lines(notes) if notes else [])])
    stated = re.search(r"Tilt axis angle *= *(-?\d+\.?\d*)", text, re.IGNORECASE)
    size = re.search(r"ImageSize *= *(\d+) +(\d+)", text)
    is_turned = size and (int(size[1]) - int(size[2])) * int(header.nx - header.ny) < 0
    if stated and not is_aligned and not is_turned and (quarters := round(float(stated[1]) / 90)) % 4:
        source.quarter_turns, source.newly_heeded = quarters, "SerialEM's Tilt axis angle"
        source.files = (notes,) if notes else ()
        source.notes.append(
            f"turned the frames by {90 * quarters}°, since the tilt axis angle is {stated[1]}°; "
            f"with {option('axes')} view,row,bin they stay as they are stored"
        )


def read(path: Path, catalog: Catalog, options: Options) -> Source:
    store, header = _store(path)
    frames = Frames(store, path.name)
    stored = [int(header.maps), int(header.mapr), int(header.mapc)]
    if sorted(stored) == [1, 2, 3]:
        frames = frames.transposed(tuple(stored.index(axis) for axis in (3, 2, 1)))
    source = Source("MRC", frames, header_angles=_header_angles(path, header))
    if options.axes is None and min(frames.shape) > 1:
        _turn_upright(source, path, header)
    angstroms = float(header.cella.x) / max(int(header.mx), 1)
    if 0 < angstroms < np.inf and angstroms != 1:  # writers put 0 or 1 when they do not know
        source.geometry["bin_size"], source.length_unit = float(f"{angstroms / 10:.6g}"), "nm"
    return source
