"""What the tuner shows of a solve. A picture is either the one that the status describes, or faded."""

import html
from collections.abc import Iterable

import ipywidgets as widgets
import numpy as np

from .._checks import Array
from ..metrics import psnr
from ..plots.images import ERROR_COLOURS, error_limit, grey_range
from .panels import STALE, Curves, Picture
from .session import Solve
from .worker import Turn

# The error map spans this share of the grey scale, whatever the sliders do, so that it can be seen to fade.
_ERROR_SPAN = 0.1
_RESIDUAL_DEVIATIONS = 4
# Fading takes a moment, so that a quick solve does not flicker while a slider is dragged.
_STYLE = f"""<style>
.{STALE} {{ opacity: 0.25; transition: opacity 0.15s 0.1s }}
.ctl0-tuner .widget-html > .widget-html-content {{ line-height: 1.4 }}
.ctl0-title {{ align-self: end }}
.ctl0-complaint {{ color: crimson }}
.ctl0-code code {{ display: block; white-space: normal; overflow-wrap: anywhere; user-select: all }}
</style>"""


class Display(widgets.VBox):
    """A line of status with its button, any warnings, four pictures, two curves, and the line of Python."""

    def __init__(self, has_reference: bool) -> None:
        self.status = widgets.HTML(layout={"flex": "1 1 0"})
        self.button = widgets.Button(description="stop", layout={"width": "80px"})
        self.warnings, self.code = widgets.HTML(), widgets.HTML(layout={"min_height": "4.2em"})
        self.image, self.fbp, self.misfit, self.residual = Picture(), Picture(), Picture(ERROR_COLOURS), Picture()
        grid = {"grid_template_rows": "auto auto", "grid_auto_columns": "minmax(0, 1fr)", "grid_gap": "0 6px"}
        self.pictures = widgets.GridBox(
            [self.image, self.fbp, self.misfit, self.residual],
            layout=grid | {"grid_auto_flow": "column", "align_items": "flex-start"},
        )
        self.curves = Curves(has_reference)
        for name in ("status", "button", "warnings", "pictures", "image", "code"):
            getattr(self, name).add_class(f"ctl0-{name}")
        self._caption: tuple[str, str] | None = None  # the score and the progress, unless the pictures are stale
        heading = widgets.HBox([self.status, self.button], layout={"align_items": "center"})
        style = widgets.HTML(_STYLE, layout={"display": "none"})
        super().__init__([style, heading, self.warnings, self.pictures, self.curves, self.code])

    def _show_status(self, status: str, button: str | None) -> None:
        if self._caption is None and self.image.title.value:
            status += " (the faded pictures are out of date)"
        self.status.value = status
        self.button.description = button or self.button.description
        self.button.layout.visibility = None if button else "hidden"

    def _fade(self) -> None:
        self._caption, self.code.value = None, ""
        self.pictures.add_class(STALE)
        self.curves.add_class(STALE)

    def show_wait(self, task: str) -> None:
        self._fade()
        self._show_status(f"<b>{html.escape(task)}…</b>", "stop")

    def show_stop(self, cause: str) -> None:
        status = f"<b>stopped</b> {cause}"
        if self._caption is not None:
            status += " · unfinished, with {} at {}".format(*self._caption)
        self._show_status(status, "go on")

    def show_error(self, error: Exception) -> None:
        self._fade()
        message = html.escape(f"{type(error).__name__}: {error}")
        self._show_status(f'<b style="color:crimson">{message}</b>', None)

    def show_warnings(self, messages: Iterable[str]) -> None:
        self.warnings.value = "<br>".join(
            f"<b>warning:</b> {html.escape(each)}" for each in dict.fromkeys(messages)
        )

    def show_code(self, code: str) -> None:
        self.code.value = f"<code>{html.escape(code, quote=False)}</code>"

    def show_pictures(
        self, solve: Solve, solved: Array, truth: Array | None, progress: str, is_final: bool, turn: Turn
    ) -> None:
        """`solved` is the image, or the whole slab about it."""
        image = solve.shown(solved)
        low, high = grey_range(image if truth is None else truth)
        misfit, residual = solve.residual.of(solved, solve.part.index or 0)
        span = _RESIDUAL_DEVIATIONS * float(residual.std()) or 1.0
        if truth is None:
            name, limit = "data residual (view, bin)", error_limit(np.ma.filled(misfit, 0))
        else:
            misfit = np.ma.array(image - truth)
            name, limit = "image − truth", _ERROR_SPAN * (high - low)
        if truth is None or np.ptp(truth) == 0:
            rms = np.sqrt(np.mean(np.square(misfit.compressed(), dtype=float))) if misfit.count() else 0
            score, fbp_score = f"RMS misfit {rms:.3g}", ""
        else:
            score, fbp_score = f"PSNR {psnr(image, truth):.2f} dB", f", {psnr(solve.fbp, truth):.2f} dB"
        with turn.held():
            self.image.show(f"image, grey from {low:.3g} to {high:.3g}", image, low, high)
            self.fbp.show(f"FBP{fbp_score}", solve.fbp, low, high)
            self.misfit.show(f"{name}, ±{limit:.2g}", np.ma.filled(misfit, 0), -limit, limit)
            self.residual.show(f"residual image, ±{span:.2g}", residual, -span, span)
            self.pictures.remove_class(STALE)
            self._caption = score, progress
            if is_final:
                self._show_status(f"<b>{score}</b> · {progress}", None)
            else:
                self._show_status(f"<b>{score}</b> · solving… {progress}", "stop")

    def show_curves(self, solve: Solve, solved: Array, truth: Array | None, y: int, turn: Turn) -> None:
        pictures = {"FBP": solve.fbp, "image": solve.shown(solved)} | ({} if truth is None else {"truth": truth})
        profiles = {name: picture[y] for name, picture in pictures.items()}
        self.curves.show(profiles, y, np.array(solve.changes), solve.tol, turn)
