"""``--residual-image``."""

import numpy as np
import pytest
from PIL import Image

import ctl0
from ctl0.pipeline.files import jobs, residual_file

TV = {"method": "tv", "lam": 3, "max_iterations": 8, "supersample": 1, "ray_model": "joseph", "coupling": 0}
TV |= {"roi": "2:9,3:14,1:13"}


@pytest.fixture(scope="module")
def expected(narrow_scan, tmp_path_factory):
    scan, written = (
        ctl0.load(narrow_scan),
        ctl0.reconstruct_file(narrow_scan, tmp_path_factory.mktemp("a") / "a.npy", **TV),
    )
    return ctl0.reconstruct(scan, **written.settings).residual_image(scan)


@pytest.mark.filterwarnings("ignore:stored the range")
@pytest.mark.parametrize(
    ("name", "options", "residual"),
    [
        ("a.h5", {}, "r.tif"),
        ("a", {"output_type": "uint8", "value_range": (0, 0.01)}, "r.ome.zarr"),
        ("a.png", {}, "r.npy"),
    ],
)
def test_it_is_that_of_the_picture_in_memory(
    tmp_path, narrow_scan, read_output, expected, name, options, residual
):
    ctl0.reconstruct_file(narrow_scan, tmp_path / name, residual_image=tmp_path / residual, **options, **TV)
    found = read_output(tmp_path / residual)
    np.testing.assert_allclose(found, expected[3] if name == "a.png" else expected, atol=1e-3 * expected.std())
    assert sorted(path.name for path in tmp_path.iterdir()) == [name, residual]


def test_a_png_is_grey_at_zero_and_a_stopped_run_solves_nothing_again(
    tmp_path, narrow_scan, expected, monkeypatch
):
    def run():
        ctl0.reconstruct_file(narrow_scan, tmp_path / "a.npy", residual_image=tmp_path / "r.png", **TV)

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(residual_file, "residual_slabs", interrupt)
        run()
    assert [path.name for path in tmp_path.iterdir()] == ["a.npy.unfinished"]
    monkeypatch.setattr(jobs.Job, "solve", lambda *_: pytest.fail("solved again"))
    run()
    with Image.open(tmp_path / "r.png") as picture:
        greys = np.clip(127.5 * (1 + expected[3] / (4 * expected[3].std())), 0, 255)
        np.testing.assert_allclose(np.asarray(picture), greys, atol=1.5)


def test_each_scan_of_a_batch_gets_one(command, narrow_scan, tmp_path):
    line = "reconstruct", narrow_scan, "-o", "{name}.tif", "--method", "fbp", "--rows", 4, "--residual-image"
    assert "must hold {name}" in command(*line, "r.tif")[2]
    assert command(*line, "residuals/{name}.tif")[0] == 0
    assert (tmp_path / "residuals/scan.tif").is_file()


def test_it_replaces_neither_the_scan_nor_the_picture_nor_an_old_file(tmp_path, make_counts, write_scan):
    scan = write_scan(tmp_path / "scan.h5", make_counts(1, bins=15))
    for residual, overwrite, words in (
        (scan, True, "the input"),
        (scan, False, "exists"),
        (tmp_path / "a.h5", True, "output"),
    ):
        with pytest.raises((ValueError, FileExistsError), match=words):
            ctl0.reconstruct_file(scan, tmp_path / "a.h5", residual_image=residual, overwrite=overwrite)
    assert list(tmp_path.iterdir()) == [scan]
