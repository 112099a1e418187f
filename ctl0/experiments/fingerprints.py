"""A digest of a value, or of a function with all that it refers to.

A pickle will not do: it holds only the name of a function that can be imported, and the temporary file name of one
from a notebook. When in doubt, a digest must differ. That costs a run, where the opposite gives a wrong table.
"""

import dis
import functools
import hashlib
import importlib
import site
import sys
import sysconfig
import types
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

_PACKAGE = Path(__file__).parents[1]
_INSTALLED = (str(_PACKAGE), sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages())
_BOOKKEEPING = ("_abc_impl", "__dict__", "__weakref__", "__slotnames__", "__firstlineno__", "__dataclass_fields__")


def fingerprint(value: object) -> str:
    """Raises what `pickle` would for a part that has no state to show, such as an open file."""
    digest = hashlib.sha256()
    seen: dict[int, tuple[str, object]] = {}

    def add(part: Any) -> None:
        if part is None or isinstance(part, str | int | float | complex | np.generic):
            digest.update(f"{type(part).__name__} {part!r};".encode())
            if hasattr(part, "__dict__") and isinstance(part, str):
                add(vars(part))
        elif isinstance(part, bytes) or (type(part) is np.ndarray and not part.dtype.hasobject):
            add("bytes" if isinstance(part, bytes) else f"{part.dtype} {part.shape}")
            digest.update(hashlib.sha256(part if isinstance(part, bytes) else part.tobytes()).digest())
        elif id(part) in seen:
            add(seen[id(part)][0])
        else:
            if type(part) is not tuple:  # whether equal tuples are one object is up to the compiler
                seen[id(part)] = f"object {len(seen)}", part  # kept, so that no other object gets its id
            inner = list(_parts(part))
            add(f"{type(part).__qualname__} of {len(inner)}")
            for each in inner:
                add(each)

    add(value)
    return digest.hexdigest()


@functools.cache
def fingerprint_of_ctl0() -> str:
    return fingerprint([path.read_bytes() for path in sorted(_PACKAGE.rglob("*.py"))])


def _parts(value: Any) -> Iterator[Any]:
    if type(value) in (tuple, list):
        yield from value
    elif type(value) in (set, frozenset):
        yield from sorted(map(fingerprint, value))
    elif type(value) in (dict, types.MappingProxyType):
        yield from value.items()
    elif isinstance(value, types.CodeType):
        yield from (value.co_code, value.co_consts, value.co_names, value.co_varnames, value.co_exceptiontable)
    elif isinstance(value, types.FunctionType):
        closed_over = [cell.cell_contents for cell in value.__closure__ or ()]
        yield from (value.__code__, value.__defaults__, value.__kwdefaults__, closed_over, vars(value))
        yield _installation(value.__code__.co_filename) or _referred_to(value)
    elif isinstance(value, types.ModuleType):
        yield value.__name__
        yield _installation_of(value) or _own_names(vars(value))
    elif isinstance(value, type):
        yield value.__qualname__
        yield _installation_of(sys.modules.get(value.__module__)) or (value.__bases__, _own_names(vars(value)))
    elif isinstance(value, types.MethodType):
        yield from (value.__func__, value.__self__)
    elif isinstance(value, property | functools.cached_property):
        yield value.fget if isinstance(value, property) else value.func
    elif isinstance(value, staticmethod | classmethod) or hasattr(value, "py_func"):  # the last is Numba's
        yield value.__wrapped__
    elif isinstance(reduced := value.__reduce_ex__(4), str):  # a mere name, as of a function under lru_cache
        yield from (reduced, getattr(value, "__module__", None), getattr(value, "__wrapped__", None))
    else:
        yield from (list(each) if isinstance(each, Iterator) else each for each in reduced)


def _installation(file: str) -> str | None:
    """An installed library is known by the time at which it was written. A user's own code gives None."""
    if any(Path(file).is_relative_to(folder) for folder in _INSTALLED) and Path(file).is_file():
        return f"{Path(file).name} {Path(file).stat().st_mtime_ns}"
    return None


def _installation_of(module: types.ModuleType | None) -> str | None:
    if module is not None and module.__name__ in sys.builtin_module_names:
        return sys.version
    return _installation(getattr(module, "__file__", None) or "")


def _own_names(names: Mapping[str, Any]) -> dict[str, Any]:
    skipped = (*_BOOKKEEPING, "__builtins__", "__loader__", "__spec__", "__annotations__")
    return {name: value for name, value in names.items() if name not in skipped}


def _referred_to(function: types.FunctionType) -> dict[str, Any]:
    """The globals that a user's function reads, and the modules that it imports when it runs."""
    referred = {}
    for code in _codes(function.__code__):
        steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
        for index, step in enumerate(steps):
            if step.opname in ("LOAD_GLOBAL", "LOAD_NAME") and step.argval in function.__globals__:
                referred[step.argval] = function.__globals__[step.argval]
            elif step.opname == "IMPORT_NAME":
                level, names = (before.argval for before in steps[index - 2 : index])
                importlib.__import__(step.argval, function.__globals__, None, names or (), level)
                name = "." * level + step.argval
                referred[f"import {name}"] = importlib.import_module(name, function.__globals__.get("__package__"))
    return referred


def _codes(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _codes(constant)
