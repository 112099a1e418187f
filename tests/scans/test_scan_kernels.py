"""The quick forms of the loader's steps give what NumPy and SciPy give, on any number of threads."""

import numpy as np
import pytest
from scipy import ndimage

from ctl0 import _checks
from ctl0._kernels import layers, ranks, spikes, windows
from ctl0._kernels.threads import limit_threads
from ctl0.calibration.corrections.warp import Warp
from ctl0.calibration.row_threads import for_each_row
from ctl0.pipeline.reading.loading import open_scan
from ctl0.scans.gaps import bridge


def table(shape, dtype=np.float32):
    """With ties."""
    return np.random.default_rng(0).normal(size=shape).round(1).astype(dtype)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("bins", [6, 16, 17, 101])
def test_running_windows(bins, dtype):
    values = table((9, 2 * bins), dtype)[:, ::2]
    assert np.array_equal(windows.running_median(values), ndimage.median_filter(values, (1, 11), mode="mirror"))
    for width in 7, 11:
        assert np.allclose(windows.running_mean(values, width), ndimage.uniform_filter1d(values, width), atol=1e-6)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_medians_and_quantiles(dtype):
    for count in [*range(1, 36), 128, 129, 500]:
        values = table((count, 37), dtype)
        assert np.allclose(windows.column_medians(values), np.median(values, axis=0))
        for axis in None, 0, 1:
            assert np.allclose(ranks.median(values, axis), np.median(values, axis))
        assert np.allclose(ranks.quantile(values, (0, 0.013, 1)), np.quantile(values, (0, 0.013, 1)))


def test_noise_by_level():
    level, weights = table((5, 41)), np.abs(table((41, 5)).T).copy()
    knots = np.array([[-1, 1, 0], [-1, 2, -1], [0.5, 0.5, 2], [1, 1.5, 0]], np.float32)
    expected = np.maximum(np.interp(level, *knots.T[:2]) / np.sqrt(np.maximum(weights, 0.2)), 0.9)
    spikes.noise_by_level(level, weights, knots, 0.2, 0.9)
    assert np.allclose(level, expected)


def test_echoes():
    values, bins, heights = table((4, 30)), np.arange(30), np.resize([1.05, -1.05], 30)
    found = np.zeros((30, 2), bool)
    spikes.find_echoes(values, np.tile([0, 2], (30, 1)), bins, heights, 2, found)
    up, down = (ndimage.maximum_filter1d(sign * values, 5)[[0, 2]] > 1.05 for sign in (1, -1))
    assert np.array_equal(found.T, np.where(heights > 0, up, down))


def test_spreading():
    marked, allowed = table((20, 30)) > 1.2, table((20, 30)) > -0.5
    expected = ndimage.binary_propagation(marked, [[0, 0, 0], [1, 1, 1], [0, 0, 0]], allowed)
    spikes.spread(marked, allowed)
    assert np.array_equal(marked, expected)


def test_bridging():
    lines, gaps = table((30, 9), float), table((9, 30)).T > 0
    gaps[3] = True
    expected = [
        np.zeros(9) if gap.all() else np.interp(range(9), np.flatnonzero(~gap), line[~gap])
        for line, gap in zip(lines, gaps, strict=True)
    ]
    assert np.allclose(bridge(np.where(gaps, np.nan, lines), gaps), expected)


def test_layers():
    by_view, by_bin, out = np.array([-9, 3.1, 4.3, 20]), np.linspace(-1, 1, 7), np.empty((4, 7), np.float32)
    squares = np.broadcast_to(np.arange(9, dtype=np.float32)[:, None] ** 2, (4, 9, 7)).copy()
    rows = np.add.outer(by_view, by_bin).clip(0, 8)
    layers.interpolate_layer(squares, by_view, by_bin, out)
    assert np.allclose(out, rows**2)  # the cubic is exact for a parabola
    layers.nearest_layer(squares, by_view, by_bin, out)
    assert np.array_equal(out, rows.round() ** 2)


@pytest.mark.parametrize("row", [0, 17, 39])
def test_a_tilted_layer_is_moved_by_a_quintic_spline(row):
    sinogram, warp = table((4, 50)), Warp(None, 9.0, 24.5, 19.5)
    moved = warp.aligned_values(row, np.repeat(sinogram[:, None], 40, axis=1), range(40))
    aside = warp.center - warp.center_at(row)
    assert np.allclose(moved, ndimage.shift(sinogram, (0, aside), order=5, mode="nearest"), atol=2e-4)


def test_the_warnings_of_all_threads_are_collected_in_order():
    with limit_threads(3), _checks.collected_warnings() as messages:
        for_each_row(_checks.warn, "abcdefgh", 10**6)
    assert messages == list("abcdefgh")


@pytest.mark.parametrize("beam", [{}, {"beam": "cone", "source_to_axis": 900, "source_to_detector": 900}])
def test_rows_do_not_depend_on_the_threads(tmp_path, beam):
    rng = np.random.default_rng(0)
    disc = np.sqrt(np.maximum(1 - np.linspace(-1.3, 1.3, 80) ** 2, 0))
    counts = rng.poisson(2e4 * np.exp(-disc) * rng.normal(1, 0.01, (4, 80)), (240, 4, 80)).astype(np.uint16)
    counts[100, 1, 30] //= 50
    np.save(tmp_path / "scan.npy", counts)
    findings = {"center": 39.5, "tilt_deg": 1.0}
    file = open_scan(tmp_path / "scan.npy", findings, arc_deg=360, kind="counts", **beam)
    scans = []
    for threads in 1, 3:
        with limit_threads(threads):
            scans.append(file.read())
    assert np.array_equal(scans[0].sinogram, scans[1].sinogram)
    assert np.array_equal(scans[0].ray_weights, scans[1].ray_weights)
    assert scans[0].notes == scans[1].notes
    assert scans[0].ray_weights[100, 1, 30] == 0
