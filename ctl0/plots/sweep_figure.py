"""The figure of ``ctl0 center``."""

import math

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from .._checks import Array
from .figure import literal, new_figure
from .images import grey_range

_PANEL_INCHES = 3.4
_MARK = "darkorange"


def plot_sweep(
    whole: Array, pixels: tuple[range, ...], parts: list[Array], labels: list[str], title: str
) -> Figure:
    """`parts` show the same `pixels` (y, x) of the slice, and the middle one is marked. All share a grey scale."""
    marked, (ys, xs) = len(parts) // 2, pixels
    columns = math.ceil(math.sqrt(len(parts)))
    rows = math.ceil(len(parts) / columns)
    figure = new_figure(_PANEL_INCHES * (columns + 1), (_PANEL_INCHES + 0.25) * rows + 0.3)
    figure.suptitle(literal(f"{title}: at the right centre, edges are single and have no tails"))
    grid = figure.add_gridspec(rows, columns + 1)

    overview = figure.add_subplot(grid[:, 0], title=f"--roi {ys.start}:{ys.stop},{xs.start}:{xs.stop}")
    low, high = grey_range(whole)
    overview.imshow(whole, cmap="gray", vmin=low, vmax=high)
    overview.add_patch(Rectangle((xs.start - 0.5, ys.start - 0.5), len(xs), len(ys), fill=False, edgecolor=_MARK))

    low, high = grey_range(np.array(parts))
    for index, (part, label) in enumerate(zip(parts, labels, strict=True)):
        axes = figure.add_subplot(grid[index // columns, 1 + index % columns], xticks=[], yticks=[])
        axes.imshow(part, cmap="gray", vmin=low, vmax=high)
        axes.set_title(f"--center {label}", fontweight="bold" if index == marked else "normal")
        if index == marked:
            axes.spines[:].set(color=_MARK, linewidth=4)
    return figure
