"""Whether some vectors go round Z on a circle or a helix, as filtered back-projection needs."""

import math
from typing import NamedTuple

import numpy as np

from .._checks import Array
from .coverage import arcs
from .vector_rays import VectorRays, rotated, unit

_STRAY = 0.02  # of the radius; a source may lie so far from the fitted path
_NO_PITCH = 0.25  # rows in a turn, or in all the views if they make less
# The filter runs along the bins. They may leave the source's direction of travel by the first, and rise by the
# second. A helix's detector may lean by that too.
_SLANT_DEG, _ROLL_DEG = 10, 5
_MOST_OFFSET = 0.15  # of the detector's width
_MOST_LIFT = 0.1  # of its height; every view must see the same slices
_FEWEST_VIEWS = 4  # fewer lie on a helix whatever they are


class NoFormula(ValueError):
    def __init__(self, cause: str) -> None:
        super().__init__(
            f"there is no filtered back-projection for this VectorBeam: {cause}. The iterative methods take any "
            "orbit; leave method out, or try 'cgls'"
        )


class Orbit(NamedTuple):
    """At the angle φ the source stands at ``(radius · sin φ, −radius · cos φ, height + rise · φ)``."""

    angles_rad: Array
    arcs: Array  # that each view stands for; on a closed orbit they add up to π
    is_closed: bool
    radius: float  # for parallel rays, that of their unit direction
    height: float
    rise: float
    window: tuple[float, float]  # how far above the source the detector's edges lie, at the axis


def orbit_of(rays: VectorRays) -> Orbit:
    """Raise `NoFormula` if there is none."""
    if rays.views < _FEWEST_VIEWS:
        raise NoFormula(f"it has {rays.views} views, and {_FEWEST_VIEWS} are the fewest")
    angles, own = rays.angles_rad, rotated(rays.vectors, -rays.angles_rad)
    source = -unit(own[:, 0]) if rays.parallel else own[:, 0]
    radius, span = -float(source[:, 1].mean()), float(np.ptp(angles))
    rise = 0.0 if rays.parallel or not span else float(np.polyfit(angles, source[:, 2], 1)[0])
    if abs(rise) * max(span, 2 * math.pi) < _NO_PITCH * rays.pixel_at_axis[0]:
        rise = 0.0
    height = float(np.mean(source[:, 2] - rise * angles))
    strays = np.linalg.norm(source - (0, -radius, height) - np.outer(angles, (0, 0, rise)), axis=1)
    if strays.max() >= _STRAY * radius:
        raise NoFormula(f"view {strays.argmax()} lies on no one circle or helix about Z with the others")
    lifts = own[:, 1, 2] - rise * angles
    if np.ptp(lifts) > max(_MOST_LIFT * rays.rows, 2) * np.linalg.norm(own[0, 3]):
        raise NoFormula("the detector rises or falls without a source that does so too")
    along_bins = np.abs(unit(own[:, 2]))
    is_askew = (along_bins[:, 0] < math.cos(math.radians(_SLANT_DEG))) | (along_bins[:, 2] > _sine(_ROLL_DEG))
    if is_askew.any():
        raise NoFormula(f"in view {is_askew.argmax()} the bins do not run along the source's way round Z")

    is_flat = bool(np.abs(source[:, 2]).max() < _STRAY) if rays.parallel else rays.is_level
    turn = arcs(angles, math.pi if rays.parallel and is_flat else 2 * math.pi)
    if abs(rays.center - (rays.bins - 1) / 2) > _MOST_OFFSET * rays.bins:
        raise NoFormula(f"the axis lands on bin {rays.center:.1f} of {rays.bins}, far from the detector's middle")
    if not rise and (turn.complete or (rays.parallel and is_flat)):
        shares = turn.of_view if rays.parallel and is_flat else turn.of_view / 2
        return Orbit(angles, shares, True, radius, height, 0.0, (-math.inf, math.inf))
    normals = unit(np.cross(own[:, 2], own[:, 3]))
    if rays.parallel or not is_flat or np.abs(normals[:, 2]).max() > _sine(_ROLL_DEG):
        raise NoFormula("rays that meet the axis aslant must make a full turn at one height")
    if not rise:
        angles = turn.start + (angles - turn.start) % (2 * math.pi)
        return Orbit(angles, turn.of_view, False, radius, height, 0.0, (-math.inf, math.inf))

    edges = rotated(rays.through(np.array([-0.5, rays.rows - 0.5]), rays.center)[1], -angles)
    low, high = sorted((radius * edges[..., 2] / edges[..., 1]).mean(axis=0).tolist())
    fan = float(np.abs(np.arcsin(rays.field_radius / radius)))
    # Tam's window, which holds each line through a voxel once, must fit on the detector.
    if (pitch := 2 * math.pi * abs(rise)) > (most := (high - low) * math.cos(fan) ** 2 / (0.5 + fan / math.pi)):
        raise NoFormula(f"its pitch is {pitch:.4g}, and past {most:.4g} some voxels are not seen from all sides")
    order, shares = np.argsort(angles), np.empty(rays.views)
    shares[order] = np.gradient(angles[order])
    return Orbit(angles, shares, False, radius, height, rise, (low, high))


def _sine(angle_deg: float) -> float:
    return math.sin(math.radians(angle_deg))
