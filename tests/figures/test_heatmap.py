import csv
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
from matplotlib import pyplot

import structmdp as sm

MACHINE = Path(__file__).parents[2] / "models" / "examples" / "machine.csv"
BROKEN_MATHS = r"_$\nosuch{$"


class Cell(NamedTuple):
    x: int
    y: int
    mode: str


@pytest.fixture(scope="module")
def solution():
    """Take the first action where x < y if the mode is "on", and where x > y if not."""

    def step(s, action):
        cost = {"on": (s.x, s.y), "off": (s.y, s.x)}[s.mode][action == "b"]
        return [(1, Cell(0, 0, "on"), cost)]

    cells = [Cell(x, y, m) for x in range(4) for y in range(3) for m in ("on", "off") if x + y < 5]
    yield sm.solve(sm.build(cells[0], [BROKEN_MATHS, "b"], step, states=cells))
    pyplot.close("all")


def test_cells_ties_and_gaps(solution):
    grid = sm.figures.policy_grid(solution)

    assert (grid.xlabel, grid.ylabel, grid.title) == ("x", "y", "mode = on")
    assert grid.cells.tolist() == [[0, 1, 1, 1], [0, 0, 1, 1], [0, 0, 0, -1]]
    assert np.array_equal(grid.marked, np.eye(3, 4))


def test_any_two_variables_with_the_others_fixed(solution):
    grid = sm.figures.policy_grid(solution, "mode", "x", {"y": "2"})

    assert (grid.xs, grid.ys) == (["on", "off"], [0, 1, 2])
    assert grid.cells.tolist() == [[0, 1], [0, 1], [0, 0]]


@pytest.mark.parametrize("suffix", ["png", "pdf", "svg"])
def test_labels_stay_text_and_saving_is_repeatable(solution, tmp_path, suffix):
    for name in "ab":
        ax = sm.figures.policy_map(solution)
        sm.figures.save(ax, tmp_path / f"{name}.{suffix}")
    legend = [text.get_text() for text in ax.get_legend().get_texts()]

    assert legend[0].replace(r"\$", "$") == BROKEN_MATHS
    assert [text.partition(":")[0] for text in legend[1:]] == ["b", "tie", "no such state"]
    assert (tmp_path / f"a.{suffix}").read_bytes() == (tmp_path / f"b.{suffix}").read_bytes()


def test_many_actions_over_one_variable_go_on_the_y_axis():
    model = sm.build(0, range(12), lambda s, a: [(1, (s + 1) % 12, abs(a - 11 + s))])
    ax = sm.figures.policy_map(sm.solve(model))

    assert ax.lines[0].get_ydata().tolist() == list(range(11, -1, -1))


def test_a_randomised_policy_is_marked(solution):
    mixed = sm.evaluate(solution.model, lambda s: {"b": 0.7, BROKEN_MATHS: 0.3} if s.x else "b")
    grid = sm.figures.policy_grid(mixed)

    assert grid.marked[0].tolist() == [False, True, True, True]
    assert grid.mark.startswith("randomises")


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"x": "z"}, "x, y, mode"), ({"x": "x", "y": "x"}, "once"), ({"fixed": {"y": 7}}, "0, 1, 2")],
)
def test_a_wrong_variable_is_named(solution, options, cause):
    with pytest.raises(sm.InputError, match=cause):
        sm.figures.policy_grid(solution, **options)


def test_a_csvs_named_variables_and_costs_work_with_check_and_plots(cli, tmp_path):
    found = cli("check", MACHINE, "--json").json
    drawn = cli("solve", MACHINE, "--plot", tmp_path / "p.png", "--x", "wear")

    assert any("wear" in r["property"] and "repair" in r["property"] for r in found)
    assert drawn.exit_code == 0
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")
    assert sm.solve(sm.read_model(MACHINE)).average("repair") == pytest.approx(9 / 6.5)


def test_a_paper_figure_is_written_with_its_data(solution, tmp_path):
    figures = sm.figures
    kinds = ["line", "step", "points", "reference"]
    series = [figures.Series(f"={kind}", [1, 2], [3, 4], [2, 3], [4, 5], kind) for kind in kinds]
    bars = figures.Curves("x", "y", [figures.Series("n", ["a", "b"], [1, 2], kind="bars")])
    panels = [figures.Curves("x", "y", series, title="A"), bars, figures.policy_grid(solution)]
    paths = figures.PaperFigure("fig1", BROKEN_MATHS, lambda quick: panels).write(tmp_path)
    rows = list(csv.reader(paths[2].read_text(encoding="utf-8").splitlines()))

    assert [path.name for path in paths] == ["fig1.png", "fig1.pdf", "fig1.csv"]
    assert rows[1] == ["A", "'=line", "1", "3", "2", "4"]
    assert len(rows) == 1 + 8 + 2 + 11


class Demand(NamedTuple):
    requests: int
    battery: int
    age: int


def on_demand(sends, ages=6, requests=3):
    """With no battery the actions tie."""
    states = [Demand(r, b, a) for r in range(requests) for b in range(4) for a in range(ages)]

    def step(s, action):
        return [(1, s, s.battery and (action == "send") != sends(s))]

    return sm.solve(sm.build(states[0], ["send", "wait"], step, states=states), discount=0.5)


@pytest.mark.parametrize("searched", [1000, 30])
def test_the_default_slice_is_one_in_which_the_action_changes(monkeypatch, searched):
    monkeypatch.setattr("mdp_figures.default_slice._SEARCHED", searched)
    solution = on_demand(lambda s: s.requests * s.age >= 5)
    grid = sm.figures.policy_grid(solution)

    assert grid.title == "requests = 2 (the start's slice has one action)"
    assert grid.cells[1].tolist() == [1, 1, 1, 0, 0, 0]
    assert sm.figures.policy_grid(solution, fixed={"requests": 0}).title == "requests = 0"


def test_a_map_of_one_colour_says_where_the_change_is():
    title = sm.figures.policy_grid(on_demand(lambda s: s.requests > 0)).title

    assert title == "requests = 0 (the action changes only with requests)"
    assert sm.figures.policy_grid(on_demand(lambda s: False)).title == "requests = 0"


class Machine(NamedTuple):
    shift: int
    wear: int


def test_the_default_slice_of_beliefs_is_one_in_which_the_action_changes():
    def step(s, action):
        cost = (s.wear, 1 if s.shift else 9)[action == "mend"]
        return [(1 / 3, Machine(1 - s.shift, wear), cost) for wear in range(3)]

    start = {Machine(0, 0): 0.5, Machine(0, 2): 0.5}
    model = sm.build_beliefs(
        start, ["run", "mend"], step, lambda s, a, after: [(1, 0)], visible=["shift"]
    )
    grid = sm.figures.policy_grid(sm.solve(model, discount=0.5), *model.states.variables[1:])

    assert grid.title == "shift = 1 (the start's slice has one action)"
    assert {0, 1} <= set(grid.cells.flat)


def test_the_stage_is_an_axis():
    def stage(t):
        return sm.build(0, [*"ab"], lambda s, a: [(1, s, (a == "b") != (s < t))], states=[0, 2, 1])

    solution = sm.solve([stage(t) for t in range(4)], horizon=4)
    grid = sm.figures.policy_grid(solution, "stage", "state")

    assert (grid.xs, grid.ys, grid.title) == ([0, 1, 2, 3], [0, 1, 2], "")
    assert np.array_equal(grid.cells, np.triu(np.ones((3, 4)), 1))
    assert sm.figures.policy_grid(solution, fixed={"stage": "2"}).cells.tolist() == [[1, 1, 0]]
    gaps = sm.figures.action_gap(solution, "b", "stage", "state").collections[0].get_array()
    assert np.array_equal(gaps, 2 * grid.cells - 1)
    failure = sm.verify.threshold(solution, "a", "stage")
    assert sm.figures.counterexample_map(solution, failure).get_xlabel() == "stage"
