"""The paper's compressive sensing experiment (section 4.1)."""

import itertools
import os
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .. import _checks
from .._progress import tqdm
from ..optimize.minimizing import SOLVERS
from .markup import HTML, LATEX, MARKDOWN, Grid, Markup
from .sensing_path import MATRICES, CachedLeastSquares, draw_problem, follow_path

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SMALLEST = 128  # the truth then has one nonzero
_CASE = ["matrix", "size", "method"]
_SCORES = {"iterations": "{:.0f}", "seconds": "{:.3f}", "relative_error": "{:.5f}"}


class SensingResult:
    """What `sensing` measured. It prints as a Markdown table of means and deviations."""

    def __init__(self, rows: list[dict[str, Any]]) -> None:
        self._frame = pd.DataFrame(rows)

    def to_frame(self) -> pd.DataFrame:
        """One row for each ``matrix``, ``size``, ``trial`` and ``method``.

        ``iterations`` and ``seconds`` are totals over the ``path_length`` values of λ that were solved,
        ``exact_lams`` of which gave the true support. ``relative_error`` and ``exact_support`` are
        those at the chosen ``lam``.
        """
        return self._frame.copy()

    def to_csv(self) -> str:
        """The rows of `to_frame`."""
        return self._frame.to_csv(index=False, lineterminator="\n")

    def to_markdown(self) -> str:
        return self._table(MARKDOWN)

    def to_latex(self) -> str:
        return self._table(LATEX)

    def _repr_html_(self) -> str:
        return self._table(HTML)

    __repr__ = to_markdown

    def _table(self, markup: Markup) -> str:
        rows = []
        for case, runs in self._frame.groupby(_CASE, sort=False):
            statistics = ["mean", "std"] if len(runs) > 1 else ["mean"]
            scores = [" ± ".join(map(form.format, runs[name].agg(statistics))) for name, form in _SCORES.items()]
            cells = [*map(str, case), *scores, f"{runs['exact_support'].sum()}/{len(runs)}"]
            rows.append([markup.escape(cell) for cell in cells])
        header = ["matrix", "n", "method", "iterations", "seconds", "relative error", "exact support"]
        caption = (
            "Mean ± deviation over the trials. Iterations and seconds are totals along the λ path; "
            "error and support are at the λ with the least extended BIC."
        )
        return markup.render(Grid(header, rows, "lrlrrrr", markup.escape(caption)))

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """Draw box plots of iterations, seconds and relative error, a row for each matrix and size.

        With `path` (.png, .pdf or .svg), save them too.
        """
        from ..plots.figure import new_figure, save_figure

        cases = self._frame.groupby(["matrix", "size"], sort=False)
        figure = new_figure(11, 0.3 + 2.2 * cases.ngroups)
        grid = figure.subplots(cases.ngroups, len(_SCORES), squeeze=False)
        for row, ((matrix, size), runs) in zip(grid, cases, strict=True):
            for axes, name in zip(row, _SCORES, strict=True):
                by_method = dict(iter(runs.groupby("method", sort=False)[name]))
                axes.boxplot(list(by_method.values()), tick_labels=list(by_method))
                axes.set(ylabel=name.replace("_", " "), ylim=(0, 1.08 * runs[name].max() or 1))
                axes.set_title(f"{matrix.capitalize()}, n = {size:,}", fontsize="medium")
                axes.tick_params("x", rotation=45 if len(by_method) > 4 else 0)
        if path is not None:
            save_figure(figure, path)
        return figure


def sensing(
    sizes: int | Iterable[int] = 1000,
    *,
    matrices: str | Iterable[str] = MATRICES,
    methods: str | Iterable[str] = ("nmapg", "niapg", "npiht", "vmepiht"),
    trials: int = 3,
    noise: float = 0.02,
    tol: float = 1e-5,
    seed: int = 0,
    progress: bool = False,
) -> SensingResult:
    """Recover sparse vectors from b = Ax + noise by minimising ½‖Ax − b‖² + λ‖x‖₀.

    A has m = ⌊n/4⌋ rows and unit columns, and x has ⌊m/32⌋ nonzeros of ±10^U(0, 1). Each solver
    starts from Aᵀb and goes down the 200 values of λ from ‖Aᵀb‖²∞ to 1e-10 of that, with warm starts,
    until the support exceeds m/16. λ is then chosen by the extended BIC, which does not see the truth.
    The paper's run is ``sensing([10_000, 18_000], trials=50)``.

    Parameters
    ----------
    sizes : int or list of int
        n, at least 128.
    matrices : "gaussian", "bernoulli" or both
    methods : str or list of str
        Any of `ctl0.optimize.minimize`'s, which run with the paper's parameters for this experiment.
    noise : float
        The noise's standard deviation.
    seed : int
        A trial's problem depends only on this, its matrix, its size and its number.
    """
    sizes = [_checks.integer("sizes", size, at_least=_SMALLEST) for size in _listed("sizes", sizes)]
    matrices = [_checks.choice("matrices", kind, MATRICES) for kind in _listed("matrices", matrices)]
    methods = [_checks.choice("methods", method, SOLVERS) for method in _listed("methods", methods)]
    noise, tol = _checks.number("noise", noise, at_least=0), _checks.number("tol", tol, above=0)
    seed, trials = _checks.integer("seed", seed, at_least=0), _checks.integer("trials", trials)
    _checks.require_memory(f"a size of {max(sizes):,}", 2 * max(sizes) ** 2, "choose a smaller size")

    def trial(kind: str, size: int, number: int) -> list[dict[str, Any]]:
        rng = np.random.default_rng([seed, MATRICES.index(kind), size, number])
        matrix, data, truth = draw_problem(kind, size, noise, rng)
        f, case = CachedLeastSquares(matrix, data), {"matrix": kind, "size": size, "trial": number}
        return [case | {"method": method} | follow_path(f, truth, method, tol) for method in methods]

    cases = list(itertools.product(matrices, sizes, range(trials)))
    with tqdm(cases, unit="trial", leave=False, disable=not _checks.flag("progress", progress)) as bar:
        trial(matrices[0], _SMALLEST, 0)  # compile off the clock
        return SensingResult([row for case in bar for row in trial(*case)])


def _listed(name: str, values: Any) -> list[Any]:
    """One value or several, without repeats."""
    values = list(values) if np.iterable(values) and not isinstance(values, str) else [values]
    if not values:
        raise ValueError(f"{name} is empty; it needs at least one value")
    return [value for index, value in enumerate(values) if value not in values[:index]]
