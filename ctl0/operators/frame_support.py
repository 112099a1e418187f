"""A volume's framelet coefficients on a support, used without being stored."""

from typing import Any

import numpy as np

from .._checks import Array
from .._kernels.restricted_frame import BANDS, add_squares, restrict
from .._kernels.simd import whole_registers
from .._kernels.threads import in_parallel

_NS_PER_VOXEL = 3.0


class Support:
    """A set S of the coefficients of W = ``Framelet(volume.shape, levels=1)``, at one bit for each."""

    def __init__(self, bits: Array) -> None:
        self._bits = bits

    @classmethod
    def above(cls, volume: Array, thresholds: Array) -> tuple["Support", Array]:
        """Return the coefficients that exceed their band's threshold, and the volume restricted to them."""
        lanes = whole_registers(1, volume.dtype)
        bits = np.empty((*volume.shape[:2], -(-volume.shape[2] // lanes), BANDS), np.uint16)
        return cls(bits), _restricted(volume, bits, thresholds)

    def restrict(self, volume: Array) -> Array:
        """Return Wᵀ·P·W·volume, where P sets the coefficients outside S to zero."""
        return _restricted(volume, self._bits, ())

    def squared_norm(self, volume: Array) -> float:
        """Return ‖P·W·volume‖²."""
        sums = np.empty((*volume.shape[:2], whole_registers(1, volume.dtype)), volume.dtype)
        in_parallel(
            add_squares, volume.shape[1], volume, self._bits, sums, cost_ns=_NS_PER_VOXEL * volume.size / 3
        )
        return float(sums.sum(dtype=np.float64))

    def counts(self) -> Array:
        """How many coefficients of each band are in S."""
        return np.bitwise_count(self._bits).reshape(-1, BANDS).sum(axis=0, dtype=np.int64)

    def __and__(self, other: "Support") -> "Support":
        return Support(self._bits & other._bits)

    def __sub__(self, other: "Support") -> "Support":
        return Support(self._bits & ~other._bits)


def _restricted(volume: Array, bits: Array, thresholds: Any) -> Array:
    out = np.empty_like(volume)
    arguments = volume, bits, np.array(thresholds, volume.dtype), out
    in_parallel(restrict, volume.shape[1], *arguments, cost_ns=_NS_PER_VOXEL * volume.size)
    return out
