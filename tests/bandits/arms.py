"""Arms for the tests, and a slow way to solve them that shares no code with the product."""

from fractions import Fraction
from typing import NamedTuple

import numpy as np
from flint import fmpq, fmpq_mat

import structmdp as sm

ALMOST_ONE = 1 - Fraction(1, 10**30)


class State(NamedTuple):
    age: int


def sensor(success=0.7, cap=20, holding=lambda age: age, energy=False):
    def step(s, action):
        delivery = success if action == "send" else 0
        cost = {"age": holding(s.age)} | ({"energy": int(action == "send")} if energy else {})
        yield delivery, State(1), cost
        yield 1 - delivery, State(min(s.age + 1, cap)), cost

    return sm.build(State(1), ["wait", "send"], step)


def dense_arrays(rng, n, actions=2, concentration=1.0):
    return rng.dirichlet(np.full(n, concentration), (n, actions)), rng.random((n, actions))


def rough_table(rng, n, actions=2):
    """Few successors and whole costs, so that ties and closed classes are common."""
    return {
        (s, a): (rng.integers(n, size=rng.integers(1, 4)).tolist(), int(rng.integers(4)))
        for s in range(n)
        for a in range(actions)
    }


def rough_arm(table):
    def step(s, a):
        targets, cost = table[s, a]
        return [(Fraction(1, len(targets)), target, cost) for target in targets]

    states, actions = (sorted(set(column)) for column in zip(*table, strict=True))
    return sm.build(0, actions, step, states=states)


def action_values(table, prices, discount=ALMOST_ONE):
    """Q[s][a] of a rough table by textbook policy iteration, in rationals."""
    n, actions = (max(column) + 1 for column in zip(*table, strict=True))
    gamma, *paid = (fmpq(*Fraction(x).as_integer_ratio()) for x in (discount, *prices))
    policy = [0] * n
    while True:
        matrix, costs = fmpq_mat(n, n), fmpq_mat(n, 1)
        for s, a in enumerate(policy):
            targets, cost = table[s, a]
            matrix[s, s], costs[s, 0] = 1, cost + paid[a]
            for target in targets:
                matrix[s, target] -= gamma / len(targets)
        value = matrix.solve(costs)
        q = [[0] * actions for _ in range(n)]
        for (s, a), (targets, cost) in table.items():
            q[s][a] = cost + paid[a] + gamma * sum(value[t, 0] for t in targets) / len(targets)
        better = [a if row[a] == min(row) else row.index(min(row)) for row, a in zip(q, policy)]  # noqa: B905
        if better == policy:
            return q
        policy = better


def network(successes=(0.5, 0.7, 0.9), cap=6, channels=1):
    return sm.Coupled([sensor(p, cap) for p in successes], [sm.Budget(["send"], channels)])
