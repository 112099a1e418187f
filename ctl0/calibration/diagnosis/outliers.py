"""Rays and views that the others contradict: zingers, bright spots, and frames of something else.

A bead or a wire makes spikes too, but all views agree on where it is. So a quick look for lone spikes and odd
views only raises a suspicion, and a pilot reconstruction decides. Most sound scans need none.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy import ndimage

from ..._checks import Array
from ..._kernels.ranks import median
from ..._kernels.spikes import find_echoes, noise_by_level, spread
from ..._kernels.windows import MEDIAN_WINDOW, column_medians, plain, running_mean, running_median
from ...geometry.footprint import Footprint
from ...geometry.rays import Rays
from ...noise import MEDIAN_OF_NORMAL
from ...scans.gaps import fill_gaps
from ...scans.scan import Scan, is_screened, measurement_of, unchecked_scan
from ..row_threads import for_each_row
from .held_out import Pilots, error_share, spare_views
from .pilot import MOST_WORK, Pilot, Sinogram, can_compare_views, fit

_SURE_WITHOUT_PILOT = 3  # bins; if details move less from view to view, a lone spike needs no pilot
_HARMLESS = 1e-4  # of the rays; masking so few does no harm, even if they are sound
_ROUNDS = 2  # very bad views hide others
_MOST_OUTLIERS = 0.1  # of the rays; more are no outliers, but a fault of the whole scan
_PLAIN_SPIKE = 0.15  # of the range of the values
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
    if not (outliers := _of_stack(stack, weights, measurement.footprint, most_work)):
        return scan
    stack, weights, shape = stack.copy(), weights.copy(), scan.sinogram.shape
    notes = scan.notes + tuple(_mask(outliers, stack, weights, rays))
    return unchecked_scan(stack.reshape(shape), scan.geometry, weights.reshape(shape), notes, screened=True)


_MOST_LISTED = 8


def mask_outliers(stack: Array, weights: Array, footprint: Footprint) -> list[str]:
    """Give the outliers of a stack (view, row, bin) no weight and interpolate them, in place. Return notes."""
    return _mask(_of_stack(stack, weights, footprint), stack, weights, footprint.rays)


def _of_stack(
    stack: Array, weights: Array, footprint: Footprint, most_work: float = MOST_WORK
) -> dict[int, Array]:
    """Return the marks (view, bin) of each row that has outliers, packed into bits."""
    views, rows, bins = stack.shape

    def of_plane(row: int) -> Array:
        return find_outliers(_row_of(stack, weights, row, footprint.rays), most_work)

    of_row = _cone_search(stack, weights, footprint) if footprint.rays.crosses_slices else of_plane
    found = for_each_row(lambda row: np.packbits(of_row(row), axis=1), range(rows), views * bins)
    return {row: bits for row, bits in enumerate(found) if bits.any()}


def _row_of(stack: Array, weights: Array, row: int, rays: Rays) -> Sinogram:
    return Sinogram(plain(stack[:, row]), plain(weights[:, row]), rays.in_plane(row))


def _cone_search(stack: Array, weights: Array, footprint: Footprint) -> Callable[[int], Array]:
    """Return what marks the outliers of a row.

    In a cone a real bead changes its row from view to view, so within one row it looks like a zinger.
    A spike therefore counts as an outlier only if the neighbouring views show none in the rows nearby either.
    """
    cone, (views, rows, bins) = footprint.rays, stack.shape
    bad_views, rays = np.zeros((views, bins), bool), cone.in_plane(rows / 2)
    if not can_compare_views(rays):
        return lambda _: bad_views
    values, weight = for_each_row(lambda part: part.mean(axis=1), (stack, weights), stack.size)
    if _odd_views(whole := Sinogram(values, weight, rays)).any():
        bad_views[find_outliers(whole).all(axis=1)] = True
    step = _usual_step(rays)

    def of_row(row: int) -> Array:
        data = _row_of(stack, weights, row, cone)
        if bad_views.any():
            data = dataclasses.replace(data, weights=data.weights * ~bad_views)
        if not (is_used := data.weights > 0).any():
            return bad_views
        rise = math.ceil(step * footprint.rise(row) * footprint.rows_per_slice / 2) + 1
        nearby = [
            stack[:, other] for other in range(max(row - rise, 0), min(row + rise + 1, rows)) if other != row
        ]
        noise, spikes = _ray_noise(data), _spikes(data.values)
        lone = _lone(spikes, noise, rays, nearby)
        bad = _with_rims(lone, spikes, noise) & is_used
        if bad.any() and not _has_close_views(rays):
            bad &= _outliers(data, spikes, noise, MOST_WORK)
        return bad | bad_views

    return of_row


def _mask(outliers: dict[int, Array], stack: Array, weights: Array, rays: Rays) -> list[str]:
    def mask_row(row: int) -> tuple[Array, int]:
        marked = np.unpackbits(outliers[row], axis=1, count=rays.bins).view(bool)
        weights[:, row][marked] = 0
        fill_gaps(stack[:, row, None], marked[:, None], rays.angles_rad)
        whole = np.flatnonzero(marked.all(axis=1))
        return whole, int(np.count_nonzero(marked)) - len(whole) * rays.bins

    masked, notes = for_each_row(mask_row, list(outliers), rays.views * rays.bins), []
    if views := sorted({view for whole, _ in masked for view in whole.tolist()}):
        listed = " ".join(map(str, views[:_MOST_LISTED])) + " …" * (len(views) > _MOST_LISTED)
        notes.append(f"masked {len(views)} bad views, which the others contradict (counted from 0: {listed})")
    if count := sum(count for _, count in masked):
        notes.append(f"masked {count} of {stack.size} rays as outliers, such as zingers or bright spots")
    return notes


def find_outliers(data: Sinogram, most_work: float = MOST_WORK) -> Array:
    """Mark the outliers of one sinogram. A bad view is marked whole."""
    if not data.can_compare_views:
        return np.zeros(data.values.shape, bool)
    return _outliers(data, _spikes(data.values), _ray_noise(data), most_work)


def _outliers(data: Sinogram, spikes: Array, noise: Array, most_work: float) -> Array:
    rays, found, is_used = data.rays, np.zeros(spikes.shape, bool), data.weights > 0
    lone, has_odd_views = _lone(spikes, noise, rays) & is_used, _odd_views(data).any()
    if not (lone.any() or has_odd_views):
        return found
    is_harmless = np.count_nonzero(lone) < _HARMLESS * lone.size
    if lone.size * rays.bins > most_work and (is_harmless or _has_close_views(rays)):
        # A pilot of all bins would take longer than the reconstruction. Bad views show in fewer bins too.
        if has_odd_views:
            found[find_outliers(data.binned(data.affordable_binning)).all(axis=1)] = True
        return found | _with_rims(lone, spikes, noise) & is_used
    pilot = fit(_without(data, found))
    for _ in range(_ROUNDS):  # bad views spoil a pilot, so they go first
        if not (views := _bad_views(pilot)).any():
            break
        found[views] = True
        pilot = fit(_without(data, found))
    if (bad := _bad_rays(data, pilot, noise)).any():
        # A large outlier draws a streak that half explains it, and puts the blame on other rays.
        bad = _bad_rays(data, fit(_without(data, found | bad | lone)), noise)
    return found | bad if bad.any() and _do_they_hinder(data, found, bad) else found


def _do_they_hinder(data: Sinogram, bad_views: Array, suspects: Array) -> bool:
    """A crack seen edge-on is a lone spike too. But it helps to predict other views, and an outlier hinders."""
    held_out = spare_views(data.rays, bad_views.min(axis=1) == 0, suspects.sum(axis=1))
    before, after = (_without(data, bad_views | marks) for marks in (suspects & held_out[:, None], suspects))
    pilots = Pilots(after.binned(factor := data.affordable_binning).measurement, held_out=held_out)
    masked, kept = pilots.trial({}), Pilots(before.binned(factor).measurement, pilots).trial({})
    # One ray hardly moves a whole pilot, so the views need not agree on a spike that is plain to see.
    is_plain = np.abs(before.values - after.values).max() > _PLAIN_SPIKE * np.ptp(after.values)
    return masked.held_out_error < kept.held_out_error if is_plain else error_share(masked, kept) < 1


def _without(data: Sinogram, left_out: Array) -> Sinogram:
    inpainted = data.values.astype(np.float64)
    fill_gaps(inpainted[:, None], left_out[:, None], data.rays.angles_rad)
    # A bright spot has many counts, and so a large weight, which it must not bring to its own pilot.
    weights = np.where(left_out | (data.weights == 0), 0, running_median(data.weights))
    return Sinogram(inpainted, weights if weights.any() else data.weights, data.rays)


def lone_spikes(data: Sinogram) -> Array:
    """Mark the spikes that no neighbouring view shows. This needs no centre, but may take a real detail too."""
    if not can_compare_views(data.rays):
        return np.zeros(data.values.shape, bool)
    return _lone(_spikes(data.values), _ray_noise(data), data.rays)


def without_plain_outliers(data: Sinogram) -> Sinogram:
    """Inpaint `lone_spikes`, and mask the few views that are unlike their neighbours."""
    if not can_compare_views(data.rays):
        return data
    spikes = _spikes(data.values)
    lone, odd = _lone(spikes, _ray_noise(data), data.rays), _odd_views(data)
    odd = odd if odd.mean() < _MOST_OUTLIERS else odd_totals(data.values, data.rays)
    if not (lone.any() or odd.any()):
        return data
    sinogram = data.values - spikes * lone
    weights = np.where(lone, np.minimum(running_median(data.weights), data.weights), data.weights) * ~odd[:, None]
    fill_gaps(
        sinogram[:, None], np.broadcast_to(odd[:, None, None], sinogram[:, None].shape), data.rays.angles_rad
    )
    return Sinogram(sinogram, weights, data.rays)


def _spikes(values: Array) -> Array:
    """A spot of up to half the median's window stands out of it."""
    usual = running_median(values)
    return np.subtract(values, usual, out=usual)


_LEVELS = 6  # the noise is measured in this many ranges of the line integral
_SAMPLED_RAYS = 20_000  # enough for that
_LEAST_NOISE = 0.002  # of the longest path; a smaller error does no harm, however clean the data
_LEAST_WEIGHT = 1e-12  # of the largest
_SAME_LEVEL = 1e-30  # keeps the slope between two ranges finite


def _ray_noise(data: Sinogram, samples: Array | None = None) -> Array:
    """Each ray's standard deviation, from `samples` of the noise or else from the views' second differences.

    It is measured by level, since photon noise may come without weights.
    """
    level = running_mean(data.values, MEDIAN_WINDOW)
    # Weights have any scale, and only their ratios count.
    weights = running_mean(data.weights / (data.weights.max() or 1), MEDIAN_WINDOW).astype(level.dtype, copy=False)
    views = slice(None, None, 1 + level.size // _SAMPLED_RAYS)
    if samples is None:
        sampled = ndimage.convolve1d(data.values[views], np.array([1, -2, 1]) / math.sqrt(6), mode="mirror")
    else:
        sampled = samples[views]
    sizes = np.abs(sampled * np.sqrt(np.maximum(weights[views], _LEAST_WEIGHT))).ravel() / MEDIAN_OF_NORMAL
    levels = level[views].ravel()
    groups = np.array_split(np.argsort(levels), _LEVELS)
    knots = np.array(
        [(levels[each].mean(dtype=np.float64), median(sizes[each]), 0) for each in groups], level.dtype
    )
    run, rise, _ = np.diff(knots, axis=0).T
    np.divide(rise, run, out=knots[:-1, 2], where=run > _SAME_LEVEL * np.abs(rise))
    noise_by_level(level, weights, knots, _LEAST_WEIGHT, _LEAST_NOISE * float(max(level.max(), -level.min())))
    return level


_SUSPECT_SIGMAS = 6
_ECHO = 0.35  # a real detail shows in both neighbouring views with at least this share of its height
_SHARP = 0.75  # a spike that stands this share above the bins beside it is lone even with a like in one view


def _with_rims(lone: Array, spikes: Array, noise: Array) -> Array:
    views, spots = np.flatnonzero(lone.any(axis=1)), lone.copy()
    spots[views] = _grown(lone[views], np.abs(spikes[views]) > _RIM_SIGMAS * noise[views])
    return spots


def _grown(seeds: Array, allowed: Array) -> Array:
    """A spot hangs together along the bins."""
    spread(spots := np.array(seeds, order="C"), np.ascontiguousarray(allowed))
    return spots


def _has_close_views(rays: Rays) -> bool:
    return _usual_step(rays) * rays.bins / 2 < _SURE_WITHOUT_PILOT


def _usual_step(rays: Rays) -> float:
    return float(np.quantile(np.diff(np.sort(rays.angles_rad % (2 * math.pi))), 0.75))


def _reach(rays: Rays) -> int:
    """How far a detail moves from view to view."""
    return min(math.ceil(_usual_step(rays) * rays.bins / 2) + 2, rays.bins)


def _neighbours(rays: Rays) -> Array:
    """The views before and after each by their angles, as (view, 2)."""
    order = np.argsort(rays.angles_rad % (2 * math.pi), kind="stable")
    around, beside = np.pad(order, 1, "reflect"), np.empty((len(order), 2), np.intp)
    beside[order] = np.column_stack([around[:-2], around[2:]])
    return beside


def _lone(spikes: Array, noise: Array, rays: Rays, nearby: Sequence[Array] = ()) -> Array:
    """Mark the spikes that are too high for noise, and have no like in the views before and after.

    `nearby` are the line integrals of the other rows in which a like may lie.
    """
    size = np.abs(spikes)
    lone = np.divide(size, _SUSPECT_SIGMAS, out=size) > noise
    if not lone.any():
        return lone
    beside, reach = _neighbours(rays), _reach(rays)
    views, bins = np.divmod(np.flatnonzero(lone), rays.bins)
    left, height, right = (spikes[views, (bins + k).clip(0, rays.bins - 1)].astype(np.float64) for k in (-1, 0, 1))
    is_sharp = np.abs(height - (left + right) / 2) > _SHARP * np.abs(height)
    echoes = np.zeros((len(bins), 2), bool)
    find_echoes(spikes, beside[views], bins, _ECHO * height, reach, echoes)
    for values in nearby:  # few suspects are left, so only the views beside them are filtered
        if not len(unsure := np.flatnonzero(echoes.sum(axis=1) <= is_sharp)):
            break
        wanted, places = np.unique(beside[views[unsure]].ravel(), return_inverse=True)
        found = echoes[unsure]
        find_echoes(
            _spikes(values[wanted]), places.reshape(-1, 2), bins[unsure], _ECHO * height[unsure], reach, found
        )
        echoes[unsure] = found
    lone[views, bins] = echoes.sum(axis=1) <= is_sharp
    return lone


_NEIGHBOURS = 9  # views, whose median a view is compared with
_ODD_SPREADS = 5  # a view is odd if it is off by this many times what is usual,
_ODD_SHARE = 0.04  # and by this share of the signal besides
_HALF = 0.5  # a long run of bad views fools the running median, but not a total that is off by this share
_COLUMNS = 32  # shapes are compared at this resolution


def _from_running_median(values: Array, rays: Rays) -> Array:
    order, usual = np.argsort(rays.angles_rad % (2 * math.pi), kind="stable"), np.empty_like(values)
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(order, _NEIGHBOURS // 2, "reflect"), len(order))
    usual[order] = column_medians(values[windows].reshape(_NEIGHBOURS, -1)).reshape(values.shape)
    return values - usual


def odd_totals(values: Array, rays: Rays) -> Array:
    totals = values.sum(axis=1, dtype=np.float64)
    off, usual = np.abs(_from_running_median(totals, rays)), float(np.median(totals))
    limit = _ODD_SPREADS * np.median(np.abs(np.diff(totals))) + _ODD_SHARE * abs(usual)
    scatter = np.median(np.abs(totals - usual))
    return (off > limit) | (np.abs(totals - usual) > _HALF * abs(usual) + _ODD_SPREADS * scatter)


def _odd_views(data: Sinogram) -> Array:
    coarse = np.add.reduceat(data.values, np.arange(0, data.rays.bins, 1 + data.rays.bins // _COLUMNS), 1)
    off = np.linalg.norm(_from_running_median(coarse.astype(np.float64), data.rays), axis=1)
    limit = _ODD_SPREADS * np.median(off) + _ODD_SHARE * np.median(
        np.linalg.norm(coarse.astype(np.float64), axis=1)
    )
    odd = (off > limit) | odd_totals(data.values, data.rays)
    odd[odd] = data.weights[odd].any(axis=1)
    return odd


_BAD_SPREADS = 3  # a bad view fits this many times worse than the usual one, and than the noise
_BAD_SHARE = 0.02  # and misses by this share of the signal
_WORST_SHARE = 0.3  # a view that fits far better than the worst may only suffer from that one


def _bad_views(pilot: Pilot) -> Array:
    weights = pilot.data.weights
    used = weights.any(axis=1)
    # A running median leaves spots to `_bad_rays`.
    squares = weights * running_median(pilot.residual) ** 2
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


def _on_a_track(suspects: Array, off: Array, data: Sinogram) -> Array:
    """Mark the spots that lie in line with their likes in the views before and after, as a crack's do."""
    spikes, rays, tracked = _spikes(data.values), data.rays, np.zeros_like(suspects)
    views, bins = np.nonzero(suspects)
    heights, moves = off[views, bins, None], np.arange(-_reach(rays), _reach(rays) + 0.5, 0.5)
    before, after = (
        spikes[view[:, None], (bins[:, None] + np.ceil(sign * moves).astype(int)).clip(0, rays.bins - 1)] * heights
        for view, sign in zip(_neighbours(rays)[views].T, (-1, 1), strict=True)
    )
    tracked[views, bins] = (np.minimum(before, after) > _ECHO * heights**2).any(axis=1)
    # All of a spot goes with its highest ray.
    is_peak = np.abs(off) >= ndimage.maximum_filter1d(np.abs(off) * suspects, MEDIAN_WINDOW)
    return _grown(tracked & is_peak, suspects)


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
        bad |= _grown(side & (excess > _OUTLIER_SIGMAS), side & (excess > _RIM_SIGMAS))
    bad &= ~_on_a_track(bad, off, data)
    bad &= (data.weights > 0) & pilot.data.weights.any(axis=1, keepdims=True)
    if pilot.is_cut_off:  # a dense rim that just enters the detector is seen by no other view
        bad[:, [0, -1]] &= data.values[:, [0, -1]] < predicted[:, [0, -1]]
    return bad & (bad.mean() <= _MOST_OUTLIERS)
