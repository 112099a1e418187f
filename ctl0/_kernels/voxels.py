"""The passes of steered total variation with coupled slices, on flat volumes with a border of zeros.

Index i is a voxel, and also the corner below and right of it in its slice; `line` leads to the next line, and
`plane` to the next slice. The 2 × 2 voxels round a corner give the three Haar details of `corners`, and a fourth:
the step from their mean to that in the next slice, times `coupling`. The last slice has no such step.
`metric` holds a corner's symmetric 3 × 3 matrix for the gradient (xx, yy, zz, xy, xz, yz) and its weight for the
diagonal detail. Ranges count blocks of `BLOCK` elements, beginning at `first`. A slice fills whole blocks.
"""

from typing import Any, NamedTuple

import numpy as np

from .._checks import Array
from .jit import helper, kernel
from .simd import lanes_of, load, maximum, minimum, splat, sqrt, store

BLOCK = 256
# Two sweeps of Jacobi's method leave errors of a few percent in M, and a third leaves only rounding.
_SWEEPS = 3


class Layout(NamedTuple):
    first: int
    line: int
    plane: int
    slices: int


Triple = tuple[Any, Any, Any]
Quadruple = tuple[Any, Any, Any, Any]
Turned = tuple[
    Triple, Triple, Triple
]  # a symmetric matrix: its diagonal, the rest, and the axes that they refer to


@helper
def locate(layout: Layout, block: int) -> tuple[int, int]:
    """The index of a block's first element, and its slice."""
    return layout.first + block * BLOCK, block * BLOCK // layout.plane


@helper
def _triple(planes: Array, i: int) -> Triple:
    size = planes.shape[1]
    return load(planes, i), load(planes, size + i), load(planes, 2 * size + i)


@helper
def _square(image: Array, i: int, line: int) -> Quadruple:
    return load(image, i), load(image, i + 1), load(image, i + line), load(image, i + line + 1)


@helper
def _details(image: Array, i: int, line: int, to_next_slice: int, coupling: float) -> Quadruple:
    """Along x, along y, between slices, and diagonal."""
    half, across = splat(image.dtype.type(0.5)), splat(image.dtype.type(coupling / 4))
    top_left, top_right, bottom_left, bottom_right = _square(image, i, line)
    a, b, c, d = _square(image, i + to_next_slice, line)
    falling, rising = bottom_right - top_left, top_right - bottom_left
    on_diagonal, off_diagonal = top_left + bottom_right, top_right + bottom_left
    between = ((a + d) + (b + c)) - (on_diagonal + off_diagonal)
    return (
        half * (falling + rising),
        half * (falling - rising),
        across * between,
        half * (on_diagonal - off_diagonal),
    )


@helper
def _steered(metric: Array, i: int, details: Quadruple) -> Quadruple:
    size = metric.shape[1]
    (xx, yy, zz), (xy, xz, yz) = _triple(metric, i), _triple(metric, 3 * size + i)
    x, y, z, diagonal = details
    return (
        xx * x + xy * y + xz * z,
        xy * x + yy * y + yz * z,
        xz * x + yz * y + zz * z,
        load(metric, 6 * size + i) * diagonal,
    )


@helper
def _advance(dual: Array, i: int, value: Any, momentum: Any) -> Any:
    kept = 4 * dual.shape[1] + i
    extrapolated = value + momentum * (value - load(dual, kept))
    store(dual, i, extrapolated)
    store(dual, kept, value)
    return extrapolated


@helper
def ascend(
    image: Array,
    metric: Array,
    dual: Array,
    pull: Array,
    step: float,
    radius: float,
    momentum: float,
    coupling: float,
    layout: Layout,
    start: int,
    stop: int,
) -> None:
    """One step of FISTA on the dual. Its first four arrays are the extrapolation q, and the others p.

    p ← the projection of q + step·M·(details of image) on balls of `radius`, and pull ← M·q for the new q.
    """
    size, real = len(image), image.dtype.type
    length, bound, carry = splat(real(step)), splat(real(radius)), splat(real(momentum))
    for block in range(start, stop):
        begin, index = locate(layout, block)
        to_next = layout.plane * (index < layout.slices - 1)
        across = splat(real(coupling / 2 * (to_next > 0)))
        for i in range(begin, begin + BLOCK, lanes_of(image)):
            x, y, z, d = _steered(metric, i, _details(image, i, layout.line, to_next, coupling))
            x, y = load(dual, i) + length * x, load(dual, size + i) + length * y
            z, d = load(dual, 2 * size + i) + length * z, load(dual, 3 * size + i) + length * d
            shrink = bound / maximum(bound, sqrt(x * x + y * y + z * z + d * d))
            x, y = _advance(dual, i, shrink * x, carry), _advance(dual, size + i, shrink * y, carry)
            z, d = _advance(dual, 2 * size + i, shrink * z, carry), _advance(dual, 3 * size + i, shrink * d, carry)
            x, y, z, d = _steered(metric, i, (x, y, z, d))
            store(pull, i, x + y)
            store(pull, size + i, x - y)
            store(pull, 2 * size + i, across * z)
            store(pull, 3 * size + i, d)


@helper
def descend(
    target: Array,
    pull: Array,
    allowed: Array,
    lowest: float,
    highest: float,
    image: Array,
    layout: Layout,
    start: int,
    stop: int,
) -> None:
    """image ← target − detailsᵀ·pull, clipped to `lowest` and `highest`, where `allowed` is 1, and else 0.

    `allowed` has a row for each slice, or one for all.
    """
    size, line, real = len(image), layout.line, image.dtype.type
    half, floor, ceiling = splat(real(0.5)), splat(real(lowest)), splat(real(highest))
    for block in range(start, stop):
        begin, index = locate(layout, block)
        # The last slice pulls on no other, so it can stand in for the one before the first.
        to_previous = layout.plane * (-1 if index else layout.slices - 1)
        to_allowed = -layout.first - (index * layout.plane if len(allowed) == 1 else 0)
        for i in range(begin, begin + BLOCK, lanes_of(image)):
            up, left, both = i - line, i - 1, i - line - 1
            falling = load(pull, both) - load(pull, i)
            rising = load(pull, size + left) - load(pull, size + up)
            a, b, c, d = _square(pull, 3 * size + both, line)
            diagonal = (a + d) - (b + c)
            a, b, c, d = _square(pull, 2 * size + both + to_previous, line)
            e, f, g, h = _square(pull, 2 * size + both, line)
            between = ((a + b) + (c + d)) - ((e + f) + (g + h))
            value = load(target, i) - half * (falling + rising + diagonal + between)
            store(image, i, load(allowed, i + to_allowed) * minimum(ceiling, maximum(floor, value)))


@kernel
def iterate(
    table: Array,
    descent: tuple[Any, ...],
    ascent: tuple[Any, ...],
    momenta: Array,
    coupling: float,
    layout: Layout,
) -> None:
    """Make the passes of a `table` from `wavefront`."""
    for step, start, stop in table:
        if step % 2:
            ascend(*ascent, momenta[step // 2], coupling, layout, start, stop)
        else:
            descend(*descent, layout, start, stop)


@kernel
def measure(
    image: Array, metric: Array, sums: Array, coupling: float, layout: Layout, start: int, stop: int
) -> None:
    """Add up ‖M·(details of image)‖ in each block. `sums` has a row for each block, and a column for each lane."""
    for block in range(start, stop):
        begin, index = locate(layout, block)
        to_next, total = layout.plane * (index < layout.slices - 1), splat(image.dtype.type(0))
        for i in range(begin, begin + BLOCK, lanes_of(image)):
            x, y, z, d = _steered(metric, i, _details(image, i, layout.line, to_next, coupling))
            total = total + sqrt(x * x + y * y + z * z + d * d)
        store(sums, block * lanes_of(image), total)


@helper
def _mirrored(index: int, count: int) -> int:
    index %= 2 * count
    return min(index, 2 * count - 1 - index)


@kernel
def smooth(source: Array, taps: Array, out: Array, axis: int, layout: Layout, start: int, stop: int) -> None:
    """Convolve with ``taps[|distance|]`` along one `axis` of (slice, y, x)."""
    neighbours = np.empty((len(taps), 2), np.int64)
    for block in range(start, stop):
        begin, index = locate(layout, block)
        if block == start or axis == 0:
            for distance in range(1, len(taps)):
                for side, step in enumerate((-distance, distance)):
                    across = (_mirrored(index + step, layout.slices) - index) * layout.plane
                    neighbours[distance, side] = (across, step * layout.line, step)[axis]
        # Two registers at a time, so that each tap is fetched once for both.
        for i in range(begin, begin + BLOCK, 2 * lanes_of(out)):
            j = i + lanes_of(out)
            one, other = splat(taps[0]) * load(source, i), splat(taps[0]) * load(source, j)
            for distance in range(1, len(taps)):
                before, after, tap = neighbours[distance, 0], neighbours[distance, 1], splat(taps[distance])
                one = one + tap * (load(source, i + before) + load(source, i + after))
                other = other + tap * (load(source, j + before) + load(source, j + after))
            store(out, i, one)
            store(out, j, other)


@kernel
def outer_products(image: Array, tensor: Array, coupling: float, layout: Layout, start: int, stop: int) -> None:
    """tensor ← the gradient's products, in the order of `metric`."""
    size = len(image)
    for block in range(start, stop):
        begin, index = locate(layout, block)
        to_next = layout.plane * (index < layout.slices - 1)
        for i in range(begin, begin + BLOCK, lanes_of(image)):
            x, y, z, _ = _details(image, i, layout.line, to_next, coupling)
            for entry, product in enumerate((x * x, y * y, z * z, x * y, x * z, y * z)):
                store(tensor, entry * size + i, product)


@helper
def _turned(u: Triple, v: Triple, cos: Any, sin: Any) -> tuple[Triple, Triple]:
    return (
        (cos * u[0] - sin * v[0], cos * u[1] - sin * v[1], cos * u[2] - sin * v[2]),
        (sin * u[0] + cos * v[0], sin * u[1] + cos * v[1], sin * u[2] + cos * v[2]),
    )


@helper
def _rotation(aa: Any, bb: Any, ab: Any, real: Any) -> Triple:
    """Tangent, cosine and sine of the angle, of at most 45°, that turns a symmetric matrix's ab to 0."""
    one, tiny = splat(real(1)), splat(real(1e-12))
    half_gap = splat(real(0.5)) * (bb - aa)
    sign = minimum(one, maximum(splat(real(-1)), (half_gap + tiny) / (tiny * tiny)))
    tan = sign * ab / (sign * half_gap + sqrt(half_gap * half_gap + ab * ab + tiny))
    cos = one / sqrt(one + tan * tan)
    return tan, cos, tan * cos


@helper
def steering_weight(ratio: Any, one: Any) -> Any:
    """(1 + ratio)^(−3/8), by square roots alone."""
    fourth_root = sqrt(sqrt(one + ratio))
    return one / (fourth_root * sqrt(fourth_root))


@helper
def _unturned(tensor: Array, i: int, gain: Any) -> Turned:
    zero, one = splat(tensor.dtype.type(0)), splat(tensor.dtype.type(1))
    (aa, bb, cc), (ab, ac, bc) = _triple(tensor, i), _triple(tensor, i + 3 * tensor.shape[1])
    axes = (one, zero, zero), (zero, one, zero), (zero, zero, one)
    return (gain * aa, gain * bb, gain * cc), (gain * ab, gain * ac, gain * bc), axes


@helper
def _jacobi_step(matrix: Turned, real: Any) -> Turned:
    """Turn the axes a and b until ab is 0, then let the three axes swap their names."""
    (aa, bb, cc), (ab, ac, bc), (a, b, c) = matrix
    tan, cos, sin = _rotation(aa, bb, ab, real)
    a, b = _turned(a, b, cos, sin)
    left = splat(real(1e-10))  # from a true 0 the others would sink to subnormal numbers, which are slow
    return (bb + tan * ab, cc, aa - tan * ab), (sin * ac + cos * bc, left, cos * ac - sin * bc), (b, c, a)


@helper
def _store_metric(metric: Array, i: int, matrix: Turned, along: float) -> None:
    size, real = metric.shape[1], metric.dtype.type
    (aa, bb, cc), _, (a, b, c) = matrix
    one, largest = splat(real(1)), maximum(maximum(aa, bb), maximum(cc, splat(real(1e-12))))
    weights = (
        steering_weight(_counted(aa, largest, along, real), one),
        steering_weight(_counted(bb, largest, along, real), one),
        steering_weight(_counted(cc, largest, along, real), one),
    )
    for entry, (m, n) in enumerate(((0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2))):
        value = weights[0] * a[m] * a[n] + weights[1] * b[m] * b[n] + weights[2] * c[m] * c[n]
        store(metric, entry * size + i, value)
    store(metric, 6 * size + i, minimum(weights[0], minimum(weights[1], weights[2])))


@kernel
def to_metric(tensor: Array, edge: float, along: float, layout: Layout, start: int, stop: int) -> None:
    """Turn the structure tensor J into M = (I + J / edge²)^(−3/8), in place.

    An eigenvalue counts in full if it is the largest, and by the share `along` if it is small beside that.
    """
    real, lanes = tensor.dtype.type, lanes_of(tensor)
    gain = splat(real(1 / edge**2))
    # A step mostly waits for its roots and quotients, so two registers take turns.
    for i in range(layout.first + start * BLOCK, layout.first + stop * BLOCK, 2 * lanes):
        one, other = _unturned(tensor, i, gain), _unturned(tensor, i + lanes, gain)
        for _ in range(3 * _SWEEPS):
            one, other = _jacobi_step(one, real), _jacobi_step(other, real)
        for side, matrix in enumerate((one, other)):
            _store_metric(tensor, i + side * lanes, matrix, along)


@helper
def _counted(eigenvalue: Any, largest: Any, along: float, real: Any) -> Any:
    """The share rises with the fourth power of the ratio. A jump in it would let rounding pick M's main axis."""
    eigenvalue = maximum(splat(real(0)), eigenvalue)
    squared = (eigenvalue / largest) * (eigenvalue / largest)
    return eigenvalue * (splat(real(along)) + splat(real(1 - along)) * squared * squared)
