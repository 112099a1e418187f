"""The one path from a scan to an image."""

import dataclasses
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from typing import get_args

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from . import _checks
from ._kernels.threads import limit_threads, thread_count
from .choosing import choose_settings
from .geometry import Geometry
from .optimize.driver import StopReason
from .scans.scan import Scan
from .settings import METHODS, Settings, check_settings
from .slices import NO_HISTORY, Callback, Iterate, Reconstruction, SliceRun, memory_needed

__all__ = [
    "METHODS",
    "Reconstruction",
    "SliceRun",
    "check_settings",
    "choose_settings",
    "memory_needed",
    "reconstruct",
]


def reconstruct(
    sinogram: ArrayLike | Scan,
    geometry: Geometry | None = None,
    *,
    method: str | None = None,
    lam: float | None = None,
    tol: float | None = None,
    max_iterations: int | None = None,
    ray_weights: ArrayLike | None = None,
    nonnegative: bool | None = None,
    support: bool | None = None,
    edge: float | None = None,
    window: float | None = None,
    blur: float | None = None,
    l0: float | None = None,
    model: str | None = None,
    start: str | None = None,
    frame: str | None = None,
    levels: int | None = None,
    filter: str | None = None,
    ray_model: str | None = None,
    supersample: int | None = None,
    scale: float | None = None,
    noise: float | None = None,
    dtype: DTypeLike | None = None,
    progress: bool = False,
    callback: Callback | None = None,
) -> Reconstruction:
    """Reconstruct a sinogram or a stack of them. Whatever is not given is chosen from the data."""
    options = {name: value for name, value in locals().items() if name not in _NOT_SETTINGS}
    given = check_settings(**options)
    progress = _checks.flag("progress", progress)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of (iteration, iterate), got {callback!r}")
    scan = as_scan(sinogram, geometry, ray_weights)
    size = scan.geometry.image_size
    _checks.require_memory(
        f"{scan.rows} × {size} × {size} pixels from {scan.geometry.views} views",
        memory_needed(scan.geometry, given) + 4 * scan.rows * size**2,
        "use a smaller image_size, bin the data, or let ctl0.reconstruct_file go through the rows in slabs",
    )
    started = time.perf_counter()
    settings = choose_settings(scan, progress=progress, **given)
    search_seconds = time.perf_counter() - started
    if scan.sinogram.ndim == 2:
        result = SliceRun(scan, settings).until(callback=callback, progress=progress)
    else:
        result = _reconstruct_stack(scan, settings, callback, progress)
    return dataclasses.replace(result, seconds=search_seconds + result.seconds)


_NOT_SETTINGS = ("sinogram", "geometry", "ray_weights", "progress", "callback")


def as_scan(sinogram: ArrayLike | Scan, geometry: Geometry | None, ray_weights: ArrayLike | None = None) -> Scan:
    if not isinstance(sinogram, Scan):
        if geometry is None:
            raise TypeError(
                "geometry is missing: pass one with the angles, such as ctl0.ParallelBeam(angles_deg=..., bins=...), "
                "or pass a Scan from ctl0.load(path)"
            )
        return Scan(sinogram, geometry, ray_weights=ray_weights)
    if geometry is None and ray_weights is None:
        return sinogram
    weights = sinogram.ray_weights if ray_weights is None else ray_weights
    return Scan(sinogram.sinogram, geometry or sinogram.geometry, ray_weights=weights, notes=sinogram.notes)


def _reconstruct_stack(
    scan: Scan, settings: Settings, callback: Callback | None, progress: bool
) -> Reconstruction:
    """Rows need no synchronisation, so threads take whole rows before they share one."""
    from tqdm import tqdm

    started, threads = time.perf_counter(), thread_count()
    volume = np.full((scan.rows, *scan.geometry.image_shape), np.nan, settings["dtype"])
    fit_in_memory = _checks.free_memory() // (2 * memory_needed(scan.geometry, settings))
    workers = 1 if callback else max(1, min(threads, scan.rows, fit_in_memory))
    stop = threading.Event()
    results: list[Reconstruction] = []

    def watch(iteration: int, iterate: Iterate) -> object:
        return stop.is_set() or (callback is not None and callback(iteration, iterate))

    def solve(row: int) -> None:
        if stop.is_set():
            return
        with limit_threads(threads // workers):
            result = SliceRun(scan.row(row), settings).until(callback=watch)
        volume[row] = result.image
        results.append(dataclasses.replace(result, image=volume))
        if result.stop_reason == "callback":
            stop.set()

    interrupted = False
    with ThreadPoolExecutor(workers) as pool:
        try:
            for row in tqdm(
                [pool.submit(solve, row) for row in range(scan.rows)],
                unit="row",
                leave=False,
                disable=not progress,
            ):
                row.result()
        except KeyboardInterrupt:
            interrupted = True
        finally:
            stop.set()
    history = max((result.history for result in results), key=len, default=NO_HISTORY)
    reasons = get_args(StopReason)
    reason = "interrupted" if interrupted else max((result.stop_reason for result in results), key=reasons.index)
    notes = tuple(dict.fromkeys(note for result in results for note in result.notes))
    seconds = time.perf_counter() - started
    return Reconstruction(volume, len(history), reason, seconds, history, settings, scan.geometry, notes)
