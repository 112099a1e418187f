"""Volumes as integers, whose values can be recovered."""

import dataclasses
import io
import json

import h5py
import mrcfile
import numpy as np
import pytest
import tifffile
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from skimage.measure import block_reduce

import ctl0
from ctl0.pipeline.files import jobs, steps, value_range
from ctl0.pipeline.layout import Layout

FBP = {"method": "fbp", "center": 7, "align": False, "tilt_deg": 0, "bin_size": 0.05}


@pytest.fixture(scope="module")
def floats(tmp_path_factory, narrow_scan):
    return np.load(ctl0.reconstruct_file(narrow_scan, tmp_path_factory.mktemp("floats") / "a.npy", **FBP).path)


@pytest.fixture(scope="module")
def result():
    geometry = ctl0.ParallelBeam(angles_deg=np.arange(0, 180, 15), bins=9)
    return ctl0.reconstruct(np.zeros((12, 9)), geometry, method="fbp")


def check(integers, facts, floats):
    """Each value is within half a step, or else clipped and counted."""
    low, high = facts["range"]
    step = (high - low) / np.iinfo(integers.dtype).max
    is_off = np.abs(low + step * integers.astype(float) - floats) > step / 2 * (1 + 1e-6)
    assert not is_off[(floats >= low) & (floats <= high)].any()
    assert facts["clipped"] == pytest.approx(is_off.mean())


@pytest.mark.parametrize(
    ("name", "output_type"),
    [
        *((name, "uint16") for name in ("a.tif", "a.h5", "a.zarr", "a")),
        ("a.ome.zarr", "uint8"),
        ("a.tif", "uint8"),
    ],
)
def test_values_come_back_within_half_a_step(
    tmp_path, narrow_scan, floats, read_output, read_facts, name, output_type
):
    written = ctl0.reconstruct_file(narrow_scan, tmp_path / name, output_type=output_type, **FBP)
    integers = read_output(written.path)
    assert (integers.dtype, written.clipped) == (output_type, 0)
    assert np.ptp(integers) > 0.4 * np.iinfo(output_type).max
    check(integers, read_facts(written.path), floats)


@settings(max_examples=15)
@given(
    unit=st.sampled_from([1e-9, 1, 1e6]),
    offset=st.sampled_from([-3, 0, 1000]),
    width=st.sampled_from([None, 0.5, 4]),
    output_type=st.sampled_from([np.uint8, "uint16"]),
)
@pytest.mark.filterwarnings("ignore:stored the range")
def test_any_saved_volume(tmp_path_factory, result, read_facts, unit, offset, width, output_type):
    volume = np.float32(unit * np.random.default_rng(0).normal(offset, 1, (3, 9, 9)))
    value_range = width and (unit * (offset - width), unit * (offset + width))
    path = tmp_path_factory.mktemp("saved") / "a.tif"
    ctl0.save(dataclasses.replace(result, image=volume), path, output_type=output_type, value_range=value_range)
    check(tifffile.imread(path), read_facts(path), volume.astype(float))
    assert width == 0.5 or read_facts(path)["clipped"] == 0


def test_a_blank_image_and_a_hot_pixel(tmp_path, result):
    assert not tifffile.imread(ctl0.save(result, tmp_path / "blank.tif", output_type="uint8")).any()
    image = np.tile(np.linspace(0, 1, 200), (200, 1))
    image[5, 5] = 1000
    saved = ctl0.save(dataclasses.replace(result, image=image), tmp_path / "a.tif", output_type="uint8")
    assert tifffile.imread(saved)[0, [0, -1]].tolist() == [0, round(255 / 1.1)]


@pytest.mark.filterwarnings("default")
def test_clipping_is_reported(command, narrow_scan, floats, tmp_path, read_facts):
    flags = "--method fbp --center 7 --no-align --tilt 0 --bin-size 0.05 --output-type uint16 --range -0.5:2"
    status, _, err = command("reconstruct", narrow_scan, "-o", "a.tif", *flags.split())
    share = np.mean((floats < -0.5) | (floats > 2))
    assert (status, share > 0.01) == (0, True)
    assert f"warning: stored the range -0.5:2 as uint16, which clips {100 * share:.3g}%" in err
    check(tifffile.imread("a.tif"), read_facts(tmp_path / "a.tif"), floats)
    with tifffile.TiffFile("a.tif") as file:
        assert [file.imagej_metadata[name] for name in ("cf", "c0", "c1")] == [0, -0.5, 2.5 / 65535]


def test_a_stopped_run_keeps_its_range_and_its_count(tmp_path, narrow_scan, floats, read_facts, monkeypatch):
    def run(**more):
        return ctl0.reconstruct_file(narrow_scan, tmp_path / "a.tif", output_type="uint8", **FBP, **more)

    def stop_at_the_second(job, rows, *more, solve=jobs.Job.solve):
        if rows.start:
            raise KeyboardInterrupt
        return solve(job, rows, *more)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(jobs.Job, "solve", stop_at_the_second)
        run(value_range=(0, 3))
    with pytest.raises(ValueError, match="value_range was"):
        run()
    with pytest.warns(ctl0.DataWarning, match="clips"):
        assert run(value_range=(0, 3)).resumed_rows == 4
    check(tifffile.imread(tmp_path / "a.tif"), read_facts(tmp_path / "a.tif"), floats)


@pytest.mark.parametrize("piece", [None, (4, 16, 16)])
def test_the_range_finds_an_object_in_few_rows(tmp_path, make_counts, write_scan, monkeypatch, piece):
    def in_this_layout(job, *more):
        return value_range.sampled_range(dataclasses.replace(job, layout=Layout(4, 0, piece=piece)), *more)

    monkeypatch.setattr(steps, "sampled_range", in_this_layout)
    scan = write_scan(tmp_path / "scan.h5", make_counts(20, bins=15, filled=slice(0, 2)))
    quick = {"method": "tv", "lam": 1, "max_iterations": 5, "supersample": 1, "coupling": 0.5, "roi": "1:14,1:14"}
    written = ctl0.reconstruct_file(scan, tmp_path / "a.tif", output_type="uint16", **quick)
    assert written.clipped == 0
    assert tifffile.imread(written.path).max() > 2**14


def test_mrc_and_the_pyramid(tmp_path, narrow_scan, floats):
    mrc, ome = (
        ctl0.reconstruct_file(narrow_scan, tmp_path / name, output_type="uint16", **FBP).path
        for name in ("a.mrc", "a.ome.zarr")
    )
    assert mrcfile.validate(mrc, report := io.StringIO()), report.getvalue()
    with mrcfile.open(mrc) as file:
        labels = dict(label.split(": ") for label in file.get_labels() if ": " in label)
        check(file.data, {name: json.loads(labels[name]) for name in ("range", "clipped")}, floats)
    group = zarr.open_group(ome, mode="r")
    np.testing.assert_allclose(
        group["1"][...], block_reduce(np.float64(group["0"]), 2, np.nanmean, np.nan), atol=0.5
    )


def test_a_range_sets_a_previews_black_and_white(tmp_path, narrow_scan, floats):
    written = ctl0.reconstruct_file(narrow_scan, tmp_path / "a.png", value_range=(-5, 20), **FBP)
    with Image.open(written.path) as picture:
        check(np.asarray(picture), {"range": (-5, 20), "clipped": float(picture.text["clipped"])}, floats[5])


def test_a_recipe_hands_on_its_range_in_the_new_unit(tmp_path, narrow_scan):
    first = ctl0.reconstruct_file(narrow_scan, tmp_path / "a.tif", output_type="uint16", **FBP)
    second = ctl0.reconstruct_file(None, tmp_path / "b.tif", recipe=first.path, bin_size=0.5)
    np.testing.assert_allclose(tifffile.imread(second.path), tifffile.imread(first.path).astype(int), atol=1)
    assert (
        ctl0.reconstruct_file(None, tmp_path / "c.tif", recipe=first.path, output_type="float32").clipped is None
    )
    assert ctl0.reconstruct_file(None, tmp_path / "d.png", recipe=first.path).value_range == first.value_range


@pytest.mark.parametrize(
    ("name", "options", "words"),
    [
        ("a.tif", {"output_type": "int16"}, "--output-type must be one of"),
        ("a.tif", {"value_range": (0, 1)}, "is for integers"),
        ("a.tif", {"output_type": "uint8", "value_range": (1, 1)}, "to a higher one"),
        ("a.tif", {"output_type": "uint8", "value_range": (0, np.inf)}, "finite"),
        ("a.mrc", {"output_type": "uint8"}, "float32 or uint16"),
        ("a.png", {"output_type": "uint16"}, "only hold uint8"),
        ("a.npy", {"output_type": "uint16"}, "no room for the range"),
    ],
)
def test_what_cannot_be_stored_is_refused(tmp_path, narrow_scan, name, options, words):
    with pytest.raises(ValueError, match=words):
        ctl0.reconstruct_file(narrow_scan, tmp_path / name, **options)
    assert not any(tmp_path.iterdir())


def test_hdf5_has_the_voxels_size_in_micrometres(tmp_path, narrow_scan, result):
    with h5py.File(ctl0.reconstruct_file(narrow_scan, tmp_path / "a.h5", binning=2, **FBP).path) as file:
        np.testing.assert_allclose(file["image"].attrs["element_size_um"], [100, 100, 100])
    with h5py.File(ctl0.save(result, tmp_path / "no-unit.h5")) as file:
        assert "element_size_um" not in file["image"].attrs


@pytest.mark.parametrize("name", ["series", "a.zarr", "a.ome.zarr"])
def test_a_file_browsers_litter_does_not_protect_a_folder(tmp_path, result, name):
    path = ctl0.save(result, tmp_path / name)
    for folder in [path, *filter(lambda part: part.is_dir(), path.iterdir())]:
        for litter in (".DS_Store", "Thumbs.db", "._slice_00000.tif"):
            (folder / litter).write_bytes(b"\0")
    ctl0.save(result, path, overwrite=True)
    assert not list(path.rglob("Thumbs.db"))
