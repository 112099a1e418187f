"""Tell tuners what happens in the notebook: a cell is run again, a cell has ended, or Interrupt is pressed."""

import asyncio
import signal
import sys
import weakref
from contextlib import suppress
from functools import cache
from typing import Any, Protocol


class Listener(Protocol):
    def _on_replaced(self) -> None: ...

    def _on_interrupt(self) -> None: ...

    def _on_cell_ended(self) -> None: ...


_cell_of: weakref.WeakKeyDictionary[Listener, str | None] = weakref.WeakKeyDictionary()


def _shell() -> Any:
    return sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None


def is_in_notebook() -> bool:
    return hasattr(getattr(_shell(), "kernel", None), "get_parent")


def listen(listener: Listener) -> None:
    """Tie a listener to the cell that is running. Outside a notebook nothing ever happens."""
    if is_in_notebook():
        _cell_of[listener] = _running_cell()
        _follow_cells()
        _hear_idle_interrupts()


def _running_cell() -> str | None:
    """The cell's id, or its text where the front end sends none."""
    request = _shell().kernel.get_parent()
    return request.get("metadata", {}).get("cellId") or request.get("content", {}).get("code")


@cache
def _follow_cells() -> None:
    _shell().events.register("pre_run_cell", _before_cell)
    _shell().events.register("post_run_cell", _after_cell)


def _before_cell(info: object) -> None:
    running = _running_cell()
    for listener, cell in list(_cell_of.items()):
        if cell is not None and cell == running:
            listener._on_replaced()


def _after_cell(result: object) -> None:
    if isinstance(getattr(result, "error_in_exec", None), KeyboardInterrupt):
        _interrupt()
    for listener in list(_cell_of):
        listener._on_cell_ended()


def _interrupt() -> None:
    for listener in list(_cell_of):
        listener._on_interrupt()


def _hear_idle_interrupts() -> None:
    """Between cells ipykernel ignores Interrupt. It then puts back the handler that it saved, so replace that."""
    kernel = _shell().kernel
    if getattr(kernel, "saved_sigint_handler", None) is signal.SIG_IGN:
        kernel.saved_sigint_handler = _on_signal


def _on_signal(*_: object) -> None:
    # A signal may fall in the middle of a message, so the work is left to the kernel's loop.
    with suppress(RuntimeError):  # the loop has ended, as the kernel shuts down
        asyncio.get_running_loop().call_soon_threadsafe(_interrupt)
