"""Complete the settings that a user left open, from the data alone."""

import math
from typing import Any

import numpy as np

from .models import levels, search
from .models.stages import problem_for
from .scans.scan import Scan
from .settings import L0_SOLVERS, Settings, check_settings, in_order, uses

_SAMPLE_ROWS = 3
# Pixels never fit an edge exactly: even clean data disagree with any image by about this many pixels' worth.
_MODEL_ERROR = 0.2
# Up to this size a grid twice as fine is cheap, and it is there that it helps most.
_LARGEST_SUPERSAMPLED = 200

_COMMON: Settings = {"dtype": "float32", "nonnegative": True, "support": True, "ray_model": "joseph"}
_OF_METHOD: dict[str, Settings] = {
    "fbp": {"filter": "ram-lak"},
    "sirt": {"tol": 1e-5},
    "tv": {"tol": 1e-3, "max_iterations": 500},
    "steered": {"tol": 1e-3, "max_iterations": 500, "edge": 0.02, "blur": 0.0},
    **dict.fromkeys(
        L0_SOLVERS,
        {"model": "grouped", "start": "convex", "frame": "haar", "levels": 1, "l0": 1.0}
        | {"tol": 1e-4, "max_iterations": 2000, "supersample": 1},
    ),
}
_PAPER: Settings = {"lam": 1.0, "start": "fbp", "frame": "linear", "levels": 4, "ray_model": "siddon"}
_PAPER |= {"nonnegative": False, "support": False, "tol": 1e-5}


def choose_settings(scan: Scan, *, progress: bool = False, **options: Any) -> Settings:
    """Return every setting of the method: the given ones, defaults, and those chosen from the data.

    A stack is judged by a few rows that hold the object. Complete settings come back at once.
    """
    given = check_settings(**options)
    method = given["method"]
    settings = _COMMON | _OF_METHOD[method] | (_PAPER if given.get("model") == "paper" else {}) | given
    settings.setdefault("supersample", 2 if scan.geometry.image_size <= _LARGEST_SUPERSAMPLED else 1)
    if method == "sirt":
        settings["supersample"] = 1
    missing = {name for name in ("scale", "noise", "lam", "max_iterations") if uses(method, name)} - set(settings)
    if not missing:
        return in_order(settings)

    rows, geometry = _rows_with_object(scan), scan.geometry
    if "scale" not in settings:
        settings["scale"] = float(np.mean([levels.object_level(row.sinogram, geometry) for row in rows])) or 1.0
    if "noise" not in settings:
        measured = np.mean([levels.noise_level(row.sinogram, row.ray_weights) for row in rows])
        settings["noise"] = math.hypot(measured, _MODEL_ERROR * settings["scale"] * geometry.pixel_size)
    if missing & {"lam", "max_iterations"}:
        problems = [problem_for(row.sinogram, geometry, row.ray_weights, settings) for row in rows]
        settings = search.search(problems, settings, progress) | settings
    return in_order(settings)


def _rows_with_object(scan: Scan) -> list[Scan]:
    if scan.rows == 1:
        return [scan.row(0)]
    mass = np.abs(scan.sinogram.sum(axis=(0, 2), dtype=np.float64))
    full = np.flatnonzero(mass >= 0.3 * mass.max())
    picks = full[((np.arange(_SAMPLE_ROWS) + 0.5) * len(full) / _SAMPLE_ROWS).astype(int)]
    return [scan.row(row) for row in np.unique(picks)]
