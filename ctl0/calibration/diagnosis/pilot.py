"""The pilot: a quick, smooth reconstruction of one sinogram. Its residual shows where the views disagree."""

import dataclasses
import itertools
import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..._checks import Array
from ...geometry.footprint import over_the_field
from ...geometry.rays import Rays
from ...scans.measurement import Measurement
from ...solvers.convex import tv_solver
from ...solvers.levels import levels
from ...solvers.scan_problem import pose

# A pilot takes this many iterations. Short arcs need more, so it goes on while a poor fit still gets better.
_ITERATIONS, _MOST_RUNS = 10, 8
_GOOD_MISFIT, _STILL_FALLING = 1.3, 0.9
_LAM = 1.0
# Sinograms are binned to about this many bins, but by no more than this factor, unless the work would pass
# this many pixels times views.
_BINS, _MOST_BINNING, MOST_WORK = 256, 4, 4e8
# If the lowest twentieth of the values lies this share of the peak below the noise, the object is not nonnegative.
_LOW_QUANTILE, _NEGATIVE_SHARE, _NEGATIVE_SIGMAS = 0.05, 0.05, 3


@dataclass(frozen=True)
class Sinogram:
    """One row's finite line integrals (view, bin), with their weights and their rays."""

    values: Array
    weights: Array
    rays: Rays

    @classmethod
    def of(cls, values: Array, weights: Array | None, rays: Rays) -> Self:
        return cls(values.astype(np.float64), np.ones(values.shape) if weights is None else weights, rays)

    def with_rays(self, rays: Rays) -> Self:
        return dataclasses.replace(self, rays=rays)

    def select_views(self, views: Array | slice) -> Self:
        return type(self)(self.values[views], self.weights[views], self.rays.select_views(views))

    @property
    def can_compare_views(self) -> bool:
        return can_compare_views(self.rays) and bool(self.weights.any())

    @property
    def affordable_binning(self) -> int:
        views, bins = self.values.shape
        return max(min(math.ceil(bins / _BINS), _MOST_BINNING), math.ceil(bins * math.sqrt(views / MOST_WORK)))

    def binned(self, factor: int) -> Self:
        rays = self.rays.pooled(factor)
        values, weights = (
            part[:, : rays.bins * factor].reshape(-1, rays.bins, factor).mean(axis=2)
            for part in (self.values, self.weights)
        )
        return type(self)(values, weights, rays)


def can_compare_views(rays: Rays) -> bool:
    """With very few views or bins, nothing can be held against anything."""
    return rays.views >= 6 and rays.bins >= 16


@dataclass(frozen=True)
class Pilot:
    data: Sinogram
    image: Array
    predicted: Array  # the image's projections
    noise: float  # of a ray of average weight, with the error that pixels make
    is_cut_off: bool  # the object is wider than the detector

    @property
    def residual(self) -> Array:
        return self.data.values - self.predicted

    @property
    def error(self) -> float:
        """The weighted RMS residual."""
        return math.sqrt(np.average(self.residual**2, weights=self.data.weights))

    @property
    def misfit(self) -> float:
        return self.error / self.noise


def fit(data: Sinogram, like: Pilot | None = None) -> Pilot:
    """Reconstruct by total variation. With `like`, take that pilot's weight, so that the two can be compared."""
    sinogram, rays, grid = data.values, data.rays, over_the_field(data.rays)
    measurement = Measurement(sinogram[:, None], data.weights[:, None], rays, grid)
    scale, noise = levels([measurement]).values()
    noise = like.noise if like else noise
    floor = -_NEGATIVE_SHARE * np.abs(sinogram).max() - _NEGATIVE_SIGMAS * noise
    settings = {"scale": scale, "noise": noise, "dtype": "float32", "support": True}
    settings["nonnegative"] = bool(np.quantile(sinogram, _LOW_QUANTILE) >= floor)
    problem = pose(measurement, settings)
    solver = tv_solver(problem, settings)
    states, order = solver.states(_LAM), measurement.view_order()
    first, is_cut_off = round(problem.rays.center - rays.center), problem.rays.bins > rays.bins
    before = math.inf
    for _ in range(_MOST_RUNS):
        for _ in itertools.islice(states, _ITERATIONS):
            pass
        # The problem has its views sorted, and may have guessed bins beside the measured ones.
        predicted = np.empty(sinogram.shape)
        predicted[order] = problem.forward(solver.image)[:, 0, first : first + rays.bins] * (
            scale * grid.pixel_size
        )
        pilot = Pilot(data, solver.image[0] * scale, predicted, noise, is_cut_off)
        if pilot.misfit < _GOOD_MISFIT or pilot.error > _STILL_FALLING * before:
            break
        before = pilot.error
    return pilot


def affordable_pilot(data: Sinogram) -> Pilot:
    return fit(data.binned(data.affordable_binning))
