import itertools
import os
import pickle
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import pytest
import scipy.sparse as sp
import sparse

import structmdp as sm
from samples import State, sensor


class Pair(NamedTuple):
    queue: int
    age: int


def test_states_keep_their_names_and_unreached_ones_are_left_out():
    solution = sm.solve(sensor(success=1, price=4, cap=6))

    assert solution.lower <= Fraction(10, 3) <= solution.upper
    assert list(solution.to_frame()["age"]) == [1, 2, 3, 4, 5, 6]
    assert [solution.policy[State(age)] for age in (1, 2, 3)] == ["wait", "wait", "send"]
    assert solution.average("energy") == pytest.approx(4 / 3)
    assert solution.average(lambda s: s.age**2) == pytest.approx(14 / 3)
    assert solution.average(lambda s, action: action == "send") == pytest.approx(1 / 3)


def test_an_initial_distribution_weighs_the_gains_and_kept_states_are_solved():
    model = sm.build(
        {"low": 0.25, "high": 0.75},
        ["stay"],
        lambda s, a: [(1, s, {"low": 1, "high": 5, "apart": 9}[s])],
        states=["apart"],
    )
    solution = sm.solve(model)

    assert solution.gain == pytest.approx(4)
    assert list(solution.gains) == [1, 5, 9]


def test_action_order_follows_every_states_own_list():
    offers = {0: ["high"], 1: ["low", "middle", "high"]}
    model = sm.build(0, offers.get, lambda s, a: [(1, 1, 0)])

    assert model.actions == ("low", "middle", "high")
    assert sm.solve(model).policy[1] == "low"


def test_a_cost_dictionary_may_be_reused():
    def step(s, action):
        cost = {"x": 0}
        yield 0.5, 0, cost
        cost["x"] = 4
        yield 0.5, 0, cost

    assert sm.solve(sm.build(0, ["go"], step)).gain == 2


def test_a_family_rebuilds_with_other_parameters_and_with_fractions():
    model = pickle.loads(pickle.dumps(sensor(0.7, cap=3)))

    assert model.origin.rebuild(cap=9).n_states == 9
    assert Fraction(3, 10) in model.origin.exact().rational().probability
    with pytest.raises(sm.InputError, match="success, price, cap"):
        sensor(sucess=1)


@pytest.mark.parametrize(
    ("outcomes", "words"),
    [
        ([(0.7, State(1), 0), (0.2, State(1), 0)], "sum to 0.9, not 1"),
        ([(0.333, State(1), 0)] * 3, "fractions"),
        ([(1.5, State(1), 0), (-0.5, State(1), 0)], "negative"),
        ([(float("nan"), State(1), 0)], "not a number"),
        ([(1, State(1), float("nan"))], "not a number"),
        ([(1, State(1), float("inf"))], "finite"),
        ([(1, State(1), "3")], "not a number"),
        ([(State(1), 1, 0)], "in that order"),
        ([(1, State(1))], "triples"),
        ((1, State(1), 0), "triples"),
        (None, "triples"),
        ([], "no outcome"),
        ([(1, [1], 0)], "hashable"),
    ],
)
def test_a_bad_step_is_refused_with_its_state_and_action(outcomes, words):
    def step(s, action):
        return outcomes if action == "send" and s == State(1) else [(1, State(1), 0)]

    with pytest.raises(sm.ModelError, match=words) as refusal:
        sm.build(State(1), ["wait", "send"], step)
    assert "State(age=1)" in str(refusal.value) and "'send'" in str(refusal.value)


def test_a_state_without_actions_is_refused():
    with pytest.raises(sm.ModelError, match="no actions in state 1"):
        sm.build(0, lambda s: ["go"] * (s == 0), lambda s, a: [(1, 1, 0)])


@pytest.mark.parametrize(
    ("step", "name"),
    [
        (lambda s, a: [(1, Pair(0, s.age + 1), 0)], "age keeps growing"),
        (
            lambda s, a: [(0.5, Pair(min(s.queue + 1, 9), s.age), 0), (0.5, Pair(0, s.age + 1), 0)],
            "age keeps",
        ),
        (
            lambda s, a: [(0.5, Pair(s.queue + 1, s.age), 0), (0.5, Pair(s.queue, s.age + 1), 0)],
            "(queue|age) keeps",
        ),
        (lambda s, a: [(1, Pair(0, 9 * s.age + 1), 0)], "age keeps growing"),
    ],
)
def test_a_step_function_that_never_stops_is_refused_with_the_variable(step, name, monkeypatch):
    monkeypatch.setattr(sm.limits, "path_length", 30_000)
    with pytest.raises(sm.TooLargeError, match=name):
        sm.build(Pair(0, 0), ["go"], step)


def test_limits_move_by_attribute_and_by_environment(monkeypatch):
    monkeypatch.setenv("STRUCTMDP_MAX_STATES", "10")
    with pytest.raises(sm.TooLargeError, match="50 states, past the limit of 10"):
        sensor()
    monkeypatch.setattr(sm.limits, "states", 50)
    assert sensor().n_states == 50


def test_the_vectorised_builder_makes_the_same_model_as_the_plain_one():
    def step(s, action):
        older = Pair(np.minimum(s.queue + 1, 3), np.minimum(s.age + 1, 7))
        if action == "hold":
            yield 1, older, {"wait": s.queue * s.age}
        else:
            yield 1 / s.age, Pair(s.queue - 1, 1), {"wait": s.queue, "work": 2}
            yield 1 - 1 / s.age, older, {"work": 5}

    def allowed(s, action):
        return (s.queue > 0) | (action == "hold")

    every = [Pair(*s) for s in itertools.product(range(4), range(1, 8))]
    actions = ["hold", "serve"]
    plain = sm.build(every[0], lambda s: [a for a in actions if allowed(s, a)], step, states=every)
    fast = sm.build_vectorised(Pair(range(4), range(1, 8)), actions, step, allowed=allowed)

    assert list(fast.states) == every
    assert (fast.transitions != plain.transitions).nnz == 0
    assert fast.costs(part="work") == pytest.approx(plain.costs(part="work"))
    assert sm.solve(fast).policy[Pair(2, 3)] == sm.solve(plain).policy[Pair(2, 3)]
    with pytest.raises(sm.ModelError, match=r"Pair\(queue=-1, age=1\) is not on the grid"):
        sm.build_vectorised(Pair(range(4), range(1, 8)), actions, step)
    with pytest.raises(sm.ModelError, match="not on the grid"):
        sm.build_vectorised(fast.states.axes, ["hold"], step, where=lambda s: s.age < 7)


P = np.array([[[0.5, 0.5, 0], [0, 0, 1]], [[0, 0.2, 0.8], [1, 0, 0]], [[1, 0, 0], [0, 0.5, 0.5]]])
COST = np.array([[1.0, 4], [2, 6], [3, 0]])


@pytest.mark.parametrize(
    "make",
    [
        lambda: sm.from_arrays(P, COST),
        lambda: sm.from_arrays(P.tolist(), COST.tolist()),
        lambda: sm.from_arrays(sparse.COO.from_numpy(P), COST),
        lambda: sm.from_arrays([sp.csr_matrix(P[:, 0]), sp.coo_array(P[:, 1])], COST),
        lambda: sm.from_arrays(sp.csr_array(P.reshape(6, 3)), COST.ravel()),
        lambda: sm.from_arrays(P, np.repeat(COST[:, :, None], 3, axis=2)),
        lambda: sm.from_arrays(P, {"half": COST / 2, "rest": COST / 2}),
        lambda: sm.from_arrays(P.reshape(6, 3)[::-1], COST, pairs=([2, 2, 1, 1, 0, 0], [1, 0] * 3)),
    ],
)
def test_every_array_layout_gives_the_same_model(make):
    model = make()

    assert model.transitions.toarray() == pytest.approx(P.reshape(6, 3))
    assert model.costs() == pytest.approx(COST)
    assert sm.solve(model).gain == pytest.approx(10 / 13)  # ages of 1 and 2: mass 5/13, cost 2


def test_a_mask_hides_whatever_the_arrays_hold_there_and_the_arrays_are_not_shared():
    p, cost, allowed = P.copy(), COST.copy(), COST != 0
    p[2, 1], cost[2, 1] = 0, np.nan
    model = sm.from_arrays(p, cost, allowed=allowed, states="abc", actions=["slow", "fast"])
    p[:], cost[:] = 7, 7

    assert sm.solve(model).action_values("c").keys() == {"slow"}
    assert sm.solve(model).gain == pytest.approx(15 / 8.5)  # masses 2 : 1.25 : 1


@pytest.mark.parametrize(
    ("arguments", "options", "words"),
    [
        ((P * (COST != 0)[:, :, None], COST), {}, "state 2, action 1: probabilities sum to 0"),
        ((P.reshape(6, 3), COST), {"pairs": ([0, 0, 1, 1, 2, 2], [0, 1, 0, 0, 0, 1])}, "both"),
        ((P.reshape(6, 3), COST), {"pairs": ([0, 0, 1, 1, 2, 3], [0, 1] * 3)}, "out of range"),
        ((P.reshape(6, 3), COST), {"pairs": ([0, 0, 1, 1, 2, -1], [0, 1] * 3)}, "out of range"),
        ((P.transpose(1, 0, 2), COST), {}, "action comes first"),
        ((P, COST.T), {}, "costs has shape"),
        ((P * 1j, COST), {}, "real numbers"),
        ((P, COST), {"states": "aab"}, "distinct"),
        ((P, COST), {"initial": 7}, "not a state"),
        ((P, COST), {"initial": {0: 0.5}}, "sums to 0.5"),
    ],
)
def test_bad_arrays_are_refused(arguments, options, words):
    with pytest.raises(sm.InputError, match=words):
        sm.from_arrays(*arguments, **options)


def test_a_failed_write_leaves_the_old_file(tmp_path):
    def rows():
        yield [1]
        raise KeyboardInterrupt

    (path := tmp_path / "table.csv").write_text("old")
    with pytest.raises(KeyboardInterrupt):
        sm.write_table(path, ["x"], rows())

    assert path.read_text() == "old" and os.listdir(tmp_path) == ["table.csv"]
