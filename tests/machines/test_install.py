"""One short use of each dependency and each shipped file.

`.ci/run` also runs this file alone, against the built wheel: with the oldest dependencies that
are declared, and in an install where no kernel can be cached. So it imports nothing from `tests`,
and compiles few kernels.
"""

import json
import subprocess
import sys
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import pytest

import structmdp as sm
from structmdp.cli import main

# Waiting at age 2 costs 1 for ever, and age 1 leads there for 2.
TABLE = """\
state.age,action,next_state.age,probability,cost
1,wait,2,1,2
1,send,1,1,3
2,wait,2,1,1
2,send,1,1,3
"""


class State(NamedTuple):
    age: int


def sensor(price=4):
    """Sending at age k costs (k + 1)/2 + price/k: with a price of 4, 10/3 at k = 3."""

    def step(s, action):
        older = State(1 if action == "send" else min(s.age + 1, 8))
        yield 1, older, s.age + price * (action == "send")

    return sm.build(State(1), ["wait", "send"], step)


def run(*arguments):
    with pytest.raises(SystemExit) as stop:
        main([str(argument) for argument in arguments])
    assert not stop.value.code


@pytest.mark.parametrize("method", ["auto", "lp"])
def test_a_model_is_solved_and_checked(method):
    solution = sm.solve(sensor(), method=method)

    assert solution.gain == pytest.approx(10 / 3)
    assert sm.verify.threshold(solution, action="send", along="age").threshold == 3


def test_exact_arithmetic():
    assert sm.solve_exact(sensor()).gain == Fraction(10, 3)


def test_the_vector_kernel_compiles():
    """It is written in llvmlite's terms."""
    solution = sm.solve(sm.Coupled([sensor(), sensor(price=1)]), discount=0.5)

    assert solution.q()[0].min() == pytest.approx(solution.value)


def test_a_file_is_checked_drawn_and_reported(tmp_path, capsys):
    (table := tmp_path / "model.csv").write_text(TABLE, encoding="utf-8")
    run("solve", table, "--json", "--plot", tmp_path / "policy.png")
    assert json.loads(capsys.readouterr().out)["gain"] == pytest.approx(1)
    run("check", table)
    assert "holds" in capsys.readouterr().out
    run("report", table, "--out", tmp_path / "report.html")

    assert (tmp_path / "policy.png").read_bytes().startswith(b"\x89PNG")
    assert "<script" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_sweep_and_worker_processes():
    table = sm.sweep(sensor, {"price": [1, 4]}, executor=sm.Executor())
    with sm.Executor(2) as executor:
        assert executor.map(lambda x: x + 1, [1, 2]) == [2, 3]

    assert table.gain.tolist() == pytest.approx([2, 10 / 3])


@pytest.mark.parametrize(
    ("arguments", "words"), [(["models"], "packet-sizes"), (["solve", "--help"], "--discount")]
)
def test_the_command_is_installed(arguments, words):
    command = Path(sys.executable).with_name("structmdp")

    assert words.encode() in subprocess.check_output([command, *arguments])
