"""H = f + g, and the points at which a solver looks at it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from numpy.typing import DTypeLike

from .._checks import Array
from .._kernels import vectors
from .pool import Pool

SlopeGain = Callable[[float], float]
"""For a function h, a point x and a direction d: α ↦ ⟨∇h(x + αd) − ∇h(x), d⟩."""


def dot(a: Array, b: Array) -> float:
    """⟨a, b⟩ summed in float64, and not by BLAS, whose threads would fight the kernels'."""
    return vectors.dot(a.ravel(), b.ravel())[0]


class Smooth(ABC):
    """A convex f whose gradient has the Lipschitz constant `lipschitz`, or a smaller one.

    Solvers work on flat vectors of `size` elements, and show them to the user in `shape`.
    """

    lipschitz: float
    quadratic = False

    def __init__(self, shape: tuple[int, ...], dtype: DTypeLike) -> None:
        self.shape, self.size, self.pool = shape, math.prod(shape), Pool(dtype)

    def products(self, x: Array, *, direction: bool = False) -> tuple[Array, ...]:
        """The costly affine functions of x, such as Ax − b; for a `direction`, their linear parts.

        A point that is a combination of others gets the same combination of their products.
        """
        return ()

    @abstractmethod
    def value(self, point: "Point") -> float: ...

    @abstractmethod
    def gradient(self, point: "Point") -> Array: ...

    def slope_gain(self, point: "Point", d: "Move") -> SlopeGain:
        return lambda alpha: vectors.dot_difference((point + alpha * d).gradient, point.gradient, d.head.x)[0]

    def diagonal_bound(self) -> Array | float:
        """A diagonal D with ∇²f ⪯ D everywhere."""
        return self.lipschitz


class Penalty(ABC):
    """A g with a cheap proximal step. Unless `shrinks`, it is constant while the support is."""

    shrinks = False
    bounded = False

    @abstractmethod
    def value(self, x: Array) -> float: ...

    @abstractmethod
    def step(self, out: Array, y: Array, gradient: Array, step: Array | float) -> list[float]:
        """Set `out` to x = prox_{step·g}(y − step·gradient), and return g(x), ‖x − y‖² and ‖x‖²."""

    def allows(self, x: Array) -> bool:
        return True

    def add_gradient(self, out: Array, x: Array, gradient: Array) -> None:
        """Set `out` to `gradient` plus the gradient of g on the support of x. Needed if g `shrinks`."""
        raise NotImplementedError

    def slope_gain(self, x: Array, d: Array) -> SlopeGain:
        return lambda alpha: 0.0


@dataclass(frozen=True)
class Problem:
    """Minimise H = f + g."""

    f: Smooth
    g: Penalty

    def at(self, x: Array) -> "Point":
        return Point(self, x)

    def blank(self) -> "Point":
        """A point whose vector the caller is about to fill."""
        return Point(self, self.f.pool.empty(self.f.size))


if TYPE_CHECKING:
    from functools import cached_property as _once
else:

    class _once:
        """``cached_property`` without the lock that, in Python 3.11, lets only one thread compute at a time."""

        def __init__(self, compute):
            self._compute = compute

        def __get__(self, point, _):
            value = point.__dict__[self._compute.__name__] = self._compute(point)
            return value


class Point:
    """A vector x that never changes. Each property is computed once, or set by a pass that gets it for free.

    ``x + ω * (x - previous)`` gives a point too, whose products come by linearity.
    """

    distance: float  # from the point that it was thresholded from

    def __init__(self, problem: Problem, x: Array) -> None:
        self.problem, self.x = problem, x

    def threshold(self, step: Array | float, *, gradient: Array | None = None) -> "Point":
        """prox_{step·g}(x − step·∇f(x)), or the same with another `gradient`."""
        gradient = self.gradient if gradient is None else gradient
        new = self.problem.blank()
        new.penalty, squared_distance, new.squared_norm = self.problem.g.step(new.x, self.x, gradient, step)
        new.distance = math.sqrt(squared_distance)
        return new

    @_once
    def products(self) -> tuple[Array, ...]:
        return self.problem.f.products(self.x)

    @_once
    def gradient(self) -> Array:
        """∇f(x)."""
        return self.problem.f.gradient(self)

    @_once
    def value(self) -> float:
        """f(x)."""
        return self.problem.f.value(self)

    @_once
    def penalty(self) -> float:
        """g(x)."""
        return self.problem.g.value(self.x)

    @_once
    def squared_norm(self) -> float:
        return dot(self.x, self.x)

    @_once
    def squared_gradient_norm(self) -> float:
        gradient = self.gradient  # which may set this on the way
        return vars(self).get("squared_gradient_norm") or dot(gradient, gradient)

    @property
    def objective(self) -> float:
        """H(x)."""
        return self.value + self.penalty

    def support_gradient(self) -> Array:
        """A vector that equals the gradient of H on the support of x."""
        if not self.problem.g.shrinks:
            return self.gradient
        gradient, out = self.gradient, self.problem.blank().x
        self.problem.g.add_gradient(out, self.x, gradient)
        return out

    def as_direction(self) -> "Move":
        self.products = self.problem.f.products(self.x, direction=True)
        return Move(1.0, self)

    def __sub__(self, other: "Point") -> "Move":
        return Move(1.0, self, other)

    def __add__(self, move: "Move") -> "Point":
        if move.weight == 0 or move.head is move.tail:
            return self
        parents = [self, move.head] if move.tail is None else [self, move.head, move.tail]
        f, kernel = self.problem.f, vectors.add_scaled if move.tail is None else vectors.extrapolate

        def combine(base: Array, *others: Array) -> Array:
            out = f.pool.empty(base.size)
            kernel(out, base, move.weight, *others)
            return out

        point = Point(self.problem, combine(*(parent.x for parent in parents)))
        point.products = tuple(map(combine, *(parent.products for parent in parents)))
        if f.quadratic and all("gradient" in vars(parent) for parent in parents):
            point.gradient = combine(*(parent.gradient for parent in parents))
        return point


@dataclass(frozen=True)
class Move:
    """weight · (head − tail), or weight · head for a direction."""

    weight: float
    head: Point
    tail: Point | None = None

    def __rmul__(self, factor: float) -> "Move":
        return Move(float(factor * self.weight), self.head, self.tail)
