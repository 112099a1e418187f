"""Tell how far a run has come: as a bar where someone watches, and as a plain line now and then in a log."""

import sys
import threading
import time
from types import TracebackType
from typing import Self

from tqdm.auto import tqdm

from ..._progress import is_watched

_SECONDS_TO_REDRAW, _SECONDS_TO_A_LINE = 1.0, 20.0


def in_words(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.2g} s"
    return f"{seconds / 60:.1f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


class Progress:
    """A thread of its own does the telling, so a step that cannot count its work still shows that it is alive."""

    def __init__(self, is_wanted: bool) -> None:
        self.is_wanted = is_wanted
        self._lock, self._over = threading.Lock(), threading.Event()
        self._bar = tqdm(bar_format="{desc}", leave=False) if is_wanted and is_watched() else None
        self._thread = threading.Thread(target=self._keep_telling, daemon=True) if is_wanted else None
        self.begin("opening the scan")

    def __enter__(self) -> Self:
        if self._thread:
            self._thread.start()
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: TracebackType | None) -> None:
        self._over.set()
        if self._thread:
            self._thread.join()
        if self._bar is not None:
            self._bar.close()

    def begin(self, step: str, unit: str = "", done: int = 0, total: int = 0) -> None:
        """Without a `total`, only the time is told."""
        with self._lock:
            self._step, self._unit, self._total = step, unit, total
            self._began, self._at_first, self._done = time.monotonic(), done, float(done)
        self._redraw()

    def advance(self, count: float) -> None:
        """Any thread may call this."""
        with self._lock:
            self._done += count

    def say(self, line: str) -> None:
        tqdm.write(f"ctl0: {line}", file=sys.stderr)  # above any bar
        sys.stderr.flush()

    def __str__(self) -> str:
        with self._lock:
            seconds, gained = time.monotonic() - self._began, self._done - self._at_first
            parts = [f"{int(self._done + 1e-6)} of {self._total} {self._unit}"] * bool(self._total)
            parts.append(f"{in_words(round(seconds))} so far")
            if self._total and gained > 0:
                parts.append(f"about {in_words(round(max(self._total - self._done, 0) * seconds / gained))} left")
            return f"{self._step}: {', '.join(parts)}"

    def _redraw(self) -> None:
        if self._bar is not None:
            self._bar.bar_format = "{desc} {bar}" if self._total else "{desc}"
            self._bar.total, self._bar.n = self._total or 1, min(self._done, self._total)
            self._bar.set_description_str(str(self))

    def _keep_telling(self) -> None:
        while not self._over.wait(_SECONDS_TO_A_LINE if self._bar is None else _SECONDS_TO_REDRAW):
            if self._bar is None:
                self.say(str(self))
            self._redraw()
