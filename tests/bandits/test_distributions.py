"""A variable's law, tail and quantiles, against geometric laws."""

import json
from typing import NamedTuple

import numpy as np
import pytest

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
