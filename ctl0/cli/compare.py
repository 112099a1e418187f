"""``ctl0 compare``."""

import sys
from collections.abc import Callable
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

from typer import Option, echo

_Format = StrEnum("_Format", ["markdown", "csv", "latex", "html"])
_Layout = StrEnum("_Layout", ["long", "paper"])


def _list_option(*flags: str, help: str) -> Any:
    return Option(*flags, metavar="LIST", help=help, show_default=False)


def compare(
    methods: Annotated[
        list[str] | None,
        _list_option(
            "--methods",
            "--method",
            help="As in reconstruct, or skimage-fbp, skimage-sart.  [default: nmapg,niapg,npiht,vmepiht,fbp]",
        ),
    ] = None,
    phantoms: Annotated[
        list[str] | None,
        _list_option(
            "--phantoms",
            "--phantom",
            help="Names, .toml phantoms, or square images (.png, .tif, .npy).  [default: shepp-logan]",
        ),
    ] = None,
    size: Annotated[int, Option(metavar="N", help="Pixels along each side of a phantom.")] = 128,
    slices: Annotated[
        int | None, Option(metavar="N", help="Draw each phantom as a volume of N slices, and scan it as a stack.")
    ] = None,
    views: Annotated[
        list[str] | None, _list_option(help="Numbers of views over 180 degrees.  [default: 50]")
    ] = None,
    noise: Annotated[
        list[str] | None, _list_option(help="Gaussian noise, as a share of the largest value.  [default: 0.01]")
    ] = None,
    seeds: Annotated[
        list[str] | None,
        _list_option(
            "--seeds", "--seed", help="Noise seeds; 0,1,2 gives the mean and deviation of three.  [default: 0]"
        ),
    ] = None,
    data: Annotated[
        str, Option(metavar="matrix|exact", help="Data from the matrix that is inverted, or exact line integrals.")
    ] = "matrix",
    tol: Annotated[
        list[str] | None, _list_option(help="Tolerances.  [default: the paper's four, or each method's own]")
    ] = None,
    lam: Annotated[
        list[str] | None, _list_option(help="Weights, or 'best' to tune each method against the truth.")
    ] = None,
    model: Annotated[
        str | None,
        Option(
            metavar="paper|grouped|tethered",
            help="What the l0 solvers minimise.  [default: paper; tethered on volumes]",
        ),
    ] = None,
    start: Annotated[
        str | None,
        Option(
            metavar="fbp|convex",
            help="Where the l0 solvers start; convex also changes the paper's κ and thresholds.",
        ),
    ] = None,
    max_iterations: Annotated[int | None, Option(metavar="N", help="The budget of each run.")] = None,
    format: Annotated[_Format, Option(help="How to write the table.")] = _Format.markdown,
    layout: Annotated[
        _Layout, Option(help="'paper' gives each method a column of seconds/iterations/PSNR; not for CSV.")
    ] = _Layout.long,
    figure: Annotated[
        Path | None,
        Option(metavar="PATH", help="Save the first case's images as .png, .pdf or .svg, replacing it."),
    ] = None,
) -> None:
    """Score methods on simulated scans; with no flags, the paper's CT experiment.

    A LIST has commas between its values, as in --views 20,50.
    """
    if format == "csv" and layout == "paper":
        raise ValueError("--layout paper is for markdown, latex and html; CSV has a row for each run")
    lists = {
        "methods": _values("--methods", methods, str),
        "views": _values("--views", views, int),
        "noise": _values("--noise", noise, float),
        "seeds": _values("--seeds", seeds, int),
        "tol": _values("--tol", tol, float),
        "lam": "best" if lam == ["best"] else _values("--lam", lam, float),
    }
    from ..experiments import comparing
    from ..plots.figure import check_figure_path, save_figure

    # A file's own name may hold a comma.
    sources = [name for item in phantoms or [] for name in ([item] if Path(item).is_file() else item.split(","))]
    if figure is not None and check_figure_path(figure).resolve() in [Path(name).resolve() for name in sources]:
        raise ValueError(f"--figure {figure} would replace an input; choose another name")
    options: dict[str, Any] = {name: values for name, values in lists.items() if values}
    options |= {"phantoms": sources} if sources else {}
    options |= {"data": data, "model": model, "start": start, "max_iterations": max_iterations}
    comparison = comparing.compare(size=size, slices=slices, progress=sys.stderr.isatty(), **options)
    table = comparison.to_csv() if format == "csv" else getattr(comparison, f"to_{format}")(layout=layout.value)
    echo(table.encode(), nl=False)  # UTF-8, whatever the locale
    if figure is not None:
        save_figure(comparison.plot_images(), figure)
        echo(f"saved {figure}", err=True)


def _values(flag: str, items: list[str] | None, kind: Callable[[str], Any]) -> list[Any]:
    try:
        return [kind(text.strip()) for item in items or [] for text in item.split(",")]
    except ValueError:
        wanted = "whole numbers" if kind is int else "numbers"
        raise ValueError(
            f"{flag} takes {wanted} with commas between them, got {','.join(items or [])!r}"
        ) from None
