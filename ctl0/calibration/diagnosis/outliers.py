"""Rays and views that the others contradict: zingers, bright spots, and frames of something else.

A bead or a wire makes spikes too, but all views agree on where it is. So a quick look for lone spikes and odd
views only raises a suspicion, and a pilot reconstruction decides. Most sound scans need none.
"""

import dataclasses
import math

import numpy as np
from scipy import ndimage

from ..._checks import Array
from ...geometry.footprint import Footprint
from ...geometry.rays import Rays
from ...noise import MEDIAN_OF_NORMAL
from ...scans.gaps import fill_gaps
from ...scans.scan import Scan, is_screened, measurement_of, unchecked_scan
from .pilot import MOST_WORK, Pilot, Sinogram, can_compare_views, fit

_WINDOW = 11  # bins; a spot of up to half this width stands out of their median
_ALONG_BINS = [[0, 0, 0], [1, 1, 1], [0, 0, 0]]  # the neighbours through which a spot hangs together
_SURE_WITHOUT_PILOT = 3  # bins; if details move less from view to view, a lone spike needs no pilot
_HARMLESS = 1e-4  # of the rays; masking so few does no harm, even if they are sound
_ROUNDS = 2  # very bad views hide others
_MOST_OUTLIERS = 0.1  # of the rays; more are no outliers, but a fault of the whole scan
_MOST_BAD_VIEWS = 0.3  # likewise of the views


def without_outliers(scan: Scan, most_work: float = MOST_WORK) -> Scan:
    """Return the scan with its outliers masked and a note of them, or else the scan itself.

    Where a pilot would take more than `most_work` pixels times views, plain cases are decided without one.
    """
    if is_screened(scan):
        return scan
    measurement = measurement_of(scan)
    stack, rays = measurement.data, measurement.rays
    weights = (
        np.broadcast_to(stack.dtype.type(1), stack.shape) if measurement.weights is None else measurement.weights
    )
    if not (outliers := _of_stack(stack, weights, measurement.footprint, most_work)).any():
        return scan
    stack, weights, shape = stack.copy(), weights.copy(), scan.sinogram.shape
    notes = scan.notes + tuple(_mask(outliers, stack, weights, rays))
    return unchecked_scan(stack.reshape(shape), scan.geometry, weights.reshape(shape), notes, screened=True)


_MOST_LISTED = 8


def mask_outliers(stack: Array, weights: Array, footprint: Footprint) -> list[str]:
    """Give the outliers of a stack (view, row, bin) no weight and interpolate them, in place. Return notes."""
    return _mask(_of_stack(stack, weights, footprint), stack, weights, footprint.rays)


def _of_stack(stack: Array, weights: Array, footprint: Footprint, most_work: float = MOST_WORK) -> Array:
    if footprint.rays.crosses_slices:
        return _of_cone(stack, weights, footprint)
    rows = (
        Sinogram(stack[:, row], weights[:, row], footprint.rays.in_plane(row)) for row in range(stack.shape[1])
    )
    return np.stack([find_outliers(row, most_work) for row in rows], axis=1)


def _of_cone(stack: Array, weights: Array, footprint: Footprint) -> Array:
    """In a cone a real bead changes its row from view to view, so within one row it looks like a zinger.

    A spike therefore counts as an outlier only if the neighbouring views show none in the rows nearby either.
    """
    cone = footprint.rays
    found, rays = np.zeros(stack.shape, bool), cone.in_plane(cone.rows / 2)
    if not (can_compare_views(rays) and weights.any()):
        return found
    whole = Sinogram(stack.mean(axis=1), weights.mean(axis=1), rays)
    if _odd_views(whole).any():
        found[find_outliers(whole).all(axis=1)] = True
    spikes = np.stack([_spikes(stack[:, row]) for row in range(cone.rows)], axis=1)
    for row in np.flatnonzero(weights.any(axis=(0, 2))).tolist():
        data = Sinogram(stack[:, row], weights[:, row] * ~found[:, row], cone.in_plane(row))
        rise = math.ceil(_usual_step(rays) * footprint.rise(row) * footprint.rows_per_slice / 2) + 1
        nearby = spikes[:, max(row - rise, 0) : row + rise + 1]
        if not data.weights.any():
            continue
        noise = _ray_noise(data)
        bad = _with_rims(_lone(spikes[:, row], noise, rays, nearby), spikes[:, row], noise) & (data.weights > 0)
        found[:, row] |= bad & find_outliers(data) if bad.any() and not _has_close_views(rays) else bad
    return found


def _mask(outliers: Array, stack: Array, weights: Array, rays: Rays) -> list[str]:
    weights[outliers] = 0
    fill_gaps(stack, outliers, rays.angles_rad)
    whole = np.asarray(outliers.all(axis=2))
    notes = []
    if len(views := np.flatnonzero(whole.any(axis=1))):
        listed = " ".join(map(str, views[:_MOST_LISTED])) + " …" * (len(views) > _MOST_LISTED)
        notes.append(f"masked {len(views)} bad views, which the others contradict (counted from 0: {listed})")
    if count := np.count_nonzero(outliers[~whole]):
        notes.append(f"masked {count} of {outliers.size} rays as outliers, such as zingers or bright spots")
    return notes


def find_outliers(data: Sinogram, most_work: float = MOST_WORK) -> Array:
    """Mark the outliers of one sinogram. A bad view is marked whole."""
    sinogram, rays = data.values, data.rays
    found = np.zeros(sinogram.shape, bool)
    if not data.can_compare_views:
        return found
    noise = _ray_noise(data)
    lone = _lone(_spikes(sinogram), noise, rays) & (data.weights > 0)
    if not lone.any() and not _odd_views(data).any():
        return found
    if sinogram.size * rays.bins > most_work and (_has_close_views(rays) or lone.mean() < _HARMLESS):
        # A pilot of all bins would take longer than the reconstruction. Bad views show in fewer bins too.
        if _odd_views(data).any():
            found[find_outliers(data.binned(data.affordable_binning)).all(axis=1)] = True
        return found | _with_rims(lone, _spikes(sinogram), noise) & (data.weights > 0)
    pilot = _fit_without(data, found)
    for _ in range(_ROUNDS):  # bad views spoil a pilot, so they go first
        if not (views := _bad_views(pilot)).any():
            break
        found[views] = True
        pilot = _fit_without(data, found)
    if (bad := _bad_rays(data, pilot, noise)).any():
        # A large outlier draws a streak that half explains it, and puts the blame on other rays.
        without = _fit_without(data, found | bad | lone)
        if _are_real_details(pilot, without):
            return found
        bad = _bad_rays(data, without, noise)
    return found | bad


_HELPS = 0.99  # real details lower the error of the other rays to this share,
_MILD = 1.5  # and raise that of all rays by less than this factor


def _are_real_details(pilot: Pilot, without: Pilot) -> bool:
    """A crack seen edge-on is a lone spike too. But it helps to explain the other rays, and an outlier hinders."""
    on_the_others = dataclasses.replace(pilot, data=without.data).error
    return on_the_others < _HELPS * without.error and pilot.error < _MILD * without.error


def _fit_without(data: Sinogram, left_out: Array) -> Pilot:
    inpainted = data.values.astype(np.float64)
    fill_gaps(inpainted[:, None], left_out[:, None], data.rays.angles_rad)
    # A bright spot has many counts, and so a large weight, which it must not bring to its own pilot.
    weights = np.where(left_out | (data.weights == 0), 0, _along_bins(data.weights))
    return fit(Sinogram(inpainted, weights if weights.any() else data.weights, data.rays))


def lone_spikes(data: Sinogram) -> Array:
    """Mark the spikes that no neighbouring view shows. This needs no centre, but may take a real detail too."""
    if not can_compare_views(data.rays):
        return np.zeros(data.values.shape, bool)
    return _lone(_spikes(data.values), _ray_noise(data), data.rays)


def without_plain_outliers(data: Sinogram) -> Sinogram:
    """Inpaint `lone_spikes`, and mask views of a wrong total."""
    if not can_compare_views(data.rays):
        return data
    lone, odd = lone_spikes(data), _odd_totals(data)
    if not (lone.any() or odd.any()):
        return data
    sinogram = data.values - _spikes(data.values) * lone
    weights = np.where(lone, np.minimum(_along_bins(data.weights), data.weights), data.weights) * ~odd[:, None]
    fill_gaps(
        sinogram[:, None], np.broadcast_to(odd[:, None, None], sinogram[:, None].shape), data.rays.angles_rad
    )
    return Sinogram(sinogram, weights, data.rays)


def _along_bins(values: Array) -> Array:
    """The running median of each view. SciPy is many times quicker on one long line."""
    half = _WINDOW // 2
    padded = np.pad(values, ((0, 0), (half, half)), "reflect")
    return ndimage.median_filter(padded.ravel(), _WINDOW).reshape(padded.shape)[:, half:-half]


def _spikes(values: Array) -> Array:
    return values - _along_bins(values)


_LEVELS = 6  # the noise is measured in this many ranges of the line integral
_SAMPLED_RAYS = 20_000  # enough for that
_LEAST_NOISE = 0.002  # of the longest path; a smaller error does no harm, however clean the data


def _ray_noise(data: Sinogram, samples: Array | None = None) -> Array:
    """Each ray's standard deviation, from `samples` of the noise or else from the views' second differences.

    It is measured by level, since photon noise may come without weights.
    """
    level = ndimage.uniform_filter1d(data.values, _WINDOW, axis=1)
    weights = ndimage.uniform_filter1d(data.weights, _WINDOW, axis=1)
    root = np.sqrt(np.maximum(weights, 1e-12 * data.weights.max()))
    if samples is None:
        samples = ndimage.convolve1d(data.values, np.array([1, -2, 1]) / math.sqrt(6), mode="mirror")
    views = slice(None, None, 1 + level.size // _SAMPLED_RAYS)
    sizes, levels = np.abs(samples[views] * root[views]).ravel() / MEDIAN_OF_NORMAL, level[views].ravel()
    groups = np.array_split(np.argsort(levels), _LEVELS)
    by_level = np.interp(
        level, [levels[each].mean() for each in groups], [np.median(sizes[each]) for each in groups]
    )
    return np.maximum(by_level / np.maximum(root, 1e-300), _LEAST_NOISE * np.abs(level).max())


_SUSPECT_SIGMAS = 6
_ECHO = 0.35  # a real detail shows in both neighbouring views with at least this share of its height
_SHARP = 0.75  # a spike that stands this share above the bins beside it is lone even with a like in one view


def _with_rims(lone: Array, spikes: Array, noise: Array) -> Array:
    return ndimage.binary_propagation(lone, _ALONG_BINS, lone | (np.abs(spikes) > _RIM_SIGMAS * noise))


def _has_close_views(rays: Rays) -> bool:
    return _usual_step(rays) * rays.bins / 2 < _SURE_WITHOUT_PILOT


def _usual_step(rays: Rays) -> float:
    return float(np.quantile(np.diff(np.sort(rays.angles_rad % (2 * math.pi))), 0.75))


def _lone(spikes: Array, noise: Array, rays: Rays, nearby: Array | None = None) -> Array:
    """Mark the spikes that are too high for noise, and have no like in the views before and after.

    `nearby` has the spikes (view, row, bin) of all the rows in which a like may lie.
    """
    lone = np.abs(spikes) > _SUSPECT_SIGMAS * noise
    if not lone.any():
        return lone
    order = np.argsort(rays.angles_rad % (2 * math.pi), kind="stable")
    # How far a detail moves from view to view.
    reach = min(math.ceil(_usual_step(rays) * rays.bins / 2) + 2, rays.bins)
    for sign in (1, -1):
        likes = sign * spikes if nearby is None else (sign * nearby).max(axis=1)
        near = np.pad(ndimage.maximum_filter1d(likes[order], 2 * reach + 1), ((1, 1), (0, 0)), "reflect")
        height, weaker, stronger = (
            sign * spikes[order],
            np.minimum(near[:-2], near[2:]),
            np.maximum(near[:-2], near[2:]),
        )
        is_sharp = np.abs(ndimage.convolve1d(spikes[order], [-0.5, 1, -0.5])) > _SHARP * height
        lone[order] &= (height <= 0) | (np.where(is_sharp, weaker, stronger) < _ECHO * height)
    return lone


_NEIGHBOURS = 9  # views, whose median a view is compared with
_ODD_SPREADS = 5  # a view is odd if it is off by this many times what is usual,
_ODD_SHARE = 0.04  # and by this share of the signal besides
_HALF = 0.5  # a long run of bad views fools the running median, but not a total that is off by this share
_COLUMNS = 32  # shapes are compared at this resolution


def _from_running_median(values: Array, rays: Rays) -> Array:
    order, usual = np.argsort(rays.angles_rad % (2 * math.pi), kind="stable"), np.empty_like(values)
    usual[order] = ndimage.median_filter(values[order], _NEIGHBOURS, mode="mirror", axes=0)
    return values - usual


def _odd_totals(data: Sinogram) -> Array:
    totals = data.values.sum(axis=1, dtype=np.float64)
    off, usual = np.abs(_from_running_median(totals, data.rays)), float(np.median(totals))
    limit = _ODD_SPREADS * np.median(np.abs(np.diff(totals))) + _ODD_SHARE * abs(usual)
    spread = np.median(np.abs(totals - usual))
    return (off > limit) | (np.abs(totals - usual) > _HALF * abs(usual) + _ODD_SPREADS * spread)


def _odd_views(data: Sinogram) -> Array:
    coarse = np.add.reduceat(data.values, np.arange(0, data.rays.bins, 1 + data.rays.bins // _COLUMNS), 1)
    off = np.linalg.norm(_from_running_median(coarse.astype(np.float64), data.rays), axis=1)
    limit = _ODD_SPREADS * np.median(off) + _ODD_SHARE * np.median(
        np.linalg.norm(coarse.astype(np.float64), axis=1)
    )
    return ((off > limit) | _odd_totals(data)) & data.weights.any(axis=1)


_BAD_SPREADS = 3  # a bad view fits this many times worse than the usual one, and than the noise
_BAD_SHARE = 0.02  # and misses by this share of the signal
_WORST_SHARE = 0.3  # a view that fits far better than the worst may only suffer from that one


def _bad_views(pilot: Pilot) -> Array:
    weights = pilot.data.weights
    used = weights.any(axis=1)
    # A running median leaves spots to `_bad_rays`.
    squares = weights * _along_bins(pilot.residual) ** 2
    errors = np.sqrt(squares.sum(axis=1) / np.where(used, weights.sum(axis=1), 1))
    noise = pilot.noise * np.sqrt(weights[used].mean() / np.where(used, weights.mean(axis=1), 1))
    limit = _BAD_SPREADS * np.maximum(np.median(errors[used]), noise) + _BAD_SHARE * pilot.predicted.std()
    bad = (errors > limit) & (errors > _WORST_SHARE * errors.max())
    return bad & (bad.mean() <= _MOST_BAD_VIEWS)


_OUTLIER_SIGMAS = 5
_RIM_SIGMAS = 2.5  # a ray beside an outlier belongs to the same spot if it is off by this much
# Where the pilot's own projection has a spike or a slope, pixels cannot fit the data exactly. These shares of
# the two are allowed for.
_SPIKE_ERROR, _SLOPE_ERROR = 0.8, 0.3


def _bad_rays(data: Sinogram, pilot: Pilot, noise: Array) -> Array:
    predicted = pilot.predicted
    # Second differences miss much of a noise that is correlated, and the residual does not.
    noise = np.maximum(noise, _ray_noise(data, _spikes(pilot.residual)))
    # Where nothing fits, no ray is worse than the others.
    noise = np.maximum(noise, np.median(np.abs(pilot.residual)))
    off = _spikes(data.values - predicted)
    bend = np.abs(ndimage.convolve1d(predicted, [-0.5, 1, -0.5], mode="nearest"))
    allowance = _SPIKE_ERROR * bend + _SLOPE_ERROR * np.abs(np.gradient(predicted, axis=1))
    excess = (np.abs(off) - ndimage.maximum_filter1d(allowance, 3)) / noise
    bad = np.zeros(off.shape, bool)
    for side in (off > 0, off < 0):
        bad |= ndimage.binary_propagation(
            side & (excess > _OUTLIER_SIGMAS), _ALONG_BINS, side & (excess > _RIM_SIGMAS)
        )
    bad &= (data.weights > 0) & pilot.data.weights.any(axis=1, keepdims=True)
    if pilot.is_cut_off:  # a dense rim that just enters the detector is seen by no other view
        bad[:, [0, -1]] &= data.values[:, [0, -1]] < predicted[:, [0, -1]]
    return bad & (bad.mean() <= _MOST_OUTLIERS)
