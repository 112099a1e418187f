import dataclasses
import json
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import tifffile

import ctl0
from ctl0.cli import scan_flags
from ctl0.scans.options import Options

COMMAND = [sys.executable, "-m", "ctl0"]


def test_help_imports_nothing_heavy():
    shown = subprocess.run(
        [sys.executable, "-X", "importtime", *COMMAND[1:], "--help"], capture_output=True, text=True, check=True
    )
    imported = {line.split("|")[-1].strip() for line in shown.stderr.splitlines()}
    assert "ctl0.cli" in imported
    assert not imported & {"numpy", "rich", "tqdm", "numba"}
    assert all(name in shown.stdout for name in ("reconstruct", "info", "center", "compare", "sensing"))


def test_version(command):
    assert command("--version") == (0, f"ctl0 {ctl0.__version__}\n", "")


def test_each_option_of_the_reader_has_a_flag():
    options = {field.name for field in dataclasses.fields(Options)}
    assert options - {flag.name for flag in scan_flags.READING_FLAGS} == {"angles_deg", "angles_rad"}


def test_results_go_to_stdout_and_the_rest_to_stderr(command, scan_path):
    status, out, err = command("reconstruct", scan_path, "-o", "a.tif", "--method", "fbp", "--every", 2)
    assert status == 0
    assert out.startswith("wrote a.tif: 10 × 32 × 32")
    assert len(out.splitlines()) == 3
    assert all(words in err for words in ("ctl0: flats: 2", "12 of 24", "centre"))
    assert all(line.startswith("ctl0: ") for line in err.splitlines())


def test_a_terminal_gets_a_bar(command, scan_path, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    assert "reconstructing: 0 of 10 rows" in command("reconstruct", scan_path, "-o", "a.tif", "--method", "fbp")[2]


def test_flags_mean_what_the_python_options_do(command, scan_path):
    flags = "--arc 170 --endpoint --center 15.25 --size 20 --every 2 --rows 2:-4 --no-stripes --bin-size 0.5 "
    flags += "--method tv --lam 2 --tol 0.01 --max-iterations 9 --allow-negative"
    assert command("reconstruct", scan_path, "-o", "a.npy", *flags.split())[0] == 0
    options = {
        "center": 15.25,
        "image_size": 20,
        "every": 2,
        "rows": slice(2, 6),
        "stripes": False,
        "bin_size": 0.5,
    }
    options |= {"method": "tv", "lam": 2, "tol": 0.01, "max_iterations": 9, "nonnegative": False}
    with pytest.warns(ctl0.DataWarning, match="worse than their noise"):  # these flags do not suit the scan
        ctl0.reconstruct_file(scan_path, "b.npy", angles_deg=np.linspace(0, 170, 24), **options)
    np.testing.assert_array_equal(np.load("a.npy"), np.load("b.npy"))


def test_printed_settings_repeat_the_volume(command, scan_path):
    _, out, err = command("reconstruct", scan_path, "-o", "a.npy", "--rows", "4:", "--max-iterations", 3, "-q")
    assert not err.replace("ctl0: compiling kernels for this CPU; later runs reuse them\n", "")
    settings = out.splitlines()[-1].removeprefix("settings: ")
    assert command("reconstruct", scan_path, "-o", "b.npy", "--rows", "4:", "--settings", settings)[0] == 0
    np.testing.assert_array_equal(np.load("b.npy"), np.load("a.npy"), strict=True)


@pytest.mark.filterwarnings("default")
def test_a_warning_is_one_line(command, tmp_path, make_counts, write_scan):
    counts = make_counts(9)
    counts[3, :, 7] = 0
    status, _, err = command("reconstruct", write_scan("scan.h5", counts), "-o", "a.h5", "--method", "fbp", "-q")
    assert status == 0
    assert err.startswith("ctl0: warning: rows 0:4: masked 4 of")
    assert len(err.splitlines()) == 1


def test_info_needs_no_angles(command, scan_path, make_counts):
    assert "24 views × 10 rows × 32 bins" in command("info", scan_path)[1]
    np.save("bare.npy", make_counts(2))
    status, out, _ = command("info", "bare.npy")
    assert (status, "--arc" in out) == (0, True)
    assert "centre" in command("info", "bare.npy", "--arc", 180)[1]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("info missing.h5", "missing.h5"),
        ("info cut.h5", "cut.h5"),
        ("info cut.tif", "cut.tif"),
        ("reconstruct missing.h5 -o a.tif", "missing.h5"),
        ("reconstruct cut.h5 -o a.tif", "cut.h5"),
        ("reconstruct SCAN -o a.jpg", ".tif"),
        ("reconstruct SCAN -o no/a.tif", "no folder"),
        ("reconstruct SCAN -o cut.h5", "--overwrite"),
        ("reconstruct SCAN -o a.tif --method art", "fbp"),
        ("reconstruct SCAN -o a.tif --lam -1", "lam"),
        ("reconstruct SCAN -o a.tif --tol nan", "tol"),
        ("reconstruct SCAN -o a.tif --every 0", "--every"),
        ("reconstruct SCAN -o a.tif --size 100000", "image_size"),
        ("reconstruct SCAN -o a.tif --rows 7:70", "0:10"),
        ("reconstruct SCAN -o a.tif --endpoint", "--arc"),
        ("reconstruct SCAN -o a.tif --arc 180 --angles a.txt", "one way"),
        ('reconstruct SCAN -o a.tif --settings {"rows":1}', "--settings"),
        ("reconstruct SCAN -o a.tif --scheduler tcp://:x", "address"),
    ],
)
def test_a_mistake_gets_one_line(command, tmp_path, scan_path, arguments, words):
    (tmp_path / "cut.h5").write_bytes(scan_path.read_bytes()[:3000])
    (tmp_path / "cut.tif").write_bytes(b"II*\0\xff\0\0\0")
    status, out, err = command(*(scan_path if word == "SCAN" else word for word in arguments.split()))
    assert (status, out, len(err.splitlines())) == (1, "", 1)
    assert err.startswith("ctl0: error: ")
    assert words in err
    assert sorted(path.name for path in tmp_path.iterdir()) == ["cut.h5", "cut.tif"]


@pytest.mark.parametrize("flag", ["--rows=1:2:3", "--rows=a", "--lam=much", "--settings=[1]", "--centre=3"])
def test_a_malformed_flag_is_named(command, scan_path, flag):
    status, out, err = command("reconstruct", scan_path, "-o", "a.tif", flag)
    assert (status, out) == (2, "")
    assert flag.split("=")[0] in err


def test_a_missing_extra_is_named(command, monkeypatch, scan_path):
    monkeypatch.setitem(sys.modules, "distributed", None)
    status, _, err = command("reconstruct", scan_path, "-o", "a.tif", "--scheduler", "unused")
    assert (status, "`cluster` extra" in err) == (1, True)


def test_ctrl_c_and_kill_of_the_real_command(command, tmp_path, make_counts, write_scan):
    write_scan("scan.h5", make_counts(80))
    line = "reconstruct scan.h5 --method tv --lam 1 --max-iterations 3 --center 15.5 --no-stripes --no-outliers"
    arguments = f"{line} --coupling 1 --supersample 2 --ray-model joseph -q -o".split()

    def rows_done():
        state = tmp_path / "a.tif.unfinished" / "state.json"
        return sum(stop - start for start, stop in json.loads(state.read_text())["done"]) if state.exists() else 0

    def stop_with(number):
        before = rows_done()
        with subprocess.Popen(
            [*COMMAND, *arguments, "a.tif"],
            stderr=subprocess.PIPE,
            text=True,
            env=os.environ | {"CTL0_NUM_THREADS": "2"},
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background shell ignores it
        ) as process:
            while rows_done() == before and process.poll() is None:
                time.sleep(0.005)
            process.send_signal(number)
            return process.communicate()[1], process.returncode

    err, status = stop_with(signal.SIGINT)
    assert (status, "Traceback" in err) == (130, False)
    assert "ctl0: interrupted; " in err
    assert stop_with(signal.SIGKILL)[1] == -signal.SIGKILL
    assert 16 <= rows_done() < 80
    assert not (tmp_path / "a.tif").exists()
    assert command(*arguments, "a.tif")[0] == command(*arguments, "b.tif")[0] == 0
    assert (tmp_path / "a.tif").read_bytes() == (tmp_path / "b.tif").read_bytes()


def test_the_tooth(command, public_data):
    scan = public_data / "tooth" / "tooth.h5"
    assert command("reconstruct", scan, "--center", 295.9, "--method", "fbp", "-o", "tooth.tif")[0] == 0
    volume = tifffile.imread("tooth.tif")
    assert volume.shape == (2, 640, 640)
    inside = np.hypot(*np.ogrid[-319.5:320, -319.5:320]) < 290
    assert volume[0][inside].sum() == pytest.approx(289.4, rel=0.05)  # what each view of that row sums to
