"""The balanced model of the paper's section 4.2, and its widening.

With u = Wᵀx, the image of the coefficients x::

    H(x) = ½‖Au − b‖²_w + κ/2 ‖x − Wu‖² + ρ/2 dist²(u, C) + Σ_g λ_g [x_g ≠ 0] + ν_g ‖x_g‖

The paper's model has equal ray weights w, no set C of allowed images, ν = 0, and one coefficient in each group g.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from .. import _checks
from .._checks import Array
from .._kernels import vectors
from ..operators.base import Operator, apply, apply_adjoint
from ..operators.frames import Frame, apply_plus
from ..operators.norm import norm_squared_bound
from ..optimize.driver import State
from ..optimize.first_order import fista
from ..optimize.minimizing import SOLVERS
from ..optimize.penalties import Block, GroupL0
from ..optimize.problem import Move, Point, Problem, SlopeGain, Smooth, dot
from ..priors.interface import Bounds

_SOLVERS = SOLVERS | {"fista": fista}
# The paper's parameters for CT, where they differ from those for compressive sensing.
_CT_PARAMETERS: dict[str, dict[str, Any]] = {
    "vmepiht": {"memory": 2},
    "nmapg": {"eta": 0.4},
    "niapg": {"q": 9},
}


class Balanced(Smooth):
    """The smooth part of H. Its products are u, the residual Au − b, and that back-projected with weights w.

    The second term acts on the x with Wᵀx = 0 and the others on the rest, so L = max(κ, ‖A‖²_w + ρ).
    """

    def __init__(
        self,
        projector: Operator,
        frame: Frame,
        sinogram: Array,
        *,
        ray_weights: Array | None,
        box: tuple[Array, Array] | None,
        norm_squared: float,
        kappa: float,
        rho: float,
    ) -> None:
        super().__init__(frame.output_shape, sinogram.dtype)
        self._projector, self._frame, self._sinogram = projector, frame, sinogram.ravel()
        self._ray_weights = None if ray_weights is None else ray_weights.ravel()
        self._box, self._kappa, self._rho = box, kappa, rho
        self.quadratic = box is None
        self.lipschitz = max(kappa, norm_squared + rho)

    def products(self, x: Array, *, direction: bool = False) -> tuple[Array, ...]:
        projector, empty = self._projector, self.pool.empty
        image = apply_adjoint(self._frame, x.reshape(self.shape), empty(*self._frame.input_shape))
        residual = apply(projector, image, empty(*projector.output_shape)).ravel()
        if not direction:
            residual -= self._sinogram
        weighted = self._weighted(residual).reshape(projector.output_shape)
        return image.ravel(), residual, apply_adjoint(projector, weighted, empty(*image.shape)).ravel()

    def _weighted(self, residual: Array) -> Array:
        if self._ray_weights is None:
            return residual
        return np.multiply(residual, self._ray_weights, out=self.pool.empty(residual.size))

    def _image_gradient(self, point: Point) -> tuple[Array, float]:
        """The gradient in u of the first and third terms, and dist²(u, C)."""
        image, _, back_projected = point.products
        if self._box is None:
            return back_projected, 0.0
        out = self.pool.empty(image.size)
        return out, vectors.add_box_gradient(out, back_projected, self._rho, image, *self._box)[0]

    def gradient(self, point: Point) -> Array:
        """∇f = κx + W(q − κu), where q is the gradient in u."""
        image, out = self.pool.empty(*self._frame.input_shape), self.pool.empty(self.size)
        vectors.add_scaled(image.ravel(), self._image_gradient(point)[0], -self._kappa, point.products[0])
        point.squared_gradient_norm = apply_plus(self._frame, image, out.reshape(self.shape), self._kappa, point.x)
        return out

    def value(self, point: Point) -> float:
        residual, (q, outside) = point.products[1], self._image_gradient(point)
        # ∇f = κ(x − Wu) + Wq has orthogonal parts. ‖x‖² − ‖u‖² would do too, but loses most of float32's digits.
        balance = (point.squared_gradient_norm - dot(q, q)) / self._kappa
        return (dot(self._weighted(residual), residual) + balance + self._rho * outside) / 2

    def slope_gain(self, point: Point, d: Move) -> SlopeGain:
        image, projected, _ = d.head.products
        balance = max(0.0, d.head.squared_norm - dot(image, image))
        curvature = dot(self._weighted(projected), projected) + self._kappa * balance
        if (box := self._box) is None:
            return lambda alpha: alpha * curvature
        u = point.products[0]
        return lambda alpha: alpha * curvature + self._rho * vectors.box_slope_gain(u, alpha, image, *box)[0]


def balanced_states(
    method: str,
    projector: Operator,
    frame: Frame,
    sinogram: ArrayLike,
    start_image: ArrayLike,
    threshold: ArrayLike,
    *,
    shrinkage: ArrayLike = 0.0,
    grouped: bool = False,
    band_weights: ArrayLike | None = None,
    ray_weights: ArrayLike | None = None,
    bounds: Bounds | None = None,
    norm_squared: float | None = None,
    kappa: float = 1.0,
    rho: float = 0.1,
    dtype: DTypeLike = np.float32,
    **parameters: Any,
) -> tuple[Iterator[State], Callable[[State], Array]]:
    """Set a solver to work on the balanced model, from x = W·start_image. The defaults give the paper's model.

    Parameters
    ----------
    method : str
        One of `SOLVERS`, or "fista" for thresholds of 0. It gets the paper's parameters for CT, and `parameters`.
    threshold, shrinkage : float, or one for each band
        √(2λ / L) and ν / L, both in the image's units. The low-pass band is never penalised.
    grouped : bool
        Make one group of a pixel's detail bands of one level. It takes the root mean square of its
        bands' thresholds, and likewise of their shrinkages.
    band_weights : array_like, optional
        A factor on both for each band, such as ``frame.band_norms``.
    ray_weights : array_like, optional
        w, in the sinogram's shape.
    bounds : Bounds, optional
        C.
    norm_squared : float, optional
        An upper bound of ‖A‖²_w, if it is known already.
    kappa, rho : float
        κ / (‖A‖²_w + ρ) and ρ / ‖A‖²_w.

    Returns
    -------
    states : generator of State
        For `ctl0.optimize.Run`.
    to_image : callable
        From a state or a result to its image: Wᵀx, projected on C.
    """
    solver = _SOLVERS[_checks.choice("method", method, _SOLVERS)]
    dtype, shape = _checks.float_type(dtype), projector.input_shape
    if frame.input_shape != shape and (1, *frame.input_shape) != shape:  # one slice may have an image's frame
        raise ValueError(f"frame must be for images of shape {shape}, got {frame!r}")
    sinogram = _checks.real_array("sinogram", sinogram, shape=projector.output_shape, dtype=dtype)
    start = frame.forward(
        _checks.real_array("start_image", start_image, shape=shape, dtype=dtype).reshape(frame.input_shape)
    )
    weights = None if ray_weights is None else _nonnegative("ray_weights", ray_weights, sinogram.shape, dtype)
    box = _box(bounds, dtype) if bounds is not None and bounds.bind else None

    if norm_squared is None:
        norm_squared = norm_squared_bound(projector, weights)
    # With no ray through the image, any positive number is a bound.
    norm_squared = _checks.number("norm_squared", norm_squared, at_least=0) or 1.0
    rho = 0.0 if box is None else _checks.number("rho", rho, above=0) * norm_squared
    kappa = _checks.number("kappa", kappa, above=0) * (norm_squared + rho)
    f = Balanced(
        projector, frame, sinogram, ray_weights=weights, box=box, norm_squared=norm_squared, kappa=kappa, rho=rho
    )

    bands = frame.band_sizes.shape
    factors = 1 if band_weights is None else _nonnegative("band_weights", band_weights, bands)
    thresholds = factors * _nonnegative("threshold", threshold, bands)
    shrinkages = factors * _nonnegative("shrinkage", shrinkage, bands)
    g = GroupL0(_blocks(frame, thresholds, shrinkages, _checks.flag("grouped", grouped), f.lipschitz))

    def to_image(state: State) -> Array:
        image = frame.adjoint(state.x).ravel()
        return (image if box is None else np.clip(image, *box)).reshape(shape)

    return solver(Problem(f, g).at(start.ravel()), **_CT_PARAMETERS.get(method, {}) | parameters), to_image


def _nonnegative(name: str, value: ArrayLike, shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> Array:
    """`value` as an array of `shape`, which a single number fills."""
    array = _checks.real_array(name, value, shape=shape if np.ndim(value) else None, dtype=dtype)
    _checks.number(name, array.min(), at_least=0)
    return array if array.ndim else np.full(shape, array)


def _box(bounds: Bounds, dtype: DTypeLike) -> tuple[Array, Array]:
    """C as a lower and an upper bound for each pixel."""
    lower, upper = (
        np.where(bounds.region.ravel(), end, 0).astype(dtype) for end in (bounds.lowest, bounds.highest)
    )
    return lower, upper


def _blocks(
    frame: Frame, thresholds: Array, shrinkages: Array, grouped: bool, lipschitz: float
) -> Iterator[Block]:
    bands = len(frame.band_sizes)
    members = (bands - 1) // frame.levels if grouped else 1
    yield Block(1, int(frame.band_sizes[0]), lam=0.0, nu=0.0)
    for first in range(1, bands, members):
        squared_threshold, squared_shrinkage = (
            float(np.mean(values[first : first + members] ** 2)) for values in (thresholds, shrinkages)
        )
        lam, nu = lipschitz * squared_threshold / 2, lipschitz * squared_shrinkage**0.5
        yield Block(members, int(frame.band_sizes[first]), lam, nu)
