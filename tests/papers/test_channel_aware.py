import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import structmdp as sm
from mdp_models.channel_aware.claims import CLAIMS, blind_value, solves_equation
from mdp_models.channel_aware.figures import FIGURES
from mdp_models.channel_aware.policies import POLICIES, rates

REFERENCE = json.loads(
    (Path(__file__).parents[1] / "data/reference/channel-aware.json").read_text()
)
EVERY_CLAIM = [each for claim in CLAIMS for each in (claim, claim.correction) if each]
system = sm.builtin("channel-aware")


@pytest.mark.parametrize("entry", REFERENCE, ids=lambda entry: entry["quantity"])
def test_reference_values(entry):
    model, quantity, expected = system(**entry["params"]), entry["quantity"], entry["value"]
    if quantity == "indices":
        arm = model.components[entry["arm"]]
        indices = sm.whittle_indices(arm).values
        found = {
            name: indices[s]
            for s in range(arm.n_states)
            if (name := arm.states.text(s)) in expected
        }
    elif quantity == "horizon_value":
        found = sm.solve(model, horizon=entry["horizon"]).value
    else:
        name = quantity.removesuffix("_gain")
        found = sm.compare(model, {name: POLICIES[name](model)} if name in POLICIES else {})[
            name
        ].gain
    assert found == pytest.approx(expected, rel=entry["tolerance"])


@pytest.mark.parametrize("claim", EVERY_CLAIM, ids=lambda claim: claim.name)
def test_claims(claim):
    replace(claim, proofs=()).assert_expected(instances=5)


def test_the_value_of_always_sending_is_proved_only_as_corrected():
    claim = next(own for own in EVERY_CLAIM if own.name == "Lemma 1, proof, corrected")
    printed = replace(claim, check=solves_equation(False, blind_value(lambda p: 1)))

    assert claim.run().outcome == "proved" and printed.run().fails


def test_every_true_result_has_a_proof_or_an_obstacle():
    true = [claim for claim in EVERY_CLAIM if claim.expected == "holds"]

    assert [own.name for own in true if not (own.proofs or own.algebraic or own.obstacle)] == []


def test_neither_index_is_always_the_better_policy():
    def gains(*params):
        model = system(*params, 20)
        return [sm.evaluate(model, POLICIES[p](model)).gain for p in ("paper_index", "whittle")]

    assert gains([1, 2], [0.2, 0.8], [False]) == pytest.approx([1.8395, 1.8608], abs=1e-4)
    assert gains([1, 1], [0.8, 0.2], [True]) == pytest.approx([0.5333, 0.2516], abs=1e-4)


def test_algorithm_3_needs_a_last_update_of_lambda():
    sensors = [1, 8], [0.5, 0.5], [False, True]
    assert rates(*sensors, as_printed=True) == pytest.approx([1 / 3, 1])
    assert rates(*sensors) == pytest.approx([1 / 2, 1])


def test_collisions_make_the_randomized_policy_dearer_than_theorem_5():
    model = system([1, 1], [0.5, 0.5], [True], 30)
    assert rates([1, 1], [0.5, 0.5], [True, True]) == [1, 1]  # so the theorem gives 0
    assert sm.evaluate(model, POLICIES["randomized"](model)).gain == pytest.approx(0.5)


def test_compare_lists_the_papers_policies(cli):
    rows = cli("compare", "channel-aware", "--set", "age_cap=6", "--json").json
    assert [row["policy"] for row in rows] == ["bound", "optimal", *POLICIES]
    assert sorted(row["gain"] for row in rows)[:2] == pytest.approx([r["gain"] for r in rows[:2]])


@pytest.mark.parametrize(
    "setting", ["weights=1,2", "on_probability=0.1,2,0.5", "csi=3", "age_cap=0"]
)
def test_bad_parameters_are_named(cli, setting):
    run = cli("bound", "channel-aware", "--set", setting)
    assert run.exit_code == 2
    assert setting.split("=")[0] in run.stderr


@pytest.mark.parametrize("figure", FIGURES, ids=lambda figure: figure.name)
def test_figures_have_four_policies_with_bands(figure):
    series = figure.compute(True).series
    assert len(series) == 4
    assert all(s.lower[-1] <= s.y[-1] <= s.upper[-1] and s.y[-1] >= 0 for s in series)
    assert np.isfinite([s.upper for s in series]).all()
