"""A container's or a batch job's limits, in folders laid out as Linux shows them."""

import math
import os

import pytest

from ctl0 import _cgroups, _checks
from ctl0._kernels.threads import thread_count

MB = 10**6
V2_MOUNT = "30 1 0:26 {root} {place}/v2 rw shared:4 - cgroup2 cgroup2 rw\n"
V1_MOUNTS = (
    "31 1 0:27 {root} {place}/cpu,cpuacct rw - cgroup cgroup rw,cpu,cpuacct\n"
    "32 1 0:28 {root} {place}/memory rw - cgroup cgroup rw,memory\n"
    "33 1 8:1 / / rw - ext4 /dev/sda1 rw\n"
)


@pytest.fixture
def lay_out(tmp_path, monkeypatch):
    def write(groups, mounts, files, root="/"):
        mountinfo = mounts.format(root=root, place=f"{tmp_path}/c\\040g")
        for name, text in (files | {"../cgroup": groups, "../mountinfo": mountinfo}).items():
            (path := tmp_path / "c g" / name).parent.mkdir(parents=True, exist_ok=True)
            path.write_text(f"{text}".rstrip() + "\n")

    monkeypatch.setattr(_cgroups, "PROCESS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)), raising=False)
    monkeypatch.delenv("CTL0_NUM_THREADS", raising=False)
    _cgroups.cpu_quota.cache_clear()
    yield write
    _cgroups.cpu_quota.cache_clear()


def test_the_tightest_of_nested_groups_counts(lay_out):
    files = {
        "v2/slurm/cpu.max": "800000 100000",
        "v2/slurm/job/cpu.max": "250000 100000",
        "v2/slurm/job/step/cpu.max": "max 100000",
        "v2/slurm/other/cpu.max": "50000 100000",
        "v2/slurm/job/memory.max": 500 * MB,
        "v2/slurm/job/memory.high": 400 * MB,
        "v2/slurm/job/memory.current": 390 * MB,
        "v2/slurm/job/memory.stat": f"anon {90 * MB}\ninactive_file {200 * MB}\nactive_file {100 * MB}",
        "v2/slurm/job/step/memory.max": "max",
    }
    lay_out("0::/slurm/job/step", V2_MOUNT, files)
    assert (thread_count(), _cgroups.memory_left(0)) == (3, 310 * MB)
    if os.uname().sysname == "Linux":
        with pytest.raises(ValueError, match=r"0\.50 GB of memory, and 0\.31 GB is free"):
            _checks.require_memory("a job", 500 * MB, "bin it")


@pytest.mark.parametrize(("root", "inside"), [("/", "docker/abc/"), ("/docker/abc", ""), ("/elsewhere", "")])
def test_version_1_on_a_host_and_in_a_container(lay_out, root, inside):
    files = {
        f"cpu,cpuacct/{inside}cpu.cfs_quota_us": 20_000,
        f"cpu,cpuacct/{inside}cpu.cfs_period_us": 50_000,
        f"memory/{inside}memory.limit_in_bytes": 300 * MB,
        f"memory/{inside}memory.usage_in_bytes": 120 * MB,
        f"memory/{inside}memory.stat": f"inactive_file {5 * MB}\ntotal_inactive_file {20 * MB}",
    }
    lay_out("4:memory:/docker/abc\n2:cpu,cpuacct:/docker/abc\n0::/", V1_MOUNTS + V2_MOUNT, files, root)
    assert (thread_count(), _cgroups.memory_left(0)) == (1, 200 * MB)


def test_a_limit_above_what_a_container_sees_counts(lay_out):
    files = {"memory/memory.limit_in_bytes": 2**63 - 4096, "memory/memory.stat": f"hierarchical_memory_limit {MB}"}
    lay_out("4:memory:/", V1_MOUNTS, files)
    assert _cgroups.memory_left(1000) == MB - 1000


def test_without_limits_the_machine_counts(lay_out):
    assert _cgroups.memory_left(0) == math.inf
    lay_out("2:cpu:/", V1_MOUNTS, {"cpu,cpuacct/cpu.cfs_quota_us": -1, "cpu,cpuacct/cpu.cfs_period_us": 100_000})
    assert (thread_count(), _cgroups.memory_left(0)) == (64, math.inf)
