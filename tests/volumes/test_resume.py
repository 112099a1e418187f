import errno
import functools
import itertools
import json
import multiprocessing
import os
import shutil
import signal
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ctl0
from ctl0.pipeline.files import jobs, steps
from ctl0.pipeline.files.state import Piece, State
from ctl0.pipeline.reading.scan_file import ScanFile

resource = pytest.importorskip("resource")
pytestmark = pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")

FBP = {"method": "fbp", "center": 15.5, "stripes": False, "outliers": False, "align": False, "tilt_deg": 0}
TV = FBP | {"method": "tv", "lam": 1, "max_iterations": 5, "supersample": 1}
TV["coupling"] = 0  # for slabs of four rows; test_coupled_slices.py has the others


def names(folder):
    return sorted(path.name for path in folder.iterdir())


def content(path):
    return path.read_bytes() if path.is_file() else {file.name: file.read_bytes() for file in path.iterdir()}


def forked(function):
    """Return the exit code of `function` in a child process, which has all imports already."""
    child = multiprocessing.get_context("fork").Process(target=function)
    child.start()
    child.join()
    return child.exitcode


def at_slab(monkeypatch, row, action):
    """Call `action` before the slab that starts at `row`, once."""
    solve, pending = jobs.Job.solve, [action]

    def watched(job, rows, *rest):
        if rows.start == row and pending:
            pending.pop()()
        return solve(job, rows, *rest)

    monkeypatch.setattr(jobs.Job, "solve", watched)


def press_ctrl_c():
    signal.raise_signal(signal.SIGINT)


@pytest.fixture
def unfinished(tmp_path, monkeypatch, scan_path):
    """A scan, and an output with 4 of its 10 rows done."""
    scan = shutil.copy(scan_path, tmp_path)
    at_slab(monkeypatch, 4, press_ctrl_c)
    with pytest.raises(KeyboardInterrupt):
        ctl0.reconstruct_file(scan, tmp_path / "a.h5", **FBP)
    return scan, tmp_path / "a.h5"


@pytest.mark.parametrize(("name", "step"), [("a.h5", 2), ("a", 7), ("a.zarr", 11)])
def test_sigkill_between_changes_to_the_disk(tmp_path, make_counts, write_scan, name, step):
    # Too few bins for a pilot, so that each of the many runs starts at once.
    scan_path = write_scan(tmp_path / "scan.h5", make_counts(10, bins=15), chunks=(1, 10, 15), compression="gzip")
    options = FBP | {"center": 7}
    new = content(ctl0.reconstruct_file(scan_path, tmp_path / name, **options).path)
    older = ctl0.reconstruct_file(scan_path, tmp_path / f"old-{name}", rows=slice(2), **options).path
    resumed = set()
    for moment in itertools.count(0, step):
        folder = tmp_path / str(moment)
        folder.mkdir()
        output = folder / name
        (shutil.copytree if older.is_dir() else shutil.copy)(older, output)

        def run_until_killed(moment=moment, output=output):
            changes = itertools.count()

            def kill(event, arguments):
                writes = event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)
                if (writes or event in ("os.rename", "os.remove", "os.rmdir")) and next(changes) == moment:
                    os.kill(os.getpid(), signal.SIGKILL)

            sys.addaudithook(kill)
            ctl0.reconstruct_file(scan_path, output, overwrite=True, **options)

        if (code := forked(run_until_killed)) == 0:
            break
        assert code == -signal.SIGKILL
        assert not output.exists() or content(output) in (content(older), new)
        resumed.add(ctl0.reconstruct_file(scan_path, output, overwrite=True, **options).resumed_rows)
        assert content(output) == new
        assert names(folder) == [name]
    assert resumed == {0, 4, 8, 10} if name == "a.h5" else resumed - {0}


def test_a_kill_after_the_renaming_needs_no_overwrite(tmp_path, scan_path):
    def run_until_renamed():
        def kill(event, _):
            if event == "os.remove" and (tmp_path / "a.h5").exists():
                os.kill(os.getpid(), signal.SIGKILL)

        sys.addaudithook(kill)
        ctl0.reconstruct_file(scan_path, tmp_path / "a.h5", **FBP)

    assert forked(run_until_renamed) == -signal.SIGKILL
    assert ctl0.reconstruct_file(scan_path, tmp_path / "a.h5", **FBP).resumed_rows == 10
    assert names(tmp_path) == ["a.h5"]


@pytest.mark.parametrize("name", ["a.h5", "a.tif", "a.zarr", "a"])
def test_a_write_that_fails(tmp_path, monkeypatch, scan_path, name):
    options = FBP | {"image_size": 128}
    expected = content(ctl0.reconstruct_file(scan_path, tmp_path / f"whole-{name}", **options).path)

    def fail(limit, row=None):
        def fill_disk():
            resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))

        fill_disk() if row is None else at_slab(monkeypatch, row, fill_disk)
        with pytest.raises(OSError, match=f"cannot write .*{name}") as failure:
            ctl0.reconstruct_file(scan_path, tmp_path / name, **options)
        assert failure.value.errno == errno.EFBIG

    # In turn: the state, the staged copy, the header or the first row, and the second slab.
    for stage in ((10,), (5000,), (30_000,), (30_000, 4)):
        assert forked(lambda stage=stage: fail(*stage)) == 0
        assert not (tmp_path / name).exists()
    assert ctl0.reconstruct_file(scan_path, tmp_path / name, **options).resumed_rows == 4
    assert content(tmp_path / name) == expected


@pytest.mark.parametrize(("module", "name", "call"), [(steps, "plan", 1), (jobs, "solve_slab", 2)])
def test_what_ctrl_c_cut_short_is_not_stored(tmp_path, monkeypatch, scan_path, module, name, call):
    expected = content(ctl0.reconstruct_file(scan_path, tmp_path / "whole.h5", **TV).path)
    function, calls = getattr(module, name), itertools.count(1)

    def swallowing(*arguments, **options):
        if next(calls) == call:
            with pytest.raises(KeyboardInterrupt):
                press_ctrl_c()
        return function(*arguments, **options)

    monkeypatch.setattr(module, name, swallowing)
    with pytest.raises(KeyboardInterrupt) as interrupt:
        ctl0.reconstruct_file(scan_path, tmp_path / "a.h5", **TV)
    kept = 4 * (call - 1)
    assert f"{kept} of 10 rows are kept" in interrupt.value.__notes__[0]
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert ctl0.reconstruct_file(scan_path, tmp_path / "a.h5", **TV).resumed_rows == kept
    assert content(tmp_path / "a.h5") == expected


def test_an_interrupted_slice_leaves_nothing(tmp_path, monkeypatch, scan_path):
    def interrupt(iteration, _):
        if iteration == 3:
            raise KeyboardInterrupt

    monkeypatch.setattr(jobs, "solve_slab", functools.partial(jobs.solve_slab, callback=interrupt))
    with pytest.raises(KeyboardInterrupt):
        ctl0.reconstruct_file(scan_path, tmp_path / "a.h5", rows=5, **TV)
    assert not names(tmp_path)


def test_going_on_repeats_no_work(unfinished, monkeypatch):
    monkeypatch.setattr(steps, "plan", lambda *_, **__: pytest.fail("searched again"))
    monkeypatch.setattr(ScanFile, "read_raw", lambda *_, **__: pytest.fail("staged again"))
    at_slab(monkeypatch, 0, lambda: pytest.fail("solved again"))
    assert ctl0.reconstruct_file(*unfinished, **FBP).resumed_rows == 4


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"center": 15.0}, "center was 15.5 and is now 15.0"),
        ({"method": "tv"}, "method was fbp and is now tv"),
        ({"rows": slice(0, 8)}, "rows was not given"),
        ({"angles_deg": np.arange(24) * 7.0}, "angles_deg"),
    ],
)
def test_other_settings_are_refused_and_cost_nothing(unfinished, change, words):
    with pytest.raises(ValueError, match=words):
        ctl0.reconstruct_file(*unfinished, **FBP | change)
    assert ctl0.reconstruct_file(*unfinished, **FBP).resumed_rows == 4


def test_overwrite_starts_another_job_from_nothing(unfinished, read_output):
    written = ctl0.reconstruct_file(*unfinished, overwrite=True, **FBP | {"center": 14.0})
    scan = ctl0.load(unfinished[0], center=14.0, stripes=False, outliers=False)
    expected = ctl0.reconstruct(scan, method="fbp").image
    np.testing.assert_array_equal(read_output(written.path), expected)


def test_another_input_is_refused(tmp_path, unfinished, make_counts, write_scan):
    scan, output = unfinished
    with pytest.raises(ValueError, match="another input"):
        ctl0.reconstruct_file(write_scan(tmp_path / "other.h5", make_counts(10, seed=1)), output, **FBP)
    with pytest.raises(ValueError, match="another input"):
        ctl0.reconstruct_file(write_scan(scan, make_counts(10, seed=1)), output, **FBP)


def test_input_and_output_may_move_together(tmp_path, tmp_path_factory, unfinished):
    moved = tmp_path.rename(tmp_path_factory.mktemp("moved") / "project")
    assert ctl0.reconstruct_file(moved / "scan.h5", moved / "a.h5", **FBP).resumed_rows == 4


def test_an_input_that_changes_during_the_run_is_refused(tmp_path, monkeypatch, scan_path):
    scan = shutil.copy(scan_path, tmp_path)

    def append():
        with open(scan, "ab") as file:  # noqa: PTH123
            file.write(b"more")

    at_slab(monkeypatch, 4, append)
    with pytest.raises(ValueError, match="changed while"):
        ctl0.reconstruct_file(scan, tmp_path / "a.h5", **FBP)
    assert names(tmp_path) == ["scan.h5"]


@pytest.mark.parametrize(
    ("edit", "words"),
    [({"state_version": 4}, "format version 4"), ({"software": "0.0.1"}, "ctl0 0.0.1"), (None, "damaged")],
)
def test_a_state_of_another_version_is_refused(unfinished, edit, words):
    state = unfinished[1].with_name("a.h5.unfinished") / "state.json"
    state.write_text(json.dumps(json.loads(state.read_text()) | edit) if edit else "{")
    with pytest.raises(ValueError, match=words):
        ctl0.reconstruct_file(*unfinished, **FBP)
    assert ctl0.reconstruct_file(*unfinished, overwrite=True, **FBP).resumed_rows == 0


@pytest.mark.parametrize(("part", "kept"), [("draft", 0), ("staged", 4)])
def test_a_deleted_part_is_made_again(tmp_path, unfinished, part, kept):
    (tmp_path / "a.h5.unfinished" / part).unlink()
    assert ctl0.reconstruct_file(*unfinished, **FBP).resumed_rows == kept
    assert content(unfinished[1]) == content(ctl0.reconstruct_file(unfinished[0], tmp_path / "b.h5", **FBP).path)


def test_save_does_not_destroy_an_unfinished_run(unfinished):
    result = ctl0.reconstruct(ctl0.load(unfinished[0], rows=0), method="fbp")
    with pytest.raises(FileExistsError, match="unfinished run"):
        ctl0.save(result, unfinished[1])
    assert ctl0.reconstruct_file(*unfinished, **FBP).resumed_rows == 4


def test_a_second_run_is_refused_and_the_first_goes_on(tmp_path, monkeypatch, scan_path):
    codes = []

    def second_run():
        with pytest.raises(FileExistsError, match="another run"):
            ctl0.reconstruct_file(scan_path, tmp_path / "a.h5", overwrite=True, **FBP)

    at_slab(monkeypatch, 4, lambda: codes.extend([forked(second_run), second_run()]))
    first = ctl0.reconstruct_file(scan_path, tmp_path / "a.h5", **FBP)
    assert codes == [0, None]
    assert content(first.path) == content(ctl0.reconstruct_file(scan_path, tmp_path / "b.h5", **FBP).path)


def test_a_file_that_appears_during_the_run_is_kept(tmp_path, monkeypatch, scan_path):
    at_slab(monkeypatch, 4, lambda: (tmp_path / "a.h5").write_text("mine"))
    with pytest.raises(FileExistsError):
        ctl0.reconstruct_file(scan_path, tmp_path / "a.h5", **FBP)
    assert (tmp_path / "a.h5").read_text() == "mine"
    assert ctl0.reconstruct_file(scan_path, tmp_path / "a.h5", overwrite=True, **FBP).resumed_rows == 10


@given(done=st.lists(st.integers(3, 29), unique=True), size=st.integers(1, 9))
def test_slabs_cover_each_row_that_is_left_once(done, size):
    state = State("", {}, 27)
    for row in done:
        state.mark_done(Piece(row, row + 1, 0))
    left = list(state.slabs_left(range(3, 30), size))
    assert sorted(itertools.chain(done, *left)) == list(range(3, 30))
    assert all(0 < len(slab) <= size for slab in left)
    assert state.rows_done == len(done)
