import struct
import zlib

import numpy as np
import pytest
import tifffile
from PIL import Image
from scan_kit import ANGLES, COUNTS, DARK, FLAT, assert_is_the_scan

import ctl0
from ctl0.readers.gathering import read_source
from ctl0.scans.options import Options

pytestmark = pytest.mark.filterwarnings("error::ctl0.DataWarning")

BYTES = (COUNTS // 256).astype(np.uint8)


def stored(path, **options):
    frames = read_source(path, Options(**options)).projections
    return frames.read(np.arange(frames.shape[0]), np.arange(frames.shape[1]))


def write_pngs(folder, frames=COUNTS, picture=Image.fromarray):
    folder.mkdir(exist_ok=True)
    for k, frame in enumerate(frames):
        picture(frame).save(folder / f"Projection{k}.png")
    return folder


@pytest.mark.parametrize(("inside", "dark"), [("", "dark.tif"), ("views", "dark.png")])
def test_a_folder_with_flats_darks_and_angles(tmp_path, inside, dark):
    write_pngs(tmp_path / inside)
    Image.fromarray(FLAT).save(tmp_path / "flat_1.PNG")
    Image.fromarray(DARK).save(tmp_path / dark)
    tifffile.imwrite(tmp_path / "result.tif", np.zeros((9, 9), np.float32))
    np.savetxt(tmp_path / "angles.txt", ANGLES)
    assert_is_the_scan(ctl0.load(tmp_path))
    assert_is_the_scan(ctl0.load(tmp_path, flats=tmp_path / "flat_1.PNG"))


def test_a_tiff_above_a_png_folder_is_of_another_scan(tmp_path):
    tifffile.imwrite(tmp_path / "white_oak.tif", COUNTS, photometric="minisblack")
    assert read_source(write_pngs(tmp_path / "pine"), Options()).flats is None


def reversed_palette(frame):
    picture = Image.fromarray(255 - frame)
    picture.putpalette(np.repeat(np.arange(256)[::-1], 3).tolist())
    return picture


@pytest.mark.parametrize("mode", ["L", "LA", "RGB", "RGBA", "palette"])
def test_every_way_to_store_grey_bytes(tmp_path, mode):
    picture = reversed_palette if mode == "palette" else lambda frame: Image.fromarray(frame).convert(mode)
    np.testing.assert_array_equal(stored(write_pngs(tmp_path, BYTES, picture)), BYTES, strict=True)


def test_an_interlaced_file_of_16_bit_colours_with_a_gamma(tmp_path, capfd):
    def chunk(name, data):
        return struct.pack(">I", len(data)) + name + data + struct.pack(">I", zlib.crc32(name + data))

    grey = np.repeat(COUNTS[:, 0, :, None], 3, axis=2).astype(">u2")
    passes = [(0, 8, 0, 8), (0, 8, 4, 8), (4, 8, 0, 4), (0, 4, 2, 4), (2, 4, 0, 2), (0, 2, 1, 2), (1, 2, 0, 1)]
    lines = b"".join(b"\0" + line.tobytes() for y, dy, x, dx in passes for line in grey[y::dy, x::dx])
    (tmp_path / "sinogram.png").write_bytes(
        b"\x89PNG\r\n\x1a\n"
        + chunk(b"IHDR", struct.pack(">IIBBBBB", 48, 36, 16, 2, 0, 0, 1))
        + chunk(b"gAMA", struct.pack(">I", 45455))
        + chunk(b"IDAT", zlib.compress(lines))
        + chunk(b"IEND", b"")
    )
    np.testing.assert_array_equal(stored(tmp_path / "sinogram.png"), COUNTS[:, :1])
    assert capfd.readouterr().err == ""


def test_pngs_beside_tiffs_are_previews(tmp_path):
    write_pngs(tmp_path, BYTES)
    Image.fromarray(BYTES[0]).save(tmp_path / "flat.png")
    for k, frame in enumerate(COUNTS):
        tifffile.imwrite(tmp_path / f"Projection{k}.tif", frame)
    np.testing.assert_array_equal(stored(tmp_path), COUNTS)
    assert read_source(tmp_path, Options()).flats is None
    np.testing.assert_array_equal(stored(tmp_path, dataset="proj*.png"), BYTES)


def test_a_frame_that_does_not_belong_is_named(tmp_path):
    odd = write_pngs(tmp_path) / "Projection7.png"
    whole = odd.read_bytes()
    for length in 0, 20, len(whole) // 2:
        odd.write_bytes(whole[:length])
        with pytest.raises(ValueError, match=r"Projection7\.png is cut off"):
            stored(tmp_path)
    for frame, message in (BYTES[7], r"\(5, 48\) and 8 bits"), (COUNTS[7, 1:], r"\(4, 48\) and 16 bits"):
        Image.fromarray(frame).save(odd)
        with pytest.raises(ValueError, match=rf"unequal size: Projection7\.png has shape {message}"):
            stored(tmp_path)


@pytest.mark.parametrize(
    ("name", "first", "views"), [("cylinder", "Projection0", 360), ("bones", "tulang_0000", 300)]
)
def test_public_folders(public_data, name, first, views):
    frames = read_source(public_data / name, Options()).projections
    with Image.open(public_data / name / f"{first}.png") as picture:
        expected = np.asarray(picture.convert("I"))
    assert frames.shape == (views, *expected.shape)
    np.testing.assert_array_equal(frames.read(np.arange(1), np.arange(len(expected)))[0], expected)
