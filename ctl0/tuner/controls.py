"""The tuner's controls, and the values that dragging them gives."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import ipywidgets as widgets

from .. import _checks
from ..pipeline.methods import SETTINGS
from ..pipeline.settings import Slider
from .dial import Dial
from .session import SLIDERS, Session

_HINTS = {
    "method": "The solver. The sliders stay where they are.",
    "center": "The detector bin of the rotation axis, before any binning, as load takes it. "
    "A wrong one doubles edges.",
    "row": "The slice.",
    "profile": "The image line that is plotted.",
} | {name: SETTINGS[name].help for name in SLIDERS}
_STEPS_PER_DECADE = 20
_CENTER_STEP = 0.1


def _even_stops(low: float, high: float, step: float) -> list[float]:
    return [round(count * step, 10) for count in range(round(low / step), round(high / step) + 1)]


def _log_stops(value: float, slider: Slider) -> list[float]:
    """Span the slider's range, and a decade beyond `value`. Zero gets a stop of its own."""
    low, high = math.log10(slider.low), math.log10(slider.high)
    if value:
        low, high = min(low, math.log10(value) - 1), max(high, math.log10(value) + 1)
    powers = _even_stops(low, high, 1 / _STEPS_PER_DECADE)
    return [0.0] * (not value) + sorted({float(format(10**power, slider.readout)) for power in powers})


def _of_setting(name: str, value: float) -> Dial:
    setting, slider = SETTINGS[name], SLIDERS[name]
    if slider.step is None:
        stops = _log_stops(value, slider)
    else:
        stops = _even_stops(slider.low, max(slider.high, 2 * value), slider.step)
    allowed = [stop for stop in stops if stop <= setting.limits.get("at_most", math.inf)]
    return Dial(name, "λ" if name == "lam" else name, value, allowed, setting.check)


def _of_center(session: Session) -> Dial:
    center, bins = session.opening["center"], session.scan.geometry.bins
    reach = max(10, bins // 50) * session.binning
    stops = _even_stops(center - reach, center + reach, _CENTER_STEP)
    limits = {"at_least": min(0, stops[0]), "at_most": max(bins * session.binning - 1, stops[-1])}
    return Dial("center", "center", center, stops, partial(_checks.number, "center", **limits))


def _of_index(name: str, value: int, indices: Sequence[int]) -> Dial:
    return Dial(name, name, value, indices, partial(_checks.integer, name, at_least=0, at_most=indices[-1]))


def make_controls(session: Session, row: int) -> dict[str, Any]:
    """Return the controls by name, standing at the automatic settings."""
    slices, height, _ = session.footprint.grid.shape
    controls = {
        "method": widgets.Dropdown(
            options=session.methods,
            value=session.opening["method"],
            description="method",
            style={"description_width": "4.5em"},
        ),
        **{name: _of_setting(name, session.opening[name]) for name in SLIDERS},
        "center": _of_center(session),
        "row": _of_index("row", row, range(slices)),
        "profile": _of_index("profile", height // 2, range(height)),
    }
    for name, control in controls.items():
        getattr(control, "slider", control).tooltip = _HINTS[name]
        control.add_class(f"ctl0-{name}")
    return controls
