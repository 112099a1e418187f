"""Resample a detector's rows, so that each holds one layer of an object that moved along a leaning axis."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from ..._checks import Array
from ..._kernels.layers import interpolate_layer, nearest_layer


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

    @property
    def is_idle(self) -> bool:
        return self.row_shifts is None and not self.tilt_deg

    def center_at(self, row: float) -> float:
        return self.center + self.slope * (row - self.middle_row)

    def levelled(self, strips: Array, bins: int) -> Array:
        """Move sums over strips of bins (view, row, strip) so that a row holds one layer of the leaning object."""
        middles = (np.arange(strips.shape[2]) + 0.5) * bins / strips.shape[2] - self.center
        parts = zip(np.moveaxis(strips, 2, 0), middles, strict=True)
        return np.dstack(
            [ndimage.shift(part, (0, self.slope * at), order=1, mode="nearest") for part, at in parts]
        )

    def rows_needed(self, rows: range, bins: int, available: int) -> range:
        """The detector's rows that `rows` are made from."""
        if self.is_idle:
            return rows
        ends = np.array(
            [np.add.outer(*self._source(row, 1, np.array([0, bins - 1]))) for row in (rows[0], rows[-1])]
        )
        first, last = np.clip([math.floor(ends.min()) - 1, math.floor(ends.max()) + 2], 0, available - 1)
        return range(min(first, rows.start), max(last + 1, rows.stop))

    def _source(self, row: int, views: int, bins: Array) -> tuple[Array, Array]:
        """Where the layer `row` lies on the detector, as the sum of a part for each view and one for each bin.

        It is at a right angle to the axis.
        """
        along = np.zeros(views) if self.row_shifts is None else self.row_shifts
        return row + along, -self.slope * (bins - self.center_at(row))

    def _layer(self, read: Callable[..., None], row: int, stack: Array, held: range) -> Array:
        """Where a slanted layer leaves the detector, the nearest row stands in."""
        views, _, bins = stack.shape
        by_view, by_bin = self._source(row, views, np.arange(bins))
        read(stack, by_view - held.start, by_bin, layer := np.empty((views, bins), stack.dtype))
        return layer

    def aligned_values(self, row: int, stack: Array, held: range) -> Array:
        """Return the sinogram of one layer. The stack (view, row, bin) has the rows `held`."""
        sinogram = self._layer(interpolate_layer, row, stack, held)
        # A stack has one centre, so each layer is moved onto that of the middle row.
        return _shifted(sinogram, aside) if (aside := self.center - self.center_at(row)) else sinogram

    def aligned_weights(self, row: int, weights: Array, held: range, available: int) -> Array:
        """Return the weights of one layer, on a detector with `available` rows."""
        weight, bins = self._layer(nearest_layer, row, weights, held), weights.shape[2]
        if self.row_shifts is not None:  # a view that misses the detector is masked
            weight[np.abs(row + self.row_shifts - (available - 1) / 2) > available / 2] = 0
        if aside := round(self.center - self.center_at(row)):
            origin = np.arange(bins) - aside
            weight = weight.take(origin, axis=1, mode="clip") * ((origin >= 0) & (origin < bins))
        return weight


_REACH = 20  # bins; beyond, the spline's weights are below the rounding of float32


def _shifted(sinogram: Array, aside: float) -> Array:
    """Move each view by a quintic spline. That is one filter for all views, and FFTs apply it quickest."""
    bins, whole = sinogram.shape[1], round(aside)
    taps = ndimage.shift(np.eye(1, 2 * _REACH + 1, _REACH)[0], aside - whole, order=5)
    size = fft.next_fast_len(bins + 2 * _REACH, real=True)
    spectrum = fft.rfft(sinogram.take(np.arange(size) - _REACH - whole, axis=1, mode="clip"))
    spectrum *= fft.rfft(taps / taps.sum(), size).astype(spectrum.dtype)
    return fft.irfft(spectrum, size)[:, 2 * _REACH : 2 * _REACH + bins]
