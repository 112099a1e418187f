"""The one fit: move the sizes of some faults until a pilot explains its training views best.

A new pilot takes up much of any change, so the slopes come from whole trials. Each step mixes all trials so far
as their residuals mix best, which is Anderson's method.
"""

import math
from collections.abc import Sequence

import numpy as np

from ..._checks import Array
from .held_out import TINY, Kind, Sizes, Trial, mixed, view_dots

_LONGEST_STEP, _SETTLED = 3.0, 0.005
_MOST_STEPS = 8
_DAMPING = 0.02  # keeps a view that shows little from a long step
_WORTH_A_TRIAL = 0.99  # of the error
_ALIKE = 4  # so many smoothed values of the noise are worth one


def probe(start: Trial, kind: Kind) -> Trial:
    """A first step: the direct estimate if that is better, or else along the slope."""
    if kind.estimate and (size := kind.estimate(start.scan)) is not None and np.abs(size).max() > 1:
        trial = start.predictor.trial(mixed([start.sizes, {kind: _seen_part(size, start, kind)}]))
        if trial.training_error < start.training_error:
            return trial
    step = view_steps(start, kind, start.residual)[0] if kind.unseen else np.array(kind.probe)
    return start.predictor.trial(mixed([start.sizes, {kind: step}]))


def _seen_part(sizes: Array, trial: Trial, kind: Kind) -> Array:
    if not kind.unseen:
        return sizes
    unseen, used = kind.unseen(trial.scan.rays.angles_rad), trial.predictor.used
    return np.where(used, sizes - unseen @ np.linalg.lstsq(unseen[used], sizes[used], rcond=1e-3)[0], 0)


def view_steps(trial: Trial, kind: Kind, residual: Array) -> tuple[Array, float]:
    """Each view's best step if the image stayed, and the share of the error that they leave, chance aside."""
    slope, training = trial.slope(kind), trial.predictor.training
    curvature = view_dots(slope, slope)
    steps = -view_dots(slope, residual) / (curvature + _DAMPING * curvature.mean() + TINY)
    gain = (steps**2 * curvature)[training].sum() / (view_dots(residual, residual)[training].sum() + TINY)
    left = math.sqrt(np.clip(1 - gain + _ALIKE / residual[0].size / (1 + kind.is_gradual), 0, 1))
    if kind.is_gradual:
        steps = np.interp(np.arange(len(steps)), np.flatnonzero(training), steps[training])
    return _seen_part(steps.clip(-_LONGEST_STEP, _LONGEST_STEP), trial, kind), left


def _longest(sizes: Sizes) -> float:
    return max((float(np.abs(size).max()) for size in sizes.values()), default=0.0)


def best_mix(trials: Sequence[Trial]) -> tuple[Sizes, Array, float]:
    """Return the sizes, the residual that they should give, and its share of the best trial's error."""
    best, *others = sorted(trials, key=lambda trial: trial.training_error)
    training = best.predictor.training
    changes = np.array([trial.residual - best.residual for trial in others])
    seen, left = changes[:, training].reshape(len(others), -1).astype(np.float64), best.residual[training].ravel()
    factors = -np.linalg.lstsq(np.einsum("ik,jk", seen, seen), np.einsum("ik,k", seen, left), rcond=1e-7)[0]
    step = mixed([trial.sizes for trial in (*others, best)], [*factors, -factors.sum()])
    shorter = min(1, _LONGEST_STEP / (_longest(step) + TINY))
    residual = best.residual + np.einsum("i,i...", (shorter * factors).astype(np.float32), changes)
    share = math.sqrt(view_dots(residual, residual)[training].sum()) / best.training_error
    return mixed([best.sizes, step], [1, shorter]), residual, share


def refine(trials: Sequence[Trial], kind: Kind | None = None, worth: float = _WORTH_A_TRIAL) -> Trial:
    """Go on from a trial and its probes. If each view has its own size of `kind`, each also takes its own step."""
    best = min(trials, key=lambda trial: trial.training_error)
    for _ in range(_MOST_STEPS):
        sizes, residual, share = best_mix(trials)
        if kind and kind.unseen:
            steps, left = view_steps(best, kind, residual)
            sizes, share = mixed([sizes, {kind: steps}]), share * left
        if 1 - share < (1 - worth) * best.curable or _longest(mixed([sizes, best.sizes], [1, -1])) < _SETTLED:
            break
        trials = [*trials, trial := best.predictor.trial(sizes)]
        if trial.training_error < best.training_error:
            best = trial
        elif trials[-2] is not best and len(trials) > 4:  # two steps in a row have failed
            break
    return best


def standard_error(start: Trial, probed: Trial) -> float:
    """Of the one size in which two trials differ, from the scatter of what each view says."""
    slope = (probed.residual - start.residual) / (_longest(mixed([probed.sizes, start.sizes], [1, -1])) + TINY)
    return float(np.linalg.norm(view_dots(slope, start.residual)) / (view_dots(slope, slope).sum() + TINY))
