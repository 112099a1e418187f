"""A lab's troubles with a cone, on ellipsoids that are traced in closed form."""

import numpy as np
import pytest
from random_cones import simulate_cone

import ctl0
from ctl0.pipeline.reading.loading import open_scan

pytestmark = pytest.mark.filterwarnings("error::ctl0.DataWarning")
SCAN = simulate_cone(3, rows=28, bins=40, views=48, photons=1e5)
CLEAN = SCAN.line_integrals()
UP, ACROSS = np.mgrid[-1:1:28j, -1:1:40j]


@pytest.fixture
def load(tmp_path):
    def load(counts, has_flats=True, scan=SCAN, **options):
        return ctl0.load(tmp_path / "scan.h5", **scan.write(tmp_path / "scan.h5", counts, has_flats) | options)

    return load


def test_a_slanted_detector_is_named_with_its_angle(load):
    with pytest.warns(ctl0.DataWarning, match=r"slanted.*about (9|10)\.\d°"):
        load(SCAN.counts(SCAN.line_integrals(slant_deg=10)))


def test_a_wrong_pixel_size_is_named_with_its_factor(load):
    with pytest.warns(ctl0.DataWarning, match=r"fan (1\.9|2\.0)\d times as wide"):
        load(SCAN.counts(CLEAN), bin_size=1.0)


def test_the_sources_height_is_found_unless_it_is_given(load):
    counts = SCAN.counts(SCAN.line_integrals(source_row=-7))
    assert load(counts).geometry.center_row == pytest.approx(6.5, abs=0.7)
    assert load(counts, center_row=8).geometry.center_row == 8


def test_a_sinking_sample_is_aligned(load):
    rise = np.linspace(1.2, -1.2, 48)
    np.testing.assert_allclose(load(SCAN.counts(SCAN.line_integrals(rise=rise))).shifts[:, 0], rise, atol=0.15)


@pytest.mark.parametrize(
    ("beam", "note"),
    [
        ((1 + 0.1 * ACROSS - 0.1 * UP) / (1 + 0.1 * (ACROSS**2 + UP**2)) ** 1.5, "evened out the beam"),
        (np.where(ACROSS**2 + UP**2 < 1.15, 1, 0.02), "unlit corners"),
    ],
)
def test_without_flats_the_beam_comes_from_the_air(load, beam, note):
    scan = load(SCAN.counts(CLEAN, beam), has_flats=False)
    is_used = scan.ray_weights.any(axis=0)
    assert note in " ".join(scan.notes) and is_used.mean() > 0.7 and beam[is_used].min() > 0.5
    assert np.abs((scan.sinogram - CLEAN).mean(axis=0)[is_used]).max() < 0.03


def test_a_turntable_is_not_taken_for_air(load):
    scan = simulate_cone(3, rows=28, bins=40, views=48, length=0.3)
    scan.ellipsoids.append((0.003, np.array([0, 0, 14]), np.diag([1 / 60, 1 / 60, 1 / 5])))
    clean = scan.line_integrals()
    assert clean[:, -1].min() > 0.15
    assert np.abs((load(scan.counts(clean), False, scan).sinogram - clean).mean(axis=(0, 2)))[-4:].max() < 0.02


def test_a_dead_row_leaves_no_crack_in_any_slab(tmp_path):
    counts = SCAN.counts(CLEAN)
    counts[:, 15] = 0
    file = open_scan(tmp_path / "scan.h5", **SCAN.write(tmp_path / "scan.h5", counts))
    with pytest.warns(ctl0.DataWarning, match="masked"):
        whole, alone = file.read(), file.read(15, 16)
    np.testing.assert_array_equal(alone.sinogram[:, 0], whole.sinogram[:, 15])
    assert (whole.sinogram - CLEAN)[:, 15].std() < 0.05 and "1 dead rows" in " ".join(whole.notes)


@pytest.mark.parametrize("arc", [360, -200])
def test_a_sound_scan_with_a_thin_plate_is_left_as_it_is(load, arc):
    scan = simulate_cone(3, rows=28, bins=40, views=48, arc=arc, offset=2.5, length=0.3)
    scan.ellipsoids.append((0.05, np.array([0, 0, 9]), np.diag([1 / 15, 1 / 15, 1 / 1.5])))
    loaded = load(scan.counts(), scan=scan)
    assert (loaded.geometry.center_row, loaded.geometry.tilt_deg, loaded.shifts.any()) == (13.5, 0, False)
    assert loaded.geometry.center == pytest.approx(22, abs=0.1) and "removed stripes" not in " ".join(loaded.notes)
