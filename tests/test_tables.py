"""A comparison's tables and figures."""

import csv
import io
import re
import shutil
import subprocess
from types import SimpleNamespace

import numpy as np
import pytest
from bs4 import BeautifulSoup
from hypothesis import given
from hypothesis import strategies as st
from mistune import html as markdown_to_html

import ctl0
from ctl0.experiments import markup

TRUTH = ctl0.shepp_logan(16)
AWKWARD_NAMES = [
    "=SUM(A1,A2)",
    "[a](b) *c* _d_ `e` | f",
    "<b>x</b> &amp; y",
    r"$\frac$ 50% #1 {a} ~^ \end{tabular}",
    '*"λ₀ ≤ Müller--"',
    "_hidden",
    "tol",
    "1e3",
]


def fake(error, iterations):
    """A method with a known PSNR, which takes more iterations for a tighter tolerance."""

    def method(sinogram, geometry, tol, lam=1.0):
        return SimpleNamespace(image=TRUTH + error * lam, iterations=round(-iterations * np.log10(tol)))

    return method


def cells(html):
    return [[cell.text for cell in row(["th", "td"])] for row in BeautifulSoup(html, "html.parser")("tr")]


@pytest.fixture(scope="module")
def race():
    methods = {"quick": fake(0.1, 1), "good": fake(0.01, 5), "FBP": "fbp"}
    return ctl0.compare(methods, size=16, tol=[1e-2, 1e-4])


@pytest.fixture(scope="module")
def awkward():
    methods = dict.fromkeys(AWKWARD_NAMES, fake(0.1, 1))
    methods[AWKWARD_NAMES[3]] = {"method": "vmepiht", "max_iterations": 3}
    return ctl0.compare(methods, phantoms={"@$x^$_": TRUTH}, tol=1e-6, lam=[1, 2], seeds=[0, 1])


def test_the_papers_layout_has_a_row_for_each_tolerance(race):
    header, *rows = cells(race.to_html(layout="paper"))
    assert header == ["tol", "quick", "good", "FBP"]
    assert [[cell.partition("/")[2] for cell in row[1:3]] for row in rows] == [
        ["2/20.00", "10/40.00"],
        ["4/20.00", "20/40.00"],
    ]
    assert [row[0] for row in rows] == ["1e-02", "1e-04"] and rows[0][3] == rows[1][3]


@pytest.mark.parametrize("layout", ["long", "paper"])
def test_the_best_at_each_tolerance_is_bold(race, layout):
    bold = re.findall(r"\\textbf\{(.*?)\}", race.to_latex(layout=layout))
    assert sorted(text for text in bold if not re.fullmatch(r"\d\.\d{3,}", text)) == ["2", "4", "40.00", "40.00"]
    assert "\\midrule" in race.to_latex(layout=layout)


def test_names_stay_text_in_html_and_markdown(awkward):
    for render in (awkward.to_html, lambda layout: markdown_to_html(awkward.to_markdown(layout=layout))):
        assert [row[0] for row in cells(render(layout="long"))[1::2]] == AWKWARD_NAMES
        assert cells(render(layout="paper"))[0][1:] == AWKWARD_NAMES
    assert "mathjax_ignore" in awkward._repr_html_()


def test_names_stay_text_in_csv(awkward):
    rows = list(csv.DictReader(io.StringIO(awkward.to_csv())))
    assert [row["method"] for row in rows[::2]] == ["'=SUM(A1,A2)", *AWKWARD_NAMES[1:]]
    assert rows[0]["phantom"] == "'@$x^$_"
    assert awkward.to_frame().method[0] == "=SUM(A1,A2)"


@given(st.text(st.sampled_from(r"a1\`*_[]()|~$<>&#!;-"), min_size=1))
def test_any_text_survives_markdown(text):
    assert (
        BeautifulSoup(markdown_to_html(f"x {markup.MARKDOWN.escape(text)}"), "html.parser").p.text == f"x {text}"
    )


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_latex_compiles(race, awkward, tmp_path):
    tables = [table.to_latex(layout=layout) for table in (race, awkward) for layout in ("long", "paper")]
    symbols = markup.LATEX.escape(" ".join(markup._LATEX))
    body = "\n".join([symbols, *tables])
    source = rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{body}\end{{document}}"
    (tmp_path / "tables.tex").write_text(source, encoding="utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "tables.tex"]
    outcome = subprocess.run(command, cwd=tmp_path, capture_output=True, timeout=120)
    assert outcome.returncode == 0, outcome.stdout.decode(errors="replace")[-1500:]


def test_names_stay_text_in_figures(awkward):
    for figure in (awkward.plot_lam(), awkward.plot_convergence()):
        assert sorted(text.get_text().replace(r"\$", "$") for text in figure.legends[0].texts) == sorted(
            AWKWARD_NAMES
        )
        assert figure._repr_png_().startswith(b"\x89PNG")  # a formula would fail to parse here
    assert ctl0.plot_images({AWKWARD_NAMES[3]: TRUTH})._repr_png_().startswith(b"\x89PNG")


def test_curves_hold_the_tables_numbers():
    comparison = ctl0.compare(["vmepiht", "fbp"], size=16, views=[30, 10], lam=[4, 1], tol=1e-3)
    rows = comparison.to_frame().query("views == 10 and method == 'VMEPIHT'").sort_values("lam")
    curve = comparison.plot_lam(views=10).axes[0].lines[0]
    np.testing.assert_allclose(curve.get_xydata(), rows[["lam", "psnr"]])
    curve = comparison.plot_convergence(views=10).axes[2].lines[0]
    assert curve.get_xydata()[-1].tolist() == rows.loc[rows.psnr.idxmax(), ["iterations", "psnr"]].tolist()
    with pytest.raises(ValueError, match="no case has"):
        comparison.plot_images(views=11)


def test_images_share_one_scale_with_a_zoom_and_their_errors():
    figure = ctl0.plot_images({"bright": TRUTH + 0.1, "dark": TRUTH / 2}, reference=TRUTH, zoom=(2, 4, 8))
    grid = np.reshape(figure.axes[:9], (3, 3))
    assert len({axes.images[0].get_clim() for axes in grid[:2].flat}) == 1
    assert grid[0, 1].get_title() == "bright\n20.00 dB"
    assert (grid[1, 2].get_xlim(), grid[1, 2].get_ylim()) == ((3.5, 11.5), (9.5, 1.5))
    np.testing.assert_allclose(grid[2, 2].images[0].get_array(), -TRUTH / 2)
    with pytest.raises(ValueError, match="zoom"):
        ctl0.plot_images({"a": TRUTH}, zoom=(12, 0, 8))


@pytest.mark.parametrize("shape", [(8, 16), (8, 3, 16)])
def test_a_result_shows_itself(shape):
    geometry = ctl0.ParallelBeam(angles_deg=np.arange(8) * 22.5, bins=16)
    result = ctl0.reconstruct(ctl0.Scan(np.zeros(shape), geometry, notes="<script>"), method="fbp")
    page = BeautifulSoup(result._repr_html_(), "html.parser")
    assert page.img["src"].startswith("data:image/png;base64,iVBOR")
    assert "method: fbp" in page.text and "<script>" in page.text and page.script is None
