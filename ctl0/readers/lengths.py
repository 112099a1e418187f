"""Units of length, as files spell them."""

import math
import re

_MILLIMETRES = {"m": 1e3, "cm": 10.0, "mm": 1.0, "um": 1e-3, "µm": 1e-3, "μm": 1e-3, "micron": 1e-3, "nm": 1e-6}
_PREFIXES = {"centi": "c", "milli": "m", "micro": "u", "nano": "n", "": ""}


def millimetres(unit: str) -> float:
    """Return the length of a unit, and NaN for one that is not known."""
    unit = unit.strip().lower().removesuffix("s").replace("\\u00b5", "µ")  # ImageJ writes the escape
    if spelt := re.fullmatch(r"(centi|milli|micro|nano|)met(er|re)", unit):
        unit = _PREFIXES[spelt[1]] + "m"
    return _MILLIMETRES.get(unit, math.nan)
