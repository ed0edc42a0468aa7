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


SHARING = """
import structmdp as sm

def battery():
    level = sm.Shared(0, lambda z, used: [(1, min(z - used[0] + 1, 2))], name="level")
    step = lambda age, action, z: [(1, 1 if action == "send" else min(age + 1, 4), age)]
    arm = sm.build(1, ["wait", "send"], step, given=level)
    return sm.Coupled([arm] * 2, [sm.Budget(["send"], at_most=lambda z: z)])

def queues():
    def events(n, action):
        return [(1, min(n + 1, 20), 0), (n + 3 * (action == "serve" and n > 0), max(n - 1, 0), 0)]
    queue = sm.ContinuousTime(0, ["idle", "serve"], events, lambda n, action: n)
    return sm.Coupled([queue] * 2, [sm.Budget(["serve"], at_most=1)])
"""


def test_the_commands_take_a_criterion_and_systems_that_share(cli, own, tmp_path):
    (path := tmp_path / "sharing.py").write_text(SHARING)
    # Ages add up to 2, 4 and 4: the first slot has no energy, and the second sends one.
    report = cli("bound", f"{path}:battery", "--horizon", 3, "--json").json
    assert report["bound"] == pytest.approx(2 + 4 + 4)
    assert {"0", "1"} <= report["prices"][0].keys() and len(report["prices"][0]["1"]) == 3
    rows = cli("compare", f"{path}:battery", "--horizon", 3, "--runs", 2, "--json").json
    assert [row["value"] for row in rows[:4]] == pytest.approx([10] * 4)
    assert "discounted cost is at least" in cli("bound", own("pair"), "--discount", 0.5).stdout
    run = cli("compare", f"{path}:queues", "--discount-rate", 2, "--policy", "whittle")
    assert run.stdout.split()[:2] == ["policy", "value"] and "whittle" in run.stdout
    indices = cli("index", f"{path}:queues", "--discount-rate", 2, "--json").json["indices"]
    assert indices["5"] == pytest.approx(3 / (1 + 2))
    assert cli("index", f"{path}:battery", "--json").json["indexable"]
    assert cli("compare", f"{path}:queues", "--horizon", 3).exit_code == 2
