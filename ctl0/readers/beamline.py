"""The HDF5 layouts of beamlines: Data Exchange and NeXus."""

import dataclasses
import posixpath
import re
from pathlib import Path

import numpy as np

from .. import _checks
from ..scans.options import Options, option
from .detector_flips import stated_flips
from .hdf5 import open_catalog
from .named import Catalog, Entry, choose_angles, choose_scan, read_named
from .nxtomo_geometry import in_millimetres, set_beam, set_translations
from .source import Angles, Frames, Source, names_angles
from .stores import ConstantStore

__all__ = ["open_catalog", "read"]

_PROJECTION, _FLAT, _DARK = 0, 1, 2  # NXtomo's image_key; 3 marks an invalid frame


def read(path: Path, catalog: Catalog, options: Options) -> Source:
    exchange = [entry for entry in catalog.values() if re.fullmatch(r"/exchange(_?\d+)?/data", entry.name)]
    keyed = [entry for entry in catalog.values() if entry.leaf == "data" and _image_key(catalog, entry)]
    detectors = [entry for entry in keyed if "/instrument/" in entry.name] or keyed
    scan = choose_scan(path, catalog, options.dataset, detectors or exchange)
    # NXdata links to the detector's array, and may leave its image_key behind.
    detector = next((entry for entry in detectors + keyed if entry.identity == scan.identity), None)
    if detector:
        return _read_nexus(path, catalog, detector, options)
    if scan in exchange:
        return _read_exchange(catalog, scan, options)
    return read_named(path, "HDF5", catalog, scan, options)


def _image_key(catalog: Catalog, data: Entry) -> Entry | None:
    # ESRF's image_key_control marks with −1 the extra views for alignment, which image_key calls projections.
    return catalog.get(f"{data.group}/image_key_control") or catalog.get(f"{data.group}/image_key")


def _read_nexus(path: Path, catalog: Catalog, scan: Entry, options: Options) -> Source:
    frames, key_entry = scan.frames(), _image_key(catalog, scan)
    assert key_entry is not None
    if options.axes:
        frames = frames.with_axes(options.axes)
    frames = dataclasses.replace(frames, flips=stated_flips(catalog, scan.group))
    key = key_entry.values()
    if len(key) != frames.shape[0]:
        raise ValueError(
            f"{key_entry.name} has {len(key)} entries for {frames.shape[0]} frames; the scan was cut off. "
            "Trim both to the frames that were taken"
        )
    views, flats, darks = (np.flatnonzero(key == value) for value in (_PROJECTION, _FLAT, _DARK))
    if not len(views):
        raise ValueError(f"{key_entry.name} marks no frame as a projection; {path} holds only flats and darks")
    source = Source("NeXus", frames.pick(views))
    source.flats, source.darks = (frames.pick(picked) if len(picked) else None for picked in (flats, darks))
    if flipped := [axis for axis, flip in zip(("rows", "bins"), frames.flips, strict=True) if flip]:
        source.notes.append(
            f"reversed the {' and the '.join(flipped)}, since the file marks its detector as flipped"
        )
    if skipped := len(key) - len(views) - len(flats) - len(darks):
        source.notes.append(f"left out {skipped} frames that image_key marks as invalid or for alignment")

    root = "/" + scan.name.split("/")[1]
    inside = [entry for entry in catalog.values() if entry.name.startswith(root + "/") or root == scan.name]
    if not options.angle_options:
        standard = [entry for entry in inside if entry.leaf == "rotation_angle"]
        lists = standard or [entry for entry in inside if names_angles(entry.leaf)]
        source.angles = choose_angles(path, lists, (len(key), len(views)))
        if source.angles is None and (lost := [entry for entry in lists if entry.shape is None]):
            lost[0].frames()
    # Prefer the pixel size at the sample, which includes the magnification of the optics.
    sizes = [entry for entry in inside if entry.leaf == "x_pixel_size"]
    sample = f"{scan.name.rpartition('/instrument/')[0]}/sample"

    def rank(entry: Entry) -> tuple[bool, ...]:
        is_of_a_sample = "sample" in posixpath.basename(entry.group) and entry.group != root
        return entry.group != sample, not is_of_a_sample, entry.group != scan.group

    size = _set_bin_size(source, sorted(sizes, key=rank))
    set_beam(source, catalog, scan.group, size is not None and not all(rank(size)[:2]), options)
    set_translations(source, catalog, sample, len(key))
    return source


def _acquired(catalog: Catalog, name: str) -> float | None:
    """Return one of the numbers that APS's scan software keeps of its plan."""
    entry = catalog.get(f"/process/acquisition/{name}")
    return float(entry.values()[0]) if entry and entry.size and np.isfinite(entry.values()[0]) else None


def _is_blank(frames: Frames) -> bool:
    return frames.shape[0] == 1 and not frames.read(np.arange(1), np.arange(frames.shape[1])).any()


def _read_exchange(catalog: Catalog, scan: Entry, options: Options) -> Source:
    source = Source("Data Exchange", scan.frames() if options.axes else _in_stated_order(scan))
    frames = source.projections.with_axes(options.axes) if options.axes else source.projections
    frames.require_limits()
    for kind, leaf in (("flats", "data_white"), ("darks", "data_dark")):
        if getattr(options, kind) is not None:
            continue
        entry = catalog.get(f"{scan.group}/{leaf}")
        found = _in_stated_order(entry) if entry and (entry.size or entry.shape is None) else None
        # Where none were taken, APS stores one frame of zeros, and the value that stands for them.
        name = f"{kind[:-1]}_field_value"
        if (value := _acquired(catalog, f"{kind[:-1]}_fields/{name}")) and (found is None or _is_blank(found)):
            dtype = np.min_scalar_type(int(value)) if value.is_integer() else np.dtype(np.float32)
            found = Frames(ConstantStore((1, *frames.shape[1:]), dtype, frames.store.files, value), name)
        setattr(source, kind, found)
    if not options.angle_options:
        source.angles = _exchange_angles(catalog, scan, frames.shape[0])
    leaves = ("actual_pixel_size_x", "x_actual_pixel_size", "resolution")
    _set_bin_size(source, [e for e in catalog.values() if e.leaf in leaves and "/instrument/" in e.name])
    return source


def _exchange_angles(catalog: Catalog, scan: Entry, views: int) -> Angles:
    if (theta := catalog.get(f"{scan.group}/theta")) and (theta.size or theta.shape is None):
        return theta.angles()
    if step := _acquired(catalog, "rotation/rotation_step"):
        start = _acquired(catalog, "rotation/rotation_start") or 0.0
        if (planned := _acquired(catalog, "rotation/num_angles")) not in (None, views):
            _checks.warn(
                f"the file has {views} views, and num_angles is {planned:g}; they are taken as the first steps. "
                f"If frames were dropped on the way, give each one's angle with {option('angles_file')}"
            )
        return Angles(start + step * np.arange(views), "deg", "rotation_start and rotation_step")
    _checks.warn(
        f"the file has no angles ({scan.group}/theta), which in Data Exchange means equal steps from "
        "0° to 180°, taken here with both ends; if that is wrong, "
        f"give {option('arc_deg')} or {option('angles_file')}"
    )
    return Angles(np.linspace(0, 180, views), "deg", "the format's default")


def _in_stated_order(entry: Entry) -> Frames:
    """Follow an ``axes`` attribute such as ``y:theta:x``."""
    frames = entry.frames()
    names = [
        {"x": "bin", "y": "row"}.get(name, "view") for name in re.findall(r"\w+", entry.attributes.get("axes", ""))
    ]
    if sorted(names) == ["bin", "row", "view"] and frames.is_stack:
        return frames.with_axes(",".join(names))
    return frames


def _set_bin_size(source: Source, candidates: list[Entry]) -> Entry | None:
    """Take the first that is a length, and return it."""
    return next((entry for entry in candidates if source.set_bin_size(float(in_millimetres(entry)[0]))), None)
