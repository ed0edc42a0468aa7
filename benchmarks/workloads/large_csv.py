"""A CSV model of 5 million rows, read and solved, beside one of a tenth the size."""

import time
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import psutil

import structmdp as sm
from benchmarks.case import OURS, Case, Clock, Goal

GAIN, ACTIONS, SUCCESSORS = 2.5, 4, 5
_BLOCK = 10_000  # states written at a time


def write(path: Path, rows: int) -> Path:
    """A random model with full-length floats, whose costs are made to give it the gain `GAIN`."""
    rng, n = np.random.default_rng(0), rows // (ACTIONS * SUCCESSORS)
    bias = rng.random(n)
    with path.open("w") as file:
        file.write("state,action,next_state,probability,cost\n")
        for block in np.array_split(np.arange(n), max(n // _BLOCK, 1)):
            shape = (block.size, ACTIONS, SUCCESSORS)
            state, action = block[:, None, None], np.arange(ACTIONS)[:, None]
            target, chance = rng.integers(n, size=shape), rng.dirichlet([1] * SUCCESSORS, shape[:2])
            loss = rng.random((*shape[:2], 1)) * (action != state % ACTIONS)
            cost = GAIN + bias[state] - bias[target] + loss
            columns = np.broadcast_arrays(state, action, target, chance, cost)
            lines = zip(*(column.ravel().tolist() for column in columns), strict=True)
            file.writelines(f"s{s},a{a},s{t},{p!r},{c!r}\n" for s, a, t, p, c in lines)
    return path


def describe(warm_up: bool) -> Any:
    folder, rows = TemporaryDirectory(), 50_000 if warm_up else 5_000_000
    return folder, [write(Path(folder.name, f"{n}.csv"), n) for n in (rows // 10, rows)]


def measured(path: Path, clock: Clock) -> tuple[float, float, float]:
    """The gain, the seconds taken, and the megabytes at the peak beyond those held before."""
    Path("/proc/self/clear_refs").write_text("5")
    before, clock.began = psutil.Process().memory_info().rss, time.perf_counter()
    model = sm.read_model(path)
    clock.built()
    gain = sm.solve(model).gain
    peak = Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]
    return gain, time.perf_counter() - clock.began, (int(peak) * 1024 - before) / 1e6


def ours(description: Any, clock: Clock) -> list[float]:
    tenth, whole = (measured(path, clock) for path in description[1])
    clock.notes |= {"seconds for a tenth": tenth[1], "MB for a tenth": tenth[2]}
    clock.notes |= {
        "time growth": whole[1] / tenth[1],
        "memory growth": whole[2] / max(tenth[2], 1),
    }
    return [tenth[0], whole[0]]


CASES = [
    Case(
        "CSV of 5 million rows",
        describe,
        {OURS: ours},
        goals=[Goal("time growth", "at most", 12), Goal("memory growth", "at most", 12)],
        answer=[GAIN, GAIN],
        seconds=240,
        gigabytes=6,
    )
]
