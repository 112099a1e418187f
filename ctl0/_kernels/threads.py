"""Spread a kernel's outer loop over plain Python threads.

Numba's own threading layers each abort or hang either after a fork or under calls from several
threads. Kernels release the GIL, so ordinary threads do the same work and survive both.
"""

import math
import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from queue import SimpleQueue
from typing import Any

import numpy as np

from .. import _cgroups

# Waking a thread takes tens of microseconds, so a share must take longer than that.
_MIN_SHARE_NS = 150_000
_LEAST_FOR_FFT_THREADS = 2**19  # values

_limit: ContextVar[int | None] = ContextVar("thread_limit", default=None)


def thread_count() -> int:
    """The innermost `limit_threads`, else ``CTL0_NUM_THREADS``, else the CPUs this process may use."""
    if (limit := _limit.get()) is not None:
        return limit
    if setting := os.environ.get("CTL0_NUM_THREADS", "").strip():
        if not setting.isdecimal() or int(setting) < 1:
            raise ValueError(f"CTL0_NUM_THREADS must be a positive integer, got {setting!r}")
        return int(setting)
    cpus = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    # More threads than a container's quota would spend it early, and then all stand still.
    return max(1, math.ceil(min(cpus, _cgroups.cpu_quota())))


def fft_workers(size: int) -> int:
    """The threads that SciPy should take for transforms of so many values."""
    return thread_count() if size >= _LEAST_FOR_FFT_THREADS else 1


@contextmanager
def limit_threads(count: int) -> Iterator[None]:
    """Use `count` threads for the kernels that the current thread calls inside the block."""
    token = _limit.set(count)
    try:
        yield
    finally:
        _limit.reset(token)


class _Share:
    """A range of one kernel call. Whoever takes it from the queue runs it."""

    def __init__(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        self.function, self.arguments = function, arguments
        self.error: BaseException | None = None
        self.running = threading.Lock()
        self.running.acquire()


class _Pool:
    def __init__(self) -> None:
        self.calls: SimpleQueue[deque[_Share]] = SimpleQueue()
        self.size = 0

    def offer(self, waiting: deque[_Share], wanted: int) -> None:
        while self.size < wanted:
            self.size += 1
            threading.Thread(target=self._serve, name="ctl0-kernel", daemon=True).start()
        for _ in range(wanted):
            self.calls.put(waiting)

    def _serve(self) -> None:
        while True:
            _run_waiting(self.calls.get())


def _run_waiting(waiting: deque[_Share]) -> None:
    while True:
        try:
            share = waiting.popleft()
        except IndexError:
            return
        try:
            share.function(*share.arguments)
        except BaseException as error:  # raised again in the calling thread
            share.error = error
        finally:
            share.running.release()


_pool = _Pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.__init__)  # type: ignore[misc]  # threads do not survive a fork


def in_parallel(
    function: Callable[..., Any], count: int, *arguments: Any, cost_ns: float, shares_each: int = 1
) -> None:
    """Call ``function(*arguments, start, stop)`` on ranges that together cover ``range(count)``.

    `cost_ns` is the rough time of the whole on one thread. The result for an index must not depend
    on the range that it falls in; so a sum is stored by index, and added up by the caller. Where a range
    costs nothing to set up, several `shares_each` let a quick core take over from a slow one.
    """
    most = min(count, int(cost_ns / _MIN_SHARE_NS))
    threads = min(most, thread_count()) if most > 1 else 1
    if threads == 1:
        function(*arguments, 0, count)
        return
    parts = threads * max(1, min(shares_each, most // (2 * threads)))
    edges = [count * part // parts for part in range(parts + 1)]
    shares = [_Share(function, (*arguments, edges[part], edges[part + 1])) for part in range(1, parts)]
    waiting = deque(shares)
    _pool.offer(waiting, threads - 1)
    try:
        function(*arguments, 0, edges[1])
    finally:
        # The caller takes what no thread has begun, so a busy pool delays nobody.
        _run_waiting(waiting)
        for share in shares:
            share.running.acquire()
    for share in shares:
        if share.error is not None:
            raise share.error


def assign(target: Any, source: Any) -> None:
    """``target[:] = source``, for an array of the same shape or a number. NumPy copies without the GIL."""

    def copy(start: int, stop: int) -> None:
        target[start:stop] = source[start:stop] if isinstance(source, np.ndarray) else source

    in_parallel(copy, len(target), cost_ns=0.5 * target.size)


def for_each(work: Callable[[Any], Any], items: Sequence[Any], *, cost_ns: float = 1e12) -> list[Any]:
    """Return ``work(item)`` of each item.

    Each thread takes whole items, which spares it the waits within one. Only spare threads share an item.
    """
    if len(items) == 1:
        return [work(items[0])]
    if (threads := thread_count()) < len(items) < 2 * threads:  # most threads would idle in the second round
        first, second = (for_each(work, part, cost_ns=cost_ns / 2) for part in (items[:threads], items[threads:]))
        return first + second
    results: list[Any] = [None] * len(items)
    threads_each = max(1, threads // max(1, len(items)))

    def run(start: int, stop: int) -> None:
        with limit_threads(threads_each):
            for index in range(start, stop):
                results[index] = work(items[index])

    in_parallel(run, len(items), cost_ns=cost_ns, shares_each=len(items))
    return results
