"""The outcome of `compare`, as tables and figures."""

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._checks import Array
from .cases import CASE, DATA_SOURCES
from .entries import Entry
from .means import Means
from .tables import plain
from .tabular import Tabular

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SCORES = ["seconds", "iterations", "psnr", "ssim"]
# New columns go last, since a reader of the CSV may count them.
_LATER_COLUMNS = ["geometry", "photons", "start_iterations", "converged", "tuned", "failure"]


def _middle_slice(image: Array) -> Array:
    return image[len(image) // 2] if image.ndim == 3 else image


class Comparison(Tabular):
    """What `compare` measured. It shows itself as a table in a notebook, and prints as Markdown.

    The tables take ``layout="long"``, with a row for each method and setting, or ``layout="paper"``,
    with a column for each method and seconds/iterations/PSNR in each cell.

    The figures show one case: the first that has the given `phantom`, `views`, `noise`, `geometry` and `photons`.
    Images and convergence are those of the first seed, at each method's tightest tolerance and best λ.
    """

    def __init__(self, entries: Iterable[Entry], data: str, remarks: Iterable[str], *, formulas: bool = False):
        self._entries, self._data = list(entries), data
        self._sentences = [f"{sentence}." for sentence in (DATA_SOURCES[data], *remarks)]
        seeds = len(self._entries[0].case.scans)
        of_seeds = [f"Mean ± standard deviation over {seeds} noise seeds."] * (seeds > 1)
        super().__init__(" ".join(self._sentences + of_seeds), formulas)

    def to_frame(self, *, each_seed: bool = False) -> pd.DataFrame:
        """Return a row for each case, method, λ and tolerance.

        The columns are ``method``, ``tol``, ``seconds``, ``iterations``, ``psnr``, ``ssim``, ``lam``,
        ``hit_budget``, ``phantom``, ``views``, ``noise``, ``data`` and the number of ``seeds``. Scores are
        means over the seeds, and ``psnr_std`` and the like are their sample deviations. Then come ``geometry``,
        ``photons``, ``start_iterations``, ``converged``, and the texts ``tuned`` and ``failure``. A number that
        does not apply is NaN. With `each_seed` there is a row for each run instead, with its ``seed``.
        """
        rows = [(entry, row) for entry in self._entries for row in entry.rows]
        of_a_trial = "tol", *_SCORES, "lam", "hit_budget", "start_iterations", "converged", "failure"
        runs = pd.DataFrame(
            {
                "method": entry.method,
                **{name: getattr(trial, name) for name in of_a_trial},
                **{name: getattr(entry.case, name) for name in CASE},
                "data": self._data,
                "seed": seed,
                "tuned": row.tuned,
            }
            for entry, row in rows
            for seed, trial in zip(entry.case.scans, row.trials, strict=True)
        )
        if not each_seed:
            by_row = runs.groupby(np.repeat(range(len(rows)), [len(row.trials) for _, row in rows]))
            rules = dict.fromkeys(runs, "first") | dict.fromkeys([*_SCORES, "lam", "start_iterations"], "mean")
            runs = by_row.agg(rules | {"hit_budget": "any", "converged": "all", "seed": "size"})
            runs = runs.rename(columns={"seed": "seeds"}).join(by_row[_SCORES].std().add_suffix("_std"))
        return runs[[*runs.columns.drop(_LATER_COLUMNS), *_LATER_COLUMNS]].copy()

    def mean(self, *, against: str | None = None) -> Means:
        """Return the mean over the phantoms or scans, with the same `to_frame`, `to_latex` and so on.

        `against` names a method. Each row then has its difference from that method in PSNR and SSIM, paired by
        phantom, with the standard error over the phantoms. Seeds are averaged first.
        """
        seeds = len(self._entries[0].case.scans)
        of_seeds = [f"Each phantom counts with its mean over {seeds} noise seeds."] * (seeds > 1)
        return Means(self.to_frame(), against, " ".join(self._sentences + of_seeds), self._formulas)

    def plot_images(
        self,
        *,
        phantom: str | None = None,
        views: int | None = None,
        noise: float | None = None,
        geometry: str | None = None,
        photons: float | None = None,
        zoom: tuple[int, int, int] | None = None,
    ) -> "Figure":
        """Draw the images, their errors, and enlarged their middle or ``zoom = (top, left, side)``.

        Of volumes it draws the middle slice, with that slice's PSNR.
        """
        from ..plots.images import plot_images

        entries = self._of_case(phantom, geometry, views, noise, photons)
        truth = _middle_slice(entries[0].case.truth)
        side = min(truth.shape) // 3
        zoom = ((truth.shape[0] - side) // 2, (truth.shape[1] - side) // 2, side) if zoom is None else zoom
        images = {entry.method: _middle_slice(entry.representative().image) for entry in entries}
        return self._lettered(plot_images(images, reference=truth, zoom=zoom))

    def plot_lam(
        self,
        *,
        phantom: str | None = None,
        views: int | None = None,
        noise: float | None = None,
        geometry: str | None = None,
        photons: float | None = None,
    ) -> "Figure":
        """Draw PSNR against λ at each tolerance, after a comparison with a list of λ or with ``lam="best"``."""
        from ..plots.curves import plot_psnr_against_lam

        entries = self._of_case(phantom, geometry, views, noise, photons)
        curves = {
            entry.method: {
                f", tol {plain('tol', tol)}" if len(entry.sweeps) > 1 else "": np.array(sorted(sweep.items())).T
                for tol, sweep in reversed(entry.sweeps.items())
            }
            for entry in entries
            if entry.sweeps
        }
        if not curves:
            raise ValueError("no λ was given in this comparison; run it with lam=[...] or lam='best'")
        levels = {entry.method: max(row.psnr for row in entry.rows) for entry in entries if not entry.sweeps}
        return self._lettered(plot_psnr_against_lam(curves, levels))

    def plot_convergence(
        self,
        *,
        phantom: str | None = None,
        views: int | None = None,
        noise: float | None = None,
        geometry: str | None = None,
        photons: float | None = None,
    ) -> "Figure":
        """Draw the objective and PSNR against iterations and seconds. Only one model's objectives compare."""
        from ..plots.curves import plot_convergence

        entries = self._of_case(phantom, geometry, views, noise, photons)
        trials = {entry.method: entry.representative() for entry in entries}
        traces = {label: trial.trace for label, trial in trials.items() if len(trial.trace)}
        if not traces:
            raise ValueError(
                "this comparison has none of ctl0's iterative methods, and no function that calls report(image), "
                "so there is nothing to draw"
            )
        levels = {label: trial.psnr for label, trial in trials.items() if label not in traces}
        finite = {label: psnr for label, psnr in levels.items() if math.isfinite(psnr)}
        return self._lettered(plot_convergence(traces, finite))

    def _lettered(self, figure: "Figure") -> "Figure":
        from ..plots.figure import with_formulas

        return with_formulas(figure) if self._formulas else figure

    def _of_case(self, *values: object) -> list[Entry]:
        """The entries that did not fail, of the first case with such values of `CASE`."""
        wanted = {name: value for name, value in zip(CASE, values, strict=True) if value is not None}
        finished = [entry for entry in self._entries if not entry.representative().failure]
        cases = list(dict.fromkeys(entry.case for entry in finished))
        for case in cases:
            if all(getattr(case, name) == value for name, value in wanted.items()):
                return [entry for entry in finished if entry.case is case]
        raise ValueError(f"no case has {wanted}; those with a finished row are {'; '.join(map(str, cases))}")
