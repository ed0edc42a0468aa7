import random
from fractions import Fraction
from functools import partial

import numpy as np
import pytest

import oracle
import structmdp as sm

METHODS = ["auto", "rvi", "policy-iteration", "lp"]
SEEDS = range(12)


def followed(rows, policy):
    return [rows[s][policy[s]] for s in range(len(rows))]


@pytest.mark.parametrize("kind", oracle.CHAIN_CLASSES)
def test_every_method_brackets_the_least_gain(kind):
    for seed in [*SEEDS, 302]:  # 302, slow: transient states that leave once in 1e9 steps
        rows = oracle.random_rows(random.Random(seed), kind)
        gains, _ = oracle.gain_and_bias(partial(oracle.best_values, rows))
        for method in METHODS:
            solution = sm.solve(oracle.as_model(rows), method=method)
            own, _ = oracle.gain_and_bias(partial(oracle.values, followed(rows, solution.policy)))

            assert solution.converged, (seed, method)
            assert solution.lower <= gains[0] <= own[0] <= solution.upper, (seed, method)
            assert solution.gains == pytest.approx(gains, rel=1e-7, abs=1e-12), (seed, method)


@pytest.mark.parametrize("kind", oracle.CHAIN_CLASSES)
@pytest.mark.parametrize("discount", ["0.5", "0.999999"])
def test_every_method_brackets_the_least_value(kind, discount):
    for seed in SEEDS[:6]:
        rows = oracle.random_rows(random.Random(seed), kind)
        best = oracle.best_values(rows, Fraction(discount))
        for method in METHODS:
            solution = sm.solve(oracle.as_model(rows), discount=float(discount), method=method)
            own = oracle.values(followed(rows, solution.policy), Fraction(discount))

            assert solution.converged, (seed, method)
            assert solution.lower <= best[0] <= own[0] <= solution.upper, (seed, method)


@pytest.mark.parametrize("kind", [kind for kind in oracle.CHAIN_CLASSES if kind != "slow"])
def test_polishing_gives_the_optimal_bias_and_its_action_sets(kind):
    for seed in range(40):
        rows = oracle.random_rows(random.Random(seed), kind)
        gains, bias = oracle.gain_and_bias(partial(oracle.best_values, rows))
        solution = sm.solve(oracle.as_model(rows), method="rvi")
        polished = solution.polish()

        assert np.abs(polished.h - np.array(bias, float)).max() <= polished.h_error + 1e-30 < 1e-7
        for s, choices in enumerate(rows):
            keys = [
                (
                    round(sum(p * gains[t] for t, p in moves.items()), 30),
                    round(cost + sum(p * bias[t] for t, p in moves.items()), 30),
                )
                for moves, cost in choices
            ]
            assert solution.optimal_actions(s) == [a for a, k in enumerate(keys) if k == min(keys)]


@pytest.mark.parametrize("kind", oracle.CHAIN_CLASSES)
def test_a_randomised_policy_has_its_exact_gain_bias_and_distribution(kind):
    for seed in SEEDS:
        rows = oracle.random_rows(random.Random(seed), kind)
        n = len(rows)
        mixed = [
            (
                {
                    t: sum(m.get(t, 0) for m, _ in choices) / Fraction(len(choices))
                    for t in range(n)
                },
                sum(cost for _, cost in choices) / len(choices),
            )
            for choices in rows
        ]
        gains, bias = oracle.gain_and_bias(partial(oracle.values, mixed))
        time_in = [
            oracle.values([(m, s == t) for s, (m, _) in enumerate(mixed)], 1 - oracle.TERMINATION)[
                0
            ]
            for t in range(n)
        ]
        policy = {s: dict.fromkeys(range(len(c)), 1 / len(c)) for s, c in enumerate(rows)}
        result = sm.evaluate(oracle.as_model(rows), policy)

        assert result.converged
        assert result.lower <= gains[0] <= result.upper
        assert result.bias == pytest.approx(bias, rel=1e-6, abs=1e-6 * max(map(abs, bias)) + 1e-12)
        assert result.stationary == pytest.approx(
            [t * oracle.TERMINATION for t in time_in], abs=1e-9
        )


def test_a_horizon_matches_exact_recursion_with_changing_costs():
    for seed in SEEDS:
        rng = random.Random(seed)
        rows = oracle.random_rows(rng, "ergodic")
        stages = [[[(m, c * rng.randint(0, 3)) for m, c in own] for own in rows] for _ in range(4)]
        later = terminal = [rng.randint(0, 30) for _ in rows]
        solution = sm.solve([oracle.as_model(stage) for stage in stages], terminal=terminal)
        for t in reversed(range(4)):
            q = [[c + sum(p * later[j] for j, p in m.items()) for m, c in own] for own in stages[t]]
            later = [min(own) for own in q]
            stage = solution.at(t)

            assert stage.lower <= later[0] <= stage.upper
            assert [stage.policy[s] for s in range(len(q))] == [own.index(min(own)) for own in q]
            assert list(stage.action_values(0).values()) == pytest.approx(q[0])


def test_gains_behind_two_rare_moves_in_a_row_are_right():
    rows = oracle.random_rows(random.Random(979), "slow")
    gains, _ = oracle.gain_and_bias(partial(oracle.best_values, rows))

    assert sm.solve(oracle.as_model(rows)).gains == pytest.approx(gains, rel=1e-9)


@pytest.mark.parametrize("kind", [kind for kind in oracle.CHAIN_CLASSES if kind != "slow"])
@pytest.mark.parametrize("discount", [None, "0.9"])
def test_the_methods_for_large_models_meet_the_oracle_too(kind, discount):
    # Beside a ring that costs nothing, a model keeps its answer and grows past policy iteration.
    ring = sm.from_arrays(
        [(np.eye(211) + np.roll(np.eye(211), 1, 1)) / 2], np.zeros(211), actions=["on"]
    )
    methods = set()
    for seed in SEEDS[:4]:
        rows = oracle.random_rows(random.Random(seed), kind)
        best = oracle.best_values(rows, Fraction(discount)) if discount else None
        truth = (best or oracle.gain_and_bias(partial(oracle.best_values, rows))[0])[0]
        joint = sm.Coupled([oracle.as_model(rows), ring])
        for model in (joint, joint.flatten()):
            for method in ("auto", "rvi"):
                found = sm.solve(model, discount=discount and float(discount), method=method)
                methods.add(found.method.partition(",")[0])

                assert found.converged and found.lower <= truth <= found.upper, (seed, found.method)
    assert methods == {"accelerated rvi", "modified policy iteration", "rvi"}
