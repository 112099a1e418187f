"""Counts that were stored as signed 16-bit numbers, less 32,768, as many electron microscopes write them."""

import dataclasses

import numpy as np

from ...calibration.corrections.counts import guess_kind
from ...readers.source import Frames, Source
from ...readers.stores import OffsetStore
from ...scans.options import Options

_OFFSET = 2**15
_FAR_BELOW_ZERO = -1000  # counts from which a dark was taken do not fall so low
_DARKEST_QUANTILE = 0.01  # the darkest value, without dead pixels
_SAMPLED_VIEWS = 64  # enough to tell the air from the object


def restore_counts(source: Source, options: Options) -> None:
    """Add the offset where a logarithm will be taken. No header states it, so the values must show it.

    A dark-field scan needs no logarithm and stays as it is; its vacuum is subtracted later, at any level.
    """
    frames, kind = source.projections, options.kind or source.kind
    is_short = frames.store.dtype.kind == "i" and frames.store.dtype.itemsize == 2
    if not is_short or source.darks or kind == "line-integrals":  # darks hold the offset too, so it cancels
        return
    frames.require_limits()
    views, rows, _ = frames.shape
    sampled = np.arange(0, views, 1 + views // _SAMPLED_VIEWS)
    sinograms = frames.read(sampled, np.unique([rows // 4, rows // 2, rows * 3 // 4])).swapaxes(0, 1)
    if np.quantile(sinograms, _DARKEST_QUANTILE) > _FAR_BELOW_ZERO:
        return
    if kind is None and guess_kind(list(sinograms + float(_OFFSET)), bool(source.flats))[0] != "counts":
        return
    source.projections = _raised(frames)
    if source.flats and source.flats.store is frames.store:
        source.flats = dataclasses.replace(source.flats, store=source.projections.store)
    elif source.flats and source.flats.store.dtype.kind != "u":
        source.flats = _raised(source.flats)
    source.notes.append(f"added {_OFFSET:,} to the values, which are counts stored as signed numbers")


def _raised(frames: Frames) -> Frames:
    return dataclasses.replace(frames, store=OffsetStore.of(frames.store, _OFFSET))
