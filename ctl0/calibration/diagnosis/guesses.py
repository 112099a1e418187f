"""The usual mistakes with a list of angles, each with its cure."""

import math

import numpy as np
from scipy import ndimage

from ..._checks import Array
from ...scans.options import option
from .coarse import Coarse
from .verdict import Guess

REVERSED, RADIANS = "the direction of turning", "angles in radians"
_ORDER = "the views' order"
_FAR_BETTER = 0.6  # views that are closer together, or never opposite, fit better in any case
_SMOOTHER = 0.6  # of the squared differences between neighbouring views
_SAME_STEP = 0.1  # steps that differ by less than this share are equal
_SHORTEST_ARC_RAD = math.radians(120)  # over a shorter arc, either direction of a fan fits about as well
_MANY_TURNS_RAD = 6 * math.pi  # angles that span more have a wrong unit, if anything, and not a wrong arc


def spell_arc(arc_deg: float, endpoint: bool) -> str:
    flags = f"--arc {arc_deg:g}" + " --endpoint" * endpoint
    return f"arc_deg={arc_deg:g}" + ", endpoint=True" * endpoint + f" / {flags}"


def equal_steps(angles_rad: Array) -> float | None:
    """The step in degrees, if all are the same."""
    steps = np.diff(np.rad2deg(angles_rad))
    return float(steps.mean()) if np.ptp(steps) < _SAME_STEP * abs(steps.mean()) else None


def other_angles(coarse: Coarse, name: str, angles_rad: Array, message: str) -> Guess:
    return Guess(name, {"angles_rad": angles_rad[coarse.views]}, message)


def reversed_stage(coarse: Coarse, needed: float = 0.92) -> list[Guess]:
    """A parallel beam that turns the other way only mirrors the image. A fan's rays no longer fit together."""
    rays = coarse.whole
    if rays.opposite_views_mirror or np.ptp(rays.angles_rad) < _SHORTEST_ARC_RAD:
        return []
    message = "the views fit better if the stage turns the other way; negate the angles"
    if step := equal_steps(rays.angles_rad):
        span = step * (rays.views - 1)
        endpoint = abs(span - round(span, -1)) < abs(span + step - round(span + step, -1))
        message += f", as with {spell_arc(-round(span if endpoint else span + step, 4), endpoint)}"
    return [other_angles(coarse, REVERSED, -rays.angles_rad, message)._replace(needed=needed, is_gross=False)]


def _chained(views: Array) -> Array:
    """Order views (view, bin) so that like follows like: join the closest pairs first, into one chain."""
    squares = (views**2).sum(axis=1)
    distances = squares[:, None] + squares - 2 * np.einsum("ik,jk", views, views)
    chains = {view: [view] for view in range(len(views))}  # by their ends
    pairs = np.transpose(np.triu_indices(len(views), 1))
    for one, other in pairs[np.argsort(distances[tuple(pairs.T)])].tolist():
        if one in chains and other in chains and chains[one] is not chains[other]:
            first, second = chains.pop(one), chains.pop(other)
            chain = first[:: 1 if first[-1] == one else -1] + second[:: 1 if second[0] == other else -1]
            chains[chain[0]] = chains[chain[-1]] = chain
    return np.array(next(iter(chains.values())))


def _roughness(views: Array, angles_rad: Array) -> float:
    return float(np.square(np.diff(views[np.argsort(angles_rad)], axis=0)).sum())


def _other_orders(coarse: Coarse) -> list[Guess]:
    angles, rays, found = coarse.whole.angles_rad, coarse.scan.rays, []
    misordered = "the order of the views does not fit the list of angles: they seem to be"
    cure = f"give each view's own angle with {option('angles_file')}"
    for first in (0, 1):  # the files of a stack may have been numbered without leading zeros, and sorted as text
        by_name = angles[np.argsort((first + np.arange(len(angles))).astype(str))]
        message = f"{misordered} sorted by name, so that 10 comes before 2; put them in order, or {cure}"
        found.append(other_angles(coarse, _ORDER, by_name, message))
    message = f"{misordered} stored by rising angle; sort the list, and give it with {option('angles_file')}"
    if np.diff(angles).max() > 0:  # to sort a falling list is only to turn the other way
        found.append(other_angles(coarse, _ORDER, np.sort(angles), message))
    found = [guess for guess in found if not np.array_equal(guess.changes["angles_rad"], rays.angles_rad)]

    views = ndimage.gaussian_filter1d(coarse.scan.data.mean(axis=1, dtype=np.float64), rays.bins / 50)
    places, own = np.argsort(_chained(views)), _roughness(views, rays.angles_rad)
    message = f"neighbouring views do not look alike, so the order of the views or files may be wrong; {cure}"
    ways = [1] if rays.opposite_views_mirror else [1, -1]  # which end of the chain comes first is open
    chains = [Guess(_ORDER, {"angles_rad": np.sort(rays.angles_rad)[::way][places]}, message) for way in ways]
    # An order is tried even on a good fit if it makes neighbours more alike, or if strays have been masked.
    has_strays = np.count_nonzero(np.asarray(coarse.scan.weights).max(axis=(1, 2)) == 0) > 2
    smoother = [_roughness(views, guess.changes["angles_rad"]) < _SMOOTHER * own for guess in found + chains]
    found = [
        guess._replace(is_gross=not (is_so or has_strays)) for guess, is_so in zip(found, smoother, strict=False)
    ]
    return found + [chain._replace(is_gross=False, is_fitted=True) for chain in chains if smoother[-1]]


def usual_mistakes(coarse: Coarse) -> list[Guess]:
    angles, views, found = coarse.whole.angles_rad, coarse.whole.views, _other_orders(coarse)

    def add(name: str, others: Array, message: str) -> None:
        found.append(other_angles(coarse, name, others, message)._replace(needed=_FAR_BETTER))

    if (step := equal_steps(angles)) and np.ptp(angles) <= _MANY_TURNS_RAD:
        for turn, name in ((360, "a full turn"), (180, "a half turn")):
            for endpoint in (False, True):
                others = np.linspace(0, arc := math.copysign(turn, step), views, endpoint=endpoint)
                if not math.isclose(others[1], step, rel_tol=_SAME_STEP):
                    message = (
                        f"the views fit {name} far better than the {abs(step) * (views - 1):.4g}° of their angles"
                    )
                    add("another arc", np.deg2rad(others), f"{message}; give {spell_arc(arc, endpoint)}")

    cure = "pass them as angles_rad=, or mark them 'radians'"
    add(RADIANS, np.rad2deg(angles), f"the angles fit the views far better as radians than as degrees; {cure}")
    if np.ptp(angles) > _MANY_TURNS_RAD:
        cure = "if these are degrees, pass them as angles_deg=, or mark them 'degrees'"
        add("angles in degrees", np.deg2rad(angles), f"the angles fit the views far better as degrees; {cure}")
    return found
