"""An output's record repeats its run, and carries its treatment to other scans."""

import json
import shlex
import shutil
import warnings
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
from PIL import Image

import ctl0

RELEASES = Path(__file__).parents[1] / "releases"
QUICK = {"method": "tv", "lam": 1, "max_iterations": 8, "supersample": 1, "ray_model": "joseph", "coupling": 0}
UNUSUAL = shlex.split(
    "--arc 171 --endpoint --rows 1:-1 --binning 2 --bin-size 0.03 --size 14x18 --roi 1:4,2:13,1:16 --no-stripes "
    "--hardening 0.05 --air 0.99 --flats flats.npy --mask mask.npy --method tv --lam 0.7 --upper 4 "
    "--max-iterations 6 --supersample 1 --coupling 0.5 --ray-model siddon --allow-negative -q"
)


def distance(image, other):
    return np.linalg.norm(image - other) / np.linalg.norm(other)


@pytest.fixture
def no_search(monkeypatch):
    return lambda: monkeypatch.setattr("ctl0.selection.holdout.Fold.__init__", lambda *_: pytest.fail("searched"))


@pytest.fixture(scope="module")
def first(tmp_path_factory, scan_path):
    return ctl0.reconstruct_file(scan_path, tmp_path_factory.mktemp("first") / "first.h5", upper=0.4, **QUICK)


@pytest.mark.parametrize("name", ["a.tif", "a.h5", "a.zarr", "a.ome.zarr", "a", "a.png", "uint16.h5"])
def test_a_volume_is_made_again_from_its_own_file(command, narrow_scan, tmp_path, read_output, monkeypatch, name):
    np.save("flats.npy", np.full((2, 10, 15), 19_000))
    np.save("mask.npy", np.tri(14, 18, 12))
    integers = ["--output-type", Path(name).stem] * name.startswith("uint")
    assert command("reconstruct", narrow_scan, "-o", name, *UNUSUAL, *integers)[0] == 0
    Path("mask.npy").unlink()
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    assert command("reconstruct", "--recipe", f"../{name}", "-o", name)[0] == 0
    read = (lambda path: np.asarray(Image.open(path))) if name == "a.png" else read_output
    assert np.ptp(read(tmp_path / name))
    np.testing.assert_array_equal(read(Path(name)), read(tmp_path / name), strict=True)


def test_the_recorded_command_repeats_the_run(command, narrow_scan, read_facts):
    np.save("flats.npy", np.full((2, 10, 15), 19_000))
    np.save("mask.npy", np.tri(14, 18, 12))
    command("reconstruct", narrow_scan, "-o", "a.tif", *UNUSUAL, "--output-type", "uint16", "--range", "-1:5")
    assert command(*shlex.split(read_facts(Path("a.tif"))["command"])[1:], "-o", "b.tif")[0] == 0
    np.testing.assert_array_equal(tifffile.imread("b.tif"), tifffile.imread("a.tif"), strict=True)


@pytest.mark.parametrize("name", ["a.h5", "a"])
def test_the_record_tells_what_went_in_and_how_it_came_out(tmp_path, make_counts, write_scan, read_facts, name):
    counts = make_counts(3, views=40)
    counts[:, 1, 12] = counts[:, 1, 12] * 0.6
    scan = write_scan(tmp_path / "scan.h5", counts)
    written = ctl0.reconstruct_file(scan, tmp_path / name, rows=slice(1, 3), **QUICK)
    facts, loaded = read_facts(written.path), ctl0.load(scan, rows=slice(1, 3))
    assert (facts["input"]["path"], facts["options"]) == (str(scan), {"rows": "1:3"})
    assert facts["findings"]["center"] == loaded.geometry.center
    assert facts["misfit"] == pytest.approx(ctl0.reconstruct(loaded, **written.settings).misfit)
    (stripes,) = (note for note in loaded.notes if "stripes" in note)
    assert stripes in facts["notes"]
    assert stripes in ctl0.describe(scan, rows=slice(1, 3))


def test_info_names_the_detector_rows_of_its_sample(tmp_path, make_counts, write_scan):
    scan = write_scan(tmp_path / "scan.h5", make_counts(41, filled=slice(37, 41)))
    assert "in rows 25:41, as a sample" in ctl0.describe(scan, rows=slice(3, None), binning=2)


def test_its_own_scan_keeps_the_recorded_corrections(tmp_path, scan_path, first, no_search):
    """As when a later release would find another centre."""
    with h5py.File(shutil.copy(first.path, tmp_path / "old.h5"), "r+") as file:
        file["image"].attrs["findings"] = json.dumps(
            json.loads(file["image"].attrs["findings"]) | {"center": 15.4}
        )
    no_search()
    copy = shutil.copy(scan_path, tmp_path / "renamed.h5")
    assert ctl0.reconstruct_file(copy, tmp_path / "a.npy", recipe=tmp_path / "old.h5").geometry.center == 15.4


def test_the_next_sample_gets_its_own_centre_unless_one_was_given(tmp_path, make_counts, write_scan, first):
    moved = write_scan(tmp_path / "next.h5", np.roll(make_counts(10, seed=1), 2, axis=2))
    written = ctl0.reconstruct_file(moved, tmp_path / "a.h5", recipe=first.path)
    assert (written.geometry.center, written.settings) == (pytest.approx(17.5, abs=0.2), first.settings)
    given = ctl0.reconstruct_file(None, tmp_path / "b.h5", recipe=first.path, center=15.75, method="fbp")
    assert ctl0.reconstruct_file(moved, tmp_path / "c.h5", recipe=given.path).geometry.center == 15.75


def test_a_changed_scan_does_not_pass_for_the_recorded_one(tmp_path, make_counts, write_scan):
    ctl0.reconstruct_file(write_scan(tmp_path / "scan.h5", make_counts(1)), tmp_path / "a.h5", method="fbp")
    write_scan(tmp_path / "scan.h5", make_counts(1, seed=1))
    with pytest.warns(ctl0.DataWarning, match="has changed since"):
        ctl0.reconstruct_file(None, tmp_path / "b.h5", recipe=tmp_path / "a.h5")


def test_flats_in_a_scans_folder_are_taken_from_the_next_scans(tmp_path, make_counts, read_output):
    for name, gain in (("one", 1), ("two", 2)):
        (tmp_path / name / "open").mkdir(parents=True)
        np.save(tmp_path / name / "open/beam.npy", np.full((2, 2, 32), 20_000 * gain))
        for index, view in enumerate(make_counts(2) * gain):
            tifffile.imwrite(tmp_path / name / f"view_{index:02}.tif", view)
    options = {"flats": tmp_path / "one/open/beam.npy", "arc_deg": 180, "air": 1, "method": "fbp"}
    one = ctl0.reconstruct_file(tmp_path / "one", tmp_path / "one.h5", **options)
    two = ctl0.reconstruct_file(tmp_path / "two", tmp_path / "two.h5", recipe=one.path)
    assert distance(read_output(two.path), read_output(one.path)) < 1e-3


@pytest.mark.filterwarnings("ignore:the image fits")
def test_another_unit_of_length_gives_the_same_picture(tmp_path, scan_path, read_output, first, no_search):
    no_search()
    with warnings.catch_warnings():
        warnings.simplefilter("error", ctl0.DataWarning)
        written = ctl0.reconstruct_file(scan_path, tmp_path / "a.h5", recipe=first.path, bin_size=0.02)
    assert distance(0.02 * read_output(written.path), read_output(first.path)) < 1e-3
    with pytest.warns(ctl0.DataWarning, match="scale is .* but the data show"):
        wrong = ctl0.reconstruct_file(scan_path, tmp_path / "b.h5", bin_size=0.02, **first.settings)
    assert distance(0.02 * read_output(wrong.path), read_output(first.path)) > 0.1


def test_another_binning_gets_the_noise_that_it_has(tmp_path, make_counts, write_scan):
    scan = write_scan(tmp_path / "scan.h5", make_counts(4, bins=96))
    coarse, fine = (ctl0.reconstruct_file(scan, tmp_path / f"{k}.h5", binning=k, **QUICK) for k in (4, 1))
    carried = ctl0.reconstruct_file(scan, tmp_path / "a.h5", recipe=coarse.path, binning=1)
    assert coarse.settings["noise"] > 2 * fine.settings["noise"]
    for name in ("scale", "noise"):
        assert carried.settings[name] == pytest.approx(fine.settings[name], rel=0.05)
    with pytest.warns(ctl0.DataWarning, match="noise is .* but the data show"):
        ctl0.reconstruct_file(scan, tmp_path / "b.h5", **coarse.settings)


def test_pixels_of_another_binning_and_arrays_are_asked_for_again(tmp_path, scan_path):
    flats = np.full((10, 32), 20_000)
    options = {"method": "fbp", "roi": np.s_[2:9, 3:], "flats": flats, "angles_deg": np.arange(24) * 7.5}
    recipe = ctl0.reconstruct_file(scan_path, tmp_path / "a.h5", **options).path
    with pytest.raises(ValueError, match="give flats= / --flats again"):
        ctl0.reconstruct_file(None, tmp_path / "b.h5", recipe=recipe)
    with pytest.raises(ValueError, match="roi counts pixels at a binning of 1"):
        ctl0.reconstruct_file(None, tmp_path / "b.h5", recipe=recipe, flats=flats, binning=2)
    assert ctl0.reconstruct_file(None, tmp_path / "b.h5", recipe=recipe, flats=flats, arc_deg=180).shape == (
        10,
        7,
        29,
    )


@pytest.mark.parametrize("options", [{}, {"beam": "cone", "center_row": 5.25}], ids=["parallel", "cone"])
def test_the_printed_geometry_can_be_passed_back(command, tmp_path, make_counts, write_scan, options):
    write_scan("scan.h5", np.roll(make_counts(13, bins=64), 3, axis=2))
    flags = shlex.split("--beam cone --center-row 5.25 --source-to-axis 900 --source-to-detector 1200") * bool(
        options
    )
    shared = "reconstruct", "scan.h5", "--method", "fbp", "--rows", "3:", "-q"
    out = command(*shared, "-o", "a.npy", "--binning", 2, "--bin-size", 0.5, *flags)[1]
    printed = shlex.split(out.splitlines()[1].partition(", with ")[2])
    values = dict(zip(printed[::2], printed[1::2], strict=True))
    assert float(values["--center"]) == pytest.approx(34.5, abs=0.5)
    assert (values["--bin-size"], values.get("--center-row")) == ("0.5", "5.25" if options else None)
    assert command(*shared, "-o", "b.npy", *printed)[0] == 0
    assert distance(np.load("b.npy"), np.load("a.npy")) < 1e-3


@pytest.mark.parametrize(
    ("release", "name"),
    [
        *(("0.1.0", name) for name in ("volume.tif", "volume.h5", "series")),
        ("0.2.0", "volume.ome.zarr"),
        ("0.2.0", "volume.png"),
    ],
)
def test_a_record_of_version_1_gives_its_settings(tmp_path, release, name, no_search):
    """Those were made with bins of 0.5 mm."""
    no_search()
    with pytest.warns(ctl0.DataWarning, match="not how its scan was read"):
        ctl0.reconstruct_file(
            RELEASES / release / "sound.h5", tmp_path / "a.npy", recipe=RELEASES / release / name
        )
    assert distance(np.load(tmp_path / "a.npy") / 0.5, np.load(RELEASES / release / "volume.npy")) < 0.005


def test_what_holds_no_record_is_refused(tmp_path, scan_path, first):
    tifffile.imwrite(tmp_path / "foreign.tif", np.zeros((4, 4), np.float32))
    (tmp_path / "cut.h5").write_bytes(first.path.read_bytes()[:2000])
    for path in (
        scan_path,
        tmp_path / "foreign.tif",
        tmp_path / "cut.h5",
        RELEASES / "0.2.0/volume.mrc",
        RELEASES,
    ):
        with pytest.raises(ValueError, match="holds no record"):
            ctl0.reconstruct_file(scan_path, tmp_path / "a.h5", recipe=path)
    with h5py.File(shutil.copy(first.path, tmp_path / "later.h5"), "r+") as file:
        file["image"].attrs["format_version"] = 99
    with pytest.raises(ValueError, match="format version 99"):
        ctl0.reconstruct_file(scan_path, tmp_path / "a.h5", recipe=tmp_path / "later.h5")
    with pytest.raises(ValueError, match="does not name its scan"):
        ctl0.reconstruct_file(None, tmp_path / "a.h5", recipe=RELEASES / "0.2.0/volume.h5")
