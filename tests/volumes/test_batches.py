"""Many scans in one command."""

from pathlib import Path

import numpy as np
import pytest
import tifffile

import ctl0
from ctl0.pipeline.files import batch

FBP = ["--method", "fbp", "-q"]


@pytest.fixture
def scans(tmp_path, monkeypatch, make_counts, write_scan):
    monkeypatch.chdir(tmp_path)
    return [write_scan(f"{name}.h5", make_counts(2, bins=15, seed=k)) for k, name in enumerate("abc")]


def statuses(out):
    return [line.split()[1] for line in out.rpartition("--\n")[2].splitlines()]


def test_a_batch_goes_on_past_a_failure_and_then_does_only_what_is_left(command, scans):
    whole = Path("b.h5").read_bytes()
    Path("b.h5").write_bytes(whole[:999])
    line = "reconstruct", *scans, "-o", "out/{name}/volume.tif", *FBP
    status, out, err = command(*line)
    assert (status, statuses(out)) == (1, ["written", "failed", "written"])
    assert "error: b.h5: " in err
    assert sorted(path.name for path in Path("out").iterdir()) == ["a", "c"]
    alone = ctl0.reconstruct_file("c.h5", "c.tif", method="fbp").path
    np.testing.assert_array_equal(tifffile.imread("out/c/volume.tif"), tifffile.imread(alone))

    Path("b.h5").write_bytes(whole)
    before = Path("out/a/volume.tif").stat().st_mtime_ns
    status, out, _ = command(*line, "--overwrite")
    assert (status, statuses(out)) == (0, ["skipped", "written", "skipped"])
    assert Path("out/a/volume.tif").stat().st_mtime_ns == before


def test_an_output_of_other_options_or_content_is_not_done(scans, make_counts, write_scan):
    def run(**options):
        return [
            attempt.status for attempt in ctl0.reconstruct_files(scans[:2], "{name}.zarr", method="fbp", **options)
        ]

    run()
    assert run(filter="hann") == ["failed", "failed"]
    write_scan("a.h5", make_counts(2, bins=15, seed=9))
    assert run() == ["failed", "skipped"]
    assert run(overwrite=True) == ["written", "skipped"]


def test_a_format_without_a_record_is_skipped_unless_it_may_be_replaced(scans):
    runs = (ctl0.reconstruct_files(scans[:1], "{name}.npy", method="fbp", overwrite=k == 2) for k in range(3))
    assert [attempt.status for (attempt,) in runs] == ["written", "skipped", "written"]


def test_the_first_output_can_be_the_recipe_of_all(command, scans):
    command("reconstruct", "a.h5", "-o", "a.tif", "--output-type", "uint16", *FBP)
    for expected in (["skipped", "written", "written"], ["skipped"] * 3):
        out = command("reconstruct", *scans, "-o", "{name}.tif", "--recipe", "a.tif")[1]
        assert statuses(out) == expected
    assert tifffile.imread("c.tif").dtype == np.uint16


@pytest.mark.filterwarnings("default")
def test_each_scan_gets_its_own_flats_and_its_own_warnings(command, make_counts, write_scan):
    for name, gain in (("a.1", 1), ("a.2", 2)):
        counts = make_counts(2) * gain
        counts[3, :, 7] = 0
        write_scan(f"{name}.h5", counts)
        np.save(f"{name}-flats.npy", np.full((2, 2, 32), 20_000 * gain))
    _, out, err = command(
        "reconstruct", "a.1.h5", "a.2.h5", "-o", "{name}", "--flats", "{name}-flats.npy", "--air", 1, *FBP
    )
    assert [line.split(": ")[2] for line in err.splitlines() if "masked 2 of" in line] == ["a.1.h5", "a.2.h5"]
    assert out.count("1 warning") == 2
    np.testing.assert_allclose(*(tifffile.imread(f"a.{k}/slice_00001.tif") for k in (1, 2)), atol=1e-4)


def test_ctrl_c_ends_the_batch_with_its_table(command, scans, monkeypatch):
    def interrupted(scan, *arguments, **options):
        if scan == "b.h5":
            raise KeyboardInterrupt
        return ctl0.reconstruct_file(scan, *arguments, **options)

    monkeypatch.setattr(batch, "reconstruct_file", interrupted)
    status, out, _ = command("reconstruct", *scans, "-o", "{name}.tif", *FBP)
    assert (status, statuses(out), Path("c.tif").exists()) == (130, ["written"], False)


def test_a_dry_run_leaves_no_folder(scans):
    (attempt,) = ctl0.reconstruct_files(scans[:1], "out/{folder}/{name}.tif", method="fbp", dry_run=True)
    assert (attempt.status, attempt.output) == ("planned", f"out/{Path.cwd().name}/a.tif")
    assert not Path("out").exists()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("a.h5 b.h5 -o all.tif", "{name}"),
        ("a.h5 other/a.h5 -o {name}.tif", "would both go to"),
        ("a.h5 b.h5 -o {name}.h5 --overwrite", "would replace the input"),
        ("a.h5 b.h5 -o {name}.jpg", "no format"),
        ("a.h5 b.h5 -o {name}.tif --lam -1", "lam"),
    ],
)
def test_a_mistake_for_all_scans_is_told_once_before_any_work(command, scans, arguments, words):
    status, out, err = command("reconstruct", *arguments.split())
    assert (status, out, len(err.splitlines()), words in err) == (1, "", 1, True)
    assert sorted(path.name for path in Path().iterdir()) == scans


def test_one_path_is_no_list(scans):
    with pytest.raises(TypeError, match="list of paths"):
        ctl0.reconstruct_files("a.h5", "{name}.tif")
