"""The cone beam."""

import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self, cast

from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array
from .beam import MAX_BINS, MAX_IMAGE_SIZE, Geometry, ImageSize, packed, sides, unpacked
from .fan_beam import FanBeam
from .grid import Grid
from .rays import ConeRays
from .vector_rays import VectorRays

MAX_TILT_DEG = 30.0  # filters run along the rows, which must lie roughly across the axis
# Rays are sampled where they cross the lines of a slice. Steeper ones than this would skip most slices.
STEEPEST_DEG = 60.0


@dataclass(frozen=True, init=False, eq=False, repr=False)
class ConeBeam(Geometry):
    """Rays from one point on a circular orbit to a flat detector. Seen from above it is a `FanBeam`.

    Data are ``(view, row, bin)`` and volumes ``(slice, y, x)``; slices and rows count the same way.
    A point lands on::

        Z = (slice − center_slice) · pixel_size
        M = source_to_detector / (source_to_axis − X sin φ + Y cos φ)
        row = center_row + M Z / bin_size
        bin = center + M (X cos φ + Y sin φ) / bin_size

    before the detector is turned by `tilt_deg` about (`center_row`, `center`).

    Parameters
    ----------
    rows, bins : int
        The detector's height and width. Its pixels are squares of side `bin_size`.
    center_row : float, optional
        The 0-based row that lies in the plane of the source; ``(rows - 1) / 2`` by default.
    tilt_deg : float
        How far the axis leans on the detector: positive if its bin grows with the row.
    slices : int, optional
        The volume's height, in cubes of side `pixel_size`. By default the detector's height at the axis.
    center_slice : float, optional
        The 0-based slice that lies in the plane of the source; ``(slices - 1) / 2`` by default.
    source_to_axis, source_to_detector, bin_size, pixel_size
        As in `FanBeam`.
    angles_deg, angles_rad, image_size, center, image_center, shifts
        As in `ParallelBeam`.

    Examples
    --------
    >>> import ctl0
    >>> cone = ctl0.ConeBeam(angles_deg=[0, 90], rows=24, bins=32, source_to_axis=90, source_to_detector=180)
    >>> cone.sinogram_shape, cone.image_shape, cone.pixel_size
    ((2, 24, 32), (24, 32, 32), 0.5)
    """

    source_to_axis: float
    source_to_detector: float
    rows: int
    center_row: float
    tilt_deg: float
    slices: int
    center_slice: float

    _kind_of_rays = ConeRays

    def __init__(
        self,
        *,
        rows: int,
        bins: int,
        source_to_axis: float,
        source_to_detector: float,
        angles_deg: ArrayLike | None = None,
        angles_rad: ArrayLike | None = None,
        bin_size: float = 1.0,
        center: float | None = None,
        center_row: float | None = None,
        tilt_deg: float = 0.0,
        image_size: ImageSize | None = None,
        slices: int | None = None,
        pixel_size: float | None = None,
        image_center: float | tuple[float, float] | None = None,
        center_slice: float | None = None,
        shifts: ArrayLike | None = None,
    ) -> None:
        fan = FanBeam(
            bins=bins,
            source_to_axis=source_to_axis,
            source_to_detector=source_to_detector,
            angles_deg=angles_deg,
            angles_rad=angles_rad,
            image_size=image_size,
            center=center,
            bin_size=bin_size,
            pixel_size=pixel_size,
            image_center=image_center,
            shifts=shifts,
        )
        self.__dict__.update(**{name: getattr(fan, name) for name in _SHARED_WITH_FAN})
        rows = _checks.integer("rows", rows, at_most=MAX_BINS)
        if slices is None:
            slices = max(1, round(rows * self.bin_size_at_axis / self.pixel_size))
        slices = _checks.integer("slices", slices, at_most=4 * MAX_IMAGE_SIZE)
        self.__dict__.update(
            rows=rows,
            slices=slices,
            center_row=checked_index("center_row", center_row, rows),
            center_slice=checked_index("center_slice", center_slice, slices),
            tilt_deg=_checks.number("tilt_deg", tilt_deg, at_least=-MAX_TILT_DEG, at_most=MAX_TILT_DEG),
        )
        height = max(self.center_row, rows - 1 - self.center_row) * self.bin_size
        if (steepest := math.degrees(math.atan2(height, self.source_to_detector))) >= STEEPEST_DEG:
            raise ValueError(
                f"the cone opens {steepest:.0f}° to one side and must stay under {STEEPEST_DEG:g}°; give "
                "bin_size in the unit of source_to_detector, and center_row as a 0-based row"
            )

    @cached_property
    def _grid(self) -> Grid:
        shape = self.slices, *sides(self.image_size)
        return Grid(shape, self.pixel_size, (self.center_slice, *self.image_center))

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some arguments changed.

        A new `image_size` or `slices` keeps the middle of the volume where it was, unless `image_center` or
        `center_slice` is given too. None brings an argument's default back.
        """
        if "slices" in changes and "center_slice" not in changes:
            changed = super().replace(**changes)
            return changed.replace(center_slice=self.center_slice + (changed.slices - self.slices) / 2)
        return super().replace(**changes)

    @property
    def sinogram_shape(self) -> tuple[int, ...]:
        return self.views, self.rows, self.bins

    @property
    def image_shape(self) -> tuple[int, ...]:
        return self._grid.shape

    @property
    def bin_size_at_axis(self) -> float:
        return self.bin_size * self.source_to_axis / self.source_to_detector

    def slice_positions(self) -> Array:
        """Return Z of each slice, from the plane of the source, in the unit of `bin_size`."""
        return self._grid.z

    def central_fan(self) -> FanBeam:
        """Return the beam in the plane of the source."""
        return cast(FanBeam, packed(self._rays.in_plane(self.center_row), self._grid))

    def vectors(self) -> Any:
        """Return the same rays and grid as a `VectorBeam`, whose ``vectors`` can then be changed."""
        return packed(VectorRays.of_cone(cast(ConeRays, self._rays)), self._grid)

    def select_rows(self, start: int, stop: int) -> Self:
        """Return the geometry of ``sinogram[:, start:stop]``, with the slices that these rows see at the axis."""
        start = _checks.integer("start", start, at_least=0, at_most=self.rows - 1)
        stop = _checks.integer("stop", stop, at_least=start + 1, at_most=self.rows)
        if (start, stop) == (0, self.rows):
            return self
        rows = range(start, stop)
        return cast(
            Self, packed(self._rays.select_rows(rows), self._grid.box(unpacked(self).slices_at_axis(rows)))
        )


_SHARED_WITH_FAN = [field.name for field in dataclasses.fields(FanBeam) if field.name != "detector"]


def checked_index(name: str, given: float | None, count: int) -> float:
    limit = 16 * MAX_BINS
    return (count - 1) / 2 if given is None else _checks.number(name, given, at_least=-limit, at_most=limit)
