"""Exact solves, discovery, and structure-aware solves."""

import time
from functools import partial
from typing import Any, NamedTuple

import structmdp as sm
from benchmarks.case import OURS, Case, Clock, Goal

_case = partial(Case, gigabytes=5)


class Age(NamedTuple):
    age: int


@sm.family
def sensor(success: sm.Number, price: sm.Number, cap: int) -> sm.MDP:
    def step(s: Age, action: str) -> sm.Outcomes[Age]:
        older = Age(min(s.age + 1, cap))
        if action == "wait":
            yield 1, older, s.age
        else:
            yield success, Age(1), s.age + price
            yield 1 - success, older, s.age + price

    return sm.build(Age(1), ["wait", "send"], step)


def one_sensor(warm_up: bool) -> Any:
    return partial(sensor, 0.7, 30, 20 if warm_up else 2000)


def two_sensors(warm_up: bool) -> Any:
    cap, channel = 5 if warm_up else 45, sm.Budget(["send"], at_most=1)
    return lambda: sm.Coupled([sensor(0.7, 3, cap), sensor(0.4, 3, cap)], [channel])


def exactly(make: Any, clock: Clock) -> float:
    model = make()
    clock.built()
    gain = sm.solve_exact(model).gain
    clock.notes["bits in the denominator"] = gain.denominator.bit_length()
    return float(gain)


def in_floats(make: Any, clock: Clock) -> float:
    model = make()
    clock.built()
    return sm.solve(model, check_caps=False).gain


def discovery(model: Any, clock: Clock) -> float:
    marks = [time.perf_counter()]
    solution = sm.solve(model, check_caps=False)
    marks.append(time.perf_counter())
    solution.polish()
    marks.append(time.perf_counter())
    found = sm.verify.discover(solution, truncation=False)
    marks.append(time.perf_counter())
    solving, polishing, discovering = (marks[k + 1] - marks[k] for k in range(3))
    clock.notes |= {
        "seconds solving": solving,
        "seconds polishing": polishing,
        "seconds discovering": discovering,
        "check over solve": (polishing + discovering) / solving,
        "lines": len(found),
    }
    return solution.gain


def devices(cap: int, warm_up: bool) -> sm.Coupled:
    # The warm-up is just large enough to take the same compiled paths.
    cap = min(cap, 7) if warm_up else cap
    return sm.builtin("packet-sizes")(device_age_cap=cap, receiver_age_cap=cap)


def users(warm_up: bool) -> sm.Coupled:
    holding = [[(n + 1) * s**1.5 / 4 for s in range(1, 11)] for n in range(4 if warm_up else 6)]
    return sm.builtin("costly-channels")(
        holding=holding, success=[0.75, 0.85], channel_cost=[12, 15]
    )


class Powered(NamedTuple):
    battery: int
    age: int


def powers(warm_up: bool) -> sm.MDP:
    """A sensor that may spend up to four units of a battery, which gains up to three a slot."""
    cap = 200 if warm_up else 1000

    def step(s: Powered, units: int) -> sm.Outcomes[Powered]:
        success = 1 - 0.7**units
        for harvest, chance in enumerate((0.4, 0.3, 0.2, 0.1)):
            battery = min(s.battery - units + harvest, 63)
            yield chance * success, Powered(battery, 1), s.age
            yield chance * (1 - success), Powered(battery, min(s.age + 1, cap)), s.age

    return sm.build(Powered(0, 1), lambda s: range(min(s.battery, 4) + 1), step)


def structured(model: Any, clock: Clock, rules: list[sm.Persists], method: str) -> float:
    found = sm.solve_structured(model, rules, method=method)
    clock.notes |= {"evaluations": found.evaluations, "% saved": 100 * found.saved}
    return found.solution.gain


def structure_aware(name: str, describe: Any, rule: sm.Persists, method: str = "rvi") -> Case:
    entries = {
        OURS: partial(structured, rules=[rule], method=method),
        "the same sweeps, nothing declared": partial(structured, rules=[], method=method),
        "plain solve, by that method": lambda model, clock: (
            sm.solve(model, method=method, check_caps=False).gain
        ),
        "plain solve": lambda model, clock: sm.solve(model, check_caps=False).gain,
    }
    goals = [Goal("total", "ratio", 1)] * (method == "rvi")
    return _case(f"structure-aware {method}, {name}", describe, entries, goals)


_RESTARTS = "packet-sizes", partial(devices, 10), sm.Persists("restart", "device_age")
_QUICK = [Goal("total", "at most", 10)]
_EXACT = {OURS: exactly, "floating point": in_floats}
_FASTER = [Goal("check over solve", "at most", 3)]

CASES = [
    _case("exact, one sensor, 2,000 states", one_sensor, _EXACT, _QUICK),
    _case("exact, two sensors, 2,025 states", two_sensors, _EXACT, _QUICK),
    _case(
        "check with its polish, packet-sizes, 1,048,576 states",
        partial(devices, 15),
        {OURS: discovery},
        _FASTER,
    ),
    _case(
        "check with its polish, costly-channels, 1,000,000 states",
        users,
        {OURS: discovery},
        _FASTER,
        47.240596,
    ),
    structure_aware(*_RESTARTS),
    structure_aware(*_RESTARTS, "policy-iteration"),
    structure_aware("a sensor with four powers", powers, sm.Persists(4, "age")),
]
