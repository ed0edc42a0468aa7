"""Small random MDPs in fractions, and their answers by brute force over all policies."""

import itertools
from fractions import Fraction

from flint import fmpq, fmpq_mat

import structmdp as sm

CHAIN_CLASSES = ["ergodic", "periodic", "transient", "multichain", "deterministic", "slow", "tied"]
TERMINATION = Fraction(1, 10**80)  # gain and bias are read off the values at a discount this near 1


def random_rows(rng, kind):
    """rows[state][action] = ({next state: probability}, cost)."""
    n = rng.randint(2, 5)

    def outcomes(s):
        pool, count = range(n), rng.randint(1, 3)
        if kind == "ergodic":
            count = n
        elif kind == "periodic":
            pool = range((s + 1) % 2, n, 2)
        elif kind == "transient":
            pool = range(min(s, n - 2), n)
        elif kind == "multichain":
            pool = [s] if s >= n - 2 else range(n)
        elif kind == "deterministic":
            count = 1
        targets = rng.sample(pool, min(count, len(pool)))
        weights = [rng.randint(1, 5) for _ in targets]
        if kind == "slow":
            weights[0] *= 10 ** rng.choice([0, 6, 10])
        return {t: Fraction(w, sum(weights)) for t, w in zip(targets, weights, strict=True)}

    costs = [0, 1] if kind == "tied" else range(-9, 20)
    return [
        [(outcomes(s), Fraction(rng.choice(costs))) for _ in range(rng.randint(1, 3))]
        for s in range(n)
    ]


def as_model(rows, **options):
    def step(s, action):
        moves, cost = rows[s][action]
        return [(p, target, cost) for target, p in moves.items()]

    return sm.build(0, lambda s: range(len(rows[s])), step, states=range(len(rows)), **options)


def values(chosen, discount):
    """The discounted values of a chain, given as one (moves, cost) for each state."""
    n = len(chosen)

    def exact(numbers):
        return [fmpq(*Fraction(x).as_integer_ratio()) for x in numbers]

    a = [(s == t) - discount * chosen[s][0].get(t, 0) for s in range(n) for t in range(n)]
    x = fmpq_mat(n, n, exact(a)).solve(fmpq_mat(n, 1, exact(cost for _, cost in chosen)))
    return [Fraction(int(v.p), int(v.q)) for v in x.entries()]


def best_values(rows, discount):
    every = [values(chosen, discount) for chosen in itertools.product(*rows)]
    return [min(column) for column in zip(*every, strict=True)]


def gain_and_bias(values_at):
    """From a function of the discount: V = gain / leak + bias + O(leak)."""
    near, nearer = values_at(1 - 2 * TERMINATION), values_at(1 - TERMINATION)
    gains = [2 * TERMINATION * (b - a) for a, b in zip(near, nearer, strict=True)]
    bias = [2 * a - b for a, b in zip(near, nearer, strict=True)]
    return [round(g, 60) for g in gains], [round(b, 40) for b in bias]
