"""The source and the detector, view by view. Rays know nothing of the image, and check no argument."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from .._checks import Array
from .grid import Grid, rescaled

_CENTRAL_ROWS = 9  # so many rows about the plane of a cone's source may stand for fans


@dataclass(frozen=True, eq=False, kw_only=True)
class Rays:
    """Parallel rays, in one plane for each of the `rows`. The fields are the beams' arguments of those names."""

    angles_rad: Array
    bins: int
    center: float
    bin_size: float
    shifts: Array | None = None
    rows: int = 1
    center_row: float = 0.0

    crosses_slices: ClassVar[bool] = False
    has_planes: ClassVar[bool] = True  # so that some row can stand for a slice
    opposite_views_mirror: ClassVar[bool] = True  # so that half a turn measures every line
    ray_models: ClassVar[tuple[str, ...]] = ("joseph", "siddon")

    @property
    def views(self) -> int:
        return len(self.angles_rad)

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.views, self.rows, self.bins

    @property
    def bin_size_at_axis(self) -> float:
        return self.bin_size

    @property
    def clear_radius(self) -> float:
        """How far from the axis a grid may reach."""
        return math.inf

    @property
    def field_radius(self) -> float:
        """How far from the axis the outermost ray passes."""
        return float(np.abs(self.lines()[1]).max())

    @property
    def is_like_a_fan(self) -> bool:
        """Whether all rows look alike from above, so that `view_lines` stand for them."""
        return True

    @property
    def places_on_the_orbit(self) -> Array:
        """A number for each view, by which they can be put in order."""
        return self.angles_rad % (2 * np.pi)

    def travel(self) -> Array:
        """The unit step (row, bin) on each view's detector in which a point moves from view to view."""
        return np.broadcast_to([0.0, 1.0], (self.views, 2))

    def lines(self, shift: Array | float = 0.0) -> tuple[Array, Array]:
        """Return ``(tilt_rad, offset)`` of each bin, for a view in which the axis lands on ``center + shift``.

        In the view at φ, the bin's ray is the line X cos θ + Y sin θ = offset, with θ = φ − tilt.
        """
        return np.zeros(self.bins), (np.arange(self.bins) - self.center - shift) * self.bin_size

    def view_lines(self) -> tuple[Array, Array]:
        """`lines` with each view's shift: two arrays that broadcast to (view, bin)."""
        return self.lines() if self.shifts is None else self.lines(self.shifts[:, None])

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    def select_views(self, views: slice | Array) -> Self:
        shifts = None if self.shifts is None else self.shifts[views]
        return self.replace(angles_rad=self.angles_rad[views], shifts=shifts)

    def select_rows(self, rows: range) -> Self:
        return self.replace(rows=len(rows), center_row=self.center_row - rows.start)

    def select_bins(self, bins: range) -> Self:
        """They may reach past the detector's."""
        return self.replace(bins=len(bins), center=self.center - bins.start)

    def following(self, first: Array, bins: int) -> Self:
        """A detector of so many `bins`, which begins at another of this one's in each view."""
        shifts = (0.0 if self.shifts is None else self.shifts) + first.mean() - first
        return self.replace(bins=bins, center=self.center - first.mean(), shifts=shifts)

    def bins_seeing(self, grid: Grid) -> Array:
        """Mark, as (view, bin), the rays that cross a grid when seen from above."""
        tilt, offset = self.view_lines()
        normal = self.angles_rad[:, None] - (tilt if tilt.any() else 0)
        cos, sin = np.cos(normal), np.sin(normal)
        reach = (np.abs(cos) * grid.shape[2] + np.abs(sin) * grid.shape[1]) * grid.pixel_size / 2 + grid.pixel_size
        return np.abs(offset - grid.x.mean() * cos - grid.y.mean() * sin) < reach

    def in_units_of(self, length: float) -> Self:
        return self.replace(bin_size=self.bin_size / length)

    def finer(self, factor: int) -> Self:
        """With each bin cut into `factor` parts."""
        return self._with_bins(self.bins * factor, factor)

    def pooled(self, factor: int) -> Self:
        """With `factor` bins pooled into one. Those that are left over at the end are dropped."""
        return self._with_bins(max(1, self.bins // factor), 1 / factor)

    def _with_bins(self, bins: int, factor: float) -> Self:
        shifts = None if self.shifts is None else self.shifts * factor
        center = rescaled(self.center, factor)
        return self.replace(bins=bins, center=center, bin_size=self.bin_size / factor, shifts=shifts)

    def in_plane(self, row: float) -> "Rays":
        """The rays of one slice that are most like those of a row."""
        return self.replace(rows=1, center_row=0.0)

    def level_with(self, data: Array, row: int) -> Array:
        """The values (view, bin) of `data` that belong to `in_plane`."""
        return data[:, row]

    def most_planar(self, rows: Array) -> Array:
        """Those of some rows that can best stand for a slice."""
        return rows

    @property
    def lean(self) -> float:
        """By how many bins the axis strays from `center` on the detector."""
        return 0.0


@dataclass(frozen=True, eq=False, kw_only=True)
class FanRays(Rays):
    """Each row is a fan with a source of its own."""

    source_to_axis: float
    source_to_detector: float
    detector: str = "flat"

    opposite_views_mirror = False

    @property
    def bin_size_at_axis(self) -> float:
        return self.bin_size * self.source_to_axis / self.source_to_detector

    @property
    def clear_radius(self) -> float:
        return self.source_to_axis

    def lines(self, shift: Array | float = 0.0) -> tuple[Array, Array]:
        along = (np.arange(self.bins) - self.center - shift) * self.bin_size / self.source_to_detector
        tilt = np.arctan(along) if self.detector == "flat" else along
        return tilt, self.source_to_axis * np.sin(tilt)

    def in_units_of(self, length: float) -> Self:
        lengths = ("bin_size", "source_to_axis", "source_to_detector")
        return self.replace(**{name: getattr(self, name) / length for name in lengths})


@dataclass(frozen=True, eq=False, kw_only=True)
class ConeRays(FanRays):
    """All rows share one source, in the plane of `center_row`. Its `lines` are those of that plane."""

    tilt_deg: float = 0.0

    crosses_slices = True
    ray_models = ("joseph",)

    def pooled(self, factor: int) -> Self:
        """Rows are pooled too, since a cone's pixels are square."""
        rows, center_row = max(1, self.rows // factor), rescaled(self.center_row, 1 / factor)
        return super().pooled(factor).replace(rows=rows, center_row=center_row)

    def upright_offsets(self, row: Array | float, bin_index: Array | float) -> tuple[Array, Array]:
        """How far a place on the detector lies along the axis and across it, in bins from the central ray."""
        cos, sin = math.cos(math.radians(self.tilt_deg)), math.sin(math.radians(self.tilt_deg))
        down, aside = np.subtract(row, self.center_row), np.subtract(bin_index, self.center)
        return down * cos + aside * sin, aside * cos - down * sin

    def in_space(self, view: int, down: float = 0.0, aside: float = 0.0) -> tuple[Array, Array]:
        """The source's (X, Y, Z), and unit directions (row, bin, 3) to a point `down` and `aside` in a pixel."""
        aside -= 0 if self.shifts is None else self.shifts[view]
        along, across = self.upright_offsets(np.arange(self.rows)[:, None] + down, np.arange(self.bins) + aside)
        cos, sin = math.cos(self.angles_rad[view]), math.sin(self.angles_rad[view])
        depth = self.source_to_detector / self.bin_size
        directions = np.stack([across * cos - depth * sin, across * sin + depth * cos, along], axis=2)
        source = self.source_to_axis * np.array([sin, -cos, 0])
        return source, directions / np.linalg.norm(directions, axis=2, keepdims=True)

    def _center_at(self, row: float) -> float:
        return float(self.center + math.tan(math.radians(self.tilt_deg)) * (row - self.center_row))

    def in_plane(self, row: float) -> FanRays:
        shared = {field.name: getattr(self, field.name) for field in dataclasses.fields(FanRays)}
        return FanRays(**shared).replace(rows=1, center_row=0.0, center=self._center_at(row))

    def level_with(self, data: Array, row: int) -> Array:
        """On a tilted detector they run aslant. The nearest pixels are taken, so that their noise stays."""
        bins, slope = np.arange(self.bins), math.tan(math.radians(self.tilt_deg))
        rows = np.rint(row - slope * (bins - self._center_at(row))).astype(int)
        return data[:, rows.clip(0, self.rows - 1), bins]

    def most_planar(self, rows: Array) -> Array:
        nearest = np.argsort(np.abs(rows - self.center_row), kind="stable")
        return np.sort(rows[nearest[:_CENTRAL_ROWS]])

    @property
    def lean(self) -> float:
        return max(abs(self._center_at(row) - self.center) for row in (0, self.rows - 1))
