from pathlib import Path

import pytest

import structmdp as sm
from bandits.arms import sensor

CASES = Path(__file__).parents[1] / "data" / "cases"
USER_FILE = """
import structmdp as sm

def sensor(success=1):
    def step(age, action):
        delivery, cost = success * (action == "send"), {"age": age, "energy": action == "send"}
        yield delivery, 1, cost
        yield 1 - delivery, min(age + 1, 6), cost
    return sm.build(1, ["wait", "send"], step)

def pair():
    return sm.Coupled([sensor(), sensor()], [sm.Budget(["send"], at_most=1)])

def older(state):
    return ("send", "wait") if state[0] >= state[1] else ("wait", "send")

def made(model):
    return sm.policies.Priority(model, lambda k, age, action: age)

class Turns(sm.Policy):
    def reset(self, rng):
        self.action = ("send", "wait")
    def act(self, state):
        self.action = self.action[::-1]
        return self.action

def broken(state):
    return 1 / 0
"""


@pytest.fixture
def own(tmp_path):
    (tmp_path / "own.py").write_text(USER_FILE)
    return lambda name: f"{tmp_path / 'own.py'}:{name}"


def test_compare_takes_functions_makers_and_classes(cli, own):
    flags = [word for name in ("older", "made", "Turns") for word in ("--policy", own(name))]
    rows = cli("compare", own("pair"), *flags, "--steps", 100, "--json").json
    assert [row["policy"] for row in rows[:2]] == ["bound", "optimal"]
    assert [row["exact"] for row in rows] == [True, True, True, True, False]
    assert [row["gain"] for row in rows] == pytest.approx([4] * 5)  # ages 1 and 2, and one send


def test_compare_has_policies_for_any_coupled_model(cli, own):
    run = cli("compare", own("pair"), "--steps", 500)
    names = [line.split()[0] for line in run.stdout.splitlines()]
    assert names == ["policy", "bound", "optimal", "whittle", "lp", "myopic", "random"]
    assert "gap to optimal" in run.stdout


def test_compare_simulates_above_max_states(cli, own):
    run = cli("compare", own("pair"), "--policy", "whittle", "--max-states", 5, "--json")
    assert [(row["policy"], row["exact"]) for row in run.json][1:] == [("whittle", False)]
    assert "--max-states" in run.stderr


def test_bound_and_tradeoff(cli, own, tmp_path):
    assert "average cost is at least 4." in cli("bound", own("pair")).stdout
    run = cli("tradeoff", own("sensor"), "energy", "--json", "--plot", tmp_path / "curve.svg")
    assert run.json[-1] == pytest.approx({"limit": 1, "gain": 1})
    assert (tmp_path / "curve.svg").stat().st_size


def test_several_actions_give_partial_indices(cli, tmp_path):
    settings = ["--set", "group_sizes=1", "--set", "success=0.5,0.8", "--set", "age_cap=6"]
    prices = ["--price", "type1=2", "--price", "type2=4"]
    report = cli("index", "heterogeneous-channels", *settings, *prices, "--exact", "--json").json
    assert report["indices_exact"]["1"]["type1"] == "31/32"
    assert report["precise_division"]
    run = cli("index", "heterogeneous-channels", "--plot", tmp_path / "partial.svg")
    assert "Partially indexable" in run.stdout


def test_gittins_index_of_the_cheapest_state_is_its_own_reward(cli):
    run = cli("index", CASES / "arm-indexable.csv", "--gittins", "--discount", 0.9, "--json")
    assert run.json["indices"]["new"] == pytest.approx(-1)


def test_plots_show_the_indices_the_formula_and_the_witness():
    indices = sm.whittle_indices(sensor(1, 6))
    computed, formula = sm.figures.index_curves(indices, formulas={"$x": lambda s: s.age}).lines
    assert computed.get_ydata() == pytest.approx([1, 3, 6, 10, 15, 15])
    assert list(formula.get_ydata()) == [1, 2, 3, 4, 5, 6]
    broken = sm.whittle_indices(sm.read_model(CASES / "arm-not-indexable-average.csv"))
    ax = sm.figures.passive_sets(broken)
    assert len(ax.collections[0].get_paths()) == 4  # one state is active twice
    assert ax.lines[0].get_xdata() == [broken.witness.active_again]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["index", "channel-aware", "--arm", 3], "no arm 3"),
        (["index", "channel-aware", "--plot", "x.bmp"], ".png"),
        (["index", "channel-aware", "--active", "nap"], "no action 'nap'"),
        (["index", "heterogeneous-channels", "--price", "type1=x"], "give a number"),
        (["index", "heterogeneous-channels", "--discount", 0.9], "--price"),
        (["bound", CASES / "periodic.csv"], "needs a Coupled"),
        (["compare", "channel-aware", "--policy", "best"], "no policy 'best'"),
    ],
)
def test_bad_input_exits_with_its_cause(cli, words, cause):
    run = cli(*words)
    assert (run.exit_code, run.stdout) == (2, "")
    assert cause in run.stderr


def test_a_policy_that_raises_is_reported_with_its_line(cli, own):
    run = cli("compare", own("pair"), "--policy", own("broken"))
    assert run.exit_code == 2
    assert "line 28: ZeroDivisionError" in run.stderr
