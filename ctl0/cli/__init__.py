"""The command line. Its modules import only typer at their top, so that ``ctl0 --help`` is quick."""

from collections.abc import Sequence
from typing import Annotated

import typer

from .. import __version__
from . import centering, compare, info, reconstruct, sensing
from .messages import in_plain_words

# Plain help: importing rich would take longer than all the rest.
app = typer.Typer(
    add_completion=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"ctl0 {__version__}")
        raise typer.Exit


@app.callback()
def _top(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    """CT reconstruction from few or noisy views.

    Start with: ctl0 reconstruct SCAN -o IMAGE.tif
    """


for _command in (reconstruct.reconstruct, info.info, centering.center, compare.compare, sensing.sensing):
    app.command()(in_plain_words(_command))


def main(arguments: Sequence[str] | None = None) -> None:
    """Run ``ctl0`` with `arguments`, by default those of the process, and exit."""
    app(arguments, prog_name="ctl0")
