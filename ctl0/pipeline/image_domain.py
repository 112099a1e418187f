"""The path for dense views: one FBP, and then problems in the image alone."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .._checks import Array
from ..calibration.diagnosis.pilot import Sinogram, affordable_pilot
from ..geometry.footprint import Cut, clipped, widened, within
from ..operators.ray_transform import streamed_fbp
from ..scans.measurement import Measurement, Source
from ..solvers import extent
from ..solvers.image_problem import ImageProblem, certainties, pose_image
from ..solvers.scan_problem import pose
from .recipe import for_slices

MARGIN = 12  # pixels about a tile are solved with it, since its edges count as mirrors
_MISFIT_VIEWS = 24


class FilteredImage:
    """The FBP of a box of voxels, with what else the rows told while they streamed through."""

    def __init__(
        self,
        source: Source,
        box: tuple[range, ...],
        settings: Mapping[str, Any],
        run_length: int,
        advance: Callable[[float], object] = float,
    ) -> None:
        """`box` has the slices to solve, and the pixels that are wanted of them."""
        self._footprint = footprint = source.footprint
        self._settings, (rays, grid), slices = settings, footprint, box[0]
        self._box = slices, *self._with_margin(box[1:])
        rows = footprint.rows_seeing(slices, to_corners=True)
        certainty, means = np.ones(rays.rows), []
        self.notes: tuple[str, ...] = ()
        # The slice that one plane of rays sees, if there is one. In a cone only the source's plane is such.
        row = round(rays.center_row) if rays.crosses_slices else rows[len(rows) // 2]
        self.planar = footprint.slices_at_axis(range(row, row + 1))[0]
        self._plane: Measurement | None = None

        def read(part: range) -> Array:
            part = range(rows.start + part.start, rows.start + part.stop)
            run = source.read(Cut(part, footprint.slices_at_axis(part)))
            certainty[part.start : part.stop] = certainties(run.data, run.weights)
            means.append(run.data.mean(axis=1))
            self.notes += run.notes
            advance(len(part) / len(rows))
            if row in part:
                self._plane = run.in_plane(row - part.start)
            return np.asarray(run.data, settings["dtype"])

        self._image = streamed_fbp(read, rays.select_rows(rows), grid.box(*self._box), "ram-lak", run_length)
        self._certainty = certainty[[footprint.row_at_axis(index) for index in slices]]
        self._field = None
        if settings["support"]:
            self._field = extent.region(extent.object_rays(np.stack(means, 1), settings["noise"]), rays, grid)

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
