"""Rays of any orbit, from twelve numbers for each view. Nothing here checks an argument."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from .._checks import Array
from .grid import Grid
from .rays import ConeRays, Rays

_LEVEL = math.sin(math.radians(15))  # rays that rise by less leave a long object through its side
_UPRIGHT = math.cos(math.radians(30))  # an orbit's axis, or a detector's columns, this near to Z count as along it
# The projector's upright planes hold Z while the rays rise by no more than the first, if that spares it all
# interpolation. Otherwise Z is favoured by the second, so that a nearly level orbit needs one copy of the volume.
_TUNED_RISE, _FAVOUR = math.sin(math.radians(35)), 0.15
_CLEARANCE = 2  # voxels between the source and the grid


def unit(vectors: Array) -> Array:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def rotated(vectors: Array, angles_rad: Array | float, axis: int = 2) -> Array:
    """Turn vectors (view, part, 3) anticlockwise about X, Y or Z, each view by its angle."""
    cos, sin = (function(np.reshape(angles_rad, (-1, 1))) for function in (np.cos, np.sin))
    first, second = vectors[..., (axis + 1) % 3], vectors[..., (axis + 2) % 3]
    parts = np.broadcast_arrays(vectors[..., axis], cos * first - sin * second, sin * first + cos * second)
    return np.roll(np.stack(parts, axis=-1), axis, axis=-1)


def projection_matrices(vectors: Array, parallel: bool) -> Array:
    """Maps (view, 3, 4) from (X, Y, Z, 1) to w · (row, bin, 1), counted from the detector's middle.

    w is a point's depth from the source over that of the detector, and 1 for parallel rays.
    """
    source, middle, along_bins, along_rows = vectors.swapaxes(0, 1)
    inverse = np.linalg.inv(np.stack([along_rows, along_bins, source if parallel else middle - source], axis=2))
    matrices = np.concatenate([inverse, -inverse @ (middle if parallel else source)[:, :, None]], axis=2)
    if parallel:
        matrices[:, 2] = 0, 0, 0, 1
    return matrices


def corners(grid: Grid, margin: float = 1.0) -> Array:
    """The eight (X, Y, Z) that lie `margin` voxels outside the outermost voxels' centres."""
    reach = margin * grid.pixel_size
    return np.array(
        list(itertools.product(*((at.min() - reach, at.max() + reach) for at in (grid.x, grid.y, grid.z))))
    )


def shadow(matrices: Array, points: Array) -> tuple[Array, Array]:
    """The least and the largest (row, bin) on which the points' hull lands in each view; empty if it is behind."""
    lands = matrices[:, :, :3] @ points.T + matrices[:, :, 3:]
    in_front = lands[:, 2:] > 1e-9
    places = lands[:, :2] / np.where(in_front, lands[:, 2:], 1)
    endless = np.where(in_front.any(axis=2), np.inf, -np.inf)
    is_bounded = in_front.all(axis=2)
    return np.where(is_bounded, places.min(axis=2), -endless), np.where(is_bounded, places.max(axis=2), endless)


def _orbit_axis(directions: Array) -> Array:
    """The normal of the plane that holds the tips of these unit vectors best; Z if it is near that, or unknown."""
    spreads, axes = np.linalg.eigh(np.cov(directions.T, bias=True) if len(directions) > 1 else np.zeros((3, 3)))
    is_upright = spreads[1] < 1e-12 or abs(axes[2, 0]) > _UPRIGHT
    return np.array([0.0, 0.0, 1.0]) if is_upright else axes[:, 0] * np.sign(axes[np.abs(axes[:, 0]).argmax(), 0])


@dataclass(frozen=True, eq=False, kw_only=True)
class VectorRays(Rays):
    """`vectors` (view, 4, 3) are the source or the rays' direction, the detector's middle, and its two steps.

    The other fields follow from them, so rays are made by `of`, and never replaced. `angles_rad` go round the
    orbit's axis, and `center` is the bin on which that lands on average.
    """

    vectors: Array
    parallel: bool

    crosses_slices = True
    has_planes = False
    opposite_views_mirror = False
    ray_models = ("joseph",)

    @classmethod
    def of(cls, vectors: Array, rows: int, bins: int, parallel: bool, angles_rad: Array | None = None) -> Self:
        if angles_rad is None:
            directions = unit(vectors[:, 0] if parallel else vectors[:, 1] - vectors[:, 0])
            axis = _orbit_axis(directions)
            ahead = unit(np.cross(axis, np.eye(3)[int(abs(axis[0]) > 0.5)]))
            # A detector that stands aside turns the middle ray, but not the line from the source to the axis.
            inwards = directions if parallel else -vectors[:, 0]
            angles_rad = np.unwrap(np.arctan2(inwards @ np.cross(axis, ahead), inwards @ ahead))
        lands = projection_matrices(vectors, parallel)
        on_axis = np.zeros((len(vectors), 4, 1))
        on_axis[:, 3] = 1
        if np.abs(unit(vectors[:, 0] if parallel else vectors[:, 1] - vectors[:, 0])[:, 2]).max() < _LEVEL:
            on_axis[:, 2, 0] = vectors[:, int(parallel), 2]
        _, aside, depth = (lands @ on_axis)[..., 0].T
        return cls(
            vectors=vectors,
            parallel=parallel,
            angles_rad=angles_rad,
            rows=rows,
            bins=bins,
            center=(bins - 1) / 2 + float(np.mean(aside / np.maximum(depth, 1e-9))),
            center_row=(rows - 1) / 2,
            bin_size=float(np.linalg.norm(vectors[:, 2], axis=1).mean()),
        )

    @classmethod
    def of_cone(
        cls,
        cone: ConeRays,
        row_size: float | None = None,
        pitch: float = 0.0,
        lean_deg: float = 0.0,
        slant_deg: float = 0.0,
        parallel: bool = False,
    ) -> Self:
        """The cone's rays, leaning so that they rise by `lean_deg`, and lifted by `pitch` in each turn.

        A slant swings the detector about the place where the axis lands, its last bins away from the source.
        """
        cos, sin = math.cos(math.radians(cone.tilt_deg)), math.sin(math.radians(cone.tilt_deg))
        along_bins = cone.bin_size * np.array([cos, 0, sin])
        along_rows = (row_size or cone.bin_size) * np.array([-sin, 0, cos])
        along_bins, along_rows = rotated(np.array([[along_bins, along_rows]]), math.radians(slant_deg))[0]
        aside = (cone.bins - 1) / 2 - cone.center - (np.zeros(cone.views) if cone.shifts is None else cone.shifts)
        middle = np.array([0, cone.source_to_detector - cone.source_to_axis, 0]) + aside[:, None] * along_bins
        middle += ((cone.rows - 1) / 2 - cone.center_row) * along_rows
        parts = np.broadcast_arrays(
            np.array([0, 1 if parallel else -cone.source_to_axis, 0]), middle, along_bins, along_rows
        )
        vectors = rotated(rotated(np.stack(parts, axis=1), math.radians(lean_deg), axis=0), cone.angles_rad)
        turns = (cone.angles_rad - (cone.angles_rad.min() + cone.angles_rad.max()) / 2) / (2 * math.pi)
        vectors[:, int(parallel) : 2, 2] += pitch * turns[:, None]
        return cls.of(vectors, cone.rows, cone.bins, parallel, cone.angles_rad)

    def replace(self, **changes: Any) -> Self:
        raise ValueError(f"this changes the {' and '.join(changes)} of a circular scan, and takes no VectorBeam")

    @cached_property
    def matrices(self) -> Array:
        """As `projection_matrices`, but to 0-based rows and bins."""
        matrices = projection_matrices(self.vectors, self.parallel)
        matrices[:, :2] += np.array([[self.rows - 1], [self.bins - 1]]) / 2 * matrices[:, 2:]
        return matrices

    def through(self, row: Array | float, bin_index: Array | float) -> tuple[Array, Array]:
        """A point on each ray and its unit direction, (view, ray, 3), for some places on the detector."""
        source, middle, along_bins, along_rows = self.vectors.swapaxes(0, 1)[:, :, None]
        down, aside = np.reshape(row, (-1, 1)) - (self.rows - 1) / 2, np.reshape(bin_index, (-1, 1))
        places = middle + down * along_rows + (aside - (self.bins - 1) / 2) * along_bins
        source = np.broadcast_to(source, places.shape)
        return (places, unit(source)) if self.parallel else (source, unit(places - source))

    def outline(self, rows: range | None = None) -> tuple[Array, Array]:
        """`through` the corners of some rows, and some places along their edges."""
        rows = rows or range(self.rows)
        row, bin_index = np.meshgrid([rows[0], rows[-1]], np.linspace(0, self.bins - 1, 5))
        return self.through(row, bin_index)

    def in_space(self, view: int, down: float = 0.0, aside: float = 0.0) -> tuple[Array, Array]:
        """As `through`, in the shape (row, bin, 3), for a point `down` and `aside` in each pixel of one view."""
        row, bin_index = np.indices((self.rows, self.bins))
        points, directions = self.select_views(slice(view, view + 1)).through(row + down, bin_index + aside)
        return points.reshape(*row.shape, 3), directions.reshape(*row.shape, 3)

    @cached_property
    def directions(self) -> Array:
        """Of each view's middle ray."""
        return self.through(self.center_row, (self.bins - 1) / 2)[1][:, 0]

    @cached_property
    def is_level(self) -> bool:
        """Whether the rays run roughly along the slices, as a cone's or a helix's do."""
        return bool(np.abs(self.directions[:, 2]).max() < _LEVEL)

    @property
    def is_steep(self) -> bool:
        """Whether all rays go in through the first slice and out through the last, or the other way."""
        return bool(np.abs(self.directions[:, 2]).min() >= _LEVEL)

    @property
    def is_like_a_fan(self) -> bool:
        is_steady = np.ptp(self._outer_lines[1], axis=0).max() <= self.bin_size_at_axis
        return bool(
            self._has_level_rows and is_steady and np.ptp(self._outer_lines[0], axis=0).max() <= 1 / self.bins
        )

    @property
    def _has_level_rows(self) -> bool:
        return self.is_level and bool(np.abs(unit(self.vectors[:, 3])[:, 2]).min() > _UPRIGHT)

    @cached_property
    def is_upright(self) -> bool:
        """Whether the column kernel reaches the detector's own pixels."""
        is_aslant = np.abs(unit(self.vectors[:, 3]) - (0, 0, 1)).max() > 1e-9
        return not is_aslant and bool(np.abs(self.directions[:, 2]).max() <= _TUNED_RISE)

    @cached_property
    def column_axes(self) -> Array:
        """For each view, which of X, Y and Z lies most nearly across its rays."""
        return (np.abs(self.directions) - (0, 0, 1 if self.is_upright else _FAVOUR)).argmin(axis=1)

    def too_near(self, grid: Grid) -> Array:
        """The views whose source is in the grid, or all but touches it, when seen along their column axis."""
        box, source = corners(grid, _CLEARANCE), self.vectors[:, 0]
        is_within = (box.min(axis=0) < source) & (source < box.max(axis=0)) | np.eye(3, dtype=bool)[
            self.column_axes
        ]
        return np.flatnonzero(is_within.all(axis=1) & (not self.parallel))

    @cached_property
    def pixel_at_axis(self) -> tuple[float, float]:
        """The distances between neighbouring rows' rays, and bins', where they pass the origin."""
        depth = np.abs(self.matrices[:, 2, 3])
        if self.is_level and not self.parallel:  # along a helix, the origin is far away
            depth = np.abs(self.matrices[:, 2, 3] + self.matrices[:, 2, 2] * self.vectors[:, 0, 2])
        across = np.cross(self.vectors[:, [3, 2]], self.directions[:, None])
        height, width = np.mean(np.linalg.norm(across, axis=2) * depth[:, None], axis=0).tolist()
        return height, width

    @property
    def bin_size_at_axis(self) -> float:
        return self.pixel_at_axis[1]

    @property
    def clear_radius(self) -> float:
        is_bounded = self.is_level and not self.parallel
        return float(np.hypot(*self.vectors[:, 0, :2].T).min()) if is_bounded else math.inf

    @property
    def field_radius(self) -> float:
        return float(np.abs(self._outer_lines[1]).max())

    @cached_property
    def _outer_lines(self) -> tuple[Array, Array]:
        return self._lines_of(np.array([0, self.bins - 1]))

    @cached_property
    def _lines(self) -> tuple[Array, Array]:
        return self._lines_of(np.arange(self.bins))

    def _lines_of(self, bins: Array) -> tuple[Array, Array]:
        if not self._has_level_rows:  # then they serve only as a guide
            offset = (bins - self.center) * self.bin_size_at_axis
            return np.zeros((self.views, len(bins))), np.broadcast_to(offset, (self.views, len(bins)))
        points, directions = self.through(self.center_row, bins)
        normal = np.arctan2(-directions[..., 0], directions[..., 1])
        offset = points[..., 0] * np.cos(normal) + points[..., 1] * np.sin(normal)
        if self.bins > 1 and offset[0, -1] < offset[0, 0]:  # a mirrored detector; offsets grow with the bin
            normal, offset = normal + math.pi, -offset
        return (self.angles_rad[:, None] - normal + math.pi / 2) % (2 * math.pi) - math.pi / 2, offset

    def lines(self, shift: Array | float = 0.0) -> tuple[Array, Array]:
        """The mean of `view_lines`."""
        return self._lines[0].mean(axis=0), self._lines[1].mean(axis=0)

    def view_lines(self) -> tuple[Array, Array]:
        """The middle row's rays, seen from above."""
        return self._lines

    @property
    def lean(self) -> float:
        return float(np.hypot(*self.vectors[:, 3, :2].T).max() * self.rows / 2 / self.bin_size)

    @property
    def places_on_the_orbit(self) -> Array:
        return self.angles_rad

    def travel(self) -> Array:
        """The unit step (row, bin) on each view's detector in which a point moves from view to view."""
        along = np.cross(_orbit_axis(self.directions), self.directions)
        steps = (self.matrices[:, :2, :3] @ along[:, :, None])[..., 0]
        steps -= (
            np.array([self.center_row, (self.bins - 1) / 2]) * (self.matrices[:, 2, :3] * along).sum(1)[:, None]
        )
        return unit(steps + np.array([0, 1e-30]))

    def select_views(self, views: slice | Array) -> Self:
        return self.of(self.vectors[views], self.rows, self.bins, self.parallel, self.angles_rad[views])

    def _on_pixels(
        self, rows: int, bins: int, first: tuple[float, Array | float], size: tuple[float, float]
    ) -> Self:
        """A detector whose pixels are `size` times as large, with its corner `first` pixels past this one's."""
        vectors = self.vectors.copy()
        for part, count, old, start, factor in zip((3, 2), (rows, bins), self.shape[1:], first, size, strict=True):
            vectors[:, 1] += np.reshape(start + (count * factor - old) / 2, (-1, 1)) * vectors[:, part]
            vectors[:, part] *= factor
        return self.of(vectors, rows, bins, self.parallel, self.angles_rad)

    def select_rows(self, rows: range) -> Self:
        return self if rows == range(self.rows) else self._on_pixels(len(rows), self.bins, (rows.start, 0), (1, 1))

    def select_bins(self, bins: range) -> Self:
        return self._on_pixels(self.rows, len(bins), (0, bins.start), (1, 1))

    def following(self, first: Array, bins: int) -> Self:
        return self._on_pixels(self.rows, bins, (0, first), (1, 1))

    def bins_seeing(self, grid: Grid) -> Array:
        least, largest = shadow(self.matrices, corners(grid))
        return (least[:, 1:] <= np.arange(self.bins) + 1) & (np.arange(self.bins) - 1 <= largest[:, 1:])

    def in_units_of(self, length: float) -> Self:
        return self.of(self.vectors / length, self.rows, self.bins, self.parallel, self.angles_rad)

    def finer(self, factor: int) -> Self:
        return self._on_pixels(self.rows, self.bins * factor, (0, 0), (1, 1 / factor))

    def pooled(self, factor: int) -> Self:
        """Rows are pooled too."""
        rows, bins = max(1, self.rows // factor), max(1, self.bins // factor)
        return self._on_pixels(rows, bins, (0, 0), (min(factor, self.rows), min(factor, self.bins)))

    def in_plane(self, row: float) -> Rays:
        raise ValueError(
            "this needs one row of the detector to stand for one slice, which no row of a VectorBeam does; "
            "reconstruct the volume, or some slices of it with roi"
        )
