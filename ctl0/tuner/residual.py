"""The data residual of all that a run has solved for.

A solver's grid may be wider and taller than the user's, so as to hold the whole object. Projecting only the
user's part would show all that lies outside it as a misfit.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._checks import Array
from ..operators.ray_transform import RayTransform, fbp
from ..optimize.driver import State
from ..pipeline.recipe import Iterations, Recipe, Stage
from ..scans.measurement import Measurement
from ..solvers.scan_problem import ScanProblem


class Residual:
    """That of one run on `slab`, whose recipe must come from `watching`."""

    def __init__(self, slab: Measurement, supersample: float) -> None:
        self._slab, self._supersample = slab, supersample
        self._uncropped: dict[int, Array] = {}  # by the fineness of the grid, since two may be mixed
        self._kept: tuple[slice, ...] = ()

    def watching(self, recipe: Recipe) -> Recipe:
        """The same recipe, whose stages leave their uncropped images here."""
        stages = tuple(replace(stage, begin=partial(self._begin, stage)) for stage in recipe.stages)
        return replace(recipe, stages=stages)

    def _begin(self, stage: Stage, problem: ScanProblem, settings: Mapping[str, Any], earlier: Any) -> Iterations:
        iterations = stage.begin(problem, settings, earlier)

        def to_image(state: State) -> Array:
            self._kept = problem.kept
            self._uncropped[problem.supersample] = image = iterations.to_image(state)
            return image

        return iterations._replace(to_image=to_image)

    def _with_surroundings(self, volume: Array) -> tuple[Array, list[range]]:
        """The runner's newest volume within what was solved around it, and the voxels that this covers."""
        if not self._uncropped:
            return volume, [range(size) for size in volume.shape]
        coarse = self._uncropped[math.floor(self._supersample)]
        fine = self._uncropped.get(math.ceil(self._supersample), coarse)
        whole = coarse + self._supersample % 1 * (fine - coarse)
        whole[self._kept] = volume
        return whole, [
            range(-kept.start, size - kept.start) for kept, size in zip(self._kept, whole.shape, strict=True)
        ]

    def of(self, image: Array, index: int) -> tuple[np.ma.MaskedArray, Array]:
        """Return projection minus data, (view, bin), and the residual image of the slice `index`.

        The first is that of the detector row which meets this slice at the axis.
        """
        slab, row = self._slab, self._slab.footprint.row_at_axis(index)
        whole, (slices, ys, xs) = self._with_surroundings(image.reshape(slab.grid.shape))
        if not slab.rays.crosses_slices:
            slab, whole = slab.in_plane(row), whole[slices.index(index)][None]
            slices, row, index = range(1), 0, 0
        projected = RayTransform(slab.rays, slab.grid.box(slices, ys, xs)).forward(whole)
        misfit = np.ma.array(projected - slab.data, mask=slab.weights is not None and slab.weights == 0)
        return misfit[:, row], fbp(-misfit.filled(0), slab.rays, slab.grid.box(range(index, index + 1)))[0]
