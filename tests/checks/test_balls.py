"""Where floats are too coarse and rationals too long, ball arithmetic decides."""

import random

import numpy as np
import pytest

import structmdp as sm
from mdp_core.linalg import rational_elimination
from mdp_verify.arithmetic.subjects import numbers_of
from mdp_verify.precision import ARITHMETIC
from spine.uncapped_families import priority

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@sm.family
def hidden_gap(size=40, gap=1e-20):
    """Two actions that tie, but for a gap that no float holds, whose sign alternates."""

    def step(x, action):
        cost = 1 + x + gap * (action == x % 2)
        return [(0.37, min(x + 1, size), cost), (0.63, max(x - 1, 0), cost)]

    return sm.build(0, [0, 1], step)


@sm.family
def two_wells(depth=60):
    """A walk that falls away from the middle, so that it crosses once in 3^depth steps."""

    def step(x, action):
        up = 0.75 if x > 0 else 0.25 if x < 0 else 0.5
        cost = abs(x) + action * (abs(x) != 7) - action * (abs(x) == 7)
        return [(up, min(x + 1, depth), cost), (1 - up, max(x - 1, -depth), cost)]

    return sm.build(0, [0, 1], step)


@pytest.mark.parametrize("discount", [None, 0.9137])
@pytest.mark.parametrize("seed", range(3))
def test_the_balls_agree_with_rationals(seed, discount):
    rng = random.Random(seed)
    model = priority(round(rng.uniform(0.1, 0.4), 4), 0.3137, rng.choice([1, 2.5]), 5).uniformise()
    results = (
        sm.solve(model, discount=discount),
        sm.evaluate(model, lambda s: "x", discount=discount),
    )
    for numbers in map(numbers_of, results):
        balls, exact = numbers.enclosed, numbers.rational(np.inf)
        every = np.arange(model.n_states)
        truth = np.array([float(x) for x in exact.levels[0]])

        assert (np.abs(balls.levels[0] - truth) <= balls.errors(0, every)).all()
        assert balls.error < 1e-14 * np.abs(truth).max()
        assert all((balls.sets.at(s) == exact.sets.at(s)).all() for s in every)


def test_actions_tie_only_if_their_balls_overlap():
    numbers = numbers_of(sm.solve(hidden_gap()))

    assert [len(numbers.sets.at(s)) for s in range(4)] == [2] * 4
    assert [numbers.enclosed.sets.at(s).tolist() for s in range(4)] == [[1], [0], [1], [0]]


def test_balls_decide_what_floats_leave_open():
    with ARITHMETIC.without("quick rationals", "rationals") as tried:
        verdict = sm.verify.threshold(sm.solve(two_wells()), 1, "state")
    with ARITHMETIC.forced("floats"):
        rough = sm.verify.threshold(sm.solve(two_wells()), 1, "state")

    assert verdict.fails and verdict.evidence == "bounded" and tried[0] == "balls"
    assert rough.status == "inconclusive"


def test_long_rationals_are_given_up(monkeypatch):
    spend, longest = rational_elimination.spend, []

    def watched(operations, number, **more):
        longest.append(operations * getattr(number, "height_bits", int)() ** 1.5)
        spend(operations, number, **more)

    monkeypatch.setattr(rational_elimination, "spend", watched)
    solution = sm.solve(priority(0.23756, 0.16447, 1.6, 23), check_caps=False)
    verdict = sm.verify.interval(solution, "x", "x", truncation=False)

    assert verdict.holds and verdict.evidence == "within" and 0 < sum(longest) < 2e10
