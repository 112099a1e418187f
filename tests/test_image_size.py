"""The picture does not jump with the image's size, and a grid grows only for an object that needs it."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

import ctl0
from ctl0.geometry.beam import unpacked
from ctl0.scans.scan import measurement_of
from ctl0.solvers.scan_problem import pose

KNOWN = {"lam": 1, "edge": 0.03, "window": 1.1, "blur": 0, "ray_model": "joseph", "outliers": False}


def scan_of(size, views=60, rays=4):
    geometry = ctl0.ParallelBeam(angles_deg=np.arange(views) * 180 / views, bins=size)
    clean = ctl0.phantom_sinogram("shepp-logan", geometry, supersample=rays)
    return ctl0.Scan(ctl0.add_gaussian_noise(clean, 0.01), geometry)


def default_psnr(size, **options):
    truth = ctl0.phantom("shepp-logan", size, supersample=4)
    return ctl0.psnr(ctl0.reconstruct(scan_of(size, **options)).image, truth)


@pytest.mark.parametrize(("size", "rays"), [(249, 4), (260, 1)])
def test_one_more_pixel_changes_the_default_little(size, rays):
    assert abs(default_psnr(size, rays=rays) - default_psnr(size + 1, rays=rays)) < 0.8


def test_a_fraction_mixes_the_pictures_of_two_grids():
    scan, seen = scan_of(40, 20), []
    plain, fine = (ctl0.reconstruct(scan, supersample=factor, **KNOWN).image for factor in (1, 2))
    mixed = ctl0.reconstruct(scan, supersample=1.25, callback=lambda _, state: seen.append(state.image), **KNOWN)
    np.testing.assert_allclose(mixed.image, 0.75 * plain + 0.25 * fine, atol=1e-6)
    np.testing.assert_array_equal(seen[-1], mixed.image)


def test_searched_settings_of_a_mix_repeat_its_picture():
    scan = scan_of(40, 20)
    first = ctl0.reconstruct(scan, supersample=1.5)
    assert first.settings["supersample"] == 1.5
    np.testing.assert_array_equal(ctl0.reconstruct(scan, **first.settings).image, first.image)


def in_air(seed, spots):
    """An object well inside the field, under a scintillator's blurred noise or with bright spots at the ends."""
    random = np.random.default_rng(seed)
    geometry = ctl0.ParallelBeam(angles_deg=np.arange(39) * 180 / 39, bins=96)
    clean = ctl0.phantom_sinogram("shepp-logan", geometry.replace(image_size=70))
    noise = gaussian_filter1d(random.normal(size=clean.shape), 0.1 if spots else 1.2)
    sinogram = clean + 0.03 * clean.max() * noise / noise.std()
    sinogram[[3, 20], [0, -1]] -= spots * clean.max()
    return ctl0.Scan(sinogram, geometry)


@pytest.mark.parametrize("spots", [0, 1])
@pytest.mark.parametrize("seed", range(5))
def test_noise_does_not_widen_the_grid(seed, spots):
    scan = in_air(seed, spots)
    problem = pose(measurement_of(scan), {"scale": 1, "dtype": "float32", "support": True, "nonnegative": True})
    assert problem.grid.shape == unpacked(scan.geometry).grid.shape


def test_a_grid_that_was_widened_in_vain_gives_no_note():
    scan = in_air(0, 0)
    sinogram = scan.sinogram.copy()
    sinogram[10:12, :3] -= 0.4 * sinogram.max()  # a flash in two views
    notes = ctl0.reconstruct(sinogram, scan.geometry, supersample=1, **KNOWN).notes
    assert not any("reaches past" in note for note in notes)
