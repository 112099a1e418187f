"""From a file's sampled rows, find the centre, motion, tilt and hardening, or name a mistake."""

import contextlib
import dataclasses
import math
from collections.abc import Callable

import numpy as np

from ... import _checks
from ..._checks import Array
from ...calibration.axis.center import Estimate, center_despite_stripes, settle
from ...calibration.corrections.air import find_edges
from ...calibration.corrections.stripes import remove_stripes
from ...calibration.corrections.warp import Warp
from ...calibration.diagnosis import axial, causes, hardening, sideways, tilt
from ...calibration.diagnosis.outliers import without_plain_outliers
from ...calibration.diagnosis.pilot import Pilot, Sinogram, affordable_pilot, can_compare_views
from ...geometry.grid import rescaled
from ...geometry.rays import Rays
from ...scans.options import Options, option
from .detector import Detector
from .findings import Findings

_SCREENED_PAIRS = 8  # of neighbouring views tell whether all views need reading for motion along the axis
_JITTER = 0.3  # neighbouring views' shifts differ by this share of all shifts' spread, where a sample jitters
# The centre of the rows as read is kept if it lies this near that of the inpainted rows, and is about as sure.
_AGREE_SIGMAS, _AS_SURE = 3, 1.2
_SUSPECT_MISFIT = 1.2  # a pilot that fits worse is worth looking for a mistake in reading

Cause = Callable[[Pilot], str | None]
"""Given the best pilot so far, which fits poorly: a mistake in reading the file that explains it."""


class FileCalibration:
    """The steps, in their order. Each leaves what it found in the attributes, for the next."""

    def __init__(
        self, detector: Detector, rays: Rays, options: Options, rows: dict[int, Sinogram], warp: Warp
    ) -> None:
        """`rows` are the sampled ones by their index, as `warp` gives them. The centre is its middle row's."""
        self._detector, self._rays, self._options = detector, rays, options
        self._as_read = rows
        self._plain = self._rows = {row: without_plain_outliers(data) for row, data in rows.items()}
        self._warp = warp
        self.can_compare = can_compare_views(rays)
        self._strips: Array | None = None
        self._slope_by_totals: float | None = None  # from a few views, if they show the whole object
        self._shifts: Array | None = None
        self._radians = False
        self._notes: list[str] = []

    def findings(self, may_be_radians: bool, misread: Cause) -> Findings:
        options, can_compare = self._options, self.can_compare
        if can_compare and options.align is not False:
            self._find_axial_motion()
        estimate = self._center()
        coefficient = 0.0 if isinstance(options.hardening, bool | None) else options.hardening
        pilot = self._pilot(estimate.center, coefficient) if can_compare else None
        mistake = None
        if pilot is not None and (guess := causes.wrong_angles(pilot)):
            if guess.are_radians and may_be_radians:
                return self._as_radians(misread)
            mistake = guess.message
        elif pilot is not None:
            # Shifts can explain a part of any mistake, so the fit without them decides whether to look for one.
            is_doubtful = pilot.misfit > _SUSPECT_MISFIT
            pilot, estimate = self._find_sideways_motion(pilot, estimate)
            mistake = misread(pilot) if is_doubtful else None
        if mistake:  # whatever was found for the wrong angles or axes means nothing
            _checks.warn(mistake)
            self._warp = dataclasses.replace(self._warp, row_shifts=None)
            self._rows, self._shifts, pilot = self._plain, None, None
        if options.tilt_deg or (pilot is not None and options.tilt_deg is None):
            estimate = self._find_tilt(estimate)
        if pilot is not None and isinstance(options.hardening, bool | None) and options.hardening is not False:
            coefficient = self._find_hardening(self._pilot(estimate.center, 0) if self._warp.tilt_deg else pilot)
        # After a mistake the centre is bound to be unsure, and a second warning would only distract.
        with _checks.collected_warnings() if mistake else contextlib.nullcontext():
            return self._summary(estimate, coefficient)

    def _as_radians(self, misread: Cause) -> Findings:
        self._rays = self._rays.replace(angles_rad=np.rad2deg(self._rays.angles_rad))
        self._detector = dataclasses.replace(self._detector, angles_rad=self._rays.angles_rad)
        self._plain = self._rows = {row: data.with_rays(self._rays) for row, data in self._plain.items()}
        self._as_read = {row: data.with_rays(self._rays) for row, data in self._as_read.items()}
        self._radians = True
        _checks.warn(
            "the file's angles state no unit, and fit the views as radians but not as degrees, so they are "
            "read as radians; to say so, mark them 'radians' or pass them as angles_rad="
        )
        return self.findings(False, misread)

    def _still_rows(self) -> list[Sinogram]:
        """The sampled rows without their bad views, and without sideways motion."""
        rows = list(self._rows.values())
        if self._shifts is not None:
            rows = [sideways.straightened(data, self._shifts) for data in rows]
        good = np.flatnonzero(np.any([data.weights.any(axis=1) for data in rows], axis=0))
        return [data.select_views(good) for data in rows] if len(good) > 1 else rows

    @staticmethod
    def _center_of(rows: list[Sinogram]) -> Estimate:
        sinograms, masks = [data.values for data in rows], [data.weights == 0 for data in rows]
        return center_despite_stripes(sinograms, masks, rows[0].rays)

    def _center(self) -> Estimate:
        if (given := self._options.binned_center(self._rays.bins)) is not None:
            return Estimate(given, 0.0)
        estimate = self._center_of(self._still_rows())
        if self._rows is self._plain and any(self._rows[row] is not data for row, data in self._as_read.items()):
            # What was inpainted may have been a real detail, such as a crack seen edge-on.
            as_read = self._center_of(list(self._as_read.values()))
            agree = abs(as_read.center - estimate.center) < _AGREE_SIGMAS * estimate.error
            estimate = as_read if agree and as_read.error < _AS_SURE * estimate.error else estimate
        return estimate if math.isfinite(estimate.error) else Estimate((self._rays.bins - 1) / 2, math.inf)

    def _pilot(self, center: float, coefficient: float) -> Pilot:
        """The sampled rows add up to the sinogram of one object, with less noise."""
        rows, rays = self._rows.values(), self._rays.replace(center=center, shifts=self._shifts)
        sinogram = np.array([data.values for data in rows], np.float64).mean(axis=0)
        weights = np.array([data.weights for data in rows], np.float64).mean(axis=0)
        if self._options.stripes:
            sinogram = remove_stripes(sinogram, weights == 0, rays.angles_rad, center)[0]
        data = Sinogram(*hardening.stretched(sinogram, weights, coefficient), rays)
        return affordable_pilot(data)

    def _rewarp(self, **changes: object) -> None:
        self._warp = dataclasses.replace(self._warp, **changes)  # type: ignore[arg-type]
        aligned = {row: self._detector.aligned_row(row, self._warp) for row in self._rows}
        self._rows = {row: without_plain_outliers(Sinogram(*pair, self._rays)) for row, pair in aligned.items()}

    def _find_axial_motion(self) -> None:
        detector, views, is_forced = self._detector, self._rays.views, self._options.align is True
        # In a fan the rows of a real detector are a cone's, in which details do move up and down.
        if detector.rows < axial.FEWEST_ROWS or not (self._rays.opposite_views_mirror or is_forced):
            return
        if not is_forced:
            firsts = np.unique(np.linspace(0, views - 2, _SCREENED_PAIRS).astype(int) // 2 * 2)
            strips = detector.strips(np.ravel([firsts, firsts + 1], "F"))
            # The totals of an object that is cut off change with the angle too, but smoothly.
            is_whole = all(
                edge and edge.always_clear for data in self._rows.values() for edge in find_edges(data.values)
            )
            self._slope_by_totals = tilt.by_totals(strips, self._rays.bins) if is_whole else None
            profiles = strips.sum(axis=2)
            del strips  # they grow with the rows, and so does the matching
            few = axial.axial_shifts(profiles)
            jitters = np.median(np.abs(few.shifts[::2] - few.shifts[1::2])) > _JITTER * few.shifts.std()
            if not (few.is_clear and (is_whole or jitters)):
                return
        strips = detector.strips(np.arange(views))
        if (found := axial.axial_shifts(strips.sum(axis=2))).is_clear or is_forced:
            self._strips = strips
            self._rewarp(row_shifts=found.shifts)

    def _find_sideways_motion(self, pilot: Pilot, estimate: Estimate) -> tuple[Pilot, Estimate]:
        wanted = self._options.align
        if wanted is False or not (wanted or sideways.suggests_motion(pilot)):
            return pilot, estimate
        found = sideways.align(pilot)
        if not (found.is_clear or wanted) or (rays := found.pilot.data.rays).shifts is None:
            return pilot, estimate
        factor = round(rays.bin_size / self._rays.bin_size)
        self._shifts = rays.shifts * factor
        if self._options.center is None:
            estimate = Estimate(rescaled(rays.center, factor), 0.0)
        return found.pilot, estimate

    def _turn(self, tilt_deg: float, center: float) -> None:
        row_shifts = None
        if self._strips is not None:
            warp = dataclasses.replace(self._warp, tilt_deg=tilt_deg, center=center)
            row_shifts = axial.axial_shifts(self._detector.profiles(self._strips, warp)).shifts
        self._rewarp(tilt_deg=tilt_deg, center=center, row_shifts=row_shifts)

    def _find_tilt(self, estimate: Estimate) -> Estimate:
        def lean_at(tilt_deg: float) -> tilt.Slope | None:
            if tilt_deg != self._warp.tilt_deg:
                self._turn(tilt_deg, estimate.center)
            return tilt.lean(list(self._rows), [self._center_of([data]) for data in self._still_rows()], bins)

        upright, bins, tilt_deg = (self._warp, self._rows), self._rays.bins, self._options.tilt_deg
        if tilt_deg is None:
            hint = self._slope_by_totals if self._strips is None else None  # motion changes the totals too
            tilt_deg = tilt.search(lean_at, self._detector.rows, hint)
        elif self._detector.rows < 2:
            raise ValueError(
                f"{option('tilt_deg')} is {tilt_deg:g}, but a single row cannot be turned; leave it out"
            )
        if not tilt_deg:
            self._warp, self._rows = upright
            return estimate
        for _ in range(2):  # the rows are turned about the centre, which is clearer once they are turned
            self._turn(tilt_deg, estimate.center)
            estimate = self._center()
        return estimate

    def _find_hardening(self, pilot: Pilot) -> float:
        if self._options.hardening:
            coefficient = float(f"{hardening.fit_coefficient(pilot):.3g}")
            if not coefficient:
                self._notes.append("found no beam hardening to correct")
            return coefficient
        if shortfall := hardening.shortfall(pilot):
            _checks.warn(causes.hardening_warning(shortfall))
        return 0.0

    def _summary(self, estimate: Estimate, coefficient: float) -> Findings:
        options, warp = self._options, self._warp
        center, note = place_center(estimate, options, self._rays.bins)
        notes = [note, *self._notes]
        moved = [
            f"{np.abs(shifts).max() * options.binning:.3g} {unit}"
            for shifts, unit in ((self._shifts, "bins sideways"), (warp.row_shifts, "rows along the axis"))
            if shifts is not None
        ]
        if moved:
            notes.append(f"aligned the views: the sample had moved by up to {' and '.join(moved)}")
        if warp.tilt_deg and options.tilt_deg != 0:
            notes.append(
                f"turned the projections for an axis with a tilt of {warp.tilt_deg:.3f}°"
                f"{', as given' * bool(options.tilt_deg)}; the centre is that of the middle row in use"
            )
        if coefficient:
            notes.append(
                f"corrected beam hardening by p + {coefficient:g}·p²" + ", fitted" * (options.hardening is True)
            )
        shifts, row_shifts = (None if part is None else part.tolist() for part in (self._shifts, warp.row_shifts))
        return Findings(center, shifts, row_shifts, warp.tilt_deg, coefficient, self._radians, notes)


def place_center(estimate: Estimate, options: Options, bins: int) -> tuple[float, str]:
    """Return the centre to use, and a note."""
    if (given := options.binned_center(bins)) is not None:
        return given, f"rotation centre {options.center:g}, as given"
    return settle(estimate, bins, options.binning)
