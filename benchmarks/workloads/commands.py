"""Whole commands, from the shell's start to their exit, with numba's cache warm."""

import json
import subprocess
import sys
from pathlib import Path

from benchmarks.case import OURS, Case, Clock, Goal


def run(arguments: list[str], clock: Clock) -> float:
    command = [str(Path(sys.executable).with_name("structmdp")), *arguments]
    printed = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    return json.loads(printed)["gain"] if "--json" in arguments else printed.count("Usage")


def _case(line: str, seconds: float, answer: float) -> Case:
    goals = [Goal("total", "at most", seconds)]
    return Case(f"`structmdp {line}`", lambda warm_up: line.split(), {OURS: run}, goals, answer)


CASES = [
    _case("--help", 0.3, 1),
    _case("solve tests/data/cases/periodic.csv --json", 1.5, 10 / 3),
    _case("solve costly-channels --json", 1.5, 18.079051),
    _case("solve costly-channels --set users=4 --json", 2, 26.719798),
]
