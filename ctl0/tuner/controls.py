"""The tuner's sliders."""

import math
from typing import Any

import ipywidgets as widgets

from ..pipeline.methods import SETTINGS
from ..pipeline.settings import Slider
from .session import SLIDERS, Session

_HINTS = {
    "method": "The solver. The sliders stay where they are.",
    "center": "The detector bin of the rotation axis. A wrong one doubles edges.",
    "row": "The detector row.",
    "profile": "The image line that is plotted.",
} | {name: SETTINGS[name].help for name in SLIDERS}
_STEPS_PER_DECADE = 20


# A browser moves a slider to the nearest step as soon as it shows it, so the opening value must be on one.
def _log_slider(value: float, low: float, high: float, readout: str) -> widgets.Widget:
    """Span `low` to `high`, and a decade beyond `value`. Zero has no place on a log scale."""
    if value == 0:
        return widgets.FloatSlider(0, min=0, max=math.sqrt(low * high), step=low, readout_format=readout)
    exponent = math.log10(value)
    below, above = (max(1, round(span)) for span in (exponent - math.log10(low), math.log10(high) - exponent))
    return widgets.FloatLogSlider(
        value, min=exponent - below, max=exponent + above, step=1 / _STEPS_PER_DECADE, readout_format=readout
    )


def _slider_from_zero(value: float, high: float, step: float) -> widgets.FloatSlider:
    step = value / math.ceil(value / step) if value else step
    return widgets.FloatSlider(value, min=0, max=max(high, 2 * value), step=step)


def _slider(value: float, slider: Slider) -> widgets.Widget:
    if slider.step is None:
        return _log_slider(value, slider.low, slider.high, slider.readout)
    return _slider_from_zero(value, slider.high, slider.step)


def read_position(controls: dict[str, Any], opening: dict[str, Any]) -> dict[str, Any]:
    """Return the controls' values, less the rounding that a browser gives their `opening` values."""
    position = {name: control.value for name, control in controls.items()}
    for name, value in position.items():
        if isinstance(value, float) and math.isclose(value, opening[name], rel_tol=1e-6):
            position[name] = opening[name]
    return position


def make_controls(session: Session, row: int) -> dict[str, Any]:
    """Return the controls by name, standing at the automatic settings."""
    scan, opening = session.scan, session.opening
    center, size = scan.geometry.center, session.footprint.grid.shape[1]
    reach = max(10, scan.geometry.bins // 50)
    controls = {
        "method": widgets.Dropdown(options=session.methods, value=opening["method"]),
        **{name: _slider(opening[name], slider) for name, slider in SLIDERS.items()},
        "center": widgets.FloatSlider(center, min=center - reach, max=center + reach, step=0.1),
        "row": widgets.IntSlider(row, min=0, max=session.footprint.grid.slices - 1),
        "profile": widgets.IntSlider(size // 2, min=0, max=size - 1),
    }
    for name, control in controls.items():
        control.description, control.tooltip = "λ" if name == "lam" else name, _HINTS[name]
        control.style.description_width = "4.5em"
        control.add_class(f"ctl0-{name}")
    return controls
