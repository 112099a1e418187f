"""The one path from a scan file to an output file, for one slice or thousands."""

import dataclasses
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ... import _checks
from ...geometry import region_of_interest
from ...geometry.beam import Geometry
from ...geometry.footprint import Footprint
from ...scans.options import Options
from ...writers.output import AnyPath, Output, as_text
from ..checking import check_settings, with_method
from ..layout import require_a_layout, usual_room
from ..methods import SETTINGS
from ..reading.loading import open_scan
from ..reading.scan_file import ScanFile
from . import cluster
from .input_identity import content_digest, stamp, without_paths
from .jobs import never_partial
from .reporting import Progress
from .state import State, comparable
from .steps import FileRun

if TYPE_CHECKING:
    from distributed import Client


@dataclass(frozen=True)
class WrittenFile:
    """What `reconstruct_file` wrote.

    Attributes
    ----------
    path : pathlib.Path
    shape : tuple of int
        ``(y, x)`` or ``(row, y, x)``.
    geometry : ParallelBeam, FanBeam or ConeBeam
        With the centre that was used, and the pixel size.
    settings : dict
        Passed back to `reconstruct_file` or `reconstruct`, these skip the search for weights.
    notes : tuple of str
        What was done to the data.
    resumed_rows : int
        The rows that an earlier run had finished.
    seconds : float
        Wall time of this call.
    misfit : float or None
        As in `Reconstruction`, for the rows of this call.
    estimate : dict or None
        The forecast's ``seconds``, ``memory_gb`` and ``disk_gb``, if one was made.
    """

    path: Path
    shape: tuple[int, ...]
    geometry: Geometry
    settings: dict[str, Any]
    notes: tuple[str, ...]
    resumed_rows: int
    seconds: float
    misfit: float | None = None
    estimate: dict[str, float] | None = None


def reconstruct_file(
    input: AnyPath,
    output: AnyPath,
    *,
    overwrite: bool = False,
    scheduler: "str | Client | None" = None,
    progress: bool = False,
    memory_gb: float | None = None,
    dry_run: bool = False,
    **options: Any,
) -> WrittenFile:
    """Reconstruct a scan file into an output file, in memory that does not grow with the number of rows.

    This is ``ctl0 reconstruct``. Centre and weights are chosen once for all rows. The output is made in
    the folder ``OUTPUT.unfinished`` and gets its name only when it is whole. After a kill, Ctrl-C or a
    full disk, the same call goes on where it stopped and gives the same volume.

    Parameters
    ----------
    input : str or path
        A file or a folder that `load` reads.
    output : str or path
        Its ending picks the format, as in `save`. For ``.png`` only the middle row is reconstructed.
    overwrite : bool
        Replace an existing output, and discard an unfinished run of other settings or another input.
    scheduler : str or distributed.Client, optional
        The Dask cluster that does the work, instead of this machine's threads. Its workers must see the
        input and the output's folder at the same paths.
    progress : bool
        Tell the plan, its estimate and the time left on standard error: as a bar, or in a log as plain lines.
    memory_gb : float, optional
        The most that the process may take; by default most of what is free. On a cluster, that of each slab.
    dry_run : bool
        Print the plan with its time, memory and disk space, and write nothing.
    **options
        The options of `load`, such as `center`, `every` and `rows`, and the settings of `reconstruct`,
        such as `method`, `lam` and `tol`.

    Returns
    -------
    WrittenFile
    """
    began = time.perf_counter()
    input, progress = as_text("the input", input), _checks.flag("progress", progress)
    reading, solving = _split(options)
    budget = None if memory_gb is None else _checks.number("memory_gb", memory_gb, above=0)
    target, dry_run = Output(output, overwrite), _checks.flag("dry_run", dry_run)
    target.refuse_inputs([input])
    with ExitStack() as stack:
        earlier = None
        if not dry_run:
            stack.enter_context(target.claimed())
            earlier = State.load(target)
            if not (earlier and earlier.is_published(target)):
                target.refuse_existing()
        client = None if scheduler is None else stack.enter_context(cluster.connect(scheduler))
        stack.enter_context(_checks.memory_budget(budget))
        reporter = stack.enter_context(Progress(progress))
        given = {name: comparable(value) for name, value in (reading | solving).items() if value is not None}
        with never_partial():
            opener = partial(open_scan, input, for_slices=partial(_require_memory, solving, client), **reading)
            source, state = _open(opener, given, earlier, target, dry_run)
        run = FileRun(source, solving, target, state, client, reporter)
        as_given = {name: options[name] for name in options.keys() & SETTINGS.keys() - reading.keys()}
        if dry_run:
            forecast = run.dry_run(as_given)
            stack.close()  # the bar goes first
            print(*forecast, sep="\n")
        else:
            run.finish_or_leave(as_given)
    notes, seconds = (*source.notes, *state.notes.values()), time.perf_counter() - began
    return WrittenFile(
        target.path,
        run.shape,
        run.geometry,
        run.settings,
        notes,
        run.resumed_rows,
        seconds,
        run.misfit,
        run.estimate,
    )


def _require_memory(solving: dict[str, Any], client: "Client | None", cone: Footprint) -> None:
    if client is None:  # a cluster's workers may have more
        require_a_layout(cone, with_method(solving), usual_room())


def _open(
    opener: Callable[..., ScanFile], given: dict[str, Any], earlier: State | None, target: Output, dry_run: bool
) -> tuple[ScanFile, State]:
    """Return the scan and the run's state. An earlier run of the same job decides how the scan is corrected."""
    resumed = earlier if earlier is not None and earlier.may_be_job(given) else None
    # Release 0.1.0 stored no findings, and made none of the corrections that came after it.
    source = opener() if resumed is None else opener(resumed.findings, all_corrections=resumed.software != "0.1.0")
    target.refuse_inputs(source.files)
    if "roi" in given:
        region_of_interest.require_inside(given["roi"], source.footprint.grid, source.is_stack)
    rows = len(target.kept_rows(region_of_interest.ranges(given.get("roi"), source.footprint.grid)[0]))
    state = State(stamp(source, target), without_paths(given, source), rows, findings=source.findings.as_json())
    if dry_run:  # it leaves any unfinished run as it is
        return source, state
    state = state.resumed_from(earlier, target, partial(content_digest, source))
    if resumed is not None and state is not resumed:  # the input has changed, so those findings are not of it
        return _open(opener, given, None, target, dry_run)
    return source, state


def _split(options: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the reader's options and the solver's, both checked. `outliers` is one of both."""
    allowed = set(SETTINGS)
    solving = {name: value for name, value in options.items() if name in allowed}
    of_reader = {field.name for field in dataclasses.fields(Options)}
    reading = {name: value for name, value in options.items() if name in of_reader}
    allowed |= of_reader
    if unknown := sorted(set(options) - allowed):
        raise TypeError(f"unknown option {unknown[0]!r}; the options are {', '.join(sorted(allowed))}")
    Options.of(reading)
    return reading, check_settings(**solving)
