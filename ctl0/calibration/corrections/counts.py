"""From what a detector recorded to line integrals, one row at a time."""

import functools
import itertools
import math
from dataclasses import dataclass

import numpy as np

from ... import _checks
from ..._checks import Array
from ..._kernels.ranks import median, quantile
from ...noise import noise_level
from ...scans.gaps import fill_gaps
from ...scans.options import option
from .air import RANGE_QUANTILES, Edge, air_level, beam_drift, find_edges, row_air_level

_DEAD_SHARE = 0.05  # a pixel that sees less than this of its neighbours' beam is dead
_NEIGHBOURS = 4  # on each side; enough that a few dead pixels do not set the median


def flat_field(
    views: Array, flats: Array, darks: Array, binning: int, mix: Array | None = None, dtype: type = np.float64
) -> tuple[Array, Array]:
    """Return ``(views − dark) / (flat − dark)`` and its denominator, as (view, bin).

    The arguments are (frame, row, bin), and there may be no flats or darks. Their rows, and each
    `binning` neighbouring bins, are pooled before dividing. Dead pixels give NaN. `mix` gives each view
    a flat of its own, as the flats' shares (view, flat).
    """
    with np.errstate(all="ignore"):
        dark = _mean_frame(darks) if len(darks) else 0.0
        signal = np.subtract(views, dark, dtype=dtype)
        beam = np.ones(views.shape[1:])
        if len(flats):
            beam = _mean_frame(flats) - dark
            near = np.lib.stride_tricks.sliding_window_view(
                np.pad(beam, ((0, 0), (_NEIGHBOURS, _NEIGHBOURS)), "reflect"), 2 * _NEIGHBOURS + 1, axis=1
            )
            beam[~(beam > _DEAD_SHARE * np.abs(median(np.nan_to_num(near), axis=2)))] = np.nan
            if mix is not None:
                mixed = np.tensordot(mix.astype(dtype), (flats - dark).astype(dtype), 1)
                beam = np.where(np.isfinite(beam) & (mixed > 0), mixed, np.nan)
        beam = beam.astype(dtype, copy=False).reshape(-1, *views.shape[1:])
        usable = np.isfinite(beam)
        if not (is_finite := np.isfinite(signal)).all():
            usable = usable & is_finite
        signal, beam = (_pool(part, usable, binning) for part in (signal, beam))
        signal /= beam
        return signal, np.broadcast_to(beam, signal.shape)


def _mean_frame(frames: Array) -> Array:
    usable = np.isfinite(frames)
    return np.where(usable, frames, 0).sum(axis=0, dtype=np.float64) / usable.sum(axis=0)


def _pool(values: Array, usable: Array, binning: int) -> Array:
    _, rows, bins = values.shape
    values = values if usable.all() else np.where(usable, values, 0)
    places = itertools.product(range(rows), range(binning))
    return functools.reduce(
        np.add, (values[:, row, first : bins - bins % binning : binning] for row, first in places)
    )


def filled(values: Array, angles_rad: Array) -> tuple[Array, Array]:
    """Return a (view, bin) array with its NaN and infinite values interpolated, and where they were."""
    values = values.copy()
    return values, _fill(values, angles_rad)


def _fill(values: Array, angles_rad: Array) -> Array:
    masked = ~np.isfinite(values)
    fill_gaps(values[:, None], masked[:, None], angles_rad)
    return masked


def minus_log(values: Array) -> Array:
    with np.errstate(all="ignore"):
        logarithm = np.log(values)
    return np.negative(logarithm, out=logarithm)


_MAX_TRANSMISSION = 2  # intensities that reach higher are counts
_NEAR_ZERO = 0.02  # of the highest value; a rim this near 0 is the air of line integrals
_CLEARLY_NEGATIVE = 0.2  # of the highest value; noise does not take an intensity this far below 0
_MAX_AIR_OFFSET = 0.5  # of the object's depth; the air of line integrals lies nearer 0 than this
_MAX_ABOVE_AIR = 0.9  # of the range; a level edge further below the top is not the bright air of an intensity
_USUAL_TRANSMISSION = 1.1  # values that stay below this may be transmission with some noise
_MAX_LINE_INTEGRAL = 1000  # values above this may be counts, even if they are not whole numbers
_WHOLE_SHARE = 0.9  # values may be counts if more than this share are whole numbers


def guess_kind(rows: list[Array], has_flats: bool) -> tuple[str, str | None]:
    """Return the kind of data in some finite sinograms, and the reason if that is in doubt."""
    if has_flats:
        return "counts", None
    values = np.mean(rows, axis=0)
    low, high = np.quantile(values, RANGE_QUANTILES)
    intensity = "transmission" if high <= _MAX_TRANSMISSION else "counts"
    live = np.flatnonzero(values.any(axis=0))
    # Dead or padded columns of zeros look like the air of line integrals, but bright air lies right behind them.
    if 0 < len(live) < values.shape[1] and low >= 0 and all(find_edges(-values[:, live])):
        return intensity, None
    rims = values[:, 0], values[:, -1]
    at_zero = [abs(np.median(rim)) <= _NEAR_ZERO * high for rim in rims]
    if high <= 0 or low < -_CLEARLY_NEGATIVE * high or all(at_zero):
        return "line-integrals", None
    for row in (values, *rows):
        dark, bright = air_level(find_edges(row)), air_level(find_edges(-row))
        # A centred cylinder over one edge gives both a dark and a bright level edge. Values that reach 0
        # are then line integrals, because the intensity behind a cylinder is low but not 0.
        if dark is not None and abs(dark) < _MAX_AIR_OFFSET * (high - dark) and (bright is None or low <= 0):
            return "line-integrals", None
        if bright is not None and high + bright < _MAX_ABOVE_AIR * (high - low):
            return intensity, None
    # A dark-field detector's vacuum may lie at any level, but it is the darkest, on both sides of the object.
    if all(edge and edge.always_clear for edge in find_edges(values)):
        return "line-integrals", None
    if low <= 0 and any(at_zero):
        return "line-integrals", None
    # Without air, the object is taken to be thickest in the middle.
    thirds = [part.mean() for part in np.array_split(values, min(3, values.shape[1]), axis=1)]
    darker_inside = thirds[len(thirds) // 2] < (thirds[0] + thirds[-1]) / 2
    range_of_intensity = high <= _USUAL_TRANSMISSION or high > _MAX_LINE_INTEGRAL
    if low > 0 and (range_of_intensity or all((row == row.round()).mean() > _WHOLE_SHARE for row in rows)):
        return intensity if darker_inside else "line-integrals", "no air shows at the edges of the detector"
    return "line-integrals", None


@dataclass(frozen=True, eq=False)
class Normalisation:
    """What turns the flat-fielded values of any row into line integrals."""

    kind: str
    air: float  # the line integral that air would have uncorrected
    drift: Array | None = None  # of each view, on top of `air`
    air_by_row: float = 0.0  # with no flats, a row's own air counts if it lies this near `air`
    typical_beam: float = 1.0
    weight_power: float = 1.0  # below 1, it evens out the photon counts behind a very dense object

    def apply(self, values: Array, beam: Array, angles_rad: Array) -> tuple[Array, Array]:
        """Return a row's line integrals and weights, in its precision. An unusable value has the weight 0."""
        if self.kind == "line-integrals":
            # The level may be far larger than the object, so it is not rounded first.
            level = self.air + (np.zeros(1) if self.drift is None else self.drift[:, None])
            sinogram = np.subtract(values, level, out=np.empty_like(values))
            return sinogram, (~_fill(sinogram, angles_rad)).astype(values.dtype)
        sinogram = minus_log(values)
        if self.drift is not None:
            sinogram -= self.drift[:, None].astype(values.dtype)
        if (masked := _fill(sinogram, angles_rad)).all():
            return sinogram, np.zeros_like(sinogram)
        air = row_air_level(sinogram) if self.air_by_row else None
        sinogram -= float(self.air if air is None or abs(air - self.air) > self.air_by_row else air)
        masked |= (hits := _hits(sinogram))
        fill_gaps(sinogram[:, None], hits[:, None], angles_rad)
        # The variance of −log N is 1/N.
        weights = values * beam
        weights *= float(np.exp(self.air) / self.typical_beam)
        weights[masked] = 0
        return sinogram, weights if self.weight_power == 1 else weights**self.weight_power


_HIT_BRIGHTNESS = 2  # times the air; neither noise nor drift should make a ray this bright
_HIT_STEP = 0.5  # a hit's line integral lies this far below its neighbours', unlike a bright patch
_HIT_SIGMAS = 6  # and further by this much noise, so that low counts do not pass for hits
_NOISE_RAYS = 100_000  # enough to measure that noise


def _hits(sinogram: Array) -> Array:
    """Find lone values far brighter than air: direct hits on the sensor, whose weight would be the largest."""
    hits = sinogram < -math.log(_HIT_BRIGHTNESS)
    if len(views := np.flatnonzero(hits.any(axis=1))):
        beside = np.pad(sinogram[views], ((0, 0), (2, 2)), "reflect")
        noise = noise_level(sinogram[:: 1 + sinogram.size // _NOISE_RAYS], order=2)
        hits[views] &= (
            sinogram[views] < np.minimum(beside[:, :-4], beside[:, 4:]) - _HIT_STEP - _HIT_SIGMAS * noise
        )
    return hits


_BRIGHTEST_QUANTILE = 0.005  # the brightest value, without outliers
_MAX_OVERSHOOT = 0.1  # normalised values about 10% above 1 show that the air level is not 1
_OVERSHOOT_SIGMAS = 2  # unless noise took them there
_NEGLIGIBLE_AIR = 0.005  # of the depth; a smaller air level is left alone, since the flats are more exact
_NEGLIGIBLE_AIR_SIGMAS = 0.5  # so is one that is small against the noise


_NEGLIGIBLE_OFFSET = 0.004  # of the depth; a smaller constant in line integrals does no harm
_OFFSET_SIGMAS = 4  # nor is one taken away that noise could have made


def find_offset(rows: list[Array], angles_rad: Array) -> tuple[Normalisation, list[str]]:
    """Return what takes a constant out of line integrals, such as a microscope's vacuum level, and notes."""
    rows = [filled(row, angles_rad)[0] for row in rows]
    for values in (np.mean(rows, axis=0), *rows):
        if edges := [edge for edge in find_edges(values) if edge]:
            break
    drift = beam_drift(values, edges)
    if drift is not None:
        edges = [edge for edge in find_edges(values - drift[:, None]) if edge] or edges
    level = air_level(edges)
    # An object's own flat part can look like air at one edge. Below zero there is no such doubt.
    plausible = sum(edge.is_plausible for edge in edges) + (
        len(edges) == sum(edge.always_clear for edge in edges) == 2
    )
    is_air = level is not None and (level < 0 or plausible >= 2)
    if level is None or not is_air:
        return Normalisation("line-integrals", 0.0), []
    noise = max(edge.noise for edge in edges) / math.sqrt(len(values) / 4)
    if abs(level) < _NEGLIGIBLE_OFFSET * edges[0].depth + _OFFSET_SIGMAS * noise:
        level = 0.0
    notes = [f"subtracted a constant offset of {level:.5g}, the level of the air or vacuum at the edges"] * bool(
        level
    )
    if drift is not None:
        notes.append(f"evened out that background level, which varies by {np.ptp(drift):.3g} over the views")
    return Normalisation("line-integrals", level, drift), notes


def find_normalisation(
    rows: list[Array],
    typical_beam: float,
    angles_rad: Array,
    kind: str,
    has_flats: bool,
    air: float | None,
    all_corrections: bool = True,
) -> tuple[Normalisation, list[str]]:
    """Fix the air level from a few flat-fielded rows, unless `air` gives it. Return notes too.

    Without `all_corrections`, noise may pass for an air level above 1, as in release 0.1.0.
    """
    if kind == "line-integrals":
        return Normalisation(kind, air or 0.0), [f"subtracted the given air level {air:g}"] if air else []
    if air is not None:
        level = -np.log(_checks.number(option("air"), air, above=0))
        return Normalisation(kind, level, typical_beam=typical_beam), [f"air level {air:g}, as given"]
    rows = [filled(minus_log(row), angles_rad)[0] for row in rows]
    normalised = has_flats or kind == "transmission"

    def edges_of(attenuation: Array) -> list[Edge]:
        return [edge for edge in find_edges(attenuation) if edge and (edge.is_plausible or not normalised)]

    for attenuation in (np.mean(rows, axis=0), *rows):
        if edges := edges_of(attenuation):
            break
    drift = beam_drift(attenuation, edges)
    if drift is not None:
        edges = edges_of(attenuation - drift[:, None]) or edges
    if all_corrections and normalised and len(edges) == 1 and edges[0].level > 0 and not edges[0].is_level:
        edges, drift = [], None  # too little evidence against the flats
    level, notes = air_level(edges), []
    brightest = float(quantile(attenuation, _BRIGHTEST_QUANTILE))
    overshoot = _MAX_OVERSHOOT + all_corrections * _OVERSHOOT_SIGMAS * noise_level(attenuation, order=2)
    if level is None and normalised and brightest > -overshoot:
        level, notes = 0.0, ["no air shows at the edges, so the air level is taken as 1"]
    elif level is None:
        level = brightest
        notes = [f"no air shows at the edges, so the brightest value, {np.exp(-level):.4g}, is taken as air"]
        _checks.warn(f"{notes[0]}; values may be too low. Give {option('flats')} or {option('air')}")
    elif normalised and abs(level) < max(
        _NEGLIGIBLE_AIR * edge.depth + _NEGLIGIBLE_AIR_SIGMAS * edge.noise for edge in edges
    ):
        level = 0.0
    else:
        notes = [f"divided by the air level {np.exp(-level):.4g}, found at the edges"]
    if drift is not None:
        notes.append(f"evened out the beam's strength, which varies by {np.ptp(drift):.1%} over the views")
    return Normalisation(kind, level, drift, 0.0 if normalised else math.inf, typical_beam), notes
