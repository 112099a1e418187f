"""What makes a table hold up: tuning, failures, the cache, means, and a user's own iterates."""

import functools
import importlib
import itertools
import re
import subprocess
import sys
import threading

import numpy as np
import pytest
from scipy import ndimage, stats
from typer.testing import CliRunner

import ctl0
from ctl0.cli import app
from ctl0.experiments.fingerprints import fingerprint

TRUTH = ctl0.phantom("shaded", 32)
GEOMETRY = ctl0.ParallelBeam(angles_deg=np.arange(16) * 11.25, bins=49, image_size=32)
CASE = {"phantoms": "shaded", "size": 32, "views": 16, "noise": 0.03}
SINOGRAMS = [ctl0.add_gaussian_noise(ctl0.Projector(GEOMETRY, "siddon") @ TRUTH, 0.03, seed=n) for n in (0, 1)]
SAME = {"ray_model": "siddon", "supersample": 1, "outliers": False}


def blurred(sinogram, geometry, width=1.0, cut=0.0):
    return np.maximum(
        ndimage.gaussian_filter(ctl0.reconstruct(sinogram, geometry, method="fbp").image, width), cut
    )


def smooth(image, strength):
    return ndimage.gaussian_filter(image, 3 * strength)


def scores_along(sinogram, **settings):
    scores = []
    ctl0.reconstruct(
        sinogram, GEOMETRY, callback=lambda _, it: scores.append(ctl0.psnr(it.image, TRUTH)), **SAME | settings
    )
    return scores


def test_parameters_are_tuned_jointly_and_listed():
    grid = {"width": [0.3, 0.7, 1.5], "cut": [-1, 0, 0.5]}
    table = ctl0.compare({"mine": {"method": blurred, "tune": grid}}, seeds=[0, 1], **CASE)
    scores = {
        pair: np.mean([ctl0.psnr(blurred(each, GEOMETRY, *pair), TRUTH) for each in SINOGRAMS])
        for pair in itertools.product(*grid.values())
    }
    assert table.to_frame().psnr[0] == pytest.approx(max(scores.values()))
    text = "width={:g}, cut={:g}".format(*max(scores, key=scores.get))
    assert text in table.to_markdown() and text in table.to_latex(layout="paper")


def test_a_best_value_at_the_end_of_its_range_is_told():
    with pytest.warns(ctl0.DataWarning, match="best width .* is 2, at the end of its range"):
        table = ctl0.compare({"mine": {"method": blurred, "tune": {"width": [3, 2, 4]}}}, **CASE)
    assert "width=2‡" in str(table)


@pytest.mark.parametrize(
    ("method", "others"),
    [("tv", {}), ("l1", {"frame": ["haar", "linear"]}), ("vmepiht", {})],
    ids=["tv", "l1", "vmepiht"],
)
def test_each_row_with_its_best_lam_is_as_good_as_a_grids(method, others):
    tols, fixed = [1e-2, 1e-3], {"model": "paper", "levels": 1, "start": "convex"} if method == "vmepiht" else {}
    table = ctl0.compare({"it": {"method": method, "tune": others, **fixed}}, lam="best", tol=tols, **CASE)
    settings = ctl0.reconstruct(SINOGRAMS[0], GEOMETRY, method=method, lam=1, **SAME, **fixed).settings
    for tol, row in zip(tols, table.to_frame().psnr, strict=True):
        grid = itertools.product(np.geomspace(0.2, 20, 9), others.get("frame", [settings.get("frame")]))
        images = (
            ctl0.reconstruct(SINOGRAMS[0], GEOMETRY, **settings | {"lam": lam, "tol": tol, "frame": frame}).image
            for lam, frame in grid
        )
        assert row > max(ctl0.psnr(image, TRUTH) for image in images) - 0.1
    assert [text.get_text() for text in table.plot_lam().legends[0].texts] == ["it, tol 1e-03", "it, tol 1e-02"]


@pytest.mark.parametrize("method", ["sirt", "cgls"])
def test_the_best_stop_is_found_and_is_no_budget(method):
    table = ctl0.compare(method, lam="best", seeds=[0, 1], **CASE)
    grid = np.mean([scores_along(each, method=method, max_iterations=100, tol=0) for each in SINOGRAMS], axis=0)
    row = table.to_frame().iloc[0]
    assert (row.iterations, row.psnr) == (1 + grid.argmax(), pytest.approx(grid.max()))
    assert "†" not in str(table) + str(ctl0.compare(method, **CASE))
    with pytest.warns(ctl0.DataWarning, match="best max_iterations .* is 2, at the end"):
        assert "2†" in str(ctl0.compare(method, lam="best", max_iterations=2, **CASE))


def test_a_denoisers_lam_and_stop_are_tuned_together():
    row = ctl0.compare({"blur": {"prior": smooth}}, lam="best", **CASE).to_frame().iloc[0]
    grid = [scores_along(SINOGRAMS[0], prior=smooth, lam=x, max_iterations=30) for x in np.geomspace(0.3, 3, 10)]
    assert row.psnr > max(map(max, grid)) - 0.1 and not row.hit_budget


@pytest.mark.parametrize("slices", [None, 2])
def test_a_start_is_not_free(slices):
    methods = {"late": {"method": "vmepiht", "model": "grouped", "tol": 0.1}, "TV": {"method": "tv", "tol": 0.02}}
    table = ctl0.compare(methods, lam=1, slices=slices, coupling=0, **CASE)
    late, tv = table.to_frame().itertuples()
    assert late.iterations < tv.iterations < late.start_iterations
    latex = table.to_latex()
    assert f"& {late.start_iterations:.0f}+{late.iterations:.0f} &" in latex
    assert rf"\textbf{{{tv.iterations:.0f}}}" in latex


def broken(sinogram, geometry, error=ZeroDivisionError, from_views=0):
    if geometry.views >= from_views:
        raise error("no_luck")
    return blurred(sinogram, geometry)


def test_a_failure_stands_in_its_cell():
    methods = {"bad": functools.partial(broken, from_views=16), "FBP": "fbp"}
    with pytest.warns(ctl0.DataWarning, match="ZeroDivisionError.* in method 'bad' on 'shaded', 16 views"):
        table = ctl0.compare(methods, **CASE | {"views": [8, 16]})
    assert table.to_frame().psnr.isna().tolist() == [False, False, True, False]
    assert re.search(r"16 \| bad .*\| ZeroDivisionError \|", str(table))
    assert r"bad failed with ZeroDivisionError: no\_luck" in table.to_latex(layout="paper")
    assert len(table.plot_images(views=16).axes[1].images) == 1
    assert table.mean(against="FBP").to_frame().psnr.isna().tolist() == [False, False, True, False]
    outcome = CliRunner().invoke(app, ["compare", "--size", "16", "--methods", "fbp,denoiser"])
    assert outcome.exit_code == 1 and "| FBP" in outcome.stdout and "needs prior=" in outcome.stderr


def test_ctrl_c_keeps_the_finished_rows():
    methods = {"FBP": "fbp", "stop": functools.partial(broken, error=KeyboardInterrupt), "l0": "vmepiht"}
    with pytest.warns(ctl0.DataWarning, match="interrupted: the table has 1 of its 3 entries"):
        frame = ctl0.compare(methods, **CASE).to_frame()
    assert frame.failure.tolist() == ["", *5 * ["interrupted"]] and frame.psnr[0] > 10


@pytest.fixture
def runs(monkeypatch):
    """The labels of the methods that really ran."""
    from ctl0.experiments.contenders import Contender

    labels, run = [], Contender.run
    monkeypatch.setattr(Contender, "run", lambda self, *rest: labels.append(self.label) or run(self, *rest))
    return labels


def test_the_cache_serves_only_what_is_unchanged(tmp_path, runs):
    def ran(methods, **options):
        runs.clear()
        table = ctl0.compare(methods, cache=tmp_path, **CASE | {"lam": "best"} | options)
        return sorted(runs), table

    methods = {"CGLS": "cgls", "mine": blurred}
    (first, table), (second, again) = ran(methods), ran(methods)
    assert (first, second) == (["CGLS", "mine"], [])
    assert (
        again.to_csv() == table.to_csv()
        and again.plot_convergence()._repr_png_() == table.plot_convergence()._repr_png_()
    )
    assert ran({"renamed": blurred, "new": "fbp"})[0] == ["new"]
    assert ran(blurred, seeds=[0, 1])[0] == ["blurred"]
    assert ran({"mine": {"method": blurred, "width": 2}})[0] == ["mine"]
    assert ran(methods, nonnegative=False)[0] == ["CGLS"]
    assert ran(methods, noise=0.02)[0] == ["CGLS", "mine"]
    for path in tmp_path.glob("v1/*"):
        path.write_bytes(path.read_bytes()[:-30])
    assert ran(methods)[0] == ["CGLS", "mine"]


def test_a_function_that_fills_its_own_table_is_still_served(tmp_path):
    calls = []

    def counting(sinogram, geometry):
        calls.append(None)
        return TRUTH + 0.1

    for _ in range(3):
        ctl0.compare(counting, cache=tmp_path, **CASE)
    assert len(calls) == 1

    def locked(sinogram, geometry, lock=threading.Lock()):  # noqa: B008
        return TRUTH + 0.1

    with pytest.warns(ctl0.DataWarning, match="'locked' is not cached"):
        ctl0.compare(locked, cache=tmp_path, **CASE)


MINE = """
import functools
import numpy as np
from scipy.ndimage import gaussian_filter as blur

KERNEL, UNUSED = np.full(3, 1.0), 7

@functools.cache
def helper(x):
    return x + 2

class Model:
    def __init__(self):
        self.weight = 3
    def __call__(self, x):
        return x * 4

def make(factor, model=Model()):
    def method(sinogram, geometry, width=5):
        import neighbour
        return [blur(model(helper(x)) * KERNEL * factor, width) + neighbour.OFFSET for x in {"a", "b", 6}]
    return functools.update_wrapper(functools.partial(method, width=8), method)

method = make(9)
"""


def test_a_fingerprint_follows_all_that_a_function_refers_to(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "neighbour.py").write_text("OFFSET = 0")

    def of(source):
        exec(source, names := {"__name__": "mine"})
        return fingerprint(names["method"])

    usual = of(MINE)
    assert of("\n\n" + MINE.replace("7", "0")) == usual
    edits = [("1.0", "0.0"), ("gaussian", "uniform"), *((digit, "0") for digit in "2345689")]
    assert [edit for edit in edits if of(MINE.replace(*edit)) == usual] == []

    script = (
        f"from ctl0.experiments.fingerprints import fingerprint\nexec({MINE!r}, names := {{'__name__': 'mine'}})"
    )
    command = [sys.executable, "-c", f"{script}\nprint(fingerprint(names['method']))"]
    assert subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stdout.strip() == usual
    importlib.import_module("neighbour").OFFSET = 1
    assert of(MINE) != usual
    del sys.modules["neighbour"]


def test_the_mean_has_the_paired_difference_and_its_standard_error():
    options = CASE | {"phantoms": ["shaded", "shepp-logan", "fine-detail"], "views": [8, 16], "seeds": [0, 1]}
    table = ctl0.compare({"mine": blurred, "FBP": "fbp"}, **options)
    scores = table.to_frame(each_seed=True).pivot_table("psnr", "phantom", ["views", "method"])
    means = table.mean(against="FBP")
    for row in means.to_frame().query("method == 'mine'").itertuples():
        mine, base = scores[row.views, "mine"], scores[row.views, "FBP"]
        assert (row.psnr, row.psnr_gain) == pytest.approx((mine.mean(), mine.mean() - base.mean()))
        assert row.psnr_gain / row.psnr_gain_error == pytest.approx(stats.ttest_rel(mine, base).statistic)
        assert f"{abs(row.psnr_gain):.2f} ± {row.psnr_gain_error:.2f}" in str(means)
    with pytest.raises(ValueError, match="against must be one of 'mine', 'FBP'"):
        table.mean(against="TV")


def test_a_function_reports_its_iterates():
    def halving(sinogram, geometry, report):
        for error in (0.1, 0.01, 0.001):
            report((TRUTH + error * np.ptp(TRUTH)).ravel(), objective=error)
        return TRUTH + error * np.ptp(TRUTH)

    table = ctl0.compare(halving, **CASE)
    objective, _, scores, _ = (axes.lines[0].get_xydata() for axes in table.plot_convergence().axes)
    np.testing.assert_allclose(scores, [[1, 20], [2, 40], [3, 60]])
    assert objective[:, 1].tolist() == [0.1, 0.01, 0.001] and table.to_frame().iterations[0] == 3


def test_names_are_formulas_on_request():
    label = r"$\ell_0$ & $|x|$"
    table = ctl0.compare({label: "fbp"}, formulas=True, **CASE)
    assert r"$\ell_0$ \& $|x|$" in table.to_latex() and r"$\ell_0$ &amp; $\vert x\vert{}$" in str(table)
    assert "mathjax_ignore" not in table.to_html()
    assert table.plot_images().axes[1].get_title().startswith(label)
    with pytest.raises(ValueError, match="needs a second one"):
        ctl0.compare({"5 $": "fbp"}, formulas=True, **CASE)


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ({"method": "tv", "tune": {"levels": [1, 2]}}, "no use for levels"),
        ({"method": "tv", "tune": {"lam": [1, -2]}}, "lam must be at least 0"),
        ({"method": "tv", "tune": {"lam": []}}, "is empty"),
        ({"method": "tv", "tune": ["lam"]}, "must be a dict"),
        ({"method": "tv", "lam": 1, "tune": {"lam": [1, 2]}}, "both fixes lam and tunes it"),
        ({"method": blurred, "tune": {"height": [1, 2]}}, "unexpected keyword argument 'height'"),
    ],
)
def test_mistakes_in_tune_are_named_before_any_run(entry, message, runs):
    with pytest.raises((ValueError, TypeError), match=message):
        ctl0.compare({"first": "fbp", "it": entry}, **CASE)
    assert not runs
