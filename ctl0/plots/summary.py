"""How a result shows itself in a notebook."""

import base64
import html
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .._checks import Array
from .figure import new_figure, to_png
from .images import grey_range

# Jupyter typesets whatever stands between dollar signs, except under these classes.
NO_MATH = "tex2jax_ignore mathjax_ignore"
_LONGEST_FACT = 60  # characters; a stored mask is far longer
# Each axis is drawn to scale, but within these shares of a slice's longer side.
_THINNEST, _THICKEST = 0.15, 1.0


def summary_png(image: Array, title: str) -> bytes:
    """Draw the image, or three cuts of a volume, with the grey scale."""
    if image.ndim == 3 and len(image) > 1:
        return to_png(three_cuts(image, title))
    image = image.reshape(image.shape[-2:])
    low, high = grey_range(image)
    figure = new_figure(4.6, 3.9)
    axes = figure.subplots()
    figure.colorbar(axes.imshow(image, cmap="gray", vmin=low, vmax=high), label="attenuation")
    axes.set_title(title)
    return to_png(figure)


def three_cuts(volume: Array, title: str) -> Figure:
    """Cut through the middle at right angles. The two cuts across the rows lie beside the axes that they share."""
    size = max(volume.shape[1:])
    row, y, x = (side // 2 for side in volume.shape)
    cuts = volume[row], volume[:, :, x].T, volume[:, y]
    # The rows that a stopped run did not reach are NaN.
    values = np.concatenate([cut[np.isfinite(cut)] for cut in cuts])
    low, high = grey_range(values if values.size else np.zeros(1))
    thickness, height, width = np.clip(np.divide(volume.shape, size), _THINNEST, _THICKEST).tolist()
    figure = new_figure(1.8 + 3.2 * (width + thickness), 1.4 + 3.2 * (height + thickness))
    (flat, side), (front, corner) = figure.subplots(
        2, 2, sharex="col", sharey="row", width_ratios=(width, thickness), height_ratios=(height, thickness)
    )
    for axes, cut, name in zip(
        (flat, side, front), cuts, (f"{title}, row {row}", f"x = {x}", f"y = {y}"), strict=True
    ):
        greys = axes.imshow(cut, cmap="gray", vmin=low, vmax=high, aspect="auto")
        axes.set_title(name, fontsize="medium")
    for axes, aspect in (flat, height / width), (side, height / thickness), (front, thickness / width):
        axes.set_box_aspect(aspect)
    flat.set_ylabel("y")
    front.set(xlabel="x", ylabel="row")
    side.set_xlabel("row")
    side.tick_params(labelbottom=True)
    for axis in (side.xaxis, front.yaxis):
        axis.set_major_locator(MaxNLocator(2, integer=True))
    corner.remove()
    figure.colorbar(greys, ax=side, label="attenuation", fraction=0.5, aspect=25)
    return figure


def summary_html(png: bytes, facts: Mapping[str, Any], notes: Iterable[str]) -> str:
    """Set the picture beside how it was made."""
    lines = [
        f"{name}: {value:.3g}" if isinstance(value, float) else f"{name}: {value!s:.{_LONGEST_FACT}}"
        for name, value in facts.items()
    ]
    text = "<br>".join(map(html.escape, [*lines, *notes]))
    return (
        f'<div class="{NO_MATH}" style="display:flex; flex-wrap:wrap; gap:1em; align-items:center">'
        f'<img alt="The reconstruction" src="data:image/png;base64,{base64.b64encode(png).decode()}">'
        f'<div style="flex:1 1 16em">{text}</div></div>'
    )
