"""From a comparison's summary to a table: which columns it has, and which cells are best."""

import itertools
import math
from typing import Any

import numpy as np
import pandas as pd

from .. import _checks
from .markup import Grid, Markup

CASE = ["phantom", "views", "noise"]

_HEADINGS = {"lam": "λ", "psnr": "PSNR", "ssim": "SSIM"}
_DECIMALS = {"seconds": 3, "iterations": 0, "psnr": 2, "ssim": 4}
_IN_CAPTION = {
    "phantom": "Phantom {}",
    "views": "{} views",
    "noise": "{} noise",
    "tol": "tol = {}",
    "lam": "λ = {}",
}
_COSTS = ("seconds", "iterations")
_NOTHING = "–"
_BUDGET_MARK = "†"


def format_table(summary: pd.DataFrame, description: str, markup: Markup, layout: str) -> str:
    """Write `summary`, which `Comparison.to_frame` made, in one format."""
    _checks.choice("layout", layout, ("long", "paper"))
    table = _Table(summary, markup)
    return markup.render(table.long(description) if layout == "long" else table.paper(description))


def _plain(name: str, value: Any) -> str:
    if isinstance(value, str):
        return value
    if math.isnan(value):
        return _NOTHING
    if name == "tol" and value:
        return np.format_float_scientific(value, precision=3, trim="-")
    return {"noise": f"{100 * value:g}%", "lam": f"{value:.4g}"}.get(name, f"{value:g}")


class _Table:
    def __init__(self, summary: pd.DataFrame, markup: Markup) -> None:
        self._summary, self._markup = summary, markup
        self._cases = [name for name in CASE if summary[name].nunique() > 1]
        self._swept = {
            name: summary.groupby([*CASE, "method"])[name].transform("nunique") > 1 for name in ("tol", "lam")
        }

    def long(self, description: str) -> Grid:
        """One row for each method and setting."""
        summary = self._summary
        keys = [*self._cases, "method", *(name for name in ("tol", "lam") if summary[name].nunique() > 1)]
        rows = [
            [self._key(name, row[name]) for name in keys]
            + [self._score(name, index, self._rivals(row)) for name in _DECIMALS]
            for index, row in summary.iterrows()
        ]
        header = [_HEADINGS.get(name, name) for name in [*keys, *_DECIMALS]]
        return self._grid(header, rows, keys, description)

    def paper(self, description: str) -> Grid:
        """One column for each method, with seconds/iterations/PSNR in each cell."""
        summary = self._summary
        swept = [name for name, varies in self._swept.items() if varies.any()]
        keys = self._cases + swept
        methods = summary["method"].unique().tolist()
        rows = []
        for _, case in summary.groupby(CASE, sort=False):
            axes = [case.loc[self._swept[name], name].unique() for name in swept]
            for values in itertools.product(*axes):
                setting = {**case.iloc[0][CASE], **dict(zip(swept, values, strict=True))}
                line = self._matching(setting)
                cells = {
                    method: "/".join(self._score(name, index, line) for name in (*_COSTS, "psnr"))
                    for index, method in line["method"].items()
                }
                rows.append([self._key(name, setting[name]) for name in keys])
                rows[-1] += [cells.get(method, self._markup.escape(_NOTHING)) for method in methods]
        header = [_HEADINGS.get(name, name) for name in keys] + methods
        return self._grid(header, rows, keys, f"{description} Each cell is seconds/iterations/PSNR.")

    def _matching(self, setting: dict[str, Any]) -> pd.DataFrame:
        """The rows at this setting. A method that was run at one tol or one λ matches them all."""
        matches = pd.Series(True, self._summary.index)
        for name, value in setting.items():
            equal = self._summary[name] == value
            matches &= equal | ~self._swept[name] if name in self._swept else equal
        return self._summary[matches]

    def _rivals(self, row: pd.Series) -> pd.DataFrame:
        return self._matching(dict(row[[*CASE, "tol"] if self._swept["tol"][row.name] else CASE]))

    def _key(self, name: str, value: Any) -> str:
        text = self._markup.escape(_plain(name, value))
        return text if isinstance(value, str) else self._markup.power_of_ten(text)

    def _score(self, name: str, index: Any, rivals: pd.DataFrame) -> str:
        row, decimals = self._summary.loc[index], _DECIMALS[name]
        if math.isnan(row[name]):
            return self._markup.escape(_NOTHING)
        text = f"{row[name]:.{decimals}f}"
        if row["seeds"] > 1:
            text += f" ± {row[f'{name}_std']:.{decimals}f}"
        text = self._markup.escape(text)
        if self._markup.bold and _is_best(name, index, rivals):
            text = self._markup.bold(text)
        return text + self._markup.escape(_BUDGET_MARK) if name == "iterations" and row["hit_budget"] else text

    def _grid(self, header: list[str], rows: list[list[str]], keys: list[str], description: str) -> Grid:
        summary = self._summary
        shared = ", ".join(
            wording.format(_plain(name, summary[name].dropna().iloc[0]))
            for name, wording in _IN_CAPTION.items()
            if summary[name].nunique() == 1
        )
        sentences = [shared and f"{shared}.", description, "PSNR is in dB."]
        if summary["hit_budget"].any():
            sentences.append(f"{_BUDGET_MARK} Stopped by the iteration budget.")
        if self._markup.bold:
            sentences.append("The best is bold; in seconds and iterations, among the runs that converged.")
        align = "".join("l" if name in ("phantom", "method") else "r" for name in keys).ljust(len(header), "r")
        escape = self._markup.escape
        return Grid([escape(heading) for heading in header], rows, align, escape(" ".join(sentences).strip()))


def _is_best(name: str, index: Any, rivals: pd.DataFrame) -> bool:
    """Judge by the digits that are shown, so that a visible tie is bold twice."""
    if name in _COSTS:
        rivals = rivals[(rivals["iterations"] > 0) & rivals["tol"].notna() & ~rivals["hit_budget"]]
    shown = rivals[name].map(lambda value: float(f"{value:.{_DECIMALS[name]}f}"))
    return index in shown.index and shown[index] == (shown.min() if name in _COSTS else shown.max())
