"""Curves that compare methods."""

import itertools
from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from .._checks import Array
from .figure import literal, new_figure

_DASHES = ("-", "--", "-.", ":")


def plot_psnr_against_lam(curves: Mapping[str, Mapping[str, Array]], levels: Mapping[str, float]) -> Figure:
    """Draw each method's ``(lam, psnr)`` with its best point ringed, and a level for those without a λ.

    A method's curves share its colour, and their keys go after its name.
    """
    figure = new_figure(7.5, 4)
    axes = figure.subplots()
    lines, labels = [], []
    for colour, (method, variants) in enumerate(curves.items()):
        for dashes, (suffix, (lam, psnr)) in zip(itertools.cycle(_DASHES), variants.items()):
            lines += axes.plot(lam, psnr, marker=".", linestyle=dashes, color=f"C{colour}")
            axes.plot(lam[psnr.argmax()], psnr.max(), "o", markersize=10, fillstyle="none", color=f"C{colour}")
            labels.append(method + suffix)
    least_lam = min(lam.min() for variants in curves.values() for lam, _ in variants.values())
    axes.set(xlabel="λ", ylabel="PSNR (dB)", xscale="log" if least_lam > 0 else "linear")
    axes.grid(alpha=0.3)
    _legend(figure, lines + _levels(axes, levels, len(curves)), [*labels, *levels])
    return figure


def plot_convergence(traces: Mapping[str, Array], levels: Mapping[str, float]) -> Figure:
    """Draw each method's ``objective`` and ``psnr``, where they are not NaN, by ``iteration`` and ``seconds``."""
    figure = new_figure(10, 6)
    grid = figure.subplots(2, 2, sharex="col", sharey="row")
    lines = []
    for trace in traces.values():
        scored = trace[~np.isnan(trace["psnr"])]
        for (above, below), clock in zip(grid.T, ("iteration", "seconds"), strict=True):
            (line,) = above.plot(trace[clock], trace["objective"])
            below.plot(scored[clock], scored["psnr"], marker="o" if len(scored) == 1 else None)
        lines.append(line)
    positive = not any((trace["objective"] <= 0).any() for trace in traces.values())
    has_objective = any(np.isfinite(trace["objective"]).any() for trace in traces.values())
    grid[0, 0].set(ylabel="objective", yscale="log" if positive and has_objective else "linear")
    grid[1, 0].set(ylabel="PSNR (dB)", xlabel="iteration, with those of the start", xscale="log")
    grid[1, 1].set(xlabel="seconds, with the search and the start", xscale="log")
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
