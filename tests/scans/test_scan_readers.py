import io
import pickle

import h5py
import mrcfile
import numpy as np
import pytest
import scipy.io
import tifffile
from PIL import Image
from scan_kit import ANGLES, COUNTS, DARK, FLAT, SINOGRAM, STACK, assert_is_the_scan, write_exchange

import ctl0
from ctl0.pipeline.reading.loading import describe, open_scan

pytestmark = pytest.mark.filterwarnings("error::ctl0.DataWarning")


@pytest.mark.parametrize(
    "storage", [{}, {"chunks": (1, 5, 48)}, {"chunks": (7, 2, 9), "compression": "gzip"}, {"dtype": ">f4"}]
)
def test_data_exchange(tmp_path, storage):
    assert_is_the_scan(ctl0.load(write_exchange(tmp_path / "scan.h5", **storage)))


def test_data_exchange_in_sinogram_order_with_radians_and_a_pixel_size(tmp_path):
    path = write_exchange(tmp_path / "scan.h5", COUNTS.swapaxes(0, 1), angles=np.deg2rad(ANGLES), units="rad")
    with h5py.File(path, "a") as file:
        file["exchange/data"].attrs["axes"] = "y:theta:x"
        file["measurement/instrument/detector/actual_pixel_size_x"] = 0.65
        file["measurement/instrument/detector/actual_pixel_size_x"].attrs["units"] = "microns"
    scan = ctl0.load(path)
    assert_is_the_scan(scan)
    assert scan.geometry.bin_size == 0.00065


def test_data_exchange_without_theta_spans_half_a_turn_and_says_so(tmp_path):
    with pytest.warns(ctl0.DataWarning) as caught:
        scan = ctl0.load(write_exchange(tmp_path / "scan.h5", angles=None), center=25)
    assumed, contradicted = (str(each.message) for each in caught)  # the views end at 175°
    assert "no angles" in assumed and "--arc" in assumed and "slightly wrong arc" in contradicted
    np.testing.assert_allclose(scan.geometry.angles_deg, np.linspace(0, 180, 36))


def test_placeholder_and_stale_flats_are_not_applied(tmp_path):
    assert_is_the_scan(ctl0.load(write_exchange(tmp_path / "a.h5", STACK, FLAT * 0 + 1, DARK * 0)))
    with pytest.warns(ctl0.DataWarning, match="corrected already"):
        assert_is_the_scan(ctl0.load(write_exchange(tmp_path / "b.h5", np.exp(-STACK))))


def write_nexus(folder, storage="inside", units="degree"):
    junk = np.full_like(FLAT, 7)
    frames = np.array([DARK, FLAT, *COUNTS[:20], FLAT, junk, *COUNTS[20:], DARK])
    angles = np.r_[0, 0, ANGLES[:20], 0, 0, ANGLES[20:], 0]
    with h5py.File(folder / "frames.h5", "w") as file:
        file.create_dataset("frames", data=frames, chunks=(1, 5, 48), compression="lzf")
    with h5py.File(folder / "scan.nxs", "w") as file:
        detector = file.create_group("entry1/instrument/camera")
        if storage == "virtual":
            layout = h5py.VirtualLayout(frames.shape, frames.dtype)
            layout[...] = h5py.VirtualSource("frames.h5", "frames", frames.shape)
            detector.create_virtual_dataset("data", layout)
        else:
            detector["data"] = h5py.ExternalLink("frames.h5", "/frames") if storage == "linked" else frames
        detector["image_key"] = [2, 1, *[0] * 20, 1, 3, *[0] * 16, 2]
        file["entry1/sample/rotation_angle"] = np.deg2rad(angles) if units == "rad" else angles
        file["entry1/sample/rotation_angle"].attrs["units"] = np.bytes_(units)
        file["entry1/sample/tilt_angle"] = np.arange(len(frames))
        file["entry1/data/data"] = h5py.SoftLink(detector.name + "/data")
        file["entry1/data/image_key"] = detector["image_key"]
        file["entry1/data/loop"] = h5py.SoftLink("/entry1")
        file["entry1/monitor/data"] = h5py.ExternalLink("never-copied.h5", "/data")
    return folder / "scan.nxs"


@pytest.mark.parametrize(("storage", "units"), [("inside", "rad"), ("linked", "degree"), ("virtual", "deg")])
def test_nexus(tmp_path, storage, units):
    path = write_nexus(tmp_path, storage, units)
    assert_is_the_scan(ctl0.load(path))
    assert_is_the_scan(ctl0.load(path, angles_deg=ANGLES, dataset="entry1/data/data"))
    assert (tmp_path / "frames.h5" in open_scan(path).files) == (storage != "inside")


@pytest.mark.parametrize("storage", ["linked", "virtual"])
def test_a_missing_linked_file_is_named(tmp_path, storage):
    path = write_nexus(tmp_path, storage)
    (tmp_path / "frames.h5").unlink()
    with pytest.raises(FileNotFoundError, match=r"frames\.h5, which is missing"):
        ctl0.load(path)


def test_two_nexus_entries_are_listed(tmp_path):
    path = write_nexus(tmp_path)
    with h5py.File(path, "a") as file:
        file.copy("entry1", "entry2")
        del file["entry2/data"]
    with pytest.raises(ValueError, match=r"entry1.*entry2.*dataset= / --dataset"):
        ctl0.load(path)
    assert_is_the_scan(ctl0.load(path, dataset="entry2"))


@pytest.mark.parametrize(
    "style",
    [{}, {"imagej": True}, {"truncate": True}, {"byteorder": ">", "bigtiff": True}, {"compression": "zlib"}],
)
def test_tiff_stack(tmp_path, style):
    tifffile.imwrite(tmp_path / "stack.tif", COUNTS, photometric="minisblack", **style)
    tifffile.imwrite(tmp_path / "flat.tif", FLAT)
    assert_is_the_scan(ctl0.load(tmp_path / "stack.tif", arc_deg=180, flats=tmp_path / "flat.tif", darks=DARK))


def test_lzw_tiff_sinogram(tmp_path):
    Image.fromarray(SINOGRAM.astype(np.float32)).save(tmp_path / "one.tif", compression="tiff_lzw")
    assert_is_the_scan(ctl0.load(tmp_path / "one.tif", arc_deg=175, endpoint=True), SINOGRAM)


def write_folder(folder, name="p_{k}.tif", flat="flat_0.tif", dark="dark_0.tif"):
    frames = {name.format(k=k, tilt=angle / 2 - 40): COUNTS[k] for k, angle in enumerate(ANGLES)}
    for file, frame in (frames | {flat: FLAT, dark: DARK}).items():
        (folder / file).parent.mkdir(parents=True, exist_ok=True)
        tifffile.imwrite(folder / file, frame)
    return folder


@pytest.mark.parametrize(
    ("names", "given"),
    [
        (("p_{k}.tif", "flat_0.tif", "dark_0.tif"), ""),
        (("white_oak-{k}.TIFF", "white_oak-openBeam1.tif", "white_oak-DARK.tif"), ""),
        (("tilt_{tilt}.tif", "io0000.tif", "di0000.tif"), ""),
        (("proj/{k}.tif", "flats/0.tif", "darks/0.tif"), ""),
        (("proj/{k}.tif", "flat.tif", "dark.tif"), "proj"),
    ],
)
def test_tiff_folder_in_natural_order(tmp_path, names, given):
    folder = write_folder(tmp_path / "scan", *names) / given
    (folder / "._p_1.tif").write_bytes(b"left by a Mac")
    np.savetxt(folder / "angles.txt", ANGLES)
    assert_is_the_scan(ctl0.load(folder))


def test_mistakes_in_a_folder(tmp_path):
    folder = write_folder(write_folder(tmp_path / "scan"), "q_{k}.tif")
    with pytest.raises(ValueError, match=r"'p_\*.tif\*' \(36 files\), 'q_.*--dataset"):
        ctl0.load(folder, arc_deg=180)
    assert_is_the_scan(ctl0.load(folder, arc_deg=180, dataset="q_*"))
    tifffile.imwrite(folder / "p_7.tif", FLAT[:, 1:])
    with pytest.raises(ValueError, match=r"unequal size: p_7.tif has shape \(5, 47\)"):
        ctl0.load(folder, arc_deg=180, dataset="p_*")
    with pytest.raises(ValueError, match=r"unequal size: the flats.*--flats"):
        ctl0.load(folder, arc_deg=180, dataset="q_*", flats=folder / "p_7.tif")
    (folder / "q_7.tif").unlink()
    with pytest.warns(ctl0.DataWarning, match="jumps after q_6"):
        ctl0.load(folder, arc_deg=180, dataset="q_*", center=25)


@pytest.mark.parametrize("sidecar", ["series.tlt", "series.rawtlt"])
def test_mrc_with_its_angles(tmp_path, sidecar):
    with mrcfile.new(tmp_path / "series.st", np.exp(-STACK).astype(">f4")) as file:
        file.set_extended_header(np.zeros(100, "V4"))
        file.voxel_size = 2.5
    np.savetxt(tmp_path / "series.rawtlt", ANGLES + 1)
    np.savetxt(tmp_path / sidecar, ANGLES, fmt="%8.2f")
    assert_is_the_scan(ctl0.load(tmp_path / "series.st"))
    file = open_scan(tmp_path / "series.st")
    assert (file.geometry.bin_size, file.length_unit) == (0.25, "nm")


@pytest.mark.parametrize(
    "values", [STACK, np.asfortranarray(STACK), np.asfortranarray(SINOGRAM), STACK.astype(">f4")]
)
def test_numpy_files(tmp_path, values):
    np.save(tmp_path / "scan.npy", values)
    np.save(tmp_path / "angles.npy", ANGLES)
    np.savez_compressed(tmp_path / "scan.npz", sinogram=values, ref=np.eye(48), angles_rad=np.deg2rad(ANGLES))
    for scan in (
        ctl0.load(tmp_path / "scan.npy", angles_file=tmp_path / "angles.npy"),
        ctl0.load(tmp_path / "scan.npz"),
    ):
        assert_is_the_scan(scan, values)
        assert np.array_equal(scan.sinogram, values)
        assert scan.ray_weights is None


def test_a_spare_axis_is_dropped(tmp_path):
    for values in SINOGRAM[None], SINOGRAM[..., None], SINOGRAM[None, None]:
        with h5py.File(tmp_path / "scan.h5", "w") as file:
            file["anything"] = values
        assert_is_the_scan(ctl0.load(tmp_path / "scan.h5", arc_deg=180), SINOGRAM)


class Trap:
    def __reduce__(self):
        return pytest.fail, ("a pickle was loaded",)


def test_nothing_is_unpickled(tmp_path):
    objects = np.array([[Trap()] * 4] * 4)
    np.save(tmp_path / "a.npy", objects)
    np.savez(tmp_path / "b.npz", sinogram=objects)
    (tmp_path / "c.npy").write_bytes(pickle.dumps(Trap()))
    for name, message in ("a.npy", "pickled"), ("b.npz", "pickled"), ("c.npy", "does not begin like"):
        with pytest.raises(ValueError, match=message):
            ctl0.load(tmp_path / name, arc_deg=180)
    np.savez(tmp_path / "d.npz", sinogram=SINOGRAM, theta=ANGLES, remarks=np.array(Trap()))
    assert_is_the_scan(ctl0.load(tmp_path / "d.npz"), SINOGRAM)


def save_matlab(path, variables, version):
    if version == 5:
        return scipy.io.savemat(path, variables, do_compression=True)

    def write(group, fields):
        for name, value in fields.items():
            if isinstance(value, dict):
                write(group.create_group(name), value)
            else:
                group[name] = np.atleast_2d(value).T

    with h5py.File(path, "w", userblock_size=512) as file:
        write(file, variables)
    with path.open("r+b") as file:
        return file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


@pytest.mark.parametrize("version", [5, 7.3])
def test_matlab_files(tmp_path, version):
    path = tmp_path / "scan.mat"
    save_matlab(path, {"R": SINOGRAM.T, "theta": ANGLES}, version)
    assert_is_the_scan(ctl0.load(path), SINOGRAM)
    save_matlab(path, {"s": {"raw": COUNTS, "flat": FLAT, "dark": DARK, "angles": ANGLES[:, None]}}, version)
    assert_is_the_scan(ctl0.load(path))
    save_matlab(path, {"a": SINOGRAM, "b": np.eye(5), "t": ANGLES}, version)
    with pytest.raises(ValueError, match=r"a \(36, 48\), /?b \(5, 5\).*--dataset"):
        ctl0.load(path)
    assert_is_the_scan(ctl0.load(path, dataset="a", angles_file="t"), SINOGRAM)
    sizes = {"distanceSourceOrigin": 400, "distanceSourceDetector": 500, "pixelSize": 0.05, "pixelSizePost": 0.2}
    save_matlab(path, {"CtData": {"sinogram": SINOGRAM, "parameters": sizes | {"angles": ANGLES}}}, version)
    assert ctl0.load(path, center=25).geometry == ctl0.FanBeam(
        angles_deg=ANGLES, bins=48, center=25, bin_size=0.2, source_to_axis=400, source_to_detector=500
    )


def write_each_format(folder):
    write_exchange(folder / "a.h5")
    tifffile.imwrite(folder / "a.tif", COUNTS, photometric="minisblack")
    tifffile.imwrite(folder / "imagej.tif", COUNTS, imagej=True)
    for frame in COUNTS:
        tifffile.imwrite(folder / "pages.tif", frame, append=True, metadata=None)
    mrcfile.write(folder / "a.mrc", COUNTS)
    np.save(folder / "a.npy", COUNTS)
    np.savez(folder / "a.npz", data=COUNTS)
    scipy.io.savemat(folder / "a.mat", {"data": COUNTS})
    return sorted(folder.iterdir())


def test_cut_off_and_empty_files_are_refused(tmp_path):
    for path in write_each_format(tmp_path):
        whole = path.read_bytes()
        for length in (0, 3, 100, len(whole) // 2, len(whole) - 300):
            path.write_bytes(whole[:length])
            with pytest.raises(ValueError, match=f"{path.name} is (cut off|empty)"):
                ctl0.load(path, arc_deg=180)


def test_wrong_kinds_of_file_are_refused(tmp_path):
    Image.new("RGB", (9, 9), "red").save(tmp_path / "photo.png")
    Image.new("RGB", (9, 9), "red").save(tmp_path / "photo.jpg")
    Image.new("RGB", (9, 9)).save(tmp_path / "photo.gif")
    Image.new("RGB", (9, 9)).save(tmp_path / "photo.tif")
    (tmp_path / "letter.txt").write_text("Dear all,\nscan 7 is attached.\n")
    np.save(tmp_path / "list.npy", ANGLES)
    np.save(tmp_path / "complex.npy", SINOGRAM * 1j)
    np.save(tmp_path / "nan.npy", SINOGRAM * np.nan)
    (tmp_path / "folder").mkdir()
    for name, message in {
        "photo.gif": "not a kind of file",
        "photo.jpg": "is a colour image",
        "photo.png": "colour",
        "photo.tif": "colour",
        "letter.txt": "not a number|wrong kind",
        "list.npy": "no sinogram",
        "complex.npy": "real numbers",
        "nan.npy": "only NaN",
        "folder": "no TIFF",
    }.items():
        with pytest.raises(ValueError, match=message):
            ctl0.load(tmp_path / name, arc_deg=180)
    with pytest.raises(FileNotFoundError, match="absent"):
        ctl0.load(tmp_path / "absent.h5")


def test_headers_that_claim_too_much_are_refused_with_the_estimate(tmp_path):
    for name, shape in ("limits.h5", (10**6, 10**5, 10**5)), ("memory.h5", (90_000, 60_000, 16_000)):
        with h5py.File(tmp_path / name, "w") as file:
            file.create_dataset("exchange/data", shape, "u2", chunks=(1, 1, 1000))[0, 0, 0] = 1
    with h5py.File(tmp_path / "unwritten.h5", "w") as file:
        file.create_dataset("exchange/data", (99, 99, 99), "u2")
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f4", "fortran_order": False, "shape": (9999,) * 3})
    (tmp_path / "a.npy").write_bytes(header.getvalue())
    with mrcfile.new(tmp_path / "a.mrc", COUNTS) as file:
        file.header.nx = file.header.ny = 2**30
    tifffile.imwrite(tmp_path / "a.tif", FLAT, metadata=None)
    with tifffile.TiffFile(tmp_path / "a.tif", mode="r+") as file:
        for tag in "ImageWidth", "ImageLength", "RowsPerStrip":
            file.pages[0].tags[tag].overwrite(60_000)
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match=r"[\d,]+\.\d\d GB"):
            ctl0.load(path, arc_deg=180)


def test_mistakes_with_angles_and_axes(tmp_path):
    np.save(path := tmp_path / "scan.npy", SINOGRAM)
    with pytest.raises(ValueError, match=r"no angles for its 36 views.*--angles.*--arc"):
        ctl0.load(path)
    assert "36 views × 1 rows × 48 bins" in describe(path)
    with pytest.raises(ValueError, match=r"35 angles.*36 views"):
        ctl0.load(path, angles_deg=ANGLES[1:])
    with pytest.warns(ctl0.DataWarning, match="if these are degrees"):
        ctl0.load(path, angles_rad=ANGLES, center=25)
    np.savetxt(tmp_path / "angles.txt", np.deg2rad(ANGLES))
    with pytest.warns(ctl0.DataWarning, match="read as radians"):
        assert_is_the_scan(ctl0.load(path, angles_file=tmp_path / "angles.txt"), SINOGRAM)
    for values in SINOGRAM.T, 9000 * np.exp(-SINOGRAM.T):
        np.save(path, values)
        for angles in {"angles_deg": ANGLES}, {"arc_deg": 180}:
            with pytest.raises(ValueError, match=r"transposed.*--axes to bin,view"):
                ctl0.load(path, **angles)
        assert_is_the_scan(ctl0.load(path, arc_deg=180, axes="bin,view"), SINOGRAM)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"every": 0}, "--every must be at least 1"),
        ({"every": 36}, "leaves one"),
        ({"rows": slice(2, 9)}, "0:5"),
        ({"center": -8}, "off the detector"),
        ({"kind": "raw"}, "line-integrals"),
        ({"endpoint": True}, "--arc"),
        ({"arc_deg": 180, "angles_deg": ANGLES}, "one way"),
        ({"source_to_axis": 100}, "--source-to-detector"),
        ({"dataset": "nothing"}, "may be: /exchange/data"),
        ({"flats": DARK, "darks": FLAT}, "swapped"),
        ({"centre": 3}, "unknown option 'centre'"),
    ],
)
def test_bad_options(tmp_path, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ctl0.load(write_exchange(tmp_path / "scan.h5"), **options)
