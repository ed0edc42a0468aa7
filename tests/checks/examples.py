"""Small models whose structure is known, shared by the tests of the checks."""

from contextlib import contextmanager
from fractions import Fraction
from itertools import product
from typing import NamedTuple

import numpy as np
from flint import fmpq, fmpq_mat

import structmdp as sm
from mdp_verify.precision import ARITHMETIC
from mdp_verify.properties.comparisons import SHARPENING


class Age(NamedTuple):
    age: int


class Pair(NamedTuple):
    x: int
    y: int


@sm.family(caps={"age": "cap"})
def sensor(success=0.7, price=3, cap=30, exponent=1):
    def step(s, action):
        older, cost = Age(min(s.age + 1, cap)), s.age**exponent
        if action == "wait":
            yield 1, older, cost
        else:
            yield success, Age(1), cost + price
            yield 1 - success, older, cost + price

    return sm.build(Age(1), ["wait", "send"], step, states=[Age(k + 1) for k in range(cap)])


def scripted(costs, actions="ab", **options):
    """A ring of states 0, 1, … that no action steers, so the optimal sets are the cheapest."""

    def step(s, action):
        yield 1, (s + 1) % len(costs), costs[s][list(actions).index(action)]

    return sm.build(0, list(actions), step, **options)


def preferring(text, actions="ab"):
    """A model whose optimal sets are the words of `text`, such as "a ab b"."""
    return scripted([[int(a not in word) for a in actions] for word in text.split()], actions)


def valued(values, at=None, **options):
    """With discount 0, a solution whose value at `at[k]` is `values[k]`."""
    table = dict(zip(at or range(len(values)), values, strict=True))
    model = sm.build(
        next(iter(table)), ["stay"], lambda s, a: [(1, s, table[s])], states=list(table), **options
    )
    return sm.solve(model, discount=0)


def random_table(seed, n=4, actions=2):
    """(state, action) -> (cost, {next: chance}), sparse and coarse, so ties and classes abound."""
    random, table = np.random.default_rng(seed), {}
    for key in product(range(n), range(actions)):
        first, second = random.integers(n, size=2).tolist()
        first = key[0] if random.random() < 0.3 else first
        split = first != second and random.random() < 0.4
        moves = {first: Fraction(1, 3), second: Fraction(2, 3)} if split else {first: Fraction(1)}
        table[key] = int(random.integers(3)), moves
    return table


def from_table(table):
    states, actions = (sorted(set(column)) for column in zip(*table, strict=True))

    def step(s, a):
        return [(p, t, table[s, a][0]) for t, p in table[s, a][1].items()]

    return sm.build(0, actions, step, states=states)


def enumerated(table, discount):
    """By trying every policy in fractions: the optimal values, and the policies with them."""
    states, actions = (sorted(set(column)) for column in zip(*table, strict=True))
    discount, values = fmpq(discount.numerator, discount.denominator), {}
    for policy in product(actions, repeat=len(states)):
        matrix = fmpq_mat([[int(s == t) for t in states] for s in states])
        for s in states:
            for t, p in table[s, policy[s]][1].items():
                matrix[s, t] -= discount * fmpq(p.numerator, p.denominator)
        x = matrix.solve(fmpq_mat([[table[s, policy[s]][0]] for s in states]))
        values[policy] = [Fraction(int(v.p), int(v.q)) for v in x.entries()]
    best = [min(column) for column in zip(*values.values(), strict=True)]
    return best, [policy for policy, value in values.items() if value == best]


@contextmanager
def in_floats():
    """Take the path of a model too large for rationals or balls."""
    with ARITHMETIC.forced("floats"), SHARPENING.without("rationals"):
        yield
