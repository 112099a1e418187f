"""Where the voxels lie. A grid knows nothing of the beam."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .._checks import Array


def rescaled(index: Any, factor: float) -> Any:
    """Where a 0-based index lies once each cell is cut into `factor` parts. A factor under 1 pools cells."""
    return (index + 0.5) * factor - 0.5


@dataclass(frozen=True)
class Grid:
    """A box of voxels with the axes (slice, y, x). One slice is a box like any other.

    `origin` is the index at which X, Y and Z are 0. It lies on the rotation axis, and need not be in the box.
    """

    shape: tuple[int, int, int]
    pixel_size: float
    origin: tuple[float, float, float]

    @classmethod
    def centred(cls, shape: tuple[int, int, int], pixel_size: float) -> Self:
        slices, height, width = shape
        return cls(shape, pixel_size, ((slices - 1) / 2, (height - 1) / 2, (width - 1) / 2))

    @property
    def slices(self) -> int:
        return self.shape[0]

    @property
    def pixels(self) -> int:
        """In one slice."""
        return self.shape[1] * self.shape[2]

    @property
    def side(self) -> int:
        """The longer side of a slice, in pixels."""
        return max(self.shape[1:])

    @property
    def x(self) -> Array:
        return (np.arange(self.shape[2]) - self.origin[2]) * self.pixel_size

    @property
    def y(self) -> Array:
        """It falls as the index grows."""
        return (self.origin[1] - np.arange(self.shape[1])) * self.pixel_size

    @property
    def z(self) -> Array:
        return (np.arange(self.shape[0]) - self.origin[0]) * self.pixel_size

    @property
    def reach(self) -> float:
        """The distance from the axis to the farthest pixel."""
        return math.hypot(np.abs(self.x).max(), np.abs(self.y).max())

    def box(self, slices: range | None = None, ys: range | None = None, xs: range | None = None) -> Self:
        """The voxels at these indices, which may reach past the grid's. None keeps an axis whole."""
        z, y, x = (
            range(size) if part is None else part for part, size in zip((slices, ys, xs), self.shape, strict=True)
        )
        origin = self.origin[0] - z.start, self.origin[1] - y.start, self.origin[2] - x.start
        return type(self)((len(z), len(y), len(x)), self.pixel_size, origin)

    def finer(self, factor: float) -> Self:
        """The same slices with `factor` times as many pixels along y and x, the last of which may stick out."""
        height, width = (math.ceil(size * factor) for size in self.shape[1:])
        origin = self.origin[0], rescaled(self.origin[1], factor), rescaled(self.origin[2], factor)
        return type(self)((self.slices, height, width), self.pixel_size / factor, origin)

    def pooled(self, factor: int) -> Self:
        """With voxels `factor` times as large along all three axes."""
        flat = self.finer(1 / factor)
        shape, origin = (-(-self.slices // factor), *flat.shape[1:]), rescaled(self.origin[0], 1 / factor)
        return type(self)(shape, flat.pixel_size, (origin, *flat.origin[1:]))

    def in_units_of(self, length: float) -> Self:
        return type(self)(self.shape, self.pixel_size / length, self.origin)
