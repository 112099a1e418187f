"""How an NXtomo file says that its detector stores mirrored frames."""

import re

import numpy as np

from .. import _checks
from .named import Catalog, Entry
from .source import angle_unit

# What half a turn about each axis mirrors: (rows, bins). In NeXus the beam runs along z, and y points up.
_NEXUS = {(1, 0, 0): (True, False), (0, 1, 0): (False, True), (0, 0, 1): (True, True)}
# Before version 2 of its files, ESRF's nxtomo had the beam along x, and z up.
_OLD_ESRF = {(0, 1, 0): (True, False), (0, 0, 1): (False, True), (1, 0, 0): (True, True)}
_SAME_TURN_DEG = 1e-3  # angles in radians are rounded


def stated_flips(catalog: Catalog, detector: str) -> tuple[bool, bool]:
    """Return whether the rows, and whether the bins, are stored in reverse."""
    turns = [
        entry
        for entry in catalog.values()
        if entry.group == f"{detector}/transformations"
        and entry.attributes.get("transformation_type") == "rotation"
        and entry.size == 1
    ]
    if not turns:  # the oldest files have two flags
        rows, bins = (catalog.get(f"{detector}/{axis}_flipped") for axis in "yx")
        return _is_set(rows), _is_set(bins)
    flips = np.zeros(2, bool)
    for turn in turns:
        degrees = float(turn.values()[0])
        if angle_unit(turn.attributes.get("units", "")) == "rad":
            degrees = np.rad2deg(degrees)
        axis = tuple(abs(float(part)) for part in re.findall(r"[\d.]+", turn.attributes.get("vector", "")))
        mirrors: dict = _OLD_ESRF if _is_old_esrf(catalog, turn) else _NEXUS
        if abs(degrees % 360 - 180) < _SAME_TURN_DEG and axis in mirrors:
            flips ^= mirrors[axis]
        elif abs((degrees + 180) % 360 - 180) > _SAME_TURN_DEG:
            _checks.warn(
                f"{turn.name} turns the detector by {degrees:g}°; only flips are applied, and this is none"
            )
    return bool(flips[0]), bool(flips[1])


def _is_set(flag: Entry | None) -> bool:
    return flag is not None and flag.size == 1 and bool(flag.values()[0])


def _is_old_esrf(catalog: Catalog, turn: Entry) -> bool:
    if "NeXus_Coordinate_System" in turn.attributes:
        return False
    version = turn.attributes.get("version")
    return version.startswith("1.") if version else f"{turn.group}/gravity" in catalog
