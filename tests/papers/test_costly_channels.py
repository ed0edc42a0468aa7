import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import structmdp as sm
from mdp_models.costly_channels.claims import CLAIMS
from mdp_models.costly_channels.figures import FIGURES, draw
from mdp_models.costly_channels.index import arm
from mdp_models.costly_channels.learning import QLearning
from mdp_models.costly_channels.policies import LEARNING_POLICIES, POLICIES

REFERENCE = json.loads(
    (Path(__file__).parents[1] / "data/reference/costly-channels.json").read_text()
)
system = sm.builtin("costly-channels")


@pytest.mark.parametrize("entry", REFERENCE, ids=lambda entry: entry["quantity"])
def test_reference_values(cli, tmp_path, entry):
    (tmp_path / "p.json").write_text(json.dumps(entry["params"]))
    model, quantity = (
        ["costly-channels", "--params", tmp_path / "p.json", "--json"],
        entry["quantity"],
    )
    if quantity == "optimal_gain":
        found = cli("solve", *model).json["gain"]
    elif quantity == "bound":
        found = cli("bound", *model).json["bound"]
    elif quantity == "indices":
        found = cli("index", *model, "--arm", entry["arm"]).json["indices"]
    else:
        found = cli("compare", *model, "--policy", quantity.removesuffix("_gain")).json[-1]["gain"]

    assert found == pytest.approx(entry["value"], abs=entry["tolerance"], rel=0)


@pytest.mark.parametrize(
    ("users", "gain"), [(2, 10.637659), (3, 18.079051), (4, 26.719798), (5, 36.402621)]
)
def test_gains_of_the_benchmark_workload(users, gain):
    assert sm.solve(system(users=users)).gain == pytest.approx(gain, abs=1e-6)


@pytest.mark.parametrize("claim", CLAIMS, ids=lambda claim: claim.name)
def test_claims_have_their_expected_verdicts(claim):
    replace(claim, proofs=()).assert_expected(instances=None if claim.correction else 4)
    if claim.correction:
        claim.correction.assert_expected(instances=4)


@pytest.mark.parametrize("name", POLICIES)
def test_a_learner_that_knows_the_rates_schedules_as_the_offline_policy(name):
    model, rng = draw(5, 3, seed=1), np.random.default_rng(0)
    offline, online = POLICIES[name](model), LEARNING_POLICIES[f"{name}-online"](model)
    online.uses[:], online.deliveries[:] = 1, model.origin.params["success"]

    for states in rng.integers(10, size=(50, 5)):
        assert list(online.choose(states)) == list(offline.choose(states))


def test_q_learning_finds_the_whittle_indices():
    h, rng = [1, 2, 3, 4], np.random.default_rng(0)
    learner = QLearning(system([h], [0.5], [1]))
    for delivered in rng.random(10_000) < 0.5:
        learner.record(0, delivered=delivered)

    assert learner.indices()[0, 0] == pytest.approx(
        sm.whittle_indices(arm(h, 0.5, 1)).values, abs=0.15
    )


@pytest.mark.parametrize("figure", FIGURES, ids=lambda figure: figure.name)
def test_figures_have_finite_data(figure):
    panels = figure.compute(True)
    rows = [row for panel in np.ravel(panels) for row in panel.rows()]

    assert len(rows) > 5 and np.isfinite([row[2] for row in rows]).all()
