"""The one rule that accepts a correction: it must predict held-out views clearly better.

With a fault in the data, no image explains all the views. So a pilot is made from three views in four, with the
fault undone and without, and both are held against the fourth views.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage, special

from ..._checks import Array
from ...geometry.rays import Rays
from ...noise import noise_level
from ...scans.measurement import Measurement
from ...solvers.convex import tv_solver
from ...solvers.levels import levels
from ...solvers.scan_problem import ScanProblem, pose

CLEARLY_BETTER = 0.85  # the share of the held-out error that a correction may leave
_CONFIDENCE = 0.975  # of Student's test over the views, that it is better at all
PROBE = 0.25  # slopes come from a fault of this size
_HELD_OUT = 0.25
_ITERATIONS, _LAM = 8, 1.0
PATIENT = 40  # iterations, as a short arc needs
_SMOOTHING = 1.0  # bins; finer errors are those of noise, pixels and interpolation
# If this share of the values lies this share of the peak below the noise, the object is not nonnegative.
_NEGATIVE_SHARE, _NEGATIVE_SIGMAS = 0.05, 3
_LEAST_CURABLE = 0.2  # of the error, since the noise is not known exactly
TINY = 1e-30


@dataclass(frozen=True, eq=False)
class Kind:
    """A kind of fault. Its size is scaled so that 1 moves the data by about one bin."""

    name: str
    undo: Callable[[Measurement, Array], Measurement]
    needed: float = CLEARLY_BETTER
    probe: float = PROBE  # larger where a pilot takes up most of the fault
    # Where a pilot's pixels can mimic the fault: a blur (rows, bins) of the data, which its gain must outlast.
    blur: tuple[float, float] = (0, 0)
    # Where each view has a size of its own: from the angles, the patterns (view, pattern) that data cannot show.
    unseen: Callable[[Array], Array] | None = None
    is_gradual: bool = False  # a held-out view takes its size from its neighbours, and has no say in it
    # A direct estimate, for sizes too large to be found from their slope.
    estimate: Callable[[Measurement], Array | None] | None = None


Sizes = dict[Kind, Array]


def mixed(terms: Sequence[Sizes], factors: Sequence[float] = (1, 1)) -> Sizes:
    total: Sizes = {}
    for term, factor in zip(terms, factors, strict=True):
        for kind, size in term.items():
            total[kind] = total.get(kind, 0) + factor * size
    return total


def view_dots(a: Array, b: Array) -> Array:
    return np.einsum("vrb,vrb->v", a, b).astype(np.float64)


def spare_views(rays: Rays, used: Array, reluctance: Array | float = 0) -> Array:
    """Mark the views to hold out. Those of a higher `reluctance` are taken last, and the arc's ends never."""
    rank = np.argsort(np.argsort(rays.angles_rad))
    # The golden ratio spreads them evenly, yet opposite views are seldom both held out.
    turn = np.where(used & (rank > 0) & (rank < rank.max()), (rank * 0.618034) % 1 + reluctance, np.inf)
    return (turn <= np.sort(turn)[round(_HELD_OUT * used.sum()) - 1]) & np.isfinite(turn)


class Predictor:
    """What predicts all views of a scan from its training views, for any faults undone."""

    noise_error = 0.0  # what noise alone adds to a view's squared error

    def __init__(self, scan: Measurement, held_out: Array | None = None) -> None:
        self.scan = scan
        self.used = np.full(scan.rays.views, True if scan.weights is None else scan.weights.any(axis=(1, 2)))
        self.held_out = spare_views(scan.rays, self.used) if held_out is None else held_out
        self.training = self.used & ~self.held_out

    def undone(self, sizes: Sizes) -> Measurement:
        scan = self.scan
        for kind, size in sizes.items():
            scan = kind.undo(scan, size)
        return scan

    def image(self, scan: Measurement) -> Array:
        raise NotImplementedError

    def residual(self, scan: Measurement, image: Array) -> Array:
        """What an image leaves of the views (view, row, bin), weighted and smoothed."""
        raise NotImplementedError

    def trial(self, sizes: Sizes) -> "Trial":
        image = self.image(scan := self.undone(sizes))
        return Trial(self, sizes, scan, image, self.residual(scan, image))


class Pilots(Predictor):
    """A few iterations of total variation. With `like`, they can be compared with those pilots.

    The corrected views are blurred by `blur`, in rows and in bins.
    """

    def __init__(
        self,
        scan: Measurement,
        like: "Pilots | None" = None,
        held_out: Array | None = None,
        iterations: int = _ITERATIONS,
        blur: tuple[float, float] = (0, 0),
    ) -> None:
        self._iterations, self._blur = iterations, (0, *blur)
        self._start: Array | None = None
        super().__init__(scan, like.held_out if like and held_out is None else held_out)
        self.levels: dict[str, float] = like.levels if like else levels([scan.in_plane(scan.object_rows[0])])
        floor = -_NEGATIVE_SHARE * np.abs(scan.data).max() - _NEGATIVE_SIGMAS * self.levels["noise"]
        bounds = {"support": True, "nonnegative": bool(np.quantile(scan.data, _NEGATIVE_SHARE) >= floor)}
        # The problem has its views sorted, and may have guessed bins beside the measured ones.
        problem = pose(scan, self.levels | bounds | {"dtype": "float32"})
        self._problem = problem.select_views(np.argsort(scan.view_order()))
        first = round(problem.rays.center - scan.rays.center)
        self._measured = slice(first, first + scan.rays.bins)
        self._unit = problem.scale * scan.grid.pixel_size
        self.is_cut_off = problem.rays.bins > scan.rays.bins
        # Where the air is exactly zero, the object's edges would pass for noise.
        noise = noise_level(scan.data, scan.weights) / self._unit * (np.mean(scan.data == 0) < _NEGATIVE_SHARE)
        smoothed = (2 * math.sqrt(math.pi) * _SMOOTHING) ** -(1 + scan.rays.crosses_slices)
        self.noise_error = (
            noise**2
            * smoothed
            * (scan.data[0].size if scan.weights is None else float(scan.weights.sum()) / self.used.sum())
        )

    def slice_of(self, row: int) -> int:
        """The slice of an image that is level with a row."""
        return self._problem.kept[0].start + row

    def _posed(self, scan: Measurement) -> ScanProblem:
        problem, first = self._problem, self._measured.start
        data = problem.data.copy()
        data[..., self._measured] = scan.data / self._unit
        data = ndimage.gaussian_filter(data, self._blur, mode="nearest")
        rays = scan.rays.in_units_of(scan.grid.pixel_size).select_bins(range(-first, problem.rays.bins - first))
        level, y, x = problem.grid.origin  # the slices stay level with their rows
        grid = replace(problem.grid, origin=(level + scan.rays.center_row - self.scan.rays.center_row, y, x))
        weights = problem.weights
        if scan.weights is not None and scan.weights is not self.scan.weights:
            weights = np.ones_like(data) if weights is None else weights.copy()
            given = 1 if self.scan.weights is None else self.scan.weights + TINY
            weights[..., self._measured] *= scan.weights / given
        return replace(problem, data=data, weights=weights, rays=rays, grid=grid)

    def image(self, scan: Measurement) -> Array:
        """In units of the object's level."""
        problem = self._posed(scan).select_views(np.flatnonzero(self.training))
        if self._start is None:  # all trials start from the first one's FBP
            self._start = problem.first_iterate()
        solver = tv_solver(replace(problem, start=self._start), {"coupling": float(scan.rays.crosses_slices)})
        for _ in itertools.islice(solver.states(_LAM), self._iterations):
            pass
        return solver.image

    def _unexplained(self, scan: Measurement, image: Array) -> Array:
        problem = self._posed(scan)
        return (problem.data - problem.forward(image))[..., self._measured]

    def projections(self, scan: Measurement, image: Array) -> Array:
        return scan.data - self._unit * self._unexplained(scan, image).astype(np.float64)

    def residual(self, scan: Measurement, image: Array) -> Array:
        left = self._unexplained(scan, image)
        if scan.weights is not None:
            left *= np.sqrt(scan.weights)
        return ndimage.gaussian_filter(left, (0, _SMOOTHING * scan.rays.crosses_slices, _SMOOTHING))

    def misfit(self, trial: "Trial") -> float:
        """The RMS residual of the training views over the noise. A sound scan's is about 1."""
        left, weights = self._unexplained(trial.scan, trial.image)[self.training], trial.scan.weights
        squares = np.average(left**2, weights=None if weights is None else weights[self.training])
        return math.sqrt(squares) / self._problem.noise


@dataclass(frozen=True, eq=False)
class Trial:
    predictor: Predictor
    sizes: Sizes
    scan: Measurement  # with those faults undone
    image: Array
    residual: Array

    @cached_property
    def training_error(self) -> float:
        return math.sqrt(view_dots(self.residual, self.residual)[self.predictor.training].sum()) + TINY

    @cached_property
    def held_out_error(self) -> float:
        return math.exp(np.log(self.held_out_errors()).mean() / 2)

    @cached_property
    def curable(self) -> float:
        """The share of the squared held-out error that is not the views' own noise."""
        if not self.predictor.held_out.any():
            return 1.0
        return max(1 - self.predictor.noise_error / float(self.held_out_errors().mean()), _LEAST_CURABLE)

    @cached_property
    def _slopes(self) -> dict[Kind, Array]:
        return {}

    def slope(self, kind: Kind) -> Array:
        """How the residual changes with each view's size of a fault, if the image stays."""
        if kind not in self._slopes:
            probed = self.predictor.undone(mixed([self.sizes, {kind: np.full(self.scan.rays.views, PROBE)}]))
            self._slopes[kind] = (self.predictor.residual(probed, self.image) - self.residual) / PROBE
        return self._slopes[kind]

    def held_out_errors(self, kind: Kind | None = None) -> Array:
        """The squared error of each held-out view, after taking its own best size of a fault of that kind."""
        errors = view_dots(self.residual, self.residual)
        if kind and kind.unseen and not kind.is_gradual:
            slope = self.slope(kind)
            errors -= view_dots(slope, self.residual) ** 2 / (view_dots(slope, slope) + TINY)
        return np.maximum(errors[self.predictor.held_out], TINY)


def error_share(new: Trial, old: Trial, kind: Kind | None = None) -> float:
    """The share of the held-out error of `old` that `new` leaves, with the views' own noise set aside.

    It is at least 1 unless the views agree that `new` is better.
    """
    if len(logs := np.log(new.held_out_errors(kind) / old.held_out_errors(kind))) < 2:
        return math.inf
    share = math.sqrt(max(1 - (1 - math.exp(logs.mean())) / old.curable, TINY))
    if kind and not kind.unseen:  # one size cannot suit the training views by chance, so they have a say too
        before, after = (view_dots(each.residual, each.residual)[old.predictor.used] + TINY for each in (old, new))
        logs = np.log(after / before)
    margin = special.stdtrit(len(logs) - 1, _CONFIDENCE) * logs.std(ddof=1) / math.sqrt(len(logs))
    return share if logs.mean() + margin < 0 else max(share, 1.0)
