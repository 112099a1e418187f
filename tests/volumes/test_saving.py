import dataclasses
import json

import h5py
import numpy as np
import pytest
import tifffile
import zarr
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import ctl0

NAMES = ["out.tif", "out.h5", "out.npy", "out.zarr", "out.ome.zarr", "out.mrc", "out"]


def names(folder):
    return sorted(path.name for path in folder.iterdir())


@pytest.fixture(scope="module")
def result():
    geometry = ctl0.ParallelBeam(angles_deg=np.arange(0, 180, 15), bins=9, bin_size=0.25)
    return ctl0.reconstruct(ctl0.phantom_sinogram("shepp-logan", geometry), geometry, method="fbp")


def holding(result, image):
    return dataclasses.replace(result, image=image, notes=("cut at 5°",))


@pytest.mark.parametrize("name", NAMES)
@given(rows=st.sampled_from([(), (1,), (3,), (4,), (11,)]), size=st.sampled_from([1, 3, 4, 17]), data=st.data())
def test_any_shape_and_type_comes_back_as_float32(tmp_path_factory, read_output, result, name, rows, size, data):
    values = np.random.default_rng(size).normal(size=(*rows, size, size))
    image = values.astype(data.draw(st.sampled_from(["<f4", "<f8"])), order=data.draw(st.sampled_from("CF")))
    folder = tmp_path_factory.mktemp("saved")
    stored = read_output(ctl0.save(holding(result, image), folder / name))
    assert stored.dtype == np.float32
    np.testing.assert_array_equal(
        stored[0] if name == "out" and not rows else stored, np.float32(values), strict=True
    )
    assert names(folder) == [name]


@pytest.mark.parametrize("name", ["out.tif", "out.h5", "out.zarr", "out", "out.png"])
def test_pixel_size_settings_and_version_are_inside(tmp_path, result, name):
    path = ctl0.save(holding(result, result.image), tmp_path / name)
    if name == "out.zarr":
        facts = dict(zarr.open_array(path, mode="r").attrs)
    elif name in ("out", "out.tif"):
        with tifffile.TiffFile(path if path.is_file() else path / "slice_00000.tif") as file:
            facts = file.shaped_metadata[0]
            assert file.pages[0].resolution == (4, 4)
    else:
        with h5py.File(path) if name == "out.h5" else Image.open(path) as file:
            facts = dict(file["image"].attrs if name == "out.h5" else file.text)
        facts |= {key: json.loads(facts[key]) for key in ("settings", "notes", "geometry")}
    assert (int(facts["format_version"]), float(facts["pixel_size"])) == (2, 0.25)
    assert (facts["settings"], facts["notes"]) == (result.settings, ["cut at 5°"])
    assert facts["geometry"]["center"] == 4


@pytest.mark.parametrize("bin_size", [1e-12, 1e12])
def test_tiff_keeps_a_pixel_size_that_its_tag_cannot_hold(tmp_path, result, bin_size):
    geometry = result.geometry.replace(bin_size=bin_size, pixel_size=bin_size)
    with tifffile.TiffFile(ctl0.save(dataclasses.replace(result, geometry=geometry), tmp_path / "a.tif")) as file:
        assert file.shaped_metadata[0]["pixel_size"] == bin_size


def test_png_shows_the_middle_row_and_ignores_a_hot_pixel(tmp_path, result):
    volume = np.zeros((3, 64, 64))
    volume[1] = np.linspace(0, 1, 64)
    volume[1, 5, 5] = 1000
    with Image.open(ctl0.save(holding(result, volume), tmp_path / "a.png")) as file:
        np.testing.assert_array_equal(np.asarray(file)[0], np.rint(np.linspace(0, 255, 64)))
    with Image.open(ctl0.save(holding(result, volume[0]), tmp_path / "blank.png")) as file:
        assert not np.asarray(file).any()


@pytest.mark.parametrize("name", NAMES)
def test_an_output_is_replaced_only_when_asked(tmp_path, read_output, result, name):
    path = ctl0.save(holding(result, np.ones((3, 9, 9))), tmp_path / name)
    with pytest.raises(FileExistsError, match="overwrite"):
        ctl0.save(result, path)
    assert read_output(path).sum() == 3 * 81
    ctl0.save(holding(result, np.full((2, 9, 9), 5.0)), path, overwrite=True)
    np.testing.assert_array_equal(read_output(path), np.full((2, 9, 9), 5))
    assert names(tmp_path) == [name]


@pytest.mark.parametrize("name", NAMES)
def test_a_folder_of_other_files_is_never_replaced(tmp_path, result, name):
    (tmp_path / name).mkdir()
    (tmp_path / name / "thesis.tex").write_text("mine")
    with pytest.raises(FileExistsError):
        ctl0.save(result, tmp_path / name, overwrite=True)
    assert (tmp_path / name / "thesis.tex").read_text() == "mine"


def test_a_series_goes_into_an_empty_folder_or_a_name_with_a_slash(tmp_path, result):
    (tmp_path / "run.1").mkdir()
    for path in (tmp_path / "run.1", f"{tmp_path}/run.2/"):
        assert names(ctl0.save(result, path)) == ["slice_00000.tif"]


def test_a_link_is_followed(tmp_path, result):
    (tmp_path / "link.npy").symlink_to(tmp_path / "far.npy")
    ctl0.save(result, tmp_path / "link.npy")
    assert (tmp_path / "link.npy").is_symlink()
    assert np.load(tmp_path / "far.npy").shape == (9, 9)


def test_a_failed_save_leaves_the_old_output(tmp_path, result):
    path = ctl0.save(result, tmp_path / "a.h5")
    before = path.read_bytes()
    with pytest.raises(ValueError, match="finite"):
        ctl0.save(holding(result, np.full((2, 9, 9), 1e300)), path, overwrite=True)
    assert (path.read_bytes(), names(tmp_path)) == (before, ["a.h5"])


def test_an_interrupted_result_is_marked(tmp_path, result):
    with pytest.warns(ctl0.DataWarning, match="unfinished"):
        path = ctl0.save(dataclasses.replace(result, stop_reason="interrupted"), tmp_path / "a.h5")
    with h5py.File(path) as file:
        assert "interrupted" in file["image"].attrs["notes"]


@pytest.mark.parametrize(
    ("path", "error", "words"),
    [
        ("a.jpg", ValueError, r"\.tif, .*\.png"),
        ("missing/a.tif", FileNotFoundError, "no folder"),
        ("a" * 300 + ".tif", OSError, "too long"),
        (".", ValueError, "cannot be replaced"),
        ("", ValueError, "empty"),
        (3, TypeError, "path"),
    ],
)
def test_bad_paths_are_refused(tmp_path, monkeypatch, result, path, error, words):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(error, match=words):
        ctl0.save(result, path)
    assert not names(tmp_path)


def test_a_bare_array_is_refused(tmp_path):
    with pytest.raises(TypeError, match=r"ctl0\.reconstruct"):
        ctl0.save(np.ones((4, 4)), tmp_path / "a.tif")
