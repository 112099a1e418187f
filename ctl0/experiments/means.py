"""A comparison's mean over its phantoms."""

import math
from typing import Any

import pandas as pd

from .. import _checks
from .cases import CASE
from .tabular import Tabular

_SETTING = [name for name in CASE if name != "phantom"]


class Means(Tabular):
    """What `Comparison.mean` gives. It has the comparison's tables, and no figures."""

    def __init__(self, summary: pd.DataFrame, against: str | None, description: str, formulas: bool) -> None:
        self._summary, self._against = summary, against
        sentences = [
            f"Mean over {', '.join(summary['phantom'].unique())}.",
            description,
        ]
        if against is not None:
            _checks.choice("against", against, summary["method"].unique().tolist())
            has_rows = summary.duplicated([*CASE, "method"])[summary["method"] == against].any()
            base = f"the best row of {against}" if has_rows else against
            sentences.append(f"Δ is the paired difference from {base} ± its standard error over the phantoms.")
        super().__init__(" ".join(sentences), formulas)

    def to_frame(self) -> pd.DataFrame:
        """Return the comparison's columns, without the deviations, and with the number of ``phantoms``.

        A value on which the phantoms differ, such as a tuned λ, is left empty. Against a method there are also
        ``psnr_gain`` and ``ssim_gain``, and their standard errors ``psnr_gain_error`` and ``ssim_gain_error``.
        """
        # Each phantom has the same rows, in the same order.
        rows = self._summary.assign(row=self._summary.groupby("phantom").cumcount())
        by_row = rows.groupby("row")
        # A mean without the phantoms on which a method failed would not compare with the others.
        scores = dict.fromkeys(["seconds", "iterations", "start_iterations", "psnr", "ssim"], _mean_of_all)
        rules: dict[str, Any] = {name: _common for name in self._summary if not name.endswith("_std")} | scores
        means = by_row.agg(rules | {"hit_budget": "any", "converged": "all", "failure": "max"})
        means = means.assign(phantoms=by_row.size())
        if self._against is None:
            return means.reset_index(drop=True)

        ranked = means[means["method"] == self._against].sort_values("psnr", ascending=False)
        first = rows[rows["phantom"] == rows["phantom"].iloc[0]]
        setting = first.groupby(_SETTING, dropna=False).ngroup().to_numpy()
        base_rows = [next(base for base in ranked.index if setting[base] == own) for own in setting]
        for name in ("psnr", "ssim"):
            table = rows.pivot(index="phantom", columns="row", values=name)
            gains = table - table[base_rows].to_numpy()
            gains.loc[:, table.columns == base_rows] = math.nan
            means[f"{name}_gain"], means[f"{name}_gain_error"] = gains.mean(skipna=False), gains.sem(skipna=False)
        return means.reset_index(drop=True)


def _mean_of_all(values: pd.Series) -> float:
    return float(values.mean(skipna=False))


def _common(values: pd.Series) -> Any:
    if values.nunique(dropna=False) == 1:
        return values.iloc[0]
    return "" if isinstance(values.iloc[0], str) else math.nan
