"""Many scans, each in turn."""

import logging
import os
import traceback
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Literal

from ... import _checks
from ...writers.output import AnyPath, as_text, output_format
from ...writers.output_format import parts_of
from ..reading.loading import open_scan
from .file_to_file import WrittenFile, reconstruct_file
from .input_identity import PATH_OPTIONS
from .records import Record, absolute
from .request import Request

_OF_THE_RUN = ("overwrite", "scheduler", "progress", "memory_gb", "dry_run")

_log = logging.getLogger("ctl0")


@dataclass(frozen=True)
class Attempt:
    """What became of one scan of a batch.

    Attributes
    ----------
    input, output : str
    status : {"written", "planned", "skipped", "failed"}
        "planned" is the outcome of a dry run.
    written : WrittenFile or None
    reason : str
        Why it was skipped.
    error : Exception or None
        Why it failed.
    warnings : tuple of str
    """

    input: str
    output: str
    status: Literal["written", "planned", "skipped", "failed"]
    written: WrittenFile | None = None
    reason: str = ""
    error: Exception | None = None
    warnings: tuple[str, ...] = ()


def reconstruct_files(inputs: Iterable[AnyPath], output: AnyPath, **arguments: Any) -> list[Attempt]:
    """Reconstruct each scan in turn. Go on past one that fails, and skip those that are done.

    A scan is done if its output's record tells of the same content and the same options.

    Parameters
    ----------
    inputs : list of str or path
    output : str or path
        A pattern such as ``"out/{name}.tif"``. ``{name}`` stands for a scan's name without its ending, and
        ``{folder}`` for the name of the folder that holds it. Missing folders are made.
    **arguments
        Those of `reconstruct_file`. `angles_file`, `flats` and `darks` may be such patterns too, and
        `residual_image` must be one.

    Returns
    -------
    list of Attempt
        One for each scan, with its ``status``: "written", "planned", "skipped" or "failed". It also has the
        ``input`` and the ``output``, what was ``written``, the ``error`` and the ``warnings``.
    """
    return list(attempts(inputs, output, **arguments))


def is_pattern(output: str) -> bool:
    return "{name}" in output or "{folder}" in output


def attempts(
    inputs: Iterable[AnyPath], output: AnyPath, *, recipe: AnyPath | None = None, **options: Any
) -> Iterator[Attempt]:
    """A mistake that concerns all the scans is raised before the first."""
    if isinstance(inputs, str | os.PathLike):
        raise TypeError(f"inputs must be a list of paths, got the one path {os.fspath(inputs)!r}")
    scans = [as_text("each input", each) for each in inputs]
    outputs = _outputs(scans, output)
    residuals = None if options.get("residual_image") is None else _outputs(scans, options["residual_image"])
    running = {name: options.pop(name) for name in _OF_THE_RUN if name in options}
    record = None if recipe is None else Record.read(recipe)  # once, since it may be among the outputs
    Request.of(scans[0], outputs[0], record, options)
    for number, (scan, path) in enumerate(zip(scans, outputs, strict=True), 1):
        _log.info(f"scan {number} of {len(scans)}: {scan}")
        own = options | {
            name: _filled(os.fspath(options[name]), scan)
            for name in PATH_OPTIONS
            if isinstance(options.get(name), str | os.PathLike)
        }
        own |= {"residual_image": residuals[number - 1]} if residuals else {}
        yield _attempt(scan, path, record, running, own)


def _attempt(
    scan: str, output: str, recipe: Record | None, running: dict[str, Any], options: dict[str, Any]
) -> Attempt:
    with _named_warnings(scan) as warned:
        try:
            request = Request.of(scan, output, recipe, options)
            if reason := _why_done(request, output, running.get("overwrite", False)):
                return Attempt(scan, output, "skipped", reason=reason)
            with _folder_for(output), _folder_for(options.get("residual_image") or output):
                written = reconstruct_file(scan, output, recipe=recipe, **running, **options)
        except Exception as error:  # whatever one scan does, the night's other scans must run
            # Its frames would hold the run's arrays through all the later runs.
            traceback.clear_frames(error.__traceback__)
            return Attempt(scan, output, "failed", error=error, warnings=tuple(warned))
    return Attempt(
        scan, output, "planned" if running.get("dry_run") else "written", written, warnings=tuple(warned)
    )


def _outputs(scans: list[str], output: AnyPath) -> list[str]:
    pattern = as_text("the output", output)
    if not scans:
        raise ValueError("inputs is empty; it needs at least one scan")
    if not is_pattern(pattern):
        raise ValueError(f'for many scans an output must hold {{name}}, as in "out/{{name}}.tif"; got {pattern}')
    output_format(pattern)
    # A dot in a scan's name must not pass for the ending of a TIFF series.
    closing = "" if Path(pattern).suffix or pattern.endswith(("/", os.sep)) else "/"
    outputs = [_filled(pattern, scan) + closing for scan in scans]
    places = [os.path.realpath(absolute(path)) for path in outputs]
    ((place, count),) = Counter(places).most_common(1)
    if count > 1:
        twins = [scan for scan, each in zip(scans, places, strict=True) if each == place]
        raise ValueError(
            f"{twins[0]} and {twins[1]} would both go to {place}; tell them apart with {{name}} or {{folder}}"
        )
    for scan in scans:
        if (real := os.path.realpath(absolute(scan))) in places:
            raise ValueError(
                f"the output of {scans[places.index(real)]} would replace the input {scan}; choose another output"
            )
    return outputs


def _filled(pattern: str, scan: str) -> str:
    path = Path(absolute(scan))
    name = path.name if path.is_dir() and path.suffix != ".zarr" else path.stem.removesuffix(".ome")
    return pattern.replace("{name}", name).replace("{folder}", path.parent.name)


def _why_done(request: Request, output: str, overwrite: bool) -> str | None:
    """Return None if there is work to do, and refuse an output that is of another job."""
    path = Path(output).expanduser()
    if not path.exists() or (path.is_dir() and not parts_of(path)):
        return None
    record = None
    with suppress(ValueError):
        record = Record.read(output)
    if record is not None and record.job is not None:
        with _checks.collected_warnings():
            scan = record.reopened(partial(open_scan, request.input, **request.reading))
        is_the_recipe = request.recipe == record and not request.own
        if scan is not None and (is_the_recipe or request.job(scan) == record.job):
            return "done before"
    elif not (overwrite or output_format(output).holds_record):
        return "exists; this format holds no record to compare"
    if overwrite:
        return None
    raise FileExistsError(
        f"{output} exists, and is not the result of this scan with these options; "
        "choose another output, or replace it with --overwrite (overwrite=True)"
    )


@contextmanager
def _folder_for(output: str) -> Iterator[None]:
    """Make the missing folders, and leave none of them behind empty."""
    missing = [folder for folder in Path(absolute(output)).parents if not folder.exists()]
    try:
        for folder in reversed(missing):
            folder.mkdir(exist_ok=True)
        yield
    finally:
        with suppress(OSError):
            for folder in missing:
                folder.rmdir()


@contextmanager
def _named_warnings(scan: str) -> Iterator[list[str]]:
    """Put the scan's name before each warning. Python would also drop one that an earlier scan gave."""
    warned: list[str] = []
    show = warnings.showwarning

    def show_named(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
        if str(message) not in warned:
            warned.append(str(message))
            show(category(f"{scan}: {message}"), category, *place, **more)

    with warnings.catch_warnings():
        warnings.showwarning = show_named
        yield warned
