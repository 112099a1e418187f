"""The line of Python that repeats a picture, in the names of the user's own variables."""

import os
from collections.abc import Mapping
from types import FrameType
from typing import Any

import numpy as np

from ..scans.scan import Scan
from .session import Part


class PythonLine:
    """Writes calls about the `arguments` that `caller` passed to `tune`.

    Names are looked up for each line anew, since a variable may have been given another value. A script may
    evaluate the line with names of its own, so there it keeps to `tune`'s argument names while those are free.
    """

    def __init__(self, arguments: Mapping[str, Any], caller: FrameType, is_in_notebook: bool) -> None:
        self._data, self._geometry = arguments["sinogram"], arguments["geometry"]
        self._initial: Any = arguments.get("initial")
        self._is_in_notebook = is_in_notebook
        self._globals = caller.f_globals
        self._locals = {} if caller.f_locals is caller.f_globals else dict(caller.f_locals)

    def of(self, part: Part, settings: Mapping[str, Any]) -> str:
        variables, unbound = self._globals | self._locals, []

        def name(value: object, usual: str) -> str:
            holders = [each for each, held in variables.items() if held is value and not each.startswith("_")]
            if usual in holders or not (self._is_in_notebook or usual in variables):
                return usual
            if holders:
                return holders[0]
            while usual in variables:
                usual = f"tuned_{usual}"
            unbound.append(usual)
            return usual

        def written(setting: str, value: object) -> str:
            if setting == "initial" and not isinstance(self._initial, str | os.PathLike):  # too large to write out
                slices = f"[{part.slices.start}:{part.slices.stop}]"
                return name(self._initial, setting) + slices * (np.ndim(self._initial) == 3)
            if not callable(value):
                return repr(value)
            own = getattr(value, "__name__", "")
            return name(value, own if own.isidentifier() else setting)

        is_scan = isinstance(self._data, Scan)
        data = name(self._data, "scan" if is_scan else "sinogram")
        geometry = "" if self._geometry is None else name(self._geometry, "geometry")
        if part.center is not None:
            geometry = f"{geometry or f'{data}.geometry'}.replace(center={part.center.as_python})"
        rows, ending = part.rows, ""
        if isinstance(rows, range):
            selection, ending = f".select_rows({rows.start}, {rows.stop})", f".row({part.index})"
            data += selection if is_scan else f"[:, {rows.start}:{rows.stop}]"
            geometry += selection if geometry and part.is_cone else ""
        elif rows is not None:
            data += f".row({rows})" if is_scan else f"[:, {rows}]"
        arguments = [data, geometry, *(f"{each}={written(each, value)}" for each, value in settings.items())]
        remark = f"  # first set {' and '.join(unbound)} to what tune was given" if unbound else ""
        return f"ctl0.reconstruct({', '.join(filter(None, arguments))}){ending}{remark}"
