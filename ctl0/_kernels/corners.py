"""The passes of steered total variation within each slice: those of `voxels`, with less to carry.

The 2 × 2 pixels round a corner give three Haar details: across columns, across rows and diagonal. `metric` holds a
corner's symmetric 2 × 2 matrix for the first two (xx, yy, xy) and its weight for the third. The kernels take
the arguments of those in `voxels`, and have no use for `coupling`.
"""

from typing import Any

from .._checks import Array
from .jit import helper, kernel
from .simd import lanes_of, load, maximum, minimum, splat, sqrt, store
from .voxels import BLOCK, Layout, locate, steering_weight


@helper
def _elements(layout: Layout, start: int, stop: int, like: Array) -> range:
    return range(layout.first + start * BLOCK, layout.first + stop * BLOCK, lanes_of(like))


@helper
def _details(image: Array, i: int, line: int) -> tuple[Any, Any, Any]:
    half = splat(image.dtype.type(0.5))
    top_left, top_right = load(image, i), load(image, i + 1)
    bottom_left, bottom_right = load(image, i + line), load(image, i + line + 1)
    falling, rising = bottom_right - top_left, top_right - bottom_left
    diagonal = (top_left + bottom_right) - (top_right + bottom_left)
    return half * (falling + rising), half * (falling - rising), half * diagonal


@helper
def _steered(metric: Array, i: int, x: Any, y: Any, diagonal: Any) -> tuple[Any, Any, Any]:
    size = metric.shape[1]
    xy = load(metric, 2 * size + i)
    return (
        load(metric, i) * x + xy * y,
        xy * x + load(metric, size + i) * y,
        load(metric, 3 * size + i) * diagonal,
    )


@helper
def _advance(dual: Array, i: int, ahead: int, value: Any, momentum: Any) -> Any:
    extrapolated = value + momentum * (value - load(dual, i))
    store(dual, i, value)
    store(dual, ahead + i, extrapolated)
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
    """One step of FISTA on the dual p, which is three planes, followed by three of its extrapolation q.

    p ← the projection of q + step·M·W·image on balls of `radius`, and pull ← M·q for the new q.
    """
    size, real = len(image), image.dtype.type
    ahead = 3 * size
    length, bound, carry = splat(real(step)), splat(real(radius)), splat(real(momentum))
    for i in _elements(layout, start, stop, image):
        x, y, z = _details(image, i, layout.line)
        x, y, z = _steered(metric, i, x, y, z)
        x = load(dual, ahead + i) + length * x
        y = load(dual, ahead + size + i) + length * y
        z = load(dual, ahead + 2 * size + i) + length * z
        shrink = bound / maximum(bound, sqrt(x * x + y * y + z * z))
        x = _advance(dual, i, ahead, shrink * x, carry)
        y = _advance(dual, size + i, ahead, shrink * y, carry)
        z = _advance(dual, 2 * size + i, ahead, shrink * z, carry)
        x, y, z = _steered(metric, i, x, y, z)
        store(pull, i, x + y)
        store(pull, size + i, x - y)
        store(pull, 2 * size + i, z)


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
    """image ← target − Wᵀ·pull, clipped to its bounds, where `allowed` is 1, and 0 where it is 0."""
    size, line = len(image), layout.line
    half = splat(image.dtype.type(0.5))
    floor, ceiling = splat(image.dtype.type(lowest)), splat(image.dtype.type(highest))
    for block in range(start, stop):
        begin, index = locate(layout, block)
        to_allowed = -layout.first - (index * layout.plane if len(allowed) == 1 else 0)
        for i in range(begin, begin + BLOCK, lanes_of(image)):
            up, left, both = i - line, i - 1, i - line - 1
            falling = load(pull, both) - load(pull, i)
            rising = load(pull, size + left) - load(pull, size + up)
            diagonal = (load(pull, 2 * size + i) + load(pull, 2 * size + both)) - (
                load(pull, 2 * size + up) + load(pull, 2 * size + left)
            )
            value = maximum(floor, load(target, i) - half * (falling + rising + diagonal))
            store(image, i, load(allowed, i + to_allowed) * minimum(ceiling, value))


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
    """Add up ‖M·W·image‖ in each block."""
    for block in range(start, stop):
        total = splat(image.dtype.type(0))
        for i in _elements(layout, block, block + 1, image):
            x, y, z = _details(image, i, layout.line)
            x, y, z = _steered(metric, i, x, y, z)
            total = total + sqrt(x * x + y * y + z * z)
        store(sums, block * lanes_of(image), total)


@kernel
def outer_products(image: Array, tensor: Array, coupling: float, layout: Layout, start: int, stop: int) -> None:
    """tensor ← xx, yy and xy of the gradient."""
    size = len(image)
    for i in _elements(layout, start, stop, image):
        x, y, _ = _details(image, i, layout.line)
        store(tensor, i, x * x)
        store(tensor, size + i, y * y)
        store(tensor, 2 * size + i, x * y)


@kernel
def to_metric(tensor: Array, edge: float, along: float, layout: Layout, start: int, stop: int) -> None:
    """Turn the structure tensor J into M = (I + J / edge²)^(−3/8), in place."""
    size, real = tensor.shape[1], tensor.dtype.type
    zero, half, one, gain = splat(real(0)), splat(real(0.5)), splat(real(1)), splat(real(1 / edge**2))
    for i in _elements(layout, start, stop, tensor):
        xx, yy, xy = gain * load(tensor, i), gain * load(tensor, size + i), gain * load(tensor, 2 * size + i)
        mean, lean = half * (xx + yy), half * (xx - yy)
        spread = sqrt(lean * lean + xy * xy + splat(real(1e-12)))
        across = steering_weight(mean + spread, one)
        lengthwise = steering_weight(splat(real(along)) * maximum(zero, mean - spread), one)
        middle, slant = half * (across + lengthwise), half * (across - lengthwise) / spread
        store(tensor, i, middle + slant * lean)
        store(tensor, size + i, middle - slant * lean)
        store(tensor, 2 * size + i, slant * xy)
        store(tensor, 3 * size + i, across)
