"""The scans of a comparison, simulated or measured."""

import math
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _checks
from .._checks import Array
from ..geometry.beam import Geometry, ImageSize, checked_geometry, sides, unpacked
from ..geometry.parallel_beam import ParallelBeam
from ..noise import add_gaussian_noise, add_photon_noise
from ..operators.ray_transform import RayTransform
from ..operators.resampling import binned
from ..phantoms import phantom_sinogram
from ..scans.scan import Scan
from . import truths
from .truths import Source

SIMULATED = {
    "matrix": "Data come from the same matrix that is inverted",
    "exact": "Data are exact line integrals, not from the matrix that is inverted",
    "fine": "Data come from a grid twice as fine as the one that is solved on",
}
DATA_SOURCES = SIMULATED | {"measured": "Data are measured, and scored against a reference"}
CASE = ["phantom", "geometry", "views", "noise", "photons"]
OPTICAL_DEPTH = 2.0  # of the thickest part, under photon noise


@dataclass(frozen=True, eq=False)
class Case:
    """A truth, scanned once for each seed. What does not apply is NaN, and the usual geometry has no name."""

    phantom: str
    geometry: str
    views: int
    noise: float
    photons: float
    truth: Array
    scans: Mapping[int, Scan]

    def __str__(self) -> str:
        levels = {f"noise {self.noise:g}": self.noise, f"{self.photons:g} photons": self.photons}
        known = [text for text, level in levels.items() if not math.isnan(level)]
        return ", ".join(filter(None, [repr(self.phantom), self.geometry, f"{self.views} views", *known]))


def even_views(views: int, size: ImageSize) -> ParallelBeam:
    """Views over [0°, 180°), on as many bins as MATLAB's ``radon`` takes: 185 for 128 pixels."""
    bins = 2 * math.ceil(math.hypot(*(side // 2 for side in sides(size)))) + 3
    return ParallelBeam(angles_deg=np.arange(views) * (180 / views), bins=bins, image_size=size)


def geometry_name(geometry: object) -> str:
    angles = np.sort(checked_geometry(geometry).angles_deg)
    arc = np.ptp(angles) + (np.median(np.diff(angles)) if len(angles) > 1 else 0)
    return f"{type(geometry).__name__.removesuffix('Beam')} beam over {arc:.0f}°"


def _even_subsets(name: str, geometry: Geometry, counts: list[int] | None) -> list[Array]:
    """The indices of so many views, evenly spread in the order of their angles; without counts, of all."""
    if counts is None:
        return [np.arange(geometry.views)]
    _checks.integer(f"views, which keeps some of those of {name!r},", max(counts), at_most=geometry.views)
    by_angle = np.argsort(geometry.angles_rad, kind="stable")
    return [np.sort(by_angle[np.arange(count) * geometry.views // count]) for count in counts]


def measured_cases(name: str, pair: Any, view_counts: list[int] | None) -> Iterator[Case]:
    from ..pipeline.reading.loading import load

    if not (isinstance(pair, tuple | list) and len(pair) == 2 and isinstance(pair[0], Scan | str | os.PathLike)):
        raise TypeError(
            f"scans[{name!r}] must be a pair (scan, reference), with a Scan or its path; got {type(pair).__name__}"
        )
    scan, reference = pair[0] if isinstance(pair[0], Scan) else load(pair[0]), truths.checked_image(name, pair[1])
    shape = unpacked(scan.geometry, scan.rows).grid.shape[-scan.sinogram.ndim :]
    if reference.shape != shape:
        raise ValueError(f"the reference of {name!r} must have its image's shape, {shape}; got {reference.shape}")
    for views in _even_subsets(name, scan.geometry, view_counts):
        yield Case(name, "", len(views), math.nan, math.nan, reference, {0: scan.select_views(views)})


@dataclass(frozen=True, kw_only=True)
class Simulation:
    """How each phantom or image is scanned. Without `geometries` there must be `view_counts`."""

    geometries: Mapping[str, Geometry]
    view_counts: list[int] | None
    size: int
    slices: int | None
    data: str
    ray_model: str
    noise_levels: list[float]
    photon_counts: list[float]
    seeds: list[int]

    @property
    def _fineness(self) -> int:
        return 2 if self.data == "fine" else 1

    def cases(self, name: str, source: Source) -> Iterator[Case]:
        if isinstance(source, np.ndarray) and self.data == "exact":
            raise ValueError(
                f"data='exact' needs a phantom made of shapes, and {name!r} is an image; use data='fine', "
                "or data='matrix'"
            )
        for label, geometry in self._beams(source):
            scanned = self._scanned(name, source, geometry)
            truth = binned(scanned.reshape(-1, *scanned.shape[-2:]), self._fineness)
            truth = truth if scanned.ndim == 3 else truth[0]
            truths.require_scorable(name, truth)
            clean = self._clean_sinogram(source, scanned, geometry)
            levels = [(each, math.nan) for each in self.noise_levels]
            for noise, photons in levels + [(math.nan, each) for each in self.photon_counts]:
                scans = {seed: _noisy_scan(clean, geometry, noise, photons, seed) for seed in self.seeds}
                yield Case(name, label, geometry.views, noise, photons, truth, scans)

    def _beams(self, source: Source) -> Iterator[tuple[str, Geometry]]:
        for label, geometry in self.geometries.items():
            for views in _even_subsets(label, geometry, self.view_counts):
                yield label, geometry.select_views(views)
        if not self.geometries:
            size: Any = self.size
            if isinstance(source, np.ndarray):
                size = tuple(side // self._fineness for side in source.shape[-2:])
            for count in self.view_counts or ():
                yield "", even_views(count, size)

    def _scanned(self, name: str, source: Source, geometry: Geometry) -> Array:
        """The image on the grid that the data come from."""
        *of_a_cone, height, width = shape = geometry.image_shape
        if of_a_cone and self.slices not in (None, *of_a_cone):
            raise ValueError(f"slices must be left out for a cone, which has {shape[0]}; got {self.slices}")
        if not isinstance(source, np.ndarray):
            return truths.drawn(
                source, shape if of_a_cone or not self.slices else (self.slices, *shape), self.data
            )
        fineness = self._fineness
        coarse = (*source.shape[:-2], *(side // fineness for side in source.shape[-2:]))
        if coarse[-len(shape) :] != shape:
            wanted = (*of_a_cone, fineness * height, fineness * width)
            raise ValueError(
                f"image {name!r} must have the shape {wanted} for this geometry and data={self.data!r}; got "
                f"{source.shape}. geometry.replace(image_size=..., pixel_size=...) gives another grid"
            )
        return source[..., : fineness * height, : fineness * width]

    def _clean_sinogram(self, source: Source, scanned: Array, geometry: Geometry) -> Array:
        rays, grid = unpacked(geometry, len(scanned) if scanned.ndim == 3 else 1)
        if self.data == "exact":
            assert not isinstance(source, np.ndarray)
            rows = rays.rows if scanned.ndim == 3 else None
            return phantom_sinogram(source, geometry, supersample=truths.RAYS, rows=rows)
        model = _checks.choice("ray_model, for this beam,", self.ray_model, rays.ray_models)
        data = RayTransform(rays, grid, model, self._fineness).forward(scanned.reshape(-1, *scanned.shape[-2:]))
        return data if scanned.ndim == 3 else data[:, 0]


def _noisy_scan(clean: Array, geometry: Geometry, noise: float, photons: float, seed: int) -> Scan:
    if math.isnan(photons):
        return Scan(add_gaussian_noise(clean, noise, seed=seed), geometry)
    scale = OPTICAL_DEPTH / (np.abs(clean).max() or 1)
    counted = add_photon_noise(clean, photons, scale=scale, seed=seed)
    return Scan(counted, geometry, ray_weights=np.exp(-scale * counted))  # as counted, not as expected
