"""JPEG, BMP, FITS, EDF and Zarr files that their own libraries wrote, against the same data in TIFF."""

import pickle
import sys

import numpy as np
import pytest
import tifffile
import zarr
from astropy.io import fits
from fabio.edfimage import EdfImage
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from scan_kit import ANGLES, COUNTS, DARK, FLAT, SINOGRAM, assert_is_the_scan

import ctl0
from ctl0._image_files import read_image
from ctl0.readers.gathering import read_source
from ctl0.scans.options import Options
from ctl0.solvers import masks

pytestmark = pytest.mark.filterwarnings("error::ctl0.DataWarning")


def write_edf(path, frames, **header):
    frames = np.reshape(frames, (-1, *frames.shape[-2:]))
    image = EdfImage(frames[0], header)
    for frame in frames[1:]:
        image.append_frame(data=frame)
    image.write(str(path))


def write_ome_zarr(path, frames, version=3):
    axes = [{"name": name, "type": "space", "unit": "micrometer"} for name in "tczyx"]
    levels = [
        {"path": f"s{k}", "coordinateTransformations": [{"type": "scale", "scale": [6.5 * 2**k] * 5}]}
        for k in (0, 1)
    ]
    image = {"multiscales": [{"axes": axes, "datasets": levels}]}
    group = zarr.create_group(path, zarr_format=version, attributes={"ome": image} if version == 3 else image)
    group.create_array("s0", data=frames[None, None], chunks=(1, 1, 9, 2, 48))
    group.create_array("s1", data=frames[None, None, ::2, ::2, ::2])


def write_scaled_fits(path, frames):
    unit = fits.PrimaryHDU(frames.astype(np.float32))
    unit.scale("int32", bscale=0.5, bzero=100)
    unit.writeto(path)


STACKS = {
    "cube.fits": fits.writeto,
    "float.fit": lambda path, frames: fits.writeto(path, frames.astype(np.float32)),
    "scaled.fits": write_scaled_fits,
    "extensions.fits": lambda path, frames: fits.HDUList([fits.PrimaryHDU(), *map(fits.ImageHDU, frames)]).writeto(
        path
    ),
    "rice.fits.fz": lambda path, frames: fits.CompImageHDU(frames).writeto(path),
    "frames.edf": write_edf,
    "float.edf": lambda path, frames: write_edf(path, frames.astype(np.float32)),
    "two.zarr": lambda path, frames: zarr.create_array(path, data=frames, chunks=(9, 2, 48), zarr_format=2),
    "shards.zarr": lambda path, frames: zarr.create_array(
        path, data=frames, chunks=(6, 2, 24), shards=(18, 4, 48)
    ),
    "two.ome.zarr": lambda path, frames: write_ome_zarr(path, frames, 2),
    "three.ome.zarr": write_ome_zarr,
}
PICTURES = {
    "fits": fits.writeto,
    "edf": write_edf,
    "bmp": lambda path, frame: Image.fromarray(frame).save(path),
    "BMP": lambda path, frame: Image.fromarray(frame).convert("RGB").save(path),
    "jpg": lambda path, frame: Image.fromarray(frame).save(path, quality=100),
    "jpeg": lambda path, frame: Image.fromarray(frame).convert("RGB").save(path, quality=100),
}


@pytest.fixture(scope="module")
def stacks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stacks")
    for name, write in STACKS.items():
        write(folder / name, COUNTS)
    return folder


def load(path, **options):
    return ctl0.load(path, arc_deg=180, center=25.2, align=False, tilt_deg=0, hardening=0, **options)


@pytest.mark.parametrize("name", STACKS)
def test_a_stack_gives_the_sinogram_of_a_tiff(tmp_path, stacks, name):
    tifffile.imwrite(tmp_path / "scan.tif", COUNTS)
    scan, expected = (load(path, flats=FLAT, darks=DARK) for path in (stacks / name, tmp_path / "scan.tif"))
    np.testing.assert_allclose(scan.sinogram, expected.sinogram, atol=1e-6)
    assert scan.geometry.bin_size == (0.0065 if "ome" in name else 1)


@given(
    name=st.sampled_from(sorted(STACKS)),
    views=st.sets(st.integers(0, 35), min_size=1, max_size=5),
    rows=st.sets(st.integers(0, 4), min_size=1),
)
def test_any_rows_are_read_from_a_pickled_store(stacks, name, views, rows):
    frames = pickle.loads(pickle.dumps(read_source(stacks / name, Options()).projections))
    views, rows = np.array(sorted(views)), np.array(sorted(rows))
    np.testing.assert_array_equal(frames.read(views, rows), COUNTS[views][:, rows])
    assert all(path.is_file() for path in frames.store.files)


@pytest.mark.parametrize("name", ["cube.fits", "extensions.fits", "frames.edf"])
def test_plain_files_are_read_a_row_at_a_time(stacks, name):
    assert read_source(stacks / name, Options()).projections.chunks == (1, 1, 48)


@pytest.mark.parametrize("suffix", PICTURES)
def test_a_folder_gives_the_sinogram_of_a_tiff_folder(tmp_path, suffix):
    is_bytes = suffix not in ("fits", "edf")
    named = {f"view{k}": frame for k, frame in enumerate(COUNTS)} | {"flat_1": FLAT, "dark": DARK}
    for folder in "new", "old":
        (tmp_path / folder).mkdir()
    for name, frame in named.items():
        PICTURES[suffix](
            path := tmp_path / "new" / f"{name}.{suffix}", (frame // 256).astype(np.uint8) if is_bytes else frame
        )
        tifffile.imwrite(
            tmp_path / "old" / f"{name}.tif", np.array(Image.open(path).convert("L")) if is_bytes else frame
        )
    scan = load(tmp_path / "new")
    np.testing.assert_array_equal(scan.sinogram, load(tmp_path / "old").sinogram)
    assert any("JPEG is lossy" in note for note in scan.notes) == suffix.startswith("j")

    odd = tmp_path / "new" / f"view7.{suffix}"
    whole = odd.read_bytes()
    for length in 0, 12, len(whole) // 2 + 50:
        odd.write_bytes(whole[:length])
        with pytest.raises(ValueError, match=rf"view7\.{suffix} is (cut off|empty)"):
            load(tmp_path / "new")


def test_photographs_do_not_hide_a_folder_of_projections(tmp_path):
    (tmp_path / "views").mkdir()
    for k, frame in enumerate(COUNTS[:6]):
        tifffile.imwrite(tmp_path / "views" / f"p{k}.tif", frame)
        Image.new("RGB", (9, 9), "red").save(tmp_path / f"IMG_{k}.jpg")
    assert read_source(tmp_path, Options()).format_name == "TIFF folder"


@pytest.mark.parametrize("name", [name for name in STACKS if "zarr" not in name])
def test_a_cut_or_foreign_file_is_refused(tmp_path, stacks, name):
    whole = (stacks / name).read_bytes()
    for content in whole[:100], whole[:3000], whole[: len(whole) // 2 + 333], whole[:-2900], bytes(range(256)):
        (tmp_path / name).write_bytes(content)
        with pytest.raises(ValueError, match=f"{name} is cut off or damaged"):
            load(tmp_path / name)


def test_a_fits_table_is_no_scan(tmp_path):
    fits.BinTableHDU.from_columns([fits.Column("angle", "E", array=ANGLES)]).writeto(tmp_path / "table.fits")
    with pytest.raises(ValueError, match="without an image"):
        load(tmp_path / "table.fits")


def test_a_damaged_zarr_is_refused(tmp_path):
    STACKS["two.zarr"](path := tmp_path / "scan.zarr", COUNTS)
    (path / "1.1.0").write_bytes((path / "1.1.0").read_bytes()[:40])
    with pytest.raises(ValueError, match="cannot be read as Zarr"):
        load(path)
    for chunk in path.glob("3.*"):
        chunk.unlink()
    with pytest.raises(ValueError, match=r"25\.0% of the chunks of scan\.zarr are missing"):
        load(path)
    (path / ".zarray").write_text("{")
    with pytest.raises(ValueError, match=r"scan\.zarr is cut off or damaged"):
        load(path)


@pytest.mark.parametrize(
    "names",
    [
        ("sinogram", "flat", "dark", "angles"),
        ("exchange/data", "exchange/data_white", "exchange/data_dark", "exchange/theta"),
    ],
)
def test_a_zarr_group_holds_flats_darks_and_angles(tmp_path, names):
    group = zarr.create_group(tmp_path / "scan")
    for name, values in zip(names, (COUNTS, FLAT, DARK, ANGLES), strict=True):
        group.create_array(name, data=values)
    assert_is_the_scan(ctl0.load(tmp_path / "scan"))


@pytest.mark.parametrize("name", ["volume.zarr", "volume.ome.zarr"])
def test_our_own_zarr_is_read_back(tmp_path, name):
    np.save(tmp_path / "scan.npy", np.stack([SINOGRAM] * 3, axis=1))
    for output in name, "volume.npy":
        ctl0.reconstruct_file(tmp_path / "scan.npy", tmp_path / output, arc_deg=180, bin_size=0.25, method="fbp")
    source, volume = read_source(tmp_path / name, Options()), np.load(tmp_path / "volume.npy")
    np.testing.assert_array_equal(source.projections.read(np.arange(3), np.arange(48)), volume)
    np.testing.assert_array_equal(read_image(tmp_path / name), volume)
    assert source.geometry == ({"bin_size": 0.25} if "ome" in name else {})


def test_a_missing_library_is_named(stacks, monkeypatch):
    monkeypatch.delitem(sys.modules, "ctl0.readers.fits", raising=False)
    monkeypatch.setitem(sys.modules, "astropy.io.fits", None)
    with pytest.raises(ModuleNotFoundError, match=r"FITS files need astropy: pip install 'ctl0\[formats\]'"):
        load(stacks / "cube.fits")


def test_one_view_is_not_taken_for_a_sinogram(tmp_path):
    y, x = np.ogrid[-18:18, -24:24]
    np.save(path := tmp_path / "view.npy", 1000 * np.exp(-np.sqrt(np.maximum(1 - (x**2 + y**2) / 200, 0)))[None])
    for options in {"arc_deg": 180}, {"angles_deg": [0]}, {}:
        with pytest.raises(ValueError, match=r"shape \(1, 36, 48\), which is one view"):
            ctl0.load(path, **options)
    np.save(path, SINOGRAM[None])
    assert_is_the_scan(ctl0.load(path, angles_deg=ANGLES), SINOGRAM)


def test_a_mask_may_be_a_text_file(tmp_path):
    mask = np.random.default_rng(0).random((6, 7)) > 0.5
    np.savetxt(tmp_path / "mask.csv", mask, "%d", ",")
    np.testing.assert_array_equal(masks.unpack(masks.pack("mask", tmp_path / "mask.csv"))[0], mask)
    (tmp_path / "mask.txt").write_text("a circle, please\n")
    with pytest.raises(ValueError, match=r"mask must be a picture, a \.npy file or a table"):
        masks.pack("mask", tmp_path / "mask.txt")
