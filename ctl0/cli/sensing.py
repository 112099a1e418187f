"""``ctl0 sensing``."""

import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer


class _Format(StrEnum):
    markdown = "markdown"
    csv = "csv"
    latex = "latex"


def sensing(
    size: Annotated[
        list[int] | None, typer.Option(metavar="N", help="Number of unknowns; repeat for several. [default: 1000]")
    ] = None,
    trials: Annotated[
        int | None, typer.Option(help="Random problems for each matrix and size. [default: 3]")
    ] = None,
    paper: Annotated[
        bool, typer.Option("--paper", help="The paper's run: --size 10000 --size 18000 --trials 50.")
    ] = False,
    matrix: Annotated[
        list[str] | None, typer.Option(metavar="KIND", help="gaussian or bernoulli. [default: both]")
    ] = None,
    method: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="A solver; repeat for several. [default: nmapg, niapg, npiht, vmepiht]"),
    ] = None,
    noise: Annotated[float, typer.Option(help="Standard deviation of the noise.")] = 0.02,
    tol: Annotated[float, typer.Option(help="Tolerance of the stopping rule.")] = 1e-5,
    seed: Annotated[int, typer.Option(help="Seed of the random problems.")] = 0,
    form: Annotated[
        _Format, typer.Option("--format", help="csv has a row for each trial, and the others their means.")
    ] = _Format.markdown,
    figure: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Save the box plots as .png, .pdf or .svg.")
    ] = None,
) -> None:
    """Run the paper's compressive sensing experiment."""
    from ..experiments import compressive_sensing
    from ..plots.figure import check_figure_path

    if figure is not None:
        check_figure_path(figure)
    given = {"sizes": size or None, "trials": trials, "matrices": matrix or None, "methods": method or None}
    options: dict[str, Any] = {"sizes": [10_000, 18_000], "trials": 50} if paper else {}
    options |= {name: value for name, value in given.items() if value is not None}
    result = compressive_sensing.sensing(**options, noise=noise, tol=tol, seed=seed, progress=sys.stderr.isatty())
    print(getattr(result, f"to_{form}")(), end="")
    if figure is not None:
        result.plot(figure)
