import itertools
import pickle
import tracemalloc

import h5py
import numpy as np
import pytest
from scan_kit import ANGLES, CENTER, COUNTS, DARK, FLAT, OBJECTS, SINOGRAM, STACK, project, write_exchange

import ctl0
from ctl0.calibration.corrections.stripes import remove_stripes
from ctl0.pipeline.reading import detector
from ctl0.pipeline.reading.loading import open_scan

pytestmark = pytest.mark.filterwarnings("error::ctl0.DataWarning")
GEOMETRY = ctl0.ParallelBeam(angles_deg=np.arange(90) * 2.0, bins=128, center=61.3)
TRUTH = project(GEOMETRY, 52)


@pytest.fixture
def load_array(tmp_path):
    def load(values, **options):
        np.save(tmp_path / "scan.npy", values)
        return ctl0.load(tmp_path / "scan.npy", **{"arc_deg": 180, "center": 61.3} | options)

    return load


def measured(sinogram, photons=20_000):
    return np.random.default_rng(0).poisson(photons * np.exp(-sinogram))


@pytest.mark.parametrize("air", [1, 0.4, 1.3, 100, 3e4, 1e-12])
def test_intensities_are_divided_by_their_air(load_array, air):
    scan = load_array(air * np.exp(-TRUTH))
    np.testing.assert_allclose(scan.sinogram, TRUTH, atol=1e-9)
    np.testing.assert_allclose(scan.ray_weights, np.exp(-TRUTH))


def test_black_borders_are_not_the_air_of_line_integrals(load_array):
    counts = measured(TRUTH)
    counts[:, :2] = counts[:, -7:] = 0
    with pytest.warns(ctl0.DataWarning, match="masked 810 of"):
        assert np.abs(load_array(counts).sinogram - TRUTH).max() < 0.1


def test_kind_and_air_can_be_given(load_array):
    truth, plain = TRUTH[::6], {"align": False, "outliers": False}
    assert np.array_equal(load_array(np.exp(-truth), kind="line-integrals", **plain).sinogram, np.exp(-truth))
    np.testing.assert_allclose(load_array(0.5 * np.exp(-truth), air=1, **plain).sinogram, truth + np.log(2))


def test_without_flats_each_row_has_its_own_air(load_array):
    stack = TRUTH[:, None] * np.array([0, 1, 0.5, 0])[:, None]
    scan = load_array(measured(stack + np.array([0.9, 0.2, 0, 0.5])[:, None]))
    assert np.abs((scan.sinogram - stack).mean(axis=(0, 2))).max() < 0.002


def test_a_fading_beam_is_evened_out(load_array):
    scan = load_array(measured(TRUTH + np.linspace(0, 0.2, 90)[:, None]))
    assert np.abs((scan.sinogram - TRUTH).mean(axis=1)).max() < 0.01


@pytest.mark.parametrize("name", OBJECTS)
@pytest.mark.parametrize("radius", [45, 170])
def test_clean_truncated_and_centred_objects_are_left_alone(load_array, name, radius):
    sinogram = project(GEOMETRY, radius, name)
    flat = np.full(128, 20_000)
    quick = {"align": False, "hardening": 0}  # without noise, the search for a cause of the misfit takes long
    for counts, options in (flat * np.exp(-sinogram), quick), (measured(sinogram), {}):
        np.testing.assert_allclose(
            load_array(counts, flats=flat, **options).sinogram, -np.log(counts / flat), atol=1e-6
        )
    assert np.array_equal(load_array(sinogram, **quick).sinogram, sinogram)


@pytest.mark.parametrize("views", [16, 45, 180])
def test_the_pixels_of_a_simulated_scan_are_not_stripes(load_array, views):
    geometry = ctl0.ParallelBeam(angles_deg=np.arange(views) * 180 / views, bins=128)
    sinogram = ctl0.Projector(geometry).forward(ctl0.shepp_logan(128))
    scan = load_array(sinogram, center=None)
    assert np.array_equal(scan.sinogram, sinogram)
    assert scan.geometry.center == geometry.center


@pytest.mark.parametrize("wall", [2, 3, 5, 7])
@pytest.mark.parametrize("radius", [44.0, 47.3, 50.6])
def test_a_pipe_whose_far_side_misses_the_detector_has_no_bad_pixel(radius, wall):
    random, angles, center = np.random.default_rng(0), np.arange(60) * np.pi / 30, 60.0
    offsets = (np.arange(4 * 96) - 1.5) / 4 - center
    outer, inner = (np.sqrt(np.maximum(each**2 - offsets**2, 0)) for each in (radius, radius - wall))
    sinogram = (outer - inner).reshape(96, 4).mean(axis=1) + random.normal(0, 0.02, (60, 96))
    assert not remove_stripes(sinogram, np.zeros(sinogram.shape, bool), angles, center).dead.any()
    sinogram[:, 3] += random.normal(0, 8, 60)
    found = remove_stripes(sinogram, np.zeros(sinogram.shape, bool), angles, center).dead
    assert np.flatnonzero(found).tolist() == [3]


@pytest.mark.parametrize("bore", [0, 0.9, 0.97])
def test_the_outline_of_a_pipe_near_the_detectors_end_is_no_stripe(bore):
    bins, angles = 400, np.deg2rad(np.arange(0, 360, 9))
    noise = np.random.default_rng(0).normal(0, 1e-3, (len(angles), bins))
    for center, gap in itertools.product([199.5, 200.8, 205.5], np.arange(-3, 8, 0.7)):
        across, radius = (np.arange(4 * bins) - 1.5) / 4 - center, bins - 1 - center - gap
        outer, inner = (np.sqrt(np.maximum(each**2 - across**2, 0)) for each in (radius, bore * radius))
        sinogram = (outer - inner).reshape(bins, 4).mean(axis=1) / (outer - inner).max() + noise
        left = remove_stripes(sinogram, np.zeros(noise.shape, bool), angles, center).values
        np.testing.assert_allclose(left, sinogram, atol=0.01)


def test_counts_without_air_or_flats_give_warnings(load_array):
    with pytest.warns(ctl0.DataWarning, match="no air shows.*(--flats|--kind)"):
        load_array(measured(project(GEOMETRY, 90, "cylinder")))


def test_stripes_are_removed(load_array):
    clean = -np.log(measured(TRUTH) / 20_000)
    few = np.zeros(128)
    few[[20, 45, 46, 90]] = 0.1, -0.15, -0.15, 0.3
    many = np.random.default_rng(1).normal(0, 0.02, 128)
    for stripes, share in (few, 0.15), (many, 0.4):
        left = load_array(clean + stripes).sinogram - clean
        assert np.diff(left).std() < share * np.diff(stripes).std()  # the slope is what a ramp filter sees
        assert np.array_equal(load_array(clean + stripes, stripes=False).sinogram, clean + stripes)


def test_dead_pixels_are_masked_also_when_few_views_are_kept(load_array):
    counts = measured(TRUTH).astype(float)
    counts[:, 30], counts[:, 61] = 0, 9000
    counts[:, 80] *= np.random.default_rng(2).uniform(0.3, 2, 90)
    counts[0, 5], counts[10, 50], counts[20, 70], counts[30, 44] = np.nan, np.inf, -3, 9e4
    with pytest.warns(ctl0.DataWarning, match="masked 13 of"):
        scan = load_array(counts, every=10)
    assert np.flatnonzero(~scan.ray_weights.any(axis=0)).tolist() == [30, 61, 80]
    assert np.count_nonzero(scan.ray_weights == 0) == 3 * 9 + 4
    assert np.abs(scan.sinogram - TRUTH[::10]).max() < 0.15


def test_weights_are_inverse_variances(tmp_path):
    counts = DARK + np.random.default_rng(0).poisson((FLAT - DARK) * np.exp(-STACK))
    scan = ctl0.load(write_exchange(tmp_path / "scan.h5", counts))
    scaled = (scan.sinogram - STACK) ** 2 * scan.ray_weights
    assert scaled[STACK > 1].mean() == pytest.approx(scaled[STACK == 0].mean(), rel=0.15)


def test_binning_rows_and_size(tmp_path):
    path = write_exchange(tmp_path / "scan.h5")
    scan = ctl0.load(path, binning=2, rows=slice(1, None), image_size=20)
    pooled = [(part - DARK)[..., 1:, :].reshape(-1, 2, 2, 24, 2).sum(axis=(2, 4)) for part in (COUNTS, FLAT)]
    np.testing.assert_allclose(scan.sinogram, -np.log(pooled[0] / pooled[1]), atol=1e-6)
    assert (scan.geometry.pixel_size, scan.geometry.image_size) == (2, 20)
    assert scan.geometry.center == pytest.approx((CENTER - 0.5) / 2, abs=0.1)
    assert ctl0.load(path, binning=2, center=24.5).geometry.center == 12
    assert np.array_equal(ctl0.load(path, rows=-2).sinogram, ctl0.load(path).sinogram[:, 3])


@pytest.mark.parametrize("fan", [{}, {"source_to_axis": 300, "source_to_detector": 600, "bin_size": 2}])
def test_an_offset_axis_gets_its_whole_field(load_array, fan):
    geometry = (ctl0.FanBeam if fan else ctl0.ParallelBeam)(
        angles_deg=np.arange(120) * 3, bins=64, center=9.4, **fan
    )
    scan = load_array(measured(project(geometry, 50)), arc_deg=360, center=None, **fan)
    assert scan.geometry.center == pytest.approx(9.4, abs=0.25)
    assert scan.geometry.image_size == pytest.approx(2 * 54, abs=2)


def test_a_row_is_the_same_in_any_slab_and_from_staged_frames(tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    counts = rng.poisson(COUNTS * rng.normal(1, 0.02, FLAT.shape)).astype(np.uint16)
    write_exchange(tmp_path / "scan.h5", counts, chunks=(2, 5, 48), compression="gzip")
    monkeypatch.chdir(tmp_path)
    file = pickle.loads(pickle.dumps(open_scan("scan.h5", every=3)))
    monkeypatch.chdir("/")
    assert (file.rows_per_chunk, file.views_per_chunk, file.raw_shape) == (5, 2, (41, 5, 48))
    whole = file.read()
    staged = np.concatenate([file.read_raw(0, 5, slice(k, k + 8)) for k in range(0, 41, 8)])
    for start, stop in (0, 1), (1, 4), (4, 5):
        for part in file.read(start, stop), file.read(start, stop, lambda first, end: staged[:, first:end]):
            assert np.array_equal(part.sinogram, whole.sinogram[:, start:stop])
            assert np.array_equal(part.ray_weights, whole.ray_weights[:, start:stop])


def tall_file(path, rows, **storage):
    counts = np.full((36, rows, 48), 9000, np.uint16)
    counts[:, 37:39] = np.rint(9000 * np.exp(-SINOGRAM))[:, None]
    return write_exchange(path, counts, counts[0] * 0 + 9000, counts[0] * 0, ANGLES, **storage)


def test_memory_does_not_grow_with_the_rows_and_a_thin_object_is_found(tmp_path):
    peaks = []
    for rows in 40, 40, 600:
        path = tall_file(tmp_path / f"{rows}.h5", rows)
        tracemalloc.start()
        file = open_scan(path)
        file.read(30, 40)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert sorted(file.object_rows) == [37, 38]
        assert file.geometry.center == pytest.approx(CENTER, abs=0.1)
    assert peaks[2] - peaks[1] < 560 * 36 * 48 / 2  # a quarter of what the added rows hold


def test_opening_decodes_each_projection_about_once(tmp_path, monkeypatch):
    path, decoded = tall_file(tmp_path / "scan.h5", 80, chunks=(1, 80, 48), compression="gzip"), []
    read = h5py.Dataset.__getitem__

    def counting(dataset, key):
        if dataset.name == "/exchange/data":
            decoded.append(np.arange(36)[key[0]].size)
        return read(dataset, key)

    monkeypatch.setattr(h5py.Dataset, "__getitem__", counting)
    open_scan(path)
    assert sum(decoded) <= 36 + 3 + 16  # three views choose the rows, and eight pairs show motion along the axis


def test_binned_rows_are_read_in_pieces_that_change_nothing(tmp_path, monkeypatch):
    geometry = ctl0.ParallelBeam(angles_deg=np.arange(0, 180, 6), bins=64)
    expected = 5000 * np.exp(-0.05 * ctl0.phantom_sinogram("shepp-logan", geometry))
    counts = np.random.default_rng(0).poisson(expected[:, None], (30, 40, 64)).astype(np.uint16)
    np.save(tmp_path / "scan.npy", counts)
    file, sizes = open_scan(tmp_path / "scan.npy", arc_deg=180, binning=4, every=2), []
    whole = file.read()

    def copy(start, stop):
        sizes.append((raw := file.read_raw(start, stop)).nbytes)
        return raw

    monkeypatch.setattr(detector, "_LEAST_READ", 0)
    np.testing.assert_array_equal(file.read(copy=copy).sinogram, whole.sinogram)
    assert sum(sizes) == counts.nbytes and max(sizes) <= 2 * whole.sinogram.nbytes
