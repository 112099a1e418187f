"""The methods, and all their settings.

Each module here lists its records in `METHODS`. It imports NumPy and the solvers inside its functions,
because ``ctl0 --help`` reads the records.
"""

from importlib import import_module

from ..settings import Setting
from .record import Method

_MODULES = ("steered", "l0", "l1", "tv", "sirt", "cgls", "fbp", "denoiser")

METHODS: dict[str, Method] = {
    method.name: method for module in _MODULES for method in import_module(f".{module}", __name__).METHODS
}
DEFAULT_METHOD = "steered"
DEFAULT_L0_METHOD = "vmepiht"  # on a volume it follows the other, if held-out views favour that

_METHOD = Setting(
    "method",
    str,
    f"How to reconstruct. By default {DEFAULT_METHOD}, and then an l0 stage if that predicts better.",
    choices=tuple(METHODS),
)
SETTINGS: dict[str, Setting] = {"method": _METHOD} | {
    setting.name: setting for method in METHODS.values() for setting in method.settings
}
