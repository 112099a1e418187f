"""Each kind of fault is mended or named, and its advice works. The scans are those of benchmarks/faults.py."""

import re
import warnings

import h5py
import numpy as np
import pytest
import random_faults as faults
import tifffile
from faults import typical
from hypothesis import given, settings
from hypothesis import strategies as st
from random_scans import simulate, sound
from scipy import ndimage

import ctl0
from ctl0.geometry.beam import rays_of
from ctl0.solvers.levels import effective_noise

pytestmark = pytest.mark.filterwarnings("error::ctl0.DataWarning")
QUICK = {"method": "tv", "lam": 1.0}


def score(scan, truth):
    return ctl0.psnr(ctl0.reconstruct(scan, **QUICK).image, truth)


def loaded(fault, folder, strength=1.0, simulation=None, **options):
    """Return the scan, its warnings and the truth."""
    simulation = simulation or simulate(3, offset=1.3)
    path, usual = fault(simulation, folder / "scan", strength)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        scan = ctl0.load(path, **usual | options)
    return scan, [str(each.message) for each in caught], simulation.truth


@pytest.fixture(scope="module")
def clean_score(tmp_path_factory):
    scan, warned, truth = loaded(faults.none, tmp_path_factory.mktemp("clean"))
    assert warned == []
    return score(scan, truth)


@pytest.mark.parametrize(
    ("fault", "turned_off"),
    [
        (faults.zingers, {"outliers": False}),
        (faults.spots, {"outliers": False}),
        (faults.flat_zingers, {"outliers": False, "stripes": False}),
        (faults.bad_views, {"outliers": False}),
        (faults.offset, {"air": 0}),
        (faults.changing_flats, None),
        (faults.jitter, {"align": False}),
        (faults.drift, {"align": False}),
    ],
)
def test_a_fault_is_mended_with_a_note_unless_the_user_says_no(tmp_path, clean_score, fault, turned_off):
    scan, _, truth = loaded(fault, tmp_path)
    assert re.search(faults.FAULTS[fault], " ".join(scan.notes))
    assert score(scan, truth) > clean_score - 2
    if turned_off:
        with warnings.catch_warnings(action="ignore"):
            assert score(loaded(fault, tmp_path, **turned_off)[0], truth) < clean_score - 3


@pytest.mark.parametrize(
    ("fault", "beam"),
    [
        (faults.wrong_arc, {"arc": 360}),
        (faults.wrong_arc, {"arc": 180}),
        (faults.end_view, {"arc": 360}),
        (faults.end_view, {"arc": 180, "views": 40}),
        (faults.reversed_stage, {"arc": 360, "fan": True}),
    ],
)
def test_wrong_angles_are_named_and_the_advice_cures_them(tmp_path, fault, beam):
    scan, (warning,), truth = loaded(fault, tmp_path, simulation=simulate(4, **beam))
    assert re.search(faults.FAULTS[fault], warning)
    advice = {"arc_deg": float(re.search(r"arc_deg=(-?[\d.]+)", warning)[1]), "endpoint": "endpoint" in warning}
    cured, warned, _ = loaded(fault, tmp_path, simulation=simulate(4, **beam), **advice)
    assert warned == []
    with warnings.catch_warnings(action="ignore"):  # the poor fit names the cause again
        spoilt = score(scan, truth)
    assert score(cured, truth) > max(33, spoilt + 3)


@pytest.mark.parametrize("seed", [1003, 1006])
def test_a_reversed_stage_is_not_taken_for_unsorted_views(tmp_path, seed):
    simulation, _ = typical(seed, faults.reversed_stage)
    assert "other way" in loaded(faults.reversed_stage, tmp_path, simulation=simulation)[1][0]


@pytest.mark.parametrize("fault", [faults.saturation, faults.sorted_by_name, faults.shuffled, faults.radians])
def test_other_causes_are_named(tmp_path, fault):
    scan, warned, _ = loaded(fault, tmp_path)
    assert any(re.search(faults.FAULTS[fault], text) for text in warned)
    assert not scan.shifts.any()  # shifts would hide a part of the mistake


def test_a_spectrums_hardening_is_named_and_corrected(tmp_path):
    scan, (warning,), truth = loaded(faults.hardening, tmp_path)
    assert "hardening=True" in warning
    assert loaded(faults.hardening, tmp_path, hardening=0)[1] == []
    fitted, warned, _ = loaded(faults.hardening, tmp_path, hardening=True)
    assert warned == []
    coefficient, rise = re.search(r"p \+ ([\d.]+).*by about (\d+)%", " ".join(fitted.notes)).groups()
    assert fitted.sinogram.sum() / scan.sinogram.sum() == pytest.approx(1 + int(rise) / 100, abs=0.01)
    given = loaded(faults.hardening, tmp_path, hardening=float(coefficient))[0]
    np.testing.assert_array_equal(given.sinogram, fitted.sinogram)
    assert score(fitted, truth) > score(scan, truth) + 8


@pytest.mark.parametrize(("fault", "seed", "gain"), [(faults.hardening, 1015, 3), (faults.scatter, 1014, 1)])
def test_a_hardening_that_no_pilot_shows_is_named_by_the_views_moments(tmp_path, fault, seed, gain):
    simulation, strength = typical(seed, fault)
    scan, (warning,), truth = loaded(fault, tmp_path, strength, simulation)
    assert "hardening (or scatter)" in warning
    fitted = loaded(fault, tmp_path, strength, typical(seed, fault)[0], hardening=True)[0]
    assert score(fitted, truth) > score(scan, truth) + gain  # scatter is only somewhat like hardening


def test_slight_scatter_in_a_fan_gets_a_note_and_no_warning(tmp_path):
    simulation, strength = typical(1005, faults.scatter)
    scan, warned, _ = loaded(faults.scatter, tmp_path, strength, simulation)
    assert isinstance(scan.geometry, ctl0.FanBeam)
    assert warned == []
    assert any("scatter" in note for note in scan.notes)


def test_a_drifting_pipe_is_aligned_though_another_order_of_its_views_would_fit(tmp_path):
    simulation, strength = typical(1004, faults.drift)
    scan, warned, _ = loaded(faults.drift, tmp_path, strength, simulation)
    assert warned == []
    assert any("moved" in note for note in scan.notes)


@pytest.mark.parametrize("fault", [faults.dropped_frames, faults.uneven_speed, faults.wrong_pitch, faults.scatter])
def test_a_labs_troubles_get_one_warning_with_their_own_cause(tmp_path, fault):
    scan, (warning,), _ = loaded(fault, tmp_path, 1.5, simulate(7, size=96, arc=360, photons=1e5, fan=True))
    assert re.search(faults.FAULTS[fault], warning)
    assert not scan.shifts.any()


def test_an_uneven_beam_is_evened_out_without_flats(tmp_path, clean_score):
    scan, warned, truth = loaded(faults.uneven_beam, tmp_path)
    assert warned == [] and faults.FAULTS[faults.uneven_beam] in " ".join(scan.notes)
    assert score(scan, truth) > clean_score - 3


def test_eight_bit_frames_that_are_clipped_get_a_warning(tmp_path):
    simulation = simulate(3, photons=1e5)
    for gain, is_clipped in (300, True), (240, False):
        np.save(tmp_path / "scan.npy", np.minimum(simulation.counts() * gain / 1e5, 255).round().astype(np.uint8))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            ctl0.load(tmp_path / "scan.npy", arc_deg=180)
        assert any("saturated" in str(each.message) for each in caught) == is_clipped


@pytest.mark.parametrize(("bins", "radius"), [(320, 12), (128, 5)])
def test_the_pixels_of_a_small_clean_disc_are_no_fault(tmp_path, bins, radius):
    y, x = np.ogrid[:bins, :bins]
    projector = ctl0.Projector(ctl0.ParallelBeam(angles_deg=np.arange(0, 180, 3), bins=bins))
    np.save(
        tmp_path / "scan.npy", sinogram := projector @ np.float32(np.hypot(y - bins / 3, x - bins / 1.5) < radius)
    )
    np.testing.assert_array_equal(ctl0.load(tmp_path / "scan.npy", arc_deg=180).sinogram, sinogram)


def test_a_centre_that_opposite_views_do_not_show_is_fitted(tmp_path):
    scan, warned, _ = loaded(faults.none, tmp_path, simulation=(simulation := sound(1153)))  # cut off, over 140°
    assert warned == [] and abs(simulation.geometry.center - (simulation.geometry.bins - 1) / 2) > 3
    assert scan.geometry.center == pytest.approx(simulation.geometry.center, abs=0.4)


def test_a_misfit_without_a_known_cause_lists_what_was_ruled_out():
    one, other = (simulate(seed, "foam", size=48, views=40) for seed in (1, 2))
    is_swapped = np.random.default_rng(0).random((40, 1)) < 0.5
    sinogram = np.where(is_swapped, one.line_integrals(), other.line_integrals())
    with pytest.warns(ctl0.DataWarning, match="views disagree.*None of these explains it: a wrong centre, motion"):
        ctl0.reconstruct(sinogram, one.geometry, method="tv", outliers=False)


def test_the_shifts_can_be_read_and_a_given_centre_stays(tmp_path):
    simulation = simulate(5)
    shifts = np.tile([1.5, -1.5, -0.5, 0.5], 15)

    def moved(scan, path, strength):
        return faults.written(scan, path, scan.counts(scan.line_integrals(shifts=shifts)))

    scan = loaded(moved, tmp_path, simulation=simulation, center=31.5)[0]
    assert scan.geometry.center == 31.5
    np.testing.assert_allclose(scan.shifts, np.column_stack([0 * shifts, shifts]), atol=0.15)


@settings(max_examples=4)
@given(seed=st.integers(0, 99), value=st.sampled_from([-1.0, -0.5, 3.0]), count=st.integers(1, 12))
def test_an_array_is_protected_from_zingers_and_left_as_it_was(seed, value, count):
    simulation = simulate(seed, size=48, views=40)
    clean = -np.log(simulation.counts() / simulation.photons)
    hit = clean.copy()
    hit.flat[simulation.rng.choice(hit.size, count, replace=False)] += value
    before = hit.copy()
    result, wanted = (ctl0.reconstruct(each, simulation.geometry, **QUICK) for each in (hit, clean))
    assert "outlier" in " ".join(result.notes)
    assert ctl0.psnr(result.image, simulation.truth) > ctl0.psnr(wanted.image, simulation.truth) - 1
    np.testing.assert_array_equal(hit, before)


@pytest.mark.parametrize("kind", ["beads", "plates"])
def test_a_bead_or_a_plate_seen_edge_on_is_no_outlier(tmp_path, kind):
    scan, warned, _ = loaded(faults.none, tmp_path, simulation=simulate(1, kind, views=30, photons=1e5))
    assert warned == []
    assert scan.ray_weights.all()


@pytest.mark.parametrize("seed", [pytest.param(2049, id="a cut-off rim"), pytest.param(2297, id="cracks")])
def test_spikes_that_help_to_explain_the_other_rays_stay(tmp_path, seed):
    assert loaded(faults.none, tmp_path, simulation=sound(seed))[0].ray_weights.all()


@pytest.mark.parametrize("seed", [2208, 4167])
def test_the_thinnest_part_of_a_cut_off_object_does_not_overrule_the_flats(tmp_path, seed):
    scan = loaded(faults.none, tmp_path, simulation=(simulation := sound(seed)))[0]
    assert scan.sinogram.mean() == pytest.approx(simulation.line_integrals().mean(), abs=0.01)


def test_an_object_at_both_ends_of_the_detector_is_not_taken_for_noise():
    simulation = sound(2049)
    sinogram = simulation.line_integrals()
    assert effective_noise(sinogram + simulation.rng.normal(0, 0.02, sinogram.shape), None) < 0.04


@pytest.mark.parametrize("seed", [*range(8), 2076, 2237, 2282, 9265, 31045, 31089])
def test_a_sound_scan_gets_no_false_warning_and_no_shifts(tmp_path, seed):
    """Four are cut off, and the last two have 10 and 16 views."""
    scan, warned, _ = loaded(faults.none, tmp_path, simulation=sound(seed))
    assert [text for text in warned if "the data do not show it" not in text] == []
    assert not scan.shifts.any()


def test_wide_weights_are_named_and_a_file_evens_out_its_own(tmp_path):
    simulation = simulate(1, photons=1e7)
    simulation.fine *= 11 / simulation.line_integrals().max()
    counts = simulation.counts()
    sinogram = -np.log(counts / simulation.photons)
    with pytest.warns(ctl0.DataWarning, match="orders of magnitude") as caught:
        obeyed = score(ctl0.Scan(sinogram, simulation.geometry, ray_weights=counts), simulation.truth)
    power = float(str(caught[0].message).split("**")[1])
    advised = score(ctl0.Scan(sinogram, simulation.geometry, ray_weights=counts**power), simulation.truth)
    scan = loaded(faults.none, tmp_path, simulation=simulation)[0]
    assert min(advised, score(scan, simulation.truth)) > obeyed + 5


def test_an_array_with_a_constant_offset_gets_a_warning():
    simulation = simulate(2)
    with pytest.warns(ctl0.DataWarning, match=r"constant offset: the air at the edges is 0\.2\b"):
        ctl0.reconstruct(simulation.line_integrals() + 0.2, simulation.geometry, **QUICK)


def test_a_poor_fit_is_the_last_net():
    simulation = simulate(6, size=48, views=40, offset=3)
    sinogram = -np.log(simulation.counts() / simulation.photons)
    assert 0.5 < ctl0.reconstruct(sinogram, simulation.geometry, method="tv").misfit < 1.3
    with pytest.warns(ctl0.DataWarning, match=r"worse than their noise.*centre.*bin 26\.[45]"):
        assert ctl0.reconstruct(sinogram, simulation.geometry.replace(center=22.5), method="tv").misfit > 3


@pytest.mark.parametrize("blur", [0, 0.8, 1.5])
def test_blurred_noise_counts_as_the_white_noise_that_it_came_from(blur):
    simulation = simulate(0, size=128, views=90)
    sinogram = np.pad(simulation.line_integrals(), ((0, 0), (30, 30)))
    noise = simulation.rng.normal(0, 0.05, sinogram.shape)
    blurred = ndimage.gaussian_filter1d(noise, blur) if blur else noise
    assert effective_noise(sinogram + blurred, None) == pytest.approx(0.05, rel=0.2)


ANGLES = np.arange(48) * 3.75
# A ball alone looks the same at any tilt, so these are a hard case.
BALLS = [(0.04, 15, 0, 2, 0), (0.06, 4, 6, -5, 3), (0.08, 3, -7, 4, -6), (-0.03, 5, -2, -6, 5)]


def balls(along=0.0, tilt_deg=0.0):
    """Exact frames (view, 44, 48) of balls (value, radius, X, Y, Z), about an axis on bin 24.2."""
    phi, tilt = np.deg2rad(ANGLES)[:, None, None], np.deg2rad(tilt_deg)
    row, bin = np.mgrid[:44, :48] - np.array([21.5, 24.2])[:, None, None]
    across, up = bin * np.cos(tilt) - row * np.sin(tilt), row * np.cos(tilt) + bin * np.sin(tilt)
    up, total = up - np.reshape(along, (-1, 1, 1)), 0
    for value, radius, x, y, z in BALLS:
        squared = radius**2 - (across - x * np.cos(phi) - y * np.sin(phi)) ** 2 - (up - z) ** 2
        total = total + 2 * value * np.sqrt(np.maximum(squared, 0))
    return total + np.random.default_rng(0).normal(0, 0.005, total.shape)


def test_motion_along_the_axis_is_undone(tmp_path):
    along = np.random.default_rng(1).normal(0, 1.2, len(ANGLES))
    along -= along.mean()
    np.save(tmp_path / "scan.npy", balls(along))
    scan = ctl0.load(tmp_path / "scan.npy", arc_deg=180)
    np.testing.assert_allclose(scan.shifts[:, 0], along, atol=0.15)
    assert (scan.sinogram - balls())[:, 6:-6].std() < 0.2 * (balls(along) - balls()).std()


@pytest.mark.parametrize("tilt", [-3, 2])
def test_a_tilt_is_found_and_undone(tmp_path, tilt):
    np.save(tmp_path / "scan.npy", balls(tilt_deg=tilt))
    scan = ctl0.load(tmp_path / "scan.npy", arc_deg=180)
    assert float(re.search(r"tilt of (-?[\d.]+)", " ".join(scan.notes))[1]) == pytest.approx(tilt, abs=0.3)
    assert scan.geometry.center == pytest.approx(24.2, abs=0.1)
    after, before = (ndimage.gaussian_filter(each - balls(), 1) for each in (scan.sinogram, balls(tilt_deg=tilt)))
    assert after.std() < 0.3 * before.std()
    left = ctl0.load(tmp_path / "scan.npy", arc_deg=180, tilt_deg=0, stripes=False, outliers=False)
    np.testing.assert_array_equal(left.sinogram, balls(tilt_deg=tilt))


@pytest.mark.parametrize(("order", "axes"), [((0, 2, 1), "view,bin,row"), ((1, 0, 2), "row,view,bin")])
def test_other_axes_are_named(tmp_path, order, axes):
    np.save(tmp_path / "scan.npy", balls().transpose(order))
    with pytest.warns(ctl0.DataWarning, match=f"--axes {axes}"):
        ctl0.load(tmp_path / "scan.npy", arc_deg=180)
    assert ctl0.load(tmp_path / "scan.npy", arc_deg=180, axes=axes, align=False).sinogram.shape == balls().shape


def test_names_that_do_not_fit_the_list_of_angles(tmp_path):
    names = [f"view_{index}.tif" for index in range(len(ANGLES))]
    for name, frame in zip(names, balls(), strict=True):
        tifffile.imwrite(tmp_path / name, frame[18:24].astype(np.float32))
    with pytest.warns(ctl0.DataWarning, match="order of the (files|views)"):
        ctl0.load(tmp_path, angles_deg=ANGLES[np.argsort(names)])


def test_info_draws_the_masked_rays_and_the_shifts(tmp_path, capsys):
    from ctl0.cli import main
    from ctl0.pipeline.reading.loading import open_scan
    from ctl0.pipeline.reading.overview import overview

    path, _ = faults.jitter(simulate(3), tmp_path / "scan", 1.0)
    with h5py.File(path, "r+") as file:
        file["exchange/data"][7, 0, 30] *= 2
    drawn = overview(open_scan(path))
    assert np.argwhere(drawn.masked).tolist() == [[7, 30]]
    assert drawn.shifts[:, 1].std() > 0.5
    assert drawn.residual.std() < 1.5
    with pytest.raises(SystemExit, match="0"):
        main(["info", str(path), "--figure", str(tmp_path / "look.png")])
    assert "aligned the views" in capsys.readouterr().out
    assert (tmp_path / "look.png").read_bytes().startswith(b"\x89PNG")


def test_a_large_sinogram_loses_its_zingers_without_a_full_pilot(monkeypatch):
    from ctl0.calibration.diagnosis import outliers

    geometry = ctl0.ParallelBeam(angles_deg=np.arange(700) * 180 / 700, bins=800)
    sinogram = ctl0.add_gaussian_noise(ctl0.phantom_sinogram("shaded", geometry), 0.01, seed=0)
    sinogram[[100, 300], [400, 350]] = 0
    monkeypatch.setattr(outliers, "fit", None)
    found = outliers.find_outliers(outliers.Sinogram.of(sinogram, None, rays_of(geometry)))
    assert found[[100, 300], [400, 350]].all() and found.sum() < 10
