"""A variable's law, tail and quantiles, against geometric laws."""

import json
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pytest
from scipy.stats import geom

import structmdp as sm


class Age(NamedTuple):
    age: int


@sm.family(caps={"age": "cap"})
def sensor(success=0.3, cap=60):
    def step(s, action):
        chance = success * (action == "send")
        yield chance, Age(1), s.age
        yield 1 - chance, Age(min(s.age + 1, cap)), s.age

    return sm.build(Age(1), ["wait", "send"], step)


class Queue(NamedTuple):
    jobs: int


@sm.family(caps={"jobs": "cap"})
def queue(cap=25):
    def events(s, action):
        yield 4, Queue(min(s.jobs + 1, cap)), 0
        yield 5, Queue(max(s.jobs - 1, 0)), 0

    return sm.ContinuousTime(Queue(0), ["serve"], events, lambda s, action: s.jobs)


def always(s):
    return "send"


def test_an_age_is_geometric():
    law = sm.solve(sensor()).distribution("age")

    assert law.probabilities[:20] == pytest.approx(0.3 * 0.7 ** np.arange(20))
    assert [law.tail(x) for x in (0, 4, 4.5, 50)] == pytest.approx([1, 0.7**4, 0.7**4, 0.7**50])
    assert [law.quantile(q) for q in (0.3, 0.31, 0.51, 0.99)] == [1, 2, 2, 13]


def test_what_a_cap_has_changed_is_refused():
    short = sm.solve(sensor(cap=8), check_caps=False)
    law, jobs = short.distribution("age"), sm.solve(queue(), check_caps=False).distribution("jobs")

    assert law.tail(7) == pytest.approx(0.7**7)  # an age's cap changes nothing below it
    for ask in lambda: law.tail(8), lambda: law.quantile(0.99), lambda: jobs.tail(15):
        with pytest.raises(sm.InputError, match="Raise cap"):
            ask()
    assert law.to_frame()["tail"].isna().tolist() == [False] * 7 + [True]
    assert short.distribution("age", check_caps=False).tail(8) == 0
    assert sm.solve(queue(90)).distribution("jobs").tail(15) == pytest.approx(0.8**16)


@pytest.mark.parametrize(
    ("model", "policy", "variable", "x", "truth"),
    [
        (sensor(), always, "age", 6, 0.7**6),
        (sensor(), always, "age", 22, 0.7**22),
        (queue(90), lambda s: "serve", "jobs", 4, 0.8**5),
    ],
)
def test_a_simulated_tail_is_covered(model, policy, variable, x, truth):
    policy = sm.evaluate(model, policy).policy
    runs = (sm.simulate(model, policy, steps=2000, seed=k, check_caps=False) for k in range(40))

    ends = np.array([run.distribution(variable).tail_interval(x) for run in runs])

    assert ((ends[:, 0] <= truth) & (truth <= ends[:, 1])).sum() >= 35
    assert np.median(np.diff(ends)) < max(0.4 * truth, 0.01)


def test_among_arms_a_name_is_of_one_picked_at_random():
    model = sm.Coupled([sensor(0.5, 30), sensor(0.8, 30), sensor(0.8, 30)], [])
    exact = sm.evaluate(model, lambda s: ("send",) * 3, check_caps=False)
    run, mixed = sm.simulate(model, exact.policy, check_caps=False), (0.5**2 + 2 * 0.2**2) / 3

    assert exact.distribution("age", check_caps=False).tail(2) == pytest.approx(mixed)
    assert exact.distribution("age_1", check_caps=False).tail(2) == pytest.approx(0.04)
    assert run.distribution("age").tail(2) == pytest.approx(mixed, rel=0.02)
    assert run.distribution("age_0").quantile_interval(0.9) == (4, 4)
    with pytest.raises(sm.InputError, match="identical arms together"):
        run.distribution("age_1")


def test_labels_have_a_law_and_no_tail():
    model = sm.build("up", ["go"], lambda s, a: [(0.25, "down", 1), (0.75, "up", 0)])

    law = sm.solve(model).distribution("state")

    assert dict(zip(law.values, law.probabilities, strict=True)) == pytest.approx(
        {"up": 0.75, "down": 0.25}
    )
    with pytest.raises(sm.InputError, match="no order"):
        law.tail(1)


def test_a_total_has_no_simulated_law():
    with pytest.raises(sm.InputError, match="average cost"):
        sm.simulate(sensor(), always, discount=0.5, runs=3).distribution("age")


def test_the_command_gives_a_tail_and_a_quantile(cli, tmp_path):
    flags = ["--variable", "age", "--tail", "4", "--quantile", "0.99", "--json"]

    done = cli("distribution", f"{__file__}:sensor", *flags, "--plot", tmp_path / "law.png")

    assert [row["answer"] for row in json.loads(done.stdout)] == pytest.approx([0.7**4, 13])
    assert (tmp_path / "law.png").exists()


def refused(ask, match="may depend on the cap"):
    with pytest.raises(sm.InputError, match=match):
        ask()


def both_laws(model, variable):
    best = sm.solve(model, check_caps=False)
    run = sm.simulate(model, best.policy, steps=2000, check_caps=False)
    return best.distribution(variable), run.distribution(variable)


def test_a_cut_law_is_a_cap():
    @sm.family
    def batches(tail=1e-3):
        sizes = sm.distribution(geom(0.5), tail=tail)
        return sm.build(Queue(1), ["send"], lambda s, a: [(p, Queue(n), s.jobs) for n, p in sizes])

    exact, simulated = both_laws(batches(), "jobs")

    assert exact.tail(5) == pytest.approx(0.5**5)
    for law in exact, simulated:
        refused(partial(law.tail, 12), "Lower the tail")
        refused(partial(law.quantile, 0.9999))


class Ages(NamedTuple):
    age: int
    minus_last: int
    last: int


@sm.family(caps={"age": "cap"})
def remembered(cap=40):
    def step(s, action):
        yield 0.5, Ages(1, -s.age, s.age), s.age
        yield 0.5, Ages(min(s.age + 1, cap), -s.age, s.age), s.age

    return sm.build(Ages(1, -1, 1), ["send"], step)


def test_a_cap_stops_the_variables_that_follow_it():
    for law in both_laws(remembered(), "last"):
        assert law.tail(2) == pytest.approx(0.25, rel=0.05)
        refused(partial(law.tail, 200))
    for law in both_laws(remembered(), "minus_last"):
        refused(partial(law.tail, -200))


def test_a_tiny_tail_is_judged_by_its_own_size():
    law = sm.solve(queue(200), check_caps=False).distribution("jobs")

    assert law.tail(160) == pytest.approx(0.8**161, rel=1e-3, abs=0)
    refused(lambda: law.tail(199))
    refused(lambda: replace(law, rounding=1e-14).tail(160), "rounding")


def test_the_mass_at_a_cap_is_no_probability_of_that_value():
    law = sm.solve(sensor(cap=8), check_caps=False).distribution("age")

    assert law.to_frame()["probability"].isna().tolist() == [False] * 7 + [True]
    refused(lambda: law.probabilities)


def test_a_run_may_end_within_a_cycle():
    model = sm.build(1, ["send"], lambda s, a: [(1, s % 6 + 1, s)])

    law = sm.simulate(model, always, steps=1000).distribution("state")

    for x in range(1, 6):
        lower, upper = law.tail_interval(x)
        assert lower <= 1 - x / 6 <= upper < lower + 0.02
    assert law.quantile_interval(0.5)[0] == 3


@pytest.mark.parametrize(("arms", "cap", "served"), [(16, 3, 16), (6, 17, 1)])
def test_arms_that_are_lumped_have_a_law(arms, cap, served):
    success = 0.5 if served > 1 else 1
    model = sm.Coupled([sensor(success, cap)] * arms, [sm.Budget(["send"], exactly=served)])
    if served > 1:
        model = sm.Coupled(model.components, [sm.Budget(["wait"], at_most=3)])
    best = sm.solve(model, check_caps=False)

    law = best.distribution("age", check_caps=False)

    assert law.values @ law.probabilities == pytest.approx(best.gain / arms)
    assert law.tail(1) == pytest.approx(0.5 if served > 1 else 5 / 6)
    refused(lambda: best.distribution("age_0"), "identical arms together")
    refused(lambda: best.lumped.distribution(best.lumped.model.states.variables[0]), "whole")


def test_a_chain_that_is_not_the_process_has_no_law():
    def wear(s, action):
        yield from [(1, 0, 3)] if action == "replace" else [(0.8, s, 2 * s), (0.2, 1, 2 * s)]

    def hear(s, action, after):
        yield from [(0.8, after), (0.2, 1 - after)]

    hidden = sm.solve(sm.build_beliefs(0, ["run", "replace"], wear, hear))
    ending = sm.solve(sensor(), until=lambda s: s.age == 3, check_caps=False)

    refused(lambda: hidden.distribution("p_1"), "grid of beliefs")
    refused(lambda: ending.distribution("age"), "goal")
    refused(lambda: sm.solve(sensor(), uncapped=True).distribution("age").tail(500), "cap")
