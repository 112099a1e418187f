"""A small copy of a scan, on which many pilots cost little."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..._checks import Array
from ...geometry.footprint import over_the_field
from ...geometry.rays import Rays
from ...scans.measurement import Measurement


def spread_views(views: int, most: int) -> Array:
    """Not each k-th view, which for some k would be few directions, each seen twice."""
    return np.unique(np.linspace(0, views - 1, min(views, most)).round().astype(int))


def on_its_field(data: Array, weights: Array | None, rays: Rays) -> Measurement:
    return Measurement(data, weights, rays, over_the_field(rays))


def pooled(scan: Measurement, factor: int) -> Measurement:
    """Masked values have been interpolated, so they count in the mean."""
    rays = scan.rays.pooled(factor)
    height = scan.rays.rows // rays.rows if scan.rays.rows < factor or not rays.crosses_slices else factor

    def means(values: Array) -> Array:
        blocks = values[:, : rays.rows * height, : rays.bins * factor]
        return blocks.reshape(rays.views, rays.rows, height, rays.bins, factor).mean(axis=(2, 4))

    return on_its_field(means(scan.data), None if scan.weights is None else means(scan.weights), rays)


@dataclass(frozen=True, eq=False)
class Coarse:
    scan: Measurement
    factor: int  # so many bins are pooled into one
    views: Array  # those that it has,
    whole: Rays  # of these

    @classmethod
    def of(cls, scan: Measurement, most_bins: int, most_views: int) -> Self:
        views, factor = spread_views(scan.rays.views, most_views), math.ceil(scan.rays.bins / most_bins)
        return cls(pooled(scan.select_views(views), factor), factor, views, scan.rays)

    @property
    def is_whole(self) -> bool:
        return self.factor == 1 and len(self.views) == self.whole.views
