"""Test objects made of simple shapes: their pictures and their exact line integrals."""

import functools
import itertools
import math
import os
import tomllib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import cast

import numpy as np

from . import _checks
from ._checks import Array
from .geometry.beam import MAX_IMAGE_SIZE, Geometry, checked_geometry, rays_of
from .geometry.cone_beam import ConeBeam
from .geometry.rays import ConeRays
from .geometry.vector_beam import VectorBeam
from .geometry.vector_rays import VectorRays

FORMAT_VERSION = 2  # version 1 has no ellipsoids

_COLUMNS = ("value", "a", "b", "x", "y", "angle")


@dataclass(frozen=True)
class _Shape:
    """A shape with half-axes `a` and `b` about (`x`, `y`), turned anticlockwise by `angle_deg`."""

    value: float
    a: float
    b: float
    x: float
    y: float
    angle_deg: float

    def cut(self, z: float) -> "_Shape | None":
        """A flat shape is the same at any height."""
        return self

    def sample(self, x: Array, y: Array) -> Array:
        """Return the values at the points (x, y)."""
        cos, sin = math.cos(math.radians(self.angle_deg)), math.sin(math.radians(self.angle_deg))
        x, y = x - self.x, y - self.y
        return self.value * self._profile(x * cos + y * sin, y * cos - x * sin)

    def integrate(self, theta: Array, offset: Array) -> Array:
        """Return the integrals along the lines x cos θ + y sin θ = offset."""
        distance = offset - self.x * np.cos(theta) - self.y * np.sin(theta)
        turned = theta - math.radians(self.angle_deg)
        return self.value * self._chord(self.a * np.cos(turned), self.b * np.sin(turned), distance)

    def integrate_in_space(self, source: Array, direction: Array) -> Array:
        """Return the integrals along the lines from some points in unit directions, with (x, y, z) last."""
        theta = np.arctan2(-direction[..., 0], direction[..., 1])
        offset = source[..., 0] * np.cos(theta) + source[..., 1] * np.sin(theta)
        return self.integrate(theta, offset) / np.hypot(direction[..., 0], direction[..., 1])

    def _profile(self, u: Array, v: Array) -> Array:
        raise NotImplementedError

    def _chord(self, shadow_a: Array, shadow_b: Array, distance: Array) -> Array:
        """Integrate the profile at `distance` from the centre, given each half-axis's shadow on the detector."""
        raise NotImplementedError


@dataclass(frozen=True)
class _Ellipse(_Shape):
    """(1 − r²)^power inside the ellipse r = 1: flat for power 0, a dome above that."""

    power: float = 0.0

    def _profile(self, u: Array, v: Array) -> Array:
        r_squared = u**2 / self.a**2 + v**2 / self.b**2
        return (r_squared <= 1) * np.maximum(1 - r_squared, 0) ** self.power

    def _chord(self, shadow_a: Array, shadow_b: Array, distance: Array) -> Array:
        shadow = np.hypot(shadow_a, shadow_b)
        return self.a * self.b / shadow * _through_unit_dome(self.power, (distance / shadow) ** 2)


def _through_unit_dome(power: float, distance_squared: Array) -> Array:
    """The integral of (1 − r²)^power inside r = 1, along a line at some distance from the centre."""
    beta = math.sqrt(math.pi) * math.exp(math.lgamma(power + 1) - math.lgamma(power + 1.5))
    return beta * np.maximum(1 - distance_squared, 0) ** (power + 0.5)


class _Rectangle(_Shape):
    def _profile(self, u: Array, v: Array) -> Array:
        return (np.abs(u) <= self.a) & (np.abs(v) <= self.b)

    def _chord(self, shadow_a: Array, shadow_b: Array, distance: Array) -> Array:
        # The projection is a trapezium, whose slopes turn upright for rays along a side.
        long = np.maximum(np.abs(shadow_a), np.abs(shadow_b))
        short = np.maximum(np.minimum(np.abs(shadow_a), np.abs(shadow_b)), 1e-12 * long)
        return 2 * self.a * self.b / long * np.clip(0.5 + (long - np.abs(distance)) / (2 * short), 0, 1)


@dataclass(frozen=True)
class _Ellipsoid:
    """(1 − r²)^power inside r = 1. Its a-axis is raised towards z by `tilt_deg`, and then it is turned about z."""

    value: float
    a: float
    b: float
    c: float
    x: float
    y: float
    z: float
    angle_deg: float
    tilt_deg: float
    power: float

    def cut(self, z: float) -> _Ellipse | None:
        """At any height it is an ellipse of the same power, whose centre moves along the a-axis's shadow."""
        cos, sin = math.cos(math.radians(self.tilt_deg)), math.sin(math.radians(self.tilt_deg))
        half_height, rise = math.hypot(self.a * sin, self.c * cos), z - self.z
        left = 1 - (rise / half_height) ** 2  # of r², for the plane
        if left <= 0:
            return None
        along = rise * cos * sin * (self.a**2 - self.c**2) / half_height**2
        turn = math.radians(self.angle_deg)
        a, b = self.a * self.c / half_height * math.sqrt(left), self.b * math.sqrt(left)
        x, y = self.x + along * math.cos(turn), self.y + along * math.sin(turn)
        return _Ellipse(self.value * left**self.power, a, b, x, y, self.angle_deg, self.power)

    def integrate_in_space(self, source: Array, direction: Array) -> Array:
        """As `_Shape.integrate_in_space`. In its own axes, each over its length, it is the unit ball."""
        (cos, up_cos), (sin, up_sin) = (f(np.radians([self.angle_deg, self.tilt_deg])) for f in (np.cos, np.sin))
        axes = [(up_cos * cos, up_cos * sin, up_sin), (-sin, cos, 0), (-up_sin * cos, -up_sin * sin, up_cos)]
        to_ball = np.divide(axes, [[self.a], [self.b], [self.c]])
        start, step = (
            np.tensordot(to_ball, each, (1, -1)) for each in (source - (self.x, self.y, self.z), direction)
        )
        speed = np.sqrt(np.einsum("i...,i...", step, step))
        along, squared = np.einsum("i...,i...", step, start) / speed, np.einsum("i...,i...", start, start)
        return self.value / speed * _through_unit_dome(self.power, squared - along**2)


_Body = _Shape | _Ellipsoid

_KINDS: dict[str, tuple[type[_Body], tuple[str, ...]]] = {
    "ellipses": (_Ellipse, _COLUMNS),
    "domes": (_Ellipse, (*_COLUMNS, "power")),
    "rectangles": (_Rectangle, _COLUMNS),
    "ellipsoids": (_Ellipsoid, ("value", "a", "b", "c", "x", "y", "z", "angle", "tilt", "power")),
}


def _folder() -> Path:
    package = Path(__file__).parent
    return package / "_phantoms" if (package / "_phantoms").is_dir() else package.parent / "phantoms"


def phantom_names() -> list[str]:
    """Return the names that `phantom` knows: one for each file in ``phantoms/``."""
    return sorted(path.stem for path in _folder().glob("*.toml"))


def _locate(name: str | os.PathLike[str]) -> Path:
    if not isinstance(name, str | os.PathLike):
        raise TypeError(f"name must be a phantom's name or the path of its file, got {type(name).__name__}")
    if name in phantom_names():
        return _folder() / f"{name}.toml"
    if Path(name).suffix.lower() != ".toml":
        raise ValueError(
            f"there is no phantom {os.fspath(name)!r}; give one of {', '.join(phantom_names())}, "
            "or the path of a .toml file"
        )
    return Path(name)


def _read_shapes(name: str | os.PathLike[str]) -> list[_Body]:
    path = _locate(name)
    try:
        content = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except ValueError as error:
        raise ValueError(f"{path} is not a TOML file in UTF-8: {error}") from None
    version = content.pop("version", None)
    if version not in (1, FORMAT_VERSION):
        raise ValueError(f"{path} must say version = 1 or version = {FORMAT_VERSION}, got {version!r}")
    if version == 1 and "ellipsoids" in content:
        raise ValueError(f"{path} lists ellipsoids, so it must say version = {FORMAT_VERSION}, got 1")
    shapes = []
    for kind, rows in content.items():
        shape_type, columns = _KINDS[_checks.choice(f"each list in {path}", kind, _KINDS)]
        for number, row in enumerate(rows if isinstance(rows, list) else [rows], start=1):
            shapes.append(shape_type(*_checked_row(f"row {number} of {kind} in {path}", row, columns)))
    if not shapes:
        raise ValueError(f"{path} holds no shapes; list some under {', '.join(_KINDS)}")
    return shapes


def _checked_row(where: str, row: object, columns: tuple[str, ...]) -> list[float]:
    if not isinstance(row, list) or len(row) != len(columns):
        raise ValueError(f"{where} must be [{', '.join(columns)}], got {row!r}")
    bounds = {"a": {"above": 0}, "b": {"above": 0}, "c": {"above": 0}, "power": {"at_least": 0}}
    return [
        _checks.number(f"{column} in {where}", value, **bounds.get(column, {}))
        for column, value in zip(columns, row, strict=True)
    ]


def _subdivisions(count: int) -> Array:
    """The midpoints of `count` equal parts of [−1/2, 1/2]."""
    return (np.arange(count) + 0.5) / count - 0.5


def _slices(
    bodies: list[_Body], count: int | None, n: int, supersample: int, draw: Callable[[list[_Shape]], Array]
) -> list[Array]:
    """What `draw` gives for each of `count` slices about z = 0, each a pixel thick; or for the plane z = 0."""

    @functools.lru_cache(maxsize=1)  # flat shapes need drawing only once
    def drawn(shapes: tuple[_Shape, ...]) -> Array:
        return draw(list(shapes))

    def at(z: float) -> Array:
        return drawn(tuple(shape for body in bodies if (shape := body.cut(z)) is not None))

    if count is None:
        return [at(0.0)]
    heights = (np.arange(count)[:, None] - (count - 1) / 2 + _subdivisions(supersample)) / ((n - 1) / 2)
    return [np.asarray(sum(map(at, within_slice))) / supersample for within_slice in heights.tolist()]


def phantom(
    name: str | os.PathLike[str], n: int = 128, *, supersample: int = 1, slices: int | None = None
) -> Array:
    """Draw a phantom.

    Its coordinates run from −1 at the centre of the first pixel to 1 at the centre of the last, with
    y up, as in MATLAB.

    Parameters
    ----------
    name : str or path
        One of `phantom_names`, or a ``.toml`` file of the same form.
    n : int
        Pixels along each side.
    supersample : int
        Each pixel is the mean of this many points along each of its sides. 1 samples the centre;
        8 comes near the mean over its area, which is the fair truth for `phantom_sinogram`.
    slices : int, optional
        Draw a volume of so many slices about z = 0, each as thick as a pixel is wide. z grows with the slice.
        Without it, the picture is the cut at z = 0.

    Returns
    -------
    ndarray
        float64, with axes ``(y, x)`` or ``(slice, y, x)``.
    """
    n = _checks.integer("n", n, at_least=2, at_most=MAX_IMAGE_SIZE)
    supersample = _checks.integer("supersample", supersample, at_most=64)
    slices = None if slices is None else _checks.integer("slices", slices, at_most=MAX_IMAGE_SIZE)
    return phantom_on_grid(name, (n, n) if slices is None else (slices, n, n), supersample)


def phantom_on_grid(name: str | os.PathLike[str], shape: tuple[int, ...], supersample: int) -> Array:
    """As `phantom`, in any shape. It has the size of the shorter side and lies in the middle."""
    bodies, (slices, height, width) = _read_shapes(name), (shape[0] if len(shape) == 3 else None, *shape[-2:])
    needed = (48 + 16 * (slices or 0)) * height * width
    _checks.require_memory(f"a phantom of {height} x {width} pixels", needed, "choose a smaller n")
    draw = functools.partial(_picture, height=height, width=width, supersample=supersample)
    drawn = _slices(bodies, slices, min(height, width), supersample, draw)
    return drawn[0] if slices is None else np.stack(drawn)


def _picture(shapes: list[_Shape], height: int, width: int, supersample: int) -> Array:
    half = (min(height, width) - 1) / 2
    down, along = ((np.arange(side) - (side - 1) / 2) / half for side in (height, width))
    shifts = _subdivisions(supersample) / half
    image = np.zeros((height, width))
    for shape in shapes:
        reach = math.hypot(shape.a, shape.b) + 1 / half
        columns = slice(*np.searchsorted(along, [shape.x - reach, shape.x + reach]))
        rows = slice(*np.searchsorted(down, [-shape.y - reach, -shape.y + reach]))
        x, y = along[None, columns], -down[rows, None]
        image[rows, columns] += (
            sum(shape.sample(x + dx, y + dy) for dx in shifts for dy in shifts) / supersample**2
        )
    return image


def shepp_logan(n: int = 128) -> Array:
    """Return MATLAB's ``phantom(n)``, the modified Shepp–Logan head, as float64 from 0 to 1."""
    return phantom("shepp-logan", n)


def phantom_sinogram(
    name: str | os.PathLike[str], geometry: Geometry, *, supersample: int = 1, rows: int | None = None
) -> Array:
    """Return a phantom's line integrals in closed form, with no pixels involved.

    The object lies where ``phantom(name, geometry.image_size)`` draws it on the geometry's image. For a cone
    that is ``phantom(name, geometry.image_size, slices=geometry.slices)``, and the object goes on past them.
    On an image that is not square, it has the size of the shorter side and lies in the middle.

    Parameters
    ----------
    name : str or path
        As in `phantom`.
    geometry : ParallelBeam, FanBeam, ConeBeam or VectorBeam
    supersample : int
        Each bin is the mean of this many rays across its width, and in a stack as many along its height.
    rows : int, optional
        Give a stack of so many rows, one for each slice of ``phantom(name, n, slices=rows)``. A cone has its own.

    Returns
    -------
    ndarray
        float64, with axes ``(view, bin)`` or ``(view, row, bin)``: the phantom's values times lengths in the
        unit of `bin_size`.
    """
    bodies = _read_shapes(name)
    geometry = checked_geometry(geometry)
    supersample = _checks.integer("supersample", supersample, at_most=64)
    n = _checks.integer("image_size", min(geometry.image_shape[-2:]), at_least=2)
    rows = None if rows is None else _checks.integer("rows", rows, at_most=MAX_IMAGE_SIZE)
    if isinstance(geometry, ConeBeam | VectorBeam):
        if rows not in (None, geometry.rows):
            raise ValueError(
                f"rows must be left out for a cone beam, which has its own {geometry.rows}; got {rows}"
            )
        _checks.require_memory("this sinogram", 8 * math.prod(geometry.sinogram_shape), "use fewer views or bins")
        return _cone_integrals(bodies, geometry, supersample)
    needed = (96 + 16 * (rows or 0)) * geometry.views * geometry.bins
    _checks.require_memory("this sinogram", needed, "use fewer views or bins")
    drawn = _slices(bodies, rows, n, supersample, lambda shapes: _line_integrals(shapes, geometry, supersample))
    return drawn[0] if rows is None else np.stack(drawn, axis=1)


def _line_integrals(shapes: list[_Shape], geometry: Geometry, supersample: int) -> Array:
    half = (min(geometry.image_shape[-2:]) - 1) / 2 * geometry.pixel_size
    middle_x, middle_y = (positions.mean() for positions in geometry.pixel_positions())
    sinogram = np.zeros(geometry.sinogram_shape)
    for shift in _subdivisions(supersample):
        tilt, offset = rays_of(geometry).replace(center=geometry.center + shift).view_lines()
        theta = geometry.angles_rad[:, None] - (tilt if tilt.any() else 0)
        offset = (offset - middle_x * np.cos(theta) - middle_y * np.sin(theta)) / half
        for shape in shapes:
            sinogram += shape.integrate(theta, offset)
    return sinogram * (half / supersample)


def _cone_integrals(bodies: list[_Body], geometry: ConeBeam | VectorBeam, supersample: int) -> Array:
    half = (min(geometry.image_shape[-2:]) - 1) / 2 * geometry.pixel_size
    middle = [positions.mean() for positions in (*geometry.pixel_positions(), geometry.slice_positions())]
    sinogram = np.zeros(geometry.sinogram_shape)
    for view, *within in itertools.product(range(geometry.views), *2 * [_subdivisions(supersample)]):
        source, directions = cast(ConeRays | VectorRays, rays_of(geometry)).in_space(view, *within)
        for body in bodies:
            sinogram[view] += body.integrate_in_space((source - middle) / half, directions)
    sinogram *= half / supersample**2
    return sinogram
