"""A user's own tight frame, as the solvers need it."""

from typing import Any

import numpy as np

from .. import _checks
from .._checks import Array
from .frames import Frame

_ROUNDING = 1e-4  # a frame may work in float32


class UsersFrame(Frame):
    """Any object with `forward` and `adjoint`, once it has proved tight on a random image."""

    def __init__(self, frame: Any, image_shape: tuple[int, ...]) -> None:
        self._frame, self.input_shape = frame, image_shape
        random = np.random.default_rng(0)
        image = random.standard_normal(image_shape)
        try:
            coefficients = frame.forward(image.copy())
        except Exception as error:
            error.add_note(f"W.forward was given an image of shape {image_shape}; W.input_shape can name another")
            raise
        coefficients = _checks.real_array("what W.forward returns", coefficients, dtype=np.float64).copy()
        self.output_shape = coefficients.shape

        size = np.linalg.norm(image)
        if (gap := np.linalg.norm(self.adjoint(coefficients) - image) / size) > _ROUNDING:
            raise ValueError(
                f"W must be a tight frame, with W.adjoint(W.forward(u)) = u; on a random image u the two "
                f"differ by {gap:.2g} times its norm"
            )
        # Any inverse passes the test above, though the gradient needs the transpose.
        other = coefficients + random.standard_normal(self.output_shape)
        if abs(np.vdot(coefficients, other) - np.vdot(image, self.adjoint(other))) > _ROUNDING * size**2:
            raise ValueError("W.adjoint must be the transpose of W.forward; it is an inverse, but not that one")

    # Copies, since a user's function may write to its argument.

    def _apply(self, x: Array, out: Array) -> Array:
        out[...] = _checks.real_array("what W.forward returns", self._frame.forward(x.copy()), shape=out.shape)
        return out

    def _apply_adjoint(self, y: Array, out: Array) -> Array:
        out[...] = _checks.real_array("what W.adjoint returns", self._frame.adjoint(y.copy()), shape=out.shape)
        return out
