"""The two promises: programs written against a release keep working, and what it stored still opens."""

import json
import os
import shutil
from pathlib import Path

import h5py
import mrcfile
import numpy as np
import pytest
import release_record
import tifffile
import zarr
from PIL import Image

import ctl0

HERE = Path(__file__).parent
RELEASES = tuple(release_record.UNFINISHED)
SETTINGS = {release: json.loads((HERE / release / "settings.json").read_text()) for release in RELEASES}
OUTPUTS = [
    (release, name)
    for release in RELEASES
    for name in release_record.OUTPUTS + release_record.OUTPUTS_SINCE_0_2 * (release != "0.1.0")
]
each_release = pytest.mark.parametrize("release", RELEASES)

# The options that `load` and `reconstruct_file` take as keywords, which no signature shows.
LOAD_OPTIONS = {
    "angles_deg": np.arange(40) * 4.5,
    "angles_rad": np.radians(np.arange(40) * 4.5),
    "angles_file": "/exchange/theta",
    "arc_deg": 180,
    "endpoint": False,
    "center": 19.8,
    "image_size": 30,
    "every": 2,
    "rows": slice(0, 1),
    "binning": 2,
    "kind": "counts",
    "air": 1,
    "dataset": "/exchange/data",
    "axes": "view,row,bin",
    "flats": "/exchange/data_white",
    "darks": np.zeros((2, 40)),
    "stripes": False,
    "bin_size": 0.5,
    "outliers": False,
    "align": False,
    "tilt_deg": 0,
    "hardening": 0.01,
    "beam": "parallel",
}
FAN_OPTIONS = {"source_to_axis": 4000, "source_to_detector": 5000, "detector": "curved", "center": 19.8}
CONE_OPTIONS = {"source_to_axis": 4000, "source_to_detector": 5000, "beam": "cone", "center_row": 0.5}


def distance(image, stored):
    return np.linalg.norm(image - stored) / np.linalg.norm(stored)


@pytest.fixture(scope="module")
def today():
    return release_record.surface()


@pytest.fixture
def stored(tmp_path, release):
    folder = shutil.copytree(HERE / release, tmp_path / "stored")
    for scan in folder.glob("*.h5"):
        os.utime(scan, (release_record.INPUT_TIME,) * 2)
    return folder


@each_release
def test_names_and_arguments_are_kept(today, release):
    for name, released in json.loads((HERE / release / "names.json").read_text()).items():
        assert name in today["names"]
        if released is None:
            continue
        now = today["names"][name]
        positional = [argument for argument in released if argument[1].startswith("POSITIONAL")]
        assert now[: len(positional)] == positional, name
        assert all(argument in now for argument in released), name
        added = [argument for argument in now if argument not in released]
        assert all(default is not None or kind.startswith("VAR") for _, kind, default in added), name


@each_release
def test_flags_are_kept(today, release):
    for command, flags in json.loads((HERE / release / "flags.json").read_text()).items():
        assert set(flags) <= set(today["flags"][command])


@pytest.mark.parametrize(
    "options", [*({name: value} for name, value in LOAD_OPTIONS.items()), FAN_OPTIONS, CONE_OPTIONS], ids=min
)
def test_the_options_of_load_are_kept(options):
    usual = ctl0.load(HERE / "0.1.0/sound.h5").sinogram.mean()
    assert ctl0.load(HERE / "0.1.0/sound.h5", **options).sinogram.mean() == pytest.approx(usual, rel=0.2)


@pytest.mark.filterwarnings("ignore::ctl0.DataWarning")
@pytest.mark.parametrize(("release", "name"), [(each, name) for each in RELEASES for name in SETTINGS[each]])
def test_stored_settings_repeat_their_picture(release, name, monkeypatch):
    monkeypatch.setattr("ctl0.selection.holdout.Fold.__init__", lambda *_: pytest.fail("searched"))
    scan, pictures, settings = (
        name.split("/")[0],
        np.load(HERE / release / "pictures.npz"),
        SETTINGS[release][name],
    )
    result = ctl0.reconstruct(pictures[scan], release_record.GEOMETRIES[scan], **settings)
    assert distance(result.image, pictures[name]) < 0.005
    assert result.settings.items() >= {key: value for key, value in settings.items() if key != "prior"}.items()


def read_output(path):
    """Return the pixels and the facts, by the format's own library."""
    match path.suffix:
        case ".npy":
            return np.load(path), {}
        case ".mrc":
            return mrcfile.read(path), {}
        case ".zarr" if path.name.endswith(".ome.zarr"):
            group = zarr.open_group(path, mode="r")
            return group["0"][...], dict(group.attrs)
        case ".zarr":
            array = zarr.open_array(path, mode="r")
            return array[...], dict(array.attrs)
        case ".tif":
            with tifffile.TiffFile(path) as file:
                return file.asarray(), file.shaped_metadata[0]
        case ".h5":
            with h5py.File(path) as file:
                pixels, facts = file["image"][()], dict(file["image"].attrs)
        case ".png":
            with Image.open(path) as picture:
                pixels, facts = np.asarray(picture, float), dict(picture.text)
        case _:
            slices = [read_output(file) for file in sorted(path.iterdir())]
            return np.stack([pixels for pixels, _ in slices]), slices[0][1]
    return pixels, facts | {name: json.loads(facts[name]) for name in ("settings", "geometry", "notes")}


@pytest.mark.parametrize(("release", "name"), OUTPUTS)
def test_an_output_is_repeated_from_its_own_settings(stored, name):
    pixels, facts = read_output(stored / name)
    settings = (facts or read_output(stored / "volume.h5")[1])["settings"]
    ctl0.reconstruct_file(stored / "sound.h5", stored / name, overwrite=True, bin_size=0.5, **settings)
    new_pixels, new_facts = read_output(stored / name)
    assert distance(new_pixels, pixels) < 0.005
    assert new_facts.keys() >= facts.keys()
    for fact in facts.keys() & {"pixel_size", "length_unit"}:
        assert new_facts[fact] == facts[fact]
    for fact in facts.keys() & {"settings", "geometry"}:
        assert new_facts[fact].items() >= facts[fact].items()


@pytest.mark.filterwarnings("ignore:the image fits the data")  # 0.1.0 did not align views, so neither does this
@pytest.mark.parametrize(
    ("release", "name"), [(each, name) for each in RELEASES for name in release_record.UNFINISHED[each]]
)
def test_an_unfinished_run_is_finished_the_way_it_began(stored, release, name):
    scan, options = release_record.UNFINISHED[release][name]
    ((_, done),) = json.loads((stored / f"{name}.unfinished/state.json").read_text())["done"]
    written = ctl0.reconstruct_file(stored / scan, stored / name, **options)
    volume, whole = read_output(written.path)[0], np.load(stored / f"whole-{Path(name).stem}.npy")
    assert written.resumed_rows == done < len(whole)
    np.testing.assert_array_equal(volume[:done], whole[:done])
    assert np.linalg.norm(volume - whole, axis=(1, 2)).max() < 0.005 * np.linalg.norm(whole, axis=(1, 2)).max()


@pytest.mark.filterwarnings("ignore:the image fits the data")
@pytest.mark.parametrize(
    ("release", "name", "part", "size", "kept"),
    [
        ("0.1.0", "default.h5", "draft", 1072 + 2 * 40 * 40 * 4 + 9, 2),
        ("0.2.0", "independent.zarr", "draft/c.1.0.0", 9, 3),
    ],
)
def test_rows_that_an_unfinished_run_plainly_lacks_are_made_again(stored, release, name, part, size, kept):
    scan, options = release_record.UNFINISHED[release][name]
    os.truncate(stored / f"{name}.unfinished" / part, size)
    written = ctl0.reconstruct_file(stored / scan, stored / name, **options)
    assert written.resumed_rows == kept
    assert distance(read_output(written.path)[0], np.load(stored / f"whole-{Path(name).stem}.npy")) < 0.005


@each_release
def test_a_phantom_file_opens(release):
    expected, path = np.load(HERE / release / "phantom.npz"), HERE / release / "phantom.toml"
    np.testing.assert_allclose(ctl0.phantom(path, 32), expected["image"], atol=1e-12)
    sinogram = ctl0.phantom_sinogram(path, release_record.GEOMETRIES["slice"])
    np.testing.assert_allclose(sinogram, expected["sinogram"], atol=1e-9)
    if "volume" in expected:
        np.testing.assert_allclose(ctl0.phantom(path, 16, slices=6), expected["volume"], atol=1e-12)
