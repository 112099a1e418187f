"""Predict held-out views by their moments, which needs no image.

The k-th moment of a parallel view of a whole object is a sum of the harmonics k, k − 2, … of its angle (the
Helgason–Ludwig conditions). That holds exactly, so it shows a hardening that a pilot's own errors would hide.
"""

import math

import numpy as np
from numpy.polynomial.legendre import legvander

from ..._checks import Array
from ...geometry.coverage import arcs
from ...noise import noise_level
from ...scans.measurement import Measurement
from .fitting import probe, refine, standard_error
from .held_out import TINY, Predictor, error_share
from .kinds import HARDENING, hardening_coefficient
from .verdict import Verdict, centred_trials

_HIGHEST_ORDER = 8  # higher ones add little but noise
_FEWEST_VIEWS = 3 * _HIGHEST_ORDER
_SURE = 4.5  # standard errors
_LARGEST_SIZE = 6  # a larger one only flattens the data, which suits an object that is a little cut off
_NEAR_THE_NOISE = 1.5  # times its squared error


def _has_moments(plane: Measurement) -> bool:
    """Whether its rays can be sorted into enough parallel views."""
    turn = arcs(plane.rays.angles_rad, 2 * math.pi)
    return turn.distinct >= _FEWEST_VIEWS and (plane.rays.opposite_views_mirror or turn.complete)


def _as_parallel(plane: Measurement) -> Array:
    """Each bin of a fan (view, bin), from the moment at which its ray had the view's own angle."""
    from scipy.interpolate import CubicSpline

    tilt, angles = plane.rays.view_lines()[0], plane.rays.angles_rad
    if not tilt.any():
        return plane.data[:, 0]
    knots, views = np.unique(np.round(angles / (2 * math.pi), 6) % 1, return_index=True)
    spline = CubicSpline([*knots, knots[0] + 1], plane.data[[*views, views[0]], 0], bc_type="periodic")
    turns = ((angles[:, None] + tilt) / (2 * math.pi) - knots[0]) % 1 + knots[0]
    piece = np.searchsorted(knots, turns, "right") - 1
    return np.polyval(spline.c[:, piece, np.arange(plane.rays.bins)], turns - knots[piece])


class _Moments(Predictor):
    """Its image is the harmonics' fit to each view's moments, and its residual counts in units of their noise."""

    noise_error = _HIGHEST_ORDER + 1.0

    def __init__(self, plane: Measurement) -> None:
        super().__init__(plane)
        weights = np.asarray(plane.weights)
        self._noise = noise_level(plane.data, weights) * math.sqrt(weights[weights > 0].mean())

    def _moments(self, plane: Measurement) -> Array:
        offset, weights = plane.rays.view_lines()[1], np.asarray(plane.weights)[:, 0]
        kernels = legvander(offset / self.scan.rays.field_radius, _HIGHEST_ORDER)
        kernels *= np.gradient(offset, axis=-1)[..., None]
        variances = np.divide(self._noise**2, weights, out=np.zeros(weights.shape), where=weights > 0)
        noise = np.sqrt((variances[..., None] * kernels**2).sum(axis=1).mean(axis=0))
        return np.asarray((_as_parallel(plane)[..., None] * kernels).sum(axis=1) / (noise + TINY))

    def image(self, scan: Measurement) -> Array:
        angles, fits = scan.rays.angles_rad[:, None], []
        for order, moments in enumerate(self._moments(scan).T):
            # Every order gets a constant, which takes up stripes and an error in the flats.
            phases = angles * np.arange(order, 0, -2)
            harmonics = np.hstack([np.ones_like(angles), np.cos(phases), np.sin(phases)])
            fits.append(harmonics @ np.linalg.lstsq(harmonics[self.training], moments[self.training], 1e-6)[0])
        return np.transpose(fits)

    def residual(self, scan: Measurement, image: Array) -> Array:
        return (self._moments(scan) - image)[:, None]


def hardening_by_moments(verdict: Verdict) -> float:
    """The a of p + a·p² with which the views' moments agree, if they surely do not without it. Or else 0."""
    plane = verdict.best.scan.in_plane(verdict.best.scan.object_rows[0])
    if verdict.pilots.is_cut_off or not (verdict.do_views_differ and _has_moments(plane)):
        return 0.0
    centred = centred_trials(_Moments(plane).trial({}))
    best = refine([*centred, probe(centred[0], HARDENING)], worth=1)
    size = best.sizes.get(HARDENING, np.array(0.0))
    is_sure = _SURE * standard_error(best, probe(best, HARDENING)) < size < _LARGEST_SIZE
    # Any other fault shows in the moments too, but only the true one leaves nothing but noise.
    explains = best.held_out_error**2 < _NEAR_THE_NOISE * _Moments.noise_error
    is_better = error_share(best, centred[0], HARDENING) < 1
    return hardening_coefficient(plane, size) if is_sure and explains and is_better else 0.0
