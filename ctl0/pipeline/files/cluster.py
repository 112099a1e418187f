"""Slabs on dask.distributed. Dask places them, and computes again those of a worker that is lost."""

import itertools
import logging
import os
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import CancelledError
from contextlib import closing, contextmanager, suppress
from functools import partial
from typing import TYPE_CHECKING

from ... import __version__
from ..._kernels.threads import limit_threads, thread_count
from .jobs import Job, Slab

if TYPE_CHECKING:
    from distributed import Client

# One slab that runs and one that waits keep a worker's thread busy, and bound what the cluster holds.
_SLABS_PER_THREAD = 2
_SHARE_OF_A_WORKER = 0.7  # of its memory; at 0.8 Dask pauses it
_USUAL_THREAD_BYTES = 8e9  # where no worker has joined yet, or none has a limit

_log = logging.getLogger("ctl0")


@contextmanager
def connect(scheduler: "str | Client") -> Iterator["Client"]:
    """Give a client for `scheduler`. One that the caller made stays open."""
    try:
        import distributed
    except ImportError:
        raise ModuleNotFoundError(
            "a scheduler needs dask.distributed, which is not installed; install ctl0 with its `cluster` extra"
        ) from None
    if isinstance(scheduler, distributed.Client):
        if scheduler.status != "running":
            raise ValueError(f"scheduler is a Client that is {scheduler.status}; it must be running")
        yield scheduler
        return
    if not isinstance(scheduler, str):
        raise TypeError(f"scheduler must be an address or a distributed.Client, got {type(scheduler).__name__}")
    try:
        port = distributed.comm.get_address_host_port(scheduler)[1] if "inproc:" not in scheduler else 1
    except ValueError:
        port = 0
    if not 0 < port < 2**16:
        raise ValueError(f"scheduler must be an address such as tcp://host:8786, got {scheduler!r}")
    try:
        client = distributed.Client(scheduler, set_as_default=False)
    except OSError as error:
        raise ConnectionError(
            f"no Dask scheduler answers at {scheduler}; start one with `dask scheduler`, or leave the option out"
        ) from error
    with closing(client):
        yield client


def memory_for_a_thread(client: "Client") -> float:
    """Bytes that each thread of the smallest worker can spend on its slab."""
    workers = client.scheduler_info()["workers"].values()
    shares = [each["memory_limit"] / each["nthreads"] for each in workers if each.get("memory_limit")]
    return _SHARE_OF_A_WORKER * min(shares) if shares else _USUAL_THREAD_BYTES


def run_slabs(client: "Client", job: Job, slabs: Iterator[range]) -> Generator[Slab, None, None]:
    """Yield the finished slabs as they come, in any order."""
    import distributed

    task = _task(job)
    arrivals = distributed.as_completed(loop=client.loop)
    flying: set[distributed.Future] = set()
    try:
        if not client.nthreads():
            _log.info("waiting for workers to join the scheduler")
        while True:
            # Workers come and go. With none, the waiting slabs make an adaptive cluster start some.
            room = _SLABS_PER_THREAD * max(1, sum(client.nthreads().values())) - len(flying)
            for rows in itertools.islice(slabs, max(0, room)):
                future = client.submit(task, rows.start, rows.stop, pure=False)
                flying.add(future)
                arrivals.add(future)
            if not flying:
                return
            future = next(arrivals)
            slab = future.result()
            flying.remove(future)
            future.release()
            yield slab
    except distributed.KilledWorker as error:
        raise ChildProcessError(
            "several workers died on the same slab; give each more memory, or fewer threads"
        ) from error
    except Exception as error:
        if client.status == "running" and not isinstance(error, CancelledError | distributed.comm.CommClosedError):
            raise  # from the slab itself
        raise ConnectionError("the Dask scheduler was lost, or the work was cancelled there") from error
    finally:
        for future in flying:
            with suppress(Exception):  # the scheduler may be gone
                future.release()


def _task(job: Job) -> Callable[[int, int], Slab]:
    """Return the function that workers call with a slab's first row and its end.

    Dask hangs on a task that it cannot unpickle. This one needs nothing of ctl0 for that: a nested function
    travels as its code, and the job as bytes. So the scheduler needs no ctl0, and a worker can say what it lacks.
    """
    import cloudpickle

    version, parcel = __version__, cloudpickle.dumps(partial(_on_worker, job))

    def slab(start: int, stop: int) -> "Slab":
        import importlib
        import pickle
        import sys

        try:
            found = getattr(importlib.import_module("ctl0"), "__version__", "of no known version")
            if found != version:
                raise ValueError(f"a worker has ctl0 {found}, and this run {version}; install the same on all")
            return pickle.loads(parcel)(range(start, stop))
        except ImportError as error:
            raise ModuleNotFoundError(
                f"a Dask worker cannot import {error.name or 'ctl0'} ({error}); install it for {sys.executable} "
                "on every worker, or start the workers from this environment"
            ) from None

    return slab


def _on_worker(job: Job, rows: range) -> Slab:
    # Dask already runs one slab on each of a worker's threads.
    with limit_threads(thread_count() if os.environ.get("CTL0_NUM_THREADS") else 1):
        try:
            return job.solve(rows)
        except FileNotFoundError as error:
            error.add_note("each worker must see the input and the output's folder at the same paths")
            raise
