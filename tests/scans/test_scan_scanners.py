"""Small folders laid out as lab scanners write them."""

import re
import shutil

import numpy as np
import pytest
import tifffile
from PIL import Image

import ctl0
from ctl0.pipeline.reading.headers import inspect_file
from ctl0.readers.gathering import read_source
from ctl0.scans.options import Options

pytestmark = pytest.mark.filterwarnings("error::ctl0.DataWarning")

FRAMES = np.random.default_rng(0).integers(1000, 50_000, (13, 6, 8), np.uint16)
CONE = {"beam": "cone", "source_to_axis": 50.0, "source_to_detector": 200.0, "bin_size": 0.4}

NIKON = """[XTekCT]
Name=bolt 7
InputSeparator=_
InputFolderName=
SrcToObject=50.0
SrcToDetector=200
DetectorPixelsX=8
DetectorPixelSizeX=0.4
DetectorPixelsY=6
DetectorPixelSizeY=0.4
DetectorOffsetY=0.0
ObjectTilt=0
Units=mm
Projections=12
InitialAngle=17.5
AngularStep=30.0
WhiteLevel=60000
[Xrays]
XraykV=90
"""
SKYSCAN = """[System]
Scanner=SkyScan1272
Camera Pixel Size (um)=200.0
[Acquisition]
Data Directory=D:\\100% µCT
Filename Prefix=seed1
Filename Index Length=8
Number Of Files=   13
Number Of Rows=    6
Number Of Columns=    8
Camera binning=2x2
Optical Axis (line)=    2
Object to Source (mm)=50.000
Camera to Source (mm)=200.000
Image Pixel Size (um)=100.000
Reference Intensity=57000
Rotation Step (deg)=30.000
Flat Field Correction=ON
Scanning Trajectory=ROUND
"""
WAYGATE = """[Geometry]
FDD=200.0
FOD=50.0
VoxelSizeX=0.1
VoxelSizeY=0.1
cx=3.5
cy=2.5
[CT]
NumberImages=12
RotationSector=360.0
[CalibValue]
NumberImages=18
[Image]
DimX=8
DimY=6
FreeRay=5900
[Helixscan]
Active=0
[Trajectory]
Active=0
[Detector]
PixelsizeX=0.2
"""
# The settings' name and text, the pictures' names, and their numbers.
MAKERS = {
    "nikon": ("bolt 7.xtekct", NIKON, "bolt 7_{:04}.tif", range(1, 13)),
    "skyscan": ("seed1.log", SKYSCAN, "seed1{:08}.tif", range(13)),
    "waygate": ("plug.pca", WAYGATE, "plug{:05}.tif", range(1, 14)),
}
MEASURED = np.arange(13) * 30 + np.resize([0, 0.25, -0.5], 13)


def write_scan(folder, maker, change=("", ""), encoding="cp1252"):
    """Return the settings file."""
    name, text, pattern, numbers = MAKERS[maker]
    assert change[0] in text
    (folder / name).write_text(text.replace(*change), encoding, newline="\r\n")
    for number, frame in zip(numbers, FRAMES, strict=False):
        tifffile.imwrite(folder / pattern.format(number), frame)
    return folder / name


def write_pcp(folder, angles=MEASURED, unused=()):
    lines = [f"{k}\t{angle:.3f}\t{int(k not in unused)}\t2024-01-02 10:00:00" for k, angle in enumerate(angles, 1)]
    (folder / "plug.pcp").write_text("\n".join(["datos|x acquisition", "ImgNr\tRotPos\tUse\tTime", *lines, ""]))
    return folder / "plug.pcp"


def read(path, **options):
    return read_source(path, Options(**options))


def assert_holds(source, frames, angles):
    found = source.projections
    np.testing.assert_array_equal(found.read(np.arange(found.shape[0]), np.arange(found.shape[1])), frames)
    np.testing.assert_allclose(source.angles.values, angles)


@pytest.mark.parametrize(
    ("maker", "views", "start", "step", "row", "air"),
    [
        ("nikon", 12, -17.5, -30, {"states_direction": True}, 60_000),
        ("skyscan", 13, 0, 30, {"center_row": 3, "other_center_rows": (2,)}, 57_000),
        ("waygate", 13, 0, 30, {"center_row": 2.5, "other_center_rows": ()}, 5900),
    ],
)
@pytest.mark.parametrize(
    ("change", "encoding"), [(("", ""), "cp1252"), ((".", ","), "utf-8-sig"), (("=", " = "), "utf-16")]
)
def test_a_scan_opens_from_its_settings_or_its_folder(
    tmp_path, maker, views, start, step, row, air, change, encoding
):
    settings = write_scan(tmp_path, maker, change, encoding)
    for stray in f"{settings.stem}_arc.tif", f"{settings.stem}_rec0001.tif", "flat.tif":
        tifffile.imwrite(tmp_path / stray, FRAMES[0, :3])
    if maker != "waygate":  # its reconstructions have a .pcr
        shutil.copy(settings, settings.with_stem(settings.stem + "_rec"))
    (tmp_path / "other.log").write_text("started\n")
    (tmp_path / "empty.log").touch()
    for path in settings, tmp_path:
        source = read(path)
        assert_holds(source, FRAMES[:views], start + np.arange(views) * step)
        assert source.geometry == CONE | row | {"bin_size": pytest.approx(0.4)}
        assert (source.kind, source.length_unit, source.angles.unit) == ("counts", "mm", "deg")
        assert (source.air_level, source.flats) == (air, None)
        assert settings in source.angles.files
    assert read(settings, flats=FRAMES[0]).air_level is None


CTDATA = "Projections\tFrames\tExposure(ms)\n12\t1\t500\nProjection\tAngle(deg)\tTime(s)"


@pytest.mark.parametrize("point", ".,")
@pytest.mark.parametrize(
    ("name", "heading", "line", "listed"),
    [
        ("_ctdata.txt", CTDATA, "{}\t{:.3f}\t9.5", MEASURED),
        ("bolt 7_ctdata.txt", CTDATA, "{}\t{:.3f}\t9.5", (MEASURED + 200) % 360),
        ("bolt 7.ang", "Proj  Angle(deg)", "  {}:  {:07.3f}", 360 - MEASURED),
    ],
)
def test_nikon_takes_its_measured_angles(tmp_path, name, heading, line, listed, point):
    settings = write_scan(tmp_path, "nikon")
    lines = [heading, *(line.format(*view).replace(".", point) for view in enumerate(listed, 1))]
    (tmp_path / name).write_text("\n".join(lines))
    tifffile.imwrite(tmp_path / "bolt 7_0013.tif", FRAMES[12])
    assert_holds(source := read(tmp_path), FRAMES[:12], -17.5 - MEASURED[:12])
    assert "left out bolt 7_0013.tif" in source.notes[0]

    settings.write_text(NIKON + "[CTPro]\nAngleFile_Use=False\n")
    assert_holds(read(tmp_path), FRAMES[:12], -17.5 - 30 * np.arange(12))
    assert_holds(read(tmp_path, angles_file=tmp_path / name), FRAMES[:12], -17.5 - MEASURED[:12])
    settings.write_text(NIKON + "[CTPro]\nAngleFile_Use=True\n")
    (tmp_path / name).write_text("\n".join(lines[:6]))
    with pytest.raises(ValueError, match="lists 5 angles for 12 projections"):
        read(tmp_path)


@pytest.mark.parametrize("stated", ["views", r"D:\scans\views"])
def test_nikon_pictures_in_a_folder_of_their_own(tmp_path, stated):
    (tmp_path / "views").mkdir()
    settings = write_scan(tmp_path / "views", "nikon", ("InputFolderName=", f"InputFolderName={stated}"))
    settings.rename(tmp_path / "renamed.xtekct")
    assert_holds(read(tmp_path), FRAMES[:12], -17.5 - np.arange(12) * 30)


def test_skyscan_may_count_its_preview(tmp_path):
    write_scan(tmp_path, "skyscan", ("30.000", "16"))
    (tmp_path / "seed100000012.tif").unlink()
    with pytest.raises(ValueError, match="1 of them are missing: number 12 "):
        read(tmp_path)
    tifffile.imwrite(tmp_path / "seed1_arc.tif", FRAMES[0, :2])
    assert_holds(read(tmp_path), FRAMES[:12], np.arange(12) * 16)


def test_skyscan_may_count_a_preview_that_was_not_copied(tmp_path):
    write_scan(tmp_path, "skyscan", ("30.000", "17"))
    (tmp_path / "seed100000012.tif").unlink()
    assert_holds(read(tmp_path), FRAMES[:12], np.arange(12) * 17)


@pytest.mark.parametrize(("direction", "sign"), [("CW", -1), ("CC", 1)])
def test_skyscan_states_its_direction(tmp_path, direction, sign):
    write_scan(tmp_path, "skyscan", ("Flat Field", f"Rotation Direction={direction}\nFlat Field"))
    assert_holds(source := read(tmp_path), FRAMES, sign * 30 * np.arange(13))
    assert source.geometry["states_direction"]


def test_nikon_detector_offset_has_two_readings(tmp_path):
    geometry = read(write_scan(tmp_path, "nikon", ("OffsetY=0.0", "OffsetY=0.8"))).geometry
    assert (geometry["center_row"], geometry["other_center_rows"]) == (4.5, (0.5,))


@pytest.mark.parametrize("name", ["bolt 7.xtekhelixct", "copy.XTEKHELIXCT"])
@pytest.mark.parametrize("options", [{}, {"arc_deg": 720, "source_to_axis": 50, "source_to_detector": 200}])
def test_a_helix_is_not_taken_for_the_circle_beside_it(tmp_path, name, options):
    settings = write_scan(tmp_path, "nikon")
    (tmp_path / name).write_text(NIKON.replace("XTekCT", "XTekHelixCT"))
    for path in tmp_path, settings, tmp_path / name:
        with pytest.raises(ValueError, match="is of a helical scan"):
            read(path, **options)


def test_connected_scans_are_named_and_open_one_by_one(tmp_path):
    log = SKYSCAN + "Number of connected scans=2\n"
    (tmp_path / "seed1.log").write_text(log)
    for part in range(2):
        (tmp_path / f"seed1~{part:02}.log").write_text(log)
        for number, frame in enumerate(FRAMES):
            tifffile.imwrite(tmp_path / f"seed1~{part:02}{number:08}.tif", frame + part)
    for path in tmp_path, tmp_path / "seed1.log":
        with pytest.raises(ValueError, match=r"2 connected scans.*seed1~00\.log, seed1~01\.log"):
            read(path)
    assert_holds(source := read(tmp_path / "seed1~01.log"), FRAMES + 1, np.arange(13) * 30)
    assert "one of 2 connected scans" in source.notes[0]


def test_skyscan_drift_is_named(tmp_path):
    write_scan(tmp_path, "skyscan")
    lines = [f"seed1{number:08}.tif, {number / 10}, {-number / 4}" for number in range(13)]
    (tmp_path / "seed1_TS.csv").write_text("\n".join(["Shifts", ", X, Y", *lines]))
    with pytest.warns(ctl0.DataWarning, match=r"seed1_TS\.csv lists a drift of up to 3 pixels"):
        read(tmp_path)


def test_waygate_takes_the_angles_of_its_table(tmp_path):
    write_scan(tmp_path, "waygate")
    table = write_pcp(tmp_path, unused=[4])
    for path in tmp_path, table:
        assert_holds(read(path), np.delete(FRAMES, 3, axis=0), np.delete(MEASURED, 3))
    write_pcp(tmp_path, MEASURED[:7])
    with pytest.raises(ValueError, match=r"plug\.pcp lists 7 angles for 12 projections"):
        read(tmp_path)
    (tmp_path / "plug.pca").unlink()
    with pytest.raises(FileNotFoundError, match=r"needs plug\.pca"):
        read(table)
    assert_holds(read(tmp_path, angles_file=write_pcp(tmp_path)), FRAMES, MEASURED)


@pytest.mark.parametrize(
    ("maker", "change", "message"),
    [
        ("nikon", ("[XTekCT]", "[XTekHelixCT]"), "helical"),
        ("skyscan", ("ROUND", "SPIRAL"), "helical"),
        ("waygate", ("[Helixscan]\nActive=0", "[Helixscan]\nActive=1"), "helical"),
        ("waygate", ("[Trajectory]\nActive=0", "[Trajectory]\nActive=1"), "circular orbits only"),
        ("nikon", ("ObjectTilt=0", "ObjectTilt=30"), "leans towards the source"),
        ("nikon", ("PixelsX=8", "PixelsX=16"), "6 rows and 16 columns, but bolt 7_0001.tif has 6 and 8"),
        ("skyscan", ("Rows=    6", "Rows=12"), "12 rows and 8 columns"),
        ("waygate", ("DimX=8\nDimY=6", "DimX=6\nDimY=8"), "8 rows and 6 columns"),
        ("nikon", ("Projections=12", "Projections=9"), "run up to bolt 7_0012.tif"),
        ("nikon", ("Projections=12", "Projections=1e15"), "missing: number 13, 14, 15, 16, 17, …"),
        ("nikon", ("SrcToObject=50.0", ""), "lacks SrcToObject under [XTekCT]"),
        ("nikon", ("Units=mm", "Units=in"), "Units under [XTekCT] must be mm, got 'in'"),
        ("skyscan", ("=100.000", "=?"), "Image Pixel Size (um) under [Acquisition] must be a number, got '?'"),
        ("waygate", ("FOD=50.0", "FOD=0"), "FOD under [Geometry] must be greater than 0"),
        ("waygate", ("FOD=50.0", "FOD=500"), "FDD under [Geometry] must be at least FOD"),
    ],
)
def test_refused_settings(tmp_path, maker, change, message):
    write_scan(tmp_path, maker, change)
    with pytest.raises(ValueError, match=re.escape(message)):
        read(tmp_path)


@pytest.mark.parametrize(
    ("change", "message"),
    [(("SizeY=0.4", "SizeY=0.5"), "along the axis by 1.25"), (("Tilt=0", "Tilt=1"), "leans towards the source")],
)
def test_what_is_not_corrected_is_named(tmp_path, change, message):
    with pytest.warns(ctl0.DataWarning, match=message):
        read(write_scan(tmp_path, "nikon", change))


@pytest.mark.parametrize("maker", MAKERS)
@pytest.mark.parametrize("place", [0, 5])
def test_a_missing_projection_is_named(tmp_path, maker, place):
    write_scan(tmp_path, maker)
    _, _, pattern, numbers = MAKERS[maker]
    (tmp_path / pattern.format(numbers[place])).unlink()
    with pytest.raises(ValueError, match=f"1 of them are missing: number {numbers[place]} "):
        read(tmp_path)


def test_two_scans_in_one_folder(tmp_path):
    write_scan(tmp_path, "nikon")
    write_scan(tmp_path, "waygate")
    with pytest.raises(ValueError, match=r"several scans: plug\.pca, bolt 7\.xtekct.*--dataset"):
        read(tmp_path)
    assert read(tmp_path, dataset="*.pca").format_name == "Waygate"


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("way", ["arc_deg", "angles_deg", "angles_file"])
def test_given_angles_keep_their_sign_and_the_cone(tmp_path, way, sign):
    settings, degrees = write_scan(tmp_path, "nikon"), sign * 30 * np.arange(12)
    np.savetxt(tmp_path / "list.txt", degrees)
    given = {"arc_deg": sign * 360, "angles_deg": degrees, "angles_file": tmp_path / "list.txt"}[way]
    source, angles = inspect_file(tmp_path, Options(**{way: given}))
    assert (source.geometry, source.files) == (CONE, (settings,))
    np.testing.assert_allclose(np.rad2deg(angles.radians), degrees)
    assert any("mirror image" in note for note in source.notes) == (sign > 0)


def test_a_folder_with_given_angles_and_distances_stays_a_plain_folder(tmp_path):
    write_scan(tmp_path, "nikon")
    with pytest.warns(ctl0.DataWarning, match=r"open bolt 7\.xtekct itself"):
        assert read(tmp_path, arc_deg=360, source_to_axis=125, source_to_detector=500).geometry == {}


@pytest.mark.parametrize(
    ("maker", "pattern", "numbers", "shape", "lengths", "span"),
    [
        ("nikon", "sample_{:04}.tif", range(1, 3143), (2000, 2000), (131.1519, 1115.78, 0.2), 359.902),
        ("skyscan", "sample{:08}.tif", range(3601), (1944, 3072), (62.881, 313.563, 0.0748), 360),
        ("waygate", "sample{:05}.tif", range(1, 1802), (2024, 2024), (163.1925, 802.7753, 0.2), 360),
    ],
)
def test_real_settings(public_data, tmp_path, maker, pattern, numbers, shape, lengths, span):
    """The pixel size must come out as the detector's own, which the readers do not look at."""
    for path in (public_data / "vendors" / maker).iterdir():
        shutil.copy(path, tmp_path)
    with pytest.raises(FileNotFoundError, match="no picture of this scan"):
        read(tmp_path)
    # Thousands of PNG headers are read far sooner than TIFF's.
    Image.new("L", shape[::-1]).save(blank := tmp_path / "blank.png")
    for number in numbers:
        (tmp_path / pattern.format(number)).with_suffix(".png").hardlink_to(blank)
    source = read(tmp_path)
    assert source.projections.shape == (len(numbers), *shape)
    found = [source.geometry[name] for name in ("source_to_axis", "source_to_detector", "bin_size")]
    assert [*found, np.ptp(source.angles.values)] == pytest.approx([*lengths, span], rel=1e-4)
