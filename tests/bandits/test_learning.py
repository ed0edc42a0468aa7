"""Learners, against likelihoods in closed form and optima that they are not told."""

import json
from typing import NamedTuple

import numpy as np
import pytest
from scipy.stats import beta

import structmdp as sm
from bandits.test_identical_arms import sensor
from mdp_core.experiments.learning.posterior import Posterior
from mdp_core.experiments.learning.unknowns import UnknownParameters
from structmdp import learning


@sm.family
def channels(success=(0.35, 0.8), price=1.0, rewards=False):
    def step(age, action):
        chance = 0 if action == "wait" else success[action == "second"]
        cost = (-1 if rewards else 1) * (age + price * (action != "wait"))
        yield chance, 1, cost
        yield 1 - chance, min(age + 1, 6), cost

    return sm.build(1, ["wait", "first", "second"], step, rewards=rewards)


class Queue(NamedTuple):
    jobs: int


@sm.family
def queue(arrival=0.3, service=0.55, room=5):
    def step(s, action):
        for came, p in (0, 1 - arrival), (action == "admit", arrival):
            for left, q in (0, 1 - service), (1, service):
                cost = s.jobs + 3 * (action == "refuse")
                yield p * q, Queue(min(max(s.jobs - left, 0) + came, room)), cost

    return sm.build(Queue(0), ["admit", "refuse"], step)


def counts_of(unknowns, moves):
    seen = [k for move, times in moves.items() for k in [*unknowns.seen(*move)] * times]
    return np.bincount(seen, minlength=unknowns.involves.shape[1]) * 1.0


@pytest.mark.parametrize("scale", [1, 300])
def test_the_posterior_of_a_channel_is_a_beta_law(scale):
    unknowns = UnknownParameters(channels(), "success")
    moves = {(2, "first", 1): 3 * scale, (4, "first", 5): 9 * scale, (3, "wait", 4): 50}
    law, rng = beta(3 * scale + 1, 9 * scale + 1), np.random.default_rng(0)

    found = Posterior(unknowns, counts_of(unknowns, moves), 98)

    assert found.mean() == pytest.approx([law.mean(), 0.5], abs=1e-4)
    assert np.std([found.sample(rng)[0] for _ in range(400)]) == pytest.approx(law.std(), rel=0.15)
    drops = law.logpdf(0.25) - law.logpdf(found.intervals()[0])
    assert drops == pytest.approx(np.log(100), rel=0.15)


def test_unknowns_that_a_move_ties_together_are_told_from_their_mirror_image():
    # Away from 0, (arrival, service) = (0.3, 0.55) and (0.45, 0.7) give the same moves.
    p, q, n = 0.3, 0.55, 20_000
    chances = {3: p * (1 - q), 1: q * (1 - p), 2: p * q + (1 - p) * (1 - q)}
    moves = {(Queue(2), "admit", Queue(x)): round(n * own) for x, own in chances.items()}
    moves |= {(Queue(0), "admit", Queue(1)): 300, (Queue(0), "admit", Queue(0)): 700}
    unknowns = UnknownParameters(queue(), ["arrival", "service"])

    assert Posterior(unknowns, counts_of(unknowns, moves), n).mean() == pytest.approx(
        [p, q], abs=3e-3
    )


@pytest.mark.parametrize("make", [learning.optimistic, learning.thompson])
@pytest.mark.parametrize("rewards", [False, True])
def test_regret_grows_more_slowly_than_time(make, rewards):
    model = channels(rewards=rewards)
    stuck = lambda age: "first"  # noqa: E731
    lost = abs(sm.evaluate(model, stuck).gain - sm.solve(model).gain)

    found = learning.regret(
        model, {"it": make(model, unknown="success"), "stuck": stuck}, steps=1500, runs=3
    )

    assert found.regrets["stuck"][:, -1].mean() == pytest.approx(1500 * lost, rel=0.1)
    assert abs(found.regrets["it"][:, -1].mean()) < 0.05 * 1500 * lost
    assert found.estimates["it"]["success[1]"][:, -1] == pytest.approx(0.8, abs=0.05)
    assert found.truth == {"success[0]": 0.35, "success[1]": 0.8}


def test_a_learner_does_not_use_the_true_values():
    told, misled = (
        learning.thompson(channels(x), unknown="success") for x in [(0.35, 0.8), (1, 0)]
    )

    found = learning.regret(channels(), {"told": told, "misled": misled}, steps=60, runs=2)

    assert (found.regrets["told"] == found.regrets["misled"]).all() and found.regrets["told"].any()


def test_any_planner_serves_and_is_the_reference():
    @sm.family
    def network(success=(0.3, 0.9)):
        return sm.Coupled([sensor(p, 8) for p in success] * 3, [sm.Budget(["send"], at_most=1)])

    model = network()
    learner = learning.thompson(model, unknown="success", planner=sm.policies.whittle)

    found = learning.regret(model, {"it": learner, "told": sm.policies.whittle}, steps=800, runs=2)

    assert not found.regrets["told"].any()
    assert found.estimates["it"]["success[0]"][:, -1] == pytest.approx(0.3, abs=0.08)


@pytest.mark.parametrize(
    ("model", "unknown", "message"),
    [
        (channels(), "price", "No transition depends on price"),
        (channels(), "sucess", "no parameter 'sucess'"),
        (channels(), "success[2]", "no entry 2"),
        (channels(), {"success": (0, 0.5)}, "a number from 0 to 0.5"),
        (channels(), {"success": (0, 3)}, "cannot be made at"),
        (sensor(0.5), "success", "@family"),
        (sm.family(lambda x=0.5: sensor(x**0.5))(), "x", "no polynomials"),
        (sm.family(lambda x=0.5: sensor(x, 3 + int(9 * x)))(), "x", "states or the possible moves"),
        (sm.family(lambda x=(0.9,) * 5: sensor(np.prod(x)))(), "x", "at most 4"),
    ],
)
def test_what_cannot_be_learned_is_refused(model, unknown, message):
    with pytest.raises(sm.InputError, match=message):
        learning.thompson(model, unknown=unknown)


@pytest.mark.parametrize("rewards", [False, True])
def test_q_learning_finds_the_optimal_gain(rewards):
    model = channels(rewards=rewards)

    found = learning.regret(model, {"q": learning.q_learning}, steps=8000, runs=2)

    assert found.estimates["q"]["gain"][:, -1] == pytest.approx(sm.solve(model).gain, rel=0.05)


def test_q_learning_finds_the_whittle_indices():
    model = sm.Coupled([sensor(0.6, 4)] * 20, [sm.Budget(["send"], exactly=6)])
    learner = learning.whittle_q_learning(model)

    learning.regret(model, {"it": learner}, reference=sm.policies.whittle, steps=5000, runs=1)

    true = sm.whittle_indices(model.components[0]).values
    assert learner.indices(0) == pytest.approx(true, abs=0.25) and np.ptp(true) > 2


@pytest.mark.parametrize("staged", [False, True])
def test_a_learner_is_given_what_each_arm_paid(staged):
    class Noting(sm.policies.ArmPolicy):
        def choose(self, states):
            return np.array([1, 0])

        def learn(self, states, actions, next_states):
            paid.append(self.costs_paid().tolist())

    arm, paid = sm.build(1, ["wait", "send"], lambda x, a: [(1, 2, x * len(a))], rewards=True), []
    model = sm.Coupled([arm, sm.build(5, ["wait"], lambda x, a: [(1, 5, 7)], rewards=True)], [])
    policy = [Noting(model), lambda state: ("send", "wait")] if staged else Noting(model)

    sm.simulate(model, policy, steps=2, runs=1, warmup=0)

    assert paid == [[4, 7], [8, 7]][: 2 - staged]


def test_the_command_writes_the_curves_and_the_figure(cli, tmp_path):
    files = "--out", tmp_path / "regret.csv", "--plot", tmp_path / "regret.png"
    flags = "--set ages=3 --set users=2 --unknown success --learner thompson --learner m-T"

    done = cli(
        "learn", "costly-channels", *flags.split(), "--steps", 30, "--runs", 2, "--workers", 1,
        *files, "--json"
    )  # fmt: skip

    rows = json.loads(done.stdout)
    assert {row["quantity"] for row in rows} == {"regret", "success[0]", "success[1]"}
    assert len((tmp_path / "regret.csv").read_text().splitlines()) == len(rows) + 1
    assert (tmp_path / "regret.png").stat().st_size > 10_000


def test_regret_is_not_measured_from_the_optimum_of_a_files_discount(tmp_path):
    (path := tmp_path / "slow.mdp").write_text(
        "discount: 0.1\nvalues: cost\nstates: 2\nactions: stay go\nstart: 1 0\n"
        "T: stay identity\nT: go\n0 1\n0 1\nR: stay : 0 : * 1\nR: go : 0 : * 5\n"
    )

    with pytest.raises(sm.InputError, match="states a discount"):
        learning.regret(sm.read_pomdp(path), {"go": lambda s: "go"}, steps=20, runs=2)


def test_the_command_drops_no_learner_in_silence(cli):
    flags = ["--learner", "optimal", "--learner", "q_learning", "--steps", "9", "--workers", "1"]

    done = cli("learn", f"{__file__}:channels", *flags)

    assert "optimal cannot be named" in done.stderr


def test_a_cap_that_shapes_the_optimum_is_measured_by_solving_again():
    capped = sm.family(caps={"state": "cap"})(lambda cap=4: sensor(0.3, cap))

    with pytest.warns(sm.TruncationWarning, match="depends on the cap"):
        learning.regret(capped(cap=4), {"idle": lambda age: "wait"}, steps=9, runs=2)
