"""Zeiss (Xradia) .txrm: a compound file with a stream for each view and each fact.

Zeiss publishes no description. The streams' names and meanings are those that DXchange, CIL and MBIRJAX agree on.
"""

from pathlib import Path

import numpy as np
import olefile

from .. import _checks
from .._checks import Array
from ..scans.options import Options
from .compound_file import stream_store
from .named import Catalog
from .source import Angles, Frames, Source
from .stores import damaged, reading, unsupported

_TYPES = {5: "<u2", 10: "<f4"}
_VIEWS_IN_A_FOLDER = 100
_CONE = 1  # as XrayGeometry; microscopes with a parallel beam state dummy distances
_STEADY = 0.002  # a distance that varies by a smaller share is constant


class _Txrm:
    def __init__(self, path: Path, container: olefile.OleFileIO) -> None:
        self.path, self.container = path, container

    def values(self, name: str, dtype: str = "<f4") -> Array:
        """Return a stream's numbers, and none if it is missing."""
        with reading(self.path, "a Zeiss file"):
            return np.frombuffer(
                self.container.openstream(name).read() if self.container.exists(name) else b"", dtype
            )

    def number(self, name: str, dtype: str = "<u4") -> float:
        """Return 0 for a missing stream."""
        return self.values(name, dtype)[:1].sum().item()

    def of_each_view(self, name: str, views: int) -> Array | None:
        values = self.values(name)[:views].astype(np.float64)
        if len(values) and (len(values) < views or not np.isfinite(values).all()):
            raise damaged(self.path, f"{name} lacks a number for some of the {views} views")
        return values if len(values) else None

    def frames(self, streams: list[str], type_stream: str, name: str) -> Frames:
        if (code := int(self.number(type_stream))) not in _TYPES:
            raise unsupported(self.path, f"Zeiss's data type {code}")
        rows, bins = (int(self.number(f"ImageInfo/Image{side}")) for side in ("Height", "Width"))
        return Frames(stream_store(self.path, self.container, streams, (rows, bins), np.dtype(_TYPES[code])), name)

    def flats(self) -> Frames | None:
        if self.number("ImageInfo/OriginalDataRefCorrected"):
            return None
        several: list[str] = []
        while self.container.exists(name := f"MultiReferenceData/Image{len(several) + 1}"):
            several.append(name)
        if several:
            return self.frames(several, "MultiReferenceData/DataType", "MultiReferenceData")
        if self.container.exists("ReferenceData/Image"):
            return self.frames(["ReferenceData/Image"], "ReferenceData/DataType", "ReferenceData")
        return None

    def distance(self, name: str, views: int) -> float:
        if (stated := self.of_each_view(f"ImageInfo/{name}", views)) is None or not stated.all():
            raise damaged(self.path, f"it states a cone beam, and no {name}")
        if np.ptp(stated) > _STEADY * (distance := float(np.median(np.abs(stated)))):
            _checks.warn(f"{name} in {self.path} varies by {np.ptp(stated):.3g} mm; its median is taken")
        return distance


def read(path: Path, catalog: Catalog, options: Options) -> Source:
    if path.suffix.lower() == ".txm":
        raise ValueError(f"{path} is a volume that Zeiss has reconstructed; the projections are in the .txrm")
    with reading(path, "a Zeiss file"):
        container = olefile.OleFileIO(str(path))
    with container:
        if not container.exists("ImageInfo/NoOfImages"):
            raise ValueError(
                f"{path} is cut off or damaged, or it is no Zeiss scan: it has no ImageInfo. "
                "Copy it again, or save a spreadsheet as CSV"
            )
        return _source(_Txrm(path, container), options)


def _source(file: _Txrm, options: Options) -> Source:
    planned = int(file.number("ImageInfo/NoOfImages"))
    views = min(planned, int(file.number("ImageInfo/ImagesTaken")) or planned)
    if not 0 < views <= len(file.container.direntries):
        raise damaged(file.path, f"it claims {views:,} views")
    streams = [f"ImageData{view // _VIEWS_IN_A_FOLDER + 1}/Image{view + 1}" for view in range(views)]
    source = Source("Zeiss", file.frames(streams, "ImageInfo/DataType", file.path.name))
    source.flats = file.flats() if options.flats is None else None
    if source.projections.store.dtype.kind == "u":  # floats have been processed in some way
        source.kind = "counts"
    if views < planned:
        _checks.warn(f"{file.path} holds only {views} of the {planned} views that were planned")

    pixel, sign = file.number("ImageInfo/PixelSize", "<f4") / 1000, 1  # at the axis
    if file.number("ImageInfo/XrayGeometry") == _CONE and views > 1:
        to_axis, behind = (file.distance(name, views) for name in ("StoRADistance", "DtoRADistance"))
        pixel, sign = (
            pixel * (to_axis + behind) / to_axis,
            -1,
        )  # it states the sample's angle, and ours is the source's
        lengths = {"source_to_axis": to_axis, "source_to_detector": to_axis + behind}
        source.geometry = {"beam": "cone", **lengths, "states_direction": True}
    if not source.set_bin_size(pixel) and source.geometry and options.bin_size is None:
        raise damaged(file.path, "it states a cone beam, and no PixelSize")
    if (degrees := file.of_each_view("ImageInfo/Angles", views)) is not None:
        source.angles = Angles(0.0 + sign * degrees, "deg", file.path.name, (file.path,))
    shifts = [file.of_each_view(f"Alignment/{axis}-Shifts", views) for axis in "YX"]
    if any(part is not None and part.any() for part in shifts):
        source.shifts = np.column_stack([np.zeros(views) if part is None else part for part in shifts])
    return source
