"""The rows of a file as the detector recorded them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._checks import Array
from ...calibration.corrections.counts import flat_field
from ...calibration.corrections.references import without_zingers
from ...readers.source import Frames

_ROWS_AT_ONCE = 16  # bounds the memory for measuring the contrast
_IN_BEAM = 0.1  # of the beam's strength; where it is weaker, noise would pass for contrast
_POOLED_BINS = 128  # bins are pooled to about this many, so that noise averages out
_FEW_FRAMES = 3  # enough for a median without zingers
_TINY = 1e-300  # avoids dividing by 0


@dataclass(frozen=True, eq=False)
class Recording:
    """Projections, flats and darks as one series of frames, in that order, and how their pixels are pooled."""

    projections: Frames
    flats: Frames | None
    darks: Frames | None
    row_binning: int
    binning: int
    cleans_references: bool = False  # of zingers
    flat_mix: Array | None = None  # as in `flat_field`
    is_flat_estimated: bool = False  # from the views, since the file has none
    is_partly_unlit: bool = False  # that flat is NaN where the beam does not reach

    @property
    def parts(self) -> list[Frames]:
        return [part for part in (self.projections, self.flats, self.darks) if part]

    @property
    def frames(self) -> int:
        return sum(part.shape[0] for part in self.parts)

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.result_type(*(part.store.dtype for part in self.parts)).newbyteorder("=")

    def read(self, frames: Array, rows: Array) -> Array:
        """Return the frames and detector rows at these rising indices."""
        raw = np.empty((len(frames), len(rows), self.projections.shape[2]), self.dtype)
        first = 0
        for part in self.parts:
            start, stop = np.searchsorted(frames, [first, first + part.shape[0]])
            part.read(frames[start:stop] - first, rows, raw[start:stop])
            first += part.shape[0]
        return raw

    def split(self, raw: Array) -> list[Array]:
        """Return the projections, the flats and the darks in `raw`, which has all frames."""
        views = self.projections.shape[0]
        return np.split(raw, [views, views + (self.flats.shape[0] if self.flats else 0)])

    def row(self, raw: Array, index: int, dtype: type = np.float64) -> tuple[Array, Array, int]:
        """Return one pooled row of `raw` flat-fielded, its beam, and the count of zingers in flats and darks."""
        projections, *references = self.split(raw[:, index * self.row_binning : (index + 1) * self.row_binning])
        zingers = 0
        if self.cleans_references:
            references, counts = map(
                list, zip(*(without_zingers(part, projections) for part in references), strict=True)
            )
            zingers = sum(counts)  # type: ignore[arg-type]
        return *flat_field(projections, references[0], references[1], self.binning, self.flat_mix, dtype), zingers

    @property
    def times(self) -> tuple[Array, Array] | None:
        """The places of the flats and of the projections, if the file has them in one series."""
        flats, views = self.flats, self.projections
        if flats is None or flats.store is not views.store or flats.picked is None or views.picked is None:
            return None
        return flats.picked, views.picked

    def rough_references(self, rows: Array) -> tuple[Array, Array]:
        """Return the dark and the beam in some detector rows, from a few frames of each."""

        def typical(frames: Frames) -> Array:
            return np.median(frames.read(np.arange(min(frames.shape[0], _FEW_FRAMES)), rows), axis=0)

        dark = typical(self.darks) if self.darks else np.zeros(1)
        return dark, typical(self.flats) - dark if self.flats else np.ones(1)

    def contrast(self) -> Array:
        """Return how much of an object each detector row shows, from three views."""
        views, rows, bins = self.projections.shape
        if rows == 1 or bins < 3:
            return np.zeros(rows)
        sampled = np.unique([views // 7, views // 2, views * 6 // 7])
        references = np.cumsum([part.shape[0] for part in self.parts])[:-1]  # the first flat and dark
        frames = np.append(sampled, references)
        block = max(_ROWS_AT_ONCE, *(part.chunks[1] for part in self.parts))
        contrast, beam = np.zeros(rows), np.ones(rows)
        for start in range(0, rows, block):
            raw = self.read(frames, np.arange(start, min(start + block, rows)))
            for first in range(0, raw.shape[1], _ROWS_AT_ONCE):
                place = slice(start + first, start + min(first + _ROWS_AT_ONCE, raw.shape[1]))
                contrast[place], beam[place] = self._contrast(raw[:, first : first + _ROWS_AT_ONCE], len(sampled))
        return np.where(beam >= _IN_BEAM * beam.max(), contrast, 0)

    def _contrast(self, raw: Array, views: int) -> tuple[Array, Array]:
        values = np.nan_to_num(raw.astype(np.float64), posinf=0, neginf=0)
        # A median of three neighbours removes bad pixels. Pooling bins then lowers the noise.
        left, right = values[..., :-2], values[..., 2:]
        values = values[..., 1:-1].clip(np.minimum(left, right), np.maximum(left, right))
        values = np.add.reduceat(
            values, np.arange(0, values.shape[2], width := 1 + values.shape[2] // _POOLED_BINS), axis=2
        )
        values = values[..., : -1 if width > 1 else None]
        values -= values[-1] if self.darks else 0
        beam = values[views] if self.flats else np.ones(values.shape[1:])
        level = np.median(beam, axis=1)
        ratio = values[:views] / np.maximum(beam, _IN_BEAM * np.abs(level[:, None]) + _TINY)
        with np.errstate(all="ignore"):
            return np.nan_to_num(ratio.std(axis=2).sum(axis=0), posinf=0), np.abs(level)
