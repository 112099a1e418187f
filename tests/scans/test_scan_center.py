import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scan_kit import project

import ctl0

pytestmark = pytest.mark.filterwarnings("error::ctl0.DataWarning")
HALF, FULL = np.arange(90) * 2.0, np.arange(91) * 360 / 91
FAN = {"source_to_axis": 300, "source_to_detector": 600, "bin_size": 2}


def noisy(sinogram, deviation=0.01):
    return sinogram + np.random.default_rng(0).normal(0, deviation, sinogram.shape)


@pytest.mark.parametrize(
    ("angles", "center", "radius", "name"),
    [
        pytest.param(HALF, 70.3, 50, "body", id="half turn"),
        pytest.param(np.linspace(90, -90, 61), 58.8, 50, "body", id="descending with both ends"),
        pytest.param(HALF[::10], 70.3, 50, "body", id="9 views"),
        pytest.param(np.random.default_rng(1).uniform(400, 580, 25), 60.6, 50, "body", id="random angles"),
        pytest.param(HALF[::3], 24.4, 20, "body", id="far off centre"),
        pytest.param(HALF, 55.7, 100, "body", id="truncated"),
        pytest.param(HALF[::2], 92.2, 55, "body", id="truncated on one side"),
        pytest.param(FULL[::7], 70.3, 50, "body", id="13 views of a full turn"),
        pytest.param(FULL, 11.6, 100, "body", id="offset axis"),
        pytest.param(FULL, 112.3, 100, "cylinder", id="offset cylinder"),
        pytest.param(HALF, 60.3, 50, "wire", id="wire on the axis"),
    ],
)
def test_parallel_beam(angles, center, radius, name):
    sinogram = noisy(project(ctl0.ParallelBeam(angles_deg=angles, bins=128, center=center), radius, name))
    assert ctl0.find_center(sinogram, angles_deg=angles) == pytest.approx(center, abs=0.25)


@pytest.mark.parametrize("detector", ["flat", "curved"])
@pytest.mark.parametrize(
    ("angles", "center", "radius"), [(FULL, 70.3, 50), (HALF * 1.2, 58.1, 50), (FULL, 20.4, 90)]
)
def test_fan_beam(detector, angles, center, radius):
    geometry = ctl0.FanBeam(angles_deg=angles, bins=128, detector=detector, **FAN)
    sinogram = noisy(project(geometry.replace(center=center), radius))
    assert ctl0.find_center(sinogram, geometry) == pytest.approx(center, abs=0.25)


@given(st.floats(24, 40), st.integers(8, 40), st.floats(-400, 400), st.sampled_from([1e-12, 1, 1e6, -1]))
def test_any_start_order_and_scale(center, views, start, scale):
    angles = np.random.default_rng(views).permutation(start + np.arange(views) * 180 / views)
    sinogram = scale * project(ctl0.ParallelBeam(angles_deg=angles, bins=64, center=center), 20)
    assert ctl0.find_center(sinogram, angles_rad=np.deg2rad(angles)) == pytest.approx(center, abs=0.25)


def test_stripes_an_offset_and_empty_rows_do_not_mislead():
    stack = np.zeros((90, 30, 128)) + 0.3
    stack[:, 21] += project(ctl0.ParallelBeam(angles_deg=HALF, bins=128, center=70.3), 45)
    stack[:, 21, [30, 55]] += 1.5
    assert ctl0.find_center(noisy(stack), angles_deg=HALF) == pytest.approx(70.3, abs=0.25)


def test_a_warning_when_the_data_do_not_tell():
    narrow = project(ctl0.ParallelBeam(angles_deg=HALF / 4, bins=128), 100)
    for sinogram, angles in (np.zeros((90, 128)), HALF), (noisy(np.zeros((90, 128))), HALF), (narrow, HALF / 4):
        with pytest.warns(ctl0.DataWarning, match="unsure.*--center"):
            assert ctl0.find_center(sinogram, angles_deg=angles) == 63.5
