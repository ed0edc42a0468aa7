"""Constraints, cost parts, grids and fair baselines in `compare`."""

import csv
import json
from fractions import Fraction
from functools import partial

import numpy as np
import pytest

import structmdp as sm


def sure(cap=20):
    def step(age, action):
        sent = int(action == "send")
        yield 1, 1 if sent else min(age + 1, cap), {"age": age, "energy": sent}

    return sm.build(1, ["wait", "send"], step)


def every(k):
    """It costs (k + 1) / 2 in age, and 1 / k in energy."""
    return lambda age: "send" if age >= k else "wait"


def sensor(success, cap=30, cost=lambda age: age):
    def step(age, action):
        yield success * (action == "send"), 1, cost(age)
        yield 1 - success * (action == "send"), min(age + 1, cap), cost(age)

    return sm.build(1, ["wait", "send"], step)


@sm.family
def network(users=2, channels=1):
    return sm.Coupled([sensor(1, users + 1)] * users, [sm.Budget(["send"], at_most=channels)])


@pytest.mark.parametrize("max_states", [1000, 0])
def test_under_a_limit_the_rows_are_of_the_objective(max_states):
    policies = {"third": every(3), "fourth": every(4)}

    table = sm.compare(
        sure(), policies, subject_to={"energy": 0.3}, max_states=max_states, steps=1200
    )

    assert [table[name].gain for name in policies] == pytest.approx([2, 2.5])
    assert table["third"].parts == pytest.approx({"age": 2, "energy": 1 / 3})
    assert (table["third"].breaks, table["fourth"].keeps_constraints) == (("energy",), True)
    assert "breaks energy" in str(table) and "part.energy" in table.to_frame()
    if max_states:
        assert table["optimal"].gain == pytest.approx(2.2) and table["optimal"].keeps_constraints
        assert table.gap("fourth", "optimal") == pytest.approx(0.3 / 2.2)
        assert table.gap("third", "optimal") is None
        assert table["fourth"].lower <= 2.5 <= table["fourth"].upper


def test_an_objective_leaves_out_the_other_parts_over_a_horizon():
    def step(age, action):
        sent = int(action == "send")
        yield 1, 1 if sent else min(age + 1, 9), {"age": age, "energy": sent, "wear": 7 * sent}

    options = {
        "horizon": 6,
        "subject_to": {"energy": 2},
        "objective": "age",
        "terminal": lambda age: age,
    }
    for size in (100, 0):
        table = sm.compare(
            sm.build(1, ["wait", "send"], step), {"third": every(3)}, max_states=size, **options
        )

        assert table["third"].value == pytest.approx(2 * (1 + 2 + 3) + 1)


def test_a_part_that_does_not_exist_is_refused():
    with pytest.raises(sm.InputError, match="no cost part 'power'"):
        sm.compare(sure(), {"third": every(3)}, subject_to={"power": 1}, max_states=0)


@pytest.mark.parametrize("max_states", [100, 0])
def test_it_takes_a_model_for_each_stage(max_states):
    def stage(t):
        return sm.build(0, [0, 1], lambda s, a: [(1, 0, (t - 1.5) * a)])

    for model, horizon in ((stage, 4), ([*map(stage, range(4))], None)):
        table = sm.compare(model, {"always": lambda s: 1}, horizon=horizon, max_states=max_states)

        assert table["always"].value == pytest.approx(0)
        assert not max_states or table["optimal"].value == pytest.approx(-2)


def test_it_takes_a_goal():
    walk = sm.build(3, [1, 2], lambda s, a: [(0.5, max(s - a, 0), a), (0.5, s, a)])

    table = sm.compare(walk, {"long": lambda s: 2}, until=0)

    assert (table["long"].value, table["optimal"].value) == pytest.approx((8, 6))


def test_a_greedy_rule_does_not_depend_on_the_order_of_the_arms():
    """Before its deadline no arm gains by sending, so nearly every choice is a tie."""
    arms = [sensor(p, 6, lambda age: age > 3) for p in (0.3, 0.6, 0.9)]
    models = [sm.Coupled(own, [sm.Budget(["send"], at_most=1)]) for own in (arms, arms[::-1])]

    gains = [sm.evaluate(model, sm.policies.myopic(model)).gain for model in models]
    run = sm.simulate(models[0], sm.policies.myopic(models[0]))

    assert gains[0] == pytest.approx(gains[1]) and run.lower <= gains[0] <= run.upper


def test_random_ties_are_evaluated_exactly():
    model = sm.Coupled([sensor(1, 12)] * 3, [sm.Budget(["send"], at_most=2)])

    found = sm.evaluate(model, sm.policies.random(model))

    assert found.gain == pytest.approx(3 * sum(Fraction(1, 3) ** k for k in range(12)))


@pytest.mark.filterwarnings("ignore:.*no interval")
def test_a_grid_has_a_row_for_each_point_and_policy():
    def first_only(model):
        return lambda state: ("send", *["wait"] * (len(state) - 1))

    policies = {"whittle": sm.policies.whittle, "first": first_only}

    table = sm.compare_over(
        network, {"users": [2, 3, 9]}, policies, executor=sm.Executor(), steps=90, runs=2
    )

    gains = table.pivot(index="users", columns="policy", values="gain")
    n = gains.index.to_numpy()
    assert gains["whittle"].to_numpy() == pytest.approx(n * (n + 1) / 2)  # in turn
    assert gains["first"].to_numpy() == pytest.approx(1 + (n - 1) * (n + 1))
    assert gains["optimal"].notna().tolist() == [True, True, False]

    (panel,) = sm.figures.comparison_curves(table, per="user", log="x")
    drawn = {series.label: series for series in panel.series}
    assert drawn["whittle"].y == pytest.approx((n + 1) / 2) and panel.xscale == "log"
    (panel,) = sm.figures.comparison_curves(table, y="gap")
    assert panel.series[1].y[:2] == pytest.approx([100 / 3, 50])


def test_a_grid_resumes_and_a_failed_point_spares_the_others(tmp_path):
    made = []

    def family(users):
        made.append(users)
        return network(users) if users else 1 / 0

    def stop(done, total):
        if done == 2:
            raise KeyboardInterrupt

    asked = family, {"users": [0, 2, 3]}, {"whittle": sm.policies.whittle}
    options = {"executor": sm.Executor(), "resume": tmp_path / "progress"}
    with pytest.raises(KeyboardInterrupt):
        sm.compare_over(*asked, **options, progress=stop)
    made.clear()
    with pytest.warns(UserWarning, match="users=0: ZeroDivisionError"):
        table = sm.compare_over(*asked, **options)

    assert 3 not in made and table["converged"].tolist() == [False] + [True] * 6
    assert np.isnan(sm.figures.comparison_curves(table)[0].series[0].y[0])


def test_random_instances_are_averaged_with_students_band():
    def priced(scale, seed):
        extra = scale * [1, 2, 6][seed]
        return sm.build(0, ["cheap", "dear"], lambda s, a: [(1, 0, 10 + extra * (a == "dear"))])

    policies = {"dear": lambda s: "dear", "cheap": lambda s: "cheap"}
    table = sm.compare_over(
        priced, {"scale": [1, 2]}, policies, instances=3, executor=sm.Executor()
    )
    curves = partial(sm.figures.comparison_curves, table, mean_over="seed")
    half = 4.302653 * (7 / 3) ** 0.5  # t with two degrees of freedom; 1, 2, 6 have variance 7

    (gaps,) = curves(y="gap", policies=["optimal", "dear"])[0].series
    assert gaps.y == pytest.approx([30, 60])
    assert gaps.upper - gaps.y == pytest.approx([10 * half, 20 * half])
    (bars,) = curves("policy", policies=["optimal", "dear"], labels={"dear": "D"})[1].series
    assert (bars.kind, bars.x) == ("bars", ["optimal", "D"])
    assert bars.lower == pytest.approx([10, 16 - 2 * half])
    by_hand = sm.figures.Series.from_runs("dear", [1, 2], [[10, 20], [20, 40], [60, 120]])
    assert np.array([by_hand.lower, by_hand.upper]) == pytest.approx(
        np.array([gaps.lower, gaps.upper])
    )

    table.loc[(table["scale"] == 1) & (table["seed"] == 2), "converged"] = False
    assert np.isnan(curves()[0].series[0].y).tolist() == [True, False]
    for wrong in ({"policies": ["dearer"]}, {"mean_over": "draw"}, {"x": "seed"}):
        with pytest.raises(sm.InputError, match=r"dear|scale"):
            curves(**wrong)
    with pytest.raises(sm.InputError, match="two runs or more"):
        sm.figures.Series.from_runs("one", [1, 2], [[1, 2]])


def test_each_instance_is_simulated_on_its_own_random_numbers():
    model, policies = sensor(0.5, 20), {"always": lambda age: "send"}
    length = {"steps": 50, "runs": 4, "warmup": 0, "max_states": 0}

    table = sm.compare_over(
        lambda x, seed: model,
        {"x": [0]},
        policies,
        instances=2,
        seed=5,
        executor=sm.Executor(),
        **length,
    )

    alone = [sm.compare(model, policies, seed=seed, **length)["always"].gain for seed in (5, 6)]
    assert table["gain"].tolist() == alone and alone[0] != alone[1]


def test_a_function_that_calls_a_family_keeps_its_caps_and_parameters():
    @sm.family(caps={"state": "cap"})
    def capped(success, cap=2):
        return sensor(success, cap)

    def always(model):
        assert model.origin.params["success"] == 0.5
        return lambda age: "send"

    table = sm.compare_over(
        lambda tries: capped(1 / tries), {"tries": [2]}, {"always": always}, executor=sm.Executor()
    )

    assert table["gain"].tolist() == pytest.approx([2, 2], rel=1e-4)  # 1.5 at the default cap


def test_the_command_writes_rows_gaps_and_a_figure(cli, tmp_path):
    words = [
        "compare",
        "costly-channels",
        "--over",
        "users=2,3",
        "--policy",
        "m-T",
        "--workers",
        "1",
    ]
    plot = ["--plot", tmp_path / "a.pdf", "--per", "user", "--log", "xy", "--width", "column"]

    rows = json.loads(cli(*words, "--json", "--out", tmp_path / "a.csv", *plot).stdout)
    cli(*words, "--out", tmp_path / "a.tex")

    (alone,) = json.loads(cli(*words[:2], "--set", "users=3", *words[4:6], "--json").stdout)[2:]
    assert alone.items() <= rows[-1].items() and rows[-1]["users"] == 3
    with (tmp_path / "a.csv").open(encoding="utf-8") as file:
        gap = float([*csv.DictReader(file)][-1]["gap_to_optimal"])
    assert gap == pytest.approx(rows[-1]["gain"] / rows[-2]["gain"] - 1)
    assert rf"{100 * gap:.2f}\%" in (tmp_path / "a.tex").read_text(encoding="utf-8")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.csv", "a.pdf", "a.tex"]


def test_a_table_of_gaps_says_that_a_limit_may_be_broken():
    from mdp_core.experiments.compare_over import gap_table

    coin = {"coin": lambda age: {"send": 0.3, "wait": 0.7}}
    how = {"subject_to": {"energy": 0.3}, "max_states": 0, "steps": 500, "executor": sm.Executor()}

    table = sm.compare_over(sure, {"cap": [20]}, coin, **how)

    assert gap_table(table)["coin"][0].endswith(", may break energy")


def test_under_limits_a_cap_is_said_to_move_the_sum_and_not_the_rows_gain():
    model = sm.family(caps={"state": "cap"})(sure)

    with pytest.warns(sm.TruncationWarning, match="sum of all cost parts"):
        sm.compare(model(cap=5), {"never": every(99)}, subject_to={"energy": 0.5})


def test_a_point_with_no_interval_stays_on_its_curve_and_takes_no_policys_colour():
    policies = {"third": every(3), "fourth": every(4)}
    table = sm.compare_over(sure, {"cap": [8, 9]}, policies, executor=sm.Executor())
    table["withheld"] = ["rare" if name == "third" else None for name in table["policy"]]

    (panel,) = sm.figures.comparison_curves(table, y="age")

    assert [own.label for own in panel.series] == ["third", "fourth", "optimal", "no interval"]
    assert [*panel.series[0].y] == [*panel.series[-1].y] == pytest.approx([2, 2])
