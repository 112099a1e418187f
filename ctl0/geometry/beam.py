"""What the public beams share. A beam checks the user's arguments, and holds them as rays and a grid."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array
from .angle_units import to_radians
from .footprint import Footprint, footprint_of
from .grid import Grid
from .rays import Rays

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_IMAGE_SIZE = 16_384
MAX_BINS = 65_536
MAX_PIXEL_TO_BIN = 256.0

G = TypeVar("G", bound="Geometry")
ImageSize = int | tuple[int, int]


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Geometry:
    """What all beams share: the angles, the detector and the image's grid."""

    _kind_of_rays: ClassVar[type[Rays]] = Rays

    angles_rad: Array
    bins: int
    image_size: ImageSize
    center: float
    bin_size: float
    pixel_size: float
    image_center: tuple[float, float]
    shifts: Array | None

    def __init__(
        self,
        *,
        bins: int,
        angles_deg: ArrayLike | None = None,
        angles_rad: ArrayLike | None = None,
        image_size: ImageSize | None = None,
        center: float | None = None,
        bin_size: float = 1.0,
        pixel_size: float | None = None,
        image_center: float | tuple[float, float] | None = None,
        shifts: ArrayLike | None = None,
    ) -> None:
        angles = to_radians(angles_deg, angles_rad)
        bins = _checks.integer("bins", bins, at_most=MAX_BINS)
        size = checked_size("image_size", bins if image_size is None else image_size)
        self._set(
            angles_rad=angles,
            bins=bins,
            image_size=size,
            center=(bins - 1) / 2 if center is None else _checks.number("center", center),
            bin_size=_checks.number("bin_size", bin_size, above=0),
            image_center=checked_image_center(image_center, size),
            shifts=None if shifts is None else _shifts(shifts, len(angles), bins),
        )
        pixel_size = self.bin_size_at_axis if pixel_size is None else pixel_size
        self._set(pixel_size=_checks.number("pixel_size", pixel_size, above=0))
        ratio = self.pixel_size / self.bin_size_at_axis
        if not 1 / MAX_PIXEL_TO_BIN <= ratio <= MAX_PIXEL_TO_BIN:
            raise ValueError(
                f"pixel_size is {ratio:.3g} bins; it must be within a factor of {MAX_PIXEL_TO_BIN:g} of a bin. "
                "Give pixel_size and bin_size in the same unit"
            )
        if max(abs(self.center), *map(abs, self.image_center)) > 16 * MAX_BINS:
            raise ValueError(
                f"center and image_center are indices and must lie within ±{16 * MAX_BINS}, "
                f"got {self.center:g} and {self.image_center}"
            )

    def _set(self, **fields: Any) -> None:
        self.__dict__.update(fields)
        for array in fields.values():
            if isinstance(array, np.ndarray):
                array.flags.writeable = False

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._set(**state)

    @cached_property
    def _rays(self) -> Rays:
        names = (field.name for field in dataclasses.fields(self._kind_of_rays))
        arguments = self._fields()
        return self._kind_of_rays(**{name: arguments[name] for name in names if name in arguments})

    @cached_property
    def _grid(self) -> Grid:
        return Grid((1, *sides(self.image_size)), self.pixel_size, (0.0, *self.image_center))

    @classmethod
    def _holding(cls, rays: Rays, grid: Grid) -> Self:
        center_slice, *image_center = grid.origin
        of_grid = {"image_size": grid.shape[1:], "pixel_size": grid.pixel_size, "image_center": image_center}
        arguments = vars(rays) | of_grid | {"slices": grid.slices, "center_slice": center_slice}
        return unquestioned(cls, {field.name: arguments[field.name] for field in dataclasses.fields(cls)})

    def _fields(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def _key(self) -> tuple[Any, ...]:
        return (type(self), *(x.tobytes() if isinstance(x, np.ndarray) else x for x in self._fields().values()))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Geometry) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __repr__(self) -> str:
        rest = ", ".join(f"{name}={value!r}" for name, value in plain_arguments(self).items())
        if self.shifts is not None:
            rest += f", shifts from {self.shifts.min():.3g} to {self.shifts.max():.3g}"
        angles = self.angles_deg
        return f"{type(self).__name__}({self.views} views from {angles.min():g}° to {angles.max():g}°, {rest})"

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some arguments changed.

        A new `image_size` keeps the middle of the image where it was, unless `image_center` is given too.
        """
        arguments = self._fields()
        if "angles_deg" in changes:
            del arguments["angles_rad"]
        if changes.get("image_size") is not None:
            growth = np.subtract(sides(checked_size("image_size", changes["image_size"])), sides(self.image_size))
            arguments["image_center"] = self.image_center + growth / 2
        if "angles_deg" in changes or "angles_rad" in changes:
            return type(self)(**arguments | changes)
        return unquestioned(type(self), arguments | changes)

    def select_views(self, views: slice | ArrayLike) -> Self:
        """Return the geometry of ``sinogram[views]``."""
        angles = np.array(self.angles_rad[views], ndmin=1)  # type: ignore[index]
        if not angles.size:
            raise ValueError(f"views must select at least one of the {self.views} views, got {views!r}")
        shifts = None if self.shifts is None else np.array(self.shifts[views], ndmin=1)  # type: ignore[index]
        return unquestioned(type(self), self._fields() | {"angles_rad": angles, "shifts": shifts})

    @property
    def angles_deg(self) -> Array:
        return np.rad2deg(self.angles_rad)

    @property
    def views(self) -> int:
        return len(self.angles_rad)

    @property
    def sinogram_shape(self) -> tuple[int, ...]:
        return self.views, self.bins

    @property
    def image_shape(self) -> tuple[int, ...]:
        return sides(self.image_size)

    @property
    def bin_size_at_axis(self) -> float:
        """The distance between neighbouring rays where they pass the rotation axis."""
        return self.bin_size

    def plot(self, view: int = 0) -> "Figure":
        """Draw the source's path, the grid, and the detector and outer rays of one view, to scale.

        A notebook shows the figure, and its ``savefig`` writes a file.
        """
        from .drawing import draw

        view = _checks.integer("view", view, at_least=-self.views, at_most=self.views - 1) % self.views
        shapes = (" × ".join(map(str, shape)) for shape in (self.sinogram_shape, self.image_shape))
        return draw(self._rays, self._grid, view, "{}: data {}, image {}".format(type(self).__name__, *shapes))

    def pixel_positions(self) -> tuple[Array, Array]:
        """Return X of each column and Y of each row, from the rotation axis, in the unit of `bin_size`."""
        return self._grid.x, self._grid.y

    def rays(self, shift: Array | float = 0.0) -> tuple[Array, Array]:
        """Return ``(tilt_rad, offset)`` of each bin, for a view in which the axis lands on ``center + shift``.

        In the view at φ, the bin's ray is the line X cos θ + Y sin θ = offset, with θ = φ − tilt.
        """
        return self._rays.lines(shift)


def checked_size(name: str, given: Any) -> ImageSize:
    """Return one number for a square, and otherwise the pair (height, width)."""
    if not isinstance(given, tuple | list) and not np.ndim(given):
        return _checks.integer(name, given, at_most=MAX_IMAGE_SIZE)
    if len(given) != 2:
        raise ValueError(f"{name} must be one integer or a pair (height, width), got {given!r}")
    height, width = (_checks.integer(f"each side in {name}", side, at_most=MAX_IMAGE_SIZE) for side in given)
    return height if height == width else (height, width)


def sides(size: ImageSize) -> tuple[int, int]:
    return (size, size) if isinstance(size, int) else size


def checked_image_center(given: float | tuple[float, float] | None, size: ImageSize) -> tuple[float, float]:
    if given is None:
        height, width = sides(size)
        return (height - 1) / 2, (width - 1) / 2
    pair = _checks.real_array("image_center", given, dtype=np.float64)
    if pair.shape not in ((), (2,)):
        raise ValueError(f"image_center must be one index or a pair (y, x), got {given!r}")
    row, column = np.broadcast_to(pair, 2).tolist()
    return row, column


def _shifts(given: ArrayLike, views: int, bins: int) -> Array | None:
    shifts = _checks.real_array("shifts", given, shape=(views,), dtype=np.float64).copy()
    _checks.number("the largest of shifts, which are in bins,", np.abs(shifts).max(), at_most=bins)
    return shifts if shifts.any() else None


def checked_geometry(geometry: object) -> Geometry:
    if not isinstance(geometry, Geometry):
        raise TypeError(
            f"geometry must be a ParallelBeam, FanBeam, ConeBeam or VectorBeam, got {type(geometry).__name__}"
        )
    return geometry


def unquestioned(kind: type[G], arguments: dict[str, Any]) -> G:
    """A beam whose angles have been checked: a second look at their unit would warn wrongly, or twice."""
    angles = np.array(arguments["angles_rad"])
    arguments = arguments | {"angles_rad": np.zeros(len(angles))}
    geometry = kind(**arguments)
    geometry._set(angles_rad=angles)
    vars(geometry).pop("_rays", None)  # the checks have made them, with the zeros
    return geometry


def rays_of(geometry: Geometry) -> Rays:
    return geometry._rays


def unpacked(geometry: Geometry, rows: int = 1) -> Footprint:
    """A beam's rays and grid. Where each row is a slice of its own, only the data tell the number of `rows`."""
    rays, grid = geometry._rays, geometry._grid
    if not rays.crosses_slices:
        rays, grid = rays.select_rows(range(rows)), grid.box(range(rows))
    return footprint_of(rays, grid)


def packed(rays: Rays, grid: Grid) -> Geometry:
    """The public beam that holds these rays and this grid."""
    kind = next(kind for kind in Geometry.__subclasses__() if kind._kind_of_rays is type(rays))
    return kind._holding(rays, grid)


def plain_arguments(geometry: Geometry) -> dict[str, Any]:
    """The geometry's arguments, without those that have a value for each view."""
    return {
        name: value
        for name, value in geometry._fields().items()
        if name not in ("angles_rad", "shifts", "vectors")
    }
