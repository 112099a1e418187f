"""Bricks, tiles and a helix's slabs on Dask: the same pieces as on this machine, and a stopped run goes on."""

import logging
import signal

import numpy as np
import pytest

import ctl0
from ctl0 import _checks
from ctl0.pipeline import layout
from ctl0.pipeline.files import cluster, steps
from ctl0.writers.output import Output

distributed = pytest.importorskip("distributed")

CONE = {"source_to_axis": 110, "source_to_detector": 220, "bin_size": 2}
OPTIONS = CONE | {"arc_deg": 360, "beam": "cone", "kind": "line-integrals", "center": 19.5, "tilt_deg": 0}
OPTIONS |= {"stripes": False, "align": False, "outliers": False, "supersample": 1, "max_iterations": 6}
OPTIONS |= {"method": "steered", "lam": 1, "edge": 0.03, "window": 1.1, "blur": 0, "coupling": 1}


@pytest.fixture(scope="module")
def client():
    quiet = {"dashboard_address": None, "silence_logs": logging.CRITICAL}
    quiet["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(2, 1, processes=False, host="127.0.0.1", protocol="tcp://", **quiet) as workers,
        distributed.Client(workers, set_as_default=False) as client,
    ):
        yield client


@pytest.mark.parametrize(("pieces", "room"), [("bricks", 1.2e7), ("tiles", 9e6)])
def test_a_cluster_goes_on_to_the_volume_that_this_machine_gives(tmp_path, monkeypatch, client, pieces, room):
    geometry = ctl0.ConeBeam(angles_deg=np.arange(45) * 8, bins=40, rows=32, **CONE)
    np.save(
        scan := tmp_path / "scan.npy", ctl0.add_gaussian_noise(ctl0.phantom_sinogram("pebble", geometry), 0.02)
    )
    options, layouts, lay_out = OPTIONS | {"image_domain": pieces == "tiles"}, [], steps.file_layout
    monkeypatch.setattr(_checks, "TRIFLE", 0)
    monkeypatch.setattr(layout, "_LEAST_KEPT", 2)
    monkeypatch.setattr(layout, "_SMALLEST_BRICK", 16)
    monkeypatch.setattr(layout, "_TILES", [(8, 20)])
    monkeypatch.setattr(steps, "usual_room", lambda: room)
    monkeypatch.setattr(cluster, "memory_for_a_thread", lambda _: room)
    monkeypatch.setattr(steps, "file_layout", lambda *given: layouts.append(lay_out(*given[:4], 8)) or layouts[-1])
    here = np.load(ctl0.reconstruct_file(scan, tmp_path / "here.npy", **options).path)

    write, written = Output.write, []

    def stop_at_the_third(*arguments):
        written.append(None)
        if len(written) == 3:
            signal.raise_signal(signal.SIGINT)
        return write(*arguments)

    monkeypatch.setattr(Output, "write", stop_at_the_third)
    with pytest.raises(KeyboardInterrupt):
        ctl0.reconstruct_file(scan, tmp_path / "there.npy", scheduler=client, **options)
    there = ctl0.reconstruct_file(scan, tmp_path / "there.npy", scheduler=client, **options)
    assert all(0 < each.piece[-1] < 40 for each in layouts)
    assert there.resumed_rows == 16
    assert any("in bricks" in note for note in there.notes) == (pieces == "bricks")
    np.testing.assert_array_equal(np.load(there.path), here)
    assert ctl0.psnr(here, ctl0.phantom("pebble", 40, supersample=2, slices=32)) > 22


def test_a_cluster_gives_the_helix_that_this_machine_gives(tmp_path, monkeypatch, client):
    helix = ctl0.VectorBeam.helical(pitch=9, angles_deg=np.arange(0, 1440, 19), rows=10, bins=24, **CONE)
    np.save(scan := tmp_path / "scan.npy", ctl0.phantom_sinogram("pebble", helix))
    monkeypatch.setattr(steps, "file_layout", lambda *_: layout.Layout(16, 10**6))
    options = {"vectors": helix.vectors, "kind": "line-integrals", "method": "tv", "lam": 0.5, "supersample": 1}
    here, there = (
        np.load(ctl0.reconstruct_file(scan, tmp_path / f"{name}.npy", scheduler=scheduler, **options).path)
        for name, scheduler in (("here", None), ("there", client))
    )
    assert len(here) > 32
    np.testing.assert_array_equal(there, here)
    assert ctl0.psnr(here, ctl0.phantom("pebble", 24, supersample=2, slices=len(here))) > 22
