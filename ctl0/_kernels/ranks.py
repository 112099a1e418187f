"""Medians and quantiles of finite values. NumPy sorts several times faster than its own `median` selects."""

import numpy as np
from numpy.typing import ArrayLike

from .._checks import Array


def median(values: Array, axis: int | None = None) -> Array:
    """The median of all values, or along an axis."""
    ordered = np.sort(values, axis=None) if axis is None else np.moveaxis(np.sort(values, axis), axis, 0)
    return (ordered[len(ordered) // 2] + ordered[(len(ordered) - 1) // 2]) / 2


def quantile(values: Array, shares: ArrayLike) -> Array:
    """Some quantiles of all values, as float64."""
    ordered = np.sort(values, axis=None)
    places = np.multiply(shares, len(ordered) - 1)
    below, above = (ordered[rounded(places).astype(int)].astype(np.float64) for rounded in (np.floor, np.ceil))
    return below + places % 1 * (above - below)
