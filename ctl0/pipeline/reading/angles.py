"""The angle of each view, from the options or else the file."""

import math

import numpy as np

from ... import _checks
from ...geometry.parallel_beam import ParallelBeam
from ...readers.source import Angles, Frames, Source
from ...readers.stores import MemoryStore
from ...scans.options import Options, option


def no_angles(name: str, views: int) -> str:
    return (
        f"{name} holds no angles for its {views} views. Give a list with angles_deg= or {option('angles_file')}, "
        f"or equal steps with {option('arc_deg')}, such as 180 or 360 "
        f"(and {option('endpoint')} if both ends were taken)"
    )


_TURN_IN_RADIANS = 2.05 * math.pi  # a full turn and a little more; a smaller span is likely in radians


def view_angles(source: Source, options: Options) -> Angles | None:
    """Return one angle for each view, with its unit; None if there are none.

    A sinogram that is stored as one long list is folded into its views.
    """
    frames = source.projections
    if options.arc_deg is not None:
        steps = np.linspace(0, options.arc_deg, frames.shape[0], endpoint=options.endpoint)
        if abs(options.arc_deg) < _TURN_IN_RADIANS:
            _checks.warn(f"{option('arc_deg')} is only {options.arc_deg:g}; it is in degrees, not radians")
        source.replace_angles(Angles(steps, "deg", "the given arc"))
        return source.angles
    if is_given := options.angles_deg is not None or options.angles_rad is not None:
        given = ParallelBeam(angles_deg=options.angles_deg, angles_rad=options.angles_rad, bins=1)
        source.replace_angles(Angles(given.angles_rad, "rad", "the given list"))
    if (angles := source.angles) is None:
        return None

    count, values = len(angles.values), angles.values
    if frames.picked is not None and count == frames.store.shape[frames.order[0]]:
        values = values[frames.picked]  # NeXus has angles for its flats and darks too
    elif not frames.is_stack and 1 in frames.shape[::2] and 1 < count < math.prod(frames.shape) // 2:
        source.projections = _folded(frames, count, options)
    if len(values) != source.projections.shape[0]:
        raise ValueError(_mismatch(angles, source.projections))
    if not np.isfinite(values).all():
        raise ValueError(
            f"{angles.origin} holds angles that are NaN or infinite; give others with {option('angles_file')}"
        )
    if len(values) > 1 and np.ptp(values) == 0:
        raise ValueError(
            f"all angles in {angles.origin} are {values[0]:g}; give the true ones with "
            f"{option('arc_deg')} or {option('angles_file')}"
        )
    unit = angles.unit if is_given else _unit(values, angles)
    return Angles(values, unit, angles.origin, angles.files, is_unit_assumed=angles.unit is None and unit == "deg")


def _folded(frames: Frames, views: int, options: Options) -> Frames:
    if math.prod(frames.shape) % views or options.axes:
        return frames
    values = frames.read(np.arange(frames.shape[0]), np.arange(1))
    return Frames(MemoryStore.of(values.reshape(views, -1), *frames.store.files), frames.name, is_stack=False)


_MAX_RADIANS = 20 * math.pi  # ten turns; a larger span is likely in degrees


def _unit(values: _checks.Array, angles: Angles) -> str:
    span = float(np.ptp(values))
    small = len(values) > 2 and span < _TURN_IN_RADIANS
    if angles.unit is None and small:
        _checks.warn(
            f"the angles in {angles.origin} state no unit and span only {span:.3g}, so they are read as radians; "
            "if they are degrees, write 'degrees' above the list or pass them as angles_deg="
        )
        return "rad"
    if (angles.unit == "deg" and small) or (angles.unit == "rad" and span > _MAX_RADIANS):
        stated, likely = ("degrees", "radians") if small else ("radians", "degrees")
        _checks.warn(
            f"the angles in {angles.origin} are marked as {stated} and span {span:.4g}; if they are {likely}, "
            f"correct the mark, or give them with {option('angles_file')} or {option('arc_deg')}"
        )
    return angles.unit or "deg"


_SAME_ANGLE = 1e-3  # angles closer than this are repeats of one


def _mismatch(angles: Angles, frames: Frames) -> str:
    count, (views, rows, bins) = len(angles.values), frames.shape
    problem = f"{angles.origin} has {count} angles, but {frames.name} has {views} views"
    if count == bins or (count == rows and frames.is_stack):
        axes = "bin,view" if not frames.is_stack else "row,view,bin" if count == rows else "bin,row,view"
        other = "rows" if axes.startswith("row") else "bins"
        return f"{problem} and {count} {other}: it looks transposed. Set {option('axes')} to {axes}"
    cure = "it needs exactly one angle for each view"
    spare = count - views
    if spare > 0 and spare % 2 == 0 and np.ptp(angles.values[: spare // 2 + 1]) < _SAME_ANGLE:
        cure += (
            f". The list repeats its first angle, as for flats and darks; try it without {spare // 2} at each end"
        )
    return f"{problem}; {cure}"
