"""A few rows of a file at their full width, aligned as far as is known."""

import dataclasses
import math
from typing import Any

import numpy as np

from ..._checks import Array
from ...calibration.axis.center import Estimate, center_despite_stripes
from ...calibration.corrections.stripes import remove_stripes
from ...calibration.corrections.warp import Warp
from ...calibration.diagnosis.kinds import read_at
from ...calibration.diagnosis.outliers import without_plain_outliers
from ...calibration.diagnosis.pilot import Sinogram
from ...geometry.rays import Rays
from .detector import Detector

# The centre of the rows as read is kept if it lies this near that of the inpainted rows, and is about as sure.
_AGREE_SIGMAS, _AS_SURE = 3, 1.2


class SampledRows:
    def __init__(self, detector: Detector, rays: Rays, warp: Warp, rows: dict[int, Sinogram]) -> None:
        """`rows` are by their index, as `warp` gives them."""
        self.detector, self.rays, self.warp = detector, rays, warp
        self.as_read = {row: dataclasses.replace(data, rays=rays) for row, data in rows.items()}
        self._plain = [without_plain_outliers(data) for data in self.as_read.values()]

    @classmethod
    def read(cls, detector: Detector, rays: Rays, warp: Warp, rows: list[int]) -> "SampledRows":
        return cls(detector, rays, warp, {row: Sinogram(*detector.aligned_row(row, warp), rays) for row in rows})

    def rewarped(self, **changes: Any) -> "SampledRows":
        return self.read(self.detector, self.rays, dataclasses.replace(self.warp, **changes), list(self.as_read))

    def center(self, shifts: Array | None = None) -> Estimate:
        estimate = _center_of(self._plain, shifts)
        if any(plain is not read for plain, read in zip(self._plain, self.as_read.values(), strict=True)):
            # What was inpainted may have been a real detail, such as a crack seen edge-on.
            as_read = _center_of(list(self.as_read.values()), shifts)
            agree = abs(as_read.center - estimate.center) < _AGREE_SIGMAS * estimate.error
            estimate = as_read if agree and as_read.error < _AS_SURE * estimate.error else estimate
        return estimate if math.isfinite(estimate.error) else Estimate((self.rays.bins - 1) / 2, math.inf)

    def centers(self, shifts: Array | None) -> list[Estimate]:
        return [_center_of([data], shifts) for data in self._plain]

    def mean(self, center: float, without_stripes: bool) -> Sinogram:
        """The rows add up to the sinogram of one object, with less noise."""
        values = np.array([data.values for data in self._plain], np.float64).mean(axis=0)
        weights = np.array([data.weights for data in self._plain], np.float64).mean(axis=0)
        if without_stripes:
            values = remove_stripes(values, weights == 0, self.rays.angles_rad, center).values
        return Sinogram(values, weights, self.rays.replace(center=center))


def _center_of(rows: list[Sinogram], shifts: Array | None) -> Estimate:
    """Without the bad views, and without sideways motion."""
    used = np.any([data.weights.any(axis=1) for data in rows], axis=0)
    views = np.flatnonzero(used) if used.sum() > 1 else np.arange(len(used))
    stack = np.stack([data.values for data in rows], axis=1)
    stack = stack if shifts is None else read_at(stack, shifts[:, None, None], 2)
    masks = [data.weights[views] == 0 for data in rows]
    return center_despite_stripes(list(stack[views].swapaxes(0, 1)), masks, rows[0].rays.select_views(views))
