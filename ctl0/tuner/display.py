"""What the tuner shows of a solve."""

import html
from collections.abc import Callable

import ipywidgets as widgets
import numpy as np

from .._checks import Array
from ..metrics import psnr
from ..operators.projector import Projector
from ..plots.images import ERROR_COLOURS, error_limit, grey_range
from .panels import Curves, Picture
from .session import Solve

# The error map spans this share of the grey scale, whatever the sliders do, so that it can be seen to fade.
_ERROR_SPAN = 0.1


class Display(widgets.VBox):
    """A line of status, three pictures, two curves, and the line of Python."""

    def __init__(self, has_reference: bool) -> None:
        self.status, self.code = widgets.HTML("solving…"), widgets.HTML()
        self.image, self.fbp, self.misfit = Picture(), Picture(), Picture(ERROR_COLOURS)
        self.curves = Curves(has_reference)
        self.status.add_class("ctl0-status")
        self.image.add_class("ctl0-image")
        self.code.add_class("ctl0-code")
        super().__init__([self.status, widgets.HBox([self.image, self.fbp, self.misfit]), self.curves, self.code])

    def show_pictures(self, solve: Solve, image: Array, truth: Array | None, progress: str) -> None:
        low, high = grey_range(image if truth is None else truth)
        self.image.show(f"image, grey from {low:.3g} to {high:.3g}", image, low, high)
        if truth is None:
            scan = solve.scan
            misfit = Projector(scan.geometry).forward(image) - scan.sinogram
            misfit = misfit if scan.ray_weights is None else misfit * (scan.ray_weights > 0)
            name, limit = "data residual (view, bin)", error_limit(misfit)
        else:
            name, misfit, limit = "image − truth", image - truth, _ERROR_SPAN * (high - low)
        self.misfit.show(f"{name}, ±{limit:.2g}", misfit, -limit, limit)
        if truth is None or np.ptp(truth) == 0:
            score, fbp_score = f"RMS misfit {np.sqrt(np.mean(np.square(misfit, dtype=float))):.3g}", ""
        else:
            score, fbp_score = f"PSNR {psnr(image, truth):.2f} dB", f", {psnr(solve.fbp, truth):.2f} dB"
        self.fbp.show(f"FBP{fbp_score}", solve.fbp, low, high)
        self.status.value = f"<b>{score}</b> · {progress}"

    def show_curves(
        self, solve: Solve, image: Array, truth: Array | None, y: int, overtaken: Callable[[], bool]
    ) -> None:
        pictures = {"FBP": solve.fbp, "image": image} | ({} if truth is None else {"truth": truth})
        profiles = {name: picture[y] for name, picture in pictures.items()}
        self.curves.show(profiles, y, np.array(solve.changes), solve.tol, overtaken)

    def show_code(self, code: str) -> None:
        style = "display:block; line-height:1.4; white-space:normal; user-select:all"
        self.code.value = f'<code style="{style}">{html.escape(code, quote=False)}</code>'

    def show_error(self, error: Exception) -> None:
        message = html.escape(f"{type(error).__name__}: {error}")
        self.status.value = f'<b style="color:crimson">{message}</b> (the pictures are out of date)'
        self.code.value = ""
