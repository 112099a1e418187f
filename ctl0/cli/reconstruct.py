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
from .results import print_written, reconstruct_each
from .scan_flags import READING_FLAGS, SCAN_FORMATS


def _settings(text: str) -> dict[str, Any]:
    try:
        settings = json.loads(text)
    except ValueError:
        settings = None
    if not isinstance(settings, dict):
        raise typer.BadParameter(f"give the {{...}} that an earlier run printed, in single quotes; got {text!r}")
    return settings


def _range(text: str) -> tuple[float, float]:
    try:
        low, high = map(float, text.split(":"))
    except ValueError:
        raise typer.BadParameter(f"give the lowest and the highest value, such as 0:0.05; got {text!r}") from None
    return low, high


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
    *,
    input: Annotated[
        list[str] | None,
        typer.Argument(metavar="INPUT", help=f"One scan or many: {SCAN_FORMATS}", show_default=False),
    ] = None,
    output: Annotated[
        str,
        typer.Option(
            "--output",
            "-o",
            metavar="OUTPUT",
            help="A .tif, .h5, .mrc, .zarr, .ome.zarr or .npy, a folder for a TIFF series, or a .png preview. "
            "For many scans, a pattern such as 'out/{name}.tif'.",
        ),
    ],
    output_type: Annotated[
        str | None, typer.Option(metavar="TYPE", help="float32, uint16 or uint8. Default: float32.")
    ] = None,
    value_range: Annotated[
        Any,
        typer.Option(
            "--range",
            metavar="LOW:HIGH",
            parser=_range,
            help="The values of the lowest and the highest integer. Default: from a sample of slices.",
        ),
    ] = None,
    residual_image: Annotated[
        str | None,
        typer.Option(
            metavar="PATH",
            help="Also write the FBP of what the picture leaves unexplained: noise if all is well, and lost walls "
            "or cracks if not.",
        ),
    ] = None,
    recipe: Annotated[
        str | None,
        typer.Option(
            metavar="OUTPUT",
            help="Use the options and settings of this earlier output, and without INPUT its scan too.",
        ),
    ] = None,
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

    Many scans are done in turn. Centre and weights are found from the data. After a kill, Ctrl-C or a full
    disk, the same command goes on where it stopped.
    """
    if not input and recipe is None:
        raise typer.BadParameter("name a scan, or an earlier output with --recipe", param_hint="INPUT")
    from ..pipeline.files.batch import is_pattern
    from ..pipeline.files.file_to_file import reconstruct_file

    if unknown := sorted(set(settings or ()) - SETTINGS.keys()):
        raise ValueError(f"--settings has {unknown[0]!r}; the settings are {', '.join(sorted(SETTINGS))}")
    if quiet:
        logging.getLogger("ctl0").setLevel(logging.WARNING)
    if allow_negative:
        flags["nonnegative"] = False
    if flags["prior"] or recipe:  # so that a prior's module in this folder is found, as under python -m
        sys.path.append(str(Path.cwd()))
    options = (settings or {}) | {name: value for name, value in flags.items() if value is not None}
    options |= {"recipe": recipe, "output_type": output_type, "value_range": value_range, "overwrite": overwrite}
    options |= {"scheduler": scheduler, "memory_gb": memory_gb, "dry_run": dry_run, "progress": not quiet}
    options |= {"residual_image": residual_image}
    if input and (len(input) > 1 or is_pattern(output)):
        reconstruct_each(input, output, options)
    else:
        print_written(reconstruct_file(input[0] if input else None, output, **options), output, dry_run)
