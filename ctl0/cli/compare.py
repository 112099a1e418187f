"""``ctl0 compare``."""

import json
import sys
from collections.abc import Callable
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

from typer import Exit, Option, echo

from ..pipeline.methods import SETTINGS
from .flags import with_flags
from .reconstruct import _flag_of

_Format = StrEnum("_Format", ["markdown", "csv", "latex", "html"])
_Layout = StrEnum("_Layout", ["long", "paper"])
_A_FAN = (
    '{"beam": "fan", "views": 40, "arc_deg": 120, "bins": 128, "source_to_axis": 300, "source_to_detector": 600}'
)
# These have another meaning here, or none.
_NOT_SHARED = ("method", "lam", "tol", "noise", "roi", "outliers")


def _list_option(*flags: str, help: str) -> Any:
    return Option(*flags, metavar="LIST", help=help, show_default=False)


@with_flags([_flag_of(setting) for name, setting in SETTINGS.items() if name not in _NOT_SHARED])
def compare(
    methods: Annotated[
        list[str] | None,
        _list_option(
            "--methods",
            "--method",
            help="As in reconstruct, or skimage-fbp, skimage-sart; NAME=METHOD names a row.  "
            "[default: nmapg,niapg,npiht,vmepiht,fbp]",
        ),
    ] = None,
    phantoms: Annotated[
        list[str] | None,
        _list_option(
            "--phantoms",
            "--phantom",
            help="Names, .toml phantoms, or images (.png, .tif, .npy, DICOM, NIfTI).  [default: shepp-logan]",
        ),
    ] = None,
    scans: Annotated[
        list[str] | None,
        Option("--scans", "--scan", metavar="PATH", help="A measured scan, in place of phantoms."),
    ] = None,
    references: Annotated[
        list[str] | None,
        Option("--reference", metavar="PATH", help="The image to score against; one for each scan."),
    ] = None,
    geometry: Annotated[
        list[str] | None, Option(metavar="JSON", help=f"A beam's arguments, such as {_A_FAN}. It may be repeated.")
    ] = None,
    size: Annotated[
        int | None, Option(metavar="N", help="Pixels along each side of a phantom.  [default: 128]")
    ] = None,
    slices: Annotated[
        int | None, Option(metavar="N", help="Draw each phantom as a volume of N slices, and scan it as a stack.")
    ] = None,
    views: Annotated[
        list[str] | None, _list_option(help="Numbers of views.  [default: 50, or all of a scan or geometry]")
    ] = None,
    noise: Annotated[
        list[str] | None, _list_option(help="Gaussian noise, as a share of the largest value.  [default: 0.01]")
    ] = None,
    photons: Annotated[
        list[str] | None, _list_option(help="Poisson noise in its place: the count of a ray through air.")
    ] = None,
    seeds: Annotated[
        list[str] | None,
        _list_option(
            "--seeds", "--seed", help="Noise seeds; 0,1,2 gives the mean and deviation of three.  [default: 0]"
        ),
    ] = None,
    data: Annotated[
        str | None,
        Option(
            metavar="matrix|exact|fine",
            help="Data from the matrix that is inverted, exact line integrals, or a grid twice as fine.  "
            "[default: matrix]",
        ),
    ] = None,
    tol: Annotated[
        list[str] | None, _list_option(help="Tolerances.  [default: the paper's four, or each method's own]")
    ] = None,
    lam: Annotated[
        list[str] | None, _list_option(help="Weights, or 'best' to tune each method against the truth.")
    ] = None,
    tune: Annotated[
        list[str] | None,
        Option(metavar="METHOD.SETTING=LIST", help="Try these against the truth, jointly with any others."),
    ] = None,
    cache: Annotated[
        Path | None, Option(metavar="FOLDER", help="Keep each run there, and reuse those that it has.")
    ] = None,
    mean: Annotated[bool, Option("--mean", help="Give the mean over the phantoms.")] = False,
    against: Annotated[
        str | None, Option(metavar="METHOD", help="Give that mean, with the paired difference from this method.")
    ] = None,
    formulas: Annotated[bool, Option("--formulas", help="Set $...$ in a name as mathematics.")] = False,
    format: Annotated[_Format, Option(help="How to write the table.")] = _Format.markdown,
    layout: Annotated[
        _Layout, Option(help="'paper' gives each method a column of seconds/iterations/PSNR; not for CSV.")
    ] = _Layout.long,
    figure: Annotated[
        Path | None,
        Option(metavar="PATH", help="Save the first case's images as .png, .pdf or .svg, replacing it."),
    ] = None,
    **flags: Any,
) -> None:
    """Score methods on simulated or measured scans; with no flags, the paper's CT experiment.

    A LIST has commas between its values, as in --views 20,50. The l0 solvers use --model paper on images. After a
    failure or Ctrl-C, the rows that were finished are still printed.
    """
    if format == "csv" and layout == "paper":
        raise ValueError("--layout paper is for markdown, latex and html; CSV has a row for each run")
    if len(scans or []) != len(references or []):
        raise ValueError(f"each --scan needs one --reference; got {len(scans or [])} and {len(references or [])}")
    lists = {
        "views": _values("--views", views, int),
        "noise": _values("--noise", noise, float),
        "photons": _values("--photons", photons, float),
        "seeds": _values("--seeds", seeds, int),
        "tol": _values("--tol", tol, float),
        "lam": "best" if lam == ["best"] else _values("--lam", lam, float),
    }
    from ..experiments import comparing
    from ..experiments.arguments import named
    from ..experiments.truths import default_name
    from ..plots.figure import check_figure_path, save_figure

    # A file's own name may hold a comma.
    sources = [name for item in phantoms or [] for name in ([item] if Path(item).exists() else item.split(","))]
    inputs = [Path(name).resolve() for name in (*sources, *(scans or []), *(references or []))]
    if figure is not None and check_figure_path(figure).resolve() in inputs:
        raise ValueError(f"--figure {figure} would replace an input; choose another name")
    by_label = _methods(_values("--methods", methods, str) or list(comparing.PAPER_METHODS), tune or [])
    if against is not None:
        against = _label_of("--against", against, by_label)
    pairs = list(zip(scans or [], references or [], strict=True))
    lists |= {"phantoms": sources, "geometry": list(map(_beam, geometry or []))}
    options: dict[str, Any] = {name: values for name, values in lists.items() if values}
    options |= {"scans": named("--scan", pairs, lambda pair: default_name(pair[0]))} if pairs else {}
    flags |= {"size": size, "slices": slices, "data": data, "cache": cache, "formulas": formulas}
    options |= {name: value for name, value in flags.items() if value is not None}
    if "prior" in options:  # so that a module in this folder is found, as under python -m
        sys.path.append(str(Path.cwd()))
    comparison = comparing.compare(by_label, progress=sys.stderr.isatty(), **options)
    scores = comparison.mean(against=against) if mean or against else comparison
    table = scores.to_csv() if format == "csv" else getattr(scores, f"to_{format}")(layout=layout.value)
    echo(table.encode(), nl=False)  # UTF-8, whatever the locale
    if figure is not None:
        save_figure(comparison.plot_images(), figure)
        echo(f"saved {figure}", err=True)
    if failures := set(comparison.to_frame()["failure"]) - {""}:
        raise Exit(130 if "interrupted" in failures else 1)


def _methods(items: list[str], tuned: list[str]) -> dict[str, dict[str, Any]]:
    """Read each [NAME=]METHOD, and give it what --tune lists for it."""
    from ..experiments.arguments import named
    from ..experiments.contenders import default_label

    split = [item.rpartition("=") for item in items]
    by_label = named("--methods", split, lambda parts: parts[0] or default_label(parts[2]))
    methods = {label: {"method": method, "tune": {}} for label, (_, _, method) in by_label.items()}
    for item in tuned:
        target, _, values = item.rpartition("=")
        method, _, name = target.rpartition(".")
        if not (method and name and values):
            raise ValueError(f"--tune takes METHOD.SETTING=LIST, such as l1.levels=1,2,3; got {item!r}")
        own = methods[_label_of("--tune", method, methods)]
        own["tune"][name.replace("-", "_")] = [_json_or_text(text.strip()) for text in values.split(",")]
    return methods


def _label_of(flag: str, text: str, methods: dict[str, dict[str, Any]]) -> str:
    """A method may be called by the name that the table shows, or by its own."""
    labels = [label for label, given in methods.items() if given["method"].lower() == text.lower()]
    if text not in methods and len(labels) != 1:
        raise ValueError(f"{flag} must name one of the methods {', '.join(methods)}; got {text!r}")
    return text if text in methods else labels[0]


def _json_or_text(text: str) -> Any:
    try:
        return json.loads(text)
    except ValueError:
        return text


def _beam(text: str) -> Any:
    import numpy as np

    from .. import ConeBeam, FanBeam, ParallelBeam, _checks

    beams = {"parallel": ParallelBeam, "fan": FanBeam, "cone": ConeBeam}
    if not isinstance(arguments := _json_or_text(text), dict):
        raise ValueError(f"--geometry takes JSON in single quotes, such as {_A_FAN}; got {text!r}")
    if "arc_deg" in arguments:
        views = _checks.integer("views, in --geometry,", arguments.pop("views", None))
        arguments["angles_deg"] = np.arange(views) * _checks.number("arc_deg", arguments.pop("arc_deg")) / views
    return beams[_checks.choice("beam, in --geometry,", arguments.pop("beam", "parallel"), beams)](**arguments)


def _values(flag: str, items: list[str] | None, kind: Callable[[str], Any]) -> list[Any]:
    try:
        return [kind(text.strip()) for item in items or [] for text in item.split(",")]
    except ValueError:
        wanted = "whole numbers" if kind is int else "numbers"
        raise ValueError(
            f"{flag} takes {wanted} with commas between them, got {','.join(items or [])!r}"
        ) from None
