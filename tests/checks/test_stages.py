"""The stage of a horizon as an axis of checks, against backward induction by hand."""

import pickle
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pytest

import structmdp as sm
from structmdp import verify

pytestmark = pytest.mark.filterwarnings("ignore::structmdp.TruncationWarning")
FARES, SEATS, STAGES = np.array([10, 6, 3]), 5, 12


class Leg(NamedTuple):
    seats: int


def leg(rates, paid=0):
    """The k dearest classes are open."""

    def step(s, k):
        for j in range(k):
            yield rates[j], Leg(s.seats - 1), FARES[j] + paid
        yield 1 - sum(rates[:k]), s, paid

    return sm.build(Leg(SEATS), lambda s: range(4 if s.seats else 1), step, rewards=True)


def rates_at(t):
    return [(t + 1) / 41, 0.23, 0.31]


def wanting(best, states=(0, 1), actions=("wait", "act")):
    return sm.build(states[0], actions, lambda s, a: [(1, s, a != best(s))], states=states)


def test_protection_levels_fall_as_departure_nears():
    values, opens = np.zeros(SEATS + 1), {}
    for t in reversed(range(STAGES)):
        gains = FARES[:, None] - np.diff(values)
        opens |= {1 + int(k): t for k in np.flatnonzero(gains[2] > 0)}
        values[1:] += np.array(rates_at(t)) @ np.maximum(gains, 0)
    solution = sm.solve(lambda t: leg(rates_at(t)), horizon=STAGES)
    verdict = verify.monotone_policy(solution, "stage")

    assert verdict.holds and "stages 0 to 11" in str(verdict)
    assert dict(verdict.switches[2]) == {0: np.inf, **opens}
    assert verify.monotone_policy(solution, "stage", direction="decreasing").fails
    assert verify.submodular_value(solution, ["stage", "seats"]).holds
    assert verify.supermodular_value(solution, ["stage", "seats"]).fails
    assert "stages 4 to 11" in str(verify.monotone_policy(solution.at(4), "stage"))


def test_a_checked_result_still_travels():
    solution = sm.solve(leg(rates_at(0)), horizon=3)
    verify.monotone_policy(solution, "stage")

    assert verify.monotone_policy(pickle.loads(pickle.dumps(solution)), "stage").holds


@pytest.mark.parametrize("flaw", [0, 3, 5])
def test_one_stage_out_of_line_is_found(flaw):
    def stage(t):
        return wanting(lambda s: "act" if (t >= 2) != (t == flaw and s == 1) else "wait")

    solution = sm.solve(stage, horizon=6)
    verdict = verify.threshold(solution, "act", "stage")

    assert verdict.fails and {"stage": flaw, "state": 1} in verdict.counterexample.variables
    assert verify.threshold(solution, "act", "stage", where=lambda s: s != 1).holds
    assert verify.threshold(solution, "act", "stage", where=lambda s: s.stage != flaw).holds
    assert pickle.loads(pickle.dumps(verdict.counterexample)) == verdict.counterexample


def test_where_takes_a_check_to_later_stages():
    solution = sm.solve(lambda t: wanting(lambda s: "act" if s != (t == 2) else "wait"), horizon=4)

    assert verify.threshold(solution, "act", "state").holds
    assert verify.threshold(solution, "act", "state", where={"stage": [0, 1, 3]}).holds
    assert verify.threshold(solution, "act", "state", where={"stage": range(4)}).fails
    assert verify.always(solution, "act", where={"stage": 2, "state": 0}).holds
    assert verify.always(solution, "act", where={"stage": 1, "state": 0}).fails


def test_stages_may_list_other_states_and_actions_in_other_orders():
    stages = [
        wanting(lambda s: "wait", (0, 1), ("wait",)),
        wanting(lambda s: "act" if s else "wait", (1, 0), ("act", "wait")),
        wanting(lambda s: "act", (2, 0, 1), ("wait", "act")),
    ]
    solution = sm.solve(stages, horizon=3)

    assert dict(verify.threshold(solution, "act", "stage").thresholds) == {0: 2, 1: 1, 2: 2}
    grid = sm.figures.policy_grid(solution, "stage")
    assert (grid.actions, grid.cells.tolist()) == (
        ["wait", "act"],
        [[0, 0, 1], [0, 1, 1], [-1, -1, 1]],
    )


@pytest.mark.parametrize("paid", [-1e9, -20, 1e9])
def test_a_constant_in_every_reward_counts_between_stages(paid):
    solution = sm.solve(leg(rates_at(3), paid), horizon=STAGES)
    right, wrong = ("increasing", "decreasing")[:: 1 if paid < 0 else -1]

    assert verify.monotone_value(solution, "stage", direction=right).holds
    assert verify.monotone_value(solution, "stage", direction=wrong).fails


def test_constants_alone_can_break_a_trend():
    stages = [sm.build(0, ["go"], lambda s, a, c=c: [(1, s, c)]) for c in (1e9, -1e9, 1e9)]
    verdict = verify.monotone_value(sm.solve(stages, horizon=3), "stage", direction="decreasing")

    assert verdict.fails and verdict.margin == -1e9


def test_a_tie_is_settled_in_fractions_and_a_hair_is_no_tie():
    def stage(t, hair):
        costs = [(0, 1), (1, 0), (1, 1 + hair), (1, 0)][t]
        return sm.build(0, [0, 1], lambda s, a: [(1, s, costs[a])])

    tied, parted = (sm.solve([stage(t, x) for t in range(4)], horizon=4) for x in (0, 2.0**-48))

    assert verify.monotone_policy(tied, "stage").outcome == "holds (exact)"
    assert not verify.monotone_policy(parted, "stage").holds


def test_a_given_policy_and_a_constrained_optimum_have_stages_too():
    rules = [lambda s, k=k: k if s.seats else 0 for k in (1, 3, 2)]
    assert verify.monotone_policy(sm.evaluate(leg(rates_at(0)), rules, horizon=3), "stage").fails

    def stage(t):
        return sm.build(0, [0, 1], lambda s, a: [(1, s, {"loss": -a * (t + 1), "used": a})])

    limited = sm.solve(stage, horizon=4, subject_to={"used": 1.5})
    assert verify.threshold(limited, 1, "stage").holds
    assert verify.threshold(limited, 1, "stage", direction="decreasing").fails
    assert sm.figures.policy_grid(limited, "stage").marked.tolist() == [[0, 0, 1, 0]]


def test_a_coupled_model_with_caps_is_checked_at_larger_ones():
    @sm.family(caps={"age": "cap"})
    def sensor(cap=4):
        def step(s, action):
            age = 1 if action == "send" else min(s.age + 1, cap)
            return [(1, Age(age), s.age + 2.5 * (action == "send"))]

        return sm.build(Age(1), ["wait", "send"], step)

    solution = sm.solve(sm.Coupled([sensor()] * 2, [sm.Budget(["send"], 1)]), horizon=2)
    verdict = verify.threshold(solution, "send", "stage", direction="decreasing", component=0)

    assert verdict.holds and len(verdict.caps) == 3
    assert verify.threshold(solution, "send", "stage", component=0).fails
    grid = sm.figures.policy_grid(solution, "stage", "age_0", distorted="hatch")
    assert not grid.hatched[:, 1].any()


class Age(NamedTuple):
    age: int


class Phase(NamedTuple):
    stage: int


def test_a_variable_called_stage_comes_first_and_the_long_run_has_none():
    states = [Phase(k) for k in range(3)]
    own = sm.solve(wanting(lambda s: "act" if s.stage else "wait", states), horizon=5)
    assert verify.threshold(own, "act", "stage").threshold == 1

    with pytest.raises(sm.InputError, match="no state variable 'stage'"):
        verify.monotone_policy(sm.solve(leg(rates_at(0)), discount=0.5), "stage")


def test_the_commands_take_the_stage(cli, tmp_path):
    given = "replacement", "--horizon", "6"
    model = sm.builtin("replacement")()
    values = [sm.solve(model, horizon=left).state_values for left in range(6, 0, -1)]
    assert all((a >= b).all() for a, b in pairwise(values))

    found = {row["property"]: row["verdict"] for row in cli("check", *given, "--json").json}
    assert found["The optimal value is nonincreasing in stage."] == "holds"
    assert "fails" in cli("check", *given, "--property", "monotone_value(stage)").stdout
    plot = "--plot", tmp_path / "p.png"
    assert cli("solve", *given, *plot, "--fix", "stage=6").exit_code == 2
    assert cli("solve", *given, *plot, "--x", "stage").exit_code == 0
    assert (tmp_path / "p.png").exists()
