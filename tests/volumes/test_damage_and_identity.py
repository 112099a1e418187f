"""A resumed run finds what was damaged, and knows its input by the content."""

import json
import logging
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile

import ctl0
from ctl0.pipeline.files import file_to_file, input_identity, jobs, steps
from ctl0.pipeline.files.state import _array_digest
from ctl0.pipeline.reading.scan_file import ScanFile
from ctl0.writers.output import Output

FBP = {"method": "fbp", "center": 15.5, "stripes": False, "outliers": False, "align": False, "tilt_deg": 0}
ROW_BYTES = 32 * 32 * 4


def content(path):
    files = [path] if path.is_file() else filter(Path.is_file, path.rglob("*"))
    return {file.relative_to(path): file.read_bytes() for file in files}


def flip(path, position):
    stored = bytearray(path.read_bytes())
    stored[position] ^= 1
    path.write_bytes(stored)


def stop():
    raise KeyboardInterrupt


def run(scan, output, at_last_slab=lambda: None, **options):
    """Return what was written, and the first row of each slab that was solved."""
    solve, solved = jobs.Job.solve, []

    def watched(job, rows, *rest):
        if rows.start == 8 and 8 not in solved:
            at_last_slab()
        solved.append(rows.start)
        return solve(job, rows, *rest)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jobs.Job, "solve", watched)
        return ctl0.reconstruct_file(scan, output, **FBP | options), solved


def begin(scan, output, **options):
    """Finish 8 of the 10 rows, and return the run's folder."""
    with pytest.raises(KeyboardInterrupt):
        run(scan, output, stop, **options)
    return Path(f"{output}.unfinished")


@pytest.fixture(scope="module")
def made(tmp_path_factory, scan_path):
    """Return a function that gives a format's whole output and its unfinished run, each made once."""
    folder = tmp_path_factory.mktemp("made")

    def make(name):
        whole = folder / f"whole-{name}"
        if not whole.exists():
            run(scan_path, whole)
            begin(scan_path, folder / name)
        return content(whole), folder / f"{name}.unfinished"

    return make


def pixel_flip(draft):
    flip(draft, json.loads(draft.with_name("state.json").read_text())["offset"] + 5 * ROW_BYTES)


DAMAGE = [
    *[(name, pixel_flip, [4]) for name in ("a.npy", "a.mrc")],
    *[
        (name, lambda draft: os.truncate(draft, 6 * ROW_BYTES), [4])
        for name in ("a.npy", "a.tif", "a.h5", "a.mrc")
    ],
    *[(name, lambda draft: flip(draft, 9), []) for name in ("a.npy", "a.tif", "a.h5", "a.mrc")],
    *[(name, lambda draft: flip(draft, -9), []) for name in ("a.tif", "a.h5")],
    ("a.h5", lambda draft: os.truncate(draft, 0), [0, 4]),
    ("a.zarr", lambda draft: (draft / "c.1.0.0").unlink(), [0]),
    ("a.zarr", lambda draft: os.truncate(draft / "c.5.0.0", 100), [4]),
    ("a.zarr", lambda draft: flip(draft / "zarr.json", 40), []),
    ("a.ome.zarr", lambda draft: (draft / "0/c.5.0.0").unlink(), [4]),
    ("a.ome.zarr", lambda draft: (draft / "0/zarr.json").unlink(), []),
    ("a.ome.zarr", lambda draft: shutil.rmtree(draft / "1"), []),
    ("a.ome.zarr", lambda draft: shutil.rmtree(draft / "0"), [0, 4]),
    ("a", lambda draft: (draft / "slice_00005.tif").unlink(), [4]),
    ("a", lambda draft: flip(draft / "slice_00000.tif", 20), [0]),
]


@pytest.mark.parametrize(("name", "damage", "redone"), DAMAGE)
def test_only_what_is_damaged_is_made_again(tmp_path, scan_path, made, caplog, name, damage, redone):
    whole, unfinished = made(name)
    damage(shutil.copytree(unfinished, tmp_path / unfinished.name) / "draft")
    with caplog.at_level(logging.INFO, "ctl0"):
        written, solved = run(scan_path, tmp_path / name)
    assert content(written.path) == whole
    assert (solved, written.resumed_rows) == ([*redone, 8], 8 - 4 * len(redone))
    assert "damaged" in caplog.text


def test_damage_during_the_run_is_not_published(tmp_path, scan_path, made):
    draft = tmp_path / "a.tif.unfinished/draft"
    written, solved = run(scan_path, tmp_path / "a.tif", lambda: (pixel_flip(draft), flip(draft, 9)))
    assert (content(written.path), solved) == (made("a.tif")[0], [0, 4, 8, 4])


def test_a_disk_that_keeps_spoiling_rows_ends_the_run(tmp_path, scan_path, monkeypatch):
    monkeypatch.setattr(
        steps.FileRun, "_tell", lambda run, _: run.state.rows_done == 10 and flip(run.output.draft, -1)
    )
    with pytest.raises(OSError, match="keep changing"):
        run(scan_path, tmp_path / "a.npy")
    assert not (tmp_path / "a.npy").exists()


@pytest.mark.parametrize(("name", "damaged", "redone"), [("a.mrc", False, []), ("a.png", True, [5])])
def test_a_run_stopped_just_before_the_renaming(tmp_path, scan_path, monkeypatch, name, damaged, redone):
    whole = content(run(scan_path, tmp_path / f"whole-{name}")[0].path)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Output, "publish", lambda output: (output.format.finish(output.draft), stop()))
        run(scan_path, tmp_path / name)
    if damaged:
        flip(tmp_path / f"{name}.unfinished/draft", -30)
    monkeypatch.setattr(Output, "renew_header", lambda *_: pytest.fail("the header is sound"))
    written, solved = run(scan_path, tmp_path / name)
    assert (content(written.path), solved) == (whole, redone)


def test_an_older_output_does_not_pass_for_a_lost_draft(tmp_path, scan_path, monkeypatch, made):
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Output, "publish", lambda output: (output.draft.unlink(), stop()))
        run(scan_path, tmp_path / "a.npy")
    np.save(tmp_path / "a.npy", np.zeros((10, 32, 32), np.float32))
    with pytest.raises(FileExistsError):
        run(scan_path, tmp_path / "a.npy")
    assert content(run(scan_path, tmp_path / "a.npy", overwrite=True)[0].path) == made("a.npy")[0]


def test_a_header_of_another_length_keeps_the_rows(tmp_path, scan_path, made):
    folder = begin(scan_path, tmp_path / "a.tif")
    state = json.loads((folder / "state.json").read_text())
    (folder / "draft").write_bytes(bytes(16) + (folder / "draft").read_bytes())
    (folder / "state.json").write_text(json.dumps(state | {"offset": state["offset"] + 16}))
    written, solved = run(scan_path, tmp_path / "a.tif")
    assert (content(written.path), solved) == (made("a.tif")[0], [8])


@pytest.mark.parametrize("damage", [lambda path: flip(path, -31), lambda path: os.truncate(path, 9000)])
def test_a_damaged_staged_copy_is_made_again(tmp_path, scan_path, made, caplog, damage):
    damage(begin(scan_path, tmp_path / "a.npy", image_size=32) / "staged")
    # With two rows left, nothing would be staged.
    os.truncate(tmp_path / "a.npy.unfinished/draft", 200)
    with caplog.at_level(logging.INFO, "ctl0"):
        assert content(run(scan_path, tmp_path / "a.npy", image_size=32)[0].path) == made("a.npy")[0]
    assert "copy of the input is damaged" in caplog.text
    assert "read from the input" not in caplog.text


def test_a_staged_copy_that_is_damaged_in_use_is_passed_by(tmp_path, scan_path, made, monkeypatch):
    whole, staged = made("a.npy")[0], tmp_path / "a.npy.unfinished/staged"
    monkeypatch.setattr(steps.FileRun, "_tell", lambda _, slab: slab.rows.start or flip(staged, -31))
    assert content(run(scan_path, tmp_path / "a.npy")[0].path) == whole


def test_a_sound_staged_copy_is_used(tmp_path, scan_path, monkeypatch):
    (begin(scan_path, tmp_path / "a.npy") / "draft").unlink()
    monkeypatch.setattr(ScanFile, "read_raw", lambda *_, **__: pytest.fail("read the input"))
    run(scan_path, tmp_path / "a.npy")


def test_a_touched_or_copied_input_goes_on(tmp_path, scan_path, monkeypatch):
    scan = shutil.copy(scan_path, tmp_path)
    begin(scan, tmp_path / "a.npy")
    os.utime(scan, (0, 0))
    begin(scan, tmp_path / "a.npy")
    with monkeypatch.context() as patch:
        for module in (file_to_file, steps):
            patch.setattr(module, "content_digest", lambda _: pytest.fail("read an input that is as it was"))
        begin(scan, tmp_path / "a.npy")
    (tmp_path / "elsewhere").mkdir()
    copy = shutil.copy(scan, tmp_path / "elsewhere/renamed.h5")
    assert run(copy, tmp_path / "a.npy", lambda: os.utime(copy, (1, 1)))[1] == [8]


@pytest.mark.parametrize("position", [8000, -2])
def test_one_changed_bit_is_another_input(tmp_path, make_counts, monkeypatch, position):
    monkeypatch.setattr(input_identity, "_SEGMENT_BYTES", 1000)
    np.save(scan := tmp_path / "scan.npy", make_counts(10))
    begin(scan, tmp_path / "a.npy", arc_deg=180)
    flip(scan, position)
    os.utime(scan, (0, 0))
    with pytest.raises(ValueError, match="another input"):
        run(scan, tmp_path / "a.npy", arc_deg=180)


def test_options_that_are_paths_count_by_content(tmp_path, scan_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savetxt("a.txt", np.arange(24) * 7.5)
    np.savetxt("other.txt", np.arange(24) * 7.4)
    np.save("mask.npy", np.ones((32, 32)))
    Path("frames").mkdir()
    for number, level in enumerate((20_000, 300, 2)):
        tifffile.imwrite(f"frames/{number}.tif", np.full((10, 32), level, np.uint16))
    options = {"angles_file": "a.txt", "flats": "frames/[0].tif", "darks": "frames/[12].tif", "mask": "mask.npy"}
    begin(scan_path, "a.npy", **options)
    for change in (
        {"angles_file": "other.txt"},
        {"angles_file": "/exchange/theta"},
        {"flats": "frames/[01].tif", "darks": "frames/2.tif"},
    ):
        with pytest.raises(ValueError, match="unfinished run"):
            run(scan_path, "a.npy", **options | change)
    shutil.copytree("frames", "copies")
    same = {
        "angles_file": "./a.txt",
        "flats": tmp_path / "copies/0.tif",
        "darks": "copies/[12]*",
        "mask": "./mask.npy",
    }
    assert run(scan_path, "a.npy", **same)[1] == [8]


def test_another_image_size_is_shown_as_it_was_given(tmp_path, scan_path):
    begin(scan_path, tmp_path / "a.npy", image_size=(26, 20))
    with pytest.raises(ValueError, match=r"image_size was \(26, 20\) and is now \(20, 26\)"):
        run(scan_path, tmp_path / "a.npy", image_size=(20, 26))


def test_version_2_held_a_size_as_a_digest_and_a_path_as_typed(tmp_path, scan_path):
    np.savetxt(angles := tmp_path / "a.txt", np.arange(24) * 7.5)
    path = begin(scan_path, tmp_path / "a", image_size=(26, 20), angles_file=angles) / "state.json"
    state = json.loads(path.read_text())
    state["options"] |= {"image_size": _array_digest(np.array([26, 20])), "angles_file": "./a.txt"}
    kept = ("options", "rows", "software", "staged_frames", "findings", "settings", "offset", "done", "notes")
    path.write_text(
        json.dumps({"state_version": 2, "input": state["input_stamp"]} | {key: state[key] for key in kept})
    )
    cut = path.with_name("draft") / "slice_00002.tif"
    os.truncate(cut, cut.stat().st_size - 4)
    assert run(scan_path, tmp_path / "a", image_size=(26, 20), angles_file=angles)[1] == [2, 8]
