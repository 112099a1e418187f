"""The path for dense views: one FBP, and then problems in the image alone."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._checks import Array
from ..calibration.diagnosis.pilot import Sinogram, affordable_pilot
from ..geometry.footprint import clipped, widened, within
from ..operators.fdk import ROWS_TO_READ
from ..scans.measurement import Measurement, Source
from ..solvers import extent
from ..solvers.cone_ends import ends_reached
from ..solvers.image_problem import ImageProblem, certainties, pose_image
from ..solvers.scan_problem import pose
from . import costs
from .recipe import for_slices
from .streaming import Advance, filtered_box, shared

MARGIN = 12  # pixels about a tile are solved with it, since its edges count as mirrors
_END_VOXELS = 48 * 256**2  # as in the largest tile
_MISFIT_VIEWS = 24
_ROWS_TO_A_MEAN = 8  # which decides whether they show matter


class _Peaks:
    """For each view and bin, the largest mean of a few rows. It does not depend on the runs that they come in."""

    def __init__(self) -> None:
        self._highest: Array | float = 0.0
        self._sum: Array | float = 0.0
        self._count = 0

    def add(self, data: Array) -> None:
        for row in range(data.shape[1]):
            self._sum += data[:, row]
            self._count += 1
            if self._count % _ROWS_TO_A_MEAN == 0:
                self._highest, self._sum = self.highest()[:, 0], 0.0

    def highest(self) -> Array:
        """As the data of one row."""
        return np.maximum(self._highest, np.abs(self._sum) / min(self._count, _ROWS_TO_A_MEAN))[:, None]


class FilteredImage:
    """The FBP of a box of voxels, with what else the rows told while they streamed through."""

    def __init__(
        self,
        source: Source,
        box: tuple[range, ...],
        settings: Mapping[str, Any],
        run_length: int,
        advance: Advance = float,
        end_voxels: int = _END_VOXELS,
        later_cost: float = 0.0,
    ) -> None:
        """`box` has the slices to solve, and the pixels that are wanted of them.

        `advance` also covers the caller's work at a `later_cost`, for which there is then `self.advance`.
        """
        self._footprint = footprint = source.footprint
        self._settings, (rays, grid), slices = settings, footprint, box[0]
        self._box = slices, *self._with_margin(box[1:])
        rows = footprint.rows_seeing(slices, to_corners=True)
        certainty, peaks = np.ones(rays.rows), _Peaks()
        # The slice that one plane of rays sees, if there is one. In a cone only the source's plane is such.
        row = round(rays.center_row) if rays.crosses_slices else rows[len(rows) // 2]
        self.planar = footprint.slices_at_axis(range(row, row + 1))[0]
        self._plane: Measurement | None = None

        def look(part: range, run: Measurement) -> None:
            certainty[part.start : part.stop] = certainties(run.data, run.weights)
            peaks.add(run.data)
            if row in part:
                self._plane = run.in_plane(row - part.start)

        ends = ends_reached(source, slices, settings, end_voxels)
        of_fbp = sum(costs.fbp(footprint, self._box))
        of_ends = [costs.end(end) + costs.reading(footprint, len(end.rows)) for end in ends]
        in_fbp, *in_ends, self.advance = shared(advance, of_fbp, *of_ends, later_cost)
        self._image, self.notes = filtered_box(source, self._box, settings, run_length, in_fbp, look)
        for end, in_end in zip(ends, in_ends, strict=True):
            end.correct(self._image, self._box, settings, min(run_length, ROWS_TO_READ), in_end)
            self.notes += end.notes(slices)
        self._certainty = certainty[[footprint.row_at_axis(index) for index in slices]]
        self._field = None
        if settings["support"]:
            self._field = extent.region(extent.object_rays(peaks.highest(), settings["noise"]), rays, grid)

    def _with_margin(self, pixels: tuple[range, ...]) -> list[range]:
        sizes = self._footprint.grid.shape[1:]
        return [clipped(widened(part, MARGIN), size) for part, size in zip(pixels, sizes, strict=True)]

    def problem(self, solved: range, kept: tuple[range, ...]) -> ImageProblem:
        """The problem on the slices `solved` whose result is the voxels `kept`."""
        box = solved, *self._with_margin(kept[1:])
        part = tuple(within(inner, outer) for inner, outer in zip(box, self._box, strict=True))
        arguments = self._footprint, box, kept, self._certainty[part[0]], self._field, self._settings
        return pose_image(self._image[part], *arguments)

    def misfit(self, slices: range, volume: Array) -> float | None:
        """That of the `planar` slice on a few views, if it is among the `slices` of this result."""
        if self._plane is None or self.planar not in slices:
            return None
        plane, image = self._plane, volume[self.planar - slices.start][None]
        views = np.unique(np.linspace(0, plane.rays.views - 1, _MISFIT_VIEWS).astype(int))
        problem = pose(plane.select_views(views), for_slices(self._settings, [self.planar]))
        if problem.grid.shape == image.shape:
            return problem.misfit(image)
        # The rays cross matter that is not in the picture.
        weights = None if plane.weights is None else plane.weights[:, 0]
        return affordable_pilot(Sinogram.of(plane.data[:, 0], weights, plane.rays)).misfit
