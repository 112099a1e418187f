"""The balanced l0 model in a frame W of similar patches, which are matched on the image u₀ that steering found::

    H(x) = ½‖Au − b‖²_Φ + (τ/2)‖u − u₀‖² + ½‖x − Wu‖² + Σᵢ λᵢ [xᵢ ≠ 0],    u = Wᵀx

Φ is a filter along the detector, as in ``prior_image.py``. It makes L = κ = 1, so a step of PIHT needs only u::

    u ← Wᵀ·threshold(W(u − AᵀΦ(Au − b) − τ(u − u₀)))

The step on the data is as long in every pixel. The gradient of H in x would divide it by how often patches cover
the pixel. VMEPIHT needs that gradient, and so gained less, in several times the time.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._checks import Array
from .._kernels.patches import MEMBERS
from ..operators.patch_groups import PatchGroups
from ..optimize.driver import State
from ..optimize.problem import dot
from ..priors.steering import across_slices
from .prior_image import filtered_gain, usual_gain
from .ramp import Ramp
from .scan_problem import ScanProblem


class _Weights(NamedTuple):
    """At l0 = 1 and lam = 1."""

    threshold: float  # in units of noise / √(rays through a pixel)
    fall: float  # of the threshold, from the coarsest cosine to the finest, since streaks are coarse
    # Φ for fine details, times those rays. The noise that a step lets in must stay under the threshold, so this
    # grows with the square of l0. A small lam tells of texture, which wants more of the data.
    fine_gain: float


_OF_A_SLICE, _OF_A_VOLUME = _Weights(0.27, 0.5, 0.075), _Weights(0.4, 0.0, 0.11)
_LEAST_LAM = 0.02
_OF_THE_MEAN = 0.7  # the threshold of a group's mean patch, which has the least noise to lose
_PROXIMAL_WEIGHT = 0.05  # τ
# Steps converge while ‖AᵀΦA‖ < 2, so a rough estimate of it will do.
_POWER_ITERATIONS = 4
# A step spreads a ray's noise over at least so many pixels. In a region of interest, all of it would fall on few.
_LEAST_SIDE = 128
STRIDE, FINE_STRIDE = 3, 2  # after a finer grid, twice as many groups cost little beside steering


class NonlocalModel:
    """What does not depend on the weights: u₀ as `start`, the groups, and the data."""

    def __init__(
        self, problem: ScanProblem, iterate: Array, coupling: float, blur: float, stride: int = STRIDE
    ) -> None:
        """u₀ is `iterate` on the user's pixels, after a `blur`."""
        self._problem = own = replace(problem, supersample=1)
        self._bounds = own.bounds()
        self.start = problem.to_user(iterate, blur, across_slices(blur, coupling)) / problem.scale
        # b is taken as A·u₀ plus this, so that the steps undo neither binning nor blur.
        self._unexplained = problem.data - problem.forward(iterate)
        self._trust = 1.0 if problem.weights is None else np.sqrt(np.minimum(problem.weights, 1))
        self._usual = _OF_A_VOLUME if coupling else _OF_A_SLICE
        self._groups, self._ramp = PatchGroups(self.start, stride, coupling > 0), Ramp(own)
        ideal = 1 / usual_gain(own, self._ramp, _LEAST_SIDE)
        gain = filtered_gain(own, self._ramp, ideal, _POWER_ITERATIONS)
        self._coarse = ideal * ((1 - _PROXIMAL_WEIGHT) / max(1, gain))

    def _thresholds(self, l0: float) -> Array:
        problem = self._problem
        usual = l0 * self._usual.threshold * problem.noise / math.sqrt(problem.rays_through_a_pixel)
        thresholds = np.tile(usual * (1 + self._usual.fall * (0.5 - self._groups.frequencies)), (MEMBERS, 1))
        thresholds[0] *= _OF_THE_MEAN
        thresholds[0, 0] = -1  # a group's level is always kept
        return thresholds

    def states(self, l0: float, lam: float) -> Iterator[State]:
        """The state's x is u, and its objective the first two terms of H. At `l0` = 0 nothing moves."""
        problem, groups, thresholds = self._problem, self._groups, self._thresholds(l0)
        fine = self._usual.fine_gain * (l0 / max(lam, _LEAST_LAM)) ** 2 / problem.rays_through_a_pixel
        response = fine * self._coarse / (fine + self._coarse)
        # A group that few coefficients describe is the surer, and an edge's ringing stays out of even regions.
        weights = 1 / groups.counts(self.start, thresholds)
        coverage = groups.coverage(weights)

        def filtered(residual: Array) -> Array:
            return self._trust * self._ramp.filtered(self._trust * residual, response)[..., : problem.rays.bins]

        image, move, pull = self.start, np.zeros_like(self.start), filtered(self._unexplained)
        while True:
            stepped = image + problem.adjoint(pull, np.empty_like(image)) - _PROXIMAL_WEIGHT * move
            previous = image
            image = self._bounds.clip(groups.thresholded_sum(stepped, thresholds, weights) / coverage)
            move, step = image - self.start, image - previous
            residual = self._unexplained - problem.forward(move)
            pull = filtered(residual)
            objective = (dot(residual, pull) + _PROXIMAL_WEIGHT * dot(move, move)) / 2
            yield State(image, math.sqrt(dot(step, step) / max(len(image), dot(previous, previous))), objective)
