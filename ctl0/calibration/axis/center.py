"""The bin on which the rotation axis lands."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ... import _checks
from ..._checks import Array
from ...geometry.beam import Geometry, rays_of
from ...geometry.grid import rescaled
from ...geometry.parallel_beam import ParallelBeam
from ...geometry.rays import Rays
from ...scans.options import option
from ...scans.scan import Scan
from ..corrections.air import find_edges
from ..corrections.stripes import remove_stripes
from .harmonics import fit_harmonics
from .mirror import EXACT_ENOUGH, match_opposites

_SURE = 0.25  # bins; with a larger standard error, the centre may well be off by half a bin


class Estimate(NamedTuple):
    center: float
    error: float  # standard error, in bins


_CONTRAST_VIEWS = 4  # a few views are enough to tell which rows show the object


def find_center(
    sinogram: ArrayLike | Scan,
    geometry: Geometry | None = None,
    *,
    angles_deg: ArrayLike | None = None,
    angles_rad: ArrayLike | None = None,
) -> float:
    """Find the 0-based bin on which the rotation axis lands.

    A ray and its reverse see the same, so views half a turn apart mirror each other about that bin.
    Where a parallel beam has no such pairs, the views must still join smoothly with their mirror
    images into a full turn.

    Parameters
    ----------
    sinogram : array_like, (view, bin) or (view, row, bin), or Scan
        Line integrals.
    geometry : ParallelBeam or FanBeam, optional
        In place of the angles, and needed for a fan beam. Its own `center` is not used.
    angles_deg, angles_rad : array_like, optional
        The angle of each view of a parallel beam.

    Warns
    -----
    DataWarning
        If the result may be off by more than half a bin. If the data say nothing about the axis, the
        result is the middle of the detector.
    """
    if isinstance(sinogram, Scan) or geometry is not None:
        if angles_deg is not None or angles_rad is not None or (isinstance(sinogram, Scan) and geometry):
            raise ValueError("give the angles in one way: by a Scan, a geometry, angles_deg or angles_rad")
    else:
        sinogram = np.atleast_1d(_checks.real_array("sinogram", sinogram, finite=False))
        geometry = ParallelBeam(angles_deg=angles_deg, angles_rad=angles_rad, bins=sinogram.shape[-1])
    scan = sinogram if isinstance(sinogram, Scan) else Scan(sinogram, geometry)  # type: ignore[arg-type]
    if not rays_of(scan.geometry).has_planes:
        raise ValueError(
            "find_center takes no VectorBeam; ctl0.load finds the centre of a helix or of laminography"
        )
    stack = scan.sinogram.reshape(scan.geometry.views, scan.rows, -1)
    contrast = stack[:: 1 + len(stack) // _CONTRAST_VIEWS].std(axis=2, dtype=np.float64).sum(axis=0)
    rows = [stack[:, row].astype(np.float64) for row in best_rows(contrast)]
    estimate = center_despite_stripes(rows, [np.zeros(row.shape, bool) for row in rows], rays_of(scan.geometry))
    return settle(estimate, scan.geometry.bins)[0]


def best_rows(contrast: Array, count: int = 3) -> list[int]:
    """Return up to `count` rows spread over those with high `contrast`, the highest first."""
    good = np.flatnonzero(contrast >= (contrast.max() + contrast.min()) / 2)
    picked = {int(part[len(part) // 2]) for part in np.array_split(good, min(count, len(good)))}
    return sorted(picked, key=lambda row: (-contrast[row], row))


def center_despite_stripes(rows: list[Array], masks: list[Array], rays: Rays) -> Estimate:
    """Estimate the centre from some sinograms. Stripes would pass for the axis, so they are removed first."""
    estimate, before = Estimate(math.nan, math.inf), None
    for _ in range(2):  # the second pass knows which stripes are mirrored, and so belong to the object
        center = estimate.center if math.isfinite(estimate.error) else None
        cleaned = [remove_stripes(*pair, rays.angles_rad, center).values for pair in zip(rows, masks, strict=True)]
        if before is None or not all(map(np.array_equal, cleaned, before)):
            estimate, before = estimate_center(np.stack(cleaned, axis=1), rays), cleaned
    return estimate


_MIN_BINS = 8  # fewer leave too little to compare with a mirror image


def estimate_center(stack: Array, rays: Rays) -> Estimate:
    """Estimate the centre from a stack (view, row, bin) that has no stripes."""
    unknown = Estimate((rays.bins - 1) / 2, math.inf)
    if rays.bins < _MIN_BINS or rays.views < 2 or not np.ptp(stack, axis=2).any():
        return unknown
    stack = stack / max(stack.max(), -stack.min())
    matched = Estimate(*(match_opposites(stack, rays) or unknown))
    if not rays.opposite_views_mirror or matched.error < EXACT_ENOUGH:
        return matched
    # Rows add up to the sinogram of one object, with less noise.
    sinogram = stack.mean(axis=1)
    left, right = find_edges(sinogram)
    inside = bool(left and right and left.always_clear and right.always_clear)
    start = matched.center if math.isfinite(matched.error) else None
    fitted = Estimate(*(fit_harmonics(sinogram, rays.angles_rad, inside, start) or unknown))
    return min(matched, fitted, key=lambda estimate: estimate.error)


_LOST_BINS = 50  # an error above one bin in this many of the detector means that no centre was found
_NEGLIGIBLE_SHIFT = 0.03  # bins; a centre this near the detector's middle is taken as the middle
_UNSURE_SIGMAS = 2.5  # so is an unsure one within this many standard errors of it


def is_lost(estimate: Estimate, bins: int) -> bool:
    return not estimate.error < max(1, bins / _LOST_BINS)


def settle(estimate: Estimate, bins: int, binning: int = 1, harmless: float = _SURE) -> tuple[float, str]:
    """Return the centre to use and a note, which counts unbinned bins. Warn of an error that is not `harmless`."""
    center, error = estimate
    middle = (bins - 1) / 2
    cure = f"Check the angles; if the image shows double edges or tails, give {option('center')}"
    lost = is_lost(estimate, bins) and not error < harmless
    if lost or abs(center - middle) < max(_NEGLIGIBLE_SHIFT, error if error < _SURE else _UNSURE_SIGMAS * error):
        center = middle
    center = round(center, 3)
    shown = f"{rescaled(center, binning):.2f}"
    if lost:
        note = (
            f"the rotation centre is unsure: the data do not show it, so the detector's middle, {shown}, is taken"
        )
    elif error > _SURE:
        note = f"the rotation centre is unsure: bin {shown} ± {2 * error * binning:.1f}"
    else:
        return center, f"found the rotation centre at bin {shown}"
    if lost or error > harmless:
        _checks.warn(f"{note}. {cure}")
    return center, note
