"""A stack whose slices are coupled: the search, slabs, files, the tuner and tables."""

import io
import json

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

import ctl0
from ctl0._kernels import threads
from ctl0.pipeline import planner, slabs
from ctl0.pipeline.files import jobs
from ctl0.plots.summary import three_cuts

SIZE, ROWS = 32, 26
GEOMETRY = ctl0.ParallelBeam(angles_deg=np.arange(0, 180, 7.5), bins=36, image_size=SIZE)
PLAIN_GRID = {"supersample": 1, "ray_model": "joseph", "window": 1.1}  # spares the search most of its time
AS_THEY_ARE = {"kind": "line-integrals", "arc_deg": 180, "center": 17.5, "image_size": SIZE, "stripes": False}


def blobs(seed):
    """Two materials with soft edges, on a grid twice as fine in y and x."""
    field = ndimage.gaussian_filter(np.random.default_rng(seed).standard_normal((ROWS, 64, 64)), (2.5, 5, 5))
    inside = np.hypot(*np.indices((64, 64)) - 31.5) < 27
    return ndimage.gaussian_filter((field > 0) * 1.0 * inside, (0.7, 1.4, 1.4))


def scanned(fine, noise=0.03):
    geometry = GEOMETRY.replace(image_size=64, pixel_size=0.5)
    stack = np.stack([ctl0.Projector(geometry).forward(image) for image in fine], axis=1)
    truth = fine.reshape(-1, SIZE, 2, SIZE, 2).mean(axis=(2, 4))
    return ctl0.add_gaussian_noise(stack, noise, seed=0).astype(np.float32), truth


STACK, TRUTH = scanned(blobs(0))


@pytest.fixture(scope="module")
def default():
    return ctl0.reconstruct(STACK, GEOMETRY, **PLAIN_GRID)


def score(**settings):
    return ctl0.psnr(ctl0.reconstruct(STACK, GEOMETRY, **settings).image, TRUTH)


def row_errors_db(volume):
    return 10 * np.log10(np.mean((volume - TRUTH) ** 2, axis=(1, 2)))


def test_the_default_couples_the_slices_and_ends_in_l0_and_each_adds_to_the_picture(default):
    assert (default.settings["method"], default.settings["model"]) == ("vmepiht", "tethered")
    steered = score(method="steered", **PLAIN_GRID)
    assert steered > score(coupling=0, **PLAIN_GRID) + 1
    assert ctl0.psnr(default.image, TRUTH) > steered + 0.1
    assert score(method="tv", **PLAIN_GRID) > score(method="tv", coupling=0, **PLAIN_GRID) + 1


def test_stored_settings_repeat_the_volume_on_any_number_of_threads(default, monkeypatch):
    monkeypatch.setattr(planner, "pose", lambda *_: pytest.fail("searched again"))
    monkeypatch.setattr(threads, "_MIN_SHARE_NS", 1000)
    with threads.limit_threads(3):
        again = ctl0.reconstruct(STACK, GEOMETRY, **json.loads(json.dumps(default.settings)))
    np.testing.assert_array_equal(again.image, default.image)
    assert again.settings == default.settings


def test_a_volumes_settings_serve_one_row_and_independent_slices(default):
    one = ctl0.reconstruct(STACK[:, 1], GEOMETRY, **default.settings)
    independent = ctl0.reconstruct(STACK[:, :3], GEOMETRY, **default.settings | {"coupling": 0})
    np.testing.assert_array_equal(independent.row(1).image, one.image)
    assert "coupling" not in one.settings
    alone = ctl0.reconstruct(STACK[:, 1], GEOMETRY, **PLAIN_GRID)
    assert ctl0.psnr(one.image, TRUTH[1]) > ctl0.psnr(alone.image, TRUTH[1]) - 1


def test_unrelated_slices_are_left_independent_and_lose_nothing():
    stack, _ = scanned(np.stack([blobs(seed)[0] for seed in range(6)]), noise=0.02)
    result = ctl0.reconstruct(stack, GEOMETRY, **PLAIN_GRID)
    assert (result.settings["method"], result.settings["coupling"]) == ("steered", 0)
    np.testing.assert_array_equal(result.image, ctl0.reconstruct(stack, GEOMETRY, coupling=0, **PLAIN_GRID).image)


def test_rows_that_lie_farther_apart_are_coupled_less(default):
    result = ctl0.reconstruct(STACK[:, ::3], GEOMETRY, **PLAIN_GRID)
    independent = ctl0.reconstruct(STACK[:, ::3], GEOMETRY, coupling=0, **PLAIN_GRID)
    assert result.settings["coupling"] < default.settings["coupling"]
    assert ctl0.psnr(result.image, TRUTH[::3]) >= ctl0.psnr(independent.image, TRUTH[::3])


def test_other_l0_solvers_reach_the_same_volume(default):
    stack, settings = STACK[:, :5], default.settings | {"tol": 1e-3}
    ours, rival = (
        ctl0.reconstruct(stack, GEOMETRY, **settings | {"method": name}) for name in ("vmepiht", "nmapg")
    )
    assert rival.history.objective[-1] == pytest.approx(ours.history.objective[-1], rel=0.01)
    assert ctl0.psnr(rival.image, ours.image) > 40


def test_bounds_masks_and_masked_rays_hold_for_coupled_slices(default):
    mask = np.random.default_rng(0).random((6, SIZE, SIZE)) > 0.1
    weights = np.ones_like(STACK[:, :6])
    weights[3], weights[:, 2, 20] = 0, 0
    settings = default.settings | {"mask": mask, "upper": 0.8, "support": False}
    clean, spoilt = (
        ctl0.reconstruct(STACK[:, :6] + error * (1 - weights), GEOMETRY, ray_weights=weights, **settings).image
        for error in (0, 5)
    )
    assert (clean.min(), clean[~mask].max()) == (0, 0)
    assert 0.79 < clean.max() <= 0.8
    assert np.abs(spoilt - clean).max() < 0.05


def test_settings_that_cannot_couple_slices_are_explained():
    with pytest.raises(ValueError, match="only model='tethered' couples slices"):
        ctl0.reconstruct(STACK, GEOMETRY, model="paper", coupling=1)
    with pytest.raises(ValueError, match="levels must be 1"):
        ctl0.reconstruct(STACK, GEOMETRY, model="tethered", levels=2)
    with pytest.raises(ValueError, match="coupling must be at most 4"):
        ctl0.reconstruct(STACK, GEOMETRY, coupling=5)


def test_slabs_in_memory_have_no_seam_and_would_without_their_halo(default, monkeypatch):
    monkeypatch.setattr(slabs, "_BYTES", 0)
    loss = row_errors_db(ctl0.reconstruct(STACK, GEOMETRY, **default.settings).image) - row_errors_db(
        default.image
    )
    assert 0 < loss.max() < 0.2
    monkeypatch.setattr(slabs, "halo", lambda settings: 0)
    loss = row_errors_db(ctl0.reconstruct(STACK, GEOMETRY, **default.settings).image) - row_errors_db(
        default.image
    )
    assert loss.max() > 0.5


@pytest.fixture(scope="module")
def stack_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("tied") / "stack.npy"
    np.save(path, STACK)
    return path


@pytest.fixture(scope="module")
def written(stack_file):
    return ctl0.reconstruct_file(stack_file, stack_file.with_name("volume.npy"), **AS_THEY_ARE, **PLAIN_GRID)


def test_a_file_run_couples_its_slices_and_has_no_seam(stack_file, written):
    whole = ctl0.reconstruct(ctl0.load(stack_file, **AS_THEY_ARE), **written.settings).image
    assert written.settings["method"] == "vmepiht"
    assert 0 < (row_errors_db(np.load(written.path)) - row_errors_db(whole)).max() < 0.2


def test_a_stopped_file_run_goes_on_bit_for_bit_on_other_threads(stack_file, written, tmp_path, monkeypatch):
    solve = jobs.Job.solve

    def first_slab_only(job, rows, advance):
        if rows.start:
            raise KeyboardInterrupt
        return solve(job, rows, advance)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(jobs.Job, "solve", first_slab_only)
        ctl0.reconstruct_file(stack_file, tmp_path / "a.npy", **AS_THEY_ARE, **PLAIN_GRID)
    with pytest.raises(ValueError, match="method was not given and is now steered"):
        ctl0.reconstruct_file(stack_file, tmp_path / "a.npy", method="steered", **AS_THEY_ARE, **PLAIN_GRID)
    with threads.limit_threads(3):
        resumed = ctl0.reconstruct_file(stack_file, tmp_path / "a.npy", **AS_THEY_ARE, **PLAIN_GRID)
    assert resumed.resumed_rows == 16
    np.testing.assert_array_equal(np.load(resumed.path), np.load(written.path))


def test_dask_gives_the_same_volume(stack_file, written, tmp_path):
    distributed = pytest.importorskip("distributed")
    with distributed.Client(processes=False, n_workers=2, threads_per_worker=1, dashboard_address=None) as client:
        ctl0.reconstruct_file(stack_file, tmp_path / "a.npy", scheduler=client, **AS_THEY_ARE, **written.settings)
    np.testing.assert_array_equal(np.load(tmp_path / "a.npy"), np.load(written.path))


def test_each_slab_gets_its_own_rows_of_a_mask(stack_file, written, tmp_path):
    mask = np.ones(TRUTH.shape, bool)
    mask[np.arange(ROWS), np.arange(ROWS)] = False
    ctl0.reconstruct_file(stack_file, tmp_path / "a.npy", mask=mask, **AS_THEY_ARE, **written.settings)
    volume = np.load(tmp_path / "a.npy")
    assert volume[~mask].max() == 0
    assert np.roll(volume, 1, axis=0)[~mask].max() > 0.5


@pytest.mark.parametrize("as_scan", [False, True])
def test_the_tuner_solves_a_slab_about_its_row(default, as_scan, monkeypatch):
    monkeypatch.setattr("ctl0.tuner.panels.Curves.show", lambda *_: None)
    names = {"ctl0": ctl0, "sinogram": STACK, "geometry": GEOMETRY, "scan": ctl0.Scan(STACK, GEOMETRY)}
    data = (names["scan"],) if as_scan else (STACK, GEOMETRY)
    tuner = ctl0.tune(*data, reference=TRUTH, row=9, **default.settings)
    assert ctl0.psnr(tuner.result.image, TRUTH[9]) > ctl0.psnr(default.image[9], TRUTH[9]) - 0.2
    for name, value in (("row", 0), ("center", 17.8), ("method", "tv"), ("coupling", 0), ("method", "vmepiht")):
        tuner.controls[name].value = value
        np.testing.assert_array_equal(eval(tuner.code, names).image, tuner.result.image, strict=True)
    assert tuner.controls["coupling"].layout.display is None


def test_a_notebook_shows_three_cuts_at_right_angles(default):
    volume = default.image
    flat, side, front = (axes.images[0].get_array() for axes in three_cuts(volume, "title").axes[:3])
    np.testing.assert_array_equal(flat, volume[13])
    np.testing.assert_array_equal(side, volume[:, :, 16].T)
    np.testing.assert_array_equal(front, volume[:, 16])
    assert Image.open(io.BytesIO(default._repr_png_())).height > 500


def test_compare_takes_volumes():
    methods = {
        "FBP": "fbp",
        "peer": "skimage-fbp",
        "independent": {"method": "tv", "coupling": 0},
        "l0": "vmepiht",
    }
    table = ctl0.compare(
        methods, phantoms="pebble", size=32, slices=6, views=16, noise=0.03, data="exact", **PLAIN_GRID
    )
    fbp, peer, independent, l0 = table.to_frame().psnr
    assert peer == pytest.approx(fbp, abs=1)
    assert fbp < independent < l0
    assert table.plot_images().axes[0].images[0].get_array().shape == (32, 32)
    assert len(ctl0.compare("fbp", phantoms=TRUTH[:3]).to_frame()) == 1
    with pytest.raises(ValueError, match="all images or all volumes"):
        ctl0.compare("fbp", phantoms={"volume": TRUTH, "image": TRUTH[0]})
