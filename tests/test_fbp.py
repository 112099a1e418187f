import numpy as np
import pytest
from skimage.transform import iradon

import ctl0
from ctl0.geometry.coverage import arcs

FAN = {"bins": 96, "source_to_axis": 150, "source_to_detector": 220}
UNEVEN = np.concatenate([np.arange(0, 60, 0.4), np.random.default_rng(0).uniform(60, 180, 150)])
GEOMETRIES = {
    "half turn": ctl0.ParallelBeam(angles_deg=np.arange(180), bins=64),
    "repeated end": ctl0.ParallelBeam(angles_deg=np.linspace(0, 180, 61), bins=64),
    "full turn": ctl0.ParallelBeam(angles_deg=np.linspace(0, 360, 201), bins=64),
    "uneven": ctl0.ParallelBeam(angles_deg=UNEVEN, bins=64),
    "negative": ctl0.ParallelBeam(angles_deg=-400 - np.arange(180), bins=64),
    "units": ctl0.ParallelBeam(angles_deg=np.arange(180), bins=200, bin_size=0.3, pixel_size=0.8, image_size=70),
    "offset axis": ctl0.ParallelBeam(angles_deg=np.arange(360), bins=44, center=8.3, image_size=64),
    "flat fan": ctl0.FanBeam(angles_deg=np.arange(361), **FAN),
    "curved fan": ctl0.FanBeam(angles_deg=np.arange(360), detector="curved", **FAN),
    "short fan": ctl0.FanBeam(angles_deg=np.arange(30, 245), **FAN),
    "offset fan": ctl0.FanBeam(angles_deg=np.arange(360), center=12.6, **FAN),
}


def disc_sinogram(geometry, radius, x, y):
    tilt, offset = geometry.rays()
    normal = geometry.angles_rad[:, None] - tilt
    return 2 * np.sqrt(np.maximum(radius**2 - (offset - x * np.cos(normal) - y * np.sin(normal)) ** 2, 0))


@pytest.mark.parametrize("name", GEOMETRIES)
def test_a_uniform_disc_has_its_value(name):
    geometry = GEOMETRIES[name]
    image = ctl0.reconstruct(disc_sinogram(geometry, 16, 6, -4), geometry, method="fbp").image
    x, y = geometry.pixel_positions()
    radius = np.hypot(x - 6, y[:, None] + 4)
    np.testing.assert_allclose(image[radius < 12], 1, atol=0.015)
    assert abs(image[(radius > 19) & (np.hypot(x, y[:, None]) < 27)].mean()) < 0.005


@pytest.mark.parametrize("name", ["ram-lak", "shepp-logan", "cosine", "hamming", "hann"])
def test_filters_match_scikit_image(name):
    geometry = ctl0.ParallelBeam(angles_deg=np.arange(0, 180, 2), bins=65)
    sinogram = ctl0.phantom_sinogram("shaded", geometry)
    expected = iradon(sinogram.T, geometry.angles_deg, filter_name=name.replace("ram-lak", "ramp"))
    error = (ctl0.reconstruct(sinogram, geometry, method="fbp", filter=name).image - expected)[expected != 0]
    assert np.linalg.norm(error) < 0.012 * np.linalg.norm(expected)


def test_views_get_the_arc_that_they_cover():
    shares = arcs(np.deg2rad([90, 0, 30, 180]), np.pi).of_view
    np.testing.assert_allclose(np.rad2deg(shares), [75, 30, 45, 30])
    np.testing.assert_allclose(np.rad2deg(arcs(np.deg2rad(np.arange(0, 60, 2)), np.pi).of_view), 2)
