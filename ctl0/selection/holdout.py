"""Score an image by the views that it was not made from.

Whole views are held out, because neighbouring rays share the error that pixels make: holding out single
rays rewards too little regularisation.
"""

import itertools
import math
from dataclasses import replace
from typing import Any

import numpy as np

from .._checks import Array
from ..geometry.rays import Rays
from ..noise import MEDIAN_OF_NORMAL
from ..operators.cosine_transform import squared_frequency, to_cosines
from ..solvers.image_problem import ImageProblem
from ..solvers.problem_on_a_grid import Problem
from ..solvers.scan_problem import ScanProblem

_EVERY = 7
_PHASES = (3, 0, 5, 1)  # which of each seven directions the first, second, … fold holds out
_FEWEST_DIRECTIONS = 5
_WANTED_VIEWS = 12  # more folds are taken until so many views are held out,
_FOLD_WORK = 2e7  # or until they come to so many pixels times views
_CONE_COST = 4  # times as much as a parallel beam's
# The error is ramp-weighted, as Parseval's theorem asks, up to this many cycles per bin. Above it, noise rules.
_RAMP_END = 0.25
_KNOWN_SHARE = 0.85
_CHANCE = 2  # standard deviations by which a view's error may pass its neighbours' and mean nothing


def _directions(problem: Problem) -> Array:
    """Number the views by direction. Opposite views, and those under a pixel apart at the rim, count as one."""
    folded = (problem.rays.angles_rad + 1e-6) % math.pi
    return np.unique(np.floor(folded * problem.grid.side / 2), return_inverse=True)[1]


def _away_from_a_helix_ends(rays: Rays) -> Array:
    """The first and last half turn see slices that lack a side. The weakest penalty would predict those best."""
    angles = rays.angles_rad
    if rays.has_planes or np.ptp(angles) <= 2 * math.pi:
        return np.ones(rays.views, bool)
    return np.minimum(angles - angles.min(), angles.max() - angles) >= min(math.pi, np.ptp(angles) / 4)


def can_hold_out(problem: Problem) -> bool:
    return bool(_directions(problem).max() + 1 >= _FEWEST_DIRECTIONS)


def _weighted_spectra(problem: ScanProblem, sinograms: Array) -> Array:
    """Their squares add up to the ramp-weighted error."""
    if problem.weights is not None:
        sinograms = sinograms * np.sqrt(problem.weights)
    return np.fft.rfft(sinograms) * np.sqrt(np.minimum(np.fft.rfftfreq(problem.rays.bins), _RAMP_END))


class Fold:
    """A problem split in two: `training` to reconstruct from, and every seventh direction to predict."""

    def __init__(self, problem: ScanProblem, phase: int) -> None:
        direction = _directions(problem)
        held_out = direction % _EVERY == phase % min(_EVERY, direction.max() + 1)
        if (inner := held_out & _away_from_a_helix_ends(problem.rays)).any():
            held_out = inner
        self.training = problem.select_views(np.flatnonzero(~held_out))
        self._test = problem.select_views(np.flatnonzero(held_out))

    def errors(self, image: Array) -> Array:
        """Return (a, b, c): after a blur of variance v pixels², the image's error is a + 2bv + cv²."""
        test = self._test
        predicted = test.forward(image).astype(np.float64)
        # Blurring an image blurs its views alike, which to first order adds v/2 times their curvature.
        curvature = np.diff(predicted, 2, prepend=predicted[..., :1], append=predicted[..., -1:])
        parts = np.stack([predicted - test.data, curvature / (2 * test.rays.bin_size_at_axis**2)])
        residual, by_blur = _weighted_spectra(test, parts)
        pairs = ((residual, residual), (residual, by_blur), (by_blur, by_blur))
        return np.array([(left * right.conj()).real.sum() for left, right in pairs])

    def size_of(self, change: Array) -> float:
        """The error that a change alone would make."""
        return float(np.square(np.abs(_weighted_spectra(self._test, self._test.forward(change)))).sum())

    def training_error(self, image: Array) -> float:
        """That on the views which the image was made from, on the scale of `errors`."""
        spectra = _weighted_spectra(self.training, self.training.forward(image) - self.training.data)
        return float(np.square(np.abs(spectra)).sum()) * self._test.rays.views / self.training.rays.views

    def lost_structure(self, projected: Array) -> float:
        """The error by which single training views stand out from their neighbours, on the scale of `errors`.

        A thin wall, a crack or a fibre shows only in the few views along it. If those are not held out, losing it
        costs nothing, and if they are, it cannot be found. But where the penalty wipes it out, they fit badly.
        """
        from scipy.ndimage import median_filter

        spectra = _weighted_spectra(self.training, projected - self.training.data)
        of_views = np.square(np.abs(spectra)).sum(axis=(1, 2))
        usual = median_filter(of_views, 2 * _EVERY + 1, mode="reflect")
        spread = np.median(np.abs(np.diff(of_views))) / (MEDIAN_OF_NORMAL * math.sqrt(2))
        return float(np.maximum(of_views - usual - _CHANCE * spread, 0).mean()) * self._test.rays.views


class ImageFold:
    """The same in the image domain, where holding out views would leave streaks.

    Adding α times the noise image to f, and subtracting 1 / α times it, gives two images whose noise is
    independent. α is such that they are as noisy as the FBP of six views in seven, and of the seventh.
    """

    def __init__(self, problem: ImageProblem) -> None:
        assert problem.noise_image is not None
        alpha = 1 / math.sqrt(_EVERY - 1)
        noisier = problem.data + alpha * problem.noise_image
        self.training = replace(problem, data=noisier, noise=problem.noise * math.hypot(1, alpha))
        self._test = to_cosines(problem.data - problem.noise_image / alpha)
        self._squared = squared_frequency(problem.data.shape)
        self._weight = np.sqrt(_RAMP_END / np.maximum(np.sqrt(self._squared), _RAMP_END))
        # Here the test's own noise is known. With most of it taken from the error, differences stand out.
        self._floor = (
            _KNOWN_SHARE * _EVERY * np.square(self._weight * to_cosines(problem.noise_image)).sum(dtype=float)
        )

    def errors(self, image: Array) -> Array:
        predicted = self._weight * self.training.spectra[0] * to_cosines(image)
        residual, by_blur = predicted - self._weight * self._test, -2 * math.pi**2 * self._squared * predicted
        pairs = ((residual, residual), (residual, by_blur), (by_blur, by_blur))
        errors = np.array([(left * right).sum(dtype=np.float64) for left, right in pairs])
        errors[0] = max(errors[0] - self._floor, (1 - _KNOWN_SHARE) * errors[0] / 10)
        return errors


AnyFold = Fold | ImageFold


def make_folds(problems: list[Any]) -> list[AnyFold]:
    """Return a fold for each problem, and more if the views are few."""
    if isinstance(problems[0], ImageProblem):
        return list(map(ImageFold, problems))
    views = problems[0].rays.views
    wanted = math.ceil(_WANTED_VIEWS * _EVERY / views)
    work = views * problems[0].region.size * (_CONE_COST if problems[0].rays.crosses_slices else 1)
    affordable = int(_FOLD_WORK / work)
    count = max(min(wanted, affordable, len(_PHASES)), len(problems))
    return [Fold(*pair) for pair in zip(itertools.cycle(problems), _PHASES[:count], strict=False)]
