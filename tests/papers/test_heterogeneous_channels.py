import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import structmdp as sm
from mdp_models.heterogeneous_channels.claims import CLAIMS
from mdp_models.heterogeneous_channels.figures import FIGURES
from mdp_models.heterogeneous_channels.model import section_5
from mdp_models.heterogeneous_channels.policies import POLICIES, Relaxed, Swim

DATA = Path(__file__).parents[1] / "data/reference/heterogeneous-channels.json"
EVERY_CLAIM = [each for claim in CLAIMS for each in (claim, claim.correction) if each]
LP_PRICES = [137 / 9, 35 / 3, 14, 137 / 9, 35 / 3]


@pytest.mark.parametrize(
    "entry", json.loads(DATA.read_text(encoding="utf-8")), ids=lambda e: e["quantity"]
)
def test_reference_values(cli, tmp_path, entry):
    (tmp_path / "params.json").write_text(json.dumps(entry["params"]))
    command, key, *flags = {
        "optimal_gain": ("solve", "gain"),
        "bound": ("bound", "bound"),
        "indices": ("index", "indices", "--arm", entry.get("arm")),
    }[entry["quantity"]]
    run = cli(
        command, "heterogeneous-channels", "--params", tmp_path / "params.json", "--json", *flags
    )
    assert run.json[key] == pytest.approx(entry["value"], abs=entry["tolerance"])


@pytest.mark.parametrize("claim", EVERY_CLAIM, ids=lambda claim: claim.name)
def test_claims(claim):
    replace(claim, proofs=()).assert_expected(instances=5)


def test_the_bound_scales_and_keeps_its_prices():
    relaxation = sm.relaxed_bound(section_5(scale=7, age_cap=15))
    assert relaxation.bound == pytest.approx(7 * 171.594203)
    assert relaxation.prices == pytest.approx(LP_PRICES)


def test_swim_is_near_the_bound_and_ahead_of_the_others():
    model = section_5(scale=2, age_cap=25)
    policies = {name: make(model) for name, make in POLICIES.items()}
    table = sm.compare(model, policies, steps=1000, warmup=1500, runs=2)
    gaps = {name: table.gap(name, "bound") for name in policies}
    assert max(gaps["swim"], gaps["swim_fixed_prices"]) < 0.015 < gaps["rounded_relaxed"] < 0.1
    assert gaps["max_age"] == pytest.approx(0.64, abs=0.05)
    assert policies["swim"].history[-1] == pytest.approx(LP_PRICES, rel=0.15)


def test_swim_takes_labelled_states_outside_the_simulator():
    model = sm.builtin("heterogeneous-channels")()
    assert Swim(model).act(((9,), (1,), (9,))) == ("type1", "idle", "type2")


def test_dual_ascent_finds_the_price_of_sure_sources():
    # Nine sources, two sure channels: ages cycle to 4 or 5, and the index of age 4 is 10.
    model = sm.builtin("heterogeneous-channels")([9], [[1]], [9], 12)
    policy = Relaxed(model, np.array([2]), step=2)
    sm.simulate(model, policy, steps=4000, runs=1, warmup=0)
    assert np.mean(policy.history[-20:]) == pytest.approx(10, abs=0.3)


@pytest.mark.parametrize("setting", ["success=0.5,0.5", "success=0,1,1,1", "group_sizes=1.5,1"])
def test_bad_parameters_are_named(cli, setting):
    run = cli("bound", "heterogeneous-channels", "--set", setting)
    assert run.exit_code == 2
    assert setting.split("=")[0] in run.stderr


def test_the_dominated_type_is_missing_from_figure_2():
    drawn = str(list(FIGURES[0].compute(True).rows()))
    assert [name in drawn for name in ("type1", "type2", "type3")] == [True, False, True]


@pytest.mark.parametrize("figure", FIGURES[1:], ids=lambda figure: figure.name)
def test_figures_are_written(figure, tmp_path):
    table = figure.write(tmp_path, quick=True)[2].read_text(encoding="utf-8")
    assert "LP prices" in table or "lower bound" in table
