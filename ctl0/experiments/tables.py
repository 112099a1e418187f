"""From a comparison's summary to a table: which columns it has, and which cells are best."""

import itertools
import math
import textwrap
from typing import Any

import numpy as np
import pandas as pd

from .. import _checks
from .cases import CASE
from .entries import END_MARK
from .markup import Grid, Markup

_HEADINGS = {"lam": "λ", "psnr": "PSNR", "ssim": "SSIM", "psnr_gain": "ΔPSNR", "ssim_gain": "ΔSSIM"}
_DECIMALS = {"seconds": 3, "iterations": 0, "psnr": 2, "psnr_gain": 2, "ssim": 4, "ssim_gain": 4}
_IN_CAPTION = {
    "phantom": "Phantom {}",
    "geometry": "{}",
    "views": "{} views",
    "noise": "{} noise",
    "photons": "{} photons",
    "tol": "tol = {}",
    "lam": "λ = {}",
}
_COSTS = ("seconds", "iterations")
_NOTHING = "–"
_BUDGET_MARK = "†"
_LONGEST_FAILURE = 120  # letters


def format_table(summary: pd.DataFrame, description: str, markup: Markup, layout: str) -> str:
    """Write `summary`, which a `to_frame` made, in one format."""
    _checks.choice("layout", layout, ("long", "paper"))
    table = _Table(summary, markup)
    return markup.render(table.long(description) if layout == "long" else table.paper(description))


def plain(name: str, value: Any) -> str:
    if isinstance(value, str):
        return value
    if math.isnan(value):
        return _NOTHING
    if name == "tol" and value:
        return np.format_float_scientific(value, precision=3, trim="-")
    return {"noise": f"{100 * value:g}%", "lam": f"{value:.4g}"}.get(name, f"{value:g}")


class _Table:
    def __init__(self, summary: pd.DataFrame, markup: Markup) -> None:
        summary = summary.assign(case=summary.groupby(CASE, sort=False, dropna=False).ngroup())
        summary.loc[summary["tuned"].str.contains("(?:^|, )λ="), "lam"] = math.nan  # it is shown there
        self._summary, self._markup = summary, markup
        self._cases = [name for name in CASE if summary[name].nunique() > 1]
        self._swept = {
            name: summary.groupby(["case", "method"])[name].transform("nunique") > 1 for name in ("tol", "lam")
        }

    def long(self, description: str) -> Grid:
        """One row for each method and setting."""
        summary = self._summary
        keys = [*self._cases, "method", *(name for name in ("tol", "lam") if summary[name].nunique() > 1)]
        keys += ["tuned"] * bool(summary["tuned"].str.len().any())
        scores = [name for name in _DECIMALS if name in summary]
        rows = [
            [self._key(name, row[name]) for name in keys]
            + [self._score(name, index, self._rivals(row)) for name in scores]
            for index, row in summary.iterrows()
        ]
        header = [_HEADINGS.get(name, name) for name in [*keys, *scores]]
        return self._grid(header, rows, keys, description)

    def paper(self, description: str) -> Grid:
        """One column for each method, with seconds/iterations/PSNR in each cell, and what was tuned beneath."""
        summary = self._summary
        swept = [name for name, varies in self._swept.items() if varies.any()]
        keys = self._cases + swept
        scores = [name for name in (*_COSTS, "psnr", "psnr_gain") if name in summary]
        methods = summary["method"].unique().tolist()
        rows = []
        for number, case in summary.groupby("case"):
            axes = [case.loc[self._swept[name], name].unique() for name in swept]
            for values in itertools.product(*axes):
                setting = dict(zip(swept, values, strict=True))
                line = self._matching({"case": number} | setting)
                cells = {
                    method: "/".join(self._score(name, index, line) for name in scores)
                    for index, method in line["method"].items()
                }
                rows.append([self._key(name, setting.get(name, case.iloc[0][name])) for name in keys])
                rows[-1] += [cells.get(method, self._markup.escape(_NOTHING)) for method in methods]
                if any((tuned := dict(zip(line["method"], line["tuned"], strict=True))).values()):
                    rows.append([""] * len(keys) + [self._markup.escape(tuned.get(each, "")) for each in methods])
        header = [_HEADINGS.get(name, name) for name in keys] + methods
        in_a_cell = "/".join(_HEADINGS.get(name, name) for name in scores)
        return self._grid(header, rows, keys, f"{description} Each cell is {in_a_cell}.")

    def _matching(self, setting: dict[str, Any]) -> pd.DataFrame:
        """The rows at this setting. A method that was run at one tol or one λ matches them all."""
        matches = pd.Series(True, self._summary.index)
        for name, value in setting.items():
            equal = self._summary[name] == value
            matches &= equal | ~self._swept[name] if name in self._swept else equal
        return self._summary[matches]

    def _rivals(self, row: pd.Series) -> pd.DataFrame:
        return self._matching(dict(row[["case", "tol"] if self._swept["tol"][row.name] else ["case"]]))

    def _key(self, name: str, value: Any) -> str:
        text = self._markup.escape(plain(name, value))
        return text if isinstance(value, str) else self._markup.power_of_ten(text)

    def _score(self, name: str, index: Any, rivals: pd.DataFrame) -> str:
        row, decimals = self._summary.loc[index], _DECIMALS[name]
        if row["failure"] and name == "psnr":
            return self._markup.escape(row["failure"].partition(":")[0])
        if math.isnan(row[name]):
            return self._markup.escape(_NOTHING)
        is_gain = name.endswith("_gain")
        text = f"{row[name]:{'+' * is_gain}.{decimals}f}".replace("-", "−" if is_gain else "-")
        if name == "iterations" and row["start_iterations"]:
            text = f"{row['start_iterations']:.0f}+{text}"
        if not math.isnan(spread := row.get(f"{name}_error" if is_gain else f"{name}_std", math.nan)):
            text += f" ± {spread:.{decimals}f}"
        text = self._markup.escape(text)
        if self._markup.bold and not is_gain and _is_best(name, index, rivals):
            text = self._markup.bold(text)
        return text + self._markup.escape(_BUDGET_MARK) if name == "iterations" and row["hit_budget"] else text

    def _grid(self, header: list[str], rows: list[list[str]], keys: list[str], description: str) -> Grid:
        summary = self._summary
        shared = ", ".join(
            wording.format(text)
            for name, wording in _IN_CAPTION.items()
            if summary[name].nunique() == 1 and (text := plain(name, summary[name].dropna().iloc[0]))
        )
        sentences = [shared and f"{shared}.", description, "PSNR is in dB."]
        if summary["start_iterations"].any():
            sentences.append("Iterations before a + are those of the method's start.")
        if summary["hit_budget"].any():
            sentences.append(f"{_BUDGET_MARK} Stopped by the iteration budget.")
        if summary["tuned"].str.contains(END_MARK).any():
            sentences.append(f"{END_MARK} At the end of the range that was tried.")
        failed = summary[summary["failure"].str.contains(":")].drop_duplicates("method")
        for method, failure in zip(failed["method"], failed["failure"], strict=True):
            # An error's $ would begin a formula.
            brief = textwrap.shorten(failure.replace("$", ""), _LONGEST_FAILURE, placeholder=" ..")
            sentences.append(f"{method} failed with {brief}.")
        if self._markup.bold:
            sentences.append("The best is bold; in seconds and iterations, among the runs that converged.")
        is_text = ("phantom", "geometry", "method", "tuned")
        align = "".join("l" if name in is_text else "r" for name in keys).ljust(len(header), "r")
        escape = self._markup.escape
        return Grid([escape(heading) for heading in header], rows, align, escape(" ".join(sentences).strip()))


def _is_best(name: str, index: Any, rivals: pd.DataFrame) -> bool:
    """Judge by the digits that are shown, so that a visible tie is bold twice. A start is not free."""
    if name in _COSTS:
        rivals = rivals[(rivals["iterations"] > 0) & rivals["converged"]]
    values = rivals[name] + rivals["start_iterations"] if name == "iterations" else rivals[name]
    shown = values.map(lambda value: float(f"{value:.{_DECIMALS[name]}f}"))
    return index in shown.index and shown[index] == (shown.min() if name in _COSTS else shown.max())
