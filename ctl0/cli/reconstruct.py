"""``ctl0 reconstruct``."""

import inspect
import json
import logging
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from ..pipeline.methods import SETTINGS
from ..pipeline.settings import Setting
from .flags import flag, with_flags
from .scan_flags import READING_FLAGS, Input


def _settings(text: str) -> dict[str, Any]:
    try:
        settings = json.loads(text)
    except ValueError:
        settings = None
    if not isinstance(settings, dict):
        raise typer.BadParameter(f"give the {{...}} that an earlier run printed, in single quotes; got {text!r}")
    return settings


def _flag_of(setting: Setting) -> inspect.Parameter:
    name = setting.name.replace("_", "-")
    if setting.kind is bool:
        return flag(setting.name, bool, f"--{name}/--no-{name}", None, setting.help)
    choices = f" One of {', '.join(setting.choices)}." if setting.choices else ""
    metavar = {float: "X", int: "N"}.get(setting.kind, "Y,X" if setting.name == "roi" else "NAME")
    return flag(setting.name, setting.kind, f"--{name}", metavar, setting.help + choices)


# `outliers` is both an option of the reader and a setting, and gets one flag.
@with_flags(list({each.name: each for each in [*READING_FLAGS, *map(_flag_of, SETTINGS.values())]}.values()))
def reconstruct(
    input: Input,
    output: Annotated[
        str,
        typer.Option(
            "--output",
            "-o",
            metavar="OUTPUT",
            help="A .tif, .h5, .mrc, .zarr, .ome.zarr or .npy, a folder for a TIFF series, or a .png preview.",
        ),
    ],
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace an existing output, or an unfinished run of another job.")
    ] = False,
    allow_negative: Annotated[
        bool, typer.Option("--allow-negative", help="The same as --no-nonnegative.")
    ] = False,
    settings: Annotated[
        Any,
        typer.Option(metavar="JSON", parser=_settings, help="The settings that a run printed; skips the search."),
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Spread the rows over this Dask cluster.")
    ] = None,
    memory_gb: Annotated[
        float | None, typer.Option(metavar="GB", help="The most memory to take; by default most of what is free.")
    ] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Print the plan with its time, memory and disk space; write nothing.")
    ] = False,
    quiet: Annotated[bool, typer.Option("--quiet", "-q", help="Show no progress and no notes.")] = False,
    **flags: Any,
) -> None:
    """Reconstruct a slice or a volume from a scan file.

    Centre and weights are found from the data. After a kill, Ctrl-C or a full disk, the same command goes on
    where it stopped.
    """
    from ..pipeline.checking import storable
    from ..pipeline.files.file_to_file import reconstruct_file

    if unknown := sorted(set(settings or ()) - SETTINGS.keys()):
        raise ValueError(f"--settings has {unknown[0]!r}; the settings are {', '.join(sorted(SETTINGS))}")
    if quiet:
        logging.getLogger("ctl0").setLevel(logging.WARNING)
    if allow_negative:
        flags["nonnegative"] = False
    if flags["prior"] is not None:  # so that a module in this folder is found, as under python -m
        sys.path.append(str(Path.cwd()))
    options = (settings or {}) | {name: value for name, value in flags.items() if value is not None}
    running: dict[str, Any] = {"scheduler": scheduler, "memory_gb": memory_gb, "dry_run": dry_run}
    written = reconstruct_file(input, output, overwrite=overwrite, progress=not quiet, **running, **options)
    shape = " × ".join(map(str, written.shape))
    print(f"would write {output}: {shape}" if dry_run else f"wrote {output}: {shape} in {written.seconds:.1f} s")
    print(f"geometry: {written.geometry}")
    print(f"settings: {json.dumps(storable(written.settings))}")
