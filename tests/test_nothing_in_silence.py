"""A poor fit is told however the settings came, and a setting takes effect or is told of."""

import numpy as np
import pytest

import ctl0

pytestmark = pytest.mark.filterwarnings("error::ctl0.DataWarning")

GEOMETRY = ctl0.ParallelBeam(angles_deg=np.arange(24) * 7.5, bins=40, image_size=32)
OFF_CENTRE = GEOMETRY.replace(center=24.0)
SINOGRAM = ctl0.add_gaussian_noise(ctl0.phantom_sinogram("shaded", GEOMETRY, supersample=2), 0.005)
STACK = ctl0.add_gaussian_noise(ctl0.phantom_sinogram("pebble", GEOMETRY, supersample=2, rows=3), 0.005)
GIVEN = {"lam": 0.5, "supersample": 1, "ray_model": "joseph", "outliers": False}
STEERING = {"edge": 0.03, "window": 1.1, "blur": 0.0}
POOR_FIT = "times worse than their noise explains"


@pytest.fixture(scope="module")
def stored():
    return ctl0.reconstruct(SINOGRAM, GEOMETRY, **GIVEN, **STEERING).settings


@pytest.mark.parametrize("method", ["steered", "tv", "vmepiht"])
def test_a_faulty_scan_warns_under_a_budget_that_it_does_not_use_up(method):
    with pytest.warns(ctl0.DataWarning, match=f"{POOR_FIT}.*rotation centre"):
        result = ctl0.reconstruct(SINOGRAM, OFF_CENTRE, method=method, max_iterations=1000, **GIVEN)
    assert result.stop_reason == "converged"


def test_stored_settings_warn_of_a_faulty_scan_only(stored):
    assert ctl0.reconstruct(SINOGRAM, GEOMETRY, **stored).misfit < 1.5
    with pytest.warns(ctl0.DataWarning, match=POOR_FIT):
        assert ctl0.reconstruct(SINOGRAM, OFF_CENTRE, **stored).stop_reason == "converged"


def test_stored_settings_warn_of_a_faulty_file(stored, tmp_path):
    np.save(tmp_path / "scan.npy", SINOGRAM)
    reading = {"angles_deg": GEOMETRY.angles_deg, "kind": "line-integrals", "stripes": False, "align": False}
    with pytest.warns(ctl0.DataWarning) as caught:
        ctl0.reconstruct_file(tmp_path / "scan.npy", tmp_path / "out.npy", center=24.0, **reading, **stored)
    assert any(POOR_FIT in str(each.message) for each in caught)


@pytest.mark.parametrize(
    "settings",
    [{"method": "tv", "max_iterations": 1}, {"method": "piht", "start": "fbp", "max_iterations": 30}],
    ids=["tv", "piht"],
)
def test_a_sound_scan_that_is_cut_short_does_not_warn(settings):
    geometry = ctl0.ParallelBeam(angles_deg=np.arange(30) * 6, bins=96)
    sinogram = ctl0.add_gaussian_noise(ctl0.phantom_sinogram("shepp-logan", geometry, supersample=2), 0.005)
    result = ctl0.reconstruct(sinogram, geometry, **settings, **GIVEN)
    assert result.stop_reason == "max_iterations"
    assert result.misfit > 3  # a run that had converged would warn of this


def test_a_faulty_scan_that_is_cut_short_still_warns():
    with pytest.warns(ctl0.DataWarning, match=POOR_FIT):
        result = ctl0.reconstruct(SINOGRAM, OFF_CENTRE, method="tv", max_iterations=8, **GIVEN)
    assert result.stop_reason == "max_iterations"


def test_a_run_that_its_callback_stops_does_not_warn(stored):
    result = ctl0.reconstruct(SINOGRAM, OFF_CENTRE, callback=lambda iteration, _: iteration == 3, **stored)
    assert result.stop_reason == "callback"
    assert result.misfit > 3


@pytest.mark.parametrize("setting", [{"levels": 3}, {"frame": "cubic"}, {"start": "fbp"}], ids=str)
def test_a_setting_of_the_l0_stage_takes_effect_on_a_stack(setting):
    settings = GIVEN | {"max_iterations": 5}
    result = ctl0.reconstruct(STACK, GEOMETRY, **settings, **setting)
    assert result.settings.items() >= (setting | {"method": "vmepiht"}).items()
    levels = {name: result.settings[name] for name in ("scale", "noise")}
    with_it, without = (
        ctl0.reconstruct(STACK[:, 1], GEOMETRY, method="vmepiht", **settings, **levels, **each).image
        for each in (setting, {})
    )
    np.testing.assert_allclose(result.image[1], with_it, atol=1e-4)
    assert np.abs(result.image[1] - without).max() > 2e-3


@pytest.mark.parametrize("setting", [{"levels": 3}, {"frame": "cubic"}, {"start": "fbp"}], ids=str)
def test_such_a_setting_is_refused_with_coupled_slices(setting):
    with pytest.raises(ValueError, match="pass coupling=0, or leave out model, start, frame and levels"):
        ctl0.reconstruct(STACK, GEOMETRY, coupling=1, **setting)


def test_a_named_method_notes_what_it_does_not_use():
    plain = ctl0.reconstruct(SINOGRAM, GEOMETRY, method="tv", **GIVEN)
    result = ctl0.reconstruct(SINOGRAM, GEOMETRY, method="tv", levels=2, filter="hann", frame=None, **GIVEN)
    assert result.notes == (*plain.notes, "method 'tv' has no use for filter, levels here")
    assert result.settings == plain.settings
    np.testing.assert_array_equal(result.image, plain.image)


@pytest.mark.parametrize(
    ("settings", "unused"), [({"filter": "hann"}, "filter"), ({"levels": 2, "edge": 1}, "edge")]
)
def test_with_no_method_named_an_unused_setting_warns_too(settings, unused):
    with pytest.warns(ctl0.DataWarning, match=f"no use for {unused} here; leave that out, or name the method"):
        result = ctl0.reconstruct(SINOGRAM, GEOMETRY, max_iterations=5, **GIVEN, **settings)
    assert f"has no use for {unused} here" in result.notes[-1]
    assert unused not in result.settings


def test_the_settings_of_a_stack_serve_one_of_its_rows_without_a_note():
    result = ctl0.reconstruct(STACK[:, 1], GEOMETRY, coupling=1, l0=0, **GIVEN, **STEERING)
    assert result.settings["method"] == "steered"
    assert not any("no use" in note for note in result.notes)
