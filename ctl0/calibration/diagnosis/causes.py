"""Why the views do not fit together: try the usual mistakes with the angles, and see which one explains it."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..._checks import Array
from ...geometry.grid import rescaled
from ...geometry.rays import Rays
from ...scans.options import option
from ..axis.center import estimate_center
from . import hardening, sideways
from .pilot import Pilot, Sinogram, affordable_pilot, fit

# A sound scan's misfit is about 1. Sharp, dense details raise it, since pixels cannot fit them.
POOR_MISFIT = 3.0
DOUBTFUL_MISFIT = 1.5  # a pilot that fits worse is worth trying other angles on
CLEARLY_BETTER = 0.7  # other angles are believed if they leave at most this share of the error
_SLIGHTLY_BETTER = 0.93  # enough for a subtle mistake, where there are only two answers
_ALL_ALIKE = 1.1  # views that differ by less than this times the noise, as a pipe's do, fit any angles
_SAME_STEP = 0.1  # steps that differ by less than this share are equal
_SHORTEST_ARC_RAD = math.radians(120)  # over a shorter arc, either direction of a fan fits about as well
_MANY_TURNS_RAD = 6 * math.pi  # angles that span more have a wrong unit, if anything, and not a wrong arc
_BINS, _VIEWS = 128, 200  # other angles are tried on no more than about this many


class Guess(NamedTuple):
    """Other angles for the same views, and what to tell the user if they fit."""

    angles_rad: Array
    message: str
    needed: float = CLEARLY_BETTER
    are_radians: bool = False


def _spell(arc_deg: float, endpoint: bool) -> str:
    flags = f"--arc {arc_deg:g}" + " --endpoint" * endpoint
    return f"arc_deg={arc_deg:g}" + ", endpoint=True" * endpoint + f" / {flags}"


def _equal_steps(angles_rad: Array) -> float | None:
    """The step in degrees, if all are the same."""
    steps = np.diff(np.rad2deg(angles_rad))
    return float(steps.mean()) if np.ptp(steps) < _SAME_STEP * abs(steps.mean()) else None


def _other_arcs(rays: Rays) -> Iterator[Guess]:
    if (step := _equal_steps(rays.angles_rad)) is None or np.ptp(rays.angles_rad) > _MANY_TURNS_RAD:
        return
    given = abs(step) * (rays.views - 1)
    for arc, name in ((360, "a full turn"), (180, "a half turn")):
        for endpoint in (False, True):
            angles = np.linspace(0, math.copysign(arc, step), rays.views, endpoint=endpoint)
            if not math.isclose(angles[1], step, rel_tol=_SAME_STEP):
                message = f"the views fit {name} far better than the {given:.4g}° of their angles"
                yield Guess(np.deg2rad(angles), f"{message}; give {_spell(math.copysign(arc, step), endpoint)}")


def _reversed_fan(rays: Rays) -> list[Guess]:
    """A parallel beam that turns the other way only mirrors the image. A fan's rays no longer fit together."""
    if rays.opposite_views_mirror or np.ptp(rays.angles_rad) < _SHORTEST_ARC_RAD:
        return []
    message = "the fan beam fits the views better if the stage turns the other way; negate the angles"
    if step := _equal_steps(rays.angles_rad):
        span = step * (rays.views - 1)
        endpoint = abs(span - round(span, -1)) < abs(span + step - round(span + step, -1))
        message += f", as with {_spell(-round(span if endpoint else span + step, 4), endpoint)}"
    return [Guess(-rays.angles_rad, message, _SLIGHTLY_BETTER)]


def _stored_by_name(angles_rad: Array) -> list[Guess]:
    """A stack may have been made of files that were numbered without leading zeros, and sorted as text."""
    message = (
        "the order of the views does not fit the list of angles: they seem to be sorted by name, so that 10 comes "
        f"before 2; put them in order, or give each view's own angle with {option('angles_file')}"
    )
    orders = (np.argsort((first + np.arange(len(angles_rad))).astype(str)) for first in (0, 1))
    return [Guess(angles_rad[order], message) for order in orders if (np.diff(order) < 0).any()]


def _gross(rays: Rays) -> list[Guess]:
    """The usual mistakes with angles that spoil a fit altogether."""
    angles = rays.angles_rad
    found = list(_other_arcs(rays))
    radians = "the angles fit the views far better as radians than as degrees"
    found += _stored_by_name(angles)
    found.append(
        Guess(np.rad2deg(angles), f"{radians}; pass them as angles_rad=, or mark them 'radians'", are_radians=True)
    )
    if np.ptp(angles) > _MANY_TURNS_RAD:
        degrees = "the angles fit the views far better as degrees; if these are degrees, pass them as angles_deg="
        found.append(Guess(np.deg2rad(angles), f"{degrees}, or mark them 'degrees'"))
    if (np.diff(angles) < 0).any() and (np.diff(angles) > 0).any():
        message = "the order of the views does not fit the list of angles: they seem to be stored by rising angle"
        found.append(Guess(np.sort(angles), f"{message}; sort the list, and give it with {option('angles_file')}"))
    return found


def _reduced(data: Sinogram) -> tuple[Sinogram, Array]:
    """Return the data on few bins and views, and which views those are."""
    views = np.arange(0, data.rays.views, math.ceil(data.rays.views / _VIEWS))
    return data.select_views(views).binned(math.ceil(data.rays.bins / _BINS)), views


def fit_about_own_center(data: Sinogram, like: Pilot | None = None) -> Pilot:
    """Wrong angles mislead the search for the centre, so each guess gets its own."""
    estimate = estimate_center(data.values[:, None], data.rays)
    center = estimate.center if math.isfinite(estimate.error) else data.rays.center
    return fit(data.with_rays(data.rays.replace(center=center)), like)


def best_guess(data: Sinogram, candidates: list[Guess]) -> Guess | None:
    """Return the guess that fits best, if it is clearly better than the data's own angles."""
    if not candidates:
        return None
    small, views = _reduced(data)
    own = fit(small)
    pilots = [
        fit_about_own_center(small.with_rays(small.rays.replace(angles_rad=guess.angles_rad[views])), own)
        for guess in candidates
    ]
    best, pilot = min(zip(candidates, pilots, strict=True), key=lambda pair: pair[1].error)
    if not pilot.error < best.needed * own.error:
        return None
    # Cut-off views leave an error of their own, of which a small gain says nothing.
    if pilot.is_cut_off and pilot.misfit > DOUBTFUL_MISFIT and pilot.error > CLEARLY_BETTER * own.error:
        return None
    # About a centre that the data do not show, their own angles have no fair chance. Others must then fit well.
    if pilot.misfit > POOR_MISFIT and math.isinf(estimate_center(small.values[:, None], small.rays).error):
        return None
    # A wrong centre must not pass for wrong angles, so the data's own get two more centres.
    recentred = small.with_rays(small.rays.replace(center=pilot.data.rays.center))
    error = min(fit(recentred, own).error, fit_about_own_center(small, own).error)
    return best if pilot.error < best.needed * error else None


def wrong_angles(pilot: Pilot) -> Guess | None:
    """Return other angles that fit a pilot's data better. Subtle mistakes are looked for even if it fits well."""
    rays = pilot.data.rays
    if pilot.data.values.std(axis=0).mean() < _ALL_ALIKE * pilot.noise:
        return None
    subtle = [*_reversed_fan(rays), *_repeated_end_view(pilot)]
    return best_guess(pilot.data, subtle + (_gross(rays) if pilot.misfit > DOUBTFUL_MISFIT else []))


# The last view is taken to repeat the first if the two differ by less than this share of the difference between
# neighbouring views. For half a turn the share is smaller, since a slightly wrong centre makes them alike too.
_REPEATS, _REPEATS_MIRRORED = 0.85, 0.5
# The angles that include the end are then accepted if they lower the pilot's error to this share, and lower its
# sum of squares by more than this many rays contribute, which chance does not.
_ANY_BETTER, _BEYOND_CHANCE = 0.99, 150


def _repeated_end_view(pilot: Pilot) -> list[Guess]:
    """The last view may repeat the first, while its angle stops one step short of that."""
    rays, views = pilot.data.rays, pilot.data.values
    if not (step := _equal_steps(rays.angles_rad)):
        return []
    arc = step * rays.views
    if abs(abs(arc) - 360) < _SAME_STEP * abs(step):
        last, share = views[-1], _REPEATS
    elif abs(abs(arc) - 180) < _SAME_STEP * abs(step) and rays.opposite_views_mirror:
        bins, share = np.arange(rays.bins), _REPEATS_MIRRORED
        last = np.interp(2 * rays.center - bins, bins, views[-1], left=np.nan, right=np.nan)
    else:
        return []
    weights = np.where(np.isfinite(last), pilot.data.weights[0], 0)
    # Smoothing takes away more of the noise than of the object.
    first_step, last_step, ends = (
        weights @ ndimage.gaussian_filter1d(np.nan_to_num(difference), 1.0) ** 2
        for difference in (views[1] - views[0], views[-1] - views[-2], last - views[0])
    )
    if not ends < share * min(first_step, last_step):
        return []
    needed = min(_ANY_BETTER, (1 + _BEYOND_CHANCE / views.size) ** -0.5)
    message = (
        f"the last view repeats the first, so both ends of the arc were taken; give {_spell(round(arc), True)}"
    )
    return [Guess(np.deg2rad(np.linspace(0, arc, rays.views)), message, needed)]


# Between views in the wrong order there is a jump: they differ by this many times as much as neighbours usually
# do, and as each does from the view most like it. A bad view has no such like.
_JUMP, _FEWEST_JUMPS = 6, 3
_LIKE_ANY_TWO = 0.3  # of what any two views differ by; neighbours that usually do are all out of order


def looks_shuffled(pilot: Pilot) -> bool:
    """Whether views that are neighbours by their angles are not the ones that look most alike."""
    small = _reduced(pilot.data)[0]
    if small.rays.shifts is not None:
        small = sideways.straightened(small, small.rays.shifts)
    angles = small.rays.angles_rad % (2 * math.pi)
    views, steps = small.values[np.argsort(angles)], np.diff(np.sort(angles))
    squares = (views**2).sum(axis=1)
    distances = squares[:, None] + squares - 2 * views @ views.T
    # The views of a round object are all alike, and what differs by less than the noise is no jump.
    by_noise = pilot.noise**2 * small.rays.bins**2 / pilot.data.rays.bins
    neighbours, nearest = np.diagonal(distances, 1), np.maximum(np.sort(distances, axis=1)[:, 1], by_noise)
    usual = np.median(neighbours)
    if usual > _LIKE_ANY_TWO * distances.mean():
        return bool(pilot.misfit > POOR_MISFIT and usual > _JUMP / 2 * np.median(nearest))
    is_jump = neighbours > _JUMP * np.maximum(usual, np.maximum(nearest[:-1], nearest[1:]))
    is_gap = steps > (1 + _SAME_STEP) * np.median(steps)
    return bool((is_jump & ~is_gap).sum() >= _FEWEST_JUMPS)


SHUFFLED = (
    "views that are neighbours by their angles do not look alike, so the order of the views or files may not fit "
    f"the list of angles; give each view's own angle with {option('angles_file')}"
)


def hardening_warning(shortfall: float) -> str:
    return (
        f"the data show beam hardening (or scatter): the longest paths measure about {shortfall:.0%} too little, "
        "which darkens the middle of the object; correct it with hardening=True / --hardening fit"
    )


_OTHERS = (
    f"a wrong centre ({option('center')}), wrong angles, a sample that moved ({option('align')}), a tilted axis "
    f"({option('tilt_deg')}), a cone beam, or a wrong level of the air ({option('air')})"
)


def poor_fit_warning(misfit: float, data: Sinogram, binning: int) -> str:
    """Say that the image does not explain its data, and what the likeliest cause is. It counts unbinned bins."""
    cause = _likeliest_cause(data, binning)
    return (
        f"the image fits the data {misfit:.1f} times worse than their noise explains, so it may show what is not "
        f"there. {f'Likeliest cause: {cause}' if cause else f'Likeliest causes: {_OTHERS}'}. These are options of "
        "ctl0.load, which reads a saved array too, and `ctl0 info --figure` shows the residual"
    )


_OFF_CENTER = 0.4  # bins


def _likeliest_cause(data: Sinogram, binning: int) -> str | None:
    if not data.can_compare_views:
        return None
    rays, pilot = data.rays, affordable_pilot(data)
    if guess := wrong_angles(pilot):
        return guess.message
    estimate = estimate_center(data.values[:, None], rays)
    if rays.shifts is None and abs(estimate.center - rays.center) > _OFF_CENTER + 3 * estimate.error:
        found, used = (rescaled(center, binning) for center in (estimate.center, rays.center))
        return f"the rotation centre, which the data put at bin {found:.2f}, not {used:g}"
    aligned = sideways.align(pilot) if sideways.suggests_motion(pilot) else None
    if looks_shuffled(aligned.pilot if aligned else pilot):
        return SHUFFLED
    if aligned and aligned.is_clear:
        return f"the sample moved between views; give {option('align')}"
    shortfall = hardening.shortfall(pilot)
    return None if shortfall is None else hardening_warning(shortfall)
