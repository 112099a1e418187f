"""``ctl0 center``."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

import ctl0
from ctl0.plots import sweep_figure

CONE = {"beam": "cone", "source_to_axis": 300, "source_to_detector": 400}


@pytest.fixture(scope="module")
def moved_scan(tmp_path_factory, make_counts, write_scan):
    """Its axis lies on bin 34.5."""
    counts = np.roll(make_counts(12, bins=64, views=60), 3, axis=2)
    return write_scan(tmp_path_factory.mktemp("moved") / "scan.h5", counts)


@pytest.mark.filterwarnings("ignore::ctl0.DataWarning")
@pytest.mark.parametrize("options", [{}, CONE], ids=["parallel", "cone"])
def test_each_page_is_what_its_label_gives_a_run(tmp_path, moved_scan, options):
    options = options | {"binning": 2, "rows": slice(1, None), "stripes": False, "outliers": False, "align": False}
    options |= {"tilt_deg": 0, "image_size": 30}
    centers = ctl0.sweep_center(moved_scan, tmp_path / "a.tif", count=4, step=1.5, row=8, center=34, **options)
    with tifffile.TiffFile(tmp_path / "a.tif") as file:
        pages, labels = file.asarray(), file.imagej_metadata["Labels"]
    assert (centers, labels[1:3]) == ([31, 32.5, 34, 35.5], ["center 32.5", "center 34 (given)"])
    run = ctl0.reconstruct_file(
        moved_scan, tmp_path / "b.npy", center=32.5, method="fbp", filter="hann", **options
    )
    np.testing.assert_allclose(pages[1], np.load(run.path)[3], atol=1e-5)


def test_the_found_centre_is_marked_and_gives_the_least_negative_picture(command, moved_scan, monkeypatch):
    figures, plot = [], sweep_figure.plot_sweep
    monkeypatch.setattr(sweep_figure, "plot_sweep", lambda *given: figures.append(plot(*given)) or figures[0])
    status, out, _ = command("center", moved_scan, "-o", "a.png", "--count", 5)
    found = out.split()[-1]
    assert (status, float(found)) == (0, pytest.approx(34.5, abs=0.1))
    panels = figures[0].axes[1:]
    assert panels[2].get_title() == f"--center {found} (found)"
    assert np.argmax([panel.images[0].get_array().clip(None, 0).sum() for panel in panels]) == 2
    with Image.open("a.png") as picture:
        assert np.ptp(picture)


def test_a_large_slice_is_enlarged_where_its_edges_are(tmp_path, monkeypatch):
    geometry = ctl0.ParallelBeam(angles_deg=np.arange(0, 180, 3), bins=320)
    image = np.float32(np.hypot(*np.ogrid[-90:230, -220:100]) < 12)
    np.save(tmp_path / "scan.npy", ctl0.Projector(geometry) @ image)
    shown, plot = [], sweep_figure.plot_sweep
    monkeypatch.setattr(sweep_figure, "plot_sweep", lambda *given: shown.append(given[1]) or plot(*given))
    ctl0.sweep_center(tmp_path / "scan.npy", tmp_path / "a.png", arc_deg=180, center=159.5, count=2)
    assert [np.mean(part) for part in shown[0]] == pytest.approx([90, 220], abs=4)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("-o a.h5", ".png or .tif"),
        ("-o old.tif", "--overwrite"),
        ("-o a.png --count 1", "--count"),
        ("-o a.png --step 0", "--step"),
        ("-o a.png --step 20", "leave the detector"),
        ("-o a.png --rows 4: --row 3", "--row must be at least 4"),
        ("-o a.png --roi 0:99,0:9", "0:64,0:64"),
    ],
)
def test_a_mistake_gets_one_line(command, moved_scan, tmp_path, flags, words):
    Path("old.tif").touch()
    status, _, err = command("center", moved_scan, *flags.split())
    assert (status, len(err.splitlines()), words in err) == (1, 1, True)
    assert [path.name for path in tmp_path.iterdir()] == ["old.tif"]
