"""Give a file of intensities that has no flats one from its own views, where the air at the edges will not do."""

import dataclasses

import numpy as np

from ...calibration.corrections.illumination import beam_profile, unlit_pixels
from ...readers.source import Frames, Source
from ...readers.stores import MemoryStore
from .recording import Recording
from .sample import Sample

_VIEWS = 7


def with_estimated_flat(sample: Sample, source: Source, is_cone: bool) -> tuple[Recording, list[str]] | None:
    """Return notes too. A collimator's shadow can make counts pass for line integrals, so those are tried too."""
    recording, (views, rows, _) = sample.recording, sample.recording.projections.shape
    may_be_counts = source.kind is None and recording.dtype.kind == "u" and rows > 1
    if recording.flats or (sample.kind == "line-integrals" and not may_be_counts):
        return None
    dark = recording.rough_references(np.arange(rows))[0].astype(np.float32)
    frames = recording.read(np.unique(np.arange(_VIEWS) * views // _VIEWS), np.arange(rows)) - dark
    unlit = unlit_pixels(np.nan_to_num(frames, copy=False, posinf=0, neginf=0).max(axis=0))
    frames[:, unlit], notes, beam = np.nan, [], None
    if unlit.any():
        notes.append(
            f"masked the unlit corners or borders, {unlit.mean():.1%} of the detector: a collimator's shadow"
        )
    if (sample.kind == "counts" or (unlit.any() and may_be_counts)) and not source.air_level:
        beam = beam_profile(frames)
    if beam and beam.unevenness:
        notes.append(
            f"evened out the beam, which differs by {beam.unevenness:.0%} across the air; flats do it better"
        )
    elif beam and is_cone and beam.has_covered_rows and not unlit.any():
        notes.append("some rows show no air, as behind a turntable, so theirs is taken from the others")
    if not notes:
        return None
    profile = beam.profile if beam else source.air_level or np.nanquantile(frames[0], 0.95)
    flat = (np.where(unlit, np.nan, profile) + dark).astype(np.float32)
    flats = Frames(MemoryStore.of(flat[None]), "the air in the views")
    return dataclasses.replace(
        recording, flats=flats, is_flat_estimated=True, is_partly_unlit=bool(unlit.any())
    ), notes
