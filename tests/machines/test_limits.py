"""Memory and cores follow the process's own cgroups and ulimit."""

import os
import subprocess
import sys
from types import SimpleNamespace

import numba
import pytest

import structmdp as sm
from mdp_core.runtime import jit, machine
from samples import sensor

MB, UNLIMITED = 10**6, 2**63 - 4096
JOB, TASK = "slurm/job_7", "slurm/job_7/step_0/task_0"
V2 = "30 25 0:26 / {}/v2 rw,nosuid shared:4 - cgroup2 cgroup2 rw"
V1 = """\
31 25 0:27 / {0}/memory rw - cgroup cgroup rw,memory
32 25 0:28 / {0}/cpu rw - cgroup cgroup rw,cpu,cpuacct
33 25 0:29 / {0}/cpuset rw - cgroup cgroup rw,cpuset"""

# In each, the tightest cgroup leaves 30 MB, and time for two and a half cores.
LAYOUTS = {
    "v2, under Slurm": (
        f"0::/{TASK}",
        V2,
        {
            "v2/slurm/memory.max": 900 * MB,
            "v2/slurm/memory.current": 500 * MB,
            "v2/slurm/job_8/memory.max": MB,
            f"v2/{JOB}/memory.max": 100 * MB,
            f"v2/{JOB}/memory.current": 95 * MB,
            f"v2/{JOB}/memory.stat": f"anon 1\ninactive_file {20 * MB}\nactive_file {5 * MB}",
            f"v2/{JOB}/cpu.max": "250000 100000",
            f"v2/{TASK}/memory.max": "max",
            f"v2/{TASK}/cpu.max": "max 100000",
        },
    ),
    "v1, under Slurm": (
        f"5:cpuset:/\n4:memory:/{TASK}\n3:cpu,cpuacct:/{TASK}\n0::/",
        f"{V1}\n{V2.format('{0}')}",
        {
            f"memory/{JOB}/memory.limit_in_bytes": 100 * MB,
            f"memory/{JOB}/memory.usage_in_bytes": 95 * MB,
            f"memory/{JOB}/memory.stat": f"inactive_file 0\ntotal_inactive_file {25 * MB}",
            f"memory/{TASK}/memory.limit_in_bytes": UNLIMITED,
            f"cpu/{JOB}/cpu.cfs_quota_us": 125_000,
            f"cpu/{JOB}/cpu.cfs_period_us": 50_000,
            f"cpu/{TASK}/cpu.cfs_quota_us": -1,
            f"cpu/{TASK}/cpu.cfs_period_us": 100_000,
        },
    ),
    "v1, a container that mounts its own part": (
        "4:memory:/pod/box/app\n3:cpu,cpuacct:/pod/box",
        V1.replace(" / ", " /pod/box "),
        {
            "memory/app/memory.limit_in_bytes": UNLIMITED,
            "memory/app/memory.usage_in_bytes": 10 * MB,
            "memory/app/memory.stat": f"hierarchical_memory_limit {40 * MB}",
            "cpu/cpu.cfs_quota_us": 250_000,
            "cpu/cpu.cfs_period_us": 100_000,
        },
    ),
    "v2, a container with its own namespace": (
        "0::/",
        V2,
        {"v2/memory.max": 40 * MB, "v2/memory.current": 10 * MB, "v2/cpu.max": "250000 100000"},
    ),
}


@pytest.fixture
def large_machine(tmp_path, monkeypatch):
    """64 cores and 1 TB, whose /proc/self is the folder returned."""
    monkeypatch.setattr(machine, "_PROCESS", tmp_path)
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(available=10**12))
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(64), raising=False)
    monkeypatch.setattr("loky.cpu_count", lambda: 64)
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", 64)
    monkeypatch.delenv("NUMBA_NUM_THREADS", raising=False)
    machine.usable_cores.cache_clear()
    yield tmp_path
    machine.usable_cores.cache_clear()


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_tightest_cgroup_above_the_process_counts(large_machine, layout):
    own, mounts, files = LAYOUTS[layout]
    tree = large_machine / "control groups"
    (large_machine / "cgroup").write_text(own + "\n", encoding="utf-8")
    mounts = mounts.format(tree.as_posix().replace(" ", r"\040"))
    (large_machine / "mountinfo").write_text(mounts + "\n", encoding="utf-8")
    for name, content in files.items():
        (tree / name).parent.mkdir(parents=True, exist_ok=True)
        (tree / name).write_text(f"{content}\n", encoding="utf-8")

    assert sm.Executor(workers=None).workers == jit.most_threads() == 3
    with pytest.raises(sm.TooLargeError, match="30 MB is available"):
        sm.Coupled([sensor(cap=100 + k) for k in range(3)]).flatten()


def test_a_system_without_cgroups_has_the_whole_machine(large_machine):
    assert sm.Executor(workers=None).workers == jit.most_threads() == 64
    assert machine.available_memory() > 100 * MB


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce ulimit")
@pytest.mark.parametrize(("kind", "used"), [("AS", "vms"), ("DATA", "data")])
def test_ulimit_counts(kind, used):
    script = f"""
import psutil, resource
from mdp_core.runtime.machine import available_memory
cap = psutil.Process().memory_info().{used} + 200_000_000
resource.setrlimit(resource.RLIMIT_{kind}, (cap, cap))
print(available_memory())
"""
    free = int(subprocess.check_output([sys.executable, "-c", script]))

    assert 150 * MB < free <= 200 * MB
