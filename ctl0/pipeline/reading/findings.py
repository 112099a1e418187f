"""What the calibration of a file found. A run stores it, so that it goes on with the same corrections."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any, Self


@dataclass(frozen=True)
class Findings:
    """Plain values, as JSON holds them. Bins and rows are counted after binning; shifts are of each view."""

    center: float
    shifts: list[float] | None = None  # sideways
    row_shifts: list[float] | None = None  # along the axis
    tilt_deg: float = 0.0
    hardening: float = 0.0
    radians: bool = False  # the file's angles state no unit, and fit the data as radians only
    notes: list[str] = field(default_factory=list)
    is_reversed: bool = False  # a cone's stage turns against the angles
    center_row: float | None = None  # a cone's, where the data overrule the file's
    doubts_stripes: bool = False  # each row's stripes must first pass the test of held-out views
    estimates_flat: bool = False  # where the file has none; release 0.2.0 never did
    orbit: dict[str, float] | None = None  # the numbers of a helix or of laminography, as the options count them

    def suit(self, views: int) -> bool:
        """Whether they can be of a scan with so many views."""
        return all(shifts is None or len(shifts) == views for shifts in (self.shifts, self.row_shifts))

    def as_json(self) -> dict[str, Any]:
        return dataclasses.asdict(self)

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        return cls(**stored)
