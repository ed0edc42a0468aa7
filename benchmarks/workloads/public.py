"""Public PRISM and JANI files of 10⁵ states or more, as whole commands from file to answer.

The folder that `--public` names holds the files, and `expected.json`: a list of `file`,
`constants`, `query`, `value` and `states`.
"""

import json
import os
import subprocess
import sys
import time
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.case import OURS, PUBLIC_FOLDER, Case, Clock, Goal
from benchmarks.peers import TOL

_SOLVING = "solving, s"
# Policy iteration, the LP, the sound iterations and the other linear solvers were all slower.
_METHODS = ("DEFAULT", "VALUE_ITERATION", "OPTIMISTIC_VALUE_ITERATION", "TOPOLOGICAL")


class Query(NamedTuple):
    file: str
    constants: str
    query: str
    value: float
    states: int

    @property
    def path(self) -> str:
        return str(Path(os.environ[PUBLIC_FOLDER], self.file))


def _printed(*command: Any) -> Any:
    done = subprocess.run(command, check=True, capture_output=True, text=True)
    return json.loads(done.stdout[f"\n{done.stdout}".index("\n{") :])  # Storm's log comes first


@cache
def _our_solving(asked: Query) -> float:
    """The seconds from Storm's arrays to the answer, once the kernels are loaded."""
    from mdp_core.io.prism_jani.storm import expanded
    from mdp_core.io.queries.query_model import query_model
    from mdp_core.io.queries.solving import bounds

    constants = dict(item.split("=") for item in asked.constants.split(",") if item)
    with expanded(asked.path, constants, asked.query) as built:
        model, times = query_model(built, False), [0.0]
    while len(times) < 4 and sum(times) < 1:
        began = time.perf_counter()
        bounds(model, asked.file, TOL)
        times.append(time.perf_counter() - began)
    return times[-1]


def ours(asked: Query | None, clock: Clock) -> Any:
    if asked is None:
        return 0
    settings = [word for item in asked.constants.split(",") if item for word in ("--set", item)]
    program = Path(sys.executable).with_name("structmdp")
    flags = "--query", asked.query, "--tol", str(TOL), "--json"
    value = _printed(program, "solve", asked.path, *settings, *flags)["value"]

    def with_solving() -> float:
        clock.notes[_SOLVING] = _our_solving(asked)
        return value

    return with_solving


def _storm(asked: Query, *methods: str) -> dict[str, list[float]]:
    script = Path(__file__).parent.with_name("storm_command.py")
    return _printed(
        sys.executable, "-P", script, asked.path, asked.constants, asked.query, *methods
    )


@cache
def _best_method(asked: Query) -> str:
    """The quickest that is right. A bound on the steps leaves no choice."""
    found = {} if "<=" in asked.query else _storm(asked, *_METHODS)
    right = {name: took for name, (x, took) in found.items() if abs(x / asked.value - 1) <= TOL}
    return min(right, key=right.__getitem__, default=_METHODS[0])


def storm(asked: Query | None, clock: Clock) -> float:
    if asked is None:
        return 0
    method = _best_method(asked)
    clock.began = clock.solve_began = time.perf_counter()
    value, clock.notes[_SOLVING] = _storm(asked, method)[method]
    return value


def _case(asked: Query) -> Case:
    return Case(
        f"{asked.file}, {asked.states:,} states, `{asked.query}`",
        lambda warm_up: None if warm_up else asked,
        {OURS: ours, "Storm, as a command": storm},
        [Goal("total", "ratio", 0.5), Goal(_SOLVING, "ratio", 1)],
        answer=asked.value,
        seconds=90,
        gigabytes=6,
    )


def _listed() -> list[Query]:
    if PUBLIC_FOLDER not in os.environ:
        return []
    listed = json.loads(Path(os.environ[PUBLIC_FOLDER], "expected.json").read_text())
    return [Query(**item) for item in listed]


CASES = [_case(asked) for asked in _listed() if asked.states >= 10**5]
