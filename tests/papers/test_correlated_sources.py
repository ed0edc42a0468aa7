import json
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

import structmdp as sm
from mdp_models.correlated_sources import figures, scheduling
from mdp_models.correlated_sources.bounds import dual, horizon_optimum, real_optimum, thresholds
from mdp_models.correlated_sources.claims import CLAIMS
from mdp_models.correlated_sources.figures import FIGURES
from mdp_models.correlated_sources.model import age_after, system
from mdp_models.correlated_sources.policies import POLICIES
from mdp_models.correlated_sources.radio import line_of_sight, scatter
from mdp_verify.claims.claim import with_corrections
from structmdp.kernels import assign, highest

DATA = Path(__file__).parents[1] / "data" / "reference" / "correlated-sources.json"
REFERENCE = json.loads(DATA.read_text())


@pytest.mark.parametrize("entry", REFERENCE, ids=lambda entry: entry["quantity"])
def test_reference_value(cli, tmp_path, entry):
    (tmp_path / "p.json").write_text(json.dumps(entry["params"]))

    def run(command, *flags):
        model = "correlated-sources", "--params", tmp_path / "p.json"
        return cli(command, *model, *flags, "--json").json

    match entry["quantity"]:
        case "optimal_gain":
            found = run("solve")["gain"]
        case "horizon_value":
            found = run("solve", "--horizon", entry["horizon"])["value"]
        case "bound":
            found = run("bound")["bound"]
        case "indices":
            indices = run("index", "--arm", entry["arm"])["indices"]
            found = {state: indices[state] for state in entry["value"]}
        case quantity:
            name = quantity.removesuffix("_gain")
            rows = run("compare", "--policy", name)
            found = next(row["gain"] for row in rows if row["policy"] == name)

    assert found == pytest.approx(entry["value"], abs=entry["tolerance"])


@pytest.mark.parametrize("claim", with_corrections(CLAIMS), ids=lambda claim: claim.name)
def test_claim_has_its_expected_verdict(claim):
    claim.assert_expected(instances=2)


def test_a_tie_that_only_the_cap_breaks_is_no_counterexample():
    claim = next(claim for claim in CLAIMS if claim.name == "Proposition 1, (14)")

    assert claim.at(p=Fraction(1, 2), a=1, m=1).holds
    assert claim.at(p=Fraction(1, 2), a=1, m=2).fails


def test_rounding_brackets_the_real_optimum():
    lower, upper = real_optimum(system())
    model, network = system(), system().system
    policy = sm.solve(model).policy

    class OnRoundedAges(sm.Policy):
        def reset(self, rng):
            self.seen = model.states[0]

        def act(self, state):
            return policy[self.seen]

        def observe(self, state, action, step):
            shares = network.residuals(step.observation)
            self.seen = network.rounding(1 + np.multiply(self.seen.age, shares))

    run = sm.simulate(network, OnRoundedAges(), steps=2000, runs=8)
    assert (lower, upper) == pytest.approx((3.58599, 3.6442), abs=1e-4)
    assert lower < run.lower < upper < run.upper


@pytest.mark.parametrize("alike", [True, False])
def test_the_horizon_recursion_equals_the_solved_tree(alike):
    network = scatter(4, np.random.default_rng(0)).network(2, alike)

    assert horizon_optimum(network, 4) == pytest.approx(sm.solve(network, horizon=4).value)


def test_the_closed_form_dual_equals_the_reference_bound():
    bound = dual(np.array([0.5, 0.7, 0.9]), np.array([0.8, 1, 0.9]), 1)[1]

    assert bound == pytest.approx(7.262939664, rel=1e-6)


def test_two_sources_taking_turns_have_mean_age_three_halves_over_p():
    assert sm.solve(system([0.6, 0.6], grid=1, age_cap=25)).gain == pytest.approx(3 / 0.6)


@pytest.mark.parametrize(("start", "residual"), [(1.3, 0.8), (2.7, 1), (2.5, 0.5)])
def test_the_true_index_between_delivery_ages(start, residual):
    def step(s, action):
        origin, slots = s
        age = origin * residual**slots + sum(residual**k for k in range(slots))
        yield 0.6 * (action == "active"), (1, 0), age
        yield 1 - 0.6 * (action == "active"), (origin, min(slots + 1, 50)), age

    indices = sm.whittle_indices(sm.build((start, 0), ["passive", "active"], step))

    age, score = np.array([start]), np.zeros((1, 1))
    arrays = np.array([[0.6]]), np.array([residual * 1.0]), score, scheduling.scratch(1)[0]
    scheduling.scores(scheduling.WHITTLE, age, *arrays)

    assert score[0, 0] == pytest.approx(indices[start, 0])


def test_the_matching_is_the_best_one():
    rng = np.random.default_rng(0)
    for channels, sources in [(2, 2), (2, 5), (3, 7), (14, 30)] * 10:
        success, age = rng.random((sources, channels)), 1 + 5 * rng.random(sources)
        weight, chosen = success.T * age * (age + 2), np.zeros(channels, dtype=np.int64)
        assign(weight.copy(), chosen, *scheduling.scratch(sources))

        assert chosen.tolist() == linear_sum_assignment(weight, maximize=True)[1].tolist()


@pytest.mark.parametrize("alike", [True, False])
@pytest.mark.parametrize("name", sorted(set(POLICIES) - {"random"}))
def test_the_compiled_trial_follows_the_system_slot_by_slot(name, alike):
    layout = scatter(5, np.random.default_rng(4))
    network, rng = layout.network(2, alike), np.random.default_rng(1)
    policy, luck = POLICIES[name](network), np.random.default_rng(1).random((2, 150, 5))
    state, costs = network.reset(rng), []
    for _ in range(150):
        action = policy.act(state)
        step = network.step(state, action, rng)
        policy.observe(state, action, step)
        state, costs = step.state, [*costs, step.cost]
    arrays = layout.chances(2, alike), layout.correlation, luck

    assert scheduling.play(policy.rule, policy.estimated, -1.0, 2, *arrays)[0] == pytest.approx(
        costs
    )


def test_real_ages_are_compared_by_simulation_above_the_bound():
    network = system([0.6, 0.8], correlation=[[1, 0.3], [0.5, 1]])
    policies = {name: make(network) for name, make in POLICIES.items()}
    rows = sm.compare(network, policies, steps=400, runs=4)

    assert all(rows[name].gain > rows["bound"].gain for name in POLICIES)
    with pytest.raises(sm.InputError, match="grid"):
        sm.solve(network)


def test_the_radio_model():
    distances = np.array([1, 1.2 + 4.7, 6.5 + 32.6])

    assert line_of_sight(distances) == pytest.approx([1, 1 / np.e, 0.32 / np.e])


@pytest.mark.parametrize(
    ("params", "cause"),
    [
        ({"success": [0.5, 1.5]}, "from 0 to 1"),
        ({"success": [0.5], "channels": 2}, "at least 2"),
        ({"correlation": [[1, 0]]}, "2 rows of 2"),
        ({"correlation": [[0, 0], [0, 0]]}, "diagonal"),
        ({"grid": 0.5}, "whole number"),
    ],
)
def test_bad_parameters_are_named(params, cause):
    with pytest.raises(sm.InputError, match=cause):
        system(**params)


@pytest.mark.parametrize("figure", FIGURES, ids=lambda figure: figure.name)
def test_a_quick_figure_has_finite_series(figure):
    panels = figure.compute(True)
    rows = [row for p in (panels if isinstance(panels, list) else [panels]) for row in p.rows()]

    assert len({row[0] for row in rows}) >= 2
    assert all(0 < row[2] < np.inf for row in rows)


def test_the_command_writes_a_figure_with_its_data(cli, tmp_path):
    done = cli("figures", "correlated-sources", "--only", "fig3", "--quick", "--out", tmp_path)

    assert done.exit_code == 0
    assert sorted(f.name for f in tmp_path.rglob("fig*")) == ["fig3.csv", "fig3.pdf", "fig3.png"]
    assert cli("figures", "correlated-sources", "--only", "fig1").exit_code == 2


def test_the_highest_scores_are_chosen_and_the_first_wins_a_tie():
    rng = np.random.default_rng(0)
    for channels, sources in [(1, 1), (1, 6), (2, 2), (3, 7), (14, 30)] * 10:
        score, chosen = rng.integers(5, size=sources) * 1.0, np.zeros(channels, dtype=np.int64)
        highest(score + 1e-12 * rng.random(sources), chosen, 1e-9)

        assert chosen.tolist() == np.argsort(-score, kind="stable")[:channels].tolist()


def test_the_matching_is_the_best_one_when_scores_tie():
    rng = np.random.default_rng(0)
    for channels, sources in [(2, 2), (3, 7), (8, 8), (14, 30)] * 25:
        weight = rng.integers(3, size=(channels, sources)) * rng.integers(3, size=sources) / 10
        chosen, best = np.zeros(channels, dtype=np.int64), linear_sum_assignment(-weight)
        assign(weight, chosen, *scheduling.scratch(sources))

        assert len(set(chosen)) == channels
        assert weight[range(channels), chosen].sum() == pytest.approx(weight[best].sum())


@pytest.mark.parametrize("a", [0.01, 0.5, 0.99, 0.9999, 1.0])
def test_the_compiled_true_index_is_the_formula_at_delivery_ages(a):
    slots, score = np.array([1, 2, 3, 7, 64, 499, 100_000]), np.zeros((1, 7))
    arrays = np.full((1, 7), 0.3), np.full(7, a), score, scheduling.scratch(7)[0]
    scheduling.scores(scheduling.WHITTLE, age_after(slots * 1.0, a), *arrays)

    assert score[0] == pytest.approx(scheduling.index_after(slots, a**slots, 0.3, a))


@pytest.mark.parametrize("channels", [1, 3, 8])
def test_the_dual_is_the_maximum_over_a_table_of_thresholds(channels):
    layout = scatter(8, np.random.default_rng(5))
    least = layout.least_residuals(channels)
    assert least == pytest.approx(layout.network(channels).least_residuals())

    for residual in (least, np.linspace(0.7, 1, 8)):
        price, bound = dual(layout.success, residual, channels)
        mean, resting = thresholds(layout.success, residual, 2000)
        below, at, above = (
            (mean - m * resting).min(axis=1).sum() + m * (8 - channels)
            for m in (0.99 * price, price, 1.01 * price)
        )
        assert bound == pytest.approx(at)
        assert max(below, above) <= at + 1e-9


def test_a_figure_does_not_depend_on_how_its_trials_are_shared_out(monkeypatch):
    together = [list(panel.rows()) for panel in figures.fig7(True)]
    monkeypatch.setattr(figures, "BATCH", 2)

    assert [list(panel.rows()) for panel in figures.fig7(True)] == together
