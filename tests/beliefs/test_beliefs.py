import json
import pickle
import subprocess
import sys
from fractions import Fraction
from itertools import product
from typing import NamedTuple

import numpy as np
import pytest

import structmdp as sm
from mdp_core.solvers.pomdp.grids import Freudenthal
from mdp_core.solvers.pomdp.hidden_chain import Belief
from mdp_models.classics.channels import channel

pytestmark = pytest.mark.filterwarnings("ignore:The (solve|evaluation) did not converge")
TIGER = 19.371368  # at a discount of 0.95: listen until one side leads by two


def tiger(grid=None):
    def step(side, action):
        if action == "listen":
            return [(1, side, -1)]
        return [(0.5, after, -100 if action == side else 10) for after in ("left", "right")]

    def observe(side, action, after):
        right = 0.5 if action != "listen" else 0.85 if side == "right" else 0.15
        return [(right, "right"), (1 - right, "left")]

    start, actions = {"left": 0.5, "right": 0.5}, ["left", "listen", "right"]
    return sm.build_beliefs(start, actions, step, observe, grid=grid, rewards=True)


class Random:
    """Sparse, so that a point of the grid may rule out what then happens."""

    def __init__(self, seed, n):
        rng = np.random.default_rng(seed)
        self.n, self.start = n, rng.multinomial(10, np.ones(n) / n) / 10
        self.moves = rng.multinomial(4, np.ones(n) / n, (2, n)) / 4
        self.signals = rng.multinomial(3, [0.5, 0.5], (2, n, n)) / 3
        self.costs, self.last = rng.integers(-5, 9, (2, n)), rng.integers(0, 9, n)

    def model(self, **options):
        return sm.build_beliefs(
            dict(enumerate(self.start)),
            [0, 1],
            lambda s, a: [(self.moves[a, s, t], t, self.costs[a, s]) for t in range(self.n)],
            lambda s, a, t: [(self.signals[a, s, t, o], o) for o in (0, 1)],
            **options,
        )

    def tree(self, mass, stages, best, discount=1, last=0):
        """Over every history of actions and observations, with no belief in sight."""
        if not stages:
            return np.sum(mass * last)
        return best(
            mass @ self.costs[a]
            + discount
            * sum(
                self.tree(mass @ kernel, stages - 1, best, discount, last)
                for kernel in (self.moves[a] * self.signals[a, :, :, o] for o in (0, 1))
            )
            for a in (0, 1)
        )


def test_the_tiger_has_its_known_value():
    solution = sm.solve(tiger(), discount=0.95)

    assert [solution.lower, solution.upper] == pytest.approx([TIGER] * 2, abs=1e-5)
    assert solution.policy[0.85,] == "listen"


@pytest.mark.parametrize("grid", [1, 2, 5, 12])
def test_a_coarse_grid_warns_and_still_brackets_the_tiger(grid):
    with pytest.warns(sm.AccuracyWarning, match="leave out grid="):
        solution = sm.solve(tiger(grid), discount=0.95)

    assert -np.inf < solution.lower <= solution.value <= TIGER + 1e-6 < solution.upper
    assert solution.details()["controller"] == solution.value == pytest.approx(solution.lower)
    assert not solution.converged and solution.model.n_states <= grid + 1
    assert solution.polish().lower == solution.lower


@pytest.mark.parametrize(("seed", "n", "grid"), [*product(range(3), (2, 3, 4), (1, 4))])
@pytest.mark.parametrize("rewards", [False, True])
def test_the_bracket_holds_the_optimum_over_all_histories(seed, n, grid, rewards):
    problem, best = Random(seed, n), max if rewards else min
    model = problem.model(grid=grid, rewards=rewards)

    def terminal(belief):
        return problem.last[kinds] @ [1 - sum(belief), *belief]

    kinds = [int(name[2:]) for name in model.states.variables if name != "state"]
    kinds.insert(0, min(set(range(n)) - set(kinds), key=lambda s: (not problem.start[s], s)))
    over = sm.solve(model, horizon=4, terminal=terminal if len(kinds) == n else None)
    truth = problem.tree(problem.start, 4, best, last=problem.last * (len(kinds) == n))
    assert over.lower - 1e-9 <= truth <= over.upper + 1e-9
    assert np.isfinite(over.upper - over.lower)

    discounted, tail = sm.solve(model, discount=0.2), 9 * 0.2**5 / 0.8
    truth = problem.tree(problem.start, 5, best, 0.2)
    assert discounted.lower - tail <= truth <= discounted.upper + tail


@pytest.mark.parametrize("seed", range(3))
def test_average_brackets_of_all_grids_meet_and_a_fine_one_is_narrow(seed):
    found = [sm.solve(Random(seed, 3).model(grid=grid)) for grid in (1, 3, 24)]

    assert max(s.lower for s in found) <= min(s.upper for s in found)
    assert found[-1].upper - found[-1].lower < 0.03


def test_a_mixture_on_the_grid_has_the_beliefs_mean():
    rng = np.random.default_rng(0)
    for counts in rng.multinomial(14, np.ones(5) / 5, 50).tolist():
        chances = tuple(Fraction(count, 14) for count in counts)
        weights, points = zip(*Freudenthal(4)(Belief(0, chances)), strict=True)
        corners = np.array([point.chances for point in points])

        assert sum(weights) == 1 and min(weights) > 0 and corners.min() >= 0
        assert tuple(np.array(weights) @ corners) == chances
        assert abs(corners - chances).max() < Fraction(2, 4)


class Link(NamedTuple):
    age: int
    up: bool


def test_few_beliefs_make_an_exact_model_with_visible_fields():
    # A link without memory, seen only by using it, is a plain chance of success.
    def step(s, action):
        age = 1 if action == "send" and s.up else min(s.age + 1, 12)
        return [(p, Link(age, up), s.age + 4 * (action == "send")) for p, up in chances]

    def plain(age, action):
        p = Fraction(7, 10) * (action == "send")
        return [(q, t, age + 4 * (p > 0)) for q, t in ((p, 1), (1 - p, min(age + 1, 12)))]

    chances, actions = [(0.7, True), (0.3, False)], ["wait", "send"]
    start = {Link(1, up): p for p, up in chances}
    model = sm.build_beliefs(start, actions, step, lambda *_: [(1, None)], visible=["age"])

    assert list(model.states) == [(age, 0.7) for age in range(1, 13)]
    assert model.states.variables == ("age", "p_up")
    assert sm.solve_exact(model).gain == sm.solve_exact(sm.build(1, actions, plain)).gain
    assert sm.solve(model).details() == {}


def myopic_throughput(stay_good, turn_good):
    """Two like channels: stay after a success, and switch after a failure."""
    one = np.array([[1 - turn_good, turn_good], [1 - stay_good, stay_good]])
    chain = np.kron(one, one)[[0, 2, 2, 3]]  # rows: (the one sensed, the other)
    return np.linalg.matrix_power(chain, 500)[0, 2:].sum()


def test_two_hidden_channels_earn_what_myopic_sensing_does():
    model = sm.builtin("hidden-channels")()
    solution = sm.solve(model)

    assert myopic_throughput(0.8, 0.2) == pytest.approx(0.65)
    assert [solution.lower, solution.upper] == pytest.approx([0.65, 0.65])


@pytest.mark.parametrize("rates", [(0.3 + 0.6, 0.3), (0.8137, 0.2719)])
def test_unround_channels_get_as_fine_a_grid(rates):
    solution = sm.solve(sm.builtin("hidden-channels")(*([rate] * 2 for rate in rates)))

    assert [solution.lower, solution.upper] == pytest.approx([myopic_throughput(*rates)] * 2)
    assert solution.model.components[0].beliefs.blur < 1e-6


def test_coupled_coarse_grids_bracket_the_optimum_and_the_relaxed_bound_stays_one():
    def arm(grid):
        return sm.build_beliefs(
            1,
            ["rest", "sense"],
            lambda s, a: [(p, t, s * (a == "sense")) for t, p in enumerate(rows[s])],
            lambda s, a, t: [(1, s if a == "sense" else None)],
            grid=grid,
            rewards=True,
        )

    rows, truth = [(0.85, 0.15), (0.3, 0.7)], myopic_throughput(0.7, 0.15)
    model = sm.Coupled([arm(2), arm(3)], [sm.Budget(["sense"], 1)])
    solution = sm.solve(model)

    assert 0.3 < solution.lower <= solution.gain <= truth + 1e-9 < solution.upper
    assert solution.upper <= sm.relaxed_bound(model).bound and not solution.converged


def test_an_arm_on_a_shared_battery_is_bracketed():
    def system(grid):
        battery = sm.Shared(1, lambda level, used: [(0.5, level - used[0]), (0.5, 1)])
        arm = Random(1, 3).model(grid=grid)
        return sm.Coupled([arm], [sm.Budget([1], at_most=lambda level: level)], shared=battery)

    def tree(mass, level, stages):
        problem, best = Random(1, 3), np.inf if stages else 0
        for a in range(level + 1) if stages else ():
            after = [mass @ (problem.moves[a] * problem.signals[a, :, :, o]) for o in (0, 1)]
            later = sum(tree(m / 2, k, stages - 1) for m in after for k in (level - a, 1))
            best = min(best, mass @ problem.costs[a] + later)
        return best

    truth = tree(Random(1, 3).start, 1, 4)
    coarse, fine = (sm.solve(system(grid), horizon=4) for grid in (1, 30))

    assert coarse.lower < truth - 1e-3 and truth - 1e-9 <= coarse.upper < np.inf
    assert truth - 0.05 < fine.lower <= truth + 1e-9 and truth - 1e-9 <= fine.upper < truth + 0.05


def test_a_policy_is_evaluated_on_the_hidden_chain_too():
    # Whatever it believes, a controller that always listens pays 1 in each step.
    result = sm.evaluate(tiger(3), lambda belief: "listen", discount=0.9)

    assert result.details()["controller"] == pytest.approx(-10)


@pytest.mark.parametrize("discount", [None, 0.9])
def test_the_value_is_convex_in_unevenly_spaced_beliefs(discount):
    def step(w, action):
        if action == "rest":
            return [(1, w * 0.8 + (1 - w) * 0.2, 0.55)]
        return [(w, 0.8, 1), (1 - w, 0.2, 0)]

    for model in (tiger(), sm.build(0.2, ["rest", "sense"], step, rewards=True)):
        solution = sm.solve(model, discount=discount)

        assert sm.verify.convex_value(solution).status == "holds"
        assert sm.verify.concave_value(solution).status == "fails"


def test_what_has_no_controller_says_so():
    model = tiger(4)
    with pytest.warns(sm.AccuracyWarning, match="terminal must be linear"):
        curved = sm.solve(model, horizon=2, terminal=lambda b: b.p_right**2)
    with pytest.warns(sm.AccuracyWarning, match="costs or the start were changed"):
        sm.solve(model.with_cost(model.cost**2))
    with pytest.warns(sm.AccuracyWarning, match="a region of beliefs"):
        sure = sm.solve(model, reach=lambda b: b.p_right > 0.7)

    assert (curved.lower, curved.upper) == (sure.lower, sure.upper) == (-np.inf, np.inf)
    assert not curved.converged and not sure.converged


def test_what_would_pass_a_grid_off_as_the_truth_is_refused():
    with pytest.raises(sm.InputError, match="Use solve"):
        sm.solve_structured(tiger(4), sm.Persists("left", "p_right"))
    with pytest.raises(sm.InputError, match="Leave out exact"):
        sm.solve_exact(tiger(4))


def test_the_bracket_survives_a_file_and_the_command_line(tmp_path):
    solution, path = sm.solve(tiger(4), discount=0.95), tmp_path / "tiger.npz"
    sm.save_solution(solution, path)
    command = [sys.executable, "-m", "structmdp", "solve", str(path), "--json"]
    printed = json.loads(subprocess.run(command, capture_output=True, check=False).stdout)

    assert (printed["lower"], printed["upper"]) == (solution.lower, solution.upper)
    assert printed["value"] == solution.value and not printed["converged"]
    assert pickle.loads(pickle.dumps(channel().beliefs)).rounding.model.n_states > 100


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"observe": lambda s, a, t: [(0.9, t)]}, r"From 0 to 1, by action 'go'.*\[0.9\]"),
        ({"observe": lambda s, a, t: t}, r"must yield \(probability, observation\)"),
        ({"observe": lambda s, a, t: [(1, [t])]}, "not hashable"),
        ({"actions": lambda s: ["go", "stop"][: s + 1]}, "which look the same"),
        ({"visible": ["age"]}, "visible names 'age'"),
        ({"grid": 0.1}, "whole number"),
    ],
)
def test_a_bad_description_is_refused(change, message):
    given = {"actions": ["go"], "observe": lambda s, a, t: [(1, None)]} | change
    with pytest.raises(sm.InputError, match=message):
        sm.build_beliefs(0, step=lambda s, a: [(1, 1 - s, s)], **given)
