"""Argument checks. Each error names the argument, what came and what is allowed."""

import ctypes
import math
import numbers
import os
import sys
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from . import _cgroups

Array = NDArray[Any]

_PACKAGE = str(Path(__file__).parent) + os.sep


class DataWarning(UserWarning):
    """The data look doubtful, and the picture may be wrong."""


_collector: ContextVar[list[str] | None] = ContextVar("warning_collector", default=None)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Keep this thread's data warnings in a list. ``warnings.catch_warnings`` is not thread-safe."""
    messages: list[str] = []
    token = _collector.set(messages)
    try:
        yield messages
    finally:
        _collector.reset(token)


def warn(message: str) -> None:
    """Give a `DataWarning` that points at the first caller outside this package."""
    if (messages := _collector.get()) is not None:
        messages.append(message)
        return
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DataWarning, stacklevel=level)


def _scalar(value: object) -> object:
    return value.item() if isinstance(value, np.ndarray | np.generic) and value.ndim == 0 else value


def number(
    name: str,
    value: object,
    *,
    at_least: float | None = None,
    above: float | None = None,
    at_most: float = math.inf,
) -> float:
    """Return `value` as a finite float within its bounds."""
    value = _scalar(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, got {value!r}")
    result = float(value)
    if not math.isfinite(result):
        raise ValueError(f"{name} must be finite, got {result}")
    if at_least is not None and result < at_least:
        raise ValueError(f"{name} must be at least {at_least:g}, got {result:g}")
    if above is not None and result <= above:
        raise ValueError(f"{name} must be greater than {above:g}, got {result:g}")
    if result > at_most:
        raise ValueError(f"{name} must be at most {at_most:g}, got {result:g}")
    return result


def integer(name: str, value: object, *, at_least: int = 1, at_most: int | None = None) -> int:
    """Return `value` as an int within its bounds."""
    value = _scalar(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    result = int(value)
    if result < at_least:
        raise ValueError(f"{name} must be at least {at_least}, got {result}")
    if at_most is not None and result > at_most:
        raise ValueError(f"{name} must be at most {at_most}, got {result}")
    return result


def flag(name: str, value: object) -> bool:
    """Return `value`, which must be True or False."""
    value = _scalar(value)
    if not isinstance(value, bool):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return value


def choice(name: str, value: object, allowed: Collection[str]) -> str:
    """Return `value`, which must be one of `allowed`."""
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}; got {value!r}")
    return value


def float_type(value: DTypeLike) -> np.dtype[Any]:
    """Return the working precision that a ``dtype=`` argument names."""
    try:
        if value is not None and np.dtype(value) in (np.float32, np.float64):
            return np.dtype(value)
    except TypeError:
        pass
    raise ValueError(f"dtype must be float32 or float64, got {value!r}")


def real_array(
    name: str,
    value: object,
    *,
    shape: tuple[int, ...] | None = None,
    dtype: DTypeLike | None = None,
    finite: bool = True,
) -> Array:
    """Return `value` as a non-empty, C-ordered, native float array.

    Without `dtype`, float32 and float16 give float32 and all else float64. The result may be the
    caller's own array, so never write to it.
    """
    if np.ma.is_masked(value):  # type: ignore[arg-type]
        value = np.ma.filled(np.ma.asarray(value).astype(np.float64), np.nan)
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} must be a rectangular array, got rows of unequal length") from None
    if array.dtype.kind not in "biuf":
        came = f"an array of {array.dtype}" if array.ndim else type(value).__name__
        raise TypeError(f"{name} must be an array of real numbers, got {came}")
    if array.size == 0:
        raise ValueError(f"{name} is empty (shape {array.shape}); it needs at least one value")
    if shape is not None and array.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, got {array.shape}")
    if dtype is None:
        dtype = np.float32 if array.dtype.kind == "f" and array.dtype.itemsize <= 4 else np.float64
    with np.errstate(over="ignore"):
        array = np.require(array, dtype, ["C", "A", "E"])
    if finite and not np.isfinite(array).all():
        bad = np.argwhere(~np.isfinite(array))
        raise ValueError(
            f"{name} must be finite, got {len(bad)} NaN or infinite values (as {array.dtype}), "
            f"the first at index {tuple(bad[0].tolist())}"
        )
    return array


TRIFLE = 2**24  # bytes that are never refused
_OWN_BYTES = 3 * 10**8  # of Python, the libraries and the compiled kernels
_budget: ContextVar[tuple[float, int]] = ContextVar("memory_budget", default=(math.inf, 0))


def require_memory(job: str, needed_bytes: float, cure: str) -> None:
    """Refuse a job that needs more memory than this process can get."""
    if needed_bytes < TRIFLE:
        return
    if needed_bytes <= free_memory():
        return
    release_memory()
    if needed_bytes > (free := free_memory()):
        raise lack_of_memory(job, needed_bytes, free, cure)


def lack_of_memory(job: str, needed_bytes: float, free: float, cure: str) -> ValueError:
    place = "" if budget_bytes() == math.inf else " within memory_gb (--memory-gb)"
    needed, free = needed_bytes / 1e9, max(free, 0) / 1e9
    return ValueError(f"{job} needs about {needed:,.2f} GB of memory, and {free:,.2f} GB is free{place}; {cure}")


@contextmanager
def memory_budget(gigabytes: float | None) -> Iterator[None]:
    """Let the process grow to this size in the block. What a host program holds already does not count."""
    import psutil

    hosts = max(psutil.Process().memory_info().rss - _OWN_BYTES, 0)
    token = _budget.set((math.inf if gigabytes is None else 1e9 * gigabytes, hosts))
    try:
        yield
    finally:
        _budget.reset(token)


def budget_bytes() -> float:
    return _budget.get()[0]


def free_memory() -> int:
    """Bytes left under the tightest of the machine's, the container's and the process's limits, and the budget."""
    import psutil

    process = psutil.Process()
    used = process.memory_info()
    room = [psutil.virtual_memory().available, sum(_budget.get()) - used.rss]
    if sys.platform == "linux":
        for limit, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            allowed = process.rlimit(limit)[0]
            if allowed != psutil.RLIM_INFINITY:
                room.append(allowed - taken)
        room.append(_cgroups.memory_left(used.rss))
    return int(max(0, min(room)))


def release_memory() -> None:
    """Hand freed memory back to the system. glibc keeps it in pieces, which the next slab's arrays may not fit."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
