"""Filtered back-projection for a helix and for laminography.

On a closed orbit it is FDK's formula, which holds at any height above the source's circle. On a helix each view
takes a share W of a voxel, among all views that see it along one line from above. That differs from voxel to
voxel, so it comes after the ramp filter, and its change along the orbit brings a second term::

    f = ∫ W · R·D/U² · ramp(g) dφ − ∫ hilbert(g) / (2π²·U) dW

R is the orbit's radius, and D and U are the depths of the detector and the voxel. g is the data times the cosine
of each ray's angle to the central one. This is exact for an object that does not change along the axis.
"""

import math

import numpy as np

from .. import _checks
from .._checks import Array
from .._kernels.redundancy import back_project_weighted
from .._kernels.threads import fft_workers, in_parallel
from ..geometry.footprint import SPARE_ARC, split
from ..geometry.grid import Grid
from ..geometry.orbit import Orbit, orbit_of
from ..geometry.vector_rays import VectorRays, unit
from .view_filter import FILTERS, ramp_kernel

_RAYS_AT_ONCE = 2**20
_END_BINS = 4  # whose mean is continued past the detector
_NS_PER_VOXEL = 3.0  # and view


def weighted_fbp(data: Array, rays: VectorRays, grid: Grid, filter: str) -> Array:
    orbit, margin = orbit_of(rays), rays.bins // 2 + 1
    order = np.argsort(orbit.angles_rad, kind="stable")
    angles, arcs = orbit.angles_rad[order], orbit.arcs[order]
    edges = np.concatenate([angles[:1] - arcs[0] / 2, (angles[1:] + angles[:-1]) / 2, angles[-1:] + arcs[-1] / 2])
    fade = min(SPARE_ARC, (edges[-1] - edges[0]) / 4)
    helix = tuple(map(float, (orbit.radius, orbit.height, orbit.rise, *orbit.window, edges[0], edges[-1], fade)))
    matrices = rays.select_bins(range(-margin, rays.bins + margin)).matrices
    columns, z = np.zeros((*grid.shape[1:], grid.slices), data.dtype), grid.box(range(grid.slices + 1)).z
    for part in split(range(rays.views), max(1, _RAYS_AT_ONCE // data[0].size)):
        views = order[part.start : part.stop]
        own = orbit._replace(angles_rad=orbit.angles_rad[views], arcs=orbit.arcs[views])
        strips = _filtered(data[views], rays.select_views(views), own, filter, margin)
        between = edges[:0] if orbit.is_closed else edges[part.start : part.stop + 1]
        arguments = strips, matrices[views], between, helix, grid.x, grid.y, z, columns
        in_parallel(
            back_project_weighted,
            len(columns),
            *arguments,
            cost_ns=_NS_PER_VOXEL * len(views) * columns.size,
            shares_each=4,
        )
    return np.ascontiguousarray(columns.transpose(2, 0, 1))


def _filtered(data: Array, rays: VectorRays, orbit: Orbit, filter: str, margin: int) -> Array:
    """Both terms as (view, bin, row, 2), with so many more bins to each side, and with their constant factors."""
    from scipy import fft

    source, middle, along_bins, along_rows = rays.vectors.swapaxes(0, 1)
    onwards = np.stack([np.cos(orbit.angles_rad), np.sin(orbit.angles_rad), np.zeros(rays.views)], axis=1)
    width, depth = (along_bins * onwards).sum(axis=1), np.ones(rays.views)
    if not rays.parallel:
        normal = unit(np.cross(along_bins, along_rows))
        depth = np.abs((normal * (middle - source)).sum(axis=1))
        central = unit(normal - (normal * onwards).sum(axis=1, keepdims=True) * onwards)
        cosines = np.abs(rays.through(*np.indices(rays.shape[1:]))[1] @ central[:, :, None])
        data = data * cosines.reshape(rays.shape).astype(data.dtype)
        width = np.copysign(np.linalg.norm(along_bins, axis=1), width)

    # A view that is cut off fades out. Left as it is, it would draw a bright rim.
    fall = (np.cos(np.linspace(0, math.pi / 2, margin + 1)[1:]) ** 2).astype(data.dtype)
    first, last = (ends.mean(axis=2, keepdims=True) for ends in (data[..., :_END_BINS], data[..., -_END_BINS:]))
    wide = np.concatenate([first * fall[::-1], data, last * fall], axis=2)
    length, workers = fft.next_fast_len(2 * wide.shape[2], real=True), fft_workers(2 * wide.size)
    spectrum = fft.rfft(wide, length, workers=workers)
    spectrum *= FILTERS[_checks.choice("filter", filter, FILTERS)](fft.rfftfreq(length))

    ramp, lag = ramp_kernel(length, rays), fft.fftfreq(length, 1 / length).round()
    terms = [(ramp, orbit.arcs * orbit.radius / depth / np.abs(width))]
    if not orbit.is_closed:
        terms.append((np.where(lag % 2, -lag * ramp, 0), np.sign(width) / depth))  # 2 / lag, over 2π²
    strips = np.zeros((rays.views, wide.shape[2], max(rays.rows, 2), 2), data.dtype)
    for index, (kernel, factors) in enumerate(terms):
        response = (fft.rfft(kernel) * factors[:, None, None]).astype(spectrum.dtype)
        strips[..., index] = fft.irfft(spectrum * response, length, workers=workers)[
            ..., : wide.shape[2]
        ].swapaxes(1, 2)
    return strips
