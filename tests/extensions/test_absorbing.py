"""Each reduction against every policy of a small model, in fractions."""

import random
from fractions import Fraction
from itertools import product

import numpy as np
import pytest

import structmdp as sm
from mdp_core.reductions.absorbing import arriving, in_total, reaching
from oracle import TERMINATION, as_model, values

N = 5
ENDLESS = 10**40  # at a discount of 1 − TERMINATION, a total beyond this grows without end


def random_rows(rng, costs):
    def row(s):
        pool = range(rng.choice([0, s, s]), N) if rng.random() < 0.8 else [s]
        targets = rng.sample(pool, min(rng.randint(1, 2), len(pool)))
        weights = [rng.randint(1, 3) for _ in targets]
        moves = {t: Fraction(w, sum(weights)) for t, w in zip(targets, weights, strict=True)}
        return moves, Fraction(rng.choice(costs))

    return [[row(s) for _ in range(rng.randint(1, 2))] for s in range(N)]


def totals(chain, ended=()):
    chain = [({}, 0) if s in ended else row for s, row in enumerate(chain)]
    found = values(chain, 1 - TERMINATION)
    return np.array(
        [float(v) if abs(v) < ENDLESS else np.inf * (1 if v > 0 else -1) for v in found]
    )


def chances(chain, target, avoid=()):
    paid = [({}, 1) if s in target else (moves, 0) for s, (moves, _) in enumerate(chain)]
    return totals(paid, set(avoid) - set(target))


def mask(states):
    return np.isin(np.arange(N), states)


def assert_optimal(rows, reduction, worth, best):
    expected = best([worth(chain) for chain in product(*rows)], axis=0)
    solution = sm.solve_until(reduction.model, reduction.goal)
    policy = reduction.lift(solution.policy.table)
    actions = reduction.model.actions

    assert solution.converged
    if not reduction.goal[0]:
        assert solution.lower - 1e-15 <= expected[0] <= solution.upper + 1e-15
    assert reduction.model.sign * solution.h + reduction.settled == pytest.approx(expected)
    assert worth([rows[s][actions[a]] for s, a in enumerate(policy)]) == pytest.approx(expected)
    exact = reduction.model.rational()
    assert list(map(float, exact.cost)) == pytest.approx(reduction.model.cost)
    assert list(map(float, exact.probability)) == pytest.approx(reduction.model.transitions.data)


@pytest.mark.parametrize("maximise", [False, True])
def test_probabilities_and_their_policies_agree_with_brute_force(maximise):
    for rng in map(random.Random, range(60)):
        rows = random_rows(rng, [1])
        target, avoid = rng.sample(range(N), rng.choice([0, 1, 1, 1, 2])), rng.sample(range(N), 1)
        avoid = avoid[: rng.randint(0, 1)]
        reduction = reaching(as_model(rows), mask(target), maximise=maximise, avoid=mask(avoid))

        def worth(chain, target=target, avoid=avoid):
            return chances(chain, target, avoid)

        assert_optimal(rows, reduction, worth, np.max if maximise else np.min)


@pytest.mark.parametrize("rewards", [False, True])
def test_a_total_until_a_goal_is_infinite_for_a_policy_that_may_miss_it(rewards):
    def worth(chain):
        return np.where(chances(chain, [N - 1]) < 1 - 1e-12, np.inf, totals(chain, [N - 1]))

    for rng in map(random.Random, range(60)):
        rows = random_rows(rng, [0, 0, 1, 3])
        reduction = arriving(as_model(rows, rewards=rewards), mask([N - 1]))
        assert_optimal(rows, reduction, worth, np.max if rewards else np.min)


@pytest.mark.parametrize("rewards", [False, True])
@pytest.mark.parametrize("costs", [[0, 0, 0, 1, 3], [0, 0, 0, 0, 0, -2, 1, 3]])
def test_totals_and_their_policies_agree_with_brute_force(costs, rewards):
    refused = 0
    for rng in map(random.Random, range(100)):
        rows = random_rows(rng, costs)
        try:
            reduction = in_total(as_model(rows, rewards=rewards))
        except sm.ModelError:
            refused += 1
            continue
        assert_optimal(rows, reduction, totals, np.max if rewards else np.min)
    assert refused <= (30 if min(costs) < 0 else 0)


def test_a_free_cycle_is_kept_to_when_the_gain_beyond_it_costs_more():
    half = Fraction(1, 2)
    rows = [
        [({1: 1}, 0), ({2: 1}, -2)],
        [({2: 1}, -1), ({0: half, 1: half}, 0)],
        [({3: 1}, 5)],
        [({4: 1}, 0)],
        [({3: 1}, 0)],
    ]
    assert_optimal(rows, in_total(as_model(rows)), totals, np.min)


@pytest.mark.parametrize(
    ("rows", "complaint"),
    [
        ([[({1: 1}, 1)], [({0: 1}, -1)]], "both signs"),
        ([[({1: 0.5, 2: 0.5}, 0)], [({1: 1}, 1)], [({2: 1}, -1)]], "no mean"),
    ],
)
def test_a_total_with_no_limit_is_refused(rows, complaint):
    with pytest.raises(sm.ModelError, match=complaint):
        in_total(as_model(rows))


def test_a_long_fair_game_is_won_in_proportion_to_the_stake():
    def step(x, action):
        return [(0.5, x + move * (0 < x < 5000), 0) for move in (-1, 1)]

    game = sm.build(1000, ["bet"], step)
    reduction = reaching(game, game.states.column("state") == 5000, maximise=True)
    solution = sm.solve_until(reduction.model, reduction.goal)

    assert solution.converged and solution.lower <= Fraction(1, 5) <= solution.upper
