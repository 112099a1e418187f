"""The formats that ctl0 reads, and how a file is recognised as one of them.

A new format needs a module and a line in `FORMATS`. The module is imported when such a file is met. It offers:

``read(path, catalog, options) -> Source``
    The scan's frames and what the file says about them. `catalog` is empty without ``open_catalog``.
``open_catalog(path)``, only for files of named arrays
    A context manager that gives the `Catalog`. Options such as ``dataset=`` can then name an array.
``read_angles(path) -> Angles``, optional
    For a file without named arrays that can serve as ``angles_file=``.
``read_frames(paths, name) -> Frames``, only for pictures
    The frames of several files. A folder of them can then be a scan; `PICTURES` must name the format.
``describe(source, options)``, optional for pictures
    Adds what the first file states to a folder's `Source`.
``find_views(settings)``, only for a lab scanner's settings
    The pictures that belong to them. The scanner's folder then opens by its settings.
"""

import contextlib
import importlib
import re
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from types import ModuleType

from ..scans.options import Options, option
from .named import Catalog
from .source import Source
from .stores import damaged
from .text_files import decode

Mark = Callable[[bytes], bool]  # tells from a file's first bytes whether it is of some format

_HDF5_MARK = b"\x89HDF\r\n\x1a\n"
_HDF5_OFFSETS = (0, 512, 1024, 2048, 4096)  # a block of other data may come first
_HEAD_BYTES = _HDF5_OFFSETS[-1] + len(_HDF5_MARK)  # enough to hold every mark


@dataclass(frozen=True)
class Format:
    name: str
    module: str  # as for import_module: ".tiff" lies in this package
    mark: Mark | None = None
    suffixes: str = ""  # in lower case, separated by blanks
    _: KW_ONLY
    listed_as: str | None = None  # in the list of formats that users see; `name` by default, "" to leave it out
    weak_mark: Mark | None = None  # may occur by chance, so it counts only in a binary file with no other mark
    by_suffix: bool = False  # old versions have no mark, so the suffix of a binary file is enough
    remark: str | None = None  # a note for every scan whose frames are in such files

    @property
    def reader(self) -> ModuleType:
        return importlib.import_module(self.module, __package__)

    @property
    def has_catalog(self) -> bool:
        return hasattr(self.reader, "open_catalog")

    @property
    def has_pages(self) -> bool:
        """Whether a table is stored as one frame, so that a single frame is no sign of a single view."""
        return self in (FOLDER, *PICTURES) or self.name == "MRC"

    def open_catalog(self, path: Path) -> contextlib.AbstractContextManager[Catalog]:
        return self.reader.open_catalog(path) if self.has_catalog else contextlib.nullcontext({})

    def read(self, path: Path, catalog: Catalog, options: Options) -> Source:
        if options.dataset is not None and not (self.has_catalog or path.is_dir()):
            raise ValueError(f"{option('dataset')} picks one of several arrays, and {path} holds only one")
        source: Source = self.reader.read(path, catalog, options)
        return source


def starts(*marks: bytes, at: int = 0) -> Mark:
    """Return a test for any of these `marks`, `at` so many bytes into the file."""
    return lambda head: head.startswith(marks, at)


def mentions(*phrases: str) -> Mark:
    """Return a test for a text that has all these `phrases`, in any case."""
    return lambda head: all(phrase.lower() in (decode(head) or "").lower() for phrase in phrases)


def _is_hdf5(head: bytes) -> bool:
    return any(head.startswith(_HDF5_MARK, offset) for offset in _HDF5_OFFSETS)


def _is_matlab_hdf5(head: bytes) -> bool:
    return head.startswith(b"MATLAB") and _is_hdf5(head)


def _is_matlab(head: bytes) -> bool:
    return head.startswith(b"MATLAB") and head[126:128] in (b"IM", b"MI")


def _is_mdoc(head: bytes) -> bool:
    return bool(re.search(r"\[(ZValue|FrameSet|T) *=", decode(head) or ""))


def _is_bmp(head: bytes) -> bool:
    return head.startswith(b"BM") and head[6:10] == bytes(4)


def _is_edf(head: bytes) -> bool:
    return bool(re.match(rb"\s*\{\s*\w+ *=[^}]*\b(Dim_1|EDF_\w+|ByteOrder) *=", head, re.IGNORECASE))


_LOSSY = "JPEG is lossy: it rounds the counts in blocks of 8 × 8 pixels. Use the camera's own files if they exist"

# The first line whose mark fits wins.
FORMATS = (
    Format("MATLAB 7.3", ".matlab_hdf5", _is_matlab_hdf5, listed_as=""),
    Format("HDF5", ".beamline", _is_hdf5, ".h5 .hdf5 .hdf .nxs .nx", listed_as="HDF5 (Data Exchange, NeXus)"),
    Format("TIFF", ".tiff", starts(b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), ".tif .tiff"),
    Format("PNG", ".pictures", starts(b"\x89PNG"), ".png"),
    Format("MRC", ".mrc", None, ".mrc .mrcs .st .ali .preali", weak_mark=starts(b"MAP", at=208), by_suffix=True),
    Format("NumPy", ".npy", starts(b"\x93NUMPY"), ".npy", listed_as=".npy"),
    Format("zip", ".npz", starts(b"PK\x03\x04", b"PK\x05\x06"), ".npz", listed_as=".npz"),
    Format("MATLAB", ".matlab", _is_matlab, ".mat", by_suffix=True),
    Format("JPEG", ".pictures", starts(b"\xff\xd8\xff"), ".jpg .jpeg", remark=_LOSSY),
    Format("BMP", ".pictures", _is_bmp, ".bmp"),
    Format("FITS", ".fits", starts(b"SIMPLE  ="), ".fits .fit .fts .fz"),
    Format("EDF", ".edf", _is_edf, ".edf"),
    _ZARR := Format("Zarr", ".zarr_folder"),
    Format("Zeiss", ".zeiss", starts(b"\xd0\xcf\x11\xe0"), ".txrm .xrm .txm"),
    Format("Nikon", ".scanners.nikon", mentions("[XTek"), ".xtekct .xtekhelixct"),
    Format("Bruker SkyScan", ".scanners.skyscan", mentions("[Acquisition]", "Rotation Step")),
    Format("Waygate", ".scanners.waygate", mentions("[Geometry]", "FDD"), ".pca"),
    Format("Waygate", ".scanners.waygate", mentions("ImgNr", "RotPos"), ".pcp", listed_as=""),
    Format("SerialEM", ".mdoc", _is_mdoc, ".mdoc", listed_as=""),
)
# The formats of a folder's frames. Where it holds several, the later ones are likely previews.
PICTURES = tuple(
    known for name in ("TIFF", "FITS", "EDF", "PNG", "BMP", "JPEG") for known in FORMATS if known.name == name
)
# These two have neither mark nor suffix: any folder, and any text that no format above claims.
FOLDER = Format("folder", ".image_folder")
_TEXT = Format("text", ".text")


def format_of(path: Path) -> Format:
    """Recognise a file by its first bytes, and by its suffix only where they say nothing."""
    if path.is_dir():
        return _ZARR if any((path / name).is_file() for name in ("zarr.json", ".zarray", ".zgroup")) else FOLDER
    head = _head(path)
    for known in FORMATS:
        if known.mark and known.mark(head):
            return known
    claimed = next((known for known in FORMATS if path.suffix.lower() in known.suffixes.split()), None)
    is_text = decode(head) is not None
    if not is_text:
        for known in FORMATS:
            if known.weak_mark and known.weak_mark(head):
                return known
        if claimed and claimed.by_suffix:
            return claimed
    if head.startswith(b"version https://git-lfs"):
        raise ValueError(f"{path} is a Git LFS pointer, not the data; fetch it with git lfs pull")
    if claimed:
        raise damaged(path, f"it does not begin like the {claimed.name} file that its name promises")
    if is_text:
        return _TEXT
    listed = ", ".join(known.listed_as or known.name for known in FORMATS if known.listed_as != "")
    raise ValueError(
        f"{path} is not a kind of file that ctl0 reads: {listed} or {_TEXT.name}. "
        "Unpack it, or export it as one of these"
    )


def picture_format(path: Path) -> Format | None:
    """Tell a picture by its suffix, without opening it."""
    return next((known for known in PICTURES if path.suffix.lower() in known.suffixes.split()), None)


def _head(path: Path) -> bytes:
    if not path.is_file():
        raise ValueError(f"{path} is a pipe or a device; save its contents to a file")
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    if not head:
        raise ValueError(f"{path} is empty (0 bytes); copy or export it again")
    return head
