"""Rectangular images and regions of interest, from file to file."""

import json

import h5py
import mrcfile
import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image
from skimage.measure import block_reduce

import ctl0
from ctl0.cli import main
from ctl0.pipeline.files import jobs

READING = {"center": 15.5, "stripes": False, "outliers": False, "align": False, "tilt_deg": 0}
FLAGS = ["--center=15.5", "--no-stripes", "--no-outliers", "--no-align", "--tilt=0", "--method=fbp", "--quiet"]
TV = {"method": "tv", "lam": 1, "max_iterations": 5, "supersample": 1, "ray_model": "joseph", "coupling": 0}
CONE = {"beam": "cone", "source_to_axis": 2000, "source_to_detector": 2000}
RESAMPLING = 0.05  # FBP resamples parallel views at quarter pixels, counted from the grid's corner
NAMES = ["a.tif", "a.h5", "a.npy", "a.zarr", "a.ome.zarr", "a.mrc", "a"]
# The flag, the part of the 10 × 32 × 32 volume that it asks for, and the stored size and centre.
PARTS = {
    "size": ("--size=14x26", np.s_[:, 9:23, 3:29], [14, 26], [6.5, 12.5]),
    "roi": ("--roi=3:9,2:21,20:", np.s_[3:9, 2:21, 20:], [19, 12], [13.5, -4.5]),
}


@pytest.fixture(scope="module")
def square(scan_path):
    return ctl0.reconstruct(ctl0.load(scan_path, **READING), method="fbp").image


@pytest.fixture
def run(capsys, scan_path):
    """Return a function that reconstructs by FBP on the command line, and gives the status and both streams."""

    def run(output, *flags):
        with pytest.raises(SystemExit) as end:
            main(["reconstruct", str(scan_path), "-o", str(output), *FLAGS, *flags])
        return end.value.code, *capsys.readouterr()

    return run


def stored_geometry(path):
    if path.suffix == ".zarr":
        attributes = zarr.open(path, mode="r").attrs
        return attributes.get("ctl0", attributes)["geometry"]
    if path.suffix == ".h5":
        with h5py.File(path) as file:
            return json.loads(file["image"].attrs["geometry"])
    with tifffile.TiffFile(path if path.is_file() else min(path.iterdir())) as file:
        return json.loads(file.pages.first.tags.getall("ImageDescription")[0].value)["geometry"]


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("part", PARTS)
def test_each_format_holds_the_crop_and_its_geometry(run, read_output, square, tmp_path, part, name):
    flag, crop, size, center = PARTS[part]
    status, out, _ = run(tmp_path / name, flag)
    assert status == 0
    assert " × ".join(map(str, square[crop].shape)) in out
    np.testing.assert_allclose(
        read_output(tmp_path / name), square[crop], atol=RESAMPLING * square.max(), strict=True
    )
    if name == "a.mrc":
        with mrcfile.open(tmp_path / name) as file:
            assert file.voxel_size.item() == (1, 1, 1)
    elif name != "a.npy":
        geometry = stored_geometry(tmp_path / name)
        assert (geometry["image_size"], geometry["image_center"]) == (size, center)


@pytest.mark.parametrize("part", PARTS)
def test_a_preview_is_the_middle_row_of_the_crop(run, square, tmp_path, part):
    flag, crop, size, _ = PARTS[part]
    assert run(tmp_path / "a.png", flag)[0] == 0
    with Image.open(tmp_path / "a.png") as file:
        assert [file.height, file.width] == json.loads(file.text["geometry"])["image_size"] == size
        likeness = [np.corrcoef(np.ravel(file), row.ravel())[0, 1] for row in square[crop]]
    assert np.argmax(likeness) == len(likeness) // 2
    assert max(likeness) > 0.99


@pytest.mark.parametrize("name", ["a.tif", "a.h5", "a.zarr"])
def test_save(scan_path, read_output, square, tmp_path, name):
    result = ctl0.reconstruct(ctl0.load(scan_path, image_size=(26, 14), **READING), method="fbp")
    saved = read_output(ctl0.save(result, tmp_path / name))
    np.testing.assert_allclose(saved, square[:, 3:29, 9:23], atol=RESAMPLING * square.max(), strict=True)
    np.testing.assert_array_equal(saved, result.image)


@pytest.mark.parametrize("size", [(5, 263), (263, 5)])
def test_each_level_of_a_narrow_ome_zarr_is_the_mean_of_the_one_before(scan_path, tmp_path, size):
    written = ctl0.reconstruct_file(scan_path, tmp_path / "a.ome.zarr", image_size=size, method="fbp", **READING)
    levels = [array[...] for _, array in sorted(zarr.open_group(written.path, mode="r").arrays())]
    assert len(levels) == 3
    for index in (1, 2):
        np.testing.assert_allclose(
            levels[index], block_reduce(levels[index - 1], 2, np.nanmean, np.nan), atol=1e-6
        )


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        *((f"--size={size}", "such as 64x512") for size in ("14x", "x14", "4x14x26", "14,26", "14.5x26")),
        ("--size=0x26", "at least 1"),
        ("--roi=2:21", "two ranges"),
        ("--roi=2:21:2,:", "no step"),
        ("--roi=2:33,:", "within 0:32,0:32"),
        ("--roi=8:11,:,:", "within 0:10,0:32,0:32"),
    ],
)
def test_a_bad_flag_is_explained_and_leaves_nothing(run, tmp_path, flag, message):
    status, _, error = run(tmp_path / "a.h5", flag)
    assert status != 0
    assert message in error
    assert not list(tmp_path.iterdir())


def test_the_printed_settings_repeat_a_region(run, tmp_path):
    printed = run(tmp_path / "a.npy", "--roi", "2:21,20:")[1].split("settings: ")[1]
    assert run(tmp_path / "b.npy", "--settings", printed)[0] == 0
    np.testing.assert_array_equal(np.load(tmp_path / "b.npy"), np.load(tmp_path / "a.npy"), strict=True)


@pytest.mark.parametrize(("beam", "coupling"), [({}, 0), ({}, 1), (CONE, 1)], ids=["rows", "coupled", "cone"])
@pytest.mark.filterwarnings("ignore::ctl0.DataWarning")  # of half a turn, for a cone
def test_a_region_of_a_file_is_that_of_the_scan_in_memory(scan_path, tmp_path, beam, coupling):
    reading, roi = READING | beam | {"image_size": (32, 60)}, np.s_[3:9, 8:18, 22:32]
    written = ctl0.reconstruct_file(
        scan_path, tmp_path / "a.npy", roi=roi, **reading, **TV | {"coupling": coupling}
    )
    result = ctl0.reconstruct(ctl0.load(scan_path, **reading), **written.settings)
    assert (written.shape, written.geometry) == ((6, 10, 10), result.geometry)
    np.testing.assert_allclose(np.load(written.path), result.image, atol=0.01 * result.image.max())


@pytest.mark.parametrize(
    ("grid", "other"),
    [
        ({"image_size": (26, 20)}, {"image_size": (20, 26)}),
        ({"roi": np.s_[1:, 2:21, 20:]}, {"roi": "1:,3:22,20:"}),
    ],
    ids=["size", "roi"],
)
def test_an_unfinished_run_goes_on_with_the_same_grid_only(scan_path, monkeypatch, tmp_path, grid, other):
    def reconstruct(name, grid):
        return ctl0.reconstruct_file(scan_path, tmp_path / name, **READING, **TV, **grid)

    def fail_after_a_slab(job, rows, *rest):
        if rows.start >= 4:
            raise KeyboardInterrupt
        return solve(job, rows, *rest)

    solve = jobs.Job.solve
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(jobs.Job, "solve", fail_after_a_slab)
        reconstruct("a.npy", grid)
    with pytest.raises(ValueError, match=f"other settings .{next(iter(grid))} was"):
        reconstruct("a.npy", other)
    resumed = reconstruct("a.npy", grid)
    assert 0 < resumed.resumed_rows < resumed.shape[0]
    np.testing.assert_array_equal(np.load(resumed.path), np.load(reconstruct("b.npy", grid).path), strict=True)
