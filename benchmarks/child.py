"""Run one entry in this process, under a cap on memory, and write what was measured."""

import gc
import importlib
import json
import re
import resource
import sys
import time
from pathlib import Path

import numpy as np

from benchmarks.case import Clock

_REPEAT_SECONDS = 4.0
_REPEATS = 7


def _megabytes(field: str) -> float:
    found = re.search(rf"{field}:\s*(\d+) kB", Path("/proc/self/status").read_text())
    return int(found[1]) * 1024 / 1e6 if found else float("nan")


def main(workload: str, number: str, name: str, result: str) -> None:
    case = importlib.import_module(f"benchmarks.workloads.{workload}").CASES[int(number)]
    cap, allowed = int(case.gigabytes * 1e9), resource.getrlimit(resource.RLIMIT_AS)[1]
    cap = cap if allowed == resource.RLIM_INFINITY else min(cap, allowed)
    resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
    entry = case.entries[name]
    entry(case.describe(True), Clock())
    description = case.describe(False)
    gc.collect()
    Path("/proc/self/clear_refs").write_text("5")  # the peak counts from here
    before, runs = _megabytes("VmRSS"), []
    while len(runs) < _REPEATS and sum(run["total"] for run in runs) < _REPEAT_SECONDS:
        clock = Clock()
        answer = entry(description, clock)
        ended = time.perf_counter()
        answer = answer() if callable(answer) else answer
        times = {"total": ended - clock.began, "solve": ended - clock.solve_began}
        runs.append(times | {"notes": clock.notes})
        if len(runs) == 1:
            memory = {"peak": _megabytes("VmHWM"), "memory": _megabytes("VmHWM") - before}
    median = sorted(runs, key=lambda run: run["total"])[(len(runs) - 1) // 2]
    numbers = np.asarray(answer, dtype=float).reshape(-1).tolist()
    Path(result).write_text(json.dumps(median | memory | {"answer": numbers}))


if __name__ == "__main__":
    main(*sys.argv[1:])
