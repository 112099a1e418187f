"""Line integrals with their geometry: the gate that every sinogram passes."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array
from ..geometry.beam import Geometry, packed, rays_of, unpacked
from ..geometry.footprint import Cut
from . import conventions, symptoms
from .gaps import fill_gaps
from .measurement import Measurement

NO_OUTLIERS = "outliers are not looked for in the views of a VectorBeam; mask any with ray_weights"
_FLAT_ROW = 1.5  # slices; a row whose rays rise by less is as good as a fan
_BINNING_NOTE = re.compile(r"binned \d+ rows × (\d+) bins")


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Scan:
    """Line integrals and the geometry that they were measured in. Immutable.

    Parameters
    ----------
    sinogram : array_like, (view, bin) or (view, row, bin)
        Line integrals, −log(transmission). float32 and float16 are kept as float32, all else as
        float64. NaN and infinite values are masked, with a warning.
    geometry : ParallelBeam, FanBeam, ConeBeam or VectorBeam
    ray_weights : array_like, optional
        The inverse variance of each ray, up to one factor for the whole scan; equal by default.
        Zero masks a ray, and its value is replaced by one interpolated from its neighbours.
    notes : iterable of str
        What was done to the data so far.

    See Also
    --------
    load : Make a scan from a file.
    """

    sinogram: Array
    geometry: Geometry
    ray_weights: Array | None
    notes: tuple[str, ...]
    _screened = False
    _row_shifts = None

    def __init__(
        self,
        sinogram: ArrayLike,
        geometry: Geometry,
        *,
        ray_weights: ArrayLike | None = None,
        notes: Iterable[str] = (),
    ) -> None:
        if not isinstance(geometry, Geometry):
            raise TypeError(
                f"geometry must be a ParallelBeam, a FanBeam, a ConeBeam or a VectorBeam, got "
                f"{type(geometry).__name__}; give the angles as ctl0.ParallelBeam(angles_deg=..., bins=...)"
            )
        values = _checks.real_array("sinogram", sinogram, finite=False)
        _require_shape(values.shape, geometry)
        weights = None if ray_weights is None else _weights(ray_weights, values)
        notes = (notes,) if isinstance(notes, str) else tuple(notes)

        masked = ~np.isfinite(values)
        if masked.all():
            raise ValueError("sinogram holds only NaN or infinite values; it needs finite line integrals")
        if count := np.count_nonzero(masked if weights is None else masked & (weights > 0)):
            notes += (f"masked {count:,} of {values.size:,} sinogram values that are NaN or infinite",)
            _checks.warn(notes[-1])
            weights = np.where(masked, values.dtype.type(0), 1 if weights is None else weights)
        if weights is not None and not weights.all():
            if not weights.any():
                raise ValueError("ray_weights masks every ray; some finite rays need a positive weight")
            values, shape = values.copy(), (geometry.views, -1, geometry.bins)
            fill_gaps(values.reshape(shape), (weights == 0).reshape(shape), geometry.angles_rad)
        for message in symptoms.suspicions(values):
            _checks.warn(message)
        self._set(
            sinogram=_unshared(values, sinogram),
            geometry=geometry,
            ray_weights=None if weights is None else _unshared(weights, ray_weights),
            notes=notes,
        )

    @classmethod
    def from_skimage(
        cls,
        sinogram: ArrayLike,
        theta: ArrayLike | None = None,
        *,
        image_size: int | None = None,
        circle: bool = True,
    ) -> Self:
        """Take the output of scikit-image's ``radon``: (bin, view), with `theta` in degrees.

        The defaults of `theta` and `image_size` are those of ``iradon`` with the same `circle`.
        """
        return cls(*conventions.skimage(sinogram, theta, image_size, circle))

    @classmethod
    def from_matlab(
        cls, sinogram: ArrayLike, theta: ArrayLike | None = None, *, image_size: int | None = None
    ) -> Self:
        """Take the output of MATLAB's ``radon``: (bin, view), with `theta` in degrees.

        As in ``iradon``, one number for `theta` is the step, and `image_size` defaults to 2⌊bins / 2√2⌋.
        """
        return cls(*conventions.matlab(sinogram, theta, image_size))

    @classmethod
    def from_tomopy(
        cls,
        tomo: ArrayLike,
        theta: ArrayLike,
        center: ArrayLike | None = None,
        *,
        sinogram_order: bool = False,
        image_size: int | None = None,
    ) -> Self:
        """Take the arguments of TomoPy's ``recon``: (view, row, bin) line integrals, with `theta` in radians.

        `center` is TomoPy's, ``bins / 2`` by default. The grid is that of its ray-driven methods.
        """
        return cls(*conventions.tomopy(tomo, theta, center, sinogram_order, image_size))

    @classmethod
    def from_astra(
        cls, sinogram: ArrayLike, proj_geom: Mapping[str, Any], vol_geom: Mapping[str, Any] | None = None
    ) -> Self:
        """Take an ASTRA sinogram, (view, bin) or for a cone (row, view, bin), with the dicts of its geometries.

        `proj_geom` is ``parallel``, ``fanflat``, ``cone`` or the ``_vec`` form of a circular scan. `vol_geom` has
        square pixels. ASTRA's volumes count y upwards, so a cone's ``image[:, ::-1]`` is ASTRA's array.
        """
        return cls(*conventions.astra(sinogram, proj_geom, vol_geom))

    @classmethod
    def from_svmbir(
        cls,
        sino: ArrayLike,
        angles: ArrayLike,
        *,
        geometry: str = "parallel",
        dist_source_detector: float | None = None,
        magnification: float | None = None,
        weights: ArrayLike | None = None,
        num_rows: int | None = None,
        num_cols: int | None = None,
        delta_channel: float = 1.0,
        delta_pixel: float | None = None,
        center_offset: float = 0.0,
        image_size: int | None = None,
    ) -> Self:
        """Take the arguments of svmbir's ``recon``: (view, slice, channel), with `angles` in radians.

        `image_size` stands for both `num_rows` and `num_cols`.
        """
        fan, grid = (dist_source_detector, magnification), (num_rows, num_cols, image_size)
        spacing = (delta_channel, delta_pixel, center_offset)
        return cls(*conventions.svmbir(sino, angles, geometry, fan, grid, *spacing), ray_weights=weights)

    def _set(self, **fields: Any) -> None:
        self.__dict__.update(fields)
        for array in (self.sinogram, self.ray_weights):
            if array is not None:
                array.flags.writeable = False

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._set(**state)

    def __repr__(self) -> str:
        return f"Scan({self.sinogram.dtype} {self.sinogram.shape}, {self.geometry!r})"

    def __str__(self) -> str:
        return "\n  ".join([repr(self), *self.notes])

    @property
    def rows(self) -> int:
        """The number of detector rows; 1 for a single sinogram."""
        return self.sinogram.shape[1] if self.sinogram.ndim == 3 else 1

    @property
    def shifts(self) -> Array:
        """How far the sample had moved in each view, as (view, 2): in rows along the axis, and in bins sideways.

        `load` has undone the first in `sinogram`. The second is ``geometry.shifts``, which the projector follows.
        """
        still = np.zeros(self.geometry.views)
        return np.stack(
            [still if part is None else part for part in (self._row_shifts, self.geometry.shifts)], axis=1
        )

    def row(self, index: int) -> "Scan":
        """Return one detector row as a scan with the axes (view, bin).

        A cone's row becomes a fan, with a warning if its rays stray from one slice.
        """
        index = _checks.integer("row", index, at_least=-self.rows, at_most=self.rows - 1)
        footprint, index = unpacked(self.geometry, self.rows), index % self.rows
        if (rise := footprint.rise(index)) > _FLAT_ROW:
            _checks.warn(
                f"the rays of row {index} cross {rise:.1f} slices, which a fan blurs into one; "
                "select_rows keeps the cone, and so does a range as rows="
            )
        if self.sinogram.ndim == 2:
            return self
        return self._select(
            np.s_[:, index], packed(footprint.rays.in_plane(index), footprint.grid), self._row_shifts
        )

    def select_rows(self, start: int, stop: int) -> "Scan":
        """Return the detector rows from `start` up to but without `stop`, as a stack.

        A cone keeps the slices that these rows see at the axis.
        """
        start = _checks.integer("start", start, at_least=0, at_most=self.rows - 1)
        stop = _checks.integer("stop", stop, at_least=start + 1, at_most=self.rows)
        key = np.s_[:, start:stop] if self.sinogram.ndim == 3 else np.s_[:, None]
        footprint, rows = unpacked(self.geometry, self.rows), range(start, stop)
        part = footprint.cut(Cut(rows, footprint.slices_at_axis(rows)))
        geometry = self.geometry if len(rows) == self.rows else packed(*part)
        return self._select(key, geometry, self._row_shifts)

    def select_views(self, views: slice | ArrayLike) -> "Scan":
        """Return the scan of some views: ``slice(None, None, 4)`` keeps every fourth."""
        row_shifts = None if self._row_shifts is None else np.array(self._row_shifts[views], ndmin=1)
        return self._select(views, self.geometry.select_views(views), row_shifts)

    def _select(self, key: Any, geometry: Geometry, row_shifts: Array | None) -> "Scan":
        def pick(array: Array) -> Array:
            picked = np.ascontiguousarray(array[key])
            return picked[None] if isinstance(key, int | np.integer) else picked

        weights = None if self.ray_weights is None else pick(self.ray_weights)
        return unchecked_scan(pick(self.sinogram), geometry, weights, self.notes, self._screened, row_shifts)


def unchecked_scan(
    sinogram: Array,
    geometry: Geometry,
    ray_weights: Array | None,
    notes: tuple[str, ...],
    screened: bool = False,
    row_shifts: Array | None = None,
) -> Scan:
    """Wrap finite arrays that ctl0 made itself; a slab of a file may rightly be all masked."""
    scan = Scan.__new__(Scan)
    scan._set(sinogram=sinogram, geometry=geometry, ray_weights=ray_weights, notes=notes)
    scan._set(_screened=screened, _row_shifts=row_shifts)
    return scan


def is_screened(scan: Scan) -> bool:
    """Whether the scan's outliers are settled: they were masked, or the user wants them left."""
    return scan._screened


def binning_of(notes: Iterable[str]) -> int:
    """How many of the file's bins `load` pooled into one. Its note says so, and goes wherever the data go."""
    return next((int(found[1]) for note in notes if (found := _BINNING_NOTE.fullmatch(note))), 1)


def measurement_of(scan: Scan) -> Measurement:
    rays, grid = unpacked(scan.geometry, scan.rows)
    weights = None if scan.ray_weights is None else scan.ray_weights.reshape(rays.shape)
    return Measurement(scan.sinogram.reshape(rays.shape), weights, rays, grid, scan.notes)


def _require_shape(shape: tuple[int, ...], geometry: Geometry) -> None:
    is_cone = rays_of(geometry).crosses_slices
    if len(shape) == 3 or not is_cone:
        symptoms.require_shape(shape, geometry.views, geometry.bins)
    if is_cone and shape != geometry.sinogram_shape:
        cure = f"give the geometry rows={shape[1]}" if len(shape) == 3 else "for a single row, use a FanBeam"
        raise ValueError(
            f"sinogram has shape {shape}, but the cone's (view, row, bin) is {geometry.sinogram_shape}; {cure}"
        )


def _weights(given: ArrayLike, sinogram: Array) -> Array:
    weights = _checks.real_array("ray_weights", given, shape=sinogram.shape, dtype=sinogram.dtype)
    if weights.min() < 0:
        raise ValueError(f"ray_weights must be at least 0 (0 masks a ray), got values down to {weights.min():g}")
    return weights


def _unshared(array: Array, given: object) -> Array:
    """Copy what the caller could still change. Read-only data, such as a mapped file, stay where they are."""
    shared = not isinstance(given, list | tuple | None) and np.may_share_memory(array, np.asarray(given))
    return array.copy() if shared and array.flags.writeable else array
