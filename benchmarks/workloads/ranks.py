"""Seven users of `costly-channels` on 1 to 4 MPI ranks, beside two threads of one process.

An entry launches a job, and reads its solve's time and each rank's peak memory.
"""

import json
import os
import resource
import shutil
import subprocess
import sys
import time
from functools import partial
from pathlib import Path
from typing import Any

import structmdp as sm
from benchmarks import peers
from benchmarks.case import OURS, Case, Clock, Goal
from benchmarks.workloads.coupled import users


def _job(count: int, ranks: int) -> None:
    """Without `ranks`, one process and its threads."""
    family, mpi = sm.builtin("costly-channels"), bool(ranks)
    sm.solve(family(**users(5, False)), tol=peers.TOL, mpi=mpi)  # loads the kernels
    began = time.perf_counter()
    solution = sm.solve(family(**users(count, False)), tol=peers.TOL, mpi=mpi)
    seconds, peaks = time.perf_counter() - began, [resource.getrusage(resource.RUSAGE_SELF)[2]]
    if mpi:
        from mpi4py import MPI

        peaks = MPI.COMM_WORLD.gather(peaks[0])
    if peaks:
        sent = solution.details().get("bytes_per_sweep", 0)
        print(json.dumps([solution.gain, seconds, max(peaks) * 1024 / 1e6, sent / 1e6]))


def launched(ranks: int, count: int, clock: Clock) -> float:
    beside = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    launcher: list[Any] = [shutil.which("mpiexec", path=beside), "-n", ranks] if ranks else []
    command = [*launcher, sys.executable, "-m", __name__, count, ranks]
    environment = os.environ | {"NUMBA_NUM_THREADS": "1" if ranks else "2"}
    gain, seconds, peak, sent = json.loads(
        subprocess.check_output(list(map(str, command)), env=environment)
    )
    clock.notes |= {"seconds to solve": seconds, "MB in a process": peak, "MB sent a sweep": sent}
    return gain


def _users(warm_up: bool) -> int:
    return 3 if warm_up else 7


CASES = [
    Case(
        "seven users, two ranks beside two threads",
        _users,
        {OURS: partial(launched, 2), "two threads": partial(launched, 0)},
        [Goal("MB in a process", "ratio", 1 / 0.65), Goal("seconds to solve", "ratio", 1 / 1.3)],
    ),
    Case(
        "seven users on 1 to 4 ranks, to the last bit",
        _users,
        {OURS if n == 1 else f"{n} ranks": partial(launched, n) for n in (1, 2, 3, 4)},
        tol=0,
    ),
]

if __name__ == "__main__":
    _job(*map(int, sys.argv[1:]))
