"""H = f + g, and the points at which a solver looks at it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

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


class Step(NamedTuple):
    """Where a thresholding step landed, its length, and the norm of the new point."""

    point: "Point"
    length: float
    norm: float


@dataclass(frozen=True)
class Problem:
    """Minimise H = f + g."""

    f: Smooth
    g: Penalty

    def at(self, x: Array) -> "Point":
        return Point(self, x)

    def direction(self, d: Array) -> "Move":
        return Move(1.0, Point(self, d, self.f.products(d, direction=True)))

    def empty(self) -> Array:
        return self.f.pool.empty(self.f.size)

    def threshold(self, y: "Point", step: Array | float, gradient: Array | None = None) -> Step:
        """The forward-backward step prox_{step·g}(y − step·∇f(y)), or the same with another `gradient`."""
        gradient = y.gradient if gradient is None else gradient
        x = self.at(self.empty())
        x.known_penalty, squared_length, squared_norm = self.g.step(x.x, y.x, gradient, step)
        return Step(x, math.sqrt(squared_length), math.sqrt(squared_norm))


class Point:
    """A vector x that never changes, with whatever has been computed at it so far.

    ``x + ω * (x - previous)`` gives a point too, whose products come by linearity.
    """

    def __init__(self, problem: Problem, x: Array, products: tuple[Array, ...] | None = None) -> None:
        self.problem, self.x = problem, x
        self.known_penalty: float | None = None
        self._products = products
        self._gradient: Array | None = None
        self._value: float | None = None

    @property
    def products(self) -> tuple[Array, ...]:
        if self._products is None:
            self._products = self.problem.f.products(self.x)
        return self._products

    @property
    def gradient(self) -> Array:
        """∇f(x)."""
        if self._gradient is None:
            self._gradient = self.problem.f.gradient(self)
        return self._gradient

    @property
    def value(self) -> float:
        """f(x)."""
        if self._value is None:
            self._value = self.problem.f.value(self)
        return self._value

    @property
    def objective(self) -> float:
        """H(x)."""
        if self.known_penalty is None:
            self.known_penalty = self.problem.g.value(self.x)
        return self.value + self.known_penalty

    def support_gradient(self) -> Array:
        """A vector that equals the gradient of H on the support of x."""
        if not self.problem.g.shrinks:
            return self.gradient
        gradient, out = self.gradient, self.problem.empty()
        self.problem.g.add_gradient(out, self.x, gradient)
        return out

    def __sub__(self, other: "Point") -> "Move":
        return Move(1.0, self, other)

    def __add__(self, move: "Move") -> "Point":
        ends = [move.head] if move.tail is None else [move.head, move.tail]
        if move.weight == 0 or move.head is move.tail:
            return self
        f, kernel = self.problem.f, vectors.add_scaled if move.tail is None else vectors.extrapolate

        def combine(base: Array, *others: Array) -> Array:
            out = f.pool.empty(base.size)
            kernel(out, base, move.weight, *others)
            return out

        products = tuple(map(combine, self.products, *(end.products for end in ends)))
        point = Point(self.problem, combine(self.x, *(end.x for end in ends)), products)
        if f.quadratic and all(parent._gradient is not None for parent in (self, *ends)):
            point._gradient = combine(self.gradient, *(end.gradient for end in ends))
        return point


@dataclass(frozen=True)
class Move:
    """weight · (head − tail), or weight · head for a direction."""

    weight: float
    head: Point
    tail: Point | None = None

    def __rmul__(self, factor: float) -> "Move":
        return Move(float(factor * self.weight), self.head, self.tail)
