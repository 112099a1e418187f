"""The rotation centre of a parallel beam from the consistency of all views, however few.

Take the Fourier transform of each view about the true centre. For an object of radius R, its real part
at frequency ω is a sum of even harmonics of the angle, and its imaginary part of odd ones, up to order
about ωR (the Helgason–Ludwig conditions). About any other centre it is not. As ω → 0 this is the familiar
rule that the centre of mass follows a sine.
"""

import math

import numpy as np
from scipy import ndimage, optimize

from ..._checks import Array
from ...noise import noise_level

_MAX_VIEWS = 720  # bounds the work of the fit
_MAX_ORDER = 100  # of the harmonics; bounds the work too


_MIN_MARGIN = 8  # bins between the start and the detector's edge; fewer leave no room for a window
_REACH_SHARE = 0.1  # of that margin is searched on each side of the start
_WINDOW_REACHES = 9  # the window takes the rest of the margin, so it never leaves the detector
_WIDE_RADIUS = 0.75  # of the detector's width; the radius assumed for an object that does not fit on it
_REACH_BINS = 2  # the search about the centre of mass covers at least this many bins
_REACH_SIGMAS = 4  # plus this many of its standard errors
_REACH_OF_RADIUS = 0.02  # plus this share of the radius, for a bias that the error does not show
_FEW_VIEWS = 7  # with no more than these, the fit must have a smaller error than the centre of mass


def fit_harmonics(sinogram: Array, angles: Array, inside: bool, start: float | None) -> tuple[float, float] | None:
    """Return the centre and its standard error.

    Unless the object stays `inside` the detector, the fit needs a `start` and uses a window about it.
    """
    views = np.argsort(angles, kind="stable")
    views = views[np.unique(np.linspace(0, len(views) - 1, _MAX_VIEWS).round().astype(int))]
    sinogram, angles = sinogram[views], angles[views]
    bins = sinogram.shape[1]
    if not inside:
        if start is None or min(start, bins - 1 - start) < _MIN_MARGIN:
            return None
        reach = _REACH_SHARE * min(start, bins - 1 - start)
        return _fit(sinogram, angles, start, reach, _WIDE_RADIUS * bins, _WINDOW_REACHES * reach)
    sinogram, hull = _without_air(sinogram)
    rough = _center_of_mass(sinogram, angles)
    if rough is None or not 0 <= rough[0] < bins:
        return None
    radius = float(np.abs(hull - rough[0]).max())
    fitted = _fit(
        sinogram,
        angles,
        rough[0],
        min(_REACH_BINS + _REACH_SIGMAS * rough[1] + _REACH_OF_RADIUS * radius, radius / 2),
        radius,
        None,
    )
    return fitted if fitted and (len(angles) > _FEW_VIEWS or fitted[1] < rough[1]) else rough


_RIM_BANDS = 100  # one bin in this many, at each edge, is taken as air
_BLUR_BINS = 200  # one bin of blur for this many bins, so that noise does not pass for the object
_OBJECT_SHARE = 0.03  # of the highest value; a bin that never exceeds this is air
_OBJECT_SIGMAS = 2.5  # what noise adds to that limit


def _without_air(sinogram: Array) -> tuple[Array, Array]:
    """Return the sinogram with air at zero and cleared of noise far from the object, and the object's bins."""
    bins = sinogram.shape[1]
    width = max(2, bins // _RIM_BANDS)
    rims = sinogram[:, :width], sinogram[:, -width:]
    sinogram = sinogram - np.median(rims)
    blur = max(1, bins / _BLUR_BINS)
    smooth = np.abs(ndimage.gaussian_filter1d(sinogram, blur))
    hull = np.flatnonzero(
        smooth.max(axis=0)
        > _OBJECT_SHARE * smooth.max() + _OBJECT_SIGMAS * noise_level(np.hstack(rims), order=2) / blur**0.5
    )
    hull = hull if len(hull) else np.arange(bins)
    near = (np.arange(bins) >= hull[0] - 2 * width - 2) & (np.arange(bins) <= hull[-1] + 2 * width + 2)
    if not near.all():
        sinogram = sinogram - sinogram[:, ~near].mean()
    return sinogram * near, hull


_MAX_MASS_SPREAD = 0.3  # of the mean; views whose totals vary more do not all hold the whole object
_UNKNOWN_SPREAD = 0.5  # bins; assumed when three views fit the sine exactly
_FEW_RESIDUALS = 4  # widens the error for few views, whose residuals say little about their own spread


def _center_of_mass(sinogram: Array, angles: Array) -> tuple[float, float] | None:
    """Fit a sine to each view's centre of mass; return its middle and the standard error of that."""
    mass = sinogram.sum(axis=1)
    model = np.column_stack([np.ones_like(angles), np.cos(angles), np.sin(angles)])
    if not mass.std() < _MAX_MASS_SPREAD * abs(mass.mean()) or np.linalg.matrix_rank(model) < 3 or not mass.all():
        return None
    positions = sinogram @ np.arange(sinogram.shape[1]) / mass
    solver = np.linalg.pinv(model)
    residual = positions - model @ solver @ positions
    spread = np.linalg.norm(residual) / (len(angles) - 3) ** 0.5 if len(angles) > 3 else _UNKNOWN_SPREAD
    return float(solver[0] @ positions), float(
        spread * np.linalg.norm(solver[0]) * (1 + _FEW_RESIDUALS / len(angles))
    )


def _basis(angles: Array, odd: int) -> tuple[Array, Array]:
    """Return orthonormal columns that span the even or odd harmonics order by order, and each one's order."""
    orders = np.repeat(np.arange(odd, _MAX_ORDER, 2), 2)[1 - odd :][: len(angles) - 1]
    phases = np.where((np.arange(len(orders)) + odd) % 2, 0, math.pi / 2) * (orders > 0)
    return np.linalg.qr(np.cos(angles[:, None] * orders - phases))[0], orders


_FREQUENCY_STEP = 1.2  # over the radius; much closer frequencies would only repeat each other
_WINDOW_BANDWIDTH = 2  # over the window's half width; how far the window spreads each frequency
_ORDER_MARGIN = 1.5  # harmonics fade out beyond order ωR, over a few times its cube root
_MAX_FREQUENCY = 2  # radians per bin; nearer the limit of π, aliasing breaks the conditions
_MISFIT_FLOOR = 1e-9  # of the largest power; keeps the logarithm finite for exact data
_GRID_POINTS = 17  # a coarse search first, because the misfit can have several minima
_CENTER_TOLERANCE = 2e-3  # bins; far finer than an image can show
_SLOPE_STEP = 0.05  # bins; the step of the finite difference for the residuals' slope
_BEND_STEP = 0.2  # bins; the same for the misfit's curvature
_BEND_DIVISOR = 0.08  # twice the square of that step, because the misfit is twice a log-likelihood
_ERROR_MARGIN = 2  # allows for what the fit does not model


def _fit(
    sinogram: Array, angles: Array, start: float, reach: float, radius: float, window: float | None
) -> tuple[float, float] | None:
    """Search ``start ± reach``.

    A `window` is the half width of a taper about the pilot centre. It hides the detector's edges.
    """
    frequencies = np.arange(0.5, _MAX_ORDER) * _FREQUENCY_STEP / (window or radius)
    widest = (frequencies + (_WINDOW_BANDWIDTH / window if window else 0)) * radius
    limits = widest + _ORDER_MARGIN * np.cbrt(widest)
    usable = (limits < min(len(angles) - 2, _MAX_ORDER - 2)) & (frequencies < _MAX_FREQUENCY)
    if usable.sum() < 2:
        return None
    frequencies, limits = frequencies[usable], limits[usable]
    bases = [_basis(angles, odd) for odd in (0, 1)]
    t = np.arange(sinogram.shape[1])
    waves = np.exp(-1j * t[:, None] * frequencies)
    whole = sinogram @ waves

    def residuals(center: float) -> Array:
        spectra = whole
        if window:
            taper = np.cos(np.pi / 2 * np.clip((t - center) / window, -1, 1) ** 2) ** 2
            spectra = (sinogram * taper) @ waves
        spectra = spectra * np.exp(1j * center * frequencies)
        parts = zip((spectra.real, spectra.imag), bases, strict=True)
        return np.vstack([part - q @ ((q.T @ part) * (orders[:, None] <= limits)) for part, (q, orders) in parts])

    def misfit(center: float) -> float:
        """Each frequency has its own unknown noise, so the log-likelihood is a sum of logarithms."""
        return float(freedom @ np.log((residuals(center) ** 2).sum(axis=0) + floor))

    freedom = sum(len(angles) - (orders[:, None] <= limits).sum(axis=0) for _, orders in bases)
    floor = _MISFIT_FLOOR * (np.abs(whole) ** 2).sum(axis=0).max()
    grid = start + reach * np.linspace(-1, 1, _GRID_POINTS)
    best = int(np.argmin([misfit(center) for center in grid]))
    if best in (0, len(grid) - 1):
        return None
    center = float(
        optimize.minimize_scalar(misfit, bounds=grid[[best - 1, best + 1]], options={"xatol": _CENTER_TOLERANCE}).x
    )

    # The error is the larger of what the residual noise implies and how far the frequencies disagree.
    residual, slope = (
        residuals(center),
        (residuals(center + _SLOPE_STEP) - residuals(center - _SLOPE_STEP)) / (2 * _SLOPE_STEP),
    )
    weights = freedom / ((residual**2).sum(axis=0) + floor)
    pulls = weights * (residual * slope).sum(axis=0)
    bend = (misfit(center + _BEND_STEP) + misfit(center - _BEND_STEP) - 2 * misfit(center)) / _BEND_DIVISOR
    if not bend > 0:
        return None
    return center, _ERROR_MARGIN * max(bend**-0.5, float(np.linalg.norm(pulls)) / bend)
