"""What ``ctl0 reconstruct`` prints on standard output, for one scan and for many."""

import json
import os
import textwrap
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from .messages import in_one_line, say

if TYPE_CHECKING:
    from ..pipeline.files.batch import Attempt
    from ..pipeline.files.file_to_file import WrittenFile

_REMARK = 70  # characters


def print_written(written: "WrittenFile", output: str, dry_run: bool) -> None:
    from ..pipeline.checking import storable
    from ..pipeline.files.spelling import as_flags

    shape, angles = " × ".join(map(str, written.shape)), written.geometry.angles_deg
    print(f"would write {output}: {shape}" if dry_run else f"wrote {output}: {shape} in {written.seconds:.1f} s")
    views = f"{len(angles)} views from {angles.min():g}° to {angles.max():g}°"
    print(f"geometry: {views}, with {as_flags(written.geometry_options)}")
    print(f"settings: {json.dumps(storable(written.settings))}", flush=True)


def reconstruct_each(inputs: list[str], output: str, options: dict[str, Any]) -> None:
    """End with a table, also after Ctrl-C, and with status 1 if a scan failed."""
    from tabulate import tabulate

    from ..pipeline.files.batch import attempts

    rows, failed = [], 0
    try:
        for attempt in attempts(inputs, output, **options):
            rows.append(_row(attempt))
            if attempt.written is not None:
                print_written(attempt.written, attempt.output, attempt.status == "planned")
            if attempt.error is not None:
                if os.environ.get("CTL0_TRACEBACK"):
                    raise attempt.error
                say(f"error: {attempt.input}: {in_one_line(attempt.error)}")
                failed += 1
    finally:
        if rows:
            columns = ["scan", "status", "output", "centre", "misfit", "seconds", "remark"]
            print("\n" + tabulate(rows, columns, disable_numparse=True))
    if failed:
        say(f"error: {failed} of {len(inputs)} scans failed")
        raise typer.Exit(1)


def _row(attempt: "Attempt") -> list[str]:
    figures, count = ["", "", ""], len(attempt.warnings)
    if written := attempt.written:
        misfit = "" if written.misfit is None else f"{written.misfit:.2f}"
        center = written.geometry_options.get("center")  # vectors have none
        figures = ["" if center is None else f"{center:.2f}", misfit, f"{written.seconds:.1f}"]
    remark = attempt.reason or f"{count} warning{'s' * (count > 1)}" * bool(count)
    if attempt.error:  # standard error has had all of it
        remark = in_one_line(attempt.error).replace(str(Path(attempt.input).absolute()), attempt.input)
    return [
        attempt.input,
        attempt.status,
        attempt.output,
        *figures,
        textwrap.shorten(remark, _REMARK, placeholder=" …"),
    ]
