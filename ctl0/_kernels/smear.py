"""FBP's back-projections, which interpolate along the detector. Each view ends in two zeros on both sides."""

import math
from typing import Any

import numpy as np

from .._checks import Array
from .jit import helper, kernel

_PHASES = 4
_GROUP = 4  # views whose tables share the cache


@helper
def _runs(table: Array, start: float) -> tuple[Array, Array, Any]:
    """The two sampled runs between which a line from `start` lies, and how far it is towards the second."""
    whole = int(_PHASES * start)
    left, right = (
        table[whole % _PHASES, whole // _PHASES :],
        table[(whole + 1) % _PHASES, (whole + 1) // _PHASES :],
    )
    return left, right, table.dtype.type(_PHASES * start - whole)


@kernel
def smear_parallel(views: Array, position: Array, out: Array, start: int, stop: int) -> None:
    """Add to lines `start` to `stop`; pixel x of line y reads bin ``origin + stride * (x + shear * y)``.

    `position` holds those three for each view. A view is first sampled at `_PHASES` points to a pixel,
    so that a line is a blend of two contiguous runs and needs no gather.
    """
    size, last = out.shape[1], float(views.shape[1] - 2)
    table = np.empty((_GROUP, _PHASES, 3 * size + 2), out.dtype)
    for group in range(0, len(views), _GROUP):
        end = min(group + _GROUP, len(views))
        for view in range(group, end):
            origin, stride, shear = position[view, 0], position[view, 1], position[view, 2]
            first = int(size + min(shear * start, shear * stop)) - 1
            for cell in range(max(first, 0), int(2 * size + max(shear * start, shear * stop)) + 2):
                for phase in range(_PHASES):
                    at = min(max(origin + stride * (cell - size + phase / _PHASES), 0.0), last)
                    index = np.uint32(at)
                    below, above = views[view, index], views[view, index + np.uint32(1)]
                    table[view - group, phase, np.uint64(cell)] = below + (at - index) * (above - below)
        if (end - group) % 2:  # views go in pairs, which halves the stores
            for phase in range(_PHASES):
                for cell in range(table.shape[2]):
                    table[end - group, phase, cell] = 0
        for y in range(start, stop):
            line = out[y]
            for view in range(group, end, 2):
                a, b, ab = _runs(table[view - group], size + position[view, 2] * y)
                c, d, cd = _runs(table[view + 1 - group], size + position[min(view + 1, end - 1), 2] * y)
                for x in range(size):
                    line[x] += a[x] + ab * (b[x] - a[x]) + c[x] + cd * (d[x] - c[x])


@kernel
def smear_fan(
    views: Array,
    angles: Array,
    x: Array,
    y: Array,
    source: float,
    bins_per_unit: float,
    center: float,
    curved: bool,
    out: Array,
    start: int,
    stop: int,
) -> None:
    """Fill rows `start` to `stop`, weighting each view by (source / distance)²."""
    last = float(views.shape[1] - 2)
    for row in range(start, stop):
        for column in range(len(x)):
            out[row, column] = 0
        for view in range(len(angles)):
            cos, sin = math.cos(angles[view]), math.sin(angles[view])
            for column in range(len(x)):
                across = x[column] * cos + y[row] * sin
                depth = source - x[column] * sin + y[row] * cos
                tangent = across / depth
                weight = (source / depth) ** 2
                if curved:
                    weight /= 1 + tangent * tangent
                    tangent = math.atan(tangent)
                position = min(max(center + tangent * bins_per_unit, 0.0), last)
                index = int(position)
                below, above = views[view, index], views[view, index + 1]
                out[row, column] += weight * (below + (position - index) * (above - below))
