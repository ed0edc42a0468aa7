"""Each formula agrees with the numerical solvers at a large cap, at seeded random parameters."""

import random
from fractions import Fraction
from typing import NamedTuple

import pytest

import structmdp as sm
from formulas import arms
from structmdp.verify import formula

LOSSY = "0 < success <= 1"
RANGES = {
    "success": (0.75, 1), "price": (0, 25), "weight": (0.5, 3), "base": (1.05, 1.2),
    "keeps": (0.3, 0.9), "fine": (1, 5), "stay": (0.3, 0.9), "recover": (0.4, 0.9),
    "drifts": (0.1, 0.9), "returns": (0.1, 0.5), "wearing": (0.1, 0.9), "holding": (1, 2),
    "harvest": (0.6, 0.9), "reward": (1, 9), "service": (1, 2), "arrival": (0.5, 0.9),
    "charge": (0, 25),
}  # fmt: skip
QUEUE = {"arrival": (0.1, 0.2), "slow": (0.3, 0.4), "fast": (0.45, 0.7)}
ARMS = {
    "linear": (arms.linear, [LOSSY, "weight > 0", "price >= 0"]),
    "exponential": (arms.exponential, ["base > 1", "price >= 0"]),
    "fading": (arms.fading, ["0 < keeps < 1", "price >= 0"]),
    "deadline": (arms.deadline, [LOSSY, "fine > 0"]),
    "markov": (arms.markov, ["0 < stay < 1", "0 < recover < 1"]),
    "buffered": (arms.buffered, ["0 < arrival < 1", "price >= 0"]),
    "incorrect": (arms.incorrect, ["0 < drifts < 1", "0 < returns < success <= 1"]),
    "speeds": (arms.speeds, ["0 < arrival < slow < fast", "arrival + fast <= 1"]),
    "machine": (arms.machine, ["0 < wearing < 1", "price >= 0"]),
    "admission": (sm.builtin("admission"), ["0 < arrival < service", "reward > 0"]),
}


def points(family, assume):
    rng, ranges = random.Random(0), QUEUE if family is arms.speeds else RANGES
    named = [name for name in ranges if any(name in text.split() for text in assume)]
    return [{name: round(rng.uniform(*ranges[name]), 2) for name in named} for _ in range(2)]


def low_states(indices):
    for state, index in indices.items():
        own = state._asdict() if isinstance(state, tuple) else {"state": state}
        if own.get("age", own.get("jobs", 0)) <= 7 and own.get("on", True):
            yield own, index


@pytest.mark.parametrize(
    ("name", "discount"),
    [*((name, None) for name in ARMS), ("linear", 0), ("buffered", 0.9), ("machine", 0.8)],
)
def test_the_index_and_the_gain_are_the_solvers(name, discount):
    family, assume = ARMS[name]
    index, gain = (formula(family, of, assume, discount=discount) for of in ("index", "gain"))

    assert index and gain
    for point in points(family, assume):
        model = family(**point)
        solved = sm.solve(model, discount=discount, check_caps=False)
        indices = sm.whittle_indices(model, discount=discount, check_caps=False)
        assert gain.at(point) == pytest.approx(
            solved.gain if discount is None else solved.value, rel=1e-6, abs=1e-7
        )
        for state, value in low_states(indices):
            assert index.at(point, **state) == pytest.approx(value, rel=1e-5, abs=1e-7), state


@pytest.mark.parametrize(
    ("name", "assume", "values"),
    [
        ("service-rate", ["1 <= holding <= 2"], {}),
        ("energy-harvesting", ["0.6 <= harvest <= 0.9"], {"capacity": 2}),
        ("replacement", ["0.1 <= wearing <= 0.9"], {}),
    ],
)
def test_the_gain_of_a_classic_is_the_solvers(name, assume, values):
    family = sm.builtin(name)
    gain = formula(family, "gain", assume, values=values)

    assert gain and not gain.gaps
    for point in points(family, assume):
        solved = sm.solve(family(**point, **values, cap=100), check_caps=False)
        assert gain.at(point) == pytest.approx(solved.gain, rel=1e-6)


def test_a_rate_that_is_a_quotient_keeps_the_unit_of_time():
    @sm.family(caps={"jobs": "cap"})
    def queue(mean=0.5, cap=30):
        def events(s, action):
            yield 1, arms.Queue(min(s.jobs + 1, cap)), 0
            yield 1 / mean, arms.Queue(max(s.jobs - 1, 0)), 0

        return sm.ContinuousTime(arms.Queue(0), ["serve"], events, lambda s, _: s.jobs)

    assert sm.verify.equal(formula(queue, "gain", "0 < mean < 1"), "mean / (1 - mean)")


def test_thresholds_cost_what_they_are_evaluated_at_and_the_best_is_the_solvers():
    family, assume, fixed = arms.markov, ["0 < stay < 1", "price >= 0"], {"recover": 1}
    cost, best = (
        formula(family, of, assume, values=fixed) for of in ("threshold_cost", "threshold")
    )

    for point in points(family, assume):
        model, costs = family(**point, **fixed), {}
        for k in range(1, 12):
            rule = {
                s: "send" if s.age >= k and s.channel == "good" else "wait" for s in model.states
            }
            costs[k] = sm.evaluate(model, rule, check_caps=False).gain
            assert cost.at(point, threshold=k) == pytest.approx(costs[k])
        assert best.at(point) == min(costs, key=costs.get)


class State(NamedTuple):
    age: int
    phase: int


def random_arm(seed):
    """An age beside a phase, with costs and early chances drawn so that many are not indexable."""
    rng = random.Random(seed)
    phases, back, grows = rng.choice((1, 1, 2)), rng.choice((1, 1, 2)), rng.choice((1, 1, 2))
    chances = [Fraction(rng.randint(5, 9), 10), rng.choice((0, 0, Fraction(1, 2)))]
    stays = [Fraction(rng.randint(2, 8), 10) for _ in range(2)]
    heals, bump = rng.choice((0, 0, Fraction(1, 10))), rng.choice((0, 0, 7, -3))
    a, b, fee = rng.choice((1, 2, -4)), rng.choice((0, 1)), rng.choice((0, 0, 1))
    b, toll = b + (a < 0), rng.choice((0, 20))

    @sm.family(caps={"age": "cap"})
    def arm(weight=1, price=0, cap=150):
        def step(s, action):
            sends = action == "send"
            reset = max(chances[s.phase] * sends, heals)
            cost = weight * (a * s.age + b * s.age**2) + bump * (s.age == 3)
            cost += sends * (price + (fee * s.age + toll) * (s.phase == 0))
            moves = [(stays[s.phase], s.phase), (1 - stays[s.phase], 1 - s.phase)]
            for chance, phase in moves if phases == 2 else [(1, 0)]:
                yield chance * reset, State(back, phase), cost
                yield chance * (1 - reset), State(min(s.age + grows, cap), phase), cost

        return sm.build(State(1, 0), ["wait", "send"], step)

    return arm


def compared_values(seed):
    """How many values of a random arm's formulas were compared; it raises if one is wrong."""
    arm, compared = random_arm(seed), 0
    index, gain = (
        formula(arm, of, "1 <= weight <= 3", values={"price": 5}) for of in ("index", "gain")
    )
    for weight in (1, 1.7, 3):
        model = arm(weight, 5)
        if covered(gain, weight=weight):
            assert gain.at(weight=weight) == pytest.approx(sm.solve(model, check_caps=False).gain)
            compared += 1
        if covered(index, weight=weight, age=9, phase=0):
            for state, value in low_states(sm.whittle_indices(model, check_caps=False)):
                assert index.at(weight=weight, **state) == pytest.approx(value, rel=1e-5, abs=1e-6)
                compared += 1
    return compared


def covered(found, **point):
    try:
        return found.at(point) is not None
    except sm.InputError:
        return False


def test_random_arms_get_the_solvers_values_or_no_formula():
    assert sum(map(compared_values, range(5))) > 30
