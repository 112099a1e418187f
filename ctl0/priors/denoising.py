"""Any denoiser as a prior: it stands in for the proximal step of a penalty that nobody writes down."""

import functools
import threading
from collections.abc import Callable
from typing import Any

from .. import _checks
from .._checks import Array
from .interface import Bounds, Prior

# At lam = 1 the denoiser is asked to remove noise of this share of the object's level.
_STRENGTH = 0.2

# Rows and folds are solved on several threads, and a user's function need not be safe for that.
_one_call_at_a_time = threading.RLock()


def name_of(function: Callable[..., Any]) -> str:
    """Return ``module:name``, by which a function can be imported if it stands at the top of its module."""
    if isinstance(function, functools.partial):
        return f"partial({name_of(function.func)})"
    if not hasattr(function, "__qualname__"):
        return f"an object of {name_of(type(function))}"
    return f"{getattr(function, '__module__', None)}:{function.__qualname__}"


class Denoiser(Prior):
    """`denoise` gets one slice at a time, in the user's unit: `scale` times the solver's."""

    def __init__(self, bounds: Bounds, denoise: Callable[[Array, float], Any], scale: float) -> None:
        self._bounds, self._denoise, self._scale = bounds, denoise, scale

    def strength(self, lam: float) -> float:
        return _STRENGTH * lam

    def prox(self, image: Array, strength: float) -> None:
        for part in image:
            part[:] = self._denoised(part * self._scale, strength * self._scale) / self._scale
        image[:] = self._bounds.clip(image)

    def _denoised(self, image: Array, strength: float) -> Array:
        label = f"prior {name_of(self._denoise)}"
        with _one_call_at_a_time:
            try:
                result = self._denoise(image, strength)
            except Exception as error:
                raise ValueError(
                    f"{label} raised {type(error).__name__}: {error}. It was called as denoise(image, strength), "
                    f"with a {image.dtype} image of shape {image.shape} and a strength of {strength:.3g}"
                ) from error
            # A copy, since the function may hand out the same array again.
            return _checks.real_array(f"the image that {label} returns", result, shape=image.shape).copy()
