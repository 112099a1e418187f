"""Pictures side by side."""

import math
from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array
from ..metrics import psnr
from .figure import literal, new_figure

ERROR_COLOURS = "RdBu_r"

_ZOOM_COLOUR = "darkorange"
_PANEL_INCHES = 2.1


def grey_range(image: Array) -> tuple[float, float]:
    """Return limits for a grey scale that a few outlying pixels do not set."""
    for low, high in (np.percentile(image, [0.1, 99.9]), (image.min(), image.max())):
        if high > low:
            return float(low), float(high)
    return float(low), float(low + (abs(low) or 1))


def error_limit(error: Array) -> float:
    """Return the half-width of a colour scale about zero."""
    return float(np.percentile(np.abs(error), 99.5) or np.abs(error).max() or 1)


def plot_images(
    images: Mapping[str, object],
    *,
    reference: ArrayLike | None = None,
    zoom: tuple[int, int, int] | None = None,
) -> Figure:
    """Draw images side by side on one grey scale.

    Parameters
    ----------
    images : dict
        For each title, an image ``(y, x)`` or a result of `reconstruct`. The last one sets the grey
        scale where there is no reference.
    reference : array_like, optional
        The truth. It adds each image's PSNR, and a row of error maps on one scale.
    zoom : (int, int, int), optional
        Adds a row of enlargements of the square ``(top, left, side)``, in pixels.

    Returns
    -------
    matplotlib.figure.Figure
        It shows itself in a notebook; ``savefig`` writes it to a file.
    """
    if not isinstance(images, Mapping):
        raise TypeError(f"images must be a dict of titles and images, got {type(images).__name__}")
    if not images:
        raise ValueError("images is empty; it needs at least one title and image")
    truth = None if reference is None else _picture("reference", reference, None)
    panels = [(str(title), _picture(f"image {title!r}", image, truth)) for title, image in images.items()]
    low, high = grey_range(panels[-1][1] if truth is None else truth)
    if truth is not None:
        if np.ptp(truth):
            panels = [(f"{title}\n{psnr(image, truth):.2f} dB", image) for title, image in panels]
        panels.insert(0, ("truth", truth))
    square = None if zoom is None else _square(zoom, *np.min([image.shape for _, image in panels], 0).tolist())

    rows = 1 + (square is not None) + (truth is not None)
    figure = new_figure(_PANEL_INCHES * len(panels) + 0.9, _PANEL_INCHES * rows + 0.5)
    grid = figure.subplots(rows, len(panels), squeeze=False, subplot_kw={"xticks": [], "yticks": []})
    for column, (title, image) in zip(grid.T, panels, strict=True):
        column[0].set_title(literal(title), fontsize="medium")
        greys = column[0].imshow(image, cmap="gray", vmin=low, vmax=high)
        if square is not None:
            column[1].imshow(image, cmap="gray", vmin=low, vmax=high, interpolation="nearest")
            _enlarge(column[0], column[1], *square)
    figure.colorbar(
        greys, ax=grid[: 1 + (square is not None)], shrink=0.9, aspect=20 * (1 + bool(square)), pad=0.01
    )
    if truth is not None:
        errors = [image - truth for _, image in panels[1:]]
        # The middle method sets the scale, since a poor one would bleach all the others.
        limit = sorted(map(error_limit, errors))[math.floor(len(errors) / 2)]
        grid[-1, 0].set_axis_off()
        for axes, error in zip(grid[-1, 1:], errors, strict=True):
            colours = axes.imshow(error, cmap=ERROR_COLOURS, vmin=-limit, vmax=limit)
        figure.colorbar(colours, ax=grid[-1], label="image − truth", extend="both", shrink=0.9, pad=0.01)
    return figure


def _picture(name: str, value: object, truth: Array | None) -> Array:
    shape = None if truth is None else truth.shape
    image = _checks.real_array(name, getattr(value, "image", value), shape=shape)
    if image.ndim != 2:
        raise ValueError(f"{name} must have the axes (y, x), got shape {image.shape}; pick one row of a volume")
    return image


def _square(zoom: tuple[int, int, int], height: int, width: int) -> tuple[int, int, int]:
    if np.shape(zoom) != (3,):
        raise ValueError(f"zoom must be (top, left, side) in pixels, got {zoom!r}")
    side = _checks.integer("the side of zoom", zoom[2], at_most=min(height, width))
    top, left = (
        _checks.integer("the corner of zoom", at, at_least=0, at_most=size - side)
        for at, size in ((zoom[0], height), (zoom[1], width))
    )
    return top, left, side


def _enlarge(whole: Axes, part: Axes, top: int, left: int, side: int) -> None:
    whole.add_patch(Rectangle((left - 0.5, top - 0.5), side, side, fill=False, edgecolor=_ZOOM_COLOUR))
    part.set(xlim=(left - 0.5, left + side - 0.5), ylim=(top + side - 0.5, top - 0.5))
    part.spines[:].set_color(_ZOOM_COLOUR)
