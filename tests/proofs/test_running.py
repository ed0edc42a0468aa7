"""The prover in several threads, under Ctrl-C, and at its time limit."""

import signal
import subprocess
import sys
import time
from itertools import count
from pathlib import Path

import pytest
import z3

import structmdp as sm
from mdp_core.runtime import deadline
from mdp_core.symbolic import TraceError, trace
from mdp_verify.proofs import checker, prover
from proofs.families import SENSOR, sensor, sensor_with
from structmdp.verify import prove

THREADS = """
import sys
from concurrent.futures import ThreadPoolExecutor
import structmdp as sm
from proofs.families import SENSOR, sensor

def work(k):
    if k % 3 == 0:
        return bool(sm.verify.prove(sensor, SENSOR, "threshold(send)"))
    if k % 3 == 1:
        return bool(sm.verify.formula(sensor, "index", SENSOR))
    return sm.solve(sensor(price=k), uncapped=True).evidence == "proved"

sys.setswitchinterval(1e-5)
with ThreadPoolExecutor(4) as pool:
    assert all(pool.map(work, range(12)))
"""


def test_four_threads_prove_at_once():
    done = subprocess.run(
        [sys.executable, "-c", THREADS], cwd=Path(__file__).parents[1], capture_output=True
    )

    assert done.returncode == 0, done.stderr.decode()


@pytest.mark.parametrize("place", ["__del__", "as_ast"])
def test_ctrl_c_is_not_lost_inside_z3(place, monkeypatch):
    own, calls = getattr(z3.AstRef if place == "__del__" else z3.ExprRef, place), count()

    def interrupted(self):
        if next(calls) == 50:
            signal.raise_signal(signal.SIGINT)
        return own(self)

    interrupted = type(interrupted)(
        interrupted.__code__, globals() | {"__name__": "z3"}, closure=interrupted.__closure__
    )
    monkeypatch.setattr(z3.AstRef if place == "__del__" else z3.ExprRef, place, interrupted)
    before = signal.getsignal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        prove(sensor, SENSOR, "threshold(send)")
    assert signal.getsignal(signal.SIGINT) is before


def test_z3_is_told_to_leave_ctrl_c_alone(monkeypatch):
    told, own = [], z3.Solver.set
    monkeypatch.setattr(
        z3.Solver, "set", lambda self, **given: told.append(given) or own(self, **given)
    )

    assert prove(sensor, [*SENSOR, "price*success <= 9"], "threshold(send)")
    assert told and all(given["ctrl_c"] is False for given in told)


class Clock:
    """Time that passes only as it is asked for."""

    def __init__(self, tick):
        self.now, self.tick = time.monotonic(), tick

    def monotonic(self):
        self.now += self.tick
        return self.now


def test_tracing_stops_at_the_time_limit_whatever_the_model_catches(monkeypatch):
    def careless(age, success):
        try:
            return age if age > 5 else 0
        except Exception:
            return 0

    for tick in (0.01, 0.002):
        monkeypatch.setattr(deadline, "time", Clock(tick))
        with pytest.raises(TraceError, match="time limit of 5 s"):
            trace(sensor_with(careless), SENSOR, time_limit=1)


def test_the_limit_holds_for_each_stage_of_the_search(monkeypatch):
    assume, reasons = ["arrival > 0", "service > 0"], set()
    found = trace(sm.builtin("routing"), assume)
    monkeypatch.setattr(prover, "trace", lambda *_, **__: found)
    for limit in (1e-4, 0.05, 0.5):
        monkeypatch.setattr(deadline, "time", Clock(1e-3))
        (proof,) = prove(
            sm.builtin("routing"), assume, "threshold(second, first)", time_limit=limit
        )
        reasons.add(proof.reason.split(" while ")[1].split()[0])

    assert len(reasons) > 1


@pytest.mark.parametrize("stated", [[], ["V(age) + (age + price + success)**8 >= V(1)"]])
def test_the_limit_holds_before_the_search(stated, monkeypatch):
    found = trace(sensor, SENSOR)
    monkeypatch.setattr(prover, "trace", lambda *_, **__: found)
    monkeypatch.setattr(deadline, "time", clock := Clock(0))
    made = prover.Prover.__init__

    def slowly(*given):
        made(*given)
        clock.tick = 1

    monkeypatch.setattr(prover.Prover, "__init__", slowly)
    with pytest.raises(sm.InputError, match="5 s passed before the search"):
        prove(sensor, SENSOR, stated, time_limit=1)


def test_the_checker_gives_z3_no_longer_than_is_left(monkeypatch):
    certificate = prove(sensor, [*SENSOR, "price*success <= 9"], "threshold(send)").certificate
    told, own = [], z3.Solver.set
    monkeypatch.setattr(
        z3.Solver, "set", lambda self, **given: told.append(given) or own(self, **given)
    )

    assert checker.check(certificate, lambda: 3.0)
    assert {given["timeout"] for given in told[1:]} == {3001}
