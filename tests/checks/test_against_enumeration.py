"""Verdicts and exact answers on random small models, against trying every policy in fractions."""

from fractions import Fraction
from itertools import groupby, pairwise, product

import pytest

import structmdp as sm
from checks.examples import enumerated, from_table, random_table

NEAR_ONE = 1 - Fraction(1, 10**30)
SLACK = Fraction(1, 10**15)  # between what 1 − discount leaves behind and any real difference


def optimal_policies(table, discount):
    """Values, and every policy made of actions that attain them, in the limit if near one."""
    values, _ = enumerated(table, discount or NEAR_ONE)
    sets = [[] for _ in values]
    for (s, a), (cost, moves) in table.items():
        q = cost + (discount or NEAR_ONE) * sum(p * values[t] for t, p in moves.items())
        sets[s] += [a] * (q - values[s] <= SLACK)
    return values, list(product(*sets))


def runs(policy):
    return [action for action, _ in groupby(policy)]


@pytest.mark.parametrize("discount", [None, Fraction(9, 10)])
def test_verdicts_agree_with_enumeration(discount, either_arithmetic):
    outcomes, multichain = set(), 0
    for seed in range(60):
        table = random_table(seed, n=4, actions=2 + seed % 2)
        values, policies = optimal_policies(table, discount)
        solution = sm.solve(from_table(table), discount=discount)
        multichain += solution.gains_differ
        truths = {
            "threshold": any(sorted(on := [a == 1 for a in p]) == on for p in policies),
            "interval": any(runs(a == 1 for a in p).count(True) <= 1 for p in policies),
            "monotone": any(sorted(p) == list(p) for p in policies),
            "multi": any(len(runs(p)) == len(set(p)) for p in policies),
            "dominated": any(0 not in p for p in policies),
            "value": all(a <= b + SLACK for a, b in pairwise(values)),
            "convex": all(2 * values[s] <= values[s - 1] + values[s + 1] + SLACK for s in (1, 2)),
        }
        verdicts = {
            "threshold": sm.verify.threshold(solution, 1),
            "interval": sm.verify.interval(solution, 1),
            "monotone": sm.verify.monotone_policy(solution),
            "multi": sm.verify.multi_threshold(solution),
            "dominated": sm.verify.dominated(solution, 0),
            "value": sm.verify.monotone_value(solution),
            "convex": sm.verify.convex_value(solution),
        }
        for name, truth in truths.items():
            assert verdicts[name].status == ("holds" if truth else "fails"), (seed, verdicts[name])
            outcomes.add((name, truth))
    assert len(outcomes) == 2 * len(truths)
    assert discount or multichain >= 5


def test_exact_gains_and_values_agree_with_enumeration():
    for seed in range(40):
        table = random_table(seed, n=5)
        model = from_table(table)
        values = sm.solve_exact(model, discount=0.9).values
        assert [values[s] for s in range(5)] == enumerated(table, Fraction(9, 10))[0]
        # Start from an arbitrary policy, so that policy iteration in rationals has work to do.
        gains = sm.solve_exact(model, start=sm.evaluate(model, lambda s: 0)).gains
        for s, value in enumerate(enumerated(table, NEAR_ONE)[0]):
            assert abs(gains[s] - (1 - NEAR_ONE) * value) < SLACK


def test_unichain_agrees_with_every_policy():
    def reach(table, policy, s):
        seen = {s}
        for _ in policy:
            seen |= {t for u in seen for t in table[u, policy[u]][1]}
        return seen

    outcomes = set()
    for seed in range(80):
        table = random_table(seed, n=3)
        truth = all(
            set.intersection(*(reach(table, policy, s) for s in range(3)))
            for policy in product(range(2), repeat=3)
        )
        assert sm.verify.unichain(from_table(table)).status == ("holds" if truth else "fails")
        outcomes.add(truth)
    assert outcomes == {True, False}
