from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

import structmdp as sm


class State(NamedTuple):
    age: int


@sm.family
def sensor(success=0.7, price=3, cap=50):
    def step(s, action):
        older = State(min(s.age + 1, cap))
        if action == "wait":
            yield 1, older, {"age": s.age}
        else:
            yield success, State(1), {"age": s.age, "energy": price}
            yield 1 - success, older, {"age": s.age, "energy": price}

    return sm.build(State(1), ["wait", "send"], step)


def random_component(rng, n, actions=("rest", "a", "b"), rewards=False):
    """Rows of one to three outcomes; every action but the first is sometimes forbidden."""
    p = np.zeros((n, len(actions), n))
    for row in p.reshape(-1, n):
        targets = rng.choice(n, min(rng.integers(1, 4), n), replace=False)
        row[targets] = rng.dirichlet(np.ones(len(targets)))
    allowed = (rng.random((n, len(actions))) < 0.8) | (np.arange(len(actions)) == 0)
    cost = rng.normal(3, 4, (n, len(actions)))
    return sm.from_arrays(p, cost, allowed=allowed, actions=actions, rewards=rewards)


def random_graph(rng, n, width=3):
    chances, targets = rng.dirichlet(np.ones(4), width * n), rng.integers(n, size=4 * width * n)
    p = sp.csr_array((chances.ravel(), targets, np.arange(0, targets.size + 1, 4)), (width * n, n))
    return p, rng.random((n, width))
