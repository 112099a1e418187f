from typing import Annotated, Any

import typer

from .flags import with_flags
from .scan_flags import READING_FLAGS, Input


@with_flags(READING_FLAGS)
def info(
    input: Input,
    figure: Annotated[
        str | None,
        typer.Option(
            metavar="FILE",
            help="A .png, .pdf or .svg of a view, a sinogram with its masked rays, shifts, FBP and residual.",
        ),
    ] = None,
    **flags: Any,
) -> None:
    """Show what a scan file holds, and what would be done to it."""
    from ..pipeline.reading.loading import describe, description, open_scan

    if figure is None:
        print(describe(input, **flags))
        return
    from ..pipeline.reading.overview import overview
    from ..plots.figure import check_figure_path, save_figure
    from ..plots.inspection import plot_overview

    path = check_figure_path(figure)
    file = open_scan(input, **flags)
    if path.exists() and any(map(path.samefile, file.files)):
        raise ValueError(f"--figure is {figure}, which is a part of the scan; choose another name")
    print(description(file))
    save_figure(plot_overview(overview(file), file.path.name), path)
    print(f"wrote {figure}")
