"""One slice at a range of rotation centres, for the eye to judge."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from .. import _checks
from .._checks import Array
from ..geometry import region_of_interest
from ..geometry.grid import rescaled
from ..operators.ray_transform import fbp
from ..scans.options import Options, option
from ..scans.scan import measurement_of
from ..writers.output import AnyPath, Output, as_text, output_format
from ..writers.pixels import FLOAT32
from ..writers.png_output import Png
from ..writers.tiff_output import Tiff
from .reading.loading import open_scan
from .reading.own_units import bin_binning, detector_row
from .reading.scan_file import ScanFile

_MOST_CENTERS, _MOST_PANELS = 201, 49
_DETAIL_SIDE = 160  # pixels; in a panel of more, an error of one bin is hard to see
_EDGE_WIDTH = 2.0  # pixels; finer detail is mostly noise and streaks
_FILTER = "hann"


def sweep_center(
    input: AnyPath,
    output: AnyPath,
    *,
    step: float | None = None,
    count: int = 9,
    row: int | None = None,
    roi: Any = None,
    overwrite: bool = False,
    **options: Any,
) -> list[float]:
    """Write the FBP of one slice at a range of rotation centres. This is ``ctl0 center``.

    Parameters
    ----------
    input : str or path
        A file or a folder that `load` reads.
    output : str or path
        A ``.png`` of labelled panels, or a ``.tif`` with a labelled page for each centre.
    step : float, optional
        The detector bins from one centre to the next. By default as many as make a pixel of the image.
    count : int
        The number of centres.
    row : int, optional
        The detector row to show, before binning. By default one that shows the object.
    roi : tuple of slice or str, optional
        The pixels (y, x) to show. By default a TIFF has all, and a PNG a part with sharp edges.
    overwrite : bool
        Replace an existing output.
    **options
        The options of `load`.

    Returns
    -------
    list of float
        The centres, as `center` takes them. The one at ``count // 2`` is that which was found, or given.
    """
    if (kind := output_format(as_text("the output", output))) not in (Png, Tiff):
        raise ValueError(f"the output of a sweep must end in .png or .tif, got {output}")
    target = Output(output, overwrite)
    count = _checks.integer(
        option("count"), count, at_least=2, at_most=_MOST_PANELS if kind is Png else _MOST_CENTERS
    )
    step = None if step is None else _checks.number(option("step"), step, above=0)
    roi = None if roi is None else region_of_interest.as_text("roi", roi)
    if names := Options.of(options).orbit_options:
        raise ValueError(f"a sweep of the centre is for circular scans, and takes no {option(names[0])}")
    target.refuse_inputs([as_text("the input", input)])
    with target.claimed():
        target.refuse_existing()
        target.begin_afresh()
        file = open_scan(input, for_slices=lambda _: None, **options)
        target.refuse_inputs(file.files)
        if roi is not None:
            region_of_interest.require_inside(roi, file.footprint.grid, is_volume=False)
        shown = _Slice(file, file.object_rows[0] if row is None else _row_of(file, row))
        centers = shown.centers(step or bin_binning(file), count)
        labels = [f"{center:.10g}" for center in centers]
        labels[count // 2] += " (found)" if options.get("center") is None else " (given)"
        pixels = region_of_interest.ranges(roi, file.footprint.grid)[1:]
        if kind is Tiff:
            with target.writing():
                _write_pages(target.draft, (shown.at(center, *pixels) for center in centers), labels, pixels)
        else:
            from ..plots.figure import to_png
            from ..plots.sweep_figure import plot_sweep

            whole = shown.at(centers[count // 2])
            pixels = pixels if roi else _sharpest_part(whole, shown.field())
            title = f"{file.path.name}, row {round(detector_row(file, shown.row))}"
            figure = plot_sweep(whole, pixels, [shown.at(center, *pixels) for center in centers], labels, title)
            with target.writing():
                target.draft.write_bytes(to_png(figure))
        target.publish()
    return centers


def _row_of(file: ScanFile, row: int) -> int:
    first, end = (round(detector_row(file, edge - 0.5) + 0.5) for edge in (0, file.rows))
    return (_checks.integer(option("row"), row, at_least=first, at_most=end - 1) - first) // file.row_binning


class _Slice:
    """The slice that a row sees at the axis. A cone's is made from all the rows that cross it."""

    def __init__(self, file: ScanFile, row: int) -> None:
        footprint, self.row, self._binning = file.footprint, row, bin_binning(file)
        slices = footprint.slices_at_axis(range(row, row + 1))[:1]
        rows = footprint.rows_seeing(slices, to_corners=True)
        self._data = measurement_of(file.read(rows.start, rows.stop)).data.astype(np.float32)
        self._rays, self._grid = footprint.rays.select_rows(rows), footprint.grid.box(slices)

    def centers(self, step: float, count: int) -> list[float]:
        """In the detector's own bins."""
        centers = rescaled(self._rays.center, self._binning) + step * (np.arange(count) - count // 2)
        if centers[0] < -1 or centers[-1] > self._rays.bins * self._binning:
            raise ValueError(
                f"the centres from {centers[0]:g} to {centers[-1]:g} leave the detector, whose bins are "
                f"0:{self._rays.bins * self._binning}; make {option('step')} or {option('count')} smaller"
            )
        return list(centers.round(9).tolist())

    def at(self, center: float, ys: range | None = None, xs: range | None = None) -> Array:
        rays = self._rays.replace(center=rescaled(center, 1 / self._binning))
        return fbp(self._data, rays, self._grid.box(None, ys, xs), _FILTER)[0]

    def field(self) -> Array:
        """The pixels that lie well inside the scanned circle, whose own rim would pass for an edge."""
        radius = self._rays.field_radius - 4 * _EDGE_WIDTH * self._grid.pixel_size
        return np.hypot(self._grid.y[:, None], self._grid.x) < radius


def _sharpest_part(image: Array, field: Array) -> tuple[range, range]:
    from scipy.ndimage import gaussian_filter, gaussian_gradient_magnitude

    # Not the plain sum over a square, which is as high with all the edges along its border.
    edges = gaussian_gradient_magnitude(image / (np.abs(image).max() or 1), _EDGE_WIDTH) ** 2 * field
    middle = np.unravel_index(gaussian_filter(edges, _DETAIL_SIDE / 4, mode="constant").argmax(), image.shape)
    starts = (
        max(0, min(int(at) - _DETAIL_SIDE // 2, size - _DETAIL_SIDE))
        for at, size in zip(middle, image.shape, strict=True)
    )
    ys, xs = (range(size)[start : start + _DETAIL_SIDE] for start, size in zip(starts, image.shape, strict=True))
    return ys, xs


def _write_pages(path: Path, images: Iterable[Array], labels: list[str], pixels: tuple[range, ...]) -> None:
    """ImageJ shows a page's label above it."""
    import tifffile

    metadata = {"axes": "ZYX", "Labels": [f"center {label}" for label in labels]}
    shape = len(labels), *map(len, pixels)
    tifffile.imwrite(path, images, shape=shape, dtype=FLOAT32, imagej=True, metadata=metadata)  # type: ignore[arg-type]
