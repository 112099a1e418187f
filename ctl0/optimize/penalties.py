"""λ‖x‖₀ for any vector, and its widening to groups for the long vectors of a frame."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from .._checks import Array
from .._kernels import groups
from .._kernels.fusion import spans_of
from .problem import Penalty, SlopeGain, dot


class L0(Penalty):
    """g(x) = Σ λᵢ [xᵢ ≠ 0] within the box lower ≤ x ≤ upper, and infinite outside it."""

    def __init__(self, lam: Array | float, lower: Array | float = -math.inf, upper: Array | float = math.inf):
        self.lam, self.lower, self.upper = lam, lower, upper
        self.bounded = bool(np.isfinite(lower).any() or np.isfinite(upper).any())

    def allows(self, x: Array) -> bool:
        return not (self.bounded and ((x < self.lower) | (x > self.upper)).any())

    def value(self, x: Array) -> float:
        return float(np.sum(self.lam * (x != 0), dtype=np.float64)) if self.allows(x) else math.inf

    def step(self, out: Array, y: Array, gradient: Array, step: Array | float) -> list[float]:
        with np.errstate(over="ignore", invalid="ignore"):  # the driver reports what is not finite
            out[:] = z = y - step * gradient
            if self.bounded:
                # The best nonzero value is z clipped, and it must gain more than λ over 0, if 0 is allowed.
                np.clip(z, self.lower, self.upper, out=out)
                out[(out * (2 * z - out) <= 2 * step * self.lam) & (self.lower <= 0) & (self.upper >= 0)] = 0
            else:
                out[np.abs(z) <= np.sqrt(2 * step * self.lam)] = 0
            moved = out - y
        return [self.value(out), dot(moved, moved), dot(out, out)]


class Block(NamedTuple):
    """`members` runs of `length` elements, one after another. A group takes one element from each run."""

    members: int
    length: int
    lam: float
    nu: float


class _Family:
    """Blocks of one layout, which one pass of a kernel covers. `lam` and `nu` have a row for each span."""

    def __init__(self, offsets: range, blocks_by_start: dict[int, Block]) -> None:
        spans = [spans_of(start, start + block.length) for start, block in blocks_by_start.items()]
        weights = np.array([(block.lam, block.nu) for block in blocks_by_start.values()], np.float64)
        self.offsets, self.spans = offsets, np.concatenate(spans)
        self.lam, self.nu = (np.repeat(column, list(map(len, spans)))[:, None] for column in weights.T)
        self.shrinks = bool(self.nu.any())

    def run(self, kernel: Callable[..., list[float]], vectors: list[Array], *rest: Array | float) -> list[float]:
        members = [tuple(vector[offset:] for offset in self.offsets) for vector in vectors]
        return kernel(*members, *rest, spans=self.spans)


class GroupL0(Penalty):
    """g(x) = Σ_g λ_g [x_g ≠ 0] + ν_g ‖x_g‖₂, for an x that is a row of blocks. It needs a scalar step."""

    def __init__(self, blocks: Iterable[Block]) -> None:
        layouts: dict[range, dict[int, Block]] = {}
        start = 0
        for block in blocks:
            offsets = range(0, block.members * block.length, block.length)
            layouts.setdefault(offsets, {})[start] = block
            start += offsets.stop
        self._families = [_Family(*layout) for layout in layouts.items()]
        self.shrinks = any(family.shrinks for family in self._families)

    def value(self, x: Array) -> float:
        total = 0.0
        for family in self._families:
            total += family.run(groups.count, [x], family.lam)[0]
            if family.shrinks:
                total += family.run(groups.norms, [x], family.nu)[0]
        return total

    def step(self, out: Array, y: Array, gradient: Array, step: Array | float) -> list[float]:
        vectors = [out, y, gradient]
        sums = [
            family.run(groups.threshold_and_shrink, vectors, float(step), family.lam, family.nu)
            if family.shrinks
            else family.run(groups.threshold, vectors, float(step), family.lam)
            for family in self._families
        ]
        return [sum(parts) for parts in zip(*sums, strict=True)]

    def add_gradient(self, out: Array, x: Array, gradient: Array) -> None:
        for family in self._families:
            family.run(groups.add_norm_gradient, [out, x, gradient], family.nu)

    def slope_gain(self, x: Array, d: Array) -> SlopeGain:
        shrinking = [family for family in self._families if family.shrinks]
        return lambda alpha: sum(each.run(groups.norm_slope_gain, [x, d], alpha, each.nu)[0] for each in shrinking)
