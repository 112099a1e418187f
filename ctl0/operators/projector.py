"""The projection matrix A, as users see it."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array
from ..geometry.beam import Geometry, checked_geometry, unpacked
from .base import Operator
from .crossings import sparse_matrix
from .ray_transform import RayTransform

if TYPE_CHECKING:
    from scipy.sparse import csr_array
    from scipy.sparse.linalg import LinearOperator


class Projector(Operator):
    """Line integrals of an image ``(y, x)`` as a sinogram ``(view, bin)``, without storing a matrix.

    For a `ConeBeam` it takes a volume ``(slice, y, x)`` to ``(view, row, bin)``. Other beams take such a stack
    too, with a row for each slice. ``A @ image`` is `forward` and ``A.T @ sinogram`` is `adjoint`; these two also
    take a flat vector, and then give one.
    Lengths are in the unit of ``geometry.bin_size``. float32 in gives float32 out, and is about twice as
    fast as float64. One projector may be called from several threads at once.

    Parameters
    ----------
    geometry : ParallelBeam, FanBeam, ConeBeam or VectorBeam
    model : {"joseph", "siddon"}
        Joseph's model interpolates linearly between the two pixels beside a ray in each row or
        column. Siddon's weights a pixel by the exact length of the ray inside it. A cone has only Joseph's.

    Examples
    --------
    >>> import ctl0
    >>> projector = ctl0.Projector(ctl0.ParallelBeam(angles_deg=[0, 90], bins=2))
    >>> projector.forward([[1, 2], [3, 4]]).round(6).tolist()
    [[4.0, 6.0], [7.0, 3.0]]
    """

    _output_name = "sinogram"

    def __init__(self, geometry: Geometry, model: str = "joseph") -> None:
        self.geometry = checked_geometry(geometry)
        self._rays, self._grid = unpacked(geometry)
        self.model = _checks.choice("model", model, self._rays.ray_models)
        self.input_shape = geometry.image_shape
        self.output_shape = geometry.sinogram_shape
        self._transform = RayTransform(self._rays, self._grid, self.model)

    def __reduce__(self) -> tuple[Any, ...]:
        return Projector, (self.geometry, self.model)

    def __repr__(self) -> str:
        return f"Projector({self.geometry!r}, model={self.model!r})"

    def forward(self, x: ArrayLike, /) -> Array:
        """Project an image, or a stack ``(slice, y, x)``."""
        image = _checks.real_array("image", x)
        if image.ndim == len(self.input_shape) + 1 == 3 and image.shape[1:] == self.input_shape:
            return np.stack([self.forward(part) for part in image], axis=1)
        return super().forward(image)

    def adjoint(self, y: ArrayLike, /) -> Array:
        """Apply the exact transpose to a sinogram, or to a stack ``(view, row, bin)``."""
        sinogram = _checks.real_array("sinogram", y)
        if sinogram.ndim == 3 and sinogram.shape[::2] == self.output_shape:
            return np.stack([self.adjoint(row) for row in sinogram.swapaxes(0, 1)])
        return super().adjoint(sinogram)

    def __matmul__(self, x: ArrayLike) -> Array:
        return self.matvec(x) if np.shape(x) == self.shape[1:] else self.forward(x)

    @property
    def T(self) -> "_Transpose":
        """The transpose, for ``A.T @ sinogram`` and ``A.T.to_torch()``."""
        return _Transpose(self)

    def to_scipy(self) -> "LinearOperator":
        """Return A as a SciPy ``LinearOperator`` on flat vectors."""
        from scipy.sparse.linalg import aslinearoperator

        return aslinearoperator(self)

    def to_torch(self) -> Callable[[Any], Any]:
        """Return ``A @ x`` as a function of tensors that PyTorch can differentiate. It works on the CPU."""
        return _for_torch(self)

    def matrix(self) -> "csr_array":
        """Return A as a float64 SciPy CSR array: ``A @ image.ravel()`` is ``forward(image).ravel()``."""
        if len(self.input_shape) > 2:
            raise ValueError(
                "a cone beam has no matrix(); SciPy's solvers take the projector itself as an operator"
            )
        entries = 2 * self.shape[0] * self._grid.side
        _checks.require_memory("the matrix", 24 * entries, "forward() and adjoint() need no matrix")
        return sparse_matrix(self._rays, self._grid, self.model)

    def _apply(self, x: Array, out: Array) -> Array:
        return self._transform._apply(x, out)

    def _apply_adjoint(self, y: Array, out: Array) -> Array:
        return self._transform._apply_adjoint(y, out)


class _Transpose:
    def __init__(self, projector: Projector) -> None:
        self.T, self.shape = projector, projector.shape[::-1]

    def __repr__(self) -> str:
        return f"{self.T!r}.T"

    def __matmul__(self, y: ArrayLike) -> Array:
        return self.T.rmatvec(y) if np.shape(y) == self.shape[1:] else self.T.adjoint(y)

    def to_torch(self) -> Callable[[Any], Any]:
        return _for_torch(self)


def _for_torch(operator: Projector | _Transpose) -> Callable[[Any], Any]:
    from .torch_function import applied

    return partial(applied, operator)
