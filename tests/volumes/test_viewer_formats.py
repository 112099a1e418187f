"""Outputs that carry their voxel size to ImageJ, to MRC viewers and to OME-Zarr viewers."""

import dataclasses
import io
import json
import shutil

import mrcfile
import numpy as np
import pytest
import tifffile
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from ome_zarr_models.v05.image import Image
from skimage.measure import block_reduce

import ctl0
from ctl0.writers import pyramid

FBP = {"method": "fbp", "center": 15.5, "stripes": False, "outliers": False, "align": False, "tilt_deg": 0}


@pytest.fixture(scope="module")
def result():
    """Its rows lie 0.25 apart at the axis, and its pixels are 0.2 wide."""
    lengths = {"bin_size": 0.5, "pixel_size": 0.2, "source_to_axis": 50, "source_to_detector": 100}
    geometry = ctl0.FanBeam(angles_deg=np.arange(0, 360, 15), bins=9, **lengths)
    return ctl0.reconstruct(np.zeros((24, 9)), geometry, method="fbp")


def save(result, image, path):
    return ctl0.save(dataclasses.replace(result, image=image), path)


@pytest.fixture
def in_millimetres(scan_path, tmp_path):
    """Return a function that writes a volume with voxels of 0.05 mm."""
    return lambda name: ctl0.reconstruct_file(scan_path, tmp_path / name, bin_size=0.05, **FBP).path


def test_imagej_is_told_the_depth_of_a_voxel(in_millimetres, result, tmp_path):
    with tifffile.TiffFile(in_millimetres("a.tif")) as file:
        assert file.imagej_metadata.items() >= {"images": 10, "slices": 10, "unit": "cm", "spacing": 0.005}.items()
        assert file.pages.first.resolution == pytest.approx((200, 200))
        # ImageJ takes the last description, and reads all pages in one run from the first.
        descriptions = [tag.value for tag in file.pages.first.tags.getall("ImageDescription")]
        assert (json.loads(descriptions[0])["row_spacing"], descriptions[-1][:7]) == (0.05, "ImageJ=")
        assert file.series[0].dataoffset is not None
    with tifffile.TiffFile(save(result, np.ones((2, 9, 9)), tmp_path / "fan.tif")) as file:
        assert (file.imagej_metadata["spacing"], file.imagej_metadata.get("unit")) == (0.25, None)


@pytest.mark.parametrize("shape", [(5, 5), (1, 4, 4), (7, 9, 9)])
def test_mrc_is_valid_and_knows_its_values(result, tmp_path, shape):
    volume = np.random.default_rng(0).normal(3, 1, shape).cumsum(axis=0).astype(np.float32)
    path, report = save(result, volume, tmp_path / "a.mrc"), io.StringIO()
    assert mrcfile.validate(path, report), report.getvalue()
    with mrcfile.open(path) as file:
        np.testing.assert_array_equal(file.data, volume, strict=True)
        stated = [file.header[name] for name in ("dmin", "dmax", "dmean", "rms")]
        np.testing.assert_allclose(stated, [volume.min(), volume.max(), volume.mean(), volume.std()], rtol=1e-5)
        assert file.voxel_size.item() == pytest.approx((0.2, 0.2, 0.25))
        assert "format_version: 2" in file.get_labels()


def test_mrc_lengths_are_in_angstrom(in_millimetres):
    with mrcfile.open(in_millimetres("a.mrc")) as file:
        assert file.voxel_size.item() == pytest.approx((5e5,) * 3)
        np.testing.assert_array_equal(file.data, np.load(in_millimetres("a.npy")))


def levels(path):
    """Return each level's values, and the place of its voxels along each axis."""
    group = zarr.open_group(path, mode="r")
    for level in Image.from_zarr(group).attributes.ome.multiscales[0].datasets:
        scale, shift = level.coordinateTransformations
        values = group[level.path][...]
        steps = zip(values.shape, scale.scale, shift.translation, strict=True)
        yield values, [start + step * np.arange(count) for count, step, start in steps]


@settings(max_examples=12)
@given(rows=st.sampled_from([(), (1,), (2,), (5,)]), size=st.sampled_from([1, 2, 9, 263]))
def test_each_level_of_an_ome_zarr_is_the_mean_of_the_one_before(tmp_path_factory, result, rows, size):
    expected = np.random.default_rng(size).normal(size=(*rows, size, size))
    found = [values for values, _ in levels(save(result, expected, tmp_path_factory.mktemp("a") / "a.ome.zarr"))]
    assert len(found) == 1 + (max(expected.shape) > 1) + (size > 256)
    for values in found:
        np.testing.assert_allclose(values, expected, atol=1e-6)
        expected = block_reduce(expected, 2, np.nanmean, np.nan)


def test_a_ramp_has_the_same_value_at_a_place_in_every_level(result, tmp_path):
    def ramp(z, y, x):
        return 5 * z[:, None, None] - 2 * y[:, None] + x

    volume = ramp(0.25 * np.arange(2), 0.2 * np.arange(260), 0.2 * np.arange(260))
    found = list(levels(save(result, volume, tmp_path / "a.ome.zarr")))
    assert [values.shape for values, _ in found] == [(2, 260, 260), (1, 130, 130), (1, 65, 65)]
    for values, places in found:
        np.testing.assert_allclose(values, ramp(*places), atol=1e-4)


def test_a_run_that_stops_in_the_pyramid_goes_on(in_millimetres, monkeypatch, tmp_path):
    def interrupt(volume):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(pyramid, "halved_rows", interrupt)
        in_millimetres("a.ome.zarr")
    assert not (tmp_path / "a.ome.zarr").exists()
    (full, _), (coarse, _) = levels(path := in_millimetres("a.ome.zarr/"))
    np.testing.assert_array_equal(full, np.load(in_millimetres("a.npy")))
    np.testing.assert_allclose(coarse, block_reduce(full, 2, np.mean), atol=1e-6)
    attributes = zarr.open_group(path, mode="r").attrs
    assert {axis["unit"] for axis in attributes["ome"]["multiscales"][0]["axes"]} == {"millimeter"}
    assert (attributes["format_version"], attributes["settings"]["method"]) == (2, "fbp")


def test_a_plain_array_that_was_begun_under_that_ending_is_finished_as_one(in_millimetres, monkeypatch, tmp_path):
    def stop(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("ctl0.pipeline.files.steps.FileRun._tell", lambda run, slab: slab.rows.start and stop())
        in_millimetres("a.zarr")
    shutil.move(tmp_path / "a.zarr.unfinished", tmp_path / "a.ome.zarr.unfinished")
    finished = zarr.open_array(in_millimetres("a.ome.zarr"), mode="r")
    np.testing.assert_array_equal(finished[...], np.load(in_millimetres("a.npy")))
