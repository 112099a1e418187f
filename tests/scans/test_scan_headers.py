"""What the headers of TIFF, MRC and NXtomo files say about a scan."""

import struct

import h5py
import mrcfile
import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from scan_kit import ANGLES, COUNTS, DARK, FLAT, project
from scipy import ndimage

import ctl0
from ctl0.pipeline.reading.headers import inspect_file
from ctl0.readers.shifted import ShiftedStore
from ctl0.readers.source import Frames
from ctl0.readers.stores import MemoryStore
from ctl0.scans.options import Options

pytestmark = pytest.mark.filterwarnings("error::ctl0.DataWarning")


def inspect(path, **options):
    return inspect_file(path, Options(**options))


def whole(frames):
    return frames.read(np.arange(frames.shape[0]), np.arange(frames.shape[1]))


@pytest.mark.parametrize(
    ("written", "size"),
    [
        ({"imagej": True, "resolution": (1 / 6.5, 1 / 6.5), "metadata": {"unit": "um"}}, 0.0065),
        ({"imagej": True, "resolution": (2, 2), "metadata": {"unit": "\\u00B5m", "axes": "ZYX"}}, 0.0005),
        ({"ome": True, "metadata": {"axes": "ZYX", "PhysicalSizeX": 20, "PhysicalSizeXUnit": "nm"}}, 2e-5),
        ({"ome": True, "metadata": {"axes": "TYX", "PhysicalSizeX": 3, "PhysicalSizeXUnit": "µm"}}, 0.003),
        ({"imagej": True, "resolution": (72, 72), "metadata": {"unit": "inch"}}, None),
        ({"resolution": (30, 30), "resolutionunit": "centimeter"}, None),
    ],
)
def test_a_tiff_states_its_pixel_size(tmp_path, written, size):
    tifffile.imwrite(path := tmp_path / "scan.tif", COUNTS, **written)
    assert inspect(path)[0].geometry.get("bin_size") == pytest.approx(size)
    assert inspect(path, source_to_axis=100, source_to_detector=200)[0].geometry == {}


def test_the_pixel_size_is_that_along_the_bins(tmp_path):
    written = {"imagej": True, "resolution": (1, 4), "metadata": {"unit": "mm"}}
    tifffile.imwrite(path := tmp_path / "scan.tif", COUNTS[:, 0].T, **written)
    assert inspect(path, axes="bin,view")[0].geometry == {"bin_size": 0.25}


@pytest.mark.parametrize("kind", ["imagej", "ome"])
@pytest.mark.parametrize(("axes", "named"), [("ZCYX", "2 channels × 18 slices"), ("TZYX", "18 time points")])
def test_a_hyperstack_is_not_taken_for_one_series(tmp_path, kind, axes, named):
    tifffile.imwrite(tmp_path / "scan.tif", COUNTS.reshape(18, 2, 5, 48), metadata={"axes": axes}, **{kind: True})
    with pytest.raises(ValueError, match=named):
        ctl0.load(tmp_path / "scan.tif", arc_deg=180)


TILTS = ANGLES - 87.25


def write_mrc(path, frames=COUNTS, records=None, kind=b"", layout=(0, 0), label=None):
    with mrcfile.new(path, frames, overwrite=True) as file:
        if records is not None:
            file.set_extended_header(records)
        file.header.exttyp = kind
        if label:
            file.add_label(label)
    with path.open("r+b") as file:
        file.seek(128)
        file.write(struct.pack("<2h", *layout))
    return path


def test_tilt_angles_in_an_mrc_header(tmp_path):
    serial, agard = np.full((36, 4), 77, "<i2"), np.full((1024, 32), 7, "<f4")
    fei = np.zeros(36, mrcfile.dtypes.get_ext_header_dtype(b"FEI1"))
    serial[:, 0], agard[:36, 0], fei["Alpha tilt"], fei["Metadata size"] = TILTS * 100, TILTS, TILTS, fei.itemsize
    for records, kind, layout in (serial, b"SERI", (8, 1 + 4 + 8)), (agard, b"", (0, 32)), (fei, b"FEI1", (0, 0)):
        path = write_mrc(tmp_path / "a.mrc", COUNTS, records, kind, layout)
        np.testing.assert_allclose(inspect(path)[1].values, TILTS)
    assert inspect(write_mrc(tmp_path / "b.mrc", COUNTS, serial, b"SERI", (8, 4 + 8 + 16)))[1] is None
    np.savetxt(tmp_path / "a.tlt", ANGLES)
    np.testing.assert_allclose(inspect(path)[1].values, ANGLES)


@pytest.mark.parametrize(("angle", "quarters"), [(85.6, 1), (-94.1, -1), (175.2, 2), (-11.5, 0)])
@pytest.mark.parametrize("place", ["label", "mdoc"])
def test_serialem_frames_are_turned_upright(tmp_path, angle, quarters, place):
    # MRC's y points up, so what is counter-clockwise there is clockwise in an array.
    stored, flat = (np.rot90(frames, -quarters, axes=(-2, -1)).copy() for frames in (COUNTS, FLAT))
    words = f"    Tilt axis angle = {angle}, binning = 1"
    path = write_mrc(tmp_path / "raw.mrc", stored, label=words if place == "label" else None)
    sections = "".join(f"[ZValue = {k}]\nTiltAngle = {tilt}\n" for k, tilt in enumerate(TILTS))
    (tmp_path / "raw.mdoc").write_text(f"[T = {words * (place == 'mdoc')}]\n{sections}")
    source = inspect(path, flats=flat)[0]
    np.testing.assert_array_equal(whole(source.projections), COUNTS)
    np.testing.assert_array_equal(whole(source.flats)[0], FLAT)
    np.testing.assert_array_equal(whole(inspect(path, axes="view,row,bin")[0].projections), stored)
    aligned = write_mrc(tmp_path / "raw_ali.mrc", label=words)
    np.testing.assert_array_equal(whole(inspect(aligned)[0].projections), COUNTS)


def write_nxtomo(path, lengths, counts=COUNTS, flat=FLAT, dark=DARK):
    with h5py.File(path, "w") as file:
        file["entry/instrument/detector/data"] = [dark, flat, *counts]
        file["entry/instrument/detector/image_key"] = [2, 1] + [0] * len(counts)
        for name, (values, unit) in (lengths | {"sample/rotation_angle": ([0, 0, *ANGLES], "degree")}).items():
            file[f"entry/{name}"] = values
            file[f"entry/{name}"].attrs["units"] = unit
    return path


@pytest.mark.parametrize(
    ("source_m", "pixel", "expected"),
    [
        (-0.1, {"instrument/detector/x_pixel_size": (2, "mm")}, ("cone", 100, 400, 2)),
        (-0.1, {"sample/x_pixel_size": (500, "um")}, ("cone", 100, 400, 2)),
        (-0.1, {"instrument/detector/x_pixel_size": (2, "um")}, ("parallel", 100, 400, 0.002)),
        (-145, {"instrument/detector/x_pixel_size": (2, "um")}, (None, None, None, 0.002)),
    ],
)
def test_nxtomo_distances(tmp_path, source_m, pixel, expected):
    distances = {"instrument/source/distance": (source_m, "m"), "instrument/detector/distance": (30, "cm")}
    geometry = inspect(write_nxtomo(tmp_path / "a.nx", distances | pixel))[0].geometry
    assert tuple(map(geometry.get, ("beam", "source_to_axis", "source_to_detector", "bin_size"))) == expected


def moving_sample(path, along, aside, lengths):
    """Return the file of a sample that moves by so many rows and bins, and its line integrals at rest."""
    beam = ctl0.ParallelBeam(angles_deg=ANGLES, bins=48)
    heights = np.arange(24)[:, None] - 11.5

    def view(k, up, right):
        return project(beam.replace(center=23.5 + right), 16)[k] * np.exp(-(((heights - up) / 5) ** 2))

    rng = np.random.default_rng(0)
    flat, dark = rng.uniform(4e4, 5e4, (24, 48)), rng.uniform(90, 110, (24, 48))
    counts = [dark + (flat - dark) * np.exp(-view(k, along[k], aside[k])) for k in range(36)]
    lengths = {f"sample/{name}": ([900, 900, *(50 + 2 * values)], "um") for name, values in lengths.items()}
    lengths["instrument/detector/x_pixel_size"] = (0.002, "mm")
    return write_nxtomo(path, lengths, counts, flat, dark), np.array([view(k, 0, 0) for k in range(36)])


@pytest.mark.parametrize(("up", "sign"), [("y", 1), ("z", -1)])
def test_nxtomo_translations_are_undone_whichever_way_they_run(tmp_path, up, sign):
    along, aside = (part - np.median(part) for part in np.random.default_rng(1).uniform(-3, 3, (2, 36)))
    lengths = {"x_translation": sign * aside, f"{up}_translation": -sign * along}
    path, expected = moving_sample(tmp_path / "a.nx", along, aside, lengths)
    source = inspect(path)[0]
    assert source.kind == "transmission" and source.flats is None
    assert (-np.log(whole(source.projections)) - expected).std() < 0.015
    assert inspect(path, align=False)[0].flats is not None


def test_translations_that_the_views_do_not_bear_out_are_named(tmp_path):
    path, _ = moving_sample(tmp_path / "a.nx", *np.zeros((2, 36)), {"x_translation": np.resize([0, 3, -2], 36)})
    with pytest.warns(ctl0.DataWarning, match="x_translation moves the sample by 5 pixels. That is not applied"):
        assert inspect(path)[0].flats is not None
    path, _ = moving_sample(path, *np.zeros((2, 36)), {"y_translation": np.arange(36.0)})
    with pytest.raises(ValueError, match="helical scan"):
        inspect(path)


@given(seed=st.integers(0, 99), rows=st.sets(st.integers(0, 19), min_size=1))
def test_shifted_rows_do_not_depend_on_the_rows_read_with_them(seed, rows):
    rng, rows = np.random.default_rng(seed), np.array(sorted(rows))
    frames = ndimage.gaussian_filter(rng.random((12, 20, 30)), (0, 3, 3), mode="nearest")
    shifts = rng.uniform(-2, 2, (12, 2))
    shifts[0] = 2, -1
    moved = Frames(ShiftedStore.of(Frames(MemoryStore.of(frames), "a"), None, None, shifts), "a")
    np.testing.assert_allclose(moved.read(np.arange(12), rows), whole(moved)[:, rows], rtol=1e-6)
    expected = [ndimage.shift(*pair, mode="nearest") for pair in zip(frames, shifts, strict=True)]
    np.testing.assert_allclose(whole(moved), expected, atol=0.05 * np.ptp(frames))
    np.testing.assert_allclose(whole(moved)[0], expected[0], atol=1e-6)
