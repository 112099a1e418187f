"""One scan as other programs write it."""

import json
import pickle
import struct
import subprocess
import sys
import warnings

import h5py
import hdf5plugin
import mrcfile
import numpy as np
import pytest
import scipy.io
import tifffile
from scan_kit import ANGLES, COUNTS, DARK, FLAT, STACK, assert_is_the_scan, write_exchange

import ctl0
from ctl0.pipeline.reading.signed import restore_counts
from ctl0.readers.gathering import read_source
from ctl0.scans.options import Options

# Air without noise has one value, as if it were clipped.
pytestmark = pytest.mark.filterwarnings("error::ctl0.DataWarning", "ignore:the detector is saturated")

FRAMES = np.array([DARK, FLAT, *COUNTS])


def values(frames):
    return frames.read(np.arange(frames.shape[0]), np.arange(frames.shape[1]))


def stored(path, **options):
    restore_counts(source := read_source(path, Options(**options)), Options(**options))
    return values(source.projections)


@pytest.mark.parametrize(
    ("dtype", "style"),
    [
        (">i2", {"compression": "lzw"}),
        ("<f8", {"compression": "lzw"}),
        ("<u2", {"compression": "lzw", "photometric": "miniswhite"}),
        (">u4", {"compression": "lzw", "predictor": True}),
        (">f4", {"compression": "zstd", "predictor": True, "tile": (16, 16)}),
        ("<f2", {"compression": "packbits"}),
    ],
)
def test_compressed_tiff_gives_the_stored_numbers(tmp_path, dtype, style):
    data = (COUNTS // 2).astype(dtype)
    tifffile.imwrite(tmp_path / "a.tif", data, **{"photometric": "minisblack"} | style)
    np.testing.assert_array_equal(stored(tmp_path / "a.tif"), data)


def test_ome_tiff_files_that_each_describe_the_whole_series(tmp_path):
    planes = "".join(
        f'<TiffData FirstZ="{k}" PlaneCount="1"><UUID FileName="p{k}.ome.tif">urn:uuid:{k}</UUID></TiffData>'
        for k in range(4)
    )
    for k in range(4):
        description = (
            f'<?xml version="1.0"?><OME UUID="urn:uuid:{k}"><Image ID="Image:0"><Pixels DimensionOrder="XYZCT" '
            f'Type="uint16" SizeX="48" SizeY="5" SizeZ="4" SizeC="1" SizeT="1">{planes}</Pixels></Image></OME>'
        )
        tifffile.imwrite(tmp_path / f"p{k}.ome.tif", COUNTS[k], description=description, metadata=None)
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "p0.ome.tif"), COUNTS[:4])
    np.testing.assert_array_equal(stored(tmp_path), COUNTS[:4])


@pytest.mark.parametrize(("flags", "shift"), [(1, 128), (0, 0), (None, 0)])
def test_mrc_bytes_of_imod_and_of_older_programs(tmp_path, flags, shift):
    counts = (COUNTS // 200).astype(np.uint8)
    with mrcfile.new(tmp_path / "a.mrc", (counts - np.uint8(shift)).view(np.int8)) as file:
        if flags is None:
            file.header.dmin, file.header.dmax = counts.min(), counts.max()
        else:
            file.header.extra2 = bytes(40) + b"IMOD" + struct.pack("<i", flags) + bytes(36)
    np.testing.assert_array_equal(stored(tmp_path / "a.mrc"), counts, strict=True)


def less_32768(counts):
    return (np.rint(counts) - 32768).astype(np.int16)


@pytest.mark.parametrize("air", [4000, 60_000])
def test_signed_shorts_are_counts_less_32768(tmp_path, air):
    counts, flat = np.rint(air * np.exp(-STACK)), np.full(FLAT.shape, air)
    mrcfile.write(path := tmp_path / "a.mrc", less_32768(counts))
    mrcfile.write(tmp_path / "flat.mrc", less_32768(flat))
    np.testing.assert_array_equal(stored(path), counts)
    for flats in None, tmp_path / "flat.mrc", less_32768(flat), flat.astype(np.uint16):
        np.testing.assert_allclose(ctl0.load(path, arc_deg=180, flats=flats).sinogram, STACK, atol=2e-3)


def test_other_signed_shorts_stay_as_they_are(tmp_path):
    dark_field, dark_subtracted = less_32768(900 + 20_000 * STACK), (3000 * np.exp(-5 * STACK) - 40).astype("i2")
    for data in dark_field, dark_subtracted:
        mrcfile.write(tmp_path / "a.mrc", data, overwrite=True)
        np.testing.assert_array_equal(stored(tmp_path / "a.mrc"), data, strict=True)


@pytest.mark.parametrize("name", ["series.mrc.mdoc", "series.mdoc"])
def test_an_mdoc_gives_the_angles(tmp_path, name):
    mrcfile.write(stack := tmp_path / "series.mrc", COUNTS)
    heading = "PixelSpacing = 2.5\nImageFile = series.mrc\n\n[T = Tilt axis angle = 85.3, binning = 1]\n"
    sections = [f"\n[ZValue = {k}]\nTiltAngle = {ANGLES[k]}\nRotationAngle = 175.3\n" for k in range(36)]
    (mdoc := tmp_path / name).write_text(heading + "".join(sections[::-1]), newline="\r\n")
    np.testing.assert_array_equal(read_source(stack, Options()).angles.values, ANGLES)
    with pytest.raises(ValueError, match="lists only the angles"):
        ctl0.load(mdoc)
    mdoc = mdoc.rename(tmp_path / "other.txt")
    assert_is_the_scan(ctl0.load(stack, angles_file=mdoc, flats=FLAT, darks=DARK))
    mdoc.write_text(heading + "".join(sections[:7]) + "\n[ZValue = 7]\nTiltA")
    with pytest.raises(ValueError, match=r"cut off.*ZValue 7 has no TiltAngle"):
        ctl0.load(stack, angles_file=mdoc)


@pytest.mark.parametrize("blank", [True, False])
def test_aps_values_stand_in_for_frames_and_angles(tmp_path, blank):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["exchange/data"] = np.rint(400 + 50_000 * np.exp(-STACK[::-1])).astype(np.uint16)
        if blank:
            file["exchange/data_dark"] = file["exchange/data_white"] = np.zeros((1, 5, 48), np.uint16)
        plan = file.create_group("process/acquisition")
        plan["dark_fields/dark_field_value"], plan["flat_fields/flat_field_value"] = [400.0], [50_400.0]
        plan["rotation/rotation_start"], plan["rotation/rotation_step"] = [175.0], [-5.0]
    scan = ctl0.load(tmp_path / "a.h5")
    np.testing.assert_allclose(scan.sinogram, STACK[::-1], atol=3e-4)
    np.testing.assert_allclose(scan.geometry.angles_deg, ANGLES[::-1], atol=1e-9)


def test_measured_darks_go_before_an_aps_value(tmp_path):
    with h5py.File(write_exchange(tmp_path / "a.h5"), "a") as file:
        file["process/acquisition/dark_fields/dark_field_value"] = [4000.0]
    assert_is_the_scan(ctl0.load(tmp_path / "a.h5"))


def nexus_entry(file, name="entry", frames=None):
    entry = file.create_group(name)
    entry["instrument/detector/image_key"] = [2, 1, *[0] * 36]
    entry["sample/rotation_angle"] = np.r_[0, 0, ANGLES]
    if frames is not None:
        entry["instrument/detector/data"] = frames
    return entry


@pytest.mark.parametrize("name", ["entry", "sample_A", "sample"])
def test_the_pixel_size_at_the_sample_counts(tmp_path, name):
    with h5py.File(tmp_path / "a.nx", "w") as file:
        entry = nexus_entry(file, name, FRAMES)
        for group, size in ("instrument/a_sample_camera", 30), ("instrument/detector", 6.5), ("sample", 0.65):
            entry.create_dataset(f"{group}/x_pixel_size", data=size).attrs["units"] = "µm"
    assert read_source(tmp_path / "a.nx", Options()).geometry == {"bin_size": 0.00065}


MCSTAS, OLD = {"NeXus_Coordinate_System": "McStas", "version": 2.1}, {"version": 1.4}


@pytest.mark.parametrize(
    ("attributes", "turns", "axes"),
    [
        (MCSTAS, {"x": 180, "y": 0}, 1),
        (MCSTAS, {"y": 180}, 2),
        (MCSTAS, {"x": 180, "y": -180}, (1, 2)),
        ({}, {"z": 180}, (1, 2)),
        (OLD, {"y": 180}, 1),
        (OLD, {"y": 0, "z": 180}, 2),
        ({}, "x_flipped", 2),
        ({}, "y_flipped", 1),
    ],
)
def test_a_flipped_detector_is_turned_back(tmp_path, attributes, turns, axes):
    with h5py.File(tmp_path / "a.nx", "w") as file:
        entry = nexus_entry(file, frames=np.flip(FRAMES, axes))
        entry.attrs.update(attributes)
        if isinstance(turns, str):
            entry[f"instrument/detector/{turns}"], turns = True, {}
        for axis, degrees in turns.items():
            turn = entry.create_dataset(f"instrument/detector/transformations/r{axis}", data=degrees)
            turn.attrs.update(transformation_type="rotation", units="deg", vector=[int(axis == k) for k in "xyz"])
    source = read_source(tmp_path / "a.nx", Options(darks=np.flip(FRAMES, axes)[:1]))
    found = [values(part) for part in (source.darks, source.flats, source.projections)]
    np.testing.assert_array_equal(np.concatenate(found), FRAMES)
    views, rows = np.array([3, 20]), np.array([0, 1, 3])
    np.testing.assert_array_equal(source.projections.read(views, rows), COUNTS[views][:, rows])


def add_virtual(group, *parts):
    """Each part is a file's name and the frames that it holds."""
    layout = h5py.VirtualLayout(FRAMES.shape, FRAMES.dtype)
    for name, frames in parts:
        layout[frames] = h5py.VirtualSource(name, "data", FRAMES[frames].shape)
    group.create_virtual_dataset("data", layout)


@pytest.fixture
def nested(tmp_path):
    """A virtual data set over another, which joins plain flats to bitshuffled projections."""
    (tmp_path / "raw").mkdir()
    with h5py.File(tmp_path / "raw/plain.h5", "w") as plain, h5py.File(tmp_path / "raw/packed.h5", "w") as packed:
        plain["data"] = FRAMES[:2]
        packed.create_dataset("data", data=FRAMES[2:], chunks=(1, 5, 48), **hdf5plugin.Bitshuffle())
    with h5py.File(tmp_path / "raw/joined.h5", "w") as file:
        add_virtual(file, ("plain.h5", slice(2)), ("./packed.h5", slice(2, None)))
    with h5py.File(tmp_path / "a.nx", "w") as file:
        add_virtual(nexus_entry(file)["instrument/detector"], ("raw/joined.h5", slice(None)))
    return tmp_path / "a.nx"


def test_nested_virtual_data_sets(nested):
    assert_is_the_scan(ctl0.load(nested))
    frames = read_source(nested, Options()).projections
    assert {path.name for path in frames.store.files} == {"a.nx", "joined.h5", "plain.h5", "packed.h5"}
    assert frames.chunks == (1, 5, 48)
    # As on a cluster's worker, where nobody else has loaded the filters.
    code = (
        "import pickle, sys, numpy as np; print(pickle.load(sys.stdin.buffer).read(*np.array([[0], [1]])).sum())"
    )
    done = subprocess.run(
        [sys.executable, "-c", code], input=pickle.dumps(frames), capture_output=True, check=True
    )
    assert int(done.stdout) == COUNTS[0, 1].sum()


@pytest.mark.parametrize("name", ["joined.h5", "packed.h5"])
def test_a_source_that_hdf5_would_not_find_is_named(nested, name):
    (nested.parent / "raw" / name).rename(nested.parent / name)
    with pytest.raises(FileNotFoundError, match=f"{name}, which is missing; copy it to .*raw/{name}"):
        ctl0.load(nested)


def matlab_string(name):
    """A variable of class 17, as MATLAB stores a string, a table or a datetime."""

    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    def array(of_class, *parts):
        return element(14, element(6, struct.pack("<II", of_class, 0)) + b"".join(parts))

    pointer = array(13, element(5, struct.pack("<ii", 36, 1)), element(1, b""), element(6, bytes(range(144))))
    return array(17, element(1, name), element(1, b"MCOS"), element(1, b"string"), pointer)


def test_matlab_objects_beside_the_scan(tmp_path):
    scipy.io.savemat(path := tmp_path / "a.mat", {"projections": STACK, "theta": ANGLES})
    path.write_bytes(path.read_bytes() + matlab_string(b"title") + matlab_string(b"operator"))
    with warnings.catch_warnings(action="error"):
        np.testing.assert_array_equal(stored(path), STACK)


def test_a_sound_file_is_not_called_damaged(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", FLAT)
    with tifffile.TiffFile(tmp_path / "a.tif", mode="r+") as file:
        file.pages.first.tags["Compression"].overwrite(tifffile.COMPRESSION.PIXARFILM)
    with mrcfile.new(tmp_path / "a.mrc", COUNTS) as file:
        file.header.mode = 101
    with h5py.File(tmp_path / "a.h5", "w") as file:
        data = file.create_dataset(
            "data", (4, 4, 4), "u1", chunks=True, compression=400, allow_unknown_filter=True
        )
        data.id.write_direct_chunk((0, 0, 0), bytes(9))
    for name, feature in ("a.tif", "PIXARFILM"), ("a.mrc", "4-bit"), ("a.h5", "filter 400"):
        with pytest.raises(ValueError, match=f"{name} uses a feature that ctl0 does not read: .*{feature}"):
            ctl0.load(tmp_path / name, arc_deg=180)


def test_a_file_that_is_still_being_written_is_not_called_damaged(tmp_path, monkeypatch):
    monkeypatch.delenv("HDF5_USE_FILE_LOCKING", raising=False)
    code = "import sys, h5py; file = h5py.File(sys.argv[1], 'a'); print(flush=True); input()"
    command = [sys.executable, "-c", code, write_exchange(tmp_path / "a.h5")]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        writer.stdout.readline()
        with pytest.raises(ValueError, match="open for writing in another program"):
            ctl0.load(tmp_path / "a.h5")
        writer.communicate(b"\n")


def test_the_public_files_of_other_programs(faulty_scans):
    folder = faulty_scans / "formats"
    truth = np.load(folder / "line_integrals.npy")
    for name, case in json.loads((folder / "cases.json").read_text()).items():
        if "refusal" in case:
            with pytest.raises(FileNotFoundError, match=case["refusal"]):
                ctl0.load(folder / name)
            continue
        scan = ctl0.load(folder / name, stripes=False, **case["options"])
        np.testing.assert_allclose(scan.sinogram, truth, atol=0.02, err_msg=name)
        assert scan.geometry.angles_deg[-1] == pytest.approx(case.get("last_deg", 177)), name
        assert "bin_size" not in case or scan.geometry.bin_size == case["bin_size"], name
