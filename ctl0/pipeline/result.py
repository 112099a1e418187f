"""What a reconstruction gives."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array
from ..geometry import region_of_interest
from ..geometry.beam import Geometry, packed, unpacked
from ..geometry.footprint import Footprint
from ..optimize.driver import StopReason
from ..scans.scan import Scan, is_screened, measurement_of, unchecked_scan
from .checking import storable
from .residual_image import residual_slabs
from .runner import Outcome
from .screening import screened
from .settings import Settings


@dataclass(frozen=True, eq=False)
class Reconstruction:
    """What `reconstruct` returns. A notebook shows it as a picture, or as three cuts, with a summary.

    Attributes
    ----------
    image : ndarray, (y, x) or (row, y, x)
        Attenuation per unit of ``geometry.bin_size``.
    iterations : int
        Of the method's last stage, without its start; for a stack, of the row that took the most.
    stop_reason : {"converged", "max_iterations", "callback", "interrupted"}
        For a stack, the last in this list that any row had. Rows that an interrupted or stopped stack
        did not reach are NaN.
    seconds : float
        With the start and the search for weights, without callbacks.
    history : numpy.recarray
        ``iteration``, ``objective``, ``change`` and ``seconds`` of those iterations.
    settings : dict
        ``reconstruct(sinogram, geometry, **settings)`` gives the same image without the search.
    geometry : ParallelBeam, FanBeam, ConeBeam or VectorBeam
        With the grid of `image`, so that of the region if there is a `roi`.
    notes : tuple of str
        What was done to the data on the way, and where the image has lost structure.
    misfit : float or None
        How far the image's projections lie from the data, as a multiple of what the noise explains. A sound
        scan gives about 1. For a stack, that of the worst row; None for FBP and SIRT.
    """

    image: Array = field(repr=False)
    iterations: int
    stop_reason: StopReason
    seconds: float
    history: np.recarray = field(repr=False)
    settings: Settings
    geometry: Geometry = field(repr=False)
    notes: tuple[str, ...] = field(repr=False)
    misfit: float | None = None

    def row(self, index: int) -> "Reconstruction":
        """Return the result with one row of its volume as the image. An image is its own only row."""
        volume = self.image.reshape(-1, *self.image.shape[-2:])
        index = _checks.integer("row", index, at_least=-len(volume), at_most=len(volume) - 1)
        return replace(self, image=volume[index])

    def residual_image(self, scan: ArrayLike | Scan, geometry: Geometry | None = None) -> Array:
        """Return the FBP of what the image leaves unexplained, in the image's shape and unit.

        It is noise if all is well. Whatever else shows in it, such as a wall or a crack, is in the data and has
        been weakened or lost in the image. Masked rays are left out.

        Parameters
        ----------
        scan : Scan or array_like
            The data that were reconstructed.
        geometry : ParallelBeam, FanBeam, ConeBeam or VectorBeam
            That of an array. It is needed only with a `roi`, since the result's own is then the region's.
        """
        if not isinstance(scan, Scan) and geometry is None:
            if "roi" in self.settings:
                raise TypeError("geometry is missing: this result is a region, so give that of the whole scan")
            geometry = self.geometry
        scan = as_scan(scan, geometry)
        volume, grid = self.image.reshape(-1, *self.image.shape[-2:]), measurement_of(scan).grid
        box = region_of_interest.ranges(self.settings.get("roi"), grid)
        if (shape := tuple(map(len, box))) != volume.shape or scan.geometry.views != self.geometry.views:
            raise ValueError(
                f"scan has {scan.geometry.views} views and gives {shape} voxels, but this result came from "
                f"{self.geometry.views} views and has {volume.shape}; pass the scan that was reconstructed"
            )
        with _checks.collected_warnings():  # they came with the result
            measurement = measurement_of(screened(scan, self.settings))
        parts = [part for _, part in residual_slabs(measurement, self.settings, volume)]
        return np.concatenate(parts).reshape(self.image.shape)

    def _repr_html_(self) -> str:
        from ..plots.summary import summary_html

        facts = {
            "image": " × ".join(map(str, self.image.shape)),
            "views": self.geometry.views,
            "iterations": self.iterations,
            "stop reason": self.stop_reason,
            "seconds": float(self.seconds),
        } | ({} if self.misfit is None else {"misfit": self.misfit})
        return summary_html(self._repr_png_(), facts | storable(self.settings), self.notes)

    def _repr_png_(self) -> bytes:
        from ..plots.summary import summary_png

        return summary_png(self.image, self.settings["method"])


def geometry_of_region(geometry: Geometry, roi: str | None) -> Geometry:
    if roi is None:
        return geometry
    rays, grid = unpacked(geometry)
    return packed(rays, grid.box(*region_of_interest.ranges(roi, grid)))


def lost_notes(outcome: Outcome, footprint: Footprint, settings: Mapping[str, Any]) -> tuple[str, ...]:
    """`footprint` is that of the whole scan, of which the outcome may be a slab."""
    grid = footprint.grid.box(*region_of_interest.ranges(settings.get("roi"), footprint.grid))
    return () if outcome.lost is None else outcome.lost.notes(grid, footprint.is_volume)


def result_of(outcome: Outcome, scan: Scan, settings: Mapping[str, Any]) -> Reconstruction:
    """An outcome as the user sees it: a single sinogram gives an image."""
    lost = lost_notes(outcome, unpacked(scan.geometry, scan.rows), settings)
    return Reconstruction(
        outcome.volume if scan.sinogram.ndim == 3 else outcome.volume[0],
        len(outcome.history),
        outcome.stop_reason,
        outcome.seconds,
        outcome.history,
        dict(settings),
        geometry_of_region(scan.geometry, settings.get("roi")),
        (outcome.notes or scan.notes) + lost,
        outcome.misfit,
    )


def as_scan(sinogram: ArrayLike | Scan, geometry: Geometry | None, ray_weights: ArrayLike | None = None) -> Scan:
    if not isinstance(sinogram, Scan):
        if geometry is None:
            raise TypeError(
                "geometry is missing: give the angles as ctl0.ParallelBeam(angles_deg=..., bins=...), "
                "or pass a Scan from ctl0.load(path)"
            )
        return Scan(sinogram, geometry, ray_weights=ray_weights)
    if geometry is None and ray_weights is None:
        return sinogram
    weights = sinogram.ray_weights if ray_weights is None else ray_weights
    scan = Scan(sinogram.sinogram, geometry or sinogram.geometry, ray_weights=weights, notes=sinogram.notes)
    return unchecked_scan(scan.sinogram, scan.geometry, scan.ray_weights, scan.notes, is_screened(sinogram))
