"""Axes by value, colours in order, what a cap distorts, and a journal's measures."""

import re
from itertools import combinations

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.colors import to_rgb
from matplotlib.text import Text

import structmdp as sm
from structmdp.figures import Curves, PaperFigure, Series, policy_grid, policy_map, save

pytestmark = pytest.mark.filterwarnings("ignore::structmdp.TruncationWarning")
UNEVEN = [0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 8]


@pytest.fixture(autouse=True)
def _closed():
    yield
    pyplot.close("all")


def preferring(states, actions, cost):
    model = sm.build(states[0], actions, lambda s, a: [(1, s, cost(s, a))], states=states)
    return sm.solve(model, discount=0.5)


def colour_at(ax, x, y):
    if ax.figure.stale:
        ax.figure.canvas.draw()
    pixels = np.asarray(ax.figure.canvas.buffer_rgba())
    column, row = ax.transData.transform((x, y)).astype(int)
    return pixels[len(pixels) - 1 - row, column, :3] / 255


def test_a_straight_line_of_actions_is_drawn_straight():
    waits = sorted({8 - y for y in UNEVEN} | {3.3})
    ax = policy_map(preferring(UNEVEN, waits, lambda y, wait: abs(8 - y - wait)))

    assert ax.lines[0].get_xdata().tolist() == UNEVEN
    assert ax.lines[0].get_ydata() == pytest.approx(8 - np.array(UNEVEN))


def test_cells_lie_at_their_values_and_no_two_ticks_read_the_same():
    beliefs = [0.1, 0.3, *(0.5 - 0.5**k for k in range(3, 25)), 0.9]
    states = [(b, k) for b in beliefs for k in (1, 10, 100)]
    ax = policy_map(preferring(states, ["no", "yes"], lambda s, a: (a == "yes") != (s[0] > 0.6)))
    no, yes = (handle.get_facecolor()[:3] for handle in ax.get_legend().legend_handles)

    assert colour_at(ax, 0.68, 40) == pytest.approx(no, abs=0.01)
    assert colour_at(ax, 0.72, 40) == pytest.approx(yes, abs=0.01)
    ticks = ax.get_xticklabels()
    assert [float(tick.get_text()) for tick in ticks] == pytest.approx(ax.get_xticks())


@pytest.mark.parametrize(
    ("actions", "options"),
    [
        ([0, 1, 2, 5], {}),
        (["-1", "2", "2.5", "10"], {}),
        ([f"mode {k}" for k in range(21)], {}),
        (["stop", "slow", "fast", "full"], {"ordered": True}),
        (range(12), {}),
    ],
)
def test_ordered_actions_grow_lighter_in_order(actions, options):
    states = [(k, j) for k in range(len(actions)) for j in (0, 1)]
    solution = preferring(states, actions, lambda s, a: a != actions[s[0]])
    ax = policy_map(solution, "x0", "x1", **options)
    greys = [colour_at(ax, k, 0) @ [0.3, 0.59, 0.11] for k in range(len(actions))]

    assert min(np.diff(greys)) > 0.015
    assert len(ax.figure.axes) == 1 + (len(actions) > 8)  # many get a colour bar


def test_names_that_look_like_numbers_are_not_drawn_at_their_ranks():
    rates = ["1/8", "1/2", "7/8"]
    ax = policy_map(preferring([0, 1, 2], rates, lambda s, a: a != rates[s]), ordered=True)

    assert [text.get_text() for text in ax.get_legend().get_texts()] == rates


def test_a_few_uneven_values_each_have_a_tick():
    states = [(k, fare) for k in range(9) for fare in (100, 250, 900)]

    assert policy_map(preferring(states, [0], lambda s, a: 0)).get_yticks().tolist() == [
        100,
        250,
        900,
    ]


@pytest.mark.parametrize(
    ("sends", "note"),
    [
        (range(3, 2000), "x0 (no further change up to 1999)"),
        (range(3, 1990), "x0 (next change at 1990 of 1999)"),
        (range(3, 1000), "x0"),
    ],
)
def test_a_long_axis_ends_where_a_threshold_can_be_seen_and_says_so(sends, note):
    states = [(age, 0) for age in range(2000)]
    ax = policy_map(preferring(states, [False, True], lambda s, a: a != (s[0] in sends)))

    assert ax.get_xlabel() == note and (ax.get_xlim()[1] < 20) == (note != "x0")


def test_a_counterexample_far_along_a_long_axis_stays_in_view():
    solution = preferring([*range(2000)], [0, 1], lambda s, a: (a != (s > 2)) + s * (s < 1999))
    verdict = sm.verify.monotone_value(solution, "state")

    assert sm.figures.counterexample_map(solution, verdict).get_xlim()[1] > 1999


def test_long_labels_fit_a_column_and_stay_distinct(tmp_path):
    names = [f"{'a long description ' * 5}number {k} of three" for k in range(3)]
    ax = policy_map(
        preferring([(a, b) for a in names for b in names], names, lambda s, a: a != s[0])
    )
    save(ax, tmp_path / "f.png", width="column")
    ax.figure.set_dpi(600)  # the file's, for which it was laid out
    drawn = ax.figure.get_tightbbox()

    assert drawn.x0 >= 0 and drawn.x1 <= 3.5 and ax.get_position().width > 0.5
    assert len({tick.get_text() for tick in ax.get_yticklabels()}) == 3


def test_a_goal_is_grey_and_a_stage_is_named():
    model = sm.build(2, ["go"], lambda s, a: [(1, max(s - 1, 0), 1)])

    assert np.ptp(colour_at(policy_map(sm.solve(model, until=0)), 0, 0)) == 0
    assert policy_grid(sm.solve(model, horizon=5).at(2)).title == "stage 2 of 5"


def test_a_slice_of_a_trillion_states_is_drawn():
    def step(age, send):
        return [(1, 1 if send else min(age + 1, 4), age**2)]

    arm = sm.build(1, [False, True], step)
    solution = sm.solve(sm.Coupled([arm] * 20, [sm.Budget([True], 1)]), discount=0.1)
    grid = policy_grid(solution, fixed={"state_19": 2})

    for x, y in ((3, 4), (4, 3), (1, 1)):
        taken = solution.policy[x, y, *[1] * 17, 2]
        assert grid.actions[grid.cells[y - 1, x - 1]] == ", ".join(map(str, taken))


def test_many_named_actions_get_unlike_colours():
    names = [f"route {k}" for k in range(16)]
    states = [(k, j) for k in range(4) for j in range(4)]
    ax = policy_map(preferring(states, names, lambda s, a: a != names[4 * s[0] + s[1]]))
    colours = [np.array(to_rgb(h.get_facecolor())) for h in ax.get_legend().legend_handles]

    assert len(colours) == 16
    assert min(np.linalg.norm(a - b) for a, b in combinations(colours, 2)) > 0.2


def test_the_one_state_that_randomises_stands_out_with_its_chances():
    def step(age, send):
        return [(1, 1 if send else min(age + 1, 300), {"age": age, "sent": int(send)})]

    ax = policy_map(sm.solve(sm.build(1, [False, True], step), subject_to={"sent": 0.4}))
    marks = ax.lines[-1]

    assert (marks.get_xdata().tolist(), marks.get_markersize()) == ([2], 9)
    assert "False 50%; True 50%" in ax.get_legend().get_texts()[-1].get_text()


def test_what_a_cap_distorts_is_hatched_or_left_out():
    family = sm.builtin("routing")
    small, large = (sm.solve(family(cap=cap)) for cap in (10, 20))
    grid = policy_grid(small, "first", "second", distorted="hatch")
    wrong = [
        [small.policy[x, y] not in large.optimal_actions((x, y)) for x in grid.xs] for y in grid.ys
    ]

    assert np.any(wrong) and np.array_equal(grid.hatched, wrong)
    assert any(shape.get_hatch() for shape in grid.draw().collections)
    assert np.array_equal(policy_grid(small, "first", "second", distorted="omit").cells < 0, wrong)
    with pytest.raises(sm.InputError, match="declares its caps"):
        policy_grid(preferring([0, 1], [0, 1], max), distorted="hatch")


@pytest.mark.parametrize(("width", "points"), [("column", 252), ("page", 515.52), (4, 288)])
def test_a_figure_is_set_at_a_journals_width(tmp_path, width, points):
    ax = policy_map(sm.solve(sm.builtin("routing")(cap=6)))
    save(ax, tmp_path / "f.pdf", width=width)
    pdf, figure = (tmp_path / "f.pdf").read_bytes(), ax.figure
    drawn = figure.get_tightbbox()

    assert float(re.search(rb"/MediaBox \[ 0 0 ([\d.]+)", pdf)[1]) == pytest.approx(points)
    assert b"/FontFile2" in pdf and b"/Type3" not in pdf
    assert {t.get_fontsize() for t in figure.findobj(Text) if t.get_text()} == {8}
    assert min(drawn.x0, drawn.y0) >= 0 and drawn.x1 <= figure.get_figwidth()


@pytest.mark.parametrize(
    ("flag", "cause"), [("--width=89", "column, page, or inches"), ("--fix=age=99", "No state has")]
)
def test_a_bad_plot_is_refused_before_the_work(cli, tmp_path, flag, cause):
    run = cli("solve", "energy-harvesting", "--set=cap=9", "--plot", tmp_path / "p.pdf", flag)

    assert (run.exit_code, run.stdout) == (2, "") and cause in run.stderr


def test_panels_share_one_legend_that_covers_no_data(tmp_path, monkeypatch):
    def panel(*labels):
        return Curves("x", "y", [Series(label, [0, 1], [k, 1]) for k, label in enumerate(labels)])

    figures = []
    monkeypatch.setattr("mdp_figures.paper.save", lambda figure, *_, **__: figures.append(figure))
    PaperFigure("f", "", lambda quick: [panel("a", "b"), panel("c", "b", "a")]).write(tmp_path)
    figure = figures[0]
    figure.draw_without_rendering()
    (legend,), (left, right) = figure.legends, figure.axes

    assert [text.get_text() for text in legend.get_texts()] == ["a", "b", "c"]
    colours = [handle.get_color() for handle in legend.legend_handles]
    assert [line.get_color() for line in (*left.lines, *right.lines)] == [
        colours[k] for k in (0, 1, 2, 1, 0)
    ]
    for ax in figure.axes:
        assert not ax.get_legend() and not legend.get_window_extent().overlaps(ax.get_tightbbox())
