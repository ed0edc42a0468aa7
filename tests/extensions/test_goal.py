from fractions import Fraction
from itertools import product

import numpy as np
import pytest

import structmdp as sm


def model_of(table, **options):
    return sm.build(
        next(iter(table)), lambda s: list(table[s]), lambda s, a: table[s][a], **options
    )


def brute_force(p, cost):
    """The least total from state 0 over the policies that surely reach the last state."""
    n, best = len(p), np.inf
    for policy in product(range(p.shape[1]), repeat=n - 1):
        moves = p[np.arange(n - 1), policy]
        seen = np.linalg.matrix_power(np.eye(n - 1) + moves[:, :-1], n)[0] > 0
        inner = moves[seen][:, :-1][:, seen]
        if np.abs(np.linalg.eigvals(inner)).max() < 1 - 1e-9:
            totals = np.linalg.solve(
                np.eye(len(inner)) - inner, cost[np.arange(n - 1), policy][seen]
            )
            best = min(best, totals[0])
    return best


@pytest.mark.parametrize("seed", range(60))
def test_totals_agree_with_brute_force_among_traps_and_free_cycles(seed):
    rng = np.random.default_rng(seed)
    p = np.zeros((6, 2, 6))
    for s, a in product(range(6), range(2)):
        np.add.at(p[s, a], rng.integers(6, size=rng.integers(1, 3)), 1)
    p /= p.sum(axis=2, keepdims=True)
    cost = rng.choice([0, 0, 0.1, 3], size=(6, 2))
    model, expected = sm.from_arrays(p, cost), brute_force(p, cost)

    if expected == np.inf:
        with pytest.raises(sm.ModelError, match="no policy reaches"):
            sm.solve_until(model, 5)
        return
    solution = sm.solve_until(model, 5)
    assert solution.converged
    assert solution.lower - 1e-14 <= expected <= solution.upper + 1e-14


def test_waiting_for_free_is_no_way_to_arrive():
    solution = sm.solve_until(
        model_of(
            {
                "a": {"wait": [(1, "a", 0)], "try": [(0.3, "end", 1), (0.7, "a", 1)],
                      "leap": [(0.99, "end", 0), (0.01, "pit", 0)]},
                "pit": {"wait": [(1, "pit", 0)]},
                "end": {"wait": [(1, "end", 7)]},
            }
        ),
        "end",
    )  # fmt: skip

    assert solution.policy["a"] == "try"
    assert solution.converged
    assert solution.lower <= Fraction(10, 3) <= solution.upper
    assert solution.h[solution.model.states.index("pit")] == np.inf


def test_a_cycle_that_earns_for_ever_is_refused():
    table = {"a": {"stop": [(1, "b", 0)], "earn": [(1, "a", 1)]}, "b": {"stop": [(1, "b", 0)]}}

    with pytest.raises(sm.ModelError, match=r"cycle through state 'a'.*reward"):
        sm.solve_until(model_of(table, rewards=True), "b")


def test_a_long_fair_walk_lasts_the_product_of_its_distances():
    walk = sm.build(
        700, ["step"], lambda x, a: [(0.5, max(x - 1, 0), 1), (0.5, min(x + 1, 2000), 1)]
    )
    solution = sm.solve_until(walk, [0, 2000])

    assert solution.converged
    assert solution.lower <= 700 * 1300 <= solution.upper


def test_each_way_of_naming_a_goal():
    model = sm.builtin("replacement")(wearing=0.5, price=1000)

    for goal in ((3,), "wear=3", "3", lambda s: s.wear >= 3):
        assert sm.solve_until(model, goal).value == pytest.approx(2 * (0 + 1 + 2))
    with pytest.raises(sm.InputError, match="No state is in the goal"):
        sm.solve_until(model, "wear=99")


def test_a_chance_of_reaching_and_a_total_go_through_every_door(tmp_path):
    def bet(purse, stake):
        return [(Fraction(2, 5), purse + stake, stake), (Fraction(3, 5), purse - stake, stake)]

    casino = sm.build(2, lambda purse: range(min(purse, 8 - purse) + 1), bet, rewards=True)
    bold, timid = sm.solve(casino, reach=8), lambda purse: int(0 < purse < 8)
    ruin = (1 - Fraction(3, 2) ** 2) / (1 - Fraction(3, 2) ** 8)
    run = sm.simulate(casino, timid, reach=8, runs=2000)
    sm.save_solution(bold, tmp_path / "bold.npz")

    assert sm.solve_exact(casino, reach=8).value == Fraction(4, 25) == pytest.approx(bold.value)
    assert sm.evaluate_exact(casino, timid, reach=8).value == ruin and run.lower < ruin < run.upper
    assert sm.solve(casino, reach=8, maximise=False).value == 0
    assert sm.load_solution(tmp_path / "bold.npz").value == bold.value
    # Each unit staked loses 1/5, and timid play loses the most.
    assert sm.solve_exact(casino, total=True).value == 5 * (2 - 8 * ruin)


def test_a_policy_that_never_arrives_is_not_simulated_for_ever():
    model = sm.build(0, ["stay", "go"], lambda s, a: [(1, int(a == "go"), 1)])

    assert sm.simulate(model, lambda s: "stay", reach=1).value == 0
    with pytest.raises(sm.ModelError, match="the policy does not reach"):
        sm.simulate(model, lambda s: "stay", until=1)
