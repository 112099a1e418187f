"""A scan as the inside of ctl0 holds it: always with rows and slices, and with its rays apart from its grid."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol, Self

import numpy as np

from .._checks import Array
from ..geometry.footprint import Cut, Footprint, footprint_of
from ..geometry.grid import Grid
from ..geometry.rays import Rays

_WELL_FILLED = 0.3  # a row shows the object if its line integrals add up to this share of the fullest row's


class Source(Protocol):
    """Data of which any rows can be read: a `Measurement` in memory, or a file."""

    @property
    def footprint(self) -> Footprint: ...

    @property
    def object_rows(self) -> Sequence[int]:
        """Rows that show the object, the most telling first."""

    def read(self, cut: Cut) -> "Measurement": ...


@dataclass(frozen=True, eq=False)
class Measurement:
    """Finite line integrals (view, row, bin) in the user's unit, and their weights unless all are equal."""

    data: Array
    weights: Array | None
    rays: Rays
    grid: Grid
    notes: tuple[str, ...] = ()

    @property
    def footprint(self) -> Footprint:
        return footprint_of(self.rays, self.grid)

    def read(self, cut: Cut) -> Self:
        rays, grid = self.footprint.cut(cut)
        part = cut.views or slice(None), slice(cut.rows.start, cut.rows.stop)
        return self._picked(lambda data: data[part], rays=rays, grid=grid)

    def in_plane(self, row: int) -> Self:
        """The rays at the height of a row, as the scan of one slice. In a cone that is only nearly right."""
        rays, grid = self.rays.in_plane(row), self.grid.box(range(1))
        return self._picked(lambda data: self.rays.level_with(data, row)[:, None], rays=rays, grid=grid)

    def view_order(self) -> Array:
        """Sorting views makes the image the same, bit for bit, for any order that they came in."""
        return np.lexsort((self.data.sum(axis=(1, 2), dtype=np.float64), self.rays.places_on_the_orbit))

    def select_views(self, views: Array) -> Self:
        return self._picked(lambda data: data[views], rays=self.rays.select_views(views))

    @property
    def object_rows(self) -> list[int]:
        """The rows that hold the object and can stand for slices, the middle one of them first."""
        mass = np.abs(self.data.sum(axis=(0, 2), dtype=np.float64))
        rows = self.rays.most_planar(np.flatnonzero(mass >= _WELL_FILLED * mass.max()))
        return np.roll(rows, -(len(rows) // 2)).tolist()

    def _picked(self, pick: Callable[[Array], Array], **changes: Any) -> Self:
        weights = None if self.weights is None else np.ascontiguousarray(pick(self.weights))
        return replace(self, data=np.ascontiguousarray(pick(self.data)), weights=weights, **changes)
