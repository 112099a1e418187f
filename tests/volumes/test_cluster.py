import logging
import os
import shutil
import signal
import socket
import subprocess
import sys

import h5py
import pytest

import ctl0
from ctl0.pipeline.files import cluster
from ctl0.pipeline.files.jobs import Job
from ctl0.pipeline.reading.scan_file import ScanFile
from ctl0.writers.output import Output

distributed = pytest.importorskip("distributed")

TV = {"method": "tv", "center": 15.5, "lam": 1, "max_iterations": 5, "supersample": 1, "stripes": False}
TV["coupling"] = 0  # for slabs of four rows; test_tied_rows.py has the others


def pixels(written):
    with h5py.File(written.path) as file:
        return file["image"][()].tobytes()


def start_cluster(**options):
    return distributed.LocalCluster(
        host="127.0.0.1",
        threads_per_worker=1,
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        silence_logs=logging.CRITICAL,
        **options,
    )


def impatient():
    import dask

    return dask.config.set({"distributed.comm.timeouts.connect": "1s"})


@pytest.fixture(scope="module")
def client():
    with start_cluster(n_workers=2) as processes, distributed.Client(processes, set_as_default=False) as client:
        yield client


@pytest.fixture(scope="module")
def long_scan(tmp_path_factory, make_counts, write_scan):
    """A scan of 12 slabs with one dead value, and the volume that this machine makes of it."""
    folder, counts = tmp_path_factory.mktemp("long"), make_counts(48)
    counts[3, 30, 7] = 0
    path = write_scan(folder / "scan.h5", counts, chunks=(1, 48, 32), compression="gzip")
    with pytest.warns(ctl0.DataWarning):
        return path, pixels(ctl0.reconstruct_file(path, folder / "local.h5", **TV))


def after_each_slab(monkeypatch, action):
    write, count = Output.write, iter(range(1, 99))

    def watched(*arguments):
        clipped = write(*arguments)
        action(next(count))
        return clipped

    monkeypatch.setattr(Output, "write", watched)


@pytest.mark.filterwarnings("ignore::ctl0.DataWarning")
def test_an_address_goes_on_from_a_local_run(tmp_path, monkeypatch, client, long_scan):
    shutil.copy(long_scan[0], tmp_path)
    monkeypatch.chdir(tmp_path)  # the workers have another working folder
    after_each_slab(monkeypatch, lambda slab: slab == 3 and signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        ctl0.reconstruct_file("scan.h5", "a.h5", **TV)
    monkeypatch.setattr(ScanFile, "read", lambda *_: pytest.fail("the client read rows"))
    written = ctl0.reconstruct_file("scan.h5", "a.h5", scheduler=client.scheduler.address, **TV)
    assert (written.resumed_rows, pixels(written)) == (8, long_scan[1])


def test_a_killed_worker_changes_nothing(tmp_path, monkeypatch, client, long_scan):
    victim, held = min(client.run(os.getpid).values()), []

    def watch(slab):
        held.append(len(client.futures))
        if slab == 2:
            os.kill(victim, signal.SIGKILL)

    after_each_slab(monkeypatch, watch)
    with pytest.warns(ctl0.DataWarning, match="rows 28:32: masked 1 of"):  # given on a worker
        written = ctl0.reconstruct_file(long_scan[0], tmp_path / "a.h5", scheduler=client, **TV)
    assert pixels(written) == long_scan[1]
    assert len(held) == 12
    assert 0 < max(held) <= 4
    assert client.status == "running"
    assert victim not in client.run(os.getpid).values()


def test_a_worker_with_another_version_is_refused(tmp_path, monkeypatch, client, scan_path):
    monkeypatch.setattr(cluster, "__version__", "0.0.1")
    with pytest.raises(ValueError, match=r"this run 0\.0\.1"):
        ctl0.reconstruct_file(scan_path, tmp_path / "a.h5", scheduler=client, **TV)


def test_a_worker_that_cannot_import_ctl0_gives_one_line(tmp_path, client, scan_path):
    def hide():
        import sys

        sys.hidden = {name: sys.modules.pop(name) for name in list(sys.modules) if name.split(".")[0] == "ctl0"}
        sys.modules["ctl0"] = None

    def restore():
        import sys

        del sys.modules["ctl0"]
        sys.modules.update(sys.hidden)

    client.run(hide)
    try:
        with pytest.raises(ModuleNotFoundError, match=r"a Dask worker cannot import ctl0 .*install it for"):
            ctl0.reconstruct_file(scan_path, tmp_path / "a.h5", scheduler=client, **TV)
    finally:
        client.run(restore)


def test_a_scheduler_needs_no_ctl0_to_unpickle_the_work():
    code = "import pickle, sys; sys.modules['ctl0'] = None; print(pickle.load(sys.stdin.buffer).__name__)"
    task = distributed.protocol.pickle.dumps(cluster._task(Job(None, None, None)))
    assert subprocess.run([sys.executable, "-c", code], input=task, capture_output=True).stdout.strip() == b"slab"


@pytest.mark.filterwarnings("ignore::ctl0.DataWarning")
def test_a_lost_scheduler_keeps_the_finished_rows(tmp_path, monkeypatch, long_scan):
    with start_cluster(n_workers=1, processes=False, protocol="tcp://") as threads, impatient():
        after_each_slab(monkeypatch, lambda slab: slab == 2 and threads.close())
        with pytest.raises(ConnectionError, match="scheduler was lost"):
            ctl0.reconstruct_file(long_scan[0], tmp_path / "a.h5", scheduler=threads.scheduler_address, **TV)
    written = ctl0.reconstruct_file(long_scan[0], tmp_path / "a.h5", **TV)
    assert written.resumed_rows >= 8
    assert pixels(written) == long_scan[1]


def test_no_scheduler_at_the_address(tmp_path, scan_path):
    with socket.socket() as ours, impatient():
        ours.bind(("127.0.0.1", 0))  # held, and not listening
        with pytest.raises(ConnectionError, match="no Dask scheduler answers"):
            ctl0.reconstruct_file(scan_path, tmp_path / "a.h5", scheduler=f"127.0.0.1:{ours.getsockname()[1]}")
    assert not any(tmp_path.iterdir())
