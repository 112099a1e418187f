"""Let the kinds of fault compete for a scan's held-out views, and take the clear winners one after the other."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from ..._kernels.threads import for_each
from ...geometry.coverage import arcs
from ...geometry.footprint import over_the_field
from ..axis.center import Estimate, estimate_center
from .fitting import best_mix, probe, refine, standard_error, view_steps
from .held_out import CLEARLY_BETTER, PATIENT, Kind, Pilots, Trial, error_share
from .kinds import ANGLES, ARC, CENTER, FAN_ANGLE, HARDENING, SLANT

DOUBTFUL_MISFIT = 1.5  # a pilot that fits worse is worth trying gross mistakes on
_MOST_FAULTS = 4
_PROMISING = 0.06  # a first step must gain this share of the squared error that is not noise
_LEAST_SIZE = 0.04  # pixels alone can move a fit so far
_RUNNER_UP = 0.25  # a kind that promises less than this share of the best one's gain waits for the next round
_STILL_LIKELY = 1.15  # a guess that starts with more than this times the error is given up
_ALL_ALIKE = 1.1  # times the noise; views that differ by less, as a pipe's do, fit any geometry
_FAR_START, _SURE_CENTER = 0.06, 0.99  # of the detector's width, and of the error
_SHORT_ARC_RAD = math.radians(70)  # over less, a wrong centre mostly moves the picture, and any fault draws it far
_SETTLED = 0.998  # of the error; what is corrected is fitted until it gains no more


class Guess(NamedTuple):
    """Other rays for the same data: a mistake that has no size, such as the wrong direction of turning."""

    name: str
    changes: dict[str, Any]  # to the rays
    message: str | None  # None if the mistake is simply corrected
    needed: float = CLEARLY_BETTER
    is_gross: bool = True  # it spoils a fit altogether, so a good fit rules it out
    is_fitted: bool = False  # to the views themselves, so that it is as free as a size for each view


@dataclass(frozen=True)
class Verdict:
    best: Trial
    center_error: float  # its standard error, in bins
    found: dict[Kind | str, float]  # the kinds and the guesses' names that won, with their shares of the error
    guesses: tuple[Guess, ...] = ()  # those that won

    @property
    def pilots(self) -> Pilots:
        assert isinstance(self.best.predictor, Pilots)
        return self.best.predictor

    @property
    def misfit(self) -> float:
        return self.pilots.misfit(self.best)

    @property
    def do_views_differ(self) -> bool:
        scan = self.pilots.scan
        return bool(
            np.average(scan.data.var(axis=0), weights=None if scan.weights is None else scan.weights.sum(axis=0))
            > (_ALL_ALIKE * self.pilots.levels["noise"]) ** 2
        )

    @property
    def unexplained(self) -> float:
        """The RMS residual of the views in use, as a share of the signal. Readings of a file compare by it."""
        scan, used = self.best.scan, self.pilots.used
        residual = scan.data - self.pilots.projections(scan, self.best.image)
        return float(residual[used].std() / (scan.data[used].std() or 1))


def centred_trials(start: Trial) -> list[Trial]:
    """The trial with the best centre, and then one whose centre differs. Every kind is fitted with the centre."""
    probed = probe(start, CENTER)
    best = refine([start, probed], worth=_SETTLED)
    return [best, start if best is probed else probed]


def _guessed(like: Trial, guess: Guess) -> Trial:
    """Wrong angles mislead the search for the centre, so each guess gets its own."""
    pilots = like.predictor
    assert isinstance(pilots, Pilots)
    scan = replace(pilots.scan, rays=pilots.scan.rays.replace(**guess.changes))
    plane = scan.in_plane(row := scan.object_rows[0])
    center, error = estimate_center(plane.data.astype(np.float64), plane.rays)
    sizes = dict(like.sizes)
    if math.isfinite(error):
        sizes.pop(CENTER, None)
        scan = CENTER.undo(scan, np.array(center - pilots.undone(sizes).rays.in_plane(row).center))
    trial = Pilots(replace(scan, grid=over_the_field(scan.rays)), pilots).trial(sizes)
    return centred_trials(trial)[0] if trial.training_error < _STILL_LIKELY * like.training_error else trial


def _needed(fault: Kind | Guess, best: Trial) -> float:
    """A pilot must guess what lies beside a detector that cuts the object off, and many a fault helps it to."""
    return fault.needed ** (2 if cast(Pilots, best.predictor).is_cut_off else 1)


def _lasts(new: Trial, old: Trial, fault: Kind | Guess) -> bool:
    """Whether a gain outlasts a blur of the data, and more iterations where a pilot may not have converged.

    That is on a short arc or cut-off views. And from few views, another arc can merely speed a pilot up.
    """
    kind, like = fault if isinstance(fault, Kind) else None, cast(Pilots, old.predictor)
    blur = kind.blur if kind else (0, 0)
    is_complete = arcs(old.scan.rays.angles_rad, math.pi).complete and not like.is_cut_off
    if is_complete and not any(blur) and kind is not ARC:
        return True
    iterations = PATIENT // (1 + is_complete)
    new, old = (Pilots(each.predictor.scan, like, None, iterations, blur).trial(each.sizes) for each in (new, old))
    return error_share(new, old, kind) < (1 if fault is HARDENING else _needed(fault, old))


def _fitted(centred: list[Trial], kinds: Sequence[Kind]) -> dict[Kind, Trial]:
    """Fit those kinds whose first step promises much."""
    best, promising = centred[0], _PROMISING * centred[0].curable

    def probed(kind: Kind) -> tuple[Kind, float, list[Trial]]:
        if kind.unseen and 1 - view_steps(best, kind, best.residual)[1] ** 2 < promising:
            return kind, 0.0, []
        trials = [*centred, probe(best, kind)]
        share = best_mix(trials)[2] * min(trial.training_error for trial in trials) / best.training_error
        return kind, 1 - share**2, trials

    probes = for_each(probed, kinds)
    least = max(promising, _RUNNER_UP * max((gain for _, gain, _ in probes), default=0))
    hopeful = {kind: trials for kind, gain, trials in probes if gain > least}
    fitted = zip(hopeful, for_each(lambda kind: refine(hopeful[kind], kind), list(hopeful)), strict=True)
    return {kind: trial for kind, trial in fitted if np.abs(trial.sizes.get(kind, 0)).max() > _LEAST_SIZE}


def _rank(entry: tuple[float, Kind | Guess, Trial]) -> float:
    """Of two faults that predict about equally well, the one with a single size goes first."""
    share, fault, _ = entry
    return share / (CLEARLY_BETTER if (fault.unseen if isinstance(fault, Kind) else fault.is_fitted) else 1)


def diagnose(
    start: Trial, kinds: Sequence[Kind], guesses: Sequence[Guess] = (), is_centred: bool = False
) -> Verdict:
    """With `is_centred`, the centre is not fitted unless a fault is found."""
    centred = [start] if is_centred else centred_trials(start)
    verdict = Verdict(centred[0], 0.0 if is_centred else standard_error(*centred), {})
    if not verdict.do_views_differ:
        kinds, guesses = [kind for kind in kinds if kind is HARDENING and not verdict.pilots.is_cut_off], ()
    if verdict.pilots.is_cut_off and not arcs(start.scan.rays.angles_rad, 2 * math.pi).complete:
        # Without opposite views, these can squeeze the object into the field, or thin its unseen parts.
        kinds = [kind for kind in kinds if kind not in (ANGLES, ARC, FAN_ANGLE, SLANT, HARDENING)]
    for _ in range(_MOST_FAULTS):
        best = verdict.best
        rivals = _fitted(centred, [kind for kind in kinds if kind not in verdict.found])
        shares: list[tuple[float, Kind | Guess, Trial]] = [
            (error_share(trial, best, kind), kind, trial) for kind, trial in rivals.items()
        ]
        is_doubtful = any(guess.is_gross for guess in guesses) and verdict.misfit > DOUBTFUL_MISFIT
        tried = [guess for guess in guesses if is_doubtful or not guess.is_gross]
        trials = for_each(partial(_guessed, best), tried)
        shares += [(error_share(trial, best), guess, trial) for guess, trial in zip(tried, trials, strict=True)]
        clear = (entry for entry in sorted(shares, key=_rank) if entry[0] < _needed(entry[1], best))
        if (won := next((entry for entry in clear if _lasts(entry[2], best, entry[1])), None)) is None:
            break
        share, winner, best = won
        if isinstance(winner, Guess):
            verdict = replace(
                verdict, best=best, found=verdict.found | {winner.name: share}, guesses=(*verdict.guesses, winner)
            )
            if winner.message:
                break
            guesses = [guess for guess in guesses if guess.name != winner.name]
        else:
            verdict = replace(verdict, found=verdict.found | {winner: share})
        # Faults that were found before may have been misjudged for want of this one.
        earlier = [kind for kind in best.sizes if not kind.unseen and kind not in (winner, CENTER)]
        centred = centred_trials(refine([best, *(probe(best, kind) for kind in earlier)]) if earlier else best)
        verdict = replace(verdict, best=centred[0], center_error=standard_error(*centred))
    return verdict


def search_center(verdict: Verdict, start: Trial) -> Estimate:
    """For a scan whose opposite views do not show the centre: fit it from several starts.

    The error is how far off the other centres lie that predict about as well.
    """
    pilots, rays, best = verdict.pilots, start.scan.rays, verdict.best
    ends = [start, best]
    for side in (-1, 1):
        scan = CENTER.undo(pilots.scan, np.array(side * max(3, _FAR_START * rays.bins)))
        ends.append(
            centred_trials(Pilots(replace(scan, grid=over_the_field(scan.rays)), pilots).trial(best.sizes))[0]
        )
    best = min(ends, key=lambda trial: trial.held_out_error)
    rivals = [
        trial.scan.rays.center for trial in ends if _SURE_CENTER * trial.held_out_error <= best.held_out_error
    ]
    is_short = np.ptp(rays.angles_rad) < _SHORT_ARC_RAD
    needed = _SURE_CENTER if arcs(rays.angles_rad, math.pi).complete else CLEARLY_BETTER
    best = start if is_short or error_share(best, start) > needed else best
    doubt = max(abs(center - best.scan.rays.center) for center in rivals) / 2
    return Estimate(best.scan.rays.center, math.inf if is_short else max(doubt, verdict.center_error))


def on_all_views(verdict: Verdict, kinds: Sequence[Kind]) -> Trial:
    """Fit some kinds to the end, with no view held out."""
    pilots = verdict.pilots
    best = Pilots(pilots.scan, pilots, np.zeros_like(pilots.held_out)).trial(verdict.best.sizes)
    for kind in kinds:
        best = refine([*centred_trials(best), probe(best, kind)], kind, worth=_SETTLED)
    return best
