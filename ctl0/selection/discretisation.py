"""The grids and ray models that the search tries."""

from ..solvers.scan_problem import ScanProblem
from .search import Candidate

# Sides of an image, in pixels. The larger it is, the fewer candidates it can afford.
SMALL, MIDDLING, LARGE = 200, 320, 1024
# Data count as clean if their noise is less than what this many pixels of the object absorb.
_LITTLE_NOISE = 0.6


def discretisations(problem: ScanProblem) -> list[Candidate]:
    size, plain = problem.grid.side, {"supersample": 1, "ray_model": "joseph"}
    if size <= SMALL:
        return [(plain, 0.0), (plain | {"ray_model": "siddon"}, 0.03), (plain | {"supersample": 2}, -0.07)]
    if size <= LARGE and problem.noise < _LITTLE_NOISE:
        return [(plain, 0.0), (plain | {"supersample": 2}, 0.05 if size <= MIDDLING else 0.3)]
    return [(plain, 0.0)]
