"""Views that are moved back by stated shifts as they are read."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._checks import Array
from .source import Frames
from .stores import Store

_MOST_REFERENCES = 32  # more flats or darks would hardly lower the noise of their median
_ROWS_AT_ONCE = 64  # bounds the memory for that median


@dataclass(frozen=True, eq=False)
class ShiftedStore(Store):
    """The flat and the dark belong to the detector's pixels, so they are applied before a view is moved.

    `shifts` has, for each view, the rows and bins by which it moves. The nearest pixel fills in at an edge.
    """

    views: Frames
    shifts: Array
    dark: Array | None
    beam: Array | None

    @classmethod
    def of(cls, views: Frames, flats: Frames | None, darks: Frames | None, shifts: Array) -> "ShiftedStore":
        dark, beam = _typical(darks), _typical(flats)
        if beam is not None:
            beam -= 0 if dark is None else dark
            beam = np.where(beam > 0, beam, np.nan) if (beam > 0).any() else None
        files = dict.fromkeys(file for part in (views, flats, darks) if part for file in part.store.files)
        return cls(views.shape, np.dtype(np.float32), tuple(files), views, shifts, dark, beam)

    @property
    def chunks(self) -> tuple[int, ...]:
        return self.views.chunks

    def flat_fielded(self, views: Array, rows: Array) -> Array:
        values = self.views.read(views, rows).astype(np.float32)
        if self.dark is not None:
            values -= self.dark[rows]
        if self.beam is not None:
            values /= self.beam[rows]
        return values

    def read(self, indices: Sequence[Array], out: Array) -> None:
        views, rows, bins = indices
        # Views that are read together open their file once, and take no more room than `out` does.
        reach = math.ceil(np.ptp(self.shifts[views, 0])) + 4
        step = max(1, len(views) // reach)
        for first in range(0, len(views), step):
            some = views[first : first + step]
            taps = [_taps(rows, shift, self.shape[1]) for shift in self.shifts[some, 0]]
            held = np.unique(np.concatenate([origins.ravel() for origins, _ in taps]))
            for k, (frame, (origins, weights)) in enumerate(zip(self.flat_fielded(some, held), taps, strict=True)):
                lines = _interpolated(frame, np.searchsorted(held, origins), weights)
                out[first + k] = _interpolated(lines.T, *_taps(bins, self.shifts[some[k], 1], self.shape[2])).T


def _typical(frames: Frames | None) -> Array | None:
    if frames is None:
        return None
    count, rows, _ = frames.shape
    some = np.arange(0, count, math.ceil(count / _MOST_REFERENCES))
    blocks = np.array_split(np.arange(rows), math.ceil(rows / max(_ROWS_AT_ONCE, frames.chunks[1])))
    return np.concatenate([np.median(frames.read(some, block), axis=0) for block in blocks]).astype(np.float32)


def _taps(places: Array, shift: float, length: int) -> tuple[Array, Array]:
    """Return the pixels (tap, place) that make up each place, and their weights in Keys's cubic convolution."""
    whole, t = divmod(-shift, 1)
    weights = (
        np.array([-t * (1 - t) ** 2, 2 - 5 * t**2 + 3 * t**3, t + 4 * t**2 - 3 * t**3, -(t**2) * (1 - t)]) / 2
    )
    offsets = np.flatnonzero(weights)[:, None] - 1
    return (places + int(whole) + offsets).clip(0, length - 1), weights[weights != 0].astype(np.float32)


def _interpolated(lines: Array, origins: Array, weights: Array) -> Array:
    """The result stays within its taps' range, so that no count falls below zero beside an edge."""
    taps = lines[origins]
    return np.einsum("t,t...", weights, taps).clip(taps.min(axis=0), taps.max(axis=0))
