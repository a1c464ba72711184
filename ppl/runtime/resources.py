"""The cores and the memory that this process may use, which a container or a batch system may limit.

The files are those of the Linux kernel's control groups (cgroups), versions 1 and 2. A group is bound by the
limits of all its ancestors. A file that is absent or unreadable sets no limit.
"""

import functools
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

PROCESS = Path("/proc/self")
# What Slurm gave the task, or else the job. Not every site enforces it.
SLURM_CORES = ("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE")
# The entries of memory.stat that the kernel frees on demand. Shared memory is not among them.
RECLAIMABLE_V1 = ["total_active_file", "total_inactive_file"]
RECLAIMABLE_V2 = ["active_file", "inactive_file", "slab_reclaimable"]


def _read(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""


def _number(text: str, default: float) -> float:
    """Parse a count. The default stands for "max", for -1, and for anything else that is not one."""
    return float(text) if re.fullmatch(r"\s*[0-9]+\s*", text, re.ASCII) else default


def _unescaped(field: str) -> str:
    """Decode a mount's path, in which the kernel writes a space as an octal escape."""
    return re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), field)


def _groups(process: Path, controller: str) -> Iterator[Path]:
    """The folders of the process's own cgroup and of its visible ancestors, under either version."""
    entries = re.findall(r"^[0-9]+:([^:\n]*):(.*)$", _read(process / "cgroup"), re.MULTILINE)
    own = {name: PurePosixPath(path) for names, path in entries for name in names.split(",")}
    mounts = r"^\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2?) \S* (\S+)$"
    for root, point, kind, options in re.findall(mounts, _read(process / "mountinfo"), re.MULTILINE):
        group = own.get("" if kind == "cgroup2" else controller)
        if group is None or (kind == "cgroup" and controller not in options.split(",")):
            continue
        # A container may see only a subtree, and a namespace may hide the way to its own group.
        top = _unescaped(root)
        below = group.relative_to(top).parts if group.is_relative_to(top) and ".." not in group.parts else ()
        yield from (Path(_unescaped(point), *below[:depth]) for depth in range(len(below) + 1))


def _cpu_quota(group: Path) -> float:
    quota, _, period = _read(group / "cpu.max").partition(" ")
    if not quota:
        quota, period = _read(group / "cpu.cfs_quota_us"), _read(group / "cpu.cfs_period_us")
    microseconds = _number(period, 0)
    return _number(quota, math.inf) / microseconds if microseconds else math.inf


@functools.cache
def _tightest_cpu_quota(process: Path) -> float:
    """The least quota among the cgroups. It is cached, since a filter may be called thousands of times a second."""
    return min(map(_cpu_quota, _groups(process, "cpu")), default=math.inf)


def _allowed_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    import psutil

    # Windows has an affinity that only psutil reads, and macOS has none.
    affinity: list[int] = getattr(psutil.Process(), "cpu_affinity", list)()
    return len(affinity) or os.cpu_count() or 1


def cpu_limit() -> float:
    """How many cores this process can keep busy. A quota may make it a fraction."""
    granted = next(filter(None, (_number(os.environ.get(name, ""), 0) for name in SLURM_CORES)), math.inf)
    return min(_allowed_cores(), granted, _tightest_cpu_quota(PROCESS))


def available_cores() -> int:
    """The number of threads that it takes to use all of `cpu_limit`."""
    return max(1, math.ceil(cpu_limit()))


def _free_bytes(group: Path) -> float:
    statistics = dict(re.findall(r"^(\w+) (\S+)$", _read(group / "memory.stat"), re.MULTILINE))
    if limit := _read(group / "memory.max"):
        limits, usage, reclaimable = [limit], _read(group / "memory.current"), RECLAIMABLE_V2
    else:
        # Version 1 also tells the tightest limit among the ancestors that a container cannot see.
        limits = [_read(group / "memory.limit_in_bytes"), statistics.get("hierarchical_memory_limit", "")]
        usage, reclaimable = _read(group / "memory.usage_in_bytes"), RECLAIMABLE_V1
    used = _number(usage, 0) - sum(_number(statistics.get(name, ""), 0) for name in reclaimable)
    return max(0.0, min(_number(text, math.inf) for text in limits) - max(0.0, used))


def available_bytes() -> float:
    """The free memory of the machine, or of the cgroup around this process that has the least."""
    import psutil

    return min([float(psutil.virtual_memory().available), *map(_free_bytes, _groups(PROCESS, "memory"))])
