"""The one path from a scan file to an output file, for one slice or thousands."""

import logging
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ... import _checks
from ...geometry import region_of_interest
from ...geometry.beam import Geometry
from ...geometry.footprint import Footprint
from ...geometry.orbit import orbit_of
from ...geometry.vector_rays import VectorRays
from ...writers.output import AnyPath, Output
from ...writers.pixels import Range, tell_clipping
from ..checking import with_method
from ..layout import require_a_layout, usual_room
from ..reading.loading import open_scan
from ..reading.own_units import geometry_options
from ..reading.scan_file import ScanFile
from . import cluster
from .carrying import in_this_unit, question_levels
from .input_identity import content_digest, stamp, without_paths
from .jobs import never_partial
from .records import Record
from .reporting import Progress
from .request import Request
from .residual_file import draft_residual, require_room, residual_output
from .state import State
from .steps import FileRun

if TYPE_CHECKING:
    from distributed import Client

_log = logging.getLogger("ctl0")


@dataclass(frozen=True)
class WrittenFile:
    """What `reconstruct_file` wrote.

    Attributes
    ----------
    path : pathlib.Path
    shape : tuple of int
        ``(y, x)`` or ``(row, y, x)``.
    geometry : ParallelBeam, FanBeam or ConeBeam
        With the centre that was used, and the pixel size. It counts binned pixels.
    settings : dict
        Passed back to `reconstruct_file` or `reconstruct`, these skip the search for weights.
    notes : tuple of str
        What was done to the data.
    resumed_rows : int
        The rows that an earlier run had finished.
    seconds : float
        Wall time of this call.
    misfit : float or None
        As in `Reconstruction`, for the worst row.
    estimate : dict or None
        The forecast's ``seconds``, ``memory_gb`` and ``disk_gb``, if one was made.
    geometry_options : dict
        The geometry as options of `load`, such as `center`, each in the unit that the option takes.
    value_range : (float, float) or None
        The values that the lowest and the highest integer of the output stand for.
    clipped : float or None
        The share of the values that lay outside that range.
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
    geometry_options: dict[str, Any] = field(default_factory=dict)
    value_range: Range | None = None
    clipped: float | None = None


def reconstruct_file(
    input: AnyPath | None,
    output: AnyPath,
    *,
    overwrite: bool = False,
    scheduler: "str | Client | None" = None,
    progress: bool = False,
    memory_gb: float | None = None,
    dry_run: bool = False,
    recipe: AnyPath | Record | None = None,
    output_type: str | None = None,
    value_range: Range | None = None,
    residual_image: AnyPath | None = None,
    **options: Any,
) -> WrittenFile:
    """Reconstruct a scan file into an output file, in memory that does not grow with the number of rows.

    This is ``ctl0 reconstruct``. Centre and weights are chosen once for all rows. The output is made in
    the folder ``OUTPUT.unfinished`` and gets its name only when it is whole. After a kill, Ctrl-C or a
    full disk, the same call goes on where it stopped and gives the same volume.

    Parameters
    ----------
    input : str or path
        A file or a folder that `load` reads. With a `recipe`, None stands for the recipe's own scan.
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
    recipe : str or path, optional
        An earlier output, whose options and settings are used where no others are given. Its own scan gives the
        same volume again. For another scan, the centre and the corrections are found anew unless they were given.
    output_type : {"float32", "uint16", "uint8"}, optional
        float32 by default.
    value_range : (float, float), optional
        The values that the lowest and the highest integer stand for. By default a sample of slices sets them.
    residual_image : str or path, optional
        A second output, for the FBP of what the picture leaves unexplained: noise if all is well, and lost walls
        or cracks if not.
    **options
        The options of `load`, such as `center`, `every` and `rows`, and the settings of `reconstruct`,
        such as `method`, `lam` and `tol`.

    Returns
    -------
    WrittenFile
    """
    began = time.perf_counter()
    options |= {"output_type": output_type, "value_range": value_range, "residual_image": residual_image}
    request = Request.of(input, output, recipe, options)
    progress, dry_run = _checks.flag("progress", progress), _checks.flag("dry_run", dry_run)
    budget = None if memory_gb is None else _checks.number("memory_gb", memory_gb, above=0)
    target = request.target(output, overwrite)
    residual = None if residual_image is None else residual_output(residual_image, target)
    target.refuse_inputs([request.input])
    with ExitStack() as stack:
        earlier = None
        if not dry_run:
            stack.enter_context(target.claimed())
            earlier = State.load(target)
            if not (earlier and earlier.is_published(target)):
                target.refuse_existing()
            if residual:
                stack.enter_context(residual.claimed())
                residual.refuse_existing()
                residual.begin_afresh()
        client = None if scheduler is None else stack.enter_context(cluster.connect(scheduler))
        stack.enter_context(_checks.memory_budget(budget))
        reporter = stack.enter_context(Progress(progress))
        with never_partial():
            for_slices = partial(_require_memory, request.solving, client)
            opener = partial(open_scan, request.input, for_slices=for_slices, **request.reading)
            source, state = _open(opener, request, earlier, target, dry_run)
            if residual:
                residual.refuse_inputs([request.input, *source.files])
                if isinstance(rays := source.footprint.rays, VectorRays):
                    orbit_of(rays)  # the residual image is an FBP
            state.origin = request.origin(source)
            if state.settings is None:  # or else an earlier run has done this
                request = _fitted(request, source, state, is_scan_named=input is not None)
        run = FileRun(source, request.solving, target, state, client, reporter)
        if dry_run:
            forecast = run.dry_run(request.own_settings)
            stack.close()  # the bar goes first
            print(*forecast, sep="\n")
        elif residual:
            require_room(run, residual)
            run.finish_or_leave(request.own_settings, partial(draft_residual, run, residual))
            residual.publish()
        else:
            run.finish_or_leave(request.own_settings)
    clipped = None if dry_run else run.draft.clipped
    if state.value_range and clipped is not None:
        tell_clipping(target.pixel, state.value_range, clipped)
    return WrittenFile(
        target.path,
        run.shape,
        run.geometry,
        run.settings,
        (*source.notes, *state.notes.values()),
        run.resumed_rows,
        time.perf_counter() - began,
        state.misfit,
        run.estimate,
        geometry_options(source),
        state.value_range and (state.value_range[0], state.value_range[1]),
        clipped,
    )


def _fitted(request: Request, scan: ScanFile, state: State, is_scan_named: bool) -> Request:
    """Fit to the scan what comes from another run, and say in the state what was done."""
    request, notes = in_this_unit(request, scan)
    recipe = request.recipe
    is_repeat = (
        recipe is not None and recipe.input_digest is not None and recipe.input_digest == state.input_digest
    )
    if recipe is not None:
        how = "to its own scan, with its corrections" if is_repeat else "with the corrections found anew"
        notes.insert(0, f"applied the recipe of {recipe.path.name}, {how}")
        if recipe.options is None:
            _checks.warn(
                f"{recipe.path} holds its settings, but not how its scan was read; "
                "give any options such as rows, binning or center again"
            )
        elif not (is_scan_named or is_repeat) and recipe.findings and request.reads_as_its_recipe:
            _checks.warn(f"{request.input} has changed since {recipe.path} was made from it")
    if not is_repeat or request.own.keys() & {"scale", "noise"}:
        question_levels(request.solving, scan)
    state.notes |= {note: note for note in notes}
    state.value_range = request.writing.get("value_range")
    return request


def _require_memory(solving: dict[str, Any], client: "Client | None", cone: Footprint) -> None:
    if client is None:  # a cluster's workers may have more
        require_a_layout(cone, with_method(solving), usual_room())


def _open(
    opener: Callable[..., ScanFile], request: Request, earlier: State | None, target: Output, dry_run: bool
) -> tuple[ScanFile, State]:
    """Return the scan and the run's state. An earlier run of the same job decides how the scan is corrected."""
    given, recipe, repeated = request.given, request.recipe, None
    resumed = earlier if earlier is not None and earlier.may_be_job(given) else None
    if (
        resumed is not None
    ):  # release 0.1.0 stored no findings, and made none of the corrections that came after it
        source = opener(resumed.findings, all_corrections=resumed.software != "0.1.0")
    else:
        repeated = recipe.reopened(opener) if recipe and request.reads_as_its_recipe else None
        source = repeated or opener()
    target.refuse_inputs(source.files)
    if "roi" in given:
        region_of_interest.require_inside(given["roi"], source.footprint.grid, source.is_stack)
    rows = len(target.kept_rows(region_of_interest.ranges(given.get("roi"), source.footprint.grid)[0]))
    state = State(stamp(source, target), without_paths(given, source), rows, findings=source.findings.as_json())
    if recipe and repeated:
        state.input_digest, state.slab_rows = recipe.input_digest, recipe.slab_rows
    if dry_run:  # it leaves any unfinished run as it is
        return source, state
    state = state.resumed_from(earlier, target, partial(content_digest, source), source.newly_heeded)
    if resumed is not None and state is not resumed:  # the input has changed, so those findings are not of it
        return _open(opener, request, None, target, dry_run)
    return source, state
