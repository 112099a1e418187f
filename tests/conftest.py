import gc
import os
import signal
from pathlib import Path

import pytest
from hypothesis import settings

os.environ.setdefault("MPLBACKEND", "agg")
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each interpreter that a test starts compiles all the source
signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job ignores Ctrl-C
if "PYTEST_XDIST_WORKER" in os.environ:  # the workers fill the cores; tests of threads ask for their own
    os.environ.update(CTL0_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
gc.set_threshold(50_000)  # with so many libraries loaded, the usual threshold costs 7% of the time

# No deadline: the first example of a test may compile a kernel.
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=16, database=None)
settings.load_profile("seeded")

SHARED = Path(os.environ.get("CTL0_SHARED") or Path(__file__).resolve().parents[2] / "shared").absolute()


def _shared_folder(name):
    if not (SHARED / name).is_dir():
        pytest.skip(f"needs the public files in {SHARED / name}, which is absent; CTL0_SHARED names another place")
    return SHARED / name


@pytest.fixture(scope="session")
def public_data():
    return _shared_folder("data")


@pytest.fixture(scope="session")
def faulty_scans():
    return _shared_folder("faults")


@pytest.fixture(scope="session")
def quality_cases():
    return _shared_folder("quality")
