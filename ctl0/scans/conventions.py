"""Other tools' arrays and arguments as a sinogram and a geometry on that tool's grid."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array
from ..geometry.angle_units import angle_list, question_unit
from ..geometry.beam import Geometry, unquestioned
from ..geometry.cone_beam import ConeBeam
from ..geometry.fan_beam import FanBeam
from ..geometry.parallel_beam import ParallelBeam


def _sinogram(given: ArrayLike, axes: str, *dimensions: int) -> Array:
    sinogram = _checks.real_array("sinogram", given, finite=False)
    if sinogram.ndim not in dimensions:
        raise ValueError(f"sinogram must have that tool's axes, {axes}; got shape {sinogram.shape}")
    return sinogram


def _radians(name: str, given: ArrayLike, unit: str) -> Array:
    """Check a tool's angles under that tool's name for them, so that any advice can be followed."""
    angles = angle_list(name, given)
    question_unit(name, angles, unit, f"np.rad2deg({name})" if unit == "degrees" else f"np.deg2rad({name})")
    return np.deg2rad(angles) if unit == "degrees" else angles


def _geometry(beam: type[Geometry], angles_rad: Array, **arguments: Any) -> Geometry:
    return unquestioned(beam, arguments | {"angles_rad": angles_rad})


def _views_first(given: ArrayLike, theta: ArrayLike | None) -> tuple[Array, Array]:
    """For tools with one view in each column, whose angles default to equal steps over 180°."""
    sinogram = _sinogram(given, "(bin, view)", 2)
    bins, views = sinogram.shape
    if theta is None:
        return sinogram.T, np.deg2rad(np.linspace(0, 180, views, endpoint=False))
    if (count := np.size(theta)) != views:
        cure = "it is transposed; pass it as radon returned it" if count == bins else "it needs one for each"
        raise ValueError(f"theta has {count} angles, but the (bin, view) sinogram has {views} columns: {cure}")
    return sinogram.T, _radians("theta", theta, "degrees")


def skimage(given: ArrayLike, theta: ArrayLike | None, size: int | None, circle: bool) -> tuple[Array, Geometry]:
    sinogram, theta = _views_first(given, theta)
    bins = sinogram.shape[1]
    if size is None:
        size = bins if _checks.flag("circle", circle) else max(1, int(bins / math.sqrt(2)))
    middle = _checks.integer("image_size", size) // 2
    return sinogram, _geometry(
        ParallelBeam, theta, bins=bins, image_size=size, center=bins // 2, image_center=middle
    )


def matlab(given: ArrayLike, theta: ArrayLike | None, size: int | None) -> tuple[Array, Geometry]:
    if theta is not None and np.size(theta) == 1 and np.ndim(given) == 2 and np.shape(given)[1] > 1:
        theta = _checks.number("theta", np.ravel(theta)[0]) * np.arange(np.shape(given)[1])
    sinogram, theta = _views_first(given, theta)
    bins = sinogram.shape[1]
    size = max(1, 2 * int(bins / math.sqrt(8))) if size is None else _checks.integer("image_size", size)
    return sinogram, _geometry(ParallelBeam, theta, bins=bins, image_size=size, image_center=(size - 1) // 2)


def tomopy(
    given: ArrayLike, theta: ArrayLike, center: ArrayLike | None, sinogram_order: bool, size: int | None
) -> tuple[Array, Geometry]:
    sinogram = _sinogram(given, "(view, row, bin)", 2, 3)
    if _checks.flag("sinogram_order", sinogram_order) and sinogram.ndim == 3:
        sinogram = sinogram.swapaxes(0, 1)
    bins = sinogram.shape[-1]
    centers = _checks.real_array("center", bins / 2 if center is None else center, dtype=np.float64)
    if np.ptp(centers) > 0:
        raise ValueError(
            "center differs from row to row, and a scan has one; pass one number, or one row at a time"
        )
    angles = _radians("theta", theta, "radians")
    return sinogram, _geometry(ParallelBeam, angles, bins=bins, image_size=size, center=centers.mean() - 0.5)


def astra(
    given: ArrayLike, proj_geom: Mapping[str, Any], vol_geom: Mapping[str, Any] | None
) -> tuple[Array, Geometry]:
    if not isinstance(proj_geom, Mapping) or not isinstance(vol_geom, Mapping | None):
        raise TypeError("proj_geom and vol_geom must be the dicts from astra.create_proj_geom and create_vol_geom")
    types = ("parallel", "fanflat", "parallel_vec", "fanflat_vec", "cone", "cone_vec")
    kind = _checks.choice("proj_geom['type']", proj_geom.get("type"), types)
    try:
        arguments = {} if vol_geom is None else _astra_grid(vol_geom)
        if kind.startswith("cone"):
            arguments |= _astra_cone(proj_geom, kind)
            arguments |= {} if vol_geom is None else _astra_slices(vol_geom, arguments["pixel_size"])
            return _sinogram(given, "(row, view, bin)", 3).swapaxes(0, 1), _geometry(ConeBeam, **arguments)
        arguments["bins"] = bins = proj_geom["DetectorCount"]
        if kind.endswith("_vec"):
            arguments |= _astra_vectors(proj_geom["Vectors"], bins, kind == "fanflat_vec")
        else:
            angles = _radians("proj_geom['ProjectionAngles']", proj_geom["ProjectionAngles"], "radians")
            arguments |= {"angles_rad": angles, "bin_size": proj_geom["DetectorWidth"]}
        if kind == "fanflat":
            to_axis, beyond = proj_geom["DistanceOriginSource"], proj_geom["DistanceOriginDetector"]
            arguments |= {"source_to_axis": to_axis, "source_to_detector": to_axis + beyond}
    except KeyError as error:
        raise ValueError(
            f"the ASTRA geometry lacks {error}; pass proj_geom, then vol_geom, as ASTRA made them"
        ) from None
    sinogram = _sinogram(given, "(view, bin)", 2, 3)
    return sinogram, _geometry(FanBeam if kind.startswith("fan") else ParallelBeam, **arguments)


_SQUARE_TOLERANCE = 1e-6  # a width and a height this close differ only by rounding


def _astra_grid(vol_geom: Mapping[str, Any]) -> dict[str, Any]:
    rows, columns = vol_geom["GridRowCount"], vol_geom["GridColCount"]
    window = vol_geom.get("option", {})
    left, right = window.get("WindowMinX", -columns / 2), window.get("WindowMaxX", columns / 2)
    bottom, top = window.get("WindowMinY", -rows / 2), window.get("WindowMaxY", rows / 2)
    if not math.isclose((right - left) * rows, (top - bottom) * columns, rel_tol=_SQUARE_TOLERANCE):
        raise ValueError(
            f"vol_geom must have square pixels, got {rows} × {columns} pixels over "
            f"{top - bottom:g} × {right - left:g}"
        )
    pixel = _checks.number("vol_geom's pixel size", (right - left) / columns, above=0)
    return {
        "image_size": (rows, columns),
        "pixel_size": pixel,
        "image_center": (top / pixel - 0.5, -left / pixel - 0.5),
    }


_RIGID_TOLERANCE = 1e-3  # of a bin; views that differ by more are not one setup turned about the origin
_SKEW_TOLERANCE = 1e-4  # radians; beyond this the detector is not square to the beam


def _astra_vectors(given: ArrayLike, bins: int, fan: bool) -> dict[str, Any]:
    """Read the vectors of a circular scan, such as ``geom_postalignment`` gives."""
    vectors = _checks.real_array("proj_geom['Vectors']", given, dtype=np.float64).reshape(-1, 3, 2) @ [1, 1j]
    angles = np.angle(vectors[:, 2])
    # Turned back by its angle, every view has the detector along the real axis.
    turned = vectors * np.exp(-1j * angles)[:, None]
    source, detector, step = turned[0]
    if not np.allclose(turned, turned[0], atol=_RIGID_TOLERANCE * step.real) or abs(
        source.real
    ) > _SKEW_TOLERANCE * abs(source):
        raise ValueError(
            "proj_geom's vectors must turn rigidly about the origin, with the detector square to the beam"
        )
    arguments = {"angles_rad": angles, "bin_size": step.real, "center": (bins - 1) / 2 - detector.real / step.real}
    return arguments | (
        {"source_to_axis": -source.imag, "source_to_detector": (detector - source).imag} if fan else {}
    )


def _astra_slices(vol_geom: Mapping[str, Any], pixel: float) -> dict[str, Any]:
    slices, window = vol_geom["GridSliceCount"], vol_geom.get("option", {})
    low, high = window.get("WindowMinZ", -slices / 2), window.get("WindowMaxZ", slices / 2)
    if not math.isclose(high - low, slices * pixel, rel_tol=_SQUARE_TOLERANCE):
        raise ValueError(
            f"vol_geom's voxels must be cubes, got a side of {pixel:g} and a height of {(high - low) / slices:g}"
        )
    return {"slices": slices, "center_slice": -low / pixel - 0.5}


def _astra_cone(proj_geom: Mapping[str, Any], kind: str) -> dict[str, Any]:
    counts = {"rows": proj_geom["DetectorRowCount"], "bins": proj_geom["DetectorColCount"]}
    if kind == "cone_vec":
        return counts | _astra_cone_vectors(proj_geom["Vectors"], **counts)
    width, height = proj_geom["DetectorSpacingX"], proj_geom["DetectorSpacingY"]
    if not math.isclose(width, height, rel_tol=_SQUARE_TOLERANCE):
        raise ValueError(
            f"proj_geom's pixels must be square, got {width:g} × {height:g}; bin the data to make them so"
        )
    to_axis, beyond = proj_geom["DistanceOriginSource"], proj_geom["DistanceOriginDetector"]
    angles = _radians("proj_geom['ProjectionAngles']", proj_geom["ProjectionAngles"], "radians")
    return counts | {
        "angles_rad": angles,
        "bin_size": width,
        "source_to_axis": to_axis,
        "source_to_detector": to_axis + beyond,
    }


def _astra_cone_vectors(given: ArrayLike, rows: int, bins: int) -> dict[str, Any]:
    """Each view has the source, the detector's middle, and the steps to the next bin and the next row."""
    vectors = _checks.real_array("proj_geom['Vectors']", given, dtype=np.float64).reshape(-1, 4, 3)
    level = vectors[..., :2] @ [1, 1j]
    angles = np.angle(level[:, 2])
    level *= np.exp(-1j * angles)[:, None]
    # Turned back by its angle, a view has (across, up) in the detector's plane as one complex number.
    in_plane, depths = level.real + 1j * vectors[..., 2], level.imag
    _, middle, step, _ = in_plane[0]
    expected = [0, middle, step, 1j * step], [*depths[0, :2], 0, 0]
    slack = _RIGID_TOLERANCE * abs(step)
    if not all(np.allclose(*pair, atol=slack) for pair in zip((in_plane, depths), expected, strict=True)):
        raise ValueError(
            "proj_geom's vectors must turn rigidly about the z axis, with the source at z = 0 and a detector "
            "of square pixels that faces it; a helical scan is not supported"
        )
    foot = -middle / step
    return {
        "angles_rad": angles,
        "bin_size": abs(step),
        "center": (bins - 1) / 2 + foot.real,
        "center_row": (rows - 1) / 2 + foot.imag,
        "tilt_deg": math.degrees(np.angle(step)),
        "source_to_axis": -depths[0, 0],
        "source_to_detector": depths[0, 1] - depths[0, 0],
    }


_ROUNDING = 1e-9  # keeps a rounding error from adding a pixel


def svmbir(
    given: ArrayLike,
    angles: ArrayLike,
    kind: str,
    fan: tuple[float | None, float | None],
    grid: tuple[int | None, ...],
    delta_channel: float,
    delta_pixel: float | None,
    center_offset: float,
) -> tuple[Array, Geometry]:
    sinogram = _sinogram(given, "(view, slice, channel)", 2, 3)
    bins = sinogram.shape[-1]
    kind = _checks.choice("geometry", kind, ("parallel", "fan-flat", "fan-curved"))
    distance, magnification = (None, 1.0) if kind == "parallel" else fan
    magnification = _checks.number("magnification", magnification, above=0)
    at_axis = _checks.number("delta_channel", delta_channel, above=0) / magnification
    pixel = at_axis if delta_pixel is None else _checks.number("delta_pixel", delta_pixel, above=0)
    *sides, size = grid
    if size is not None and any(side not in (None, size) for side in sides):
        raise ValueError(f"image_size is {size}, but num_rows and num_cols are {sides}; give one or the other")
    usual = size or math.ceil(bins * at_axis / pixel - _ROUNDING)
    start = -math.pi / 2 if kind == "parallel" else math.pi / 2  # svmbir's two beams start half a turn apart
    arguments: dict[str, Any] = {
        "angles_rad": start - _radians("angles", angles, "radians"),
        "bins": bins,
        "bin_size": delta_channel,
        "center": (bins - 1) / 2 + _checks.number("center_offset", center_offset),
        "image_size": [usual if side is None else side for side in sides],
        "pixel_size": pixel,
    }
    if kind == "parallel":
        return sinogram, _geometry(ParallelBeam, **arguments)
    distance = _checks.number("dist_source_detector", distance, above=0)
    return sinogram, _geometry(
        FanBeam,
        source_to_axis=distance / magnification,
        source_to_detector=distance,
        detector=kind[4:],
        **arguments,
    )
