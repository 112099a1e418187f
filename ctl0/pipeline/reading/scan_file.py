"""A scan on disk, read a few rows at a time."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ... import _checks
from ..._checks import Array
from ...calibration.corrections.stripes import Stripes, remove_stripes
from ...calibration.corrections.warp import Warp
from ...calibration.diagnosis.hardening import stretched
from ...calibration.diagnosis.outliers import mask_outliers
from ...calibration.diagnosis.pilot import Sinogram
from ...calibration.diagnosis.stripe_check import do_stripes_help
from ...calibration.row_threads import for_each_row
from ...geometry.beam import Geometry, packed, unpacked
from ...geometry.footprint import Cut, Footprint, clipped, widened
from ...geometry.rays import Rays
from ...scans.gaps import ROW_REACH, fill_rows
from ...scans.scan import Scan, unchecked_scan
from .detector import Detector, Row
from .findings import Findings
from .recording import Recording

_MOST_STARVED = 0.05  # of the rays; at a low dose some count no photon, but more would hide the dense parts

RawReader = Callable[[int, int], Array]


@dataclass(frozen=True, eq=False, kw_only=True)
class ScanFile:
    """A scan on disk with all its corrections fixed; `open_scan` makes one.

    It holds no open file and can be pickled. A row's values do not depend on the rows read with it.

    Attributes
    ----------
    path : Path
    files : tuple of Path
        Every file that is read, angles, flats and darks included.
    geometry : ParallelBeam, FanBeam, ConeBeam or VectorBeam
    length_unit : {"mm", "nm", None}
        The unit of the geometry's lengths; None if they are in bins.
    rows : int
        The number of rows, after ``rows=`` and ``binning=``.
    is_stack : bool
        False for a single sinogram.
    object_rows : tuple of int
        A few rows that show the object, the clearest first.
    notes : tuple of str
        What was found and what is done to the data.
    findings : Findings
    """

    path: Path
    files: tuple[Path, ...] = field(repr=False)
    geometry: Geometry
    length_unit: str | None
    rows: int
    is_stack: bool
    object_rows: tuple[int, ...]
    notes: tuple[str, ...] = field(repr=False)
    findings: Findings = field(repr=False)
    newly_heeded: str | None = field(default=None, repr=False)  # as in `Source`
    _detector: Detector = field(repr=False)  # it has more views than are kept
    _warp: Warp = field(repr=False)
    _every: int = field(repr=False)
    _first_row: int = field(repr=False)
    _stripes: bool = field(repr=False)
    _outliers: bool = field(repr=False)
    _dtype: type = field(repr=False)

    def __str__(self) -> str:
        geometry, size = self.geometry, " × ".join(map(str, self.footprint.grid.shape))
        result = (
            f"result: {size} pixels of size {geometry.pixel_size:.4g}"
            f"{' ' + self.length_unit if self.length_unit else ''}, from {geometry.views} views"
        )
        return "\n  ".join([str(self.path), *self.notes, result])

    @property
    def footprint(self) -> Footprint:
        return unpacked(self.geometry, self.rows)

    @property
    def _resampling(self) -> Warp:
        """A cone's projector follows the tilt itself."""
        return dataclasses.replace(self._warp, tilt_deg=0.0) if self.footprint.rays.crosses_slices else self._warp

    def _held(self, start: int, stop: int) -> range:
        """The detector's rows that the rows ``start:stop`` are made from."""
        rows = range(self._first_row + start, self._first_row + stop)
        return self._resampling.rows_needed(rows, self._detector.bins, self._detector.rows)

    @property
    def raw_rows(self) -> int:
        """The number of rows that `read_raw` can give: those in use, and the neighbours that aligning needs."""
        return len(self._held(0, self.rows))

    @property
    def _recording(self) -> Recording:
        return self._detector.recording

    @property
    def raw_shape(self) -> tuple[int, int, int]:
        """``(frame, detector row, detector bin)`` of all that `read_raw` gives: views, then flats and darks."""
        return self._recording.frames, self.raw_rows * self.row_binning, self._recording.projections.shape[2]

    @property
    def raw_dtype(self) -> np.dtype[Any]:
        return self._recording.dtype

    @property
    def row_binning(self) -> int:
        """The number of detector rows in one row."""
        return self._recording.row_binning

    @property
    def rows_per_chunk(self) -> int:
        """How many rows must be decoded to get one: 1 if it can be read directly."""
        return min(self.raw_rows, -(-self._recording.projections.chunks[1] // self.row_binning))

    @property
    def views_per_chunk(self) -> int:
        """How many frames must be decoded to get one."""
        return min(self._recording.projections.shape[0], self._recording.projections.chunks[0])

    def read_raw(self, start: int, stop: int, views: slice = slice(None)) -> Array:
        """Return the stored values of the raw rows ``start:stop``, for some of the frames in `raw_shape`."""
        return self._detector.read_raw(
            self._held(0, self.rows)[start:stop], np.arange(self._recording.frames)[views]
        )

    def read(self, start: int = 0, stop: int | None = None, copy: RawReader | None = None) -> Scan:
        """Return the rows ``start:stop`` as a scan (view, row, bin). A `copy` stands in for `read_raw`."""
        stop = self.rows if stop is None else stop
        _checks.integer("start", start, at_least=0, at_most=self.rows - 1)
        _checks.integer("stop", stop, at_least=start + 1, at_most=self.rows)
        held, kept = self._held(start, stop), slice(None, None, self._every)
        stack, weights, notes = self._detector_rows(held, copy)
        notes += self._fill_rows(held, stack, weights)
        row_shifts = None if self._warp.row_shifts is None else self._warp.row_shifts[kept]
        if not (warp := dataclasses.replace(self._resampling, row_shifts=row_shifts)).is_idle:
            rows, available = range(self._first_row + start, self._first_row + stop), self._detector.rows
            # One after the other, so that no more than three arrays are held.
            stack = _resampled(partial(warp.aligned_values, held=held), stack, rows)
            weights = _resampled(partial(warp.aligned_weights, held=held, available=available), weights, rows)
        part = self.footprint.cut(Cut(range(start, stop), self.footprint.slices_at_axis(range(start, stop))))
        if self._outliers:
            notes += mask_outliers(stack, weights, part)
        # Weights are returned even if they are all equal, so that every slab of a file has them.
        return unchecked_scan(stack, packed(*part), weights, (*self.notes, *notes), True, row_shifts)

    def _detector_rows(self, held: range, copy: RawReader | None) -> tuple[Array, Array, list[str]]:
        """Return the line integrals and weights of the detector's own rows, and notes."""
        stack: Array = np.empty((self.geometry.views, len(held), self.geometry.bins), self._dtype)
        weights = np.empty_like(stack)
        kept, angles_rad = slice(None, None, self._every), self._detector.angles_rad
        shifts = None if self.findings.shifts is None else np.array(self.findings.shifts)
        first = self._held(0, self.rows).start
        from_copy = None if copy is None else lambda rows: copy(rows.start - first, rows.stop - first)

        def plane(index: int) -> Rays:
            every_view = self.footprint.rays.replace(angles_rad=angles_rad, shifts=shifts)
            return every_view.in_plane(held[index] - self._first_row)

        def correct(index: int, row: Row) -> list[int]:
            """Store a row, and return the counts for the notes."""
            values, weight = row.sinogram, row.weights
            masked = (weight == 0) & ~row.unlit
            broken, strong, is_evened = masked.all(axis=0), np.zeros(0), False
            if self._stripes:
                stripes = self._find_stripes(values, weight == 0, self._warp.center_at(held[index]))
                if not self.findings.doubts_stripes or do_stripes_help(
                    Sinogram(values, weight, plane(index)), stripes
                ):
                    values, strong, is_evened = stripes.values, stripes.strong, stripes.is_widespread
                    weight[:, stripes.dead] = 0
                    broken |= stripes.dead
            values, weight = values[kept], weight[kept]
            if self.findings.hardening:
                values, weight = stretched(values, weight, self.findings.hardening)
            stack[:, index], weights[:, index] = values, weight
            marks = masked[kept], (row.starved & masked)[kept], strong, broken
            return [*(int(np.count_nonzero(each)) for each in marks), is_evened, row.zingers]

        counts = self._detector.map_rows(correct, held, self._dtype, stack.nbytes, from_copy)
        unusable, starved, levelled, dead, evened, zingers = map(sum, zip(*counts, strict=True))

        notes = []
        is_log = self._detector.normalisation.kind != "line-integrals"
        if unusable:
            faults = "NaN, infinite, at or below zero, or far above air" if is_log else "NaN or infinite"
            notes.append(f"masked {unusable} of {stack.size} values that are {faults}")
            if unusable > starved or starved > _MOST_STARVED * stack.size:
                _checks.warn(notes[-1])
        if zingers:
            notes.append(f"left {zingers} zingers out of the flats and darks")
        if dead:
            notes.append(f"masked {dead} dead or erratic detector pixels")
        if levelled:
            notes.append(f"removed stripes (rings) from {levelled} detector pixels")
        if evened:
            notes.append(f"evened out faint stripes (rings) across {evened} rows")
        return stack, weights, notes

    def _find_stripes(self, values: Array, masked: Array, center: float) -> Stripes:
        return remove_stripes(values, masked, self._detector.angles_rad, center)

    def _fill_rows(self, held: range, stack: Array, weights: Array) -> list[str]:
        """Rows that give no value are made from their neighbours, whether or not those were asked for."""
        count = 0
        for index in np.flatnonzero(~weights.any(axis=(0, 2))):
            near = clipped(widened(held[index : index + 1], ROW_REACH), self._detector.rows)
            with _checks.collected_warnings():
                values, weight, _ = self._detector_rows(near, None)
            fill_rows(values, weight)
            stack[:, index], weights[:, index] = (part[:, held[index] - near.start] for part in (values, weight))
            count += bool(weights[:, index].any())
        return [f"interpolated {count} dead rows of the detector from their neighbours"] * bool(count)


def _resampled(layer: Callable[[int, Array], Array], stack: Array, rows: range) -> Array:
    """Return ``layer(row, stack)`` of each row, as (view, row, bin)."""
    layers = np.empty_like(stack[:, : len(rows)])
    for_each_row(lambda row: np.copyto(layers[:, row - rows.start], layer(row, stack)), rows, stack[:, 0].size)
    return layers
