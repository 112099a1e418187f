"""Fit the few numbers of a helix or of laminography, such as its centre, to a small copy of the scan.

Each trial solves the copy by least squares, and keeps what the picture leaves unexplained. Newton steps on
that residual fit all the numbers together. A prior is left out, since it would favour the angles that suit it.
A thick object fits almost any laminography angle, so held-out views must confirm each angle that is changed.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, Self

import numpy as np

from .._checks import Array
from .._kernels.threads import for_each
from ..geometry.vector_rays import VectorRays
from ..scans.measurement import Measurement
from ..solvers.cgls_iteration import cgls
from ..solvers.scan_problem import ScanProblem, pose
from .diagnosis.held_out import spare_views

Numbers = dict[str, float]

_ITERATIONS, _ROUGH = 40, 12  # with few, a smaller laminography angle wins, since it converges sooner
_MOST_STEPS, _LONGEST_STEP, _SETTLED = 6, 2.0, 0.2  # the last two in probes
_SMOOTHING = 0.8  # bins; finer detail of the residual is noise, and the error that voxels make


@dataclass(frozen=True, kw_only=True)
class _Filtered(ScanProblem):
    """Views are weighted by `roots` and then filtered."""

    roots: Array
    filter: Array  # a symmetric matrix over the bins

    def forward(self, image: Array) -> Array:
        return self.roots * super().forward(image) @ self.filter

    def adjoint(self, data: Array, out: Array) -> Array:
        return super().adjoint(data @ self.filter * self.roots, out)

    def select_views(self, views: Array) -> Self:
        return replace(super().select_views(views), roots=self.roots[views])


def _filter(bins: int, by_details: bool) -> Array:
    from scipy import fft

    cosines, frequency = fft.dct(np.eye(bins), norm="ortho"), np.arange(bins) / (2 * bins)
    response = np.sqrt(frequency + 0.5 / bins) ** by_details * np.exp(
        -2 * np.square(np.pi * _SMOOTHING * frequency)
    )
    return np.asarray(cosines * response @ cosines.T, np.float32)


class OrbitFit:
    """`rays_with` gives the copy's rays for some numbers. Its grid stays the one that holds `scan`'s object."""

    def __init__(self, scan: Measurement, rays_with: Callable[[Numbers], VectorRays], by_details: bool) -> None:
        """`by_details` weights the residual by a ramp, with which laminography converges far sooner."""
        self._scan, self._rays_with, self._order = scan, rays_with, scan.view_order()
        unit = float(np.abs(scan.data).max()) / (scan.grid.side * scan.grid.pixel_size)
        problem = pose(scan, {"scale": unit, "dtype": "float32", "support": True, "nonnegative": False})
        roots = np.sqrt(np.ones_like(problem.data) if problem.weights is None else problem.weights)
        filter = _filter(problem.rays.bins, by_details)
        changes: dict[str, Any] = {
            "data": roots * problem.data @ filter,
            "weights": None,
            "region": np.ones(problem.grid.shape, bool),
        }
        self._problem = _Filtered(**vars(problem) | changes, roots=roots, filter=filter)
        self._first = round(problem.rays.center - scan.rays.center)  # a cut-off detector has been widened

    def _residual(self, numbers: Numbers, iterations: int = _ITERATIONS, held_out: Array | None = None) -> Array:
        """Every trial starts from zero. An earlier image would favour its own numbers."""
        from scipy.ndimage import gaussian_filter1d

        scan, first, problem = self._scan, self._first, self._problem
        rays = self._rays_with(numbers).select_views(self._order).in_units_of(scan.grid.pixel_size)
        problem = replace(problem, rays=rays.select_bins(range(-first, problem.rays.bins - first)))
        if len(rays.too_near(problem.grid)):  # these numbers put the source in the object, and explain nothing
            return (problem.data if held_out is None else problem.data[held_out]).ravel().astype(float)
        training = problem
        if held_out is not None:
            training, problem = (problem.select_views(np.flatnonzero(each)) for each in (~held_out, held_out))
        image = next(islice(cgls(training), iterations - 1, None)).x
        return gaussian_filter1d(problem.data - problem.forward(image), _SMOOTHING, axis=1).ravel().astype(float)

    def rough_errors(self, candidates: list[Numbers]) -> Array:
        return np.array(for_each(lambda each: np.square(self._residual(each, _ROUGH)).sum(), candidates))

    def is_confirmed(self, numbers: Numbers, name: str, given: float) -> bool:
        """Whether held-out views prefer this number as it is to the given one, and to the one halfway there."""
        rays = self._problem.rays
        held_out = spare_views(rays, np.ones(rays.views, bool))
        trials = [numbers | {name: value} for value in np.linspace(numbers[name], given, 3).tolist()]
        errors = for_each(lambda each: np.square(self._residual(each, held_out=held_out)).sum(), trials)
        return bool(np.argmin(errors) == 0)

    def refined(self, numbers: Numbers, probes: Mapping[str, float]) -> Numbers:
        """Fit those that have a probe, which is a change that moves the rays by up to a bin."""
        for _ in range(_MOST_STEPS):
            trials = [
                numbers | {name: numbers[name] + side * probe}
                for side in (1, -1)
                for name, probe in probes.items()
            ]
            here, *probed = for_each(self._residual, [numbers, *trials])
            above, below = np.reshape(probed, (2, len(probes), -1))
            higher, lower = (np.square(each).sum(axis=1) for each in (above, below))
            # A parabola along each number, and the residuals tell how one stands in for another.
            slopes = (higher - lower) / 2
            roots = np.sqrt(np.maximum(higher + lower - 2 * here @ here, np.abs(slopes) / _LONGEST_STEP) + 1e-30)
            changes = above - below
            changes /= np.linalg.norm(changes, axis=1, keepdims=True) + 1e-30
            step = np.linalg.lstsq(roots[:, None] * (changes @ changes.T) * roots, -slopes, rcond=1e-9)[0]
            step /= max(1, np.abs(step).max() / _LONGEST_STEP)
            numbers = numbers | {
                name: numbers[name] + size * probes[name] for name, size in zip(probes, step.tolist(), strict=True)
            }
            if np.abs(step).max() < _SETTLED:
                break
        return numbers
