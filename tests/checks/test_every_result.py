"""Checks, comparisons, plots and the report on every kind of result."""

from fractions import Fraction
from itertools import pairwise, product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
from matplotlib.figure import Figure

import structmdp as sm
from checks.examples import Age, from_table, random_table, sensor
from structmdp import verify

pytestmark = pytest.mark.filterwarnings("ignore::structmdp.TruncationWarning")


class Queue(NamedTuple):
    jobs: int


@sm.family(caps={"age": "cap"})
def arm(p=0.7, cap=12, parts=True):
    def step(s, action):
        sent = action == "send"
        cost = {"age": s.age, "rate": int(sent)} if parts else s.age
        yield p * sent, Age(1), cost
        yield 1 - p * sent, Age(min(s.age + 1, cap)), cost

    return sm.build(Age(1), ["wait", "send"], step)


@sm.family(caps={"jobs": "cap"})
def admission(cap=10, arrive=1, serve=2, toll=4):
    def events(s, action):
        admits = action == "admit" and s.jobs < cap
        yield arrive, Queue(s.jobs + admits), 0 if admits else toll
        yield serve * (s.jobs > 0), Queue(s.jobs - 1), 0

    return sm.ContinuousTime(Queue(0), ["admit", "refuse"], events, lambda s, action: s.jobs)


@sm.family(caps={"jobs": "cap"})
def drain(cap=8):
    """The fast server costs 5 and always serves. Nothing leaves the state −1."""

    def step(s, action):
        chance = 0 if s.jobs <= 0 else 1 if action == "fast" else 0.5
        cost = abs(s.jobs) + 4.5 * (action == "fast")
        yield chance, Queue(s.jobs - 1), cost
        yield 1 - chance, s, cost

    return sm.build(Queue(6), ["slow", "fast"], step, states=map(Queue, range(-1, cap + 1)))


RESULTS = {
    "horizon": lambda: sm.solve(sensor(cap=12), horizon=6),
    "stage": lambda: sm.solve(sensor(cap=12), horizon=9).at(3),
    "until": lambda: sm.solve(drain(), until=Queue(0)),
    "exact": lambda: sm.solve_exact(sensor(cap=12)),
    "exact horizon": lambda: sm.solve_exact(sensor(cap=12), horizon=6),
    "exact until": lambda: sm.solve_exact(drain(), until=Queue(0)),
    "constrained": lambda: sm.solve_constrained(arm(), {"rate": 0.3}),
    "structured": lambda: sm.solve_structured(sensor(cap=12), sm.Persists("send", "age")).solution,
    "continuous": lambda: sm.solve(admission()),
    "discounted continuous": lambda: sm.solve(admission(), discount_rate=0.1),
    "policy": lambda: sm.evaluate(sensor(cap=12), lambda s: "send" if s.age > 3 else "wait"),
}


@pytest.mark.filterwarnings("ignore::structmdp.AccuracyWarning")
@pytest.mark.parametrize("kind", RESULTS)
def test_every_result_is_checked_drawn_and_reported(kind, tmp_path):
    result = RESULTS[kind]()
    model, variable = result.model, result.model.states.variables[0]
    values = model.states.column(variable)
    busy = model.actions[1]
    deciding = [s for s in model.states if s[0] > 0 or "until" not in kind]
    first = min(s[0] for s in deciding if result.policy[s] != model.actions[0])

    verdict = verify.threshold(result, busy)
    grid = sm.figures.policy_grid(result)
    curve = sm.figures.value_surface(result, ax=Figure().add_subplot()).lines[0].get_ydata()
    sm.figures.action_gap(result, busy, ax=Figure().add_subplot())
    sm.figures.report(result, tmp_path / "report.html")
    finite = np.isfinite(result.state_values[np.argsort(values)])

    assert verdict.threshold == first and len(verdict.caps) == 3
    assert grid.actions[grid.cells[0, -2]] == busy
    assert np.isfinite(curve).tolist() == finite.tolist()
    assert np.diff(curve[finite]) == pytest.approx(
        np.diff(result.state_values[np.argsort(values)][finite]), abs=1e-5
    )
    assert "from a threshold in" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.filterwarnings("ignore::structmdp.AccuracyWarning")
def test_a_goal_decides_nothing_and_infinite_values_are_left_out():
    # Serving job k costs 2k slowly and k + 4.5 quickly, so the threshold is 5.
    solution = sm.solve(drain(), until=Queue(0))

    def step(s, V, Q):
        return V(s) - V(Queue(s.jobs - 1)) == min(2 * s.jobs, s.jobs + 4.5)

    assert verify.threshold(solution, "fast").threshold == 5
    assert verify.monotone_value(solution) and verify.convex_value(solution)
    assert verify.submodular(solution) and verify.values_satisfy(solution, step).evidence == "exact"
    assert verify.policy_satisfies(solution, lambda s, action: s.jobs > 0)
    assert (
        verify.equal(solution, 2 + 4 + 6 + 8 + Fraction(19, 2) + Fraction(21, 2)).evidence
        == "exact"
    )
    assert "ended" in sm.figures.policy_grid(solution).actions[-1]


def test_a_tie_that_never_arrives_is_no_optimal_policy():
    def step(s, action):
        return [(1, s, 0)] if action == "stay" or s == 0 else [(1, s - 1, 1)]

    solution = sm.solve(sm.build(3, ["stay", "go"], step), until=0)

    assert verify.dominated(solution, "stay")
    assert verify.dominated(solution, "go").status == "inconclusive"


@pytest.mark.parametrize("seed", range(12))
def test_a_horizon_agrees_with_induction_in_fractions(seed):
    table, values = random_table(seed), [0] * 4
    for _ in range(3):
        q = {k: c + sum(p * values[t] for t, p in to.items()) for k, (c, to) in table.items()}
        values = [min(q[s, 0], q[s, 1]) for s in range(4)]
    best = [[a for a in (0, 1) if q[s, a] == values[s]] for s in range(4)]
    leads = [q[s, 1] - q[s, 0] for s in range(4)]
    solution = sm.solve(from_table(table), horizon=3)

    assert verify.threshold(solution, 1).holds == any(list(p) == sorted(p) for p in product(*best))
    assert verify.monotone_value(solution).holds == (values == sorted(values))
    assert verify.supermodular(solution).holds == (leads == sorted(leads))
    assert verify.equal(solution, values[0]).outcome == "holds (exact)"


@pytest.mark.filterwarnings("ignore::structmdp.AccuracyWarning")
def test_goals_agree_with_value_iteration(either_arithmetic):
    for seed in range(20):
        table = {key: (cost + 1, to) for key, (cost, to) in random_table(seed, n=5).items()}
        table[0, 0] = 1, {4: Fraction(1)}
        values = [0.0] * 5
        for _ in range(400):
            q = {
                k: c + sum(float(p) * values[t] for t, p in to.items())
                for k, (c, to) in table.items()
            }
            before, values = values, [*(min(q[s, 0], q[s, 1]) for s in range(4)), 0]
        finite = [s for s in range(5) if values[s] - before[s] < 1e-9]
        best = [[a for a in (0, 1) if q[s, a] < values[s] + 1e-6] for s in finite[:-1]]
        solution = sm.solve(from_table(table), until=4)
        falls = all(values[s] > values[t] - 1e-6 for s, t in pairwise(finite))

        assert verify.monotone_value(solution, direction="decreasing").holds == falls
        assert verify.threshold(solution, 1).fails != any(
            list(p) == sorted(p) for p in product(*best)
        )


def test_an_optimum_that_only_a_mixture_attains_is_compared_and_reported(tmp_path):
    def step(s, action):
        return [(1, max(s, action), {"cost": 1 - s, "use": s})]

    best = sm.solve_constrained(sm.build(0, [0, 1], step), {"use": 0.25})
    sm.figures.report(best, tmp_path / "report.html")

    assert verify.equal(best, Fraction(3, 4)) and verify.equal(best, 1).fails
    assert "No stationary policy" in (tmp_path / "report.html").read_text(encoding="utf-8")
    with pytest.raises(sm.InputError, match="mixture"):
        verify.threshold(best, 1)


def test_a_constrained_optimum_has_a_randomised_threshold():
    # A sure channel used every 2 or 3 slots, half each, sends at the rate 0.4 for an age of 1.8.
    best = sm.solve_constrained(arm(1), {"rate": 0.4})

    assert best.policy.randomised and verify.threshold(best, "send", "age").threshold == 2
    assert verify.equal(best, Fraction(9, 5)) and verify.equal(best, 3).fails
    assert verify.threshold(best, "wait", "age").fails


def test_continuous_time_is_checked_as_given_and_in_units_of_time():
    # With every job refused, the kth adds k/serve to the bias.
    solution = sm.evaluate(admission(), lambda s: "refuse")

    assert verify.threshold(admission(), "refuse") and verify.stochastically_monotone(admission())
    assert verify.aperiodic(admission()) and verify.discover(admission())[0].holds
    assert verify.values_satisfy(
        solution, lambda s, V, Q: V(s) - V(Queue(s.jobs - 1)) == Fraction(s.jobs, 2)
    )


def test_a_cap_fakes_concavity_under_a_horizon_too():
    verdict = verify.convex_value(sm.solve(sensor(price=1000, cap=10), horizon=4))

    assert verdict.artefact


def kadota(slip=0):
    def check(p):
        def formula(s):
            return p * s.age * (s.age + (2 - p) / p) / 2 + slip

        indices = sm.whittle_indices(arm(p, 30, parts=False))
        return verify.equal(indices, formula, where=lambda s: s.age <= 5)

    return verify.Claim("Kadota", domain={"p": verify.Between(0.2, 0.9)}, check=check, instances=6)


def test_a_true_index_is_not_refuted_by_the_cap_and_a_false_one_is():
    assert kadota().at(p=0.2).artefact and not kadota().run().fails
    assert kadota(slip=0.001).at(p=0.2).fails and kadota(slip=1).run().fails


@pytest.mark.parametrize(
    "result, uncapped",
    [
        (lambda: sm.solve(sensor(0.2, 0, 10)), 5),
        (lambda: sm.solve_exact(sensor(0.2, 0, 10)), 5),
        (lambda: sm.evaluate(sensor(0.2, 0, 10), lambda s: "send"), 5),
        (lambda: sm.solve(sensor(0, 1, 5), horizon=8), 36),
        (lambda: sm.solve_constrained(arm(1, 8), {"rate": 0.1}), 5.5),
        (lambda: sm.relaxed_bound(sm.Coupled([sensor(1, 0, 4)] * 6, [sm.Budget(["send"], 1)])), 21),
    ],
)
def test_a_closed_form_without_the_cap_is_an_artefact_and_a_wrong_one_fails(result, uncapped):
    found = result()

    assert verify.equal(found, uncapped).artefact and verify.at_most(uncapped, found).artefact
    assert verify.equal(found, uncapped, truncation=False).fails
    assert verify.equal(found, uncapped + 1).fails and verify.equal(found, uncapped - 3.5).fails
    assert "cap" in str(verify.at_most(found, uncapped))


def test_partial_indices_are_compared_at_larger_caps_too():
    # On a sure channel the index of age a is a(a + 1)/2.
    found = sm.partial_indices(arm(1, 4, parts=False), {"send": 1})

    def compared(slip):
        def formula(key):
            return key[0].age * (key[0].age + 1) / 2 + slip

        return verify.equal(found, formula, where=lambda key: key[1] == "send")

    assert compared(0).artefact and compared(0.5).fails


def test_indexability_names_the_caps_tried():
    assert [c["cap"] for c in verify.indexable(arm(0.5, 8, parts=False)).caps] == [8, 12, 16]


def test_a_cap_can_hide_that_an_arm_is_not_indexable():
    bad = sm.read_model(Path(__file__).parents[1] / "data/cases/arm-not-indexable-average.csv")

    @sm.family(caps={"jobs": "cap"})
    def padded(cap):
        def step(s, action):
            if cap < 4 or s.jobs >= bad.n_states:
                return [(1, s, 0)]
            row = bad.row(s.jobs, bad.action_number(action))
            moves = bad.transitions[[row]]
            return [
                (p, Queue(int(t)), bad.cost[row])
                for t, p in zip(moves.indices, moves.data, strict=True)
            ]

        return sm.build(Queue(0), bad.actions, step, states=map(Queue, range(cap + 1)))

    assert verify.indexable(padded(3), truncation=False)
    assert "the cap hides it" in str(verify.indexable(padded(3)))
