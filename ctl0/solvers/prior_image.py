"""The balanced l0 model of a volume, with the volume u₀ that steering found as its prior image.

With u = Wᵀx, and W one level of the piecewise linear framelet in three dimensions::

    H(x) = ½‖Bu − c‖² + ½‖x − Wu‖² + Σᵢ λᵢ [xᵢ ≠ 0]
    ‖Bu − c‖² = ‖Au − b‖²_Φ + τ‖u − u₀‖²

This is the paper's model, with κ = 1 and B in the place of A. The paper's step 1 / L is set by the coarse
details, which A amplifies most, and is far too short to move the support. Φ is a filter along the detector that
evens this out: it is 1 / κ′ for fine details, and falls like FBP's ramp for coarse ones. Then ‖B‖ ≤ 1, so L = κ.

On its support, l0 does nothing against noise, and the exact minimiser is worse than the first steps towards it.
The proximal term, with the weight τ, keeps what steering did there.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from .._checks import Array
from .._kernels import vectors
from .._kernels.threads import assign
from ..geometry.footprint import Cut, widened
from ..operators.base import Operator, apply, apply_adjoint
from ..operators.cosine_transform import from_cosines, to_cosines
from ..operators.frames import Framelet
from ..optimize.driver import State
from ..optimize.problem import dot
from ..priors.steering import across_slices
from .balanced import balanced_states
from .image_problem import ImageProblem
from .implicit_coefficients import implicit_vmepiht
from .problem_on_a_grid import Problem
from .ramp import Ramp
from .scan_problem import ScanProblem

# At l0 = 1: κ′ for each ray through a pixel, and the threshold in units of noise / √(rays through a pixel).
_KAPPA, _THRESHOLD = 20.0, 0.21
# A band is a derivative. The higher its order, the more of it is noise, so its threshold grows by this power.
_ORDER_POWER = 1.1
# Each row has noise of its own, while neighbouring rays share a pixel's. So there is more between rows.
_BETWEEN_ROWS = 1.3
_PROXIMAL_WEIGHT = 0.4  # τ
# A power iteration comes from below. After so many steps it has come within this factor.
_POWER_ITERATIONS, _POWER_MARGIN = 10, 1.15
_ROWS_ABOUT_THE_PLANE = 6


class _FilteredAndProximal(Operator):
    """B, from a volume to one flat vector: first √Φ·A·u, then √τ·u."""

    _output_name = "residual"

    def __init__(self, projector: Operator, ramp: Ramp, root_of_filter: Array, root_of_weight: float) -> None:
        self._projector, self._ramp = projector, ramp
        self._root_of_filter, self._root_of_weight = root_of_filter, root_of_weight
        self._padded = (*projector.output_shape[:-1], ramp.length)
        self._rays = math.prod(self._padded)
        self.input_shape = projector.input_shape
        self.output_shape = (self._rays + math.prod(self.input_shape),)

    def join(self, sinogram: Array, volume: Array, out: Array) -> Array:
        out[: self._rays] = self._ramp.filtered(sinogram, self._root_of_filter).ravel()
        assign(proximal := out[self._rays :], 0)  # unlike NumPy's product, these two are threaded
        vectors.add_scaled(proximal, proximal, self._root_of_weight, volume.ravel())
        return out

    def _apply(self, x: Array, out: Array) -> Array:
        return self.join(apply(self._projector, x, np.empty(self._projector.output_shape, x.dtype)), x, out)

    def _apply_adjoint(self, y: Array, out: Array) -> Array:
        padded = self._ramp.filtered(y[: self._rays].reshape(self._padded), self._root_of_filter)
        apply_adjoint(self._projector, np.ascontiguousarray(padded[..., : self._projector.output_shape[-1]]), out)
        vectors.add_scaled(out.ravel(), out.ravel(), self._root_of_weight, y[self._rays :])
        return out


class _InCosines(Operator):
    """B in the image domain, where both of its terms are convolutions: one factor on each cosine."""

    _output_name = "residual"

    def __init__(self, factors: Array) -> None:
        self._factors, self.input_shape, self.output_shape = factors, factors.shape, factors.shape

    def _apply(self, x: Array, out: Array) -> Array:
        return np.multiply(to_cosines(x), self._factors, out=out)

    def _apply_adjoint(self, y: Array, out: Array) -> Array:
        out[:] = from_cosines(y * self._factors, overwrite=True)
        return out


class PriorImageModel:
    """B as `operator`, c as `target`, and each band's √(2λ) as `thresholds`."""

    def __init__(self, problem: Problem, iterate: Array, l0: float, coupling: float, blur: float) -> None:
        """u₀ is `iterate` on the user's pixels, which suit the frame best, after a `blur`.

        `l0` is a factor on the thresholds and on 1 / κ′, so at 0 nothing moves.
        """
        self.start = problem.to_user(iterate, blur, across_slices(blur, coupling)) / problem.scale
        self.bounds, self.frame = replace(problem, supersample=1).bounds(), Framelet(self.start.shape, levels=1)
        rays = problem.rays_through_a_pixel
        self._least_norm = problem.least_norm if isinstance(problem, ImageProblem) else 1.0
        data_term: Any = _in_the_image if isinstance(problem, ImageProblem) else _on_the_rays
        self.operator, self.target = data_term(problem, iterate, self.start, l0 / (_KAPPA * rays))
        self.thresholds = l0 * _THRESHOLD * problem.noise / math.sqrt(rays) * _band_factors(self.frame, coupling)

    def solve(self, method: str) -> tuple[Iterator[State], Callable[[State], Array]]:
        """Return an l0 solver's states, from x = W·u₀, and the way from a state to its allowed volume."""
        if method == "vmepiht":
            states = implicit_vmepiht(self.operator, self.target, self.thresholds, self.start, self._least_norm)
            return states, lambda state: self.bounds.clip(state.x)
        arguments = self.operator, self.frame, self.target, self.start, self.thresholds
        states, to_image = balanced_states(method, *arguments, norm_squared=1.0, dtype=self.start.dtype)
        return states, lambda state: self.bounds.clip(to_image(state))


def _on_the_rays(problem: ScanProblem, iterate: Array, start: Array, fine_gain: float) -> tuple[Operator, Array]:
    """B and c."""
    residual = _residual(problem, iterate)
    problem = replace(problem, data=residual, supersample=1)
    root_of_filter = np.sqrt(_filter(problem, ramp := Ramp(problem), fine_gain))
    operator = _FilteredAndProximal(problem.projector, ramp, root_of_filter, math.sqrt(_PROXIMAL_WEIGHT))
    room = np.empty(operator.output_shape, start.dtype)
    return operator, operator.join(problem.forward(start) + residual, start, room)


def _in_the_image(problem: ImageProblem, iterate: Array, start: Array, fine_gain: float) -> tuple[Operator, Array]:
    """B and c, with the same Φ and the same residual."""
    blur, ideal, precision = problem.spectra
    coarse = (1 - _PROXIMAL_WEIGHT) / ideal
    filtered = fine_gain * coarse / (fine_gain + coarse) * np.minimum(precision * blur**2, ideal)
    factors = np.sqrt(filtered + _PROXIMAL_WEIGHT)
    residual = problem.cosines / blur - to_cosines(iterate)
    return _InCosines(factors), factors * to_cosines(start) + filtered / factors * residual


def _filter(problem: ScanProblem, ramp: Ramp, fine_gain: float) -> Array:
    """Φ, which is near `fine_gain` for fine details, and leaves room for the proximal term in ‖B‖ ≤ 1."""
    room = 1 - _PROXIMAL_WEIGHT
    coarse = room / usual_gain(problem, ramp)
    response = (fine_gain * coarse / (fine_gain + coarse)).astype(problem.data.dtype)
    return response * (room / max(room, _POWER_MARGIN * filtered_gain(problem, ramp, response)))


def usual_gain(problem: ScanProblem, ramp: Ramp, least_side: int = 0) -> Array:
    """By how much A·Aᵀ multiplies each frequency of each view, if the views are evenly spread."""
    # One view alone multiplies a detail by up to the image's side, however few the views are.
    of_one_view = max(problem.grid.side, least_side) / min(problem.rays.bin_size_at_axis, 1)
    return np.hypot(1 / ramp.response, of_one_view * problem.footprint.rows_per_slice)


def filtered_gain(problem: ScanProblem, ramp: Ramp, response: Array, iterations: int = _POWER_ITERATIONS) -> float:
    """‖AᵀΦA‖ for these very views, by a power iteration on one row."""
    row = _thinnest(problem)
    vector, gain = np.random.default_rng(0).normal(1, 1, row.projector.input_shape).astype(response.dtype), 0.0
    for _ in range(iterations):
        vector /= math.sqrt(dot(vector, vector)) or 1.0
        filtered = ramp.filtered(row.forward(vector), response)[..., : problem.rays.bins]
        gain = math.sqrt(dot(*2 * [row.adjoint(filtered, vector)]))
    return gain


def _thinnest(problem: ScanProblem) -> ScanProblem:
    """A problem with the same gain, in as few rows as show it. Its data play no part."""
    footprint, rows = problem.footprint, range(1)
    if problem.rays.crosses_slices and not 0 <= problem.rays.center_row <= problem.rays.rows - 1:
        # Rows about the source's plane, though the problem has none: they cross few slices, and amplify most.
        rows = widened(range(middle := round(problem.rays.center_row), middle + 1), _ROWS_ABOUT_THE_PLANE)
    elif problem.rays.crosses_slices:
        first, last = problem.rays.most_planar(np.arange(problem.rays.rows))[[0, -1]]
        rows = footprint.rows_seeing(footprint.slices_at_axis(range(first, last + 1)))
    rays, grid = footprint.cut(Cut(rows, footprint.slices_crossed(rows)))
    return replace(problem, rays=rays, grid=grid, data=np.zeros(rays.shape, problem.data.dtype))


def _residual(problem: ScanProblem, iterate: Array) -> Array:
    """What `iterate` leaves unexplained. b is taken as A·u₀ plus this, so l0 undoes neither binning nor blur.

    Φ mixes neighbouring rays, and cannot take their weights. So a ray of less than average weight is scaled here.
    """
    residual = problem.data - problem.forward(iterate)
    return residual if problem.weights is None else np.minimum(problem.weights, 1) * residual


def _band_factors(frame: Framelet, coupling: float) -> Array:
    across, down, along = np.indices((3, 3, 3)).reshape(3, -1)
    factors = frame.band_norms * ((across + down + along) / 2) ** _ORDER_POWER
    return factors * np.where(across > 0, _BETWEEN_ROWS * min(coupling, 1) ** 0.5, 1)
