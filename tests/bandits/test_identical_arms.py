"""Many identical arms: the optimum on counts, the mean field, LP-update and max-weight."""

import numpy as np
import pytest

import structmdp as sm
from mdp_core.model.counts import Counts
from mdp_core.solvers.unconstrained import optimum

# Gast, Gaujal and Yan's second example, whose Whittle policy cycles.
PASSIVE = [[0.022, 0.102, 0.876], [0.034, 0.172, 0.794], [0.523, 0.455, 0.022]]
ACTIVE = [[0.149, 0.304, 0.547], [0.569, 0.411, 0.020], [0.253, 0.273, 0.474]]


def cycling(users=30):
    rewards = [[0, 0.374], [0, 0.117], [0, 0.079]]
    moves = [np.array(PASSIVE), np.array(ACTIVE)]
    arm = sm.from_arrays(moves, rewards, rewards=True, actions=["rest", "act"])
    return sm.Coupled([arm] * users, [sm.Budget(["act"], exactly=users * 2 // 5)])


def sensor(success, oldest=25):
    def step(age, action):
        sent = int(action == "send")
        yield success * sent, 1, {"age": age, "energy": sent}
        yield 1 - success * sent, min(age + 1, oldest), {"age": age, "energy": sent}

    return sm.build(1, ["wait", "send"], step)


def drawn(seed, arms):
    rng = np.random.default_rng(seed)
    states = rng.integers(2, 5)
    moves, costs = rng.dirichlet(np.ones(states), (2, states)), rng.normal(size=(states, 2))
    arm = sm.from_arrays(list(moves), costs, rewards=bool(seed % 2))
    limit = {"exactly" if seed % 3 else "at_most": int(rng.integers(1, arms))}
    return sm.Coupled([arm] * arms, [sm.Budget([seed // 2 % 2], **limit)])


@pytest.mark.parametrize("seed", range(8))
def test_the_optimum_on_counts_is_that_of_the_joint_states(seed):
    model = drawn(seed, 5)
    whole = sm.solve(model, **({"discount": 0.9} if seed > 4 else {}))

    counted = optimum(Counts(model), whole.criterion)

    assert counted.answer == pytest.approx(whole.answer, abs=1e-7)


def test_a_policy_found_on_counts_meets_the_bellman_equation_of_the_joint_states():
    model = cycling(11)

    best = sm.solve(model)

    assert "symmetry" in best.method
    at = np.random.default_rng(0).integers(model.n_states, size=1)
    q = best.q(at)
    assert q[0, best.policy.table[at]] == pytest.approx(q.min(axis=1), abs=1e-7)
    assert q.min(axis=1) - best.h[at] == pytest.approx([-best.gain], abs=1e-6)


def test_thirty_arms_are_solved_and_their_policy_can_be_played():
    best = sm.solve(model := cycling(30))

    run = sm.simulate(model, best, steps=400, runs=8)

    assert best.lumped.model.n_states == 496 and best.policy[(0, 1, 2) * 10].count("act") == 12
    assert run.lower < best.gain < run.upper < sm.relaxed_bound(model).bound


def test_the_mean_field_foretells_the_gap_that_whittles_policy_keeps():
    model = cycling(5000)

    limit = sm.mean_field(model)
    run = sm.simulate(model, sm.policies.whittle(model), steps=600, runs=3)

    assert limit.asymptotically_optimal is False and "unstable" in limit.reason
    assert limit.spectral_radius > 1.1 and 0.07 < limit.gap < 0.08
    assert run.gain == pytest.approx(limit.gain, rel=3e-3)


def test_the_mean_field_tells_a_good_priority_from_a_bad_one():
    model = sm.Coupled([sensor(0.4, 12), sensor(0.9, 12)] * 10, [sm.Budget(["send"], at_most=6)])
    youngest = sm.policies.Priority(model, lambda k, age, action: -age)

    assert sm.mean_field(model).asymptotically_optimal is True
    assert sm.mean_field(model, youngest).asymptotically_optimal is False


def test_the_gap_of_lp_update_falls_with_the_arms():
    def gap(arms):
        run = sm.simulate(model := cycling(arms), sm.policies.lp_update(model), steps=300, runs=2)
        return 1 - run.plain.gain / sm.relaxed_bound(model).bound

    assert gap(10) > 0.03 > gap(100) > 0.005 > gap(10_000) > -0.001


def test_max_weight_keeps_a_limit_and_the_bound_lies_under_the_constrained_optimum():
    model = sm.Coupled([sensor(0.4, 12), sensor(0.9, 12)], [sm.Budget(["send"], at_most=1)])
    limits = {"energy": 0.5}
    policies = {"queues": sm.policies.max_weight(model, subject_to=limits)}

    table = sm.compare(
        model,
        policies | {"index": sm.policies.whittle(model)},
        subject_to=limits,
        steps=3000,
        runs=3,
    )

    assert table["index"].breaks == ("energy",) and not table["queues"].breaks
    assert table["queues"].parts["energy"] == pytest.approx(0.5, abs=0.01)
    assert 0.95 * table["optimal"].gain < table["bound"].gain <= table["optimal"].gain
    assert table["queues"].gain < 1.08 * table["optimal"].gain


def test_with_a_slack_budget_the_constrained_bound_is_the_optimum():
    model = sm.Coupled([sensor(0.4, 9), sensor(0.9, 9)], [sm.Budget(["send"], at_most=2)])

    table = sm.compare(model, {}, subject_to={"energy": 0.6})

    assert table["bound"].gain == pytest.approx(table["optimal"].gain, rel=1e-6)


def test_the_mean_field_shares_only_ties_that_are_broken_at_random():
    model = sm.Coupled([sensor(0.8, 6)] * 3, [sm.Budget(["send"], at_most=1)])
    fair, first = (
        sm.policies.Priority(model, [np.ones(6)] * 3, random_ties=x) for x in (True, False)
    )

    assert sm.mean_field(model, fair).gain == pytest.approx(sm.evaluate(model, fair).gain)
    with pytest.raises(sm.InputError, match="ties between states"):
        sm.mean_field(model, first)


def test_the_mean_field_keeps_what_a_weight_leaves_of_the_budget():
    arms = [sensor(0.8, 12)] * 6
    weighted = sm.mean_field(sm.Coupled(arms, [sm.Budget({"send": 2}, at_most=3)]))
    doubled = sm.mean_field(sm.Coupled(arms * 2, [sm.Budget(["send"], at_most=3)]))

    assert weighted.asymptotically_optimal is True
    assert 2 * weighted.gain == pytest.approx(doubled.gain)


def test_the_table_of_a_policy_on_counts_numbers_the_joint_actions(monkeypatch, tmp_path):
    monkeypatch.setattr("mdp_core.solvers.results.counted.LIFTED_AT_ONCE", 1)
    model = cycling(11)
    best, states = sm.solve(model), range(0, 3**11, 997)

    sm.save_solution(best, tmp_path / "counts.npz")
    loaded = sm.load_solution(tmp_path / "counts.npz")

    assert "vectors of counts" in best.method
    assert [loaded.policy.at(s) for s in states] == [best.policy.at(s) for s in states]
