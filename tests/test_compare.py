import functools
import io
import time

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from skimage.transform import iradon, radon
from typer.testing import CliRunner

import ctl0
from ctl0.cli import app
from ctl0.experiments import cases, peers

SMALL = {"size": 32, "views": 16}
TRUTH = ctl0.shepp_logan(32)
GEOMETRY = ctl0.ParallelBeam(angles_deg=np.arange(16) * 180 / 16, bins=49, image_size=32)


def small_sinogram(seed=0):
    return ctl0.add_gaussian_noise(ctl0.Projector(GEOMETRY, "siddon").forward(TRUTH), 0.01, seed=seed)


def run_command(*arguments):
    return CliRunner().invoke(app, ["compare", *map(str, arguments)])


def test_the_command_reproduces_the_paper():
    # The budget only saves time: a rival that reaches it has taken more iterations than VMEPIHT may.
    outcome = run_command("--format", "csv", "--max-iterations", 251)
    table = pd.read_csv(io.StringIO(outcome.stdout))
    assert list(table.columns[:5]) == ["method", "tol", "seconds", "iterations", "psnr"]
    iterations = table.dropna(subset="tol").pivot(index="tol", columns="method", values="iterations")
    assert iterations.index.tolist() == [1e-6, 5e-6, 1e-5, 5e-5]
    assert (iterations[["nmAPG", "niAPG", "nPIHT"]].min(axis=1) > iterations["VMEPIHT"]).all()
    tightest = table.query("method == 'VMEPIHT' and tol == 1e-6").iloc[0]
    assert tightest.psnr >= 32.18 and tightest.iterations <= 250 and not tightest.hit_budget
    assert table.set_index("method").psnr.idxmin() == "FBP"


def test_a_convex_start_lifts_the_papers_model_to_39_db():
    outcome = run_command("--start", "convex", "--methods", "vmepiht", "--format", "csv")
    assert pd.read_csv(io.StringIO(outcome.stdout)).psnr.min() >= 39


def test_each_row_is_what_a_fresh_reconstruction_gives():
    table = ctl0.compare("vmepiht", tol=[1e-4, 1e-2], lam=[0.5, 2], **SMALL).to_frame()
    assert table[["lam", "tol"]].to_numpy().tolist() == [[0.5, 1e-2], [0.5, 1e-4], [2, 1e-2], [2, 1e-4]]
    for row in table.itertuples():
        result = ctl0.reconstruct(
            small_sinogram(), GEOMETRY, method="vmepiht", model="paper", lam=row.lam, tol=row.tol
        )
        scores = ctl0.psnr(result.image, TRUTH), ctl0.ssim(result.image, TRUTH)
        assert (row.iterations, row.psnr, row.ssim) == (result.iterations, *scores)


def test_seeds_give_the_mean_and_the_sample_deviation():
    comparison = ctl0.compare("fbp", seeds=[3, 4, 5], **SMALL)
    images = [ctl0.reconstruct(small_sinogram(seed), GEOMETRY, method="fbp").image for seed in (3, 4, 5)]
    scores = [ctl0.psnr(image, TRUTH) for image in images]
    assert comparison.to_frame(each_seed=True).psnr.tolist() == pytest.approx(scores)
    assert f"{np.mean(scores):.2f} ± {np.std(scores, ddof=1):.2f}" in comparison.to_markdown()


def test_every_method_meets_every_case_on_its_own_copy_of_the_data():
    seen = []

    def spoiler(sinogram, geometry):
        seen.append(sinogram.copy())
        sinogram[:] = 0
        return np.zeros(geometry.image_shape)

    comparison = ctl0.compare(
        {"a": spoiler, "b": spoiler},
        phantoms=["shaded", "shepp-logan"],
        size=32,
        views=[16, 8],
        noise=[0, 0.1],
        data="exact",
    )
    assert len(comparison.to_frame().drop_duplicates(["method", "phantom", "views", "noise"])) == len(seen) == 16
    np.testing.assert_array_equal(seen[0], ctl0.phantom_sinogram("shaded", GEOMETRY, supersample=4))
    np.testing.assert_array_equal(seen[0], seen[1])
    assert "exact line integrals" in comparison.to_markdown()


def test_the_caption_says_who_inverts_the_matrix_of_the_data():
    methods = {"same": "tv", "finer": {"method": "tv", "supersample": 2}}
    text = ctl0.compare(methods, lam=1, max_iterations=2, **SMALL).to_markdown()
    assert "same matrix" in text and "On another matrix: finer." in text


def test_each_method_finds_its_own_best_lam():
    def off_by(sinogram, geometry, lam, *, best):
        return TRUTH + 0.01 + np.log(lam / best) ** 2

    methods = {"low": functools.partial(off_by, best=0.003), "high": {"method": off_by, "best": 40}, "TV": "tv"}
    comparison = ctl0.compare(methods, lam="best", **SMALL)
    best = comparison.to_frame().set_index("method")
    assert best.lam[["low", "high"]].tolist() == pytest.approx([0.003, 40], rel=0.1)
    assert (
        best.psnr["TV"]
        > ctl0.compare("tv", lam=best.lam["TV"] * np.array([0.5, 2]), **SMALL).to_frame().psnr.max()
    )
    assert "tuned against the truth" in comparison.to_markdown()


def test_scoring_is_off_the_clock(monkeypatch):
    clock, skipped = time.perf_counter, []
    monkeypatch.setattr(time, "perf_counter", lambda: clock() + 1000 * len(skipped))
    monkeypatch.setattr("ctl0.experiments.trials.psnr", lambda *_: skipped.append(None) or 1.0)
    table = ctl0.compare(["vmepiht", "skimage-fbp"], tol=[1e-2, 1e-3], **SMALL).to_frame()
    assert skipped and table.seconds.between(0, 1000, inclusive="neither").all()


def test_a_run_that_hits_its_budget_is_marked():
    comparison = ctl0.compare("npiht", tol=[0.5, 1e-9], max_iterations=7, **SMALL)
    assert comparison.to_frame().hit_budget.tolist() == [False, True]
    assert "7†" in comparison.to_markdown() and "iteration budget" in comparison.to_markdown()


@pytest.mark.parametrize("size", [32, 33])
@pytest.mark.parametrize("peer", [peers.skimage_fbp, peers.skimage_sart])
def test_scikit_images_pictures_land_on_our_grid(tmp_path, size, peer):
    (path := tmp_path / "spot.toml").write_text("version = 1\ndomes = [[1, 0.3, 0.3, 0.4, -0.2, 0, 2]]")
    geometry, truth = cases.even_views(40, size), ctl0.phantom(path, size)
    image = peer(ctl0.phantom_sinogram(path, geometry), geometry).image
    assert ctl0.psnr(image, truth) > 40  # half a pixel off gives 33


def test_scikit_images_fbp_is_unchanged_where_the_grids_agree():
    geometry = cases.even_views(20, 33)
    sinogram = radon(ctl0.shepp_logan(33), geometry.angles_deg, circle=False)
    image = peers.skimage_fbp(sinogram.T, geometry.replace(bins=len(sinogram), center=len(sinogram) // 2)).image
    np.testing.assert_allclose(image, iradon(sinogram, geometry.angles_deg, 33, circle=False), atol=1e-9)


@pytest.mark.parametrize("name", ["mine.npy", "mine.tif", "a, b.png"])
def test_the_command_takes_an_image_file(tmp_path, name):
    image, path = np.round(1000 * TRUTH).astype(np.uint16), tmp_path / name
    np.save(path, image) if name.endswith("npy") else Image.fromarray(image).save(path)
    outcome = run_command("--methods", "fbp", "--phantom", path, "--views", 16, "--format", "csv")
    expected = ctl0.compare("fbp", phantoms=image, views=16).to_frame().psnr[0]
    assert pd.read_csv(io.StringIO(outcome.stdout)).psnr[0] == pytest.approx(expected)
    path.write_bytes(path.read_bytes()[:20])
    assert "cannot read" in run_command("--phantom", path).stderr


def test_the_command_saves_a_figure(tmp_path):
    outcome = run_command("--methods", "fbp,skimage-fbp", "--size", 32, "--figure", tmp_path / "out.png")
    assert outcome.stdout.startswith("| method") and [path.name for path in tmp_path.iterdir()] == ["out.png"]
    assert np.asarray(Image.open(tmp_path / "out.png")).std() > 10


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--methods magic", "'skimage-sart'"),
        ("--views many", "whole numbers"),
        ("--views 0", "views must be at least 1"),
        ("--lam -1", "lam must be at least 0"),
        ("--tol nan", "tol must be finite"),
        ("--start cold", "'convex'"),
        ("--data real", "'exact'"),
        ("--phantom absent.png", "no image"),
        ("--figure absent/out.png", "no folder"),
        ("--figure out.doc", ".png"),
        ("--format csv --layout paper", "--layout"),
    ],
)
def test_a_mistake_on_the_command_line_gets_one_message(arguments, message):
    outcome = run_command(*arguments.split())
    assert outcome.exit_code == 1 and not outcome.stdout
    assert message in outcome.stderr and outcome.stderr.count("\n") == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"methods": []}, "methods is empty"),
        ({"methods": ["fbp", "FBP"]}, "repeated"),
        ({"methods": [3]}, "a name, a function"),
        ({"methods": lambda sinogram: sinogram}, "sinogram, geometry"),
        ({"methods": lambda sinogram, geometry: sinogram}, r"shape \(32, 32\)"),
        ({"methods": lambda sinogram, geometry: TRUTH * np.nan}, "finite"),
        ({"phantoms": np.ones((20, 3))}, "11 or more pixels"),
        ({"phantoms": np.ones((20, 20))}, "constant"),
        ({"phantoms": TRUTH, "data": "exact"}, "data='matrix'"),
        ({"lam": "auto"}, "'best'"),
        ({"methods": "fbp", "lam": -1}, "lam must be"),
        ({"lamda": 1}, "no setting 'lamda'"),
    ],
)
def test_bad_arguments_are_explained(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ctl0.compare(**SMALL | options)
