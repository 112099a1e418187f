"""The projection matrix A, as users see it."""

from typing import TYPE_CHECKING, Any

from .. import _checks
from .._checks import Array
from ..geometry.beam import Geometry, checked_geometry, unpacked
from .base import Operator
from .crossings import sparse_matrix
from .ray_transform import RayTransform

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class Projector(Operator):
    """Line integrals of an image ``(y, x)`` as a sinogram ``(view, bin)``, without storing a matrix.

    For a `ConeBeam` it takes a volume ``(slice, y, x)`` to ``(view, row, bin)``.
    Lengths are in the unit of ``geometry.bin_size``. float32 in gives float32 out, and is about twice as
    fast as float64. One projector may be called from several threads at once.

    Parameters
    ----------
    geometry : ParallelBeam, FanBeam or ConeBeam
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
