"""A slider with a box to type in. The sliders of ipywidgets would round what is typed to their own steps."""

import bisect
import html
import re
from collections.abc import Callable, Sequence
from typing import Any

import ipywidgets as widgets
import traitlets

_MAYBE_THOUSANDS = re.compile(r"\s*[+-]?[1-9]\d{0,2},\d{3}\s*")


def _parsed(name: str, text: str) -> float:
    """A comma is a decimal point, unless it could as well mark thousands."""
    if _MAYBE_THOUSANDS.fullmatch(text):
        raise ValueError(f"{name} could be {text.replace(',', '.')} or {text.replace(',', '')}, got {text!r}")
    try:
        number = float(text.replace(",", ".").replace("−", "-"))
    except ValueError:
        raise ValueError(f"{name} must be a number such as 2, 0.5 or 1e-3, got {text!r}") from None
    return int(number) if number.is_integer() and abs(number) < 1e15 else number


class Dial(widgets.VBox):
    """Its `value` is any that `check` allows. Dragging gives one of the ascending `stops`."""

    value = traitlets.Any()

    def __init__(
        self, name: str, label: str, value: float, stops: Sequence[float], check: Callable[[Any], Any]
    ) -> None:
        self._name, self._stops, self._check = name, list(stops), check
        self._stops[self._nearest(value)] = value  # so that a drag can come back to it
        self.min, self.max = self._stops[0], self._stops[-1]
        self.slider = widgets.IntSlider(
            self._nearest(value),
            max=len(stops) - 1,
            description=label,
            readout=False,
            style={"description_width": "4.5em"},
            layout={"width": "216px"},
        )
        self.box = widgets.Text(continuous_update=False, layout={"width": "80px"})
        self.complaint = widgets.HTML(layout={"display": "none"})
        self.complaint.add_class("ctl0-complaint")
        super().__init__([widgets.HBox([self.slider, self.box]), self.complaint], layout={"width": "304px"})
        self.value = value
        self.slider.observe(self._on_drag, "value")
        self.box.observe(self._on_typing, "value")

    def _nearest(self, value: float) -> int:
        above = min(bisect.bisect(self._stops, value), len(self._stops) - 1)
        return min(max(above - 1, 0), above, key=lambda index: abs(self._stops[index] - value))

    @traitlets.validate("value")
    def _checked(self, proposal: Any) -> Any:
        return self._check(proposal.value)

    @traitlets.observe("value")
    def _show_value(self, change: object) -> None:
        self.slider.value = self._nearest(self.value)
        try:
            is_written = _parsed(self._name, self.box.value) == self.value
        except ValueError:
            is_written = False
        if not is_written:
            self.box.value = self._written

    @property
    def _written(self) -> str:
        return repr(self.value).removesuffix(".0")

    def _on_drag(self, change: Any) -> None:
        if change.new != self._nearest(self.value):  # or else the handle has only followed the value
            self.value = self._stops[change.new]

    def _on_typing(self, change: Any) -> None:
        try:
            value = self._check(_parsed(self._name, change.new))
        except (TypeError, ValueError) as error:
            self.complaint.value = html.escape(f"{error}. It stays at {self._written}.")
            self.complaint.layout.display = None
        else:
            self.complaint.value, self.complaint.layout.display = "", "none"
            self.value = value
