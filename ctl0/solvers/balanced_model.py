"""The paper's objective as a public smooth term."""

import math
from typing import Any

from numpy.typing import ArrayLike

from .. import _checks
from ..operators import norm
from ..operators.base import Operator
from ..operators.frames import Frame
from ..operators.matrix import Matrix
from ..operators.projector import Projector
from ..operators.users_frame import UsersFrame
from ..optimize import lipschitz
from ..optimize.smooth import checked_matrix
from .balanced import Balanced


class BalancedModel(Balanced):
    """f(x) = ½‖A Wᵀx − b‖² + κ/2 ‖(I − W Wᵀ)x‖², the smooth term of the paper's section 4.2.

    Pass it to `ctl0.optimize.minimize`, which adds the l0 term. x holds frame coefficients as ``W.forward``
    gives them, and its image is ``W.adjoint(x)``.

    Parameters
    ----------
    A : Projector, array, SciPy sparse matrix or LinearOperator
        A matrix has a column for each pixel and a row for each value of `sinogram`, both in C order.
    W : Framelet, Wavelet, or any tight frame
        Your own needs ``forward(image)`` and ``adjoint(coefficients)``, each giving one array. WᵀW = I is checked
        on a random image. Images have the shape ``W.input_shape`` if it has one, else a `Projector`'s, else flat.
    sinogram : array_like
        b. Solvers work in float32 if it is float32, and in float64 otherwise.
    kappa : float, optional
        κ; ‖A‖² by default.

    Attributes
    ----------
    lipschitz : float
        L, the larger of κ and ‖A‖². A threshold t on the coefficients is λ = L t² / 2.

    Examples
    --------
    >>> import ctl0
    >>> A = ctl0.Projector(ctl0.ParallelBeam(angles_deg=range(0, 180, 9), bins=32))
    >>> W, image = ctl0.Framelet((32, 32), levels=1), ctl0.shepp_logan(32)
    >>> f = ctl0.BalancedModel(A, W, A.forward(image))
    >>> ctl0.optimize.minimize(f, 1e-3, start=W.forward(image)).x.shape
    (9, 32, 32)
    """

    def __init__(self, A: Any, W: Any, sinogram: ArrayLike, kappa: float | None = None) -> None:
        if not isinstance(W, Frame):
            W = _users_frame(W, A)
        data = _checks.real_array("sinogram", sinogram).copy()
        operator, norm_squared = _with_norm(A, W.input_shape, data.shape)
        norm_squared = norm_squared or 1.0  # for a matrix of zeros, any positive number is a bound
        kappa = norm_squared if kappa is None else _checks.number("kappa", kappa, above=0)
        super().__init__(
            operator, W, data, ray_weights=None, box=None, norm_squared=norm_squared, kappa=kappa, rho=0.0
        )


def _users_frame(W: Any, A: Any) -> Frame:
    if not all(callable(getattr(W, name, None)) for name in ("forward", "adjoint")):
        raise TypeError(
            f"W must be a Framelet, a Wavelet, or a tight frame with forward and adjoint; got {type(W).__name__}"
        )
    shape = getattr(W, "input_shape", getattr(A, "input_shape", None))
    return UsersFrame(W, checked_matrix("A", A).shape[1:] if shape is None else tuple(shape))


def _with_norm(A: Any, image_shape: tuple[int, ...], sinogram_shape: tuple[int, ...]) -> tuple[Operator, float]:
    """Return A as an operator between these shapes, and an upper bound of ‖A‖²."""
    if isinstance(A, Projector):
        if A.input_shape != image_shape:
            raise ValueError(f"W must be for A's images, of shape {A.input_shape}; got one for {image_shape}")
        if sinogram_shape not in (A.output_shape, A.shape[:1]):
            raise ValueError(f"sinogram must have A's shape, {A.output_shape}; got {sinogram_shape}")
        return A, norm.norm_squared_bound(A)
    matrix, wanted = checked_matrix("A", A), (math.prod(sinogram_shape), math.prod(image_shape))
    if matrix.shape != wanted:
        raise ValueError(
            f"A must have shape {wanted}: a row for each value of sinogram, and a column for each pixel of "
            f"W's images; got {matrix.shape}"
        )
    return Matrix(matrix, image_shape, sinogram_shape), lipschitz.norm_squared_bound(matrix)
