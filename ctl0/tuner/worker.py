"""A background thread that only ever cares about the newest job."""

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager


class Overtaken(Exception):
    """Ends a job that nobody wants any more."""


class Turn:
    """One job's right to go on and to draw. Whoever drops it holds `lock`, so no drawing can come after that."""

    def __init__(self, lock: threading.Condition) -> None:
        self._lock = lock
        self.is_dropped = False

    def check(self) -> None:
        if self.is_dropped:
            raise Overtaken

    @contextmanager
    def held(self) -> Iterator[None]:
        with self._lock:
            self.check()
            yield


class Worker:
    """Run jobs one at a time, skipping those that a newer one has overtaken.

    The thread ends when it runs out of work, so an abandoned tuner leaves nothing behind.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._waiting: Callable[[], None] | None = None
        self._busy = False

    def submit(self, job: Callable[[], None]) -> None:
        with self._lock:
            self._waiting = job
            if not self._busy:
                threading.Thread(target=self._serve, name="ctl0-tuner", daemon=True).start()
                self._busy = True

    def _serve(self) -> None:
        while (job := self._take()) is not None:
            try:
                job()
            except Exception:
                logging.getLogger(__name__).exception("the tuner could not show its outcome")

    def _take(self) -> Callable[[], None] | None:
        with self._lock:
            job, self._waiting = self._waiting, None
            self._busy = job is not None
            return job
