"""Thin walls: that the search keeps them, and that the residual image shows them where they are lost."""

import re
from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import ctl0

SIZE = 96
GEOMETRY = ctl0.ParallelBeam(angles_deg=np.arange(45) * 4, bins=SIZE)
Y, X = np.indices((SIZE, SIZE)) - (SIZE - 1) / 2
TUBE = gaussian_filter(1.0 * (np.abs(np.hypot(X, Y) - 40) < 2), 0.6)


def walls(angle):
    distances = [(X * np.cos(turn) + Y * np.sin(turn)) % 12 - 6 for turn in (angle, angle + np.pi / 2)]
    return 0.35 * np.exp(-np.square(distances).min(axis=0)) * (np.hypot(X, Y) < 38)


def share_of(part, image):
    known = part - gaussian_filter(part, 3)
    return np.vdot(image - gaussian_filter(image, 3), known) / np.vdot(known, known)


def scan_of(image, noise, geometry=GEOMETRY):
    return ctl0.add_gaussian_noise(ctl0.Projector(geometry).forward(image), noise, seed=1)


@pytest.mark.parametrize("angle", [0.0, 0.56, 1.1])
def test_the_search_keeps_walls_that_few_views_show(angle):
    """With the held-out error alone, these keep under a third of their contrast."""
    result = ctl0.reconstruct(scan_of(TUBE + walls(angle), 0.08), GEOMETRY, method="steered", supersample=1)
    assert share_of(walls(angle), result.image - TUBE) > 0.4


def test_lost_walls_are_in_the_residual_image():
    data = scan_of(TUBE + walls(0.56), 0.03)
    strong, weak = (ctl0.reconstruct(data, GEOMETRY, lam=lam, supersample=1) for lam in (4, 0.3))
    assert share_of(walls(0.56), strong.image - TUBE) < 0.2
    assert share_of(walls(0.56), strong.residual_image(data)) > 0.5
    assert abs(share_of(walls(0.56), weak.residual_image(data))) < 0.25


CONE = ctl0.ConeBeam(
    angles_deg=np.arange(30) * 12, bins=40, rows=40, source_to_axis=90, source_to_detector=140, bin_size=0.7
)


@pytest.mark.parametrize(
    ("geometry", "shape"),
    [(GEOMETRY.replace(bin_size=0.3), (SIZE, SIZE)), (GEOMETRY, (3, SIZE, SIZE)), (CONE, (40, 40, 40))],
)
def test_the_residual_image_is_the_fbp_of_the_residual(geometry, shape):
    truth = np.zeros(shape, np.float32)
    middle = shape[-1] // 2
    truth[..., middle - 6 : middle + 4, middle - 8 : middle + 9] = 1
    if geometry is CONE:
        truth[:8] = truth[-8:] = 0
    data = scan_of(truth, 0.01, geometry)
    result = ctl0.reconstruct(data, geometry, method="fbp", filter="hann")
    expected = ctl0.reconstruct(
        data - ctl0.Projector(geometry).forward(result.image), geometry, method="fbp"
    ).image
    np.testing.assert_allclose(result.residual_image(data), expected, atol=1e-3 * np.abs(expected).max())


def test_matter_beside_a_region_does_not_streak_its_residual_image():
    data, region = scan_of(TUBE + 3 * (np.hypot(X - 22, Y) < 4), 0.005), np.s_[30:66, 25:55]
    whole = ctl0.reconstruct(data, GEOMETRY, method="steered", supersample=1)
    part = ctl0.reconstruct(data, GEOMETRY, **whole.settings, roi=region)
    assert part.residual_image(data, GEOMETRY).std() < 1.3 * whole.residual_image(data)[region].std()
    with pytest.raises(TypeError, match="geometry is missing"):
        part.residual_image(data)


def test_masked_rays_are_left_out_and_another_scan_is_refused():
    data, weights = scan_of(TUBE, 0.01), np.ones((45, SIZE))
    weights[7, 40] = 0
    result = ctl0.reconstruct(data, GEOMETRY, ray_weights=weights, method="tv", lam=1, supersample=1)
    spoilt = np.where(weights, data, 100)
    images = [result.residual_image(ctl0.Scan(each, GEOMETRY, ray_weights=weights)) for each in (data, spoilt)]
    np.testing.assert_allclose(*images, atol=0.02)
    with pytest.raises(ValueError, match="pass the scan that was reconstructed"):
        replace(result, image=result.image[1:]).residual_image(data)


def places_noted(result):
    notes = [re.search(r"near (?:slice (\d+), )?y (\d+), x (\d+)", note) for note in result.notes]
    return [[int(number or 0) for number in note.groups()] for note in notes if note]


@pytest.mark.parametrize("rows", [1, 12])
def test_a_note_says_where_a_crack_was_lost(rows):
    stone = np.tile(gaussian_filter(1.0 * (np.hypot(X, Y) < 42), 1), (rows, 1, 1))
    cracked = stone.copy()
    cracked[-4:, 28:30, 45:80] = 0.6
    options = {"method": "steered", "lam": 4, "supersample": 1, "blur": 0, "coupling": 1}
    sound, result = (
        ctl0.reconstruct(scan_of(each.squeeze(), 0.01), GEOMETRY, **options) for each in (stone, cracked)
    )
    assert not places_noted(sound)
    ((z, y, x),) = places_noted(result)
    assert z >= rows - 4
    assert 27 <= y <= 30
    assert 45 <= x <= 80
