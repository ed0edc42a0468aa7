"""The answer is what the policy attains on the hidden chain, in a bracket on the true optimum."""

from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import cloudpickle
import numpy as np
import pytest
from scipy.optimize import linprog

import structmdp as sm
from beliefs.random_pomdps import Dense
from mdp_core.solvers.pomdp import search
from mdp_core.solvers.pomdp.arrays import BeliefPoints
from mdp_core.solvers.pomdp.interpolation import Interpolation

STORED = Path(__file__).parents[1] / "data" / "stored"


@pytest.fixture(autouse=True)
def small_grids(monkeypatch):
    """The search then does the work, and models are built quickly."""
    monkeypatch.setattr("mdp_core.solvers.pomdp.grids._FEW", 60)


def holds(result, truth, slack=1e-9, width=1e-3):
    inside = result.lower - slack <= truth <= result.upper + slack
    return result.converged and inside and result.upper - result.lower <= width * abs(truth)


def wear(levels=3, **options):
    def step(level, action):
        if action == "replace":
            return [(1, 0, {"cost": 10, "repairs": 0})]
        cost = {"cost": 6 * (level / (levels - 1)) ** 2}
        return [(0.85, level, cost), (0.15, min(level + 1, levels - 1), cost)]

    def observe(level, action, after):
        noisy = 0.2 + 0.6 * after / (levels - 1)
        return [(noisy, "noisy"), (1 - noisy, "quiet")]

    return sm.build_beliefs(0, ["run", "replace"], step, observe, **options)


def boxes(chances, overlook, seen=True):
    def step(box, action):
        if box == "found" or box != action:
            return [(1, box, int(box != "found"))]
        return [(1 - overlook[box], "found", 1), (overlook[box], box, 1)]

    def observe(box, action, after):
        return [(1, seen and after == "found")]

    return sm.build_beliefs(dict(enumerate(chances)), range(len(chances)), step, observe)


def best_search(chances, overlook, looks=2000):
    """Blackwell's rule: look where the object is likeliest to be found. The chances of going on."""
    left, going = np.array(chances), []
    for _ in range(looks):
        going.append(left.sum())
        box = (left * (1 - np.array(overlook))).argmax()
        left[box] *= overlook[box]
    return going


def is_found(belief):
    return belief.p_found == 1


class Link(NamedTuple):
    age: int
    slot: int
    good: int


@sm.family(caps={"age": "cap"})
def unsensed(cap=6, grid=None, memory=0.9):
    def step(s, action):
        on, sent = memory if s.good else 1 - memory, action == "send"
        for good, p in ((1, on), (0, 1 - on)):
            age = s.slot if good and sent else min(s.age + 1, cap)
            yield p, Link(age, s.slot % 3 + 1, good), {"age": s.age, "energy": int(sent)}

    return sm.build_beliefs(
        Link(3, 1, 1),
        lambda s: ["wait", "send"] if s.age >= 3 else ["wait"],
        step,
        lambda s, action, after: [(1, after.good if action == "send" else None)],
        visible=["age", "slot"],
        grid=grid,
    )


UNSENSED = 10.00795  # at an energy of 0.2: an LP on the age, slot, last observation and its age


@pytest.mark.parametrize("n", range(2, 13))
def test_the_bracket_holds_the_optimum_over_all_histories(n):
    problem = Dense(n, n)
    model = problem.model()
    tail = problem.costs.max() * 0.25**9 / 0.75

    assert holds(sm.solve(model, horizon=7), problem.over_histories(7))
    assert holds(sm.solve(model, discount=0.25), problem.over_histories(9, 0.25) + tail / 2, tail)


@pytest.mark.parametrize("n", [2, 3, 5])
def test_the_answer_is_the_controllers_cost_and_the_average_is_the_limit(n):
    problem = Dense(20 + n, n)
    model = problem.model()
    solution, average = sm.solve(model, discount=0.9), sm.solve(model)

    assert solution.value == pytest.approx(problem.controller_cost(solution.policy, 0.9))
    assert solution.parts["cost"] == pytest.approx(solution.value)
    limit = 1e-7 * problem.controller_cost(average.policy, 1 - 1e-7)
    assert average.gain == pytest.approx(limit, rel=1e-5) == average.average("cost")
    assert sm.evaluate(model, solution, discount=0.9).value == pytest.approx(solution.value)


@pytest.mark.parametrize("grid", [None, 2])
def test_the_policy_attains_the_answer_on_histories_and_no_less_on_beliefs(grid, recwarn):
    problem = Dense(6, 4)
    solution = sm.solve(problem.model(grid=grid), horizon=5)
    stages = [solution.at(stage).policy for stage in range(5)]

    def on_history(history, belief):
        assert solution.policy.belief(history) == pytest.approx(tuple(belief[1:]))
        return solution.policy.after(history)

    def on_belief(history, belief):
        return stages[len(history)][tuple(belief[1:])]

    assert problem.following(on_history, 5) == pytest.approx(solution.value)
    assert solution.lower <= problem.following(on_belief, 5) <= solution.upper
    later = solution.at(2)
    assert later.lower <= problem.over_histories(3) <= later.upper


def test_the_values_by_state_are_bracketed_too():
    problem = Dense(3, 3)
    solution = sm.solve(problem.model(), horizon=6)
    truths = []
    for state in solution.model.states:
        problem.start = np.array([1 - sum(state), *state])
        truths.append(problem.over_histories(6))

    assert (solution.h - solution.h_errors <= truths).all() and (truths <= solution.h + 1e-9).all()
    assert solution.h_errors.max() < 0.05 * solution.h.max()


def test_six_levels_of_wear_get_a_narrow_bracket_and_a_smaller_tol_a_narrower():
    solution, finer = sm.solve(wear(6)), sm.solve(wear(3), tol=1e-6)

    assert holds(solution, 1.02215, slack=1e-5)
    assert finer.converged and finer.upper - finer.lower <= 1e-6 * finer.gain
    assert solution.policy[0, 0, 0, 0.01, 0.98] == "replace"
    assert solution.policy[0.013, 0, 0, 0, 0] == solution.policy.after() == "run"
    assert solution.policy.after([("run", "noisy")] * 40) == "replace"


def test_a_slow_drift_with_nothing_to_see_is_age_replacement():
    def step(level, action):
        if action == "fix":
            return [(1, 0, 50)]
        return [(0.998, level, level), (0.002, min(level + 1, 2), level)]

    moves = np.array([[0.998, 0.002, 0], [0, 0.998, 0.002], [0, 0, 1]])
    paid = np.cumsum([np.linalg.matrix_power(moves, k)[0] @ [0, 1, 2] for k in range(600)])
    best = ((paid + 50) / np.arange(2, 602)).min()

    assert holds(sm.solve(sm.build_beliefs(0, ["run", "fix"], step, lambda *_: [(1, 0)])), best)


@pytest.mark.parametrize("overlook", [(0.3, 0.3, 0.3), (0.37, 0.81, 0.13), (0.9, 0.5, 0.62)])
def test_a_search_until_it_finds_is_blackwells(overlook):
    model, going = boxes((0.5, 0.3, 0.2), overlook), best_search((0.5, 0.3, 0.2), overlook)

    assert holds(sm.solve(model, until="found"), sum(going))
    assert holds(sm.solve(model, total=True), sum(going))


def test_blackwells_rule_as_a_function_is_evaluated_until_it_finds():
    overlook = np.array([0.37, 0.81, 0.13])

    def rule(b):
        return int((np.array([1 - sum(b), b.p_1, b.p_2]) * (1 - overlook)).argmax())

    found = sm.evaluate(boxes((0.5, 0.3, 0.2), overlook), rule, until=is_found)

    assert holds(found, sum(best_search((0.5, 0.3, 0.2), overlook)))


def test_corners_alone_do_not_pass_a_function_of_the_belief_as_linear():
    model = Dense(0, 3).model(grid=1)
    with pytest.warns(sm.AccuracyWarning, match="must be linear"):
        assert sm.solve(model, horizon=2, terminal=lambda b: b.p_1 * b.p_2).upper == np.inf
    with pytest.warns(sm.AccuracyWarning, match="region of beliefs"):
        assert sm.solve(model, until=lambda b: max(1 - sum(b), *b) > 0.9).upper == np.inf


def test_a_goal_that_is_not_seen_has_no_bracket_but_its_total_has():
    model = boxes((0.6, 0.4), (0.37, 0.55), seen=False)
    with pytest.warns(sm.AccuracyWarning, match="not seen when it is reached"):
        assert not sm.solve(model, until=is_found).converged

    assert holds(sm.solve(model, total=True), sum(best_search((0.6, 0.4), (0.37, 0.55))))


def test_the_chance_of_reaching_a_goal():
    # Each look may end the game, which discounts the chance of a right guess.
    signals = np.array([[0.83, 0.17], [0.5, 0.5], [0.21, 0.79]])

    def step(s, action):
        if s in ("won", "lost") or action != "look":
            return [(1, s if s in ("won", "lost") else "won" if s == action else "lost", 0)]
        return [(0.1, "lost", 0), (0.9, s, 0)]

    def observe(s, action, after):
        return [(1, after)] if after in ("won", "lost") else zip(signals[s], (0, 1), strict=True)

    @cache
    def best(zeros, ones):
        mass = signals[:, 0] ** zeros * signals[:, 1] ** ones / 3
        later = 0.9 * (best(zeros + 1, ones) + best(zeros, ones + 1)) if zeros + ones < 150 else 0
        return max(mass.max(), later)

    model = sm.build_beliefs(dict.fromkeys(range(3), 1 / 3), ["look", 0, 1, 2], step, observe)

    assert best(0, 0) > 0.4 and holds(sm.solve(model, reach=lambda b: b.p_won == 1), best(0, 0))


def test_acting_on_the_belief_does_not_wait_for_ever_where_that_costs_nothing():
    def step(box, action):
        return [(0.3, "found", 0), (0.7, box, 0)] if box == action else [(1, box, 0)]

    start = {0: 0.5, 1: 0.3, 2: 0.2}
    model = sm.build_beliefs(start, ["wait", 0, 1, 2], step, lambda s, a, t: [(1, t == "found")])
    policy, left = sm.solve(model, reach=is_found).policy, np.array([0.5, 0.3, 0.2])
    for _ in range(60):
        left[policy[*left[1:] / left.sum(), 0]] *= 0.7

    assert left.sum() < 0.01


def test_one_stage_is_a_horizon_too():
    problem = Dense(7, 3)
    found = sm.evaluate(problem.model(), lambda b: 1, horizon=1)

    assert holds(found, problem.start @ problem.costs[1])


def test_an_energy_limit_without_sensing_has_both_sides():
    solution = sm.solve(unsensed(60), subject_to={"energy": 0.2}, check_caps=False)

    assert holds(solution, UNSENSED, slack=1e-5)
    assert solution.averages["energy"] == pytest.approx(0.2) == solution.parts["energy"]
    assert solution.average(lambda s, action: action == "send") == pytest.approx(0.2)
    assert solution.average("age") == pytest.approx(solution.gain)


def test_limits_over_a_horizon_are_kept_on_histories_and_meet_the_dual():
    problem = Dense(4, 3)
    problem.uses = 20 - problem.costs + [[1, 5, 2], [4, 0, 3]]
    least = problem.over_histories(5, costs=problem.uses)
    limit = 1.03 * least
    solution = sm.solve(problem.model(limited=True), horizon=5, subject_to={"use": limit})
    dual = max(
        problem.over_histories(5, costs=problem.costs + price * problem.uses) - price * limit
        for price in solution.prices["use"] * np.linspace(0.5, 1.5, 101)
    )

    def act(history, belief):
        return solution.policy.after(history)

    assert solution.prices["use"] > 0 and holds(solution, dual, slack=1e-4 * dual)
    assert problem.following(act, 5) == pytest.approx(solution.value)
    assert problem.following(act, 5, costs=problem.uses) <= limit + 1e-9
    with pytest.raises(sm.InputError, match="remembers more than its belief"):
        solution.policy[0.3, 0.3]
    with pytest.raises(sm.InputError, match="meets the limits"):
        sm.solve(problem.model(limited=True), horizon=5, subject_to={"use": 0.99 * least})


def test_a_tradeoff_is_attained_and_says_when_its_grid_is_too_coarse():
    problem = Dense(4, 3)
    problem.uses = 20 - problem.costs + [[1, 5, 2], [4, 0, 3]]
    curve = sm.tradeoff(problem.model(limited=True), "use")
    limit = curve.limits.mean()
    solution = sm.solve(problem.model(limited=True), subject_to={"use": limit})
    with pytest.warns(sm.AccuracyWarning, match="the best may lie well beyond"):
        coarse = sm.tradeoff(problem.model(limited=True, grid=1), "use")

    assert curve.converged and solution.lower <= curve.at(limit) <= 1.001 * solution.upper
    assert not coarse.converged and coarse.at(limit) >= solution.lower
    assert all(
        low <= curve.at(x) + 1e-9 for x, low in zip(coarse.limits, coarse.lower, strict=True)
    )


@pytest.mark.parametrize("randomised", [False, True])
def test_a_function_of_the_belief_is_evaluated_on_the_true_beliefs(randomised):
    problem = Dense(7, 3)

    def rule(p_1):
        return {0: p_1, 1: 1 - p_1} if randomised else int(p_1 > 0.31)

    truth = problem.following(lambda history, belief: rule(belief[1]), 5, 0.9)
    found = sm.evaluate(problem.model(), lambda b: rule(b.p_1), horizon=5, discount=0.9)
    endless = sm.evaluate(problem.model(), lambda b: rule(b.p_1), discount=0.1)

    assert holds(found, truth)
    assert holds(endless, problem.following(lambda h, b: rule(b[1]), 6, 0.1), slack=1e-4)


def test_a_model_with_few_beliefs_acts_on_those_it_never_reaches():
    def step(door, action):
        return [(1, door, int(action == door))]

    model = sm.build_beliefs(
        {"a": 0.7, "b": 0.3}, ["a", "b"], step, lambda *_: [(1, None)], rewards=True
    )
    solution = sm.solve(model, discount=0.5)

    assert solution.value == pytest.approx(1.4) and model.n_states == 1
    assert [solution.policy[p,] for p in (0.3, 0.45, 0.55)] == ["a", "a", "b"]
    assert solution.policy.after([("b", None)]) == "a"


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda policy: policy[0.7, 0.7], "is no belief"),
        (lambda policy: policy[0.7], r"give \(p_1, p_2\)"),
        (lambda policy: policy.after([("run", "loud")]), "probability 0"),
        (lambda policy: policy.after(["noisy"]), "pairs"),
        (lambda policy: policy.after([("rest", "noisy")]), "no action 'rest'"),
    ],
)
def test_what_is_no_belief_or_history_is_refused(ask, message):
    with pytest.raises(sm.InputError, match=message):
        ask(sm.solve(wear()).policy)


def test_a_search_that_is_stopped_gives_its_bracket_and_can_go_on(monkeypatch):
    model, brackets = wear(6), []

    def interrupt(now):
        brackets.append(now)
        if now.upper > 1.0221 and now.lower > 1.01:
            raise KeyboardInterrupt

    with pytest.warns(sm.AccuracyWarning, match="interrupted"):
        stopped = sm.solve(model, progress=interrupt)
    with pytest.warns(sm.AccuracyWarning, match="max_iterations"):
        short = sm.solve(model, max_iterations=2)
    monkeypatch.setattr(search, "SECONDS", 0)
    with pytest.warns(sm.AccuracyWarning, match="had its minute"):
        late = sm.solve(model)
    resumed = sm.solve(model, start=stopped, max_iterations=1000)

    for result in stopped, short, late:
        assert not result.converged and result.lower < 1.02215 <= result.gain + 1e-5 < np.inf
    assert stopped.lower == brackets[-1].lower
    assert resumed.converged and resumed.iterations < stopped.iterations


def test_unset_caps_are_chosen_for_a_pomdp():
    small, large = sm.solve(partial(unsensed, memory=0.6)), sm.solve(unsensed(40, memory=0.6))

    assert small.truncation.chosen and small.gain == pytest.approx(large.gain, rel=2e-3)


def test_each_mixture_is_the_linear_programs_best():
    rng, pomdp = np.random.default_rng(0), Dense(0, 6).model().beliefs.pomdp
    grid, inner = Interpolation(pomdp), rng.dirichlet(np.full(6, 0.5), 80).round(2)
    inner /= inner.sum(axis=1, keepdims=True)
    grid.add(BeliefPoints(np.zeros(60, int), inner[:60]), pomdp.cost, 0.0)
    grid.values = -np.square(grid.points.belief).sum(axis=1) + rng.random(66) / 20
    weights = grid.mixed(BeliefPoints(np.zeros(20, int), inner[60:])).toarray()

    assert weights @ grid.points.belief == pytest.approx(inner[60:], abs=1e-11)
    for belief, own in zip(inner[60:], weights, strict=True):
        best = linprog(-grid.values, A_eq=grid.points.belief.T, b_eq=belief)
        assert own @ grid.values == pytest.approx(-best.fun)


@pytest.mark.parametrize(
    "ask",
    [
        lambda model: sm.solve(model),
        lambda model: sm.solve(model, horizon=4, discount=0.9),
        lambda model: sm.solve(model, discount=0.8, subject_to={"use": 56}),
        lambda model: sm.evaluate(model, lambda b: int(b.p_1 > 0.3), discount=0.5),
    ],
)
def test_a_result_is_saved_and_pickled_whole(ask, tmp_path):
    result, history = ask(Dense(4, 3).model(limited=True)), [(0, 1), (1, 0)]
    sm.save_solution(result, tmp_path / "result.npz")
    loaded = sm.load_solution(tmp_path / "result.npz")

    for copy in loaded, cloudpickle.loads(cloudpickle.dumps(result)):
        assert (copy.answer, copy.lower, copy.upper) == (result.answer, result.lower, result.upper)
        assert (copy.parts, copy.details()) == (result.parts, result.details())
        assert copy.policy.after(history) == result.policy.after(history)
    assert ask(loaded.model).answer == pytest.approx(result.answer)


def test_a_grid_that_the_last_release_saved_opens_as_it_was():
    result = sm.load_solution(STORED / "version-2-beliefs.npz")

    assert result.lower < 19.3714 < result.value == pytest.approx(result.upper)
    with pytest.warns(sm.AccuracyWarning, match="no hidden chain"):
        assert not sm.solve(result.model, discount=0.95).converged
