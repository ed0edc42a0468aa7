"""Models out and in again, and other packages' arrays."""

import csv
import random
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

import structmdp as sm
from mdp_core.io.result_tables import unguard

CASES = Path(__file__).parents[1] / "data" / "cases"
LABELS = ["=1+1", "'=x", "@a", "-1", "-x", 'a,"b"\nc', "é [%20] & $", "#1", "x;=1+1;", "a\t'@b"]


def ring(labels, rewards=False):
    def step(state, action):
        k = labels.index(state)
        yield 1, labels[(k + 1) % len(labels)], {"a b": k, "=c": 0.5}

    return sm.build(labels[2], ["+go on"], step, rewards=rewards)


@pytest.mark.parametrize("suffix", [".csv", ".drn"])
def test_awkward_labels_and_named_rewards_survive_export(tmp_path, suffix):
    model = ring(LABELS, rewards=True)
    sm.write_model(model, tmp_path / f"m{suffix}")

    assert sm.read_model(tmp_path / f"m{suffix}").fingerprint == model.fingerprint


@pytest.mark.parametrize("suffix", [".csv", ".drn"])
@pytest.mark.parametrize("name", ["slow-server", "costly-channels"])
def test_named_variables_survive_export(tmp_path, name, suffix):
    params = {"cap": 6} if name == "slow-server" else {}
    model = sm.builtin(name)(**params)
    sm.write_model(model, tmp_path / f"m{suffix}")
    again = sm.read_model(tmp_path / f"m{suffix}")

    assert again.states.variables == model.states.variables
    assert sm.solve(again, discount=0.9).value == pytest.approx(sm.solve(model, discount=0.9).value)


@pytest.mark.parametrize("suffix", [".csv", ".drn"])
def test_the_initial_distribution_survives_export(tmp_path, suffix):
    starts = {"c": Fraction(1, 3), "a": Fraction(2, 3)}
    model = sm.build(starts, ["stay"], lambda s, a: [(1, s, {"a": 3, "c": 9}[s])])
    sm.write_model(model, tmp_path / f"m{suffix}")

    assert sm.solve(sm.read_model(tmp_path / f"m{suffix}")).gain == pytest.approx(5)


def draining():
    """Three jobs, served at rate 2 for nothing or at rate 7 for 4 a unit of time."""
    return sm.ContinuousTime(
        3, [2, 7], lambda n, rate: [(rate, n - 1, 0)] * (n > 0), lambda n, rate: n + 4 * (rate > 2)
    )


@pytest.mark.parametrize("suffix", [".csv", ".drn"])
def test_the_unit_of_time_survives_export(tmp_path, suffix):
    sm.write_model(draining(), path := tmp_path / f"m{suffix}")
    again, value = sm.read_model(path), 0
    for n in (1, 2, 3):
        value = min((n + 2 * value) / 2.5, (n + 4 + 7 * value) / 7.5)

    assert sm.solve(again, discount_rate=0.5).value == pytest.approx(value)
    assert sm.solve(again, until="state=0").value == pytest.approx(1 / 2 + 6 / 7 + 7 / 7)
    sm.write_model(draining(), path, uniformised=True)
    assert isinstance(sm.read_model(path), sm.MDP)


def test_the_comment_of_an_export_is_never_lost_in_silence(tmp_path):
    sm.write_model(draining(), path := tmp_path / "m.drn")
    text = path.read_text(encoding="utf-8")
    path.write_text(text.replace(" ", "\xa0"), encoding="utf-8")

    assert sm.read_model(path).rate == 7
    path.write_text(text.replace("// structmdp", "//"), encoding="utf-8")
    with pytest.raises(sm.InputError, match="line 1: this comment is damaged"):
        sm.read_model(path)


def test_an_export_that_would_lose_the_unit_of_time_is_refused(tmp_path):
    timed = sm.SemiMarkov(0, [0], lambda s, a: [(1, 1 - s, 3, 1 + s)])
    with pytest.raises(sm.InputError, match=r"durations.*uniformised=True"):
        sm.write_model(timed, tmp_path / "m.csv")
    with pytest.raises(sm.InputError, match="7 steps to a unit"):
        sm.to_quantecon(draining())
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        ("0.5,2 0.4,2 0.5,2", "line 3: initial_probability"),
        ("0.5,2 0.5,2 0.4,2", "sums to 0.9"),
        ("0.5,2 0.5,2 0.5,3", "line 4: uniformisation_rate"),
    ],
)
def test_a_start_or_a_rate_that_contradicts_itself_is_refused(file, cells, cause):
    text = "state,action,next_state,probability,cost,initial_probability,uniformisation_rate\n"
    text += "a,go,a,0.5,1,{}\na,go,b,0.5,1,{}\nb,go,b,1,0,{}\n".format(*cells.split())

    with pytest.raises(sm.InputError, match=cause):
        sm.read_model(file(text, "m.csv"))


@pytest.mark.parametrize("own", ["State.Wear", "state.wear", "STATE_WEAR"])
def test_a_header_may_be_written_as_a_title(file, own):
    text = f"{own},Action,Next State.Wear,Probability,Cost\n0,run,1,1,2\n1,run,0,1,4\n"

    assert sm.solve(sm.read_model(file(text, "m.csv"))).gain == pytest.approx(3)


def test_no_label_becomes_a_formula_under_any_separator(tmp_path):
    rng = random.Random(0)
    labels = ["".join(rng.choices(";\t\n,'\" =+-@x", k=rng.randint(1, 6))) for _ in range(3000)]
    sm.write_table(path := tmp_path / "t.csv", ["a;=b", "c"], [[x, x] for x in labels])

    for separator in ",;\t":
        with path.open(newline="") as file:
            cells = [cell for row in csv.reader(file, delimiter=separator) for cell in row]
        assert not [cell for cell in cells if cell.lstrip().startswith(tuple("=+-@"))]
    with path.open(newline="") as file:
        assert [unguard(row[1]) for row in csv.reader(file)][1:] == labels


def test_labels_that_would_merge_are_refused_and_nothing_is_written(tmp_path):
    with pytest.raises(sm.InputError, match="alike"):
        sm.write_model(ring([1, "1", 2]), tmp_path / "m.csv")
    assert not list(tmp_path.iterdir())


def test_a_label_stays_text_in_a_table(tmp_path):
    rows = [["=cmd()", -1.5], ["\\input{x} 5% a_b", 2e-9], ["[-3", None]]
    sm.write_table(tmp_path / "t.csv", ["@name", "value"], rows)
    sm.write_table(tmp_path / "t.tex", ["name", "value"], rows)

    with (tmp_path / "t.csv").open() as file:
        assert list(csv.reader(file))[:2] == [["'@name", "value"], ["'=cmd()", "-1.5"]]
    assert (tmp_path / "t.tex").read_text().splitlines()[5:7] == [
        r"\textbackslash{}input\{x\} 5\% a\_b & $2 \times 10^{-9}$ \\",
        r"{[}-3 &  \\",
    ]


FOREST_P = np.array([[[0.1, 0.9, 0], [0.1, 0, 0.9], [0.1, 0, 0.9]], [[1, 0, 0]] * 3])
FOREST_R = np.array([[0, 0], [0, 1], [4, 2]])
BY_TRANSITION = np.repeat(FOREST_R.T[:, :, None], 3, axis=2)


@pytest.mark.parametrize(
    ("p", "r"),
    [
        (FOREST_P, FOREST_R),
        (FOREST_P.tolist(), FOREST_R.tolist()),
        (FOREST_P, BY_TRANSITION),
        ([sp.csr_matrix(m) for m in FOREST_P], [sp.csr_matrix(m) for m in BY_TRANSITION]),
    ],
)
def test_pymdptoolboxs_forest_has_its_documented_values(p, r):
    solution = sm.solve(sm.from_pymdptoolbox(p, r), discount=0.9)

    assert solution.to_frame()["value"].tolist() == pytest.approx([26.244, 29.484, 33.484])


def test_pymdptoolboxs_arrays_keep_the_optimum_when_actions_are_forbidden():
    model = sm.read_model(CASES / "action-sets.csv")
    p, r = sm.to_pymdptoolbox(model)
    value = np.zeros(3)
    for _ in range(300):
        value = (r + 0.9 * np.column_stack([m @ value for m in p])).max(axis=1)

    assert -value[0] == pytest.approx(sm.solve(model, discount=0.9).value)


def test_quantecons_example_in_both_layouts():
    # Puterman's Example 6.2.1, whose values at 0.95 are −60/7 and −20.
    product = {"R": [[5, 10], [-1, -np.inf]], "Q": [[(0.5, 0.5), (0, 1)], [(0, 1), (0.5, 0.5)]]}
    pairs = {"R": [5, 10, -1], "Q": [(0.5, 0.5), (0, 1), (0, 1)]}
    pairs |= {"s_indices": [0, 0, 1], "a_indices": [0, 1, 0]}
    models = [sm.from_quantecon(**product), sm.from_quantecon(**pairs)]
    models += [sm.from_quantecon(**sm.to_quantecon(models[0], way)) for way in ("pairs", "product")]

    assert len({model.fingerprint for model in models}) == 1
    assert sm.solve(models[0], discount=0.95).value == pytest.approx(-60 / 7)


@pytest.mark.parametrize(("name", "steps"), [("FrozenLake-v1", 900), ("CliffWalking-v1", 60)])
def test_a_gymnasium_table_has_the_value_of_its_episodes(name, steps):
    env = pytest.importorskip("gymnasium").make(name)
    table, value = env.unwrapped.P, np.zeros(env.observation_space.n)
    for _ in range(steps):
        value = [
            max(
                sum(p * (r + 0.98 * value[t] * (not end)) for p, t, r, end in o)
                for o in row.values()
            )
            for row in table.values()
        ]
    model = sm.from_gymnasium(env)
    again = sm.from_gymnasium(sm.to_gymnasium(model), initial=int(model.initial.states[0]))

    assert list(model.states)[:-1] == list(table)
    for one in (model, again):
        assert sm.solve(one, discount=0.98).value == pytest.approx(value[env.reset(seed=0)[0]])
