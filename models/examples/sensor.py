"""A sensor pays to send updates over a lossy link.

structmdp solve models/examples/sensor.py:sensor --set price=10
structmdp sweep models/examples/sensor.py:sensor --over price=0:20:5 --column energy
"""

from typing import NamedTuple

import structmdp as sm


class State(NamedTuple):
    age: int


@sm.family(caps={"age": "cap"})
def sensor(success=0.7, price=3, cap=50):
    def step(s, action):
        older = State(min(s.age + 1, cap))
        if action == "wait":
            yield 1, older, {"age": s.age}
        else:
            yield success, State(1), {"age": s.age, "energy": price}
            yield 1 - success, older, {"age": s.age, "energy": price}

    return sm.build(State(1), ["wait", "send"], step)


def threshold(solution):
    """The least age at which it sends: a column for `sweep`."""
    return min(s.age for s, action in solution.policy.items() if action == "send")
