"""The tuner's sliders."""

import math
from typing import Any

import ipywidgets as widgets

from ..scans.scan import Scan
from ..settings import METHODS, Settings

_HINTS = {
    "method": "The solver. The sliders stay where they are.",
    "lam": "The weight of the penalty: more gives a smoother picture.",
    "tol": "Stop when an iteration changes less than this.",
    "edge": "The contrast from which a step counts as an edge.",
    "blur": "Softening of the result, in pixels.",
    "l0": "The weight of the l0 term.",
    "center": "The detector bin of the rotation axis. A wrong one doubles edges.",
    "row": "The detector row.",
    "profile": "The image line that is plotted.",
}


def _log_slider(
    value: float, low: float, high: float, readout: str
) -> widgets.FloatLogSlider | widgets.FloatSlider:
    """Span `low` to `high`, and a decade beyond `value`. Zero has no place on a log scale."""
    if value == 0:
        return widgets.FloatSlider(0, min=0, max=math.sqrt(low * high), step=low, readout_format=readout)
    first, last = math.log10(min(low, value / 10)), math.log10(max(high, value * 10))
    return widgets.FloatLogSlider(
        value, min=math.floor(first), max=math.ceil(last), step=0.05, readout_format=readout
    )


def make_controls(scan: Scan, opening: Settings, row: int) -> dict[str, Any]:
    """Return the controls by name, standing at the automatic settings."""
    center, size = scan.geometry.center, scan.geometry.image_size
    reach = max(10, scan.geometry.bins // 50)
    controls = {
        "method": widgets.Dropdown(options=METHODS, value=opening["method"]),
        "lam": _log_slider(opening["lam"], 0.01, 100, ".3g"),
        "tol": _log_slider(opening["tol"], 1e-7, 0.1, ".1e"),
        "edge": _log_slider(opening["edge"], 0.001, 1, ".3g"),
        "blur": widgets.FloatSlider(opening["blur"], min=0, max=max(2, 2 * opening["blur"]), step=0.05),
        "l0": _log_slider(opening["l0"], 0.001, 100, ".3g"),
        "center": widgets.FloatSlider(center, min=center - reach, max=center + reach, step=0.1),
        "row": widgets.IntSlider(row, min=0, max=scan.rows - 1),
        "profile": widgets.IntSlider(size // 2, min=0, max=size - 1),
    }
    for name, control in controls.items():
        control.description, control.tooltip = "λ" if name == "lam" else name, _HINTS[name]
        control.style.description_width = "4em"
        control.add_class(f"ctl0-{name}")
    return controls
