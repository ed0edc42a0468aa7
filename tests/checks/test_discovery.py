"""Discovery, and the plots of what it finds."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import structmdp as sm
from checks.examples import preferring, sensor

pytestmark = pytest.mark.filterwarnings("ignore::structmdp.TruncationWarning")


def lines(model, status):
    return [v.statement for v in sm.verify.discover(model) if v.status == status]


def test_sensor_has_one_threshold_line_with_its_reason():
    found = sm.verify.discover(sensor())
    policy = [v for v in found if "optimal policy" in v.statement]

    assert [v.statement for v in policy] == [
        "Some optimal policy takes 'send' from a threshold in age upwards."
    ]
    assert "submodular" in str(policy[0])
    assert any("indexable" in v.statement and v.holds for v in found)
    assert str(found).count("Caps tried") == 1


def test_interval_is_reported_where_the_threshold_fails():
    model = preferring("a b b a a")

    assert any("'b' on one interval" in line for line in lines(model, "holds"))
    assert any("threshold" in line for line in lines(model, "fails"))


def test_order_of_the_actions_is_found_and_implies_the_rest():
    found = [
        line for line in lines(preferring("c c a b b", "abcd"), "holds") if "optimal pol" in line
    ]

    assert len(found) == 2
    assert "never takes 'd'" in found[0]
    assert "'c', then 'a', then 'b'" in found[1]


def test_commonest_actions_threshold_is_found_among_many_actions():
    model = preferring("b c d e f g h i j k l m n b a a a a", "abcdefghijklmn")

    assert "Some optimal policy takes 'a' from a threshold in state upwards." in lines(
        model, "holds"
    )


def test_vacuous_lines_are_left_out():
    found = sm.verify.discover(preferring("a a a"))

    assert not [v for v in found if "threshold" in v.statement or "value" in v.statement]


def test_check_finds_zhou_and_saads_threshold_told_nothing(cli):
    result = cli("check", "packet-sizes", "--no-truncation", "--json")
    holding = [row for row in result.json if row["verdict"] == "holds"]
    said = " ".join(text for row in holding for text in (row["property"], *row["notes"]))

    assert result.exit_code == 0
    for k in (0, 1):
        restart, age = f"'restart' for component {k}", f"device_age_{k}"
        assert f"takes {restart} from a threshold in {age} upwards" in said
        assert f"{restart} is optimal, it stays optimal as {age} grows" in said


@pytest.fixture
def ax():
    return Figure().add_subplot()


@pytest.fixture(scope="module")
def twins():
    return sm.solve(sm.Coupled([sensor(price=0, cap=8)] * 2, [sm.Budget(["send"], at_most=1)]))


def test_counterexample_is_ringed_on_the_heatmap(ax):
    solution = sm.solve(preferring("a b a b"))
    sm.figures.counterexample_map(solution, sm.verify.threshold(solution, "b"), ax=ax)

    assert list(ax.lines[-1].get_xdata()) == [1, 2]
    with pytest.raises(sm.InputError, match="no states to mark"):
        sm.figures.counterexample_map(
            solution, sm.verify.interval(solution, "a", where={"state": [0, 1]})
        )


def test_switching_curve_draws_the_thresholds(ax, twins):
    sm.figures.switching_curve(sm.verify.threshold(twins, "send", "age_0", truncation=False), ax=ax)

    assert list(ax.lines[0].get_ydata()[:4]) == [2, 3, 4, 5]


def test_value_surface_and_action_gap_show_the_twins_symmetry(twins):
    value, gap = Figure().subplots(1, 2)
    sm.figures.value_surface(twins, ax=value)
    sm.figures.action_gap(twins, "send", ax=gap)
    values, gaps = (np.asarray(ax.collections[0].get_array()).reshape(8, 8) for ax in (value, gap))

    assert values == pytest.approx(values.T)
    assert gaps == pytest.approx(-gaps.T, abs=1e-9)
    assert gaps[0, 4] > 0
    assert sm.figures.value_surface(twins, ax=Figure().add_subplot(projection="3d")).collections


def test_claim_map_colours_each_cell_by_its_verdict(ax):
    domain = {"a": sm.verify.Integers(1, 3), "b": sm.verify.Between(1, 3), "c": 0}
    claim = sm.verify.Claim("a ≤ $b$", domain=domain, check=lambda a, b, c: a <= b + c)
    sm.figures.claim_map(claim, "a", "b", points=3, ax=ax)

    assert ax.images[0].get_array().tolist() == [[0, 1, 1], [0, 0, 1], [0, 0, 0]]


def test_check_draws_what_solve_draws(cli, tmp_path):
    model = ["energy-harvesting", "--set", "cap=20", "--x", "battery", "--y", "age"]
    checked = cli("check", *model, "--no-truncation", "--json", "--plot", tmp_path / "check.png")
    cli("solve", *model, "--plot", tmp_path / "solve.png")

    assert checked.exit_code == 0 and any(row["verdict"] == "holds" for row in checked.json)
    assert (tmp_path / "check.png").read_bytes() == (tmp_path / "solve.png").read_bytes()


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--x", "wear"], "Add --plot FILE"),
        (["--plot", "absent/policy.png"], "no such folder"),
        (["--plot", "policy.png", "--x", "age"], "no state variable 'age'"),
    ],
)
def test_check_refuses_a_plot_that_it_cannot_draw(cli, tmp_path, monkeypatch, flags, cause):
    monkeypatch.chdir(tmp_path)
    result = cli("check", "replacement", *flags)

    assert result.exit_code == 2 and cause in result.stderr and not result.stdout
