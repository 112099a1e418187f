"""Options as a command line spells them."""

import numbers
import os
import shlex
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...priors.denoising import name_of
from ...scans.options import option

_FLAGS = {"value_range": "--range", "angles_deg": "--angles", "angles_rad": "--angles"}
_PAIRS = {"value_range": ":", "image_size": "x"}
_LONGEST = 1000  # characters of a value; a stored mask may have millions
_DIGITS = 12  # more would show the rounding of a conversion


def as_flags(options: Mapping[str, Any]) -> str:
    """What no flag can spell, such as an array, stands there as ``<array>``."""
    words = []
    for name, value in options.items():
        flag = _FLAGS.get(name) or option(name).split()[-1]
        if name == "hardening" and isinstance(value, bool):
            words += [flag, "fit" if value else "0"]
        elif isinstance(value, bool | np.bool_):
            words += [flag] if value else [] if name == "endpoint" else [f"--no-{flag[2:]}"]
        elif value is not None:
            words += [flag, _PAIRS[name].join(map(as_word, np.ravel(value))) if name in _PAIRS else as_word(value)]
    return shlex.join(words)


def as_word(value: Any) -> str:
    if isinstance(value, str | os.PathLike):
        return text if len(text := os.fsdecode(value)) <= _LONGEST else "<array>"
    if isinstance(value, numbers.Real):
        return f"{value:.{_DIGITS}g}"
    if isinstance(value, slice):
        return ":".join("" if end is None else str(end) for end in (value.start, value.stop))
    if isinstance(value, tuple | list) and all(isinstance(part, slice) for part in value):
        return ",".join(map(as_word, value))
    if isinstance(value, type | np.dtype):
        return np.dtype(value).name
    return name_of(value) if callable(value) else "<array>"
