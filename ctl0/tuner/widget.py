"""The tuner: a move of any control starts a solve, which draws as it goes."""

import threading
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import ipywidgets as widgets

from .. import _checks
from .._checks import Array
from ..pipeline.result import Reconstruction
from ..pipeline.runner import Iterate
from .controls import make_controls
from .display import Display
from .notebook_events import listen
from .python_line import PythonLine
from .session import SLIDERS, Report, Session
from .worker import Overtaken, Turn, Worker

_PICTURE_SECONDS = 0.1
_REPORT_SECONDS = 0.25
_CURVE_SECONDS = 1.0
_UNWATCHED = "since it was replaced or is no longer shown"


class _Pace:
    """Redraw at most every `interval`, and so that drawing takes no more than a fifth of the time."""

    def __init__(self, interval: float, first_after: float) -> None:
        self._interval, self._due = interval, time.perf_counter() + first_after

    def maybe(self, draw: Callable[[], None]) -> None:
        if (started := time.perf_counter()) >= self._due:
            draw()
            self._due = started + max(self._interval, 5 * (time.perf_counter() - started))


class _Request(Turn):
    """The work for one position of the controls, or for the opening while there are none."""

    def __init__(self, lock: threading.Condition, position: dict[str, Any]) -> None:
        super().__init__(lock)
        self.position = position
        self.stop_cause = ""
        self.line: Callable[[], str] | None = None
        self.outcome: Reconstruction | Exception | None = None
        self.is_over = False  # the last curve is drawn too


class Tuner(widgets.VBox):
    """What `tune` returns; make it the last line of a cell to see it."""

    def __init__(self, session: Session, reference: Array | None, row: int, line: PythonLine) -> None:
        self._session, self._reference, self._first_row, self._line = session, reference, row, line
        self._worker = Worker()
        # Moves come on the notebook's threads. This guards the request and all that is drawn.
        self._changed = threading.Condition()
        self._request = _Request(self._changed, {})
        self._controls: dict[str, Any] = {}
        self._opening_warnings: list[str] = []
        self._waiters, self._is_closed = 0, False
        self._panel = widgets.Box(layout={"flex_flow": "row wrap"})
        self._display = Display(reference is not None)
        # With a number for _view_count, the browser keeps it up to date.
        super().__init__([self._panel, self._display], layout={"max_width": "960px"}, _view_count=0)
        self.add_class("ctl0-tuner")
        self.observe(self._on_views, "_view_count")
        self._display.button.on_click(self._on_button)
        listen(self)
        self._start()

    @property
    def controls(self) -> dict[str, Any]:
        """The widgets by name: ``tuner.controls["lam"].value = 2`` is a move like any other.

        Waits for the search that says where they start.
        """
        if not self._controls:
            self._wait_for(lambda: bool(self._controls))
        return self._controls

    @property
    def result(self) -> Reconstruction:
        """The reconstruction for the controls as they stand. Waits for it, and raises its error, if any."""
        outcome = self._wait_for(lambda: False).outcome
        assert isinstance(outcome, Reconstruction)
        return outcome

    @property
    def code(self) -> str:
        """The line of Python that gives `result`. In a notebook it calls the data by your own variables."""
        line = self._wait_for(lambda: False).line
        assert line is not None
        return line()

    def close(self) -> None:
        """Stop solving, and remove the tuner from the notebook."""
        self._is_closed = True
        self._stop("since it was closed")
        super().close()

    def __repr__(self) -> str:
        return "Tuner(shows its sliders in a running notebook)"

    def _wait_for(self, is_enough: Callable[[], bool]) -> _Request:
        """Wait until the work is over, or `is_enough`. Work that was stopped earlier is taken up again."""
        with self._changed:
            if self._request.is_dropped and not self._is_closed:
                self._start()
            self._waiters += 1
            try:
                self._changed.wait_for(lambda: is_enough() or self._request.is_over or self._request.is_dropped)
            except KeyboardInterrupt:
                self._on_interrupt()
                raise
            finally:
                self._waiters -= 1
            request = self._request
            if is_enough():
                return request
        if request.is_dropped:
            raise RuntimeError(f"the tuner has no result for these settings: it stopped {request.stop_cause}")
        if isinstance(request.outcome, Exception):
            raise request.outcome
        return request

    def _start(self, change: object = None) -> None:
        with self._changed:
            if self._session.opening and not self._controls:
                self._add_controls()
            position = {name: control.value for name, control in self._controls.items()}
            self._request.is_dropped = True
            self._request = _Request(self._changed, position)
            self._display.show_wait(f"starting {position['method']}" if position else "opening")
            self._worker.submit(partial(self._answer, self._request))
            if position:
                self._hide_idle_controls(position["method"])
            self._changed.notify_all()

    def _stop(self, cause: str) -> None:
        with self._changed:
            request = self._request
            if request.outcome is None and not request.is_dropped:
                request.is_dropped, request.stop_cause = True, cause
                self._display.show_stop(cause)
                self._changed.notify_all()

    def _add_controls(self) -> None:
        self._controls = make_controls(self._session, self._first_row)
        self._hide_idle_controls(self._session.opening["method"])
        for control in self._controls.values():
            control.observe(self._start, "value")
        self._panel.children = list(self._controls.values())

    def _hide_idle_controls(self, method: str) -> None:
        shown = {name: self._session.has_effect(name, method) for name in SLIDERS}
        shown["row"] = self._session.footprint.grid.slices > 1
        for name, is_shown in shown.items():
            self._controls[name].layout.display = None if is_shown else "none"

    def _on_button(self, button: object) -> None:
        if self._request.is_dropped:
            self._start()
        else:
            self._stop("on request")

    def _on_views(self, change: Any) -> None:
        if not change.new:
            self._on_replaced()
        elif not change.old and self._request.stop_cause == _UNWATCHED:
            self._start()

    def _on_replaced(self) -> None:
        with self._changed:
            if not self._waiters:
                self._stop(_UNWATCHED)
                self._session.forget_run()  # ipywidgets keeps every widget alive, and a run is large

    def _on_interrupt(self) -> None:
        self._stop("by Interrupt")

    def _on_cell_ended(self) -> None:
        """The cell may have given the variables in the line of Python other values."""
        with self._changed:
            if self._request.line is not None and not self._is_closed:
                self._display.show_code(self._request.line())

    def _answer(self, request: _Request) -> None:
        try:
            with _checks.collected_warnings() as warnings:
                (self._solve if request.position else self._open)(request, warnings)
        except Overtaken:
            pass
        except Exception as error:
            self._session.forget_run()
            with self._changed:
                if not request.is_dropped:
                    request.outcome, request.line = error, None
                    self._display.show_error(error)
        finally:
            with self._changed:
                request.is_over = True
                self._changed.notify_all()

    def _reporter(self, request: _Request, warnings: list[str]) -> Report:
        pace, started = _Pace(_REPORT_SECONDS, 0), time.perf_counter()

        def show(task: str) -> None:
            seconds = time.perf_counter() - started
            self._display.show_wait(task + f", {seconds:.0f} s so far" * (seconds >= 1))
            self._display.show_warnings(self._opening_warnings + warnings)

        def report(task: str, step: int = 0) -> None:
            with request.held():
                if step:
                    pace.maybe(lambda: show(f"{task}: step {step} of the search"))
                else:
                    show(task)

        return report

    def _open(self, request: _Request, warnings: list[str]) -> None:
        try:
            if not self._session.opening:  # one that was stopped too late has ended well
                self._session.open(self._reporter(request, warnings))
        finally:
            self._opening_warnings += warnings  # an opening that is taken up again does not screen twice
        with request.held():
            self._start()

    def _solve(self, request: _Request, warnings: list[str]) -> None:
        display, position = self._display, request.position
        request.check()
        solve = self._session.solve_for(position, self._reporter(request, warnings))
        truth = None if self._reference is None else self._reference[position["row"]]
        with request.held():
            request.line = partial(self._line.of, solve.part, solve.stated)
            display.show_code(request.line())
        pictures, curves = _Pace(_PICTURE_SECONDS, 0), _Pace(_CURVE_SECONDS, _CURVE_SECONDS)

        def watch(iteration: int, iterate: Iterate) -> None:
            if iteration:
                solve.changes.append(iterate.change)
            else:
                solve.steps_of_the_start += 1
            request.check()
            progress = f"iteration {iteration}" if iteration else f"step {solve.steps_of_the_start} of the start"
            pictures.maybe(lambda: display.show_pictures(solve, iterate.image, truth, progress, False, request))
            curves.maybe(lambda: display.show_curves(solve, iterate.image, truth, position["profile"], request))

        result = solve.until(watch)
        with request.held():
            display.show_pictures(solve, result.image, truth, _summary(result), True, request)
            display.show_warnings(self._opening_warnings + warnings)
            request.outcome = result.row(solve.part.index or 0)
        display.show_curves(solve, result.image, truth, position["profile"], request)


def _summary(result: Reconstruction) -> str:
    seconds = f"{result.seconds:.2f} s"
    if not result.iterations:
        return f"{result.settings['method']}, a direct method · {seconds}"
    ending = "converged" if result.stop_reason == "converged" else "stopped by the iteration budget"
    return f"{result.iterations} iteration{'s' * (result.iterations > 1)} · {seconds} · {ending}"
