import itertools
import math
from collections import Counter

import numpy as np
import pytest

import structmdp as sm
from mdp_core.reductions.symmetry import LIFTING, LUMPING
from samples import State, random_component, sensor

ONE_EACH = [sm.Budget(["a"], 1), sm.Budget(["a", "b"], 2)]
SHAPES = [(450,), (9, 50), (60, 7), (3, 2, 9, 11), (2, 9, 4, 60), (70, 9, 2), (2,) * 9]


def random_system(seed, shape):
    rng = np.random.default_rng(seed)
    return sm.Coupled([random_component(rng, n, rewards=seed % 2) for n in shape], ONE_EACH)


def test_flattening_is_the_product_of_the_components_within_the_budgets():
    model = random_system(0, (2, 3, 2))

    def row(part, s, a):
        return part.row(s, part.action_number(a))

    def actions(state):
        return [
            joint
            for joint in itertools.product(["rest", "a", "b"], repeat=3)
            if joint.count("a") <= 1 and "rest" in joint
            if min(map(row, model.components, state, joint)) >= 0
        ]

    def step(state, joint):
        rows = list(zip(model.components, map(row, model.components, state, joint), strict=True))
        for target in model.states:
            chance = math.prod(p.transitions[r, t] for (p, r), t in zip(rows, target, strict=True))
            yield chance, target, sum(p.cost[r] for p, r in rows)

    direct, flat = sm.build((0, 0, 0), actions, step, states=model.states), model.flatten()
    h = np.random.default_rng(0).random(12)
    order = [flat.action_number(action) for action in direct.actions]

    assert flat.costs()[:, order] == pytest.approx(direct.costs())
    assert flat.expect(h)[:, order] == pytest.approx(direct.expect(h), nan_ok=True)
    assert len(flat.cost) == len(direct.cost)


@pytest.mark.parametrize(("seed", "shape"), list(enumerate(SHAPES)))
@pytest.mark.parametrize("criterion", [{}, {"discount": 0.95}, {"horizon": 4}])
def test_the_matrix_free_solve_agrees_with_the_flat_one(seed, shape, criterion):
    model = random_system(seed, shape)
    flat = model.flatten()
    solution = sm.solve(model, **criterion)
    method = {} if "horizon" in criterion else {"method": "policy-iteration"}
    truth = sm.solve(flat, **criterion, **method)

    assert solution.converged
    assert solution.lower <= truth.upper and truth.lower <= solution.upper
    assert solution.q()[:400] == pytest.approx(solution.q(range(400)))
    if method:
        own = sm.evaluate(flat, solution.policy, **criterion)
        assert solution.lower <= own.upper and own.lower <= solution.upper
    else:
        assert solution.q() == pytest.approx(truth.q())


@pytest.mark.parametrize("method", ["rvi", "policy-iteration", "lp"])
def test_every_method_solves_a_coupled_model(method):
    model = sm.builtin("costly-channels")(users=2, ages=21)
    solution = sm.solve(model, method=method)

    assert solution.gain == pytest.approx(sm.solve(model.flatten()).gain, rel=1e-8)


def clock(n, cost):
    return sm.build(0, ["tick"], lambda s, a: [(1, (s + 1) % n, cost(s))])


def fork(n):
    """From the start, one of two cycles of n states, with costs 1 and 2."""

    def step(s, action):
        yield 1, (action, 0) if s == "start" else (s[0], (s[1] + 1) % n), s[0] == "b"

    return sm.build("start", ["b", "a"], step)


def test_a_multichain_system_is_flattened_when_sweeps_stall():
    solution = sm.solve(sm.Coupled([fork(12), fork(12)], [sm.Budget(["a"], 1)]))

    assert solution.converged and solution.gains_differ
    assert solution.lower <= 1 <= solution.upper


def test_a_stalled_system_too_large_to_flatten_is_solved_where_it_can_reach(monkeypatch):
    model = sm.Coupled([fork(20), fork(20), clock(20, lambda s: s)], [sm.Budget(["a"], 1)])
    monkeypatch.setattr(sm.limits, "memory_bytes", 3_000_000)
    solution = sm.solve(model)

    assert "reachable" in solution.method
    assert solution.lower <= 1 + 9.5 <= solution.upper < 10.5001


def test_a_stalled_system_that_fits_nowhere_says_so(monkeypatch):
    model = sm.Coupled([fork(7), fork(11), clock(13, lambda s: 0)], [sm.Budget(["a"], 1)])
    monkeypatch.setattr(sm.limits, "memory_bytes", 300_000)
    with pytest.warns(sm.AccuracyWarning, match="stopped narrowing"):
        solution = sm.solve(model)

    assert not solution.converged and solution.lower <= 1 <= solution.upper


def test_a_huge_system_is_built_at_once_and_refused_with_its_size():
    arms = [sensor(0.2 + k / 1000, cap=10) for k in range(500)]
    for count, size in ((500, r"1\.00e\+500 states"), (12, "18 TB")):
        with pytest.raises(sm.TooLargeError, match=size):
            sm.solve(sm.Coupled(arms[:count], [sm.Budget(["send"], 1)]))


@pytest.mark.parametrize(
    ("budget", "words"),
    [
        (lambda: sm.Budget(["sned"], 1), "'sned'"),
        (lambda: sm.Budget(["send", "wait"], 1), "every action uses a budget"),
        (lambda: sm.Budget(["send"], -1), "at_most"),
        (lambda: sm.Budget("send", 1), "list"),
    ],
)
def test_bad_budgets_are_refused(budget, words):
    with pytest.raises(sm.InputError, match=words):
        sm.Coupled([sensor(), sensor()], [budget()])


@pytest.mark.parametrize("lifting", ["on demand", "listed"])
@pytest.mark.parametrize("discount", [None, 0.9])
def test_identical_components_are_lumped_and_answer_for_full_states(lifting, discount, during):
    rng = np.random.default_rng(3)
    a, b, c = (random_component(rng, n) for n in (4, 3, 2))
    b.initial = b.initial._replace(states=np.array([0, 2]), weights=np.array([0.3, 0.7]))
    model = sm.Coupled([a, b, a, c, b, a], ONE_EACH)
    full = sm.solve(model, discount=discount).polish()
    during(LUMPING.forced("multisets"))
    during(LIFTING.forced(lifting))
    lumped = sm.solve(model, discount=discount).polish()
    every = np.arange(model.n_states)

    assert "240 states by symmetry" in sm.solve(model, discount=discount).method
    assert lumped.objective == pytest.approx(full.objective, rel=1e-9)
    assert lumped.q(every) == pytest.approx(full.q())
    assert full.optimal()[every, np.asarray(lumped.policy.actions_taken)].all()
    assert lumped.average("cost") == pytest.approx(full.average("cost"))


def test_more_joint_states_than_64_bits_can_number_are_solved_by_symmetry():
    model = sm.Coupled([sensor(0.8, price=0, cap=3)] * 45, [sm.Budget(["send"], 1)])
    solution = sm.solve(model)
    state = (State(2),) * 44 + (State(3),)

    assert solution.converged and sm.relaxed_bound(model).bound <= solution.upper + 1e-6
    assert solution.gain == pytest.approx(45 * 3 - 0.8 * 3)  # a delivery saves 2, and then 1
    assert Counter(solution.policy[state]) == {"wait": 44, "send": 1}
    assert solution.policy[state] in solution.optimal_actions(state)
