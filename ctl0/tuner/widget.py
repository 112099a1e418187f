"""The tuner: a move of any control starts a solve, which draws as it goes."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import ipywidgets as widgets

from .._checks import Array
from ..pipeline.result import Reconstruction
from ..pipeline.runner import Iterate
from .controls import make_controls, read_position
from .display import Display
from .session import SLIDERS, Session
from .worker import Worker

_PICTURE_SECONDS = 0.1
_CURVE_SECONDS = 1.0


class _Pace:
    """Redraw at most every `interval`, and so that drawing takes no more than a fifth of the time."""

    def __init__(self, interval: float, first_after: float) -> None:
        self._interval, self._due = interval, time.perf_counter() + first_after

    def maybe(self, draw: Callable[[], None]) -> None:
        if (started := time.perf_counter()) >= self._due:
            draw()
            self._due = started + max(self._interval, 5 * (time.perf_counter() - started))


class Tuner(widgets.VBox):
    """What `tune` returns; make it the last line of a cell to see it.

    Attributes
    ----------
    controls : dict
        The widgets by name: ``tuner.controls["lam"].value = 2`` is a move like any other.
    """

    def __init__(self, session: Session, reference: Array | None, row: int) -> None:
        self._session, self._reference = session, reference
        self._worker = Worker()
        self._outcome: tuple[Reconstruction, str] | Exception
        self._answered: dict[str, Any] | None = None
        self._is_closed = False
        self._display = Display(reference is not None)
        self.controls = make_controls(session, row)
        self._opening = {name: control.value for name, control in self.controls.items()}
        panel = widgets.Box(list(self.controls.values()), layout={"flex_flow": "row wrap"})
        super().__init__([panel, self._display], layout={"max_width": "960px"})
        for control in self.controls.values():
            control.observe(self._on_move, "value")
        self._on_move()

    @property
    def result(self) -> Reconstruction:
        """The reconstruction for the controls as they stand. Waits for it, and raises its error, if any."""
        return self._finished()[0]

    @property
    def code(self) -> str:
        """The line of Python that gives `result`, for data named as `tune`'s arguments are."""
        return self._finished()[1]

    def close(self) -> None:
        """Stop solving, and remove the tuner from the notebook."""
        self._is_closed = True
        self._worker.cancel()
        super().close()

    def __repr__(self) -> str:
        return "Tuner(shows its sliders in a running notebook)"

    def _finished(self) -> tuple[Reconstruction, str]:
        self._worker.wait()
        while self._answered is not self._asked:  # a browser's move can come on another thread
            if self._is_closed:
                raise RuntimeError("the tuner was closed before it had a result for these settings")
            self._worker.wait()
        if isinstance(self._outcome, Exception):
            raise self._outcome
        return self._outcome

    def _on_move(self, change: object = None) -> None:
        self._asked = position = read_position(self.controls, self._opening)
        self._worker.submit(partial(self._solve_or_explain, position))
        shown = {name: self._session.has_effect(name, position["method"]) for name in SLIDERS}
        shown["row"] = self._session.footprint.grid.slices > 1
        for name, is_shown in shown.items():
            self.controls[name].layout.display = None if is_shown else "none"

    def _solve_or_explain(self, position: dict[str, Any], overtaken: Callable[[], bool]) -> None:
        try:
            self._solve(position, overtaken)
        except Exception as error:
            self._answered, self._outcome = position, error
            self._session.forget_run()
            self._display.show_error(error)

    def _solve(self, position: dict[str, Any], overtaken: Callable[[], bool]) -> None:
        display, y = self._display, position["profile"]
        solve = self._session.solve_for(position)
        truth = None if self._reference is None else self._reference[position["row"]]
        pictures, curves = _Pace(_PICTURE_SECONDS, 0), _Pace(_CURVE_SECONDS, _CURVE_SECONDS)

        def watch(iteration: int, iterate: Iterate) -> bool:
            if iteration:
                solve.changes.append(iterate.change)
            progress = f"solving… iteration {iteration}" if iteration else "solving… the start"
            pictures.maybe(lambda: display.show_pictures(solve, solve.shown(iterate.image), truth, progress))
            curves.maybe(lambda: display.show_curves(solve, solve.shown(iterate.image), truth, y, overtaken))
            return overtaken()

        result = solve.until(watch)
        if overtaken():
            return
        code = self._session.code(position, result.settings)
        self._answered, self._outcome = position, (result, code)
        ending = "converged" if result.stop_reason == "converged" else "stopped by the iteration budget"
        progress = f"{result.iterations} iterations · {result.seconds:.2f} s · {ending}"
        display.show_pictures(solve, result.image, truth, progress)
        display.show_code(code)
        display.show_curves(solve, result.image, truth, y, overtaken)
