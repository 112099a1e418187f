"""Curves that compare methods."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from .._checks import Array
from .figure import literal, new_figure


def plot_psnr_against_lam(curves: Mapping[str, tuple[Array, Array]], levels: Mapping[str, float]) -> Figure:
    """Draw each method's ``(lam, psnr)`` with its best point ringed, and a level for those without a λ."""
    figure = new_figure(7.5, 4)
    axes = figure.subplots()
    lines = []
    for lam, psnr in curves.values():
        lines += axes.plot(lam, psnr, ".-")
        axes.plot(
            lam[psnr.argmax()], psnr.max(), "o", markersize=10, fillstyle="none", color=lines[-1].get_color()
        )
    every_lam = np.concatenate([lam for lam, _ in curves.values()])
    axes.set(xlabel="λ", ylabel="PSNR (dB)", xscale="log" if every_lam.min() > 0 else "linear")
    axes.grid(alpha=0.3)
    _legend(figure, lines + _levels(axes, levels, len(lines)), [*curves, *levels])
    return figure


def plot_convergence(traces: Mapping[str, tuple[np.recarray, Array]], levels: Mapping[str, float]) -> Figure:
    """Draw each method's history and its PSNR, which is NaN where it was not scored."""
    figure = new_figure(10, 6)
    grid = figure.subplots(2, 2, sharex="col", sharey="row")
    lines = []
    for history, psnr in traces.values():
        scored = ~np.isnan(psnr)
        for (above, below), clock in zip(grid.T, (history.iteration, history.seconds), strict=True):
            (line,) = above.plot(clock, history.objective)
            below.plot(clock[scored], psnr[scored])
        lines.append(line)
    positive = all(history.objective.min() > 0 for history, _ in traces.values())
    grid[0, 0].set(ylabel="objective", yscale="log" if positive else "linear")
    grid[1, 0].set(ylabel="PSNR (dB)", xlabel="iteration", xscale="log")
    grid[1, 1].set(xlabel="seconds of iterating", xscale="log")
    for axes in grid.flat:
        axes.grid(alpha=0.3)
    _levels(grid[1, 1], levels, len(lines))
    _legend(figure, lines + _levels(grid[1, 0], levels, len(lines)), [*traces, *levels])
    return figure


def _levels(axes: Axes, levels: Mapping[str, float], colours_used: int) -> list[Line2D]:
    return [
        axes.axhline(level, linestyle="--", linewidth=1, color=f"C{colour}")
        for colour, level in enumerate(levels.values(), start=colours_used)
    ]


def _legend(figure: Figure, lines: list[Line2D], labels: list[str]) -> None:
    # The texts are set afterwards, because older Matplotlibs drop a label that starts with "_".
    legend = figure.legend(lines, ["label"] * len(lines), loc="outside right upper", frameon=False)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set_text(literal(label))
