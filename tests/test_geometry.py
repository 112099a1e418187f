import dataclasses
import pickle

import numpy as np
import pytest

import ctl0

FAN = {"angles_deg": [0, 90], "bins": 16, "source_to_axis": 100, "source_to_detector": 200}


def test_a_geometry_is_an_immutable_value():
    angles = np.array([0.0, 1.0])
    geometry = ctl0.ParallelBeam(angles_rad=angles, bins=8)
    angles[0] = 5
    copy = pickle.loads(pickle.dumps(geometry))
    assert copy == geometry == ctl0.ParallelBeam(angles_rad=[0, 1], bins=8, center=3.5, image_size=8)
    assert len({copy, geometry, geometry.replace(center=3)}) == 2
    with pytest.raises(dataclasses.FrozenInstanceError):
        geometry.bins = 9
    with pytest.raises(ValueError, match="read-only"):
        copy.angles_rad[0] = 1


def test_a_new_size_keeps_the_middle_of_the_image():
    geometry = ctl0.ParallelBeam(angles_deg=[0], bins=8, image_center=4).replace(image_size=12)
    assert geometry.image_center == (6, 6)


def test_a_fan_pixel_is_a_bin_at_the_axis():
    assert ctl0.FanBeam(**FAN, bin_size=0.2).pixel_size == pytest.approx(0.1)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"angles_deg": None}, ValueError, "no angles"),
        ({"angles_rad": [0, 1]}, ValueError, "both angles_deg and angles_rad"),
        ({"angles_deg": []}, ValueError, "angles_deg is empty"),
        ({"angles_deg": [0, np.inf]}, ValueError, "angles_deg must be finite"),
        ({"angles_deg": np.ones((2, 2))}, ValueError, "one angle for each view"),
        ({"bins": 0}, ValueError, "bins must be at least 1, got 0"),
        ({"bins": 8.5}, TypeError, "bins must be an integer, got 8.5"),
        ({"image_size": 10**6}, ValueError, "image_size must be at most 16384"),
        ({"center": np.nan}, ValueError, "center must be finite"),
        ({"bin_size": -1}, ValueError, "bin_size must be greater than 0"),
        ({"pixel_size": 1e-6}, ValueError, "same unit"),
        ({"image_center": (1, 2, 3)}, ValueError, "one index or a pair"),
        ({"source_to_detector": 50}, ValueError, "measured from the source"),
        ({"pixel_size": 20}, ValueError, "source inside the image"),
        ({"detector": "round"}, ValueError, "'flat', 'curved'; got 'round'"),
    ],
)
def test_mistakes_are_named(changes, error, message):
    with pytest.raises(error, match=message):
        ctl0.FanBeam(**FAN | changes)


@pytest.mark.parametrize(
    ("angles", "cure"),
    [
        ({"angles_rad": np.arange(0, 180, 3)}, "pass angles_deg"),
        ({"angles_deg": np.linspace(0, np.pi, 30)}, "pass angles_rad"),
    ],
)
def test_the_wrong_unit_of_angle_warns(angles, cure):
    with pytest.warns(ctl0.DataWarning, match=cure):
        ctl0.ParallelBeam(**angles, bins=8)


@pytest.mark.filterwarnings("error")
def test_golden_angles_may_run_over_many_turns():
    assert ctl0.ParallelBeam(angles_rad=np.arange(100) * np.pi * (5**0.5 - 1) / 2, bins=8).views == 100
