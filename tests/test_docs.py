"""The manual's examples run, and its links lead somewhere."""

import doctest
import importlib
import re
import shlex
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile

import ctl0
from ctl0.cli import main
from ctl0.pipeline.methods import SETTINGS

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize(
    "name",
    [
        "README.md",
        "docs/reconstruction.md",
        "docs/grids.md",
        "docs/solvers.md",
        "docs/cone.md",
        "docs/orbits.md",
        "docs/volumes.md",
        "docs/command-line.md",
    ],
)
def test_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / name).read_text(encoding="utf-8"), re.DOTALL)
    assert blocks
    exec("\n".join(blocks), {})


def test_a_day_at_the_scanner_can_be_followed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("scans").mkdir()
    geometry = ctl0.ParallelBeam(angles_deg=np.arange(0, 180, 9), bins=15, image_size=11)
    sinogram = ctl0.phantom_sinogram("shepp-logan", geometry, supersample=2)
    for seed, name in enumerate("ab"):
        with h5py.File(f"scans/{name}.h5", "w") as file:
            file["exchange/data"] = ctl0.add_gaussian_noise(sinogram, 0.01, seed=seed)[:, None]
            file["exchange/theta"] = geometry.angles_deg
    page = (ROOT / "docs/lab-day.md").read_text(encoding="utf-8")
    for language, block in re.findall(r"```(sh|python)\n(.*?)```", page, re.DOTALL):
        if language == "python":
            exec(block, {})
            continue
        for line in block.splitlines():
            with pytest.raises(SystemExit) as end:
                main(shlex.split(line.replace("scans/*.h5", "scans/a.h5 scans/b.h5"))[1:])
            assert end.value.code == 0, line
    np.testing.assert_array_equal(tifffile.imread("again.tif"), tifffile.imread("out/b.tif"), strict=True)
    assert sorted(path.name for path in Path("volumes").iterdir()) == ["a.h5", "b.h5"]


@pytest.mark.parametrize(
    "name",
    [
        "ctl0.pipeline.entry",
        "ctl0.solvers.balanced_model",
        "ctl0.operators.projector",
        "ctl0.optimize.minimizing",
    ],
)
def test_docstring_examples(name):
    outcome = doctest.testmod(importlib.import_module(name))
    assert outcome.attempted and not outcome.failed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_named_source_files_exist(page):
    folders = (ROOT / name for name in ("ctl0", "benchmarks", "tests"))
    files = [path.as_posix() for folder in folders for path in folder.rglob("*.py")]
    for name in re.findall(r"\w[\w/]*\.py\b", page.read_text(encoding="utf-8")):
        assert any(file.endswith(f"/{name}") for file in files), name


def test_the_readme_lists_every_page():
    table = (ROOT / "README.md").read_text(encoding="utf-8").partition("## Manual")[2]
    assert [page.name for page in PAGES[1:] if f"{page.relative_to(ROOT).as_posix()})" not in table] == []


def test_the_table_of_settings_is_complete():
    page = (ROOT / "docs/reconstruction.md").read_text(encoding="utf-8")
    first_column = " ".join(re.findall(r"^\| (.*?) \|", page.partition("## Settings")[2], re.MULTILINE))
    assert [name for name in SETTINGS if f"`{name}`" not in first_column] == []


def test_the_citation_is_of_this_version():
    assert f"\nversion: {ctl0.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")
