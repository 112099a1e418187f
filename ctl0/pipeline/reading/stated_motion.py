"""Undo the motion that a file states, so that the calibration sees views that fit together."""

import numpy as np

from ... import _checks
from ..._checks import Array
from ...readers.shifted import ShiftedStore
from ...readers.source import Frames, Source
from ...scans.options import Options, option

_PAIRS = 8  # of views that are compared
_SAMPLED_ROWS = 256  # in the middle of the detector
_CLEARLY_LESS = 0.7  # of the difference between views that any other direction leaves
_HELIX_ROWS, _HELIX_SHARE = 8, 0.25  # a steady rise by more rows than both is no drift


def undo_stated_motion(source: Source, options: Options) -> None:
    if source.shifts is None and not source.translations:
        return
    if options.align is False:
        source.notes.append(f"the file's shifts of the views are not applied, as {option('align')} asks")
        return
    views = source.projections
    shifts = np.zeros((views.shape[0], 2)) if source.shifts is None else source.shifts.copy()
    store = ShiftedStore.of(views, source.flats, source.darks, shifts)
    for name, positions in source.translations.items():
        _refuse_helix(name, positions, views)
        if found := _direction(store, positions):
            shifts[:, found[0]] += found[1] * positions
            source.newly_heeded = "the sample's translations"
        else:
            _checks.warn(
                f"{name} moves the sample by {np.ptp(positions):.3g} pixels. That is not applied, since the views "
                f"do not show which way it runs on the detector; {option('align')} finds the motion from the data"
            )
    if not shifts.any():
        return
    rows, bins = np.abs(shifts).max(axis=0)
    source.notes.append(f"moved the views as the file states, by up to {bins:.3g} bins and {rows:.3g} rows")
    for kind, part in (("flats", source.flats), ("darks", source.darks)):
        if part:
            source.notes.append(f"{kind}: {part.shape[0]} from {part.name}, applied before that")
    source.projections, source.flats, source.darks = Frames(store, views.name, views.is_stack), None, None
    if store.beam is not None:
        source.kind = "transmission"


def _refuse_helix(name: str, positions: Array, views: Frames) -> None:
    """Programs differ in whether y or z points up, but x never does."""
    rise = abs(positions[-1] - positions[0])
    is_steady = rise > np.abs(np.diff(positions)).sum() / 2 and np.abs(np.diff(positions)).max() < rise / 4
    if not name.startswith("x") and is_steady and rise > max(_HELIX_ROWS, _HELIX_SHARE * views.shape[1]):
        raise ValueError(
            f"{views.name} is of a helical scan ({name} moves steadily by {rise:.0f} pixels); "
            "ctl0 reconstructs circular orbits only"
        )


def _direction(store: ShiftedStore, positions: Array) -> tuple[int, int] | None:
    """Return the detector's axis and the sign that undo a motor's `positions`, if the views show them.

    No file says how its frames lie to its motors. A view's profile along the axis is the same at any angle, so
    distant views serve; its profile across the axis is like that of its neighbour only.
    """
    ranked, jumps = np.argsort(positions), np.argsort(-np.abs(np.diff(positions)))[:_PAIRS]
    count = min(_PAIRS, len(ranked) // 2)
    rows = np.arange(store.shape[1])[max(0, (store.shape[1] - _SAMPLED_ROWS) // 2) :][:_SAMPLED_ROWS]
    verdicts = []
    for axis, pairs in enumerate([np.column_stack([ranked[:count], ranked[-count:]]), jumps[:, None] + [0, 1]]):
        left = np.zeros(3)
        for pair in np.sort(pairs):
            values = store.flat_fielded(pair, rows)
            if store.beam is not None:
                values = np.log(np.where(values > 0, values, np.nan))
            first, second = np.nan_to_num(values).mean(axis=2 - axis)
            left += [_difference(first, second, sign * np.diff(positions[pair])[0]) for sign in (0, 1, -1)]
        best = int(left.argmin())
        if best and left[best] < _CLEARLY_LESS * np.delete(left, best).min():
            verdicts.append((left[best] / np.delete(left, best).min(), axis, (0, 1, -1)[best]))
    return min(verdicts)[1:] if verdicts else None


def _difference(first: Array, second: Array, shift: float) -> float:
    """How much two profiles differ where they overlap, once the second is moved by `shift`."""
    places = np.arange(len(first))
    moved = np.interp(places - shift, places, second, np.nan, np.nan)
    return float(np.nanvar(moved - first)) if np.isfinite(moved).sum() > len(first) / 2 else np.inf
