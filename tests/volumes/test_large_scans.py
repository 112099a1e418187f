"""Streaming FDK, bricks, the memory budget, the dry run and the progress, on stand-ins for large scans."""

import functools
import json
import subprocess
import sys
import threading
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ctl0
from ctl0 import _checks
from ctl0._kernels.threads import limit_threads
from ctl0.geometry.beam import unpacked
from ctl0.operators.fdk import fdk, streamed_fdk
from ctl0.pipeline import layout, planner, slabs, volume
from ctl0.pipeline.files import jobs, reporting, steps
from ctl0.pipeline.layout import Layout, lay_out
from ctl0.pipeline.memory import memory_needed
from ctl0.selection import samples

STEERED = {"method": "steered", "lam": 1, "edge": 0.03, "window": 1.1, "blur": 0, "coupling": 1}
STEERED |= {"supersample": 1, "ray_model": "joseph", "outliers": False}
READING = {"arc_deg": 360, "beam": "cone", "source_to_axis": 180, "source_to_detector": 360, "bin_size": 2}
READING |= {"kind": "line-integrals", "center": 31.5, "tilt_deg": 0, "stripes": False, "align": False}


def cone(size=64, views=30, rows=48, **changes):
    """Its half angle is 10°."""
    arguments = {"source_to_axis": 2.82 * size, "source_to_detector": 5.64 * size, "bin_size": 2} | changes
    return ctl0.ConeBeam(angles_deg=np.arange(views) * 360 / views, bins=size, rows=rows, **arguments)


@functools.cache
def pebble(kind):
    geometry = cone() if kind == "cone" else ctl0.ParallelBeam(angles_deg=np.arange(24) * 7.5, bins=64)
    clean = ctl0.phantom_sinogram("pebble", geometry, supersample=2, rows=None if kind == "cone" else 8)
    truth = ctl0.phantom("pebble", 64, supersample=2, slices=48 if kind == "cone" else 8)
    return ctl0.Scan(ctl0.add_gaussian_noise(clean, 0.02).astype(np.float32), geometry), truth


@pytest.fixture(scope="module")
def cone_file(tmp_path_factory):
    np.save(path := tmp_path_factory.mktemp("cone") / "scan.npy", pebble("cone")[0].sinogram)
    return path


@given(
    run=st.integers(1, 12),
    tilt=st.sampled_from([0, 0.7, -9]),
    first=st.integers(-4, 22),
    slices=st.integers(1, 20),
)
def test_fdk_streams_each_row_once_to_the_same_volume(run, tilt, first, slices):
    rays, grid = unpacked(cone(24, 7, 20, tilt_deg=tilt, center_row=7.3))
    data, reads = np.random.default_rng(0).random(rays.shape), []

    def read(rows):
        reads.extend(rows)
        return data[:, rows.start : rows.stop]

    taller = grid.box(range(-4, 42))
    streamed = streamed_fdk(read, rays, grid.box(range(first, first + slices)), "hann", run)
    np.testing.assert_allclose(streamed, fdk(data, rays, taller, "hann")[first + 4 :][:slices], atol=1e-9)
    assert reads == sorted(set(reads))


def in_pieces(monkeypatch, slices, piece):
    monkeypatch.setattr(volume, "lay_out", lambda *_: Layout(slices, 0, piece=piece))


@pytest.mark.parametrize(("kind", "slices"), [("cone", 24), ("stack", 8)])
def test_bricks_are_as_good_as_the_whole(kind, slices, monkeypatch):
    scan, truth = pebble(kind)
    whole = ctl0.reconstruct(scan, **STEERED)
    in_pieces(monkeypatch, slices, (slices, 32, 32))
    bricks = ctl0.reconstruct(scan, **whole.settings)
    assert any("in bricks" in note for note in bricks.notes)
    assert ctl0.psnr(bricks.image, truth) > ctl0.psnr(whole.image, truth) - 0.2
    seams = np.s_[:, 30:34]
    assert np.std((bricks.image - truth)[seams]) < 1.05 * np.std((whole.image - truth)[seams])
    assert 0.5 < bricks.misfit < 1.5


@pytest.mark.parametrize(
    "method",
    [
        {"method": "sirt", "max_iterations": 30, "outliers": False},
        STEERED | {"method": "vmepiht", "model": "tethered", "l0": 1, "supersample": 1.5, "max_iterations": 3},
    ],
    ids=["sirt", "l0"],
)
def test_bricks_heed_a_region_and_a_mask_with_other_methods(method, monkeypatch):
    (scan, truth), roi = pebble("cone"), np.s_[20:26, 4:44, 20:40]
    in_pieces(monkeypatch, 24, (24, 32, 32))
    image = ctl0.reconstruct(scan, roi=roi, mask=truth > 0, **method).image
    assert not image[truth[roi] == 0].any()
    assert ctl0.psnr(image, truth[roi]) > 22


def test_the_search_on_a_brick_finds_about_the_same_weight(monkeypatch):
    scan, known = pebble("stack")[0], {"method": "tv", "coupling": 1, "supersample": 1, "ray_model": "joseph"}
    usual = ctl0.reconstruct(scan, **known).settings["lam"]
    monkeypatch.setattr(planner, "_SEARCH_VOXELS", 0)
    monkeypatch.setattr(samples, "_BRICK_SIDE", 32)
    assert usual != ctl0.reconstruct(scan, **known).settings["lam"] == pytest.approx(usual, rel=0.4)


FULL_SIZE = {
    "lab": (cone(1000, 1000, 1000, tilt_deg=0.5), 3e9),
    "few views": (cone(1000, 100, 1000), 3e9),
    "nikon": (cone(2000, 3142, 2000), 14e9),
    "beamline": (ctl0.ParallelBeam(angles_deg=np.arange(1800) / 10, bins=2560), 4e9),
}


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        *((name, {"method": "fbp"}) for name in FULL_SIZE),
        *((name, STEERED | {"image_domain": True}) for name in ("lab", "nikon", "beamline")),
        ("few views", STEERED),
        ("beamline", STEERED),
    ],
)
def test_full_size_scans_have_a_layout(name, settings):
    geometry, room = FULL_SIZE[name]
    footprint = unpacked(geometry, 2048)
    assert lay_out(footprint, settings, room).bytes <= room < memory_needed(footprint, settings)


def test_the_largest_slab_of_a_cone_is_not_the_outermost():
    footprint = unpacked(cone(1000, 100, 1000))
    each = [
        memory_needed(footprint.cut(slabs.cut_for(footprint, range(k, k + 8), STEERED)), STEERED)
        for k in range(0, 992, 8)
    ]
    assert each[0] < 0.8 * max(each)
    assert slabs.slab_memory(footprint, STEERED, 8) >= 0.97 * max(each)


@pytest.mark.parametrize(
    ("pieces", "settings", "room"),
    [
        ("fdk", {"method": "fbp"}, 2e6),
        ("tiles", STEERED | {"image_domain": True}, 9e6),
        ("slabs", STEERED | {"max_iterations": 2}, 2.2e7),
        ("bricks", STEERED | {"max_iterations": 2}, 2.2e7),
    ],
)
def test_a_slab_takes_no_more_than_its_layout_says(cone_file, tmp_path, monkeypatch, pieces, settings, room):
    solve, shares = jobs.Job.solve, []

    def measured(job, rows, advance):
        if not shares:
            solve(job, rows[:1])  # loads the kernels
        tracemalloc.start()
        slab = solve(job, rows, advance)
        shares.append(tracemalloc.get_traced_memory()[1] / job.layout.bytes)
        tracemalloc.stop()
        return slab

    monkeypatch.setattr(_checks, "TRIFLE", 0)
    monkeypatch.setattr(steps, "usual_room", lambda: room)
    monkeypatch.setattr(jobs.Job, "solve", measured)
    monkeypatch.setattr(layout, "_BRICK_SLABS", [16])
    monkeypatch.setattr(layout, "_LEAST_KEPT", int(pieces == "bricks"))
    monkeypatch.setattr(layout, "_SMALLEST_BRICK", 16)
    written = ctl0.reconstruct_file(cone_file, tmp_path / "a.npy", **READING, **settings)
    assert 0.3 < max(shares) <= 1
    assert any("in bricks" in note for note in written.notes) == (pieces == "bricks")
    assert ctl0.psnr(np.load(written.path), pebble("cone")[1]) > 14


def test_the_budget_bounds_what_is_free_and_is_named():
    with _checks.memory_budget(0.5):
        assert 0.15e9 < _checks.free_memory() < 0.5e9
        with pytest.raises(ValueError, match="within memory_gb"):
            _checks.require_memory("this", 1e9, "bin it")
    assert _checks.free_memory() > 0.5e9


@pytest.mark.parametrize("bad", [0, -1, "8", float("nan")])
def test_a_bad_budget_is_refused(cone_file, tmp_path, bad):
    with pytest.raises((ValueError, TypeError), match="memory_gb must"):
        ctl0.reconstruct_file(cone_file, tmp_path / "a.npy", memory_gb=bad, **READING)


@pytest.mark.parametrize(
    "settings", [{"method": "fbp"}, STEERED | {"image_domain": True}, STEERED], ids=["fdk", "tiles", "slabs"]
)
def test_a_dry_run_tells_the_plan_and_writes_nothing(cone_file, tmp_path, capsys, settings):
    planned = ctl0.reconstruct_file(cone_file, tmp_path / "a.npy", dry_run=True, **READING, **settings)
    assert list(tmp_path.iterdir()) == []
    plan, estimate = capsys.readouterr().out.splitlines()
    assert plan.startswith(f"plan: {settings['method']}")
    assert f"{planned.estimate['memory_gb']:.2f} GB of memory" in estimate
    assert planned.estimate["disk_gb"] == 4 * 48 * 64**2 / 1e9
    assert planned.estimate["seconds"] > 0


def test_a_dry_run_leaves_an_output_and_an_unfinished_run_alone(scan_path, tmp_path):
    (tmp_path / "a.npy.unfinished").mkdir()
    files = {tmp_path / "a.npy": b"old", tmp_path / "a.npy.unfinished/state.json": b"{}"}
    for path, content in files.items():
        path.write_bytes(content)
    command = "reconstruct", scan_path, "-o", tmp_path / "a.npy", "--dry-run", "--overwrite", "--memory-gb", "1"
    command += "--method", "tv", "--supersample", "1", "--coupling", "0"
    done = subprocess.run([sys.executable, "-m", "ctl0", *map(str, command)], capture_output=True, text=True)
    assert "would write" in done.stdout
    assert json.loads(done.stdout.split("settings: ")[1])["lam"] > 0
    assert {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()} == files


def test_a_log_gets_the_estimate_and_plain_lines_while_a_slab_is_at_work(cone_file, tmp_path, monkeypatch, capsys):
    told, say, solve = threading.Event(), reporting.Progress.say, jobs.Job.solve

    def listen(progress, line):
        say(progress, line)
        if line.startswith("reconstructing: 48 of 48 rows"):
            told.set()

    def slow(job, rows, advance):
        slab = solve(job, rows, advance)
        assert told.wait(60)
        return slab

    monkeypatch.setattr(steps, "_WORTH_AN_ESTIMATE", 0)
    monkeypatch.setattr(reporting, "_SECONDS_TO_A_LINE", 0.01)
    monkeypatch.setattr(reporting.Progress, "say", listen)
    monkeypatch.setattr(jobs.Job, "solve", slow)
    ctl0.reconstruct_file(cone_file, tmp_path / "a.npy", progress=True, method="fbp", **READING)
    log = capsys.readouterr().err
    assert "\r" not in log
    assert log.index("ctl0: estimate: ") < log.index("ctl0: reconstructing: ")


def test_slabs_side_by_side_give_the_same_volume(make_counts, write_scan, tmp_path, monkeypatch):
    path, volumes = write_scan(tmp_path / "scan.h5", make_counts(30)), []
    monkeypatch.setattr(jobs, "COUPLED_ROWS", 8)
    for threads in 1, 3:
        with limit_threads(threads):
            volumes.append(np.load(ctl0.reconstruct_file(path, tmp_path / f"{threads}.npy", **STEERED).path))
    np.testing.assert_array_equal(*volumes)
