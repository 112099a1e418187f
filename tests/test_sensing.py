import io

import numpy as np
import pandas as pd
import pytest
import typer
from typer.testing import CliRunner

import ctl0
from ctl0.cli.sensing import sensing as command
from ctl0.experiments.sensing_path import CachedLeastSquares, draw_problem


@pytest.fixture(scope="module")
def result():
    return ctl0.sensing(256, trials=1)


@pytest.mark.parametrize("kind", ["gaussian", "bernoulli"])
def test_problem_is_the_papers(kind):
    matrix, data, truth = draw_problem(kind, 1030, 0.02, np.random.default_rng(0))
    assert (matrix.shape, np.count_nonzero(truth)) == ((257, 1030), 8)
    assert (len(np.unique(matrix)) == 2) == (kind == "bernoulli")
    np.testing.assert_allclose(np.linalg.norm(matrix, axis=0), 1, rtol=1e-5)
    assert np.std(data - matrix @ truth) == pytest.approx(0.02, rel=0.15)


def test_cached_products_equal_plain_ones_also_when_the_cache_is_full():
    rng = np.random.default_rng(0)
    matrix, data, _ = draw_problem("gaussian", 128, 0.02, rng)
    f = CachedLeastSquares(matrix, data)
    for share in (0, 0.03, 0.03, 1, 0.05, 0.1, 0.02):
        x = (rng.normal(size=128) * (rng.random(128) < share)).astype(np.float32)
        for direction, residual in ((False, matrix @ x - data), (True, matrix @ x)):
            products = np.concatenate(f.products(x, direction=direction))
            np.testing.assert_allclose(products, np.r_[residual, matrix.T @ residual], atol=1e-4)
    assert f.cached > 0


def test_all_solvers_find_the_support_and_vmepiht_in_the_fewest_iterations(result):
    frame = result.to_frame()
    assert len(frame) == 8
    assert frame["exact_support"].all()
    assert frame["relative_error"].max() < 0.02
    assert frame.loc[frame.groupby("matrix")["iterations"].idxmin(), "method"].tolist() == ["vmepiht"] * 2


def test_tables_and_box_plots(result, tmp_path):
    assert f" {result.to_frame()['iterations'][0]} |" in str(result)
    assert r"\toprule" in result.to_latex()
    assert "<table" in result._repr_html_()
    figure = result.plot(tmp_path / "boxes.png")
    assert [label.get_text() for label in figure.axes[5].get_xticklabels()] == [
        "nmapg",
        "niapg",
        "npiht",
        "vmepiht",
    ]
    assert (tmp_path / "boxes.png").read_bytes().startswith(b"\x89PNG")


def test_command_repeats_a_trial_whatever_else_is_run(result):
    app = typer.Typer()
    app.command()(command)
    flags = "--paper --size 256 --trials 1 --matrix bernoulli --method vmepiht --format csv"
    (row,) = pd.read_csv(io.StringIO(CliRunner().invoke(app, flags.split()).stdout)).to_dict("records")
    expected = result.to_frame().iloc[-1]
    assert row["iterations"] == expected["iterations"]
    assert row["relative_error"] == pytest.approx(expected["relative_error"])


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        ({"sizes": 100}, "at least 128"),
        ({"sizes": []}, "empty"),
        ({"sizes": 10**8}, "memory"),
        ({"matrices": "fourier"}, "matrices"),
        ({"methods": ["omp"]}, "methods"),
        ({"trials": 0}, "trials"),
        ({"noise": -1}, "noise"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(ValueError, match=message):
        ctl0.sensing(**mistake)
