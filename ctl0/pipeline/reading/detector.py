"""All the rows of a file as line integrals, before they are aligned."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._checks import Array
from ...calibration.corrections.counts import Normalisation, minus_log
from ...calibration.corrections.warp import Warp
from ...calibration.row_threads import Found, for_each_row
from ...scans.gaps import fill_rows
from .recording import Recording

_STRIPS = 8  # a row is summed in this many parts, so that it can be summed along a slant later
_ROWS_AT_ONCE = 64  # bounds the memory for reading whole projections
_LEAST_READ = 2**24  # bytes; smaller pieces would only cost time
_FEW_PHOTONS = 15  # where fewer are expected, a count of none is bad luck and no fault


class Row(NamedTuple):
    sinogram: Array
    weights: Array
    starved: Array  # the rays that counted no photon, where few were due
    unlit: Array  # the bins that the beam does not reach
    zingers: int  # in its flats and darks


@dataclass(frozen=True, eq=False)
class Detector:
    """Rows are counted after binning, which begins at the file's row `origin`."""

    recording: Recording
    normalisation: Normalisation
    angles_rad: Array
    origin: int

    @property
    def rows(self) -> int:
        return (self.recording.projections.shape[1] - self.origin) // self.recording.row_binning

    @property
    def bins(self) -> int:
        return self.recording.projections.shape[2] // self.recording.binning

    def select_views(self, views: Array) -> "Detector":
        recording = self.recording
        mix, drift = (
            None if part is None else part[views] for part in (recording.flat_mix, self.normalisation.drift)
        )
        recording = replace(recording, projections=recording.projections.pick(views), flat_mix=mix)
        return Detector(recording, replace(self.normalisation, drift=drift), self.angles_rad[views], self.origin)

    def read_raw(self, rows: range, frames: Array | None = None) -> Array:
        pooled = self.recording.row_binning
        frames = np.arange(self.recording.frames) if frames is None else frames
        return self.recording.read(frames, self.origin + np.arange(rows.start * pooled, rows.stop * pooled))

    def row(self, raw: Array, index: int, dtype: type = np.float64) -> Row:
        values, beam, zingers = self.recording.row(raw, index, dtype)
        sinogram, weights = self.normalisation.apply(values, beam, self.angles_rad)
        starved = (values == 0) & (self.normalisation.kind == "counts")
        if starved.any():
            starved[starved] = beam[starved] * np.exp(-sinogram[starved] - self.normalisation.air) < _FEW_PHOTONS
        return Row(sinogram, weights, starved, (beam.max(axis=0) == 0) & self.recording.is_partly_unlit, zingers)

    def map_rows(
        self,
        work: Callable[[int, Row], Found],
        rows: range,
        dtype: type,
        room: int,
        copy: Callable[[range], Array] | None = None,
    ) -> list[Found]:
        """Return ``work(index, row)`` of each row, from the file or from a `copy` that stands in for `read_raw`.

        Before binning they can be far larger than after, so about `room` bytes of them are read at a time.
        """
        recording = self.recording
        pooled, stored_bins = recording.row_binning, recording.projections.shape[2]
        step = max(room, _LEAST_READ) // (recording.frames * pooled * stored_bins * recording.dtype.itemsize)
        step = max(step, 1 if copy else -(-recording.projections.chunks[1] // pooled))  # whole chunks are decoded

        def of_piece(first: int) -> list[Found]:
            piece = rows[first : first + step]
            raw = (copy or self.read_raw)(piece)
            return for_each_row(
                lambda index: work(first + index, self.row(raw, index, dtype)),
                range(len(piece)),
                raw.size // len(piece),
            )

        return [found for first in range(0, len(rows), step) for found in of_piece(first)]

    def aligned_row(self, row: int, warp: Warp) -> tuple[Array, Array]:
        """Read one aligned row, with its weights."""
        held = warp.rows_needed(range(row, row + 1), self.bins, self.rows)
        stack, weights = np.empty((2, len(self.angles_rad), len(held), self.bins), np.float32)

        def keep(index: int, each: Row) -> None:
            stack[:, index], weights[:, index] = each.sinogram, each.weights

        self.map_rows(keep, held, np.float32, stack.nbytes)
        if warp.is_idle:
            return stack[:, 0], weights[:, 0]
        return warp.aligned_values(row, stack, held), warp.aligned_weights(row, weights, held, self.rows)

    def pooled(self, views: Array, factor: int) -> tuple[Array, Array]:
        """Return the line integrals (view, row, bin) of some views, and weights, with `factor`² pixels pooled."""
        recording, count = self.recording, max(1, self.rows // factor)
        rows = range(min(self.rows, count * factor))
        height, width = len(rows) // count * recording.row_binning, factor * recording.binning
        frames = np.append(views, np.arange(recording.projections.shape[0], recording.frames))
        raw = np.empty((len(frames), count, self.bins // factor), np.float32)
        for index, frame in enumerate(frames):
            blocks = self.read_raw(rows, np.array([frame]))[0, :, : raw.shape[2] * width].reshape(
                count, height, -1, width
            )
            usable = np.isfinite(blocks)
            with np.errstate(invalid="ignore"):
                raw[index] = np.where(usable, blocks, 0).sum(axis=(1, 3), dtype=np.float64) / usable.sum(
                    axis=(1, 3)
                )
        small = self.select_views(views)
        small = replace(small, recording=replace(small.recording, row_binning=1, binning=1), origin=0)
        each = [small.row(raw, index, np.float32)[:2] for index in range(count)]
        stack, weights = (np.stack(part, axis=1) for part in zip(*each, strict=True))
        fill_rows(stack, weights)
        return stack, weights

    def strips(self, views: Array) -> Array:
        """Return rough line integrals (view, row, strip), each the sum over a strip of bins."""
        pooled, (_, _, bins) = self.recording.row_binning, self.recording.projections.shape
        view_step, row_chunk, _ = self.recording.projections.chunks
        # Tiles are made of the file's own chunks, so that each chunk is decoded about once.
        row_step = -(-max(row_chunk, _ROWS_AT_ONCE) // pooled)
        edges = np.arange(_STRIPS) * bins // _STRIPS
        sums = np.empty((len(views), self.rows, _STRIPS), np.float32)
        for top in range(0, self.rows, row_step):
            rows = range(top, min(top + row_step, self.rows))
            dark, beam = self.recording.rough_references(self.origin + np.arange(top * pooled, rows.stop * pooled))
            for first in range(0, len(views), view_step):
                for index, frame in enumerate(self.read_raw(rows, views[first : first + view_step]), first):
                    with np.errstate(all="ignore"):
                        values = (frame - dark) / beam
                    values = values if self.normalisation.kind == "line-integrals" else minus_log(values)
                    usable = np.isfinite(values)
                    total, count = (
                        np.add.reduceat(part, edges, axis=1).reshape(len(rows), pooled, -1).sum(axis=1)
                        for part in (np.where(usable, values, 0), usable.astype(int))
                    )
                    sums[index, top : rows.stop] = total / np.maximum(count, 1)
        return sums
