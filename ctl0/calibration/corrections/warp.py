"""Resample a detector's rows, so that each holds one layer of an object that moved along a leaning axis."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..._checks import Array


@dataclass(frozen=True, eq=False)
class Warp:
    """The axis passes bin `center` of row `middle_row`, and moves by tan(`tilt_deg`) bins from row to row."""

    row_shifts: Array | None  # of each view
    tilt_deg: float
    center: float
    middle_row: float

    @property
    def slope(self) -> float:
        return math.tan(math.radians(self.tilt_deg))

    def center_at(self, row: float) -> float:
        return self.center + self.slope * (row - self.middle_row)

    def rows_needed(self, rows: range, bins: int, available: int) -> range:
        """The detector's rows that `rows` are made from."""
        if self.row_shifts is None and not self.tilt_deg:
            return rows
        ends = np.array([self._source(row, np.array([0, bins - 1])) for row in (rows[0], rows[-1])])
        first, last = np.clip([math.floor(ends.min()) - 1, math.floor(ends.max()) + 2], 0, available - 1)
        return range(min(first, rows.start), max(last + 1, rows.stop))

    def _source(self, row: int, bins: Array) -> Array:
        """Where the layer `row` lies on the detector, as (view, bin). It is at a right angle to the axis."""
        along = 0.0 if self.row_shifts is None else self.row_shifts[:, None]
        return np.atleast_2d(row + along - self.slope * (bins - self.center_at(row)))

    def aligned_row(
        self, row: int, stack: Array, weights: Array, held: range, available: int
    ) -> tuple[Array, Array]:
        """Return the sinogram and the weights of one layer. The arrays (view, row, bin) have the rows `held`."""
        if self.row_shifts is None and not self.tilt_deg:
            return stack[:, row - held.start], weights[:, row - held.start]
        views, _, bins = stack.shape
        source = np.broadcast_to(self._source(row, np.arange(bins)), (views, bins))
        below = np.floor(source).astype(int)

        def at(array: Array, rows: Array) -> Array:
            index = rows.clip(0, available - 1) - held.start
            return np.take_along_axis(array, index[:, None], axis=1)[:, 0]

        sinogram = sum(share * at(stack, below + k) for k, share in enumerate(_cubic(source - below), start=-1))
        weight = at(weights, np.rint(source).astype(int))
        # Where a slanted layer leaves the detector, the nearest row stands in. A view that misses it is masked.
        if self.row_shifts is not None:
            weight[np.abs(row + self.row_shifts - (available - 1) / 2) > available / 2] = 0
        # A stack has one centre, so each layer is moved onto that of the middle row.
        if aside := self.center - self.center_at(row):
            sinogram = ndimage.shift(sinogram, (0, aside), order=5, mode="nearest")
            origin = np.arange(bins) - round(aside)
            weight = weight[:, origin.clip(0, bins - 1)] * ((origin >= 0) & (origin < bins))
        return np.asarray(sinogram), weight


def _cubic(t: Array) -> tuple[Array, ...]:
    """Catmull and Rom's weights of the four samples about a point that lies t past the second."""
    return (
        t * (-1 + t * (2 - t)) / 2,
        1 + t * t * (3 * t - 5) / 2,
        t * (1 + t * (4 - 3 * t)) / 2,
        t * t * (t - 1) / 2,
    )
