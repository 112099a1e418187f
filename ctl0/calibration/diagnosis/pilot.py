"""The pilot: a quick, smooth reconstruction of one sinogram. Its residual shows where the views disagree."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..._checks import Array
from ...geometry.rays import Rays
from ...scans.measurement import Measurement
from .coarse import on_its_field, pooled
from .hardening import stretched
from .held_out import PATIENT, Pilots

_ITERATIONS = 10
_GOOD_MISFIT = 1.3  # a pilot that fits worse is made again, with more of them
# Sinograms are binned to about this many bins, but by no more than this factor, unless the work would pass
# this many pixels times views.
_BINS, _MOST_BINNING, MOST_WORK = 256, 4, 4e8


@dataclass(frozen=True)
class Sinogram:
    """One row's finite line integrals (view, bin), with their weights and their rays."""

    values: Array
    weights: Array
    rays: Rays

    @classmethod
    def of(cls, values: Array, weights: Array | None, rays: Rays) -> Self:
        return cls(values.astype(np.float64), np.ones(values.shape) if weights is None else weights, rays)

    def stretched(self, hardening: float) -> Self:
        return type(self)(*stretched(self.values, self.weights, hardening), self.rays)

    @property
    def can_compare_views(self) -> bool:
        return can_compare_views(self.rays) and bool(self.weights.any())

    @property
    def affordable_binning(self) -> int:
        views, bins = self.values.shape
        return max(min(math.ceil(bins / _BINS), _MOST_BINNING), math.ceil(bins * math.sqrt(views / MOST_WORK)))

    @property
    def measurement(self) -> Measurement:
        return on_its_field(self.values[:, None], self.weights[:, None], self.rays)

    def binned(self, factor: int) -> Self:
        small = pooled(self.measurement, factor)
        return type(self)(small.data[:, 0], np.asarray(small.weights)[:, 0], small.rays)


def can_compare_views(rays: Rays) -> bool:
    """With very few views or bins, nothing can be held against anything."""
    return rays.views >= 6 and rays.bins >= 16


@dataclass(frozen=True)
class Pilot:
    data: Sinogram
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


def fit(data: Sinogram) -> Pilot:
    """Reconstruct from all views."""
    scan, none = data.measurement, np.zeros(data.rays.views, bool)
    for iterations in (_ITERATIONS, PATIENT):
        pilots = Pilots(scan, held_out=none, iterations=iterations)
        predicted = pilots.projections(scan, pilots.image(scan))[:, 0]
        if (pilot := Pilot(data, predicted, pilots.levels["noise"], pilots.is_cut_off)).misfit < _GOOD_MISFIT:
            break
    return pilot


def affordable_pilot(data: Sinogram) -> Pilot:
    return fit(data.binned(data.affordable_binning))
