"""The tuner's pictures and curves. Each is drawn as cheaply as it can be, since all are redrawn as it solves."""

import html
import io

import ipywidgets as widgets
import numpy as np
from matplotlib import colormaps
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from PIL import Image

from .._checks import Array
from .worker import Turn

STALE = "ctl0-stale"  # the CSS class of what shows earlier settings

_SIDE = 280
_MAX_PIXELS = 2 * _SIDE


def _png(picture: Image.Image) -> bytes:
    buffer = io.BytesIO()
    picture.save(buffer, "png", compress_level=1)
    return buffer.getvalue()


class Picture(widgets.VBox):
    """An array under a title. Both are cells of the grid around, so pictures stay level when a title wraps."""

    def __init__(self, colours: str = "gray") -> None:
        self._palette = colormaps[colours](np.arange(256), bytes=True)[:, :3].tobytes()
        self.title = widgets.HTML()
        self.title.add_class("ctl0-title")
        blank = _png(Image.new("LA", (8, 1)))
        self.image = widgets.Image(value=blank, layout={"width": "100%", "margin": "0"})
        super().__init__([self.title, self.image], layout={"display": "contents"})

    def show(self, title: str, values: Array, low: float, high: float) -> None:
        levels = np.clip((values - low) / (high - low) * 256, 0, 255).astype(np.uint8)
        picture = Image.fromarray(levels)
        # Small images grow by whole pixels, so that the browser blurs nothing that the solver kept sharp.
        side = max(values.shape)
        zoom = _MAX_PIXELS / side if side > _MAX_PIXELS else -(-_SIDE // side)
        size = max(1, round(zoom * picture.width)), max(1, round(zoom * picture.height))
        picture = picture.resize(size, Image.Resampling.BOX if zoom < 1 else Image.Resampling.NEAREST)
        picture.putpalette(self._palette)
        self.title.value, self.image.value = html.escape(title), _png(picture)


class Curves(widgets.Image):
    """A line profile beside the convergence curve."""

    def __init__(self, has_reference: bool) -> None:
        super().__init__(value=_png(Image.new("LA", (8, 1))), layout={"width": "100%", "margin": "0"})
        figure = Figure(figsize=(9.6, 2.3), dpi=100)
        self._canvas = FigureCanvasAgg(figure)
        margins = {"left": 0.07, "right": 0.99, "bottom": 0.2, "top": 0.87, "wspace": 0.2}
        self._profile, self._convergence = figure.subplots(1, 2, width_ratios=(3, 2), gridspec_kw=margins)
        colours = {"FBP": "0.7", **({"truth": "k"} if has_reference else {}), "image": "C1"}
        self._lines = {
            name: self._profile.plot([], [], color=colour, linewidth=1, label=name)[0]
            for name, colour in colours.items()
        }
        self._profile.legend(loc="lower left", bbox_to_anchor=(0, 0.97), ncols=3, frameon=False)
        (self._change,) = self._convergence.plot([], [], color="C0")
        (self._tol,) = self._convergence.plot([], [], "k--", linewidth=1, label="tol")
        self._convergence.legend(loc="lower right", bbox_to_anchor=(1, 0.97), frameon=False)
        self._convergence.set(xlabel="iteration", ylabel="change")
        # Exponents on a plain axis: a log axis typesets its labels, which is slow and not thread-safe.
        self._convergence.yaxis.set_major_formatter("1e{x:.0f}")
        for axis in (self._profile.xaxis, self._convergence.xaxis, self._convergence.yaxis):
            axis.set_major_locator(MaxNLocator(4, integer=True))
        self._profile.yaxis.set_major_locator(MaxNLocator(3))

    def show(self, profiles: dict[str, Array], y: int, changes: Array, tol: float | None, turn: Turn) -> None:
        """Give up part-way if the `turn` is over: Matplotlib is slow enough to hold up the next picture."""
        for name, values in profiles.items():
            self._lines[name].set_data(np.arange(len(values)), values)
        self._profile.set_xlabel(f"x, along the line y = {y}")
        exponents = np.log10(np.where(changes > 0, changes, np.nan))
        self._change.set_data(np.arange(1, len(changes) + 1), exponents)
        self._tol.set_data(([0, max(len(changes), 1)], [np.log10(tol)] * 2) if tol else ([], []))
        self._convergence.set_visible(tol is not None)
        for axes in (self._profile, self._convergence):
            axes.relim()
            axes.autoscale()
        low, high = self._convergence.get_ylim()
        self._convergence.set_ylim(np.floor(low), np.ceil(high))
        figure, renderer = self._canvas.figure, self._canvas.get_renderer()
        for artist in (figure.patch, *figure.axes):
            artist.draw(renderer)
            turn.check()
        picture = _png(Image.fromarray(np.asarray(self._canvas.buffer_rgba())).convert("RGB"))
        with turn.held():
            self.value = picture
            self.remove_class(STALE)
