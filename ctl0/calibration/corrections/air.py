"""The air at the edges of the detector, which shows what kind of data a file holds and where its zero lies.

The limits here are shares of the depth, which is the step from the air to the thickest part of the object,
or numbers of standard deviations of the noise (SIGMAS).
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..._checks import Array
from ..._kernels.ranks import median, quantile
from ...noise import noise_level
from ...scans.symptoms import MIN_BINS_WITH_AIR

RANGE_QUANTILES = (0.01, 0.99)  # the range of a sinogram's values, without outliers


_MAX_AIR_SHARE = 0.5  # of the depth; a higher level may be a wide, even medium, not air
_LEVEL_RISE = 0.008  # of the level; a round medium would rise by more than this towards the middle
_CLEAR_VIEWS = 0.25  # the share of the views in which an edge must see air
_SAME_LEVEL = 0.05  # of the depth; values closer than this are the same air, not the object
_ALWAYS_CLEAR_SIGMAS = 6  # noise alone should not lift even the highest of all views this far


@dataclass(frozen=True, eq=False)
class Edge:
    """An edge of the detector that sees air in a quarter of the views or more."""

    level: float
    by_view: Array  # the value at this edge
    noise: float  # of one value in `by_view`
    depth: float  # from the air to the thickest part of the object
    rise: float  # the most that the values may rise over the first 4% of the detector

    @property
    def is_plausible(self) -> bool:
        """Whether this is air, not a wide, even medium. Only for values whose air should be near 0."""
        return self.level < _MAX_AIR_SHARE * self.depth or self.rise < _LEVEL_RISE * self.level

    @property
    def is_level(self) -> bool:
        """Whether the clearest views agree. Where an object is merely thinnest, they do not."""
        lowest, clear = np.quantile(self.by_view, (_LOWEST_QUANTILE, _CLEAR_VIEWS))
        return bool(clear - lowest < _SAME_AIR_SIGMAS * self.noise + _EDGES_AGREE * self.depth)

    @property
    def always_clear(self) -> bool:
        """Whether the object stays away from this edge in every view."""
        return bool(
            self.by_view.max() - np.quantile(self.by_view, _CLEAR_VIEWS)
            < _SAME_LEVEL * self.depth + _ALWAYS_CLEAR_SIGMAS * self.noise
        )


_BANDS = 25  # an edge is judged in bands, of which this many span the detector
_SAMPLED_VIEWS = 128  # bounds the work of finding the lowest and the highest values
_LOWEST_QUANTILE = 0.01  # in place of the minimum, which a bad pixel would set
_LOWEST_SIGMAS = 2  # noise puts that quantile about this far below the true level
_HIGHEST_QUANTILE = 0.999  # in place of the maximum; high enough to catch a thin object
_HIGHEST_SIGMAS = 3.5  # noise puts that quantile about this far above the true level
_STEEP_RISE = 0.1  # of the depth; a rise this large within two bands is the object's outline
_STEEP_QUANTILE = 0.25  # the rise must show in all but this share of the views
_THIN_BAND = 4  # a band is divided by this to look for a thin margin of air
_THINNEST_BAND = 16  # and then by this


def find_edges(attenuation: Array) -> tuple[Edge | None, Edge | None]:
    """Look for air at both edges of a finite (view, bin) array in which air is lowest.

    Air is flat and low. An object that covers an edge either slopes there, or is thinner somewhere else.
    """
    bins = attenuation.shape[1]
    if bins < MIN_BINS_WITH_AIR:
        return None, None
    width = max(2, bins // _BANDS)
    sample = attenuation[:: 1 + len(attenuation) // _SAMPLED_VIEWS]
    blocks = median(sample[:, : bins - bins % width].reshape(len(sample), -1, width), axis=2)
    noise = noise_level(sample, order=2)
    lowest = float(np.quantile(blocks, _LOWEST_QUANTILE)) + _LOWEST_SIGMAS * noise / width**0.5
    depth = max(
        float(quantile(sample, _HIGHEST_QUANTILE)) - _HIGHEST_SIGMAS * noise - lowest,
        float(np.ptp(blocks.mean(axis=0))),
    )

    def edge(side: Array) -> Edge | None:
        # A thin margin of air counts only if the object rises steeply right behind it.
        steep = np.quantile(side[:, 2 * width] - side[:, 0], _STEEP_QUANTILE) > _STEEP_RISE * depth + noise
        widths = (width, 1 + width // _THIN_BAND, 1 + width // _THINNEST_BAND) if steep else (width,)
        return next(filter(None, (_edge(side, band, lowest, depth) for band in widths)), None)

    return edge(attenuation), edge(attenuation[:, ::-1])


_MIN_NOISE_BINS = 4  # a second difference needs a few bins to show the noise
_MIN_PROFILE_BINS = 8  # the same for the mean of the views, which is a single line
_NARROW_BAND = 3  # in fewer bins than this, the object's slope would count as noise
_MEDIAN_NOISE = 1.25  # a median is about this much noisier than a mean
_MEDIAN_GAP_NOISE = 1.8  # and the difference of two medians √2 times that
_SAME_AIR_SIGMAS = 5  # two readings of the same air differ by less than this
_MAX_GAIN_NOISE = 0.013  # of the depth; more unevenness is the object's detail, not the pixels' gains
_MEAN_RISE_SIGMAS = 1.5  # what noise adds to that limit after averaging over the views
_FLAT_RISE = 0.005  # of the depth; air rises less than this from one band to the next
_FLAT_SIGMAS = 3  # what uneven gains may add to the rise
_MAX_NOISY_RISE = 0.04  # of the depth; noise never excuses more, or a noisy object would pass for air
_VIEW_RISE = 0.03  # of the depth; limits rises and falls in single views, which could cancel in the mean
_VIEW_RISE_SIGMAS = 2  # what the noise of one view may add to that
_NEAR_LOWEST = 0.1  # of the depth; a flat edge further above the lowest value lies inside the object
_RISE_SIGMAS = 2  # a rise beyond this is taken as real


def _edge(side: Array, width: int, lowest: float, depth: float) -> Edge | None:
    """Return the left edge of `side` if its first two bands of `width` bins look like air."""
    bins = side.shape[1]
    outer, inner = median(side[:, :width], axis=1), median(side[:, width : 2 * width], axis=1)
    ray_noise = noise_level(side[:, : max(2 * width, _MIN_NOISE_BINS)], order=2)
    if width < _NARROW_BAND:
        ray_noise = min(ray_noise, noise_level(side[:, :2].T, order=2))
    noise = _MEDIAN_NOISE * ray_noise / width**0.5
    clear = outer + inner <= np.quantile(outer + inner, _CLEAR_VIEWS) + _SAME_AIR_SIGMAS * noise
    profile, rise = side.mean(axis=0, dtype=np.float64, where=clear[:, None]), (inner - outer)[clear]
    level = float(outer[clear].mean())
    # Uneven pixel gains do not average out over the views.
    wiggle = max(
        noise_level(profile[: max(3 * width, _MIN_PROFILE_BINS)], order=2), ray_noise / clear.sum() ** 0.5
    )
    rise_noise = min(
        _MEDIAN_GAP_NOISE * wiggle / width**0.5,
        _MAX_GAIN_NOISE * depth + _MEAN_RISE_SIGMAS * noise / clear.sum() ** 0.5,
    )
    flat_on_average = rise.mean() <= _FLAT_RISE * depth + min(_FLAT_SIGMAS * rise_noise, _MAX_NOISY_RISE * depth)
    flat_in_each_view = (
        np.abs(rise).mean() <= _VIEW_RISE * depth + _VIEW_RISE_SIGMAS * noise + _FLAT_SIGMAS * rise_noise
    )
    is_low = level <= lowest + _NEAR_LOWEST * depth + noise
    if not (flat_on_average and flat_in_each_view and is_low):
        return None
    # The beam often dims at its rim, so the level comes from all the air up to the object.
    band = np.median(profile[: bins - bins % width].reshape(-1, width), axis=1)
    reach = max(1, int(np.argmax(np.append(band, np.inf) > level + _RISE_SIGMAS * rise_noise)))
    return Edge(
        float(np.median(profile[: reach * width])), outer, noise, depth, rise.mean() + _RISE_SIGMAS * rise_noise
    )


def air_level(edges: Iterable[Edge | None]) -> float | None:
    """Return the level of the air. Where the edges differ by much, the higher one is not air."""
    found = [edge for edge in edges if edge]
    if not found:
        return None
    lowest = min(edge.level for edge in found)
    return float(np.mean([edge.level for edge in found if edge.level <= lowest + _SAME_LEVEL * edge.depth]))


_ONLY_NOISE = 1.5  # values that vary by less than this many times their noise show nothing else


def row_air_level(attenuation: Array) -> float | None:
    """Return the air level of a row that holds an object, or nothing but air."""
    profile = attenuation.mean(axis=0)
    if profile.std() <= _ONLY_NOISE * noise_level(profile, order=2):
        return float(np.median(profile))
    return air_level(find_edges(attenuation))


_DRIFT_BASE_QUANTILE = 0.125  # the middle of the views that are sure to see air
_EDGES_AGREE = 0.02  # of the depth; if the edges change by more than this apart, the object covers one
_MIN_DRIFT = 1e-3  # of the depth; less is not worth correcting
_DRIFT_LEAVES = 0.7  # taking true drift away leaves less than this of the spread of the views' totals


def beam_drift(attenuation: Array, edges: Iterable[Edge | None]) -> Array | None:
    """Return how far the air of each view lies above its level, if the beam's strength changes.

    The evidence is that taking this away evens out the views' totals. An object that reaches the edge
    in some views does the opposite.
    """
    found = [edge for edge in edges if edge]
    if not found:
        return None
    noise = max(edge.noise for edge in found)
    changes = np.array([edge.by_view - np.quantile(edge.by_view, _DRIFT_BASE_QUANTILE) for edge in found])
    drift = np.where(
        np.ptp(changes, axis=0) < _EDGES_AGREE * found[0].depth + _SAME_AIR_SIGMAS * noise,
        changes.mean(0),
        changes.min(0),
    )
    totals = attenuation.mean(axis=1)
    stands_out = drift.std() > _ONLY_NOISE * noise + _MIN_DRIFT * found[0].depth
    if stands_out and (totals - drift).std() < _DRIFT_LEAVES * totals.std():
        return drift - np.median(drift)
    return None
