"""Every answer from a model with declared caps says when they shape it, and only then."""

import warnings
from typing import NamedTuple

import pytest

import structmdp as sm
from mdp_core.reductions.symmetry import LIFTING, LUMPING
from mdp_core.solvers.criteria.occupancy import OCCUPANCY


class State(NamedTuple):
    age: int


@sm.family(caps={"age": "cap"})
def arm(success=0.5, cap=10, cost=lambda age: age, price=0):
    def step(s, action):
        sent = success * (action == "send")
        paid = {"age": cost(s.age) + price * (action == "send"), "rate": int(action == "send")}
        return [(sent, State(1), paid), (1 - sent, State(min(s.age + 1, cap)), paid)]

    return sm.build(State(1), ["wait", "send"], step)


def network(cap):
    return sm.Coupled([arm(0.5, cap), arm(0.6, cap)], [sm.Budget(["send"], 1)])


def crowd(cap):
    return sm.Coupled([arm(0.8, 3 * cap), arm(0.9, 3 * cap)] * 10, [sm.Budget(["send"], 1)])


def compared(model):
    return sm.compare(model, {"whittle": sm.policies.whittle(model)}, steps=2000, runs=3)


ANSWERS = {
    "solve": lambda cap, path: sm.solve(network(cap)),
    "discounted": lambda cap, path: sm.solve(network(cap), discount=0.9),
    "horizon": lambda cap, path: sm.solve(network(cap), horizon=12),
    "until": lambda cap, path: sm.solve(network(cap), until=lambda s: s[0].age == 1 < s[1].age - 1),
    "exact": lambda cap, path: sm.solve_exact(arm(cap=cap)),
    "evaluate": lambda cap, path: sm.evaluate(arm(cap=cap), lambda s: "send"),
    "constrained": lambda cap, path: sm.solve_constrained(arm(cap=cap), {"rate": 0.4}),
    "checkpoint": lambda cap, path: sm.solve_with_checkpoint(network(cap), path / "run"),
    "bound": lambda cap, path: sm.relaxed_bound(crowd(cap)),
    "whittle": lambda cap, path: sm.whittle_indices(arm(cap=cap)),
    "partial": lambda cap, path: sm.partial_indices(arm(cap=cap), {"send": 2}),
    "simulate": lambda cap, path: sm.simulate(
        network(cap), sm.policies.myopic(network(cap)), steps=999
    ),
    "compare exactly": lambda cap, path: compared(network(cap)),
    "compare by simulation": lambda cap, path: compared(crowd(cap)),
}


@pytest.mark.parametrize("answer", ANSWERS)
def test_a_cap_is_reported_if_and_only_if_it_shapes_the_answer(answer, tmp_path):
    with pytest.warns(sm.TruncationWarning, match="Raise cap") as caught:
        ANSWERS[answer](4, tmp_path)
    with warnings.catch_warnings(action="error"):
        ANSWERS[answer](40, tmp_path)

    assert [warning.filename for warning in caught] == [__file__]


def test_a_sweep_and_a_trade_off_say_so_too():
    with sm.Executor(1) as executor:
        table = sm.sweep(arm, {"cap": [4, 40]}, executor=executor)
    with pytest.warns(sm.TruncationWarning, match="Up to rate = "):
        sm.tradeoff(arm(cap=20), "rate")

    assert [bool(text) for text in table["warning"]] == [True, False]


@sm.family(caps={"age": "cap"})
def wearing(cap=3):
    def step(s, action):
        return [(0.05, State(0), s.age), (0.95, State(s.age and min(s.age + 1, cap)), s.age)]

    return sm.build(State(1), ["run"], step)


def test_a_discount_is_judged_by_its_own_occupancy():
    # In the long run the machine rests at 0. With x = 0.95², the cap has 3x²/(1 − x) of the cost.
    with pytest.warns(sm.TruncationWarning):
        solution = sm.solve(wearing(), discount=0.95)

    assert solution.truncation.cost["age"] == pytest.approx(
        3 * 0.95**4 / (1 - 0.95**2) / solution.value
    )
    assert sm.solve(wearing()).truncation.warning is None


def test_a_cap_that_is_seldom_reached_counts_by_its_cost():
    # 3 × 0.4 > 1, so without the cap every policy costs infinity; with 0.8 none need.
    divergent = arm(0.6, 20, lambda age: 3**age, price=100)
    with pytest.warns(sm.TruncationWarning, match="of the cost"):
        assert sm.solve(divergent).truncation.mass["age"] < 1e-7
    with pytest.warns(sm.TruncationWarning, match="does not settle"):
        assert not sm.grow_caps(divergent).converged
    with warnings.catch_warnings(action="error"):
        assert sm.grow_caps(arm(0.8, 20, lambda age: 3**age, price=100)).converged


@pytest.mark.parametrize("discount", [None, 0.9])
def test_a_model_too_large_for_its_chain_is_sampled(discount, during):
    solved = sm.solve(network(5), discount=discount, check_caps=False).truncation
    tried = during(OCCUPANCY.forced("sampling"))
    with pytest.warns(sm.TruncationWarning):
        sampled = sm.solve(network(5), discount=discount).truncation

    assert set(tried) == {"sampling"}
    assert sampled.cost == pytest.approx(solved.cost, rel=0.2)


def test_a_system_solved_by_symmetry_is_watched(during):
    model = sm.Coupled([arm(0.9, 9)] * 4, [sm.Budget(["send"], 1)])
    whole = sm.solve(model, check_caps=False).truncation.mass
    during(LUMPING.forced("multisets"))
    during(LIFTING.forced("on demand"))
    lumped = sm.solve(model, check_caps=False)

    assert "symmetry" in lumped.method and lumped.lumped.model.n_states == 495
    assert 4 * lumped.truncation.mass["age_2"] == pytest.approx(sum(whole.values()), rel=1e-3)
