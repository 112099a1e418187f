"""Zeiss's .txrm: a public file against olefile's own reading, and files with what that one lacks."""

import struct

import numpy as np
import olefile
import pytest
import tifffile
from scan_kit import ANGLES, COUNTS, FLAT

import ctl0
from ctl0.pipeline.reading.headers import inspect_file
from ctl0.scans.options import Options

pytestmark = pytest.mark.filterwarnings("error::ctl0.DataWarning")

SECTOR, END, NONE = 4096, 0xFFFFFFFE, 0xFFFFFFFF
VIEWS, REFERENCE = np.tile(COUNTS, (1, 20, 1)), np.tile(FLAT, (20, 1)).astype("<f4")  # each fills several sectors


def write_compound(path, streams):
    """Write version 4 of the format. Streams are padded to a sector, and scattered in pairs of sectors."""
    streams = {name: np.asarray(values).tobytes().ljust(SECTOR, b"\0") for name, values in streams.items()}
    names = ["", *sorted({*streams, *(name.split("/")[0] for name in streams)})]
    listing = -(-len(names) * 128 // SECTOR)
    pieces = sorted(
        (at // (2 * SECTOR), name, at) for name in streams for at in range(0, len(streams[name]), SECTOR)
    )
    place = {(name, at): k for k, (_, name, at) in enumerate(pieces, 1 + listing)}
    table = [
        0xFFFFFFFD,
        *range(2, listing + 1),
        END,
        *(place.get((name, at + SECTOR), END) for _, name, at in pieces),
    ]

    def entry(k, name):
        folder, _, leaf = name.rpartition("/")
        kids = [j for j, other in enumerate(names) if j and other.rpartition("/")[0] == name]
        later = [j for j, other in enumerate(names) if j > k > 0 and other.rpartition("/")[0] == folder]
        title, kind = (leaf or "Root Entry").encode("utf-16-le"), 2 if name in streams else 1 if name else 5
        links = NONE, min(later, default=NONE), min(kids, default=NONE)
        data = place.get((name, 0), END), len(streams.get(name, b""))
        return struct.pack("<64sHBB3I36xIQ", title, len(title) + 2, kind, 1, *links, *data)

    numbers = 0x3E, 4, 0xFFFE, 12, 6, listing, 1, 1, 0, SECTOR, END, 0, END, 0, 0
    parts = [
        struct.pack("<8s16x5H6x10I", olefile.MAGIC, *numbers).ljust(512, b"\xff").ljust(SECTOR, b"\0"),
        np.array(table, "<u4").tobytes().ljust(SECTOR, b"\xff"),
        b"".join(entry(*each) for each in enumerate(names)).ljust(listing * SECTOR, b"\0"),
        *(streams[name][at : at + SECTOR].ljust(SECTOR, b"\0") for _, name, at in pieces),
    ]
    path.write_bytes(b"".join(parts))
    return path


def write_txrm(path, views=VIEWS, **more):
    whole = {"NoOfImages": 36, "ImageHeight": 100, "ImageWidth": 48, "DataType": 5, "XrayGeometry": 0}
    real = {"Angles": ANGLES, "PixelSize": 2.5, "StoRADistance": [-20] * 36, "DtoRADistance": [60] * 36}
    streams = {f"ImageInfo/{name}": np.uint32(value) for name, value in whole.items()}
    streams |= {f"ImageInfo/{name}": np.float32(value) for name, value in real.items()}
    streams |= {f"ImageData1/Image{k}": view for k, view in enumerate(views, 1)}
    streams |= {"ReferenceData/Image": REFERENCE, "ReferenceData/DataType": np.uint32(10)}
    return write_compound(path, streams | {name.replace("__", "/"): value for name, value in more.items()})


def test_a_txrm_gives_the_sinogram_of_a_tiff(tmp_path):
    tifffile.imwrite(tmp_path / "scan.tif", VIEWS)
    options = {"rows": slice(39, 47), "center": 25.2, "align": False, "tilt_deg": 0, "hardening": 0}
    scan = ctl0.load(write_txrm(tmp_path / "scan.txrm"), **options)
    expected = ctl0.load(tmp_path / "scan.tif", angles_deg=ANGLES, flats=REFERENCE, bin_size=0.0025, **options)
    np.testing.assert_array_equal(scan.sinogram, expected.sinogram)
    np.testing.assert_allclose(scan.geometry.angles_deg, ANGLES)
    assert scan.geometry.bin_size == 0.0025


def test_a_cone_with_several_references_and_shifts(tmp_path):
    along, aside = np.random.default_rng(0).integers(-3, 4, (2, 36))
    path = write_txrm(
        tmp_path / "scan.txrm",
        ImageInfo__XrayGeometry=np.uint32(1),
        MultiReferenceData__Image1=REFERENCE * 2,
        MultiReferenceData__Image2=REFERENCE * 4,
        MultiReferenceData__DataType=np.uint32(10),
        **{"Alignment/X-Shifts": np.float32(aside), "Alignment/Y-Shifts": np.float32(along)},
    )
    source, angles = inspect_file(path, Options())
    lengths = {"source_to_axis": 20, "source_to_detector": 80, "bin_size": 0.01}
    assert source.geometry == {"beam": "cone", "states_direction": True, **lengths}
    np.testing.assert_allclose(angles.values, -ANGLES)
    expected = np.array([np.roll(VIEWS[k] / REFERENCE / 3, (along[k], aside[k]), (0, 1)) for k in range(36)])
    found = source.projections.read(np.arange(36), np.arange(3, 97))
    np.testing.assert_allclose(found[..., 3:-3], expected[:, 3:-3, 3:-3], rtol=1e-6)


def test_a_scan_that_was_stopped_is_named(tmp_path):
    path = write_txrm(tmp_path / "scan.txrm", VIEWS[:30], ImageInfo__ImagesTaken=np.uint32(30))
    with pytest.warns(ctl0.DataWarning, match="only 30 of the 36 views"):
        np.testing.assert_allclose(inspect_file(path, Options())[1].values, ANGLES[:30])


def test_a_cut_or_foreign_file_is_refused(tmp_path):
    whole = write_txrm(path := tmp_path / "scan.txrm").read_bytes()
    for length in 5, 600, 9000, len(whole) // 2, len(whole) - 4000:
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match=r"scan\.txrm is cut off or damaged"):
            ctl0.load(path)
    with pytest.raises(ValueError, match="Image31 is not a picture"):
        ctl0.load(write_txrm(path, VIEWS[:30]))
    with pytest.raises(ValueError, match="no Zeiss scan"):
        ctl0.load(write_compound(tmp_path / "table.xls", {"Workbook": [0]}))
    with pytest.raises(ValueError, match=r"the projections are in the \.txrm"):
        ctl0.load(write_txrm(tmp_path / "volume.txm"))


def test_the_public_chip(public_data):
    path = public_data / "zeiss" / "chip.txrm"
    with olefile.OleFileIO(str(path)) as file:
        views = [np.frombuffer(file.openstream(f"ImageData1/Image{k}").read(), "<u2") for k in range(1, 8)]
    source, angles = inspect_file(path, Options(align=False))
    rows = np.array([0, 7, 8, 9, 255])
    np.testing.assert_array_equal(
        source.projections.read(np.arange(7), rows), np.reshape(views, (7, 256, 256))[:, rows]
    )
    assert source.geometry == {"bin_size": pytest.approx(0.15579e-3, rel=1e-4)}
    assert angles.values[[0, -1]] == pytest.approx([-45.02, 44.99], abs=0.01)
    assert "by up to 1.28 bins and 0.248 rows" in inspect_file(path, Options())[0].notes[0]
