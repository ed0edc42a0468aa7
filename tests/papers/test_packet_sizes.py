"""Zhou and Saad: the reference values, the claims and the figures."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import structmdp as sm
from mdp_models.packet_sizes.claims import CLAIMS
from mdp_models.packet_sizes.figures import FIGURES
from mdp_models.packet_sizes.policies import POLICIES, algorithm_1

pytestmark = pytest.mark.filterwarnings("ignore::structmdp.TruncationWarning")

system = sm.builtin("packet-sizes")
REFERENCE = json.loads((Path(__file__).parents[1] / "data/reference/packet-sizes.json").read_text())
EVERY_CLAIM = [*CLAIMS, *(claim.correction for claim in CLAIMS if claim.correction)]


@pytest.mark.parametrize("case", REFERENCE, ids=lambda case: case["quantity"])
def test_reference_value(case):
    model, name = system(**case["params"]), case["quantity"].removesuffix("_gain")
    if name == "optimal":
        gain = sm.solve(model).gain
    elif name == "base":
        gain = POLICIES[name](model).gain
    else:
        gain = sm.evaluate(model, POLICIES[name](model)).gain

    assert gain == pytest.approx(case["value"], abs=case["tolerance"])


@pytest.mark.parametrize("claim", EVERY_CLAIM, ids=lambda claim: claim.name)
def test_claim_has_its_expected_verdict(claim):
    replace(claim, proofs=()).assert_expected(instances=3 if claim.expected == "holds" else None)


def test_every_true_result_has_a_proof_or_an_obstacle():
    true = [claim for claim in EVERY_CLAIM if claim.expected == "holds"]

    assert [own.name for own in true if not (own.proofs or own.obstacle)] == []


def test_optimum_of_fig_4b_abandons_a_device_and_says_so():
    with pytest.warns(sm.TruncationWarning, match="receiver_age_0 at 10 for ever"):
        solution = sm.solve(system(success=(0.7, 0.8)))

    assert solution.gain == pytest.approx(10 + sm.solve(system(4, 0.8)).gain)


def test_thresholds_of_fig_3a():
    solution = sm.solve(system(4, 0.8)).polish()
    q, column = solution.q(), solution.model.states.column
    better = (q[:, 1] < q[:, 0] - 1e-9) & (column("packets_left_0") == 1)
    least = [
        column("device_age_0")[better & (column("receiver_age_0") == r)].min() for r in range(11)
    ]

    assert least == [1, 2, 2, 3, 4, 5, 5, 6, 7, 7, 7]


def test_algorithm_1_skips_some_minimisations():
    model = system(2, device_age_cap=3, receiver_age_cap=3)
    table, minimised = algorithm_1(model)

    assert 0 < minimised < len(table) == model.n_states


def test_compare_orders_the_policies(cli):
    caps = ["--set", "device_age_cap=6", "--set", "receiver_age_cap=6"]
    rows = cli("compare", "packet-sizes", "--set", "packets=2,2", *caps, "--json").json
    gain = {row["policy"]: row["gain"] for row in rows}

    assert gain["bound"] - 1e-6 <= gain["optimal"] <= gain["suboptimal"] + 1e-6 < gain["base"]


@pytest.mark.parametrize("figure", FIGURES, ids=lambda figure: figure.name)
def test_figure_has_finite_data(figure):
    rows = [row for panel in figure.compute(True) for row in panel.rows()]

    assert rows
    assert np.isfinite([row[2] for row in rows]).all()


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"packets": 1}, "packets=1"),
        ({"success": [0.5, 0.6, 0.7]}, "one entry per device"),
        ({"success": 0}, "success=0"),
        ({"arrival": 0.5, "generation_slots": 2}, "drop arrival"),
        ({"device_age_cap": 10**9}, "limit"),
    ],
)
def test_bad_parameters_are_named(params, message):
    with pytest.raises(sm.InputError, match=message):
        system(**params)


def test_rounding_does_not_choose_between_savings_that_are_both_nothing(cli):
    settings = ["packets=3,2", "success=0.1,0.97", "channels=2"]
    settings += ["device_age_cap=6", "receiver_age_cap=5"]
    flags = [word for setting in settings for word in ("--set", setting)]

    assert cli("verify", "packet-sizes", "--claim", "Theorem 2", *flags).exit_code == 0
