"""The limits that a container or a batch system sets through Linux's control groups, of version 1 or 2.

Groups are nested folders, and the limit of each holds for all below it. Without any, the limits are infinite.
"""

import functools
import math
import re
from pathlib import Path, PurePosixPath

PROCESS = Path("/proc/self")


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""


def _number(text: str) -> float:
    """No limit is written as ``max`` or as −1."""
    return int(text) if text.strip().isdecimal() else math.inf


def _unescaped(path: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), path)


def _groups(controller: str) -> list[Path]:
    """Return the folders of this process's group and of those above it."""
    own: dict[str, PurePosixPath] = {}  # by controller; version 2 has one group for all, and names none
    for line in _text(PROCESS / "cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        own |= dict.fromkeys(controllers.split(","), PurePosixPath(group))
    folders = []
    for line in _text(PROCESS / "mountinfo").splitlines():
        mount, _, system = (part.split(" ") for part in line.partition(" - "))
        is_ours = system[0] == "cgroup2" or (system[0] == "cgroup" and controller in system[-1].split(","))
        if is_ours and (path := own.get("" if system[0] == "cgroup2" else controller)):
            # A container may see only its own part of the tree, and still be told the host's path.
            root, place = map(_unescaped, mount[3:5])
            is_inside = path.is_relative_to(root) and ".." not in path.parts
            below = path.relative_to(root) if is_inside else PurePosixPath()
            folders += [Path(place, step) for step in (below, *below.parents)]
    return folders


@functools.cache  # every kernel call asks
def cpu_quota() -> float:
    """How many CPUs' worth of time this process may use."""
    shares = [math.inf]
    for group in _groups("cpu"):
        times = _text(group / "cpu.max").split() or [_text(group / f"cpu.cfs_{k}_us") for k in ("quota", "period")]
        quota, period = _number(times[0]), _number(times[-1])
        if quota < math.inf and 0 < period < math.inf:
            shares.append(quota / period)
    return min(shares)


def memory_left(own_bytes: int) -> float:
    """Bytes left under the tightest limit. `own_bytes` stand in where a group does not tell what it uses."""
    room = [math.inf]
    for group in _groups("memory"):
        counts = dict(re.findall(r"^(\w+) (\d+)$", _text(group / "memory.stat"), re.MULTILINE))
        limits = [_text(group / name) for name in ("memory.max", "memory.high", "memory.limit_in_bytes")]
        limit = min(map(_number, [*limits, counts.get("hierarchical_memory_limit", "")]))
        used = _text(group / "memory.current") or _text(group / "memory.usage_in_bytes")
        # Files that were read count as used, but the system gives that memory back when it is needed.
        cached = sum(int(counts.get(f"total_{k}", counts.get(k, 0))) for k in ("active_file", "inactive_file"))
        room.append(limit - (max(int(used) - cached, 0) if used else own_bytes))
    return min(room)
