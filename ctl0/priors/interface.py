"""What the convex solver asks of a prior."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks import Array


@dataclass(frozen=True)
class Bounds:
    """The allowed images: zero outside `region`, and from `lowest` to `highest` inside it."""

    region: Array  # of bool, (slice, y, x)
    dtype: np.dtype[Any]
    lowest: float = -math.inf
    highest: float = math.inf

    @property
    def bind(self) -> bool:
        """Whether they rule out any image."""
        return math.isfinite(self.lowest) or math.isfinite(self.highest) or not self.region.all()

    def clip(self, image: Array) -> Array:
        """Return the nearest allowed image."""
        return np.clip(image, self.lowest, self.highest) * self.region


class Prior(ABC):
    """A penalty R on the allowed images, whose values are in units of the object's level.

    One prior serves one solver, so it may keep state from call to call.
    """

    weight_factor = 1.0
    """How many times total variation's weight the same `lam` stands for."""

    @abstractmethod
    def prox(self, image: Array, strength: float) -> None:
        """Replace `image` by the allowed u that minimises ½‖u − image‖² + strength · R(u), or nearly."""

    def value(self) -> float:
        """R of the last result of `prox`. It serves the history only, so a prior that cannot tell gives 0."""
        return 0.0

    def adapt(self, image: Array, iteration: int) -> None:  # noqa: B027 (most priors never change)
        """Change R to suit the image so far. The solver calls this before each iteration after its start."""

    def strength(self, lam: float) -> float:
        """The `strength` that `prox` wants. The solver then takes the step on the data that matches `lam`."""
        # Stronger steps remove streaks in fewer iterations, but total variation's prox gets less exact.
        return 0.28
