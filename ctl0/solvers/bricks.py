"""A problem that is too large for the memory, as one problem after another on boxes of its voxels.

The whole volume is first solved on a coarser grid. A brick is then solved against the data minus the projections
of all that lies outside it, and its result takes the place of the coarse one. That is block Gauss-Seidel.
"""

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._checks import Array
from ..geometry.footprint import Footprint, clipped, split, widened, within
from ..noise import noise_level
from .exterior import (
    MARGIN,
    Box,
    as_index,
    brick_of,
    doubled,
    on_its_rays,
    pooled,
    rough_solution,
    starts_from_variation,
    variation_solver,
)
from .levels import PIXEL_ERROR
from .scan_problem import ScanProblem

USUAL_STEERING: Mapping[str, Any] = {"method": "steered", "lam": 1.0, "edge": 0.03, "window": 1.1}
_COARSE_VOXELS = 2**22  # the coarse grid has no more, nor more than a brick
_TINY = float(np.finfo(np.float16).tiny)
SHARPENING_ITERATIONS, SHARPENING_MARGIN = 4, 2


def boxes(whole: Box, shape: tuple[int, ...]) -> list[Box]:
    return list(itertools.product(*map(split, whole, shape)))


def exterior_boxes(sizes: tuple[int, ...], brick: tuple[int, ...]) -> list[Box]:
    """Cut a grid into boxes that take no more memory than a brick. A flat one would be mostly margin."""
    voxels, margins = math.prod(size + 2 * MARGIN for size in brick), 2 * SHARPENING_MARGIN
    slices = len(split(range(sizes[0]), max(brick[0], int(voxels ** (1 / 3)) - margins))[-1])
    width = min(brick[-1], math.isqrt(voxels // (slices + margins)) - margins)
    return boxes(tuple(map(range, sizes)), (slices, width, width))


def coarse_factor(footprint: Footprint, brick: tuple[int, ...]) -> int:
    """By how much the first solve is coarser."""
    (rays, grid), factor, most = footprint, 1, min(_COARSE_VOXELS, math.prod(brick))
    while math.prod(grid.shape) > most * factor ** (2 + rays.crosses_slices) and min(grid.shape[1:]) > factor:
        factor *= 2
    return factor


class Bricks:
    """The volume so far, and what it leaves unexplained. No brick is larger than `shape`, but for its margin."""

    def __init__(
        self,
        problem: ScanProblem,
        settings: Mapping[str, Any],
        shape: tuple[int, ...],
        advance: Callable[[float], object] = float,
    ) -> None:
        if not starts_from_variation(settings):
            settings = {**USUAL_STEERING} | {"coupling": float(problem.rays.crosses_slices)}
        noise = problem.noise or math.hypot(noise_level(problem.data[:, problem.rays.rows // 2]), PIXEL_ERROR)
        self._plain, self._settings = replace(problem, supersample=1, noise=noise), settings
        self.boxes = exterior_boxes(problem.grid.shape, shape)
        coarse, factor = self._plain, coarse_factor(problem.footprint, shape)
        for _ in range(factor.bit_length() - 1):
            coarse = pooled(coarse)
        image = rough_solution(coarse, settings).image
        factors = [factor if problem.rays.crosses_slices else 1, factor, factor]

        # Half precision halves the one array that is as large as the whole. The residual fits what is stored.
        self._volume, self._residual = np.zeros(problem.grid.shape, np.float16), problem.data.copy()
        for box in self.boxes:
            self.put(box, _enlarged(image, factors, box) * problem.region[as_index(box)])
            advance(1 / len(self.boxes))

    def problem(self, kept: Box, supersample: int = 1, margin: int = MARGIN) -> ScanProblem:
        """The problem whose result is these voxels."""
        box = tuple(
            clipped(widened(part, margin), size) for part, size in zip(kept, self._volume.shape, strict=True)
        )
        start = self._volume[as_index(box)].astype(self._residual.dtype)
        brick = brick_of(replace(self._plain, supersample=supersample), box, self._residual, start)
        return replace(brick, kept=tuple(map(within, kept, box)))

    def put(self, box: Box, image: Array) -> None:
        """Replace some voxels by an image in the problem's unit."""
        # Values that are subnormal in half precision take twenty times as long to convert.
        stored, new = self._volume[as_index(box)], np.where(np.abs(image) < _TINY, 0, image).astype(np.float16)
        change = new.astype(self._residual.dtype) - stored
        stored[:] = new
        if change.any():
            part, index = on_its_rays(self._plain, box)
            self._residual[index] -= part.forward(change)

    def sharpen(self, box: Box) -> None:
        """A few iterations bring back most of the details that the coarse grid lacks."""
        problem = self.problem(box, margin=SHARPENING_MARGIN)
        if problem.region.any():
            solver = variation_solver(problem, self._settings)
            for _ in itertools.islice(solver.states(self._settings["lam"]), SHARPENING_ITERATIONS):
                pass
            self.put(box, solver.image[problem.kept])


def _enlarged(coarse: Array, factors: list[int], box: Box) -> Array:
    """The voxels of a box on a grid that is finer by these powers of 2."""
    around = [
        clipped(range(part.start // factor - 2, part.stop // factor + 3), size)
        for part, factor, size in zip(box, factors, coarse.shape, strict=True)
    ]
    image, left = coarse[as_index(tuple(around))], np.array(factors)
    while (left > 1).any():
        image, left = doubled(image, tuple(image.shape * np.minimum(left, 2))), np.maximum(left // 2, 1)
    fine = (range(part.start * factor, part.stop * factor) for part, factor in zip(around, factors, strict=True))
    return image[tuple(map(within, box, fine))]
