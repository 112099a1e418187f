"""The distances and the sample's translations in an NXtomo file."""

import numpy as np

from .._checks import Array
from ..scans.options import Options
from .lengths import millimetres
from .named import Catalog, Entry
from .source import Source

_PARALLEL = (
    0.5  # pixels; a beam is as good as parallel if its outermost rays stray less on their way through the field
)
_UNMAGNIFIED = 1.01  # below this, files differ in whether their pixel size includes the magnification
_STILL = 0.25  # pixels; a motor's readings vary by less


def in_millimetres(entry: Entry | None) -> Array:
    """Return NaN unless the file has the lengths and their unit."""
    if entry is None or not entry.size:
        return np.full(1, np.nan)
    unit = entry.attributes.get("units", entry.attributes.get("unit", ""))
    return entry.values().astype(np.float64) * millimetres(unit)


def set_beam(source: Source, catalog: Catalog, detector: str, is_at_sample: bool, options: Options) -> None:
    """Both distances count from the sample. `is_at_sample` says where the pixel size holds."""
    instrument = detector.rpartition("/")[0]
    to_axis, behind = (
        abs(float(np.median(in_millimetres(catalog.get(f"{group}/distance")))))
        for group in (f"{instrument}/source", detector)
    )
    pixel = options.bin_size or source.geometry.get("bin_size")
    is_described = options.source_to_axis and options.source_to_detector
    if is_described or not (pixel and 0 < to_axis < np.inf and behind < np.inf):
        return
    magnification = 1 + behind / to_axis
    if is_at_sample and not options.bin_size:
        pixel *= magnification
    _, rows, bins = source.projections.shape
    stray = bins / 2 * max(rows, bins) / 2 * pixel / (to_axis + behind)
    if stray > _PARALLEL or magnification > _UNMAGNIFIED or options.beam in ("fan", "cone"):
        beam = "parallel" if stray <= _PARALLEL else "cone" if rows > 1 else "fan"
        lengths = {"source_to_axis": to_axis, "source_to_detector": to_axis + behind, "bin_size": pixel}
        source.geometry |= {"beam": beam, **lengths}
        source.newly_heeded = "the distances in NXtomo"


def set_translations(source: Source, catalog: Catalog, sample: str, frames: int) -> None:
    """Keep those that move during the projections, in pixels. `frames` counts the flats and darks too."""
    geometry, views = source.geometry, source.projections.picked
    pixel = (
        geometry.get("bin_size", np.nan)
        * geometry.get("source_to_axis", 1)
        / geometry.get("source_to_detector", 1)
    )
    for entry in filter(None, (catalog.get(f"{sample}/{axis}_translation") for axis in "xyz")):
        if entry.size not in (frames, source.projections.shape[0]):
            continue
        kept = views if entry.size == frames else slice(None)
        positions = in_millimetres(entry)[kept] / pixel
        if np.ptp(positions) > _STILL:
            source.translations[entry.leaf] = positions - np.median(positions)
        elif np.isnan(positions).all() and np.ptp(entry.values()[kept]) > 0:
            source.notes.append(f"{entry.leaf} varies, and is not applied, since it or the pixel size has no unit")
