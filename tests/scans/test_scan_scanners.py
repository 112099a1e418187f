"""Small folders laid out as lab scanners write them."""

import re
import shutil

import numpy as np
import pytest
import tifffile
from PIL import Image

import ctl0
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
    ("maker", "views", "start", "row", "air"),
    [
        ("nikon", 12, 17.5, {}, 60_000),
        ("skyscan", 13, 0, {"center_row": 2}, 57_000),
        ("waygate", 13, 0, {"center_row": 2.5}, 5900),
    ],
)
@pytest.mark.parametrize(
    ("change", "encoding"), [(("", ""), "cp1252"), ((".", ","), "utf-8-sig"), (("=", " = "), "utf-16")]
)
def test_a_scan_opens_from_its_settings_or_its_folder(tmp_path, maker, views, start, row, air, change, encoding):
    settings = write_scan(tmp_path, maker, change, encoding)
    for stray in f"{settings.stem}_arc.tif", f"{settings.stem}_rec0001.tif", "flat.tif":
        tifffile.imwrite(tmp_path / stray, FRAMES[0, :3])
    if maker != "waygate":  # its reconstructions have a .pcr
        shutil.copy(settings, settings.with_stem(settings.stem + "_rec"))
    (tmp_path / "other.log").write_text("started\n")
    (tmp_path / "empty.log").touch()
    for path in settings, tmp_path:
        source = read(path)
        assert_holds(source, FRAMES[:views], start + np.arange(views) * 30)
        assert source.geometry == pytest.approx(CONE | row)
        assert (source.kind, source.length_unit, source.angles.unit) == ("counts", "mm", "deg")
        assert (source.air_level, source.flats) == (air, None)
        assert settings in source.angles.files
    assert read(settings, flats=FRAMES[0]).air_level is None


@pytest.mark.parametrize(
    ("name", "heading", "line"),
    [
        (
            "_ctdata.txt",
            "Projections\tFrames\tExposure(ms)\n12\t1\t500\nProjection\tAngle(deg)\tTime(s)",
            "{}\t{}\t9",
        ),
        ("bolt 7.ang", "Proj  Angle(deg)", "  {}:  {}"),
    ],
)
def test_nikon_takes_its_measured_angles(tmp_path, name, heading, line):
    write_scan(tmp_path, "nikon")
    lines = [heading, *(line.format(*view) for view in enumerate(MEASURED, 1))]
    (tmp_path / name).write_text("\n".join(lines))
    tifffile.imwrite(tmp_path / "bolt 7_0013.tif", FRAMES[12])
    assert_holds(source := read(tmp_path), FRAMES[:12], 17.5 + MEASURED[:12])
    assert "left out bolt 7_0013.tif" in source.notes[0]
    (tmp_path / name).write_text("\n".join(lines[:6]))
    with pytest.raises(ValueError, match="lists 5 angles for 12 projections"):
        read(tmp_path)


@pytest.mark.parametrize("stated", ["views", r"D:\scans\views"])
def test_nikon_pictures_in_a_folder_of_their_own(tmp_path, stated):
    (tmp_path / "views").mkdir()
    settings = write_scan(tmp_path / "views", "nikon", ("InputFolderName=", f"InputFolderName={stated}"))
    settings.rename(tmp_path / "renamed.xtekct")
    assert_holds(read(tmp_path), FRAMES[:12], 17.5 + np.arange(12) * 30)


def test_skyscan_may_count_its_preview(tmp_path):
    write_scan(tmp_path, "skyscan", ("30.000", "16"))
    (tmp_path / "seed100000012.tif").unlink()
    with pytest.raises(ValueError, match="1 of them are missing: number 12 "):
        read(tmp_path)
    tifffile.imwrite(tmp_path / "seed1_arc.tif", FRAMES[0, :2])
    assert_holds(read(tmp_path), FRAMES[:12], np.arange(12) * 16)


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


def test_a_folder_with_given_angles_stays_a_plain_folder(tmp_path):
    settings = write_scan(tmp_path, "nikon")
    with pytest.warns(ctl0.DataWarning, match=r"open bolt 7\.xtekct itself"):
        assert read(tmp_path, arc_deg=360).geometry == {}
    assert read(settings, arc_deg=360).geometry == CONE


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
    with pytest.raises(FileNotFoundError, match="no TIFF or PNG file of this scan"):
        read(tmp_path)
    # Thousands of PNG headers are read far sooner than TIFF's.
    Image.new("L", shape[::-1]).save(blank := tmp_path / "blank.png")
    for number in numbers:
        (tmp_path / pattern.format(number)).with_suffix(".png").hardlink_to(blank)
    source = read(tmp_path)
    assert source.projections.shape == (len(numbers), *shape)
    found = [source.geometry[name] for name in ("source_to_axis", "source_to_detector", "bin_size")]
    assert [*found, np.ptp(source.angles.values)] == pytest.approx([*lengths, span], rel=1e-4)
