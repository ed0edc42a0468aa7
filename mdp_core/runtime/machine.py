"""The memory and cores that this process may use: the machine's, less what cgroups and ulimit deny.

A batch system such as Slurm puts the limit on a job's cgroup and the process in one below it, so
every cgroup from the process's own up to the root counts.
"""

import functools
import math
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

_PROCESS = Path("/proc/self")
_MEMORY_FILES = (  # the limit, the use, and what starts a subtree's totals in memory.stat
    ("memory.max", "memory.current", ""),  # cgroup v2
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),  # cgroup v1
)
_QUOTA_FILES = (("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us"))  # v2, v1


def available_memory() -> int:
    """Bytes that this process can still take."""
    import psutil

    free = [psutil.virtual_memory().available, *_cgroup_room()]
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        taken = process.memory_info()
        for kind, used in ((psutil.RLIMIT_AS, taken.vms), (psutil.RLIMIT_DATA, taken.data)):
            if (cap := process.rlimit(kind)[0]) > 0:
                free.append(cap - used)
    return max(min(free), 0)


@functools.cache
def usable_cores() -> int:
    """The cores that this process may run on, or as many as its quota of processor time fills."""
    has_affinity = hasattr(os, "sched_getaffinity")
    cores = [len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1]
    for folder in _cgroups("cpu"):
        for names in _QUOTA_FILES:
            with suppress(ValueError):  # no such file, or "max"
                quota, period = map(int, " ".join(_read(folder / name) for name in names).split())
                if quota > 0:
                    cores.append(math.ceil(quota / period))
    return min(cores)


def _cgroup_room() -> Iterator[int]:
    for folder in _cgroups("memory"):
        for limit_file, use_file, prefix in _MEMORY_FILES:
            if not (limit := _read(folder / limit_file)).isdigit():
                continue
            stat = dict(re.findall(r"(\w+) (\d+)", _read(folder / "memory.stat")))
            # Cached files count as used, but the kernel drops them before it kills anything.
            cached = sum(int(stat.get(f"{prefix}{age}_file", 0)) for age in ("active", "inactive"))
            # In v1 this shows the limits of cgroups above those that are mounted.
            least = min(int(limit), int(stat.get("hierarchical_memory_limit", limit)))
            yield least - max(int(_read(folder / use_file) or 0) - cached, 0)


def _cgroups(controller: str) -> Iterator[Path]:
    """The folders of this process's cgroup and of those above it, in v1 and v2."""
    own = {
        name: PurePosixPath(path)
        for names, path in re.findall(r"^\d+:(.*?):(.*)$", _read(_PROCESS / "cgroup"), re.M)
        for name in names.split(",")  # v2 has one tree for all controllers, and no name
    }
    mounts = r"^(?:\S+ ){3}(\S+) (\S+) .* - (cgroup2?) \S+ (\S+)$"
    for root, point, version, options in re.findall(mounts, _read(_PROCESS / "mountinfo"), re.M):
        name = "" if version == "cgroup2" else controller
        if name not in own or (name and name not in options.split(",")):
            continue
        root, below = _unescaped(root), PurePosixPath()
        if own[name].is_relative_to(root):  # a container mounts only its own part of the tree
            below = own[name].relative_to(root)
        yield from (Path(_unescaped(point), part) for part in (below, *below.parents))


def _unescaped(path: str) -> str:
    """mountinfo writes spaces and backslashes in octal."""
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), path)


def _read(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes()).strip()
    except OSError:
        return ""
