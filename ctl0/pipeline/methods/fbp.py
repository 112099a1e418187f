"""Filtered back-projection."""

from ..settings import DTYPE, ROI, Setting
from .record import Method

_FILTER = Setting(
    "filter", str, "FBP's window on the ramp.", choices=("ram-lak", "shepp-logan", "cosine", "hamming", "hann")
)


METHODS = [
    Method(
        name="fbp",
        label="FBP",
        settings=(_FILTER, ROI, DTYPE),
        defaults=lambda given: {"filter": "ram-lak"},
        stages=lambda settings, rays: (),
        images=lambda settings: 6,
    )
]
