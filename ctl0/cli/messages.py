"""What the user reads on standard error: notes, warnings and errors, one line each."""

import functools
import io
import logging
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import typer

# These tell of the user's input or machine. Any other is a bug, and keeps its traceback.
_MISTAKES = (ValueError, TypeError, OSError, FloatingPointError, MemoryError, ModuleNotFoundError)


def in_plain_words(command: Callable[..., None]) -> Callable[..., None]:
    """Wrap a command, so that a mistake ends it with one line and exit status 1, and Ctrl-C with 130."""

    @functools.wraps(command)
    def wrapped(**arguments: Any) -> None:
        try:
            with _one_line_each():
                command(**arguments)
        except KeyboardInterrupt as interrupt:
            say(_with_notes("interrupted", interrupt))
            raise typer.Exit(130) from None
        except _MISTAKES as error:
            if isinstance(error, BrokenPipeError) or os.environ.get("CTL0_TRACEBACK"):
                raise  # typer ends quietly on a closed pipe
            say(f"error: {in_one_line(error)}")
            raise typer.Exit(1) from None

    return wrapped


def in_one_line(error: Exception) -> str:
    return " ".join(line.strip() for line in _with_notes(_cause(error), error).splitlines())


def _cause(error: Exception) -> str:
    if not isinstance(error, _MISTAKES):
        return f"{type(error).__name__}: {error}"
    if isinstance(error, MemoryError):
        return f"out of memory: {error}" if str(error) else "out of memory"
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return str(error)


def _with_notes(text: str, error: BaseException) -> str:
    return "; ".join([text, *getattr(error, "__notes__", ())])


def say(text: str) -> None:
    from tqdm import tqdm

    tqdm.write("ctl0: " + " ".join(line.strip() for line in text.splitlines()), file=sys.stderr)  # above any bar


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if record.name == "ctl0":  # what a library logs of a broken file would come on top of the one error
            say(record.getMessage())


@contextmanager
def _one_line_each() -> Iterator[None]:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # not every terminal has ° and λ
    said = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in said:
            said.add(str(message))
            say(f"warning: {message}")

    handler, ours = _Notes(), logging.getLogger("ctl0")
    level = ours.level
    logging.root.addHandler(handler)
    ours.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = show
            yield
    finally:
        ours.setLevel(level)
        logging.root.removeHandler(handler)
