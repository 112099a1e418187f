"""The fan beam."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .beam import Geometry, ImageSize
from .rays import FanRays


@dataclass(frozen=True, init=False, eq=False, repr=False)
class FanBeam(Geometry):
    """Rays from one point to a flat or curved detector.

    In the view at φ the source stands at ``source_to_axis * (sin φ, −cos φ)`` and bins count up
    along ``(cos φ, sin φ)``, as in ASTRA's ``fanflat``. A distant source gives `ParallelBeam`.

    Parameters
    ----------
    source_to_axis, source_to_detector : float
        Distances from the source, in the unit of `bin_size`.
    detector : {"flat", "curved"}
        A curved detector is an arc about the source, with `bin_size` measured along it.
    bin_size : float
        Width of a bin at the detector.
    pixel_size : float, optional
        By default the width of a bin at the axis, ``bin_size * source_to_axis / source_to_detector``.
    angles_deg, angles_rad, bins, image_size, center, image_center, shifts
        As in `ParallelBeam`.
    """

    source_to_axis: float
    source_to_detector: float
    detector: str

    _kind_of_rays = FanRays

    def __init__(
        self,
        *,
        bins: int,
        source_to_axis: float,
        source_to_detector: float,
        detector: str = "flat",
        angles_deg: ArrayLike | None = None,
        angles_rad: ArrayLike | None = None,
        image_size: ImageSize | None = None,
        center: float | None = None,
        bin_size: float = 1.0,
        pixel_size: float | None = None,
        image_center: float | tuple[float, float] | None = None,
        shifts: ArrayLike | None = None,
    ) -> None:
        self.__dict__.update(
            source_to_axis=_checks.number("source_to_axis", source_to_axis, above=0),
            source_to_detector=_checks.number("source_to_detector", source_to_detector, above=0),
            detector=_checks.choice("detector", detector, ("flat", "curved")),
        )
        if self.source_to_detector < self.source_to_axis:
            raise ValueError(
                f"source_to_detector must be at least source_to_axis ({self.source_to_axis:g}), got "
                f"{self.source_to_detector:g}; it is measured from the source, not from the axis"
            )
        super().__init__(
            bins=bins,
            angles_deg=angles_deg,
            angles_rad=angles_rad,
            image_size=image_size,
            center=center,
            bin_size=bin_size,
            pixel_size=pixel_size,
            image_center=image_center,
            shifts=shifts,
        )
        reach = self._grid.reach + self.pixel_size
        if self.source_to_axis <= reach:
            raise ValueError(
                f"source_to_axis is {self.source_to_axis:g}, which puts the source inside the image; it must "
                f"exceed {reach:.4g}. Give it in the unit of bin_size, or make the image smaller"
            )
        widest = math.degrees(np.abs(self.rays()[0]).max())
        if widest >= 89:
            raise ValueError(
                f"the fan opens {widest:.0f}° to one side and must stay under 89°; "
                "give bin_size in the unit of source_to_detector"
            )

    @property
    def bin_size_at_axis(self) -> float:
        return self.bin_size * self.source_to_axis / self.source_to_detector
