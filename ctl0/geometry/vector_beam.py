"""A beam of any orbit."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self, cast

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array
from .angle_units import starts_again
from .beam import (
    MAX_BINS,
    MAX_IMAGE_SIZE,
    MAX_PIXEL_TO_BIN,
    Geometry,
    ImageSize,
    checked_image_center,
    checked_size,
    sides,
)
from .cone_beam import STEEPEST_DEG, ConeBeam, checked_index
from .grid import Grid
from .rays import ConeRays, Rays
from .vector_rays import VectorRays, corners, shadow, unit

MAX_LEAN_DEG = 85.0  # at 90° the stage only turns the picture
_PARTS = ("source", "detector's middle", "step from bin to bin", "step from row to row")
_FLAT = 1e-3  # the sine of an angle that counts as none
_WIDEST_DEG = 75.0  # from the middle ray; the projector's own detector grows with the tangent


@dataclass(frozen=True, init=False, eq=False, repr=False)
class VectorBeam(Geometry):
    """A source and a flat detector that may stand anywhere in each view.

    Data are ``(view, row, bin)`` and volumes ``(slice, y, x)``. X grows with an image's column, Y falls with its
    row and Z grows with the slice. `helical`, `laminography` and ``ConeBeam.vectors()`` build the usual cases.

    Parameters
    ----------
    vectors : array_like, (view, 12)
        The source, the detector's middle, the step from one bin to the next and the step from one row to the next,
        each as (X, Y, Z). That is ASTRA's ``cone_vec``. Image values are attenuation per unit of these lengths.
    rows, bins : int
        The detector's height and width.
    image_size : int or (int, int), optional
        Pixels along each side of a slice, or ``(height, width)``; `bins` by default.
    slices : int, optional
        The volume's height; `rows` by default.
    pixel_size : float
        The side of a voxel.
    parallel : bool
        The first three numbers are the rays' direction, as in ASTRA's ``parallel3d_vec``.
    image_center, center_slice : optional
        The 0-based pixel ``(y, x)`` and slice at the origin; the grid's middle by default.

    Examples
    --------
    >>> import ctl0
    >>> view = [0, -90, 0, 0, 90, 0, 2, 0, 0, 0, 0, 2]
    >>> beam = ctl0.VectorBeam(vectors=[view], rows=24, bins=32)
    >>> beam.sinogram_shape, beam.image_shape
    ((1, 24, 32), (24, 32, 32))
    """

    vectors: Array
    rows: int
    slices: int
    center_slice: float
    parallel: bool

    _kind_of_rays = VectorRays

    def __init__(
        self,
        *,
        vectors: ArrayLike,
        rows: int,
        bins: int,
        image_size: ImageSize | None = None,
        slices: int | None = None,
        pixel_size: float = 1.0,
        parallel: bool = False,
        image_center: float | tuple[float, float] | None = None,
        center_slice: float | None = None,
    ) -> None:
        rows, bins = (_checks.integer(*each, at_most=MAX_BINS) for each in (("rows", rows), ("bins", bins)))
        parallel = _checks.flag("parallel", parallel)
        rays = VectorRays.of(checked_vectors(vectors, parallel), rows, bins, parallel)
        size = checked_size("image_size", bins if image_size is None else image_size)
        slices = _checks.integer("slices", rows if slices is None else slices, at_most=4 * MAX_IMAGE_SIZE)
        origin = checked_index("center_slice", center_slice, slices), *checked_image_center(image_center, size)
        grid = Grid((slices, *sides(size)), _checks.number("pixel_size", pixel_size, above=0), origin)
        require_sound(rays, grid)
        self._hold(rays, grid)

    def _hold(self, rays: VectorRays, grid: Grid) -> None:
        shared = ("rows", "bins", "parallel", "angles_rad", "center", "bin_size", "shifts")
        self._set(**{name: getattr(rays, name) for name in shared}, vectors=rays.vectors.reshape(-1, 12))
        self._set(slices=grid.slices, image_size=checked_size("image_size", grid.shape[1:]), _rays=rays)
        self._set(pixel_size=grid.pixel_size, center_slice=grid.origin[0], image_center=grid.origin[1:])

    @classmethod
    def _holding(cls, rays: Rays, grid: Grid) -> Self:
        beam = cls.__new__(cls)
        beam._hold(cast(VectorRays, rays), grid)
        return beam

    @classmethod
    def helical(cls, *, pitch: float, row_size: float | None = None, **cone_arguments: Any) -> Self:
        """A cone whose source and detector rise along Z as they turn.

        Parameters
        ----------
        pitch : float
            The rise while the angle grows by 360°, in the unit of `bin_size`; negative for a fall. The angles go
            on past 360°, and the source is at Z = 0 in the middle of their range.
        row_size : float, optional
            The height of a detector pixel; `bin_size` by default.
        **cone_arguments
            As in `ConeBeam`. By default the slices reach from the lowest source to the highest.
        """
        return cls._from_cone(cone_arguments, row_size, _checks.number("pitch", pitch), 0.0)

    @classmethod
    def laminography(cls, *, angle_deg: float, row_size: float | None = None, **cone_arguments: Any) -> Self:
        """A cone whose beam meets the axis aslant, for a flat object that lies along the slices.

        Parameters
        ----------
        angle_deg : float
            Between the central ray and the slices: 0 is ordinary CT. If it is positive, the rays run towards
            higher slices. Where the angle is counted from the axis, give 90° less that.
        row_size : float, optional
            The height of a detector pixel; `bin_size` by default.
        **cone_arguments
            As in `ConeBeam`. The `slices` must hold the object's thickness, and the fewer more the better.
        """
        angle_deg = _checks.number("angle_deg", angle_deg, at_least=-MAX_LEAN_DEG, at_most=MAX_LEAN_DEG)
        return cls._from_cone(cone_arguments, row_size, 0.0, angle_deg)

    @classmethod
    def _from_cone(cls, arguments: dict[str, Any], row_size: float | None, pitch: float, lean_deg: float) -> Self:
        row_size = None if row_size is None else _checks.number("row_size", row_size, above=0)
        cone = ConeBeam(**arguments)
        if pitch and starts_again(cone.angles_rad):
            _checks.warn(
                "the angles go back by 360°, and so would the source's height; count on, as np.unwrap does"
            )
        rays = VectorRays.of_cone(cast(ConeRays, cone._rays), row_size, pitch, lean_deg)
        if arguments.get("slices") is None:
            height = cone.rows * cone.bin_size_at_axis * (row_size or cone.bin_size) / cone.bin_size
            slices = max(1, round(max(height, float(np.ptp(rays.vectors[:, 0, 2]))) / cone.pixel_size))
            cone = cone.replace(slices=slices, center_slice=arguments.get("center_slice"))
        require_sound(rays, cone._grid)
        return cls._holding(rays, cone._grid)

    @cached_property
    def _grid(self) -> Grid:
        shape = self.slices, *sides(self.image_size)
        return Grid(shape, self.pixel_size, (self.center_slice, *self.image_center))

    def _fields(self) -> dict[str, Any]:
        names = "vectors rows bins image_size slices pixel_size parallel image_center center_slice"
        return {name: getattr(self, name) for name in names.split()}

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some of the arguments of `VectorBeam` itself changed.

        A new `image_size` or `slices` keeps the middle of the volume where it was, unless `image_center` or
        `center_slice` is given too.
        """
        arguments = self._fields()
        if unknown := sorted(changes.keys() - arguments.keys()):
            raise TypeError(
                f"a VectorBeam has no {unknown[0]} to replace; its arguments are {', '.join(arguments)}"
            )
        merged = arguments | changes
        size = sides(checked_size("image_size", merged["image_size"] or merged["bins"]))
        slices = _checks.integer("slices", merged["rows"] if merged["slices"] is None else merged["slices"])
        kept: dict[str, Any] = {
            "image_center": self.image_center + np.subtract(size, sides(self.image_size)) / 2,
            "center_slice": self.center_slice + (slices - self.slices) / 2,
        }
        return type(self)(**arguments | kept | changes)

    def select_views(self, views: slice | ArrayLike) -> Self:
        """Return the geometry of ``sinogram[views]``."""
        chosen = np.array(np.arange(self.views)[views], ndmin=1)  # type: ignore[index]
        if not chosen.size:
            raise ValueError(f"views must select at least one of the {self.views} views, got {views!r}")
        return self._holding(self._rays.select_views(chosen), self._grid)

    @property
    def sinogram_shape(self) -> tuple[int, ...]:
        return self.views, self.rows, self.bins

    @property
    def image_shape(self) -> tuple[int, ...]:
        return self._grid.shape

    @property
    def bin_size_at_axis(self) -> float:
        """The mean distance between neighbouring bins' rays where they pass the origin."""
        return self._rays.bin_size_at_axis

    def slice_positions(self) -> Array:
        """Return Z of each slice."""
        return self._grid.z

    def rays(self, shift: Array | float = 0.0) -> tuple[Array, Array]:
        """Not for this beam, whose rays lie in no one plane."""
        raise ValueError("a VectorBeam has no rays() in one plane; its vectors describe each view")


def _refuse(faulty: Array, cause: str) -> None:
    """`faulty` are the indices of some views."""
    if len(faulty):
        others = f", as in {len(faulty) - 1} more" * (len(faulty) > 1)
        raise ValueError(f"vectors: in view {faulty[0]}{others}, {cause}")


def checked_vectors(given: ArrayLike, parallel: bool) -> Array:
    """Return a copy in the shape (view, 4, 3)."""
    vectors = _checks.real_array("vectors", given, dtype=np.float64, finite=False)
    if vectors.ndim != 2 or vectors.shape[1] != 12 or not len(vectors):
        raise ValueError(
            f"vectors must have the shape (view, 12), with (X, Y, Z) of the {', the '.join(_PARTS[:3])} and the "
            f"{_PARTS[3]}; got {vectors.shape}"
        )
    vectors = vectors.reshape(-1, 4, 3).copy()
    for part, name in enumerate(("rays' direction", *_PARTS[1:]) if parallel else _PARTS):
        is_odd = ~(np.abs(vectors[:, part]) < 1e30).all(axis=1)
        _refuse(np.flatnonzero(is_odd), f"the {name} is NaN, infinite or past 1e30; it must be finite")
    source, middle, along_bins, along_rows = vectors.swapaxes(0, 1)
    normal, ray = np.cross(along_bins, along_rows), source if parallel else middle - source
    area, *lengths, distance = (np.linalg.norm(each, axis=1) for each in (normal, along_bins, along_rows, ray))
    _refuse(
        np.flatnonzero(area <= _FLAT * lengths[0] * lengths[1]),
        "the detector has no area; its two steps must be neither zero nor parallel",
    )
    _refuse(
        np.flatnonzero(np.abs((normal * ray).sum(axis=1)) <= _FLAT * area * distance),
        "the rays' direction is zero or runs along the detector; it must cross it"
        if parallel
        else "the source lies in the detector's plane; it must face it",
    )
    return vectors


def require_sound(rays: VectorRays, grid: Grid) -> None:
    """Refuse rays and a grid that do not belong together, or that the projector would get wrong."""
    _refuse(
        rays.too_near(grid),
        f"the source lies in the grid of {' × '.join(map(str, grid.shape))} voxels of size {grid.pixel_size:g}, "
        "or too near it. Give pixel_size in the unit of the vectors, or parallel=True for directions",
    )
    edges = rays.outline()[1]
    rises = np.abs(np.take_along_axis(edges, rays.column_axes[:, None, None], axis=2)).max(axis=(1, 2))
    across = 1 - np.eye(3)[rays.column_axes][:, None]
    spreads = (unit(edges * across + 1e-300) * unit(rays.directions[:, None] * across)).sum(axis=2).min(axis=1)
    is_wide = (spreads < math.cos(math.radians(_WIDEST_DEG))) & (not rays.is_upright)
    _refuse(
        np.flatnonzero(is_wide | (rises >= math.sin(math.radians(STEEPEST_DEG)))),
        "the cone opens too widely; 24° about its middle ray are always allowed. The steps are those of one "
        "pixel, in the unit of the positions",
    )
    least, largest = shadow(rays.matrices, corners(grid))
    if not ((least <= np.array(rays.shape[1:]) - 1) & (largest >= 0)).all(axis=1).any():
        row, bin_index = (least[0] + largest[0]) / 2 if np.isfinite(least[0]).all() else (None, None)
        place = "behind the source" if row is None else f"on row {row:.4g} of {rays.rows} and bin {bin_index:.4g}"
        raise ValueError(
            f"vectors: no ray of any view meets the grid, which in view 0 lies {place}. The grid's middle is "
            "the origin, and the second vector is the detector's middle"
        )
    ratio = grid.pixel_size / max(rays.bin_size_at_axis, 1e-300)
    if not 1 / MAX_PIXEL_TO_BIN <= ratio <= MAX_PIXEL_TO_BIN:
        raise ValueError(
            f"pixel_size is {ratio:.3g} bins; it must be within a factor of {MAX_PIXEL_TO_BIN:g} of a bin. "
            "Give it in the unit of the vectors"
        )
