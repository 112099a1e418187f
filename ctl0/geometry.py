"""Where the rays run: immutable values, apart from whatever computes with them."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from . import _checks
from ._checks import Array

MAX_IMAGE_SIZE = 16_384
MAX_BINS = 65_536
MAX_VIEWS = 100_000
MAX_PIXEL_TO_BIN = 256.0


def to_radians(angles_deg: ArrayLike | None, angles_rad: ArrayLike | None) -> Array:
    """Return the one angle list that was given, as a new float64 vector in radians."""
    if angles_deg is None and angles_rad is None:
        raise ValueError("no angles were given: pass angles_deg= or angles_rad=, one angle for each view")
    if angles_deg is not None and angles_rad is not None:
        raise ValueError("both angles_deg and angles_rad were given; pass one of them")
    name, given = ("angles_deg", angles_deg) if angles_rad is None else ("angles_rad", angles_rad)
    angles = _checks.real_array(name, given, dtype=np.float64)
    if angles.size != max(angles.shape, default=0):
        raise ValueError(f"{name} must be a list with one angle for each view, got shape {angles.shape}")
    angles = angles.flatten()
    _checks.integer(f"the length of {name}", len(angles), at_most=MAX_VIEWS)
    span = float(np.ptp(angles))
    if name == "angles_deg" and len(angles) > 3 and 0 < span < 2.05 * math.pi:
        _checks.warn(f"angles_deg spans only {span:.3g} degrees; if these are radians, pass angles_rad=")
    if name == "angles_rad" and span > 6.1 * math.pi and not _is_golden(angles):
        _checks.warn(f"angles_rad spans {span:.4g} radians; if these are degrees, pass angles_deg=")
    return np.deg2rad(angles) if name == "angles_deg" else angles


def _is_golden(angles_rad: Array) -> bool:
    """Golden-angle scans rightly run over many turns."""
    ratio = (math.sqrt(5) - 1) / 2
    golden_steps = math.pi * np.array([ratio, 1 - ratio, 2 * ratio, 2 - 2 * ratio])
    return bool(np.abs(np.median(np.diff(np.sort(angles_rad))) - golden_steps).min() < 1e-3)


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Geometry:
    """What `ParallelBeam` and `FanBeam` share."""

    angles_rad: Array
    bins: int
    image_size: int
    center: float
    bin_size: float
    pixel_size: float
    image_center: tuple[float, float]

    def __init__(
        self,
        *,
        bins: int,
        angles_deg: ArrayLike | None = None,
        angles_rad: ArrayLike | None = None,
        image_size: int | None = None,
        center: float | None = None,
        bin_size: float = 1.0,
        pixel_size: float | None = None,
        image_center: float | tuple[float, float] | None = None,
    ) -> None:
        angles = to_radians(angles_deg, angles_rad)
        bins = _checks.integer("bins", bins, at_most=MAX_BINS)
        size = _checks.integer("image_size", bins if image_size is None else image_size, at_most=MAX_IMAGE_SIZE)
        self._set(
            angles_rad=angles,
            bins=bins,
            image_size=size,
            center=(bins - 1) / 2 if center is None else _checks.number("center", center),
            bin_size=_checks.number("bin_size", bin_size, above=0),
            image_center=_image_center(image_center, size),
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
        if "angles_rad" in fields:
            self.angles_rad.flags.writeable = False

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._set(**state)

    def _fields(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def _key(self) -> tuple[Any, ...]:
        return (type(self), *(self._fields() | {"angles_rad": self.angles_rad.tobytes()}).values())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Geometry) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __repr__(self) -> str:
        rest = ", ".join(f"{name}={value!r}" for name, value in self._fields().items() if name != "angles_rad")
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
            growth = (_checks.integer("image_size", changes["image_size"]) - self.image_size) / 2
            arguments["image_center"] = tuple(index + growth for index in self.image_center)
        if "angles_deg" in changes or "angles_rad" in changes:
            return type(self)(**arguments | changes)
        # These angles have been checked: a second look at their unit would warn wrongly, or twice.
        arguments["angles_rad"] = [0.0]
        changed = type(self)(**arguments | changes)
        changed._set(angles_rad=self.angles_rad)
        return changed

    def select_views(self, views: slice | ArrayLike) -> Self:
        """Return the geometry of ``sinogram[views]``."""
        angles = np.array(self.angles_rad[views], ndmin=1)  # type: ignore[index]
        if not angles.size:
            raise ValueError(f"views must select at least one of the {self.views} views, got {views!r}")
        changed = self.replace()
        changed._set(angles_rad=angles)
        return changed

    @property
    def angles_deg(self) -> Array:
        return np.rad2deg(self.angles_rad)

    @property
    def views(self) -> int:
        return len(self.angles_rad)

    @property
    def sinogram_shape(self) -> tuple[int, int]:
        return self.views, self.bins

    @property
    def image_shape(self) -> tuple[int, int]:
        return self.image_size, self.image_size

    @property
    def bin_size_at_axis(self) -> float:
        """The distance between neighbouring rays where they pass the rotation axis."""
        return self.bin_size

    def pixel_positions(self) -> tuple[Array, Array]:
        """Return X of each column and Y of each row, from the rotation axis, in the unit of `bin_size`."""
        index = np.arange(self.image_size)
        row, column = self.image_center
        return (index - column) * self.pixel_size, (row - index) * self.pixel_size

    def rays(self) -> tuple[Array, Array]:
        """Return ``(tilt_rad, offset)`` of each bin.

        In the view at φ, the bin's ray is the line X cos θ + Y sin θ = offset, with θ = φ − tilt.
        """
        return np.zeros(self.bins), (np.arange(self.bins) - self.center) * self.bin_size


def _image_center(given: float | tuple[float, float] | None, size: int) -> tuple[float, float]:
    if given is None:
        return (size - 1) / 2, (size - 1) / 2
    pair = _checks.real_array("image_center", given, dtype=np.float64)
    if pair.shape not in ((), (2,)):
        raise ValueError(f"image_center must be one index or a pair (y, x), got {given!r}")
    row, column = np.broadcast_to(pair, 2).tolist()
    return row, column


class ParallelBeam(Geometry):
    """Parallel rays through a square image.

    With X to the right and Y up from `image_center`, a point lands on bin
    ``center + (X cos φ + Y sin φ) / bin_size`` in the view at angle φ.

    Parameters
    ----------
    angles_deg, angles_rad : array_like
        The angle φ of each view, in any order. Give one of the two.
    bins : int
        Detector width.
    image_size : int, optional
        Pixels along each side of the image; `bins` by default.
    center : float, optional
        The 0-based bin on which the rotation axis lands; ``(bins - 1) / 2`` by default.
    bin_size : float
        Width of a bin. Image values are attenuation per unit of this length: 0.2 (mm) gives 1/mm.
    pixel_size : float, optional
        Side of a pixel in the same unit; `bin_size` by default.
    image_center : float or (float, float), optional
        The 0-based pixel index ``(y, x)`` of the rotation axis; ``(image_size - 1) / 2`` by default.
    """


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
    angles_deg, angles_rad, bins, image_size, center, image_center
        As in `ParallelBeam`.
    """

    source_to_axis: float
    source_to_detector: float
    detector: str

    def __init__(
        self,
        *,
        bins: int,
        source_to_axis: float,
        source_to_detector: float,
        detector: str = "flat",
        angles_deg: ArrayLike | None = None,
        angles_rad: ArrayLike | None = None,
        image_size: int | None = None,
        center: float | None = None,
        bin_size: float = 1.0,
        pixel_size: float | None = None,
        image_center: float | tuple[float, float] | None = None,
    ) -> None:
        self._set(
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
        )
        x, y = self.pixel_positions()
        reach = math.hypot(np.abs(x).max(), np.abs(y).max()) + self.pixel_size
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

    def rays(self) -> tuple[Array, Array]:
        along = (np.arange(self.bins) - self.center) * self.bin_size / self.source_to_detector
        tilt = np.arctan(along) if self.detector == "flat" else along
        return tilt, self.source_to_axis * np.sin(tilt)


def checked_geometry(geometry: object) -> Geometry:
    if not isinstance(geometry, Geometry):
        raise TypeError(f"geometry must be a ParallelBeam or a FanBeam, got {type(geometry).__name__}")
    return geometry
