"""The iterative methods on a cone, whole and in slabs, against exact phantoms."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter

import ctl0
from ctl0.geometry.beam import rays_of, unpacked
from ctl0.pipeline import slabs
from ctl0.pipeline.layout import lay_out

CONE = ctl0.ConeBeam(
    angles_deg=np.arange(17) * 360 / 17, rows=24, bins=32, source_to_axis=70, source_to_detector=140, bin_size=2
)
QUICK = {"supersample": 1, "window": 1.1}


@pytest.fixture(scope="module")
def pebble():
    """It is taller than the detector."""
    data = ctl0.add_gaussian_noise(ctl0.phantom_sinogram("pebble", CONE, supersample=2), 0.01, seed=0)
    return data, ctl0.phantom("pebble", 32, supersample=4, slices=24)


@pytest.fixture(scope="module")
def default(pebble):
    return ctl0.reconstruct(pebble[0], CONE, **QUICK)


def test_the_default_beats_fdk_and_its_settings_repeat_it(pebble, default):
    data, truth = pebble
    assert ctl0.psnr(default.image, truth) > ctl0.psnr(ctl0.reconstruct(data, CONE, method="fbp").image, truth) + 4
    assert default.settings["coupling"] == 1 and default.misfit < 1.5
    np.testing.assert_array_equal(ctl0.reconstruct(data, CONE, **default.settings).image, default.image)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "tv"},
        {"method": "tv", "coupling": 0},
        {"method": "sirt"},
        {"method": "vmepiht"},
        {"method": "npiht", "l0": 1, "max_iterations": 5},
        {"model": "grouped", "max_iterations": 5},
        {"prior": lambda image, strength: gaussian_filter(image, 0.5)},
    ],
    ids=lambda options: "-".join(str(value)[:9] for value in options.values()),
)
def test_every_method_takes_a_cone(pebble, options):
    data, truth = pebble
    image = ctl0.reconstruct(data, CONE, **QUICK, **options).image
    assert ctl0.psnr(image, truth) > ctl0.psnr(ctl0.reconstruct(data, CONE, method="fbp").image, truth) + 1


@pytest.mark.parametrize("options", [{"method": "tv", "lam": 1, "supersample": 1}, {"method": "sirt"}], ids=str)
def test_an_endless_rod_has_no_bright_or_dark_ends(tmp_path, options):
    (path := tmp_path / "rod.toml").write_text("version = 1\nellipses = [[1, 0.8, 0.7, 0, 0, 0]]")
    image = ctl0.reconstruct(ctl0.phantom_sinogram(path, CONE, supersample=2), CONE, **options).image
    inside = ctl0.phantom(path, 32, supersample=4) == 1
    np.testing.assert_allclose(image[:, inside].mean(axis=1), 1, atol=0.02)


@pytest.mark.parametrize("tilt_deg", [0, 4])
def test_slabs_leave_no_seam(monkeypatch, default, pebble, tilt_deg):
    cone, truth = CONE.replace(tilt_deg=tilt_deg), pebble[1]
    data = ctl0.add_gaussian_noise(ctl0.phantom_sinogram("pebble", cone, supersample=2), 0.01, seed=0)
    options = [default.settings | {"mask": gaussian_filter(truth, 1) > 0.01}, {"method": "fbp"}]
    whole, whole_fdk = (ctl0.reconstruct(data, cone, **each).image for each in options)
    monkeypatch.setattr(slabs, "cone_slab", lambda *arguments: 8)
    cut, cut_fdk = (ctl0.reconstruct(data, cone, **each).image for each in options)
    losses = 10 * np.log10(((cut - truth) ** 2).mean(axis=(1, 2)) / ((whole - truth) ** 2).mean(axis=(1, 2)))
    assert not np.array_equal(cut, whole) and losses.max() < 0.2
    np.testing.assert_allclose(cut_fdk, whole_fdk, atol=1e-4)


@settings(max_examples=30)
@given(st.floats(-8, 30), st.sampled_from([0, 5, -20]), st.sampled_from([0.6, 1, 1.4]), st.integers(0, 11))
def test_a_slab_has_every_ray_through_its_slices_and_every_slice_on_its_rays(center_row, tilt_deg, pixel, index):
    cone = CONE.select_views([0, 2, 7]).replace(
        center_row=center_row, tilt_deg=tilt_deg, pixel_size=pixel, image_size=16, slices=12
    )
    footprint, projector, volume = unpacked(cone), ctl0.Projector(cone), np.zeros(cone.image_shape)
    volume[index] = 1
    reached = np.flatnonzero(np.abs(projector.forward(volume)).max(axis=(0, 2)) > 0.02)
    assert set(reached) <= set(footprint.rows_seeing(range(index, index + 1), to_corners=True))
    data = np.zeros(cone.sinogram_shape)
    data[:, 2 * index] = 1
    reached = np.flatnonzero(np.abs(projector.adjoint(data)).max(axis=(1, 2)) > 0.2)
    assert set(reached) <= set(footprint.slices_crossed(range(2 * index, 2 * index + 1), 12 * pixel))


def test_slices_that_no_ray_crosses_are_zero_with_a_warning(pebble):
    """The outermost rows reach 11.5 · (1 + 15 / 70) = 14 slices from the middle."""
    with pytest.warns(ctl0.DataWarning, match="no ray crosses 10 of the 40 slices"):
        image = ctl0.reconstruct(pebble[0], CONE.replace(slices=40), method="fbp").image
    assert np.flatnonzero(image.any(axis=(1, 2))).tolist() == list(range(5, 35))


def test_a_few_rows_far_from_the_plane_give_a_warning(pebble):
    with pytest.warns(ctl0.DataWarning, match="no slice is seen from all sides"):
        ctl0.reconstruct(ctl0.Scan(pebble[0], CONE).select_rows(0, 2), method="fbp")


def test_zingers_are_masked_and_a_bead_is_not(tmp_path):
    (path := tmp_path / "bead.toml").write_text(
        "version = 2\nellipsoids = [[1, 0.8, 0.8, 2, 0, 0, 0, 0, 0, 0], "
        "[30, 0.05, 0.05, 0.05, 0.5, 0, 0.5, 0, 0, 0]]"
    )
    cone = CONE.replace(angles_deg=np.arange(30) * 12)
    data = ctl0.add_gaussian_noise(ctl0.phantom_sinogram(path, cone, supersample=3), 0.003, seed=0)
    options = {"method": "sirt", "max_iterations": 1}
    assert not ctl0.reconstruct(data, cone, **options).notes
    data[[3, 11, 20], [2, 9, 5], [14, 20, 9]] = 0
    assert "masked 3 of" in ctl0.reconstruct(data, cone, **options).notes[0]


def test_a_cone_has_only_josephs_model(pebble):
    with pytest.raises(ValueError, match=r"ray_model.*'joseph'.*'siddon'"):
        ctl0.reconstruct(pebble[0], CONE, ray_model="siddon")


def test_slabs_get_thinner_when_memory_is_short_and_then_are_refused():
    large = unpacked(
        CONE.replace(
            rows=512,
            bins=512,
            bin_size=0.125,
            center=None,
            center_row=None,
            image_size=512,
            slices=512,
            pixel_size=None,
        )
    )
    options = {"method": "steered", "coupling": 1.0}
    usual = slabs.cone_slab(large, options)
    room = slabs.slab_memory(large, options, usual) - 1
    assert slabs.slab_memory(large, options, slabs.cone_slab(large, options, room)) <= room
    assert lay_out(large, options, 1e9).piece  # bricks
    with pytest.raises(ValueError, match="binning=2"):
        lay_out(large, options, 1e8)


def test_the_tuner_shows_a_slice_and_its_code_repeats_it(pebble, default):
    tuner = ctl0.tune(pebble[0], CONE, row=17, reference=pebble[1], **default.settings)
    image = tuner.result.image
    assert np.linalg.norm(image - default.image[17]) < 0.02 * np.linalg.norm(image)
    np.testing.assert_array_equal(
        eval(tuner.code, {"ctl0": ctl0, "sinogram": pebble[0], "geometry": CONE}).image, image
    )
    tuner.close()


ASTRA_VOLUME = {
    "GridRowCount": 20,
    "GridColCount": 20,
    "GridSliceCount": 10,
    "option": {"WindowMinZ": -3, "WindowMaxZ": 7},
}
ASTRA_DETECTOR = {"DetectorRowCount": 24, "DetectorColCount": 32}


def test_astras_cone(pebble):
    lengths = {
        "DetectorSpacingX": 2,
        "DetectorSpacingY": 2,
        "DistanceOriginSource": 70,
        "DistanceOriginDetector": 70,
    }
    cone = {"type": "cone", "ProjectionAngles": CONE.angles_rad} | ASTRA_DETECTOR | lengths
    scan = ctl0.Scan.from_astra(pebble[0].swapaxes(0, 1), cone, ASTRA_VOLUME)
    assert scan.geometry == CONE.replace(image_size=20, slices=10, center_slice=2.5)
    np.testing.assert_array_equal(scan.sinogram, pebble[0])
    with pytest.raises(ValueError, match="must be square"):
        ctl0.Scan.from_astra(pebble[0].swapaxes(0, 1), cone | {"DetectorSpacingY": 3})


def test_astras_cone_vectors_keep_their_rays(pebble):
    """ASTRA's 3-D projectors need CUDA, so the rays that its vectors describe are held against ours."""
    sin, cos, flat = np.sin(CONE.angles_rad), np.cos(CONE.angles_rad), np.zeros(17)
    source, across, up = 70 * np.c_[sin, -cos, flat], 2 * np.c_[cos, sin, flat], 2 * np.c_[flat, flat, flat + 1]
    u, v = np.cos(0.05) * across + np.sin(0.05) * up, np.cos(0.05) * up - np.sin(0.05) * across
    middle = -source + 1.5 * across - 2 * up
    cone = {"type": "cone_vec", "Vectors": np.c_[source, middle, u, v]} | ASTRA_DETECTOR
    ours = rays_of(ctl0.Scan.from_astra(pebble[0].swapaxes(0, 1), cone).geometry).in_space(3)
    theirs = middle[3] + (5 - 11.5) * v[3] + (30 - 15.5) * u[3] - source[3]
    np.testing.assert_allclose(ours[0], source[3])
    np.testing.assert_allclose(ours[1][5, 30], theirs / np.linalg.norm(theirs))
    cone["Vectors"][:, [2, 5]] += np.arange(17)[:, None]
    with pytest.raises(ValueError, match="helical"):
        ctl0.Scan.from_astra(pebble[0].swapaxes(0, 1), cone)
