"""``ctl0 center``."""

from typing import Annotated, Any

import typer

from .flags import with_flags
from .scan_flags import READING_FLAGS, Input


@with_flags(READING_FLAGS)
def center(
    input: Input,
    output: Annotated[
        str,
        typer.Option(
            "--output",
            "-o",
            metavar="OUTPUT",
            help="A .png of labelled panels, or a .tif with a page for each centre.",
        ),
    ],
    step: Annotated[
        float | None,
        typer.Option(
            metavar="BINS", help="From one centre to the next, before binning. Default: a pixel of the image."
        ),
    ] = None,
    count: Annotated[int, typer.Option(metavar="N", help="The number of centres.")] = 9,
    row: Annotated[
        int | None,
        typer.Option("--row", metavar="ROW", help="The detector row to show. Default: one that shows the object."),
    ] = None,
    roi: Annotated[
        str | None,
        typer.Option(
            metavar="Y,X",
            help="The pixels to show, such as 40:90,10:200. Default: in a .png, a part with sharp edges.",
        ),
    ] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace an existing output.")] = False,
    **flags: Any,
) -> None:
    """Show one slice at a range of rotation centres.

    They lie about the centre that is found from the data, or about --center. Pass the label of the sharpest to
    reconstruct as --center.
    """
    from ..pipeline.center_sweep import sweep_center

    centers = sweep_center(input, output, step=step, count=count, row=row, roi=roi, overwrite=overwrite, **flags)
    print(f"wrote {output}: {len(centers)} centres from {centers[0]:.10g} to {centers[-1]:.10g}")
    print(f"{'found' if flags['center'] is None else 'given'}: --center {centers[len(centers) // 2]:.10g}")
