"""PRISM, JANI and DRN, against Storm's own answers."""

import importlib.util
from fractions import Fraction
from pathlib import Path

import pytest

import structmdp as sm

ROOT = Path(__file__).parents[2]
QUEUE = ROOT / "models" / "examples" / "queue.prism"
# Two modules that synchronise, a Boolean, unnamed and repeated commands, and two absorbing ends.
GAMBLE = """mdp
module purse
  coins : [0..5] init 2;
  [bet] coins>0 & coins<5 -> (lucky ? 0.6 : 0.3) : (coins'=coins+1) + (lucky ? 0.4 : 0.7) : (coins'=coins-1);
  [bet] coins=2 -> 1/3 : (coins'=5) + 2/3 : (coins'=0);
  [] coins=0 | coins=5 -> true;
  [] coins=1 -> (coins'=0);
endmodule
module luck
  lucky : bool init true;
  [bet] true -> 0.5 : (lucky'=!lucky) + 0.5 : true;
endmodule
label "over" = coins=0 | coins=5;
rewards
  true : coins;
  [bet] true : 1/7;
endrewards
"""  # noqa: E501
DRN = """@type: MDP
@parameters

@placeholders
$0 : 1/4
@reward_models
time
@nr_states
2
@model
state 0 [1]
\taction go [2]
\t\t0 : $0
\t\t1 : 0.75
state 1 [0] init done
\taction go [1]
\t\t0 : 1
"""


@pytest.fixture(scope="module")
def storm():
    return pytest.importorskip("stormpy")


def answer(storm, model, formula):
    result = storm.model_checking(model, storm.parse_property(formula))
    return float(result.get_value(model.initial_states[0]))


def built(storm, path, constants=""):
    program = storm.parse_prism_program(path)
    if constants:
        program, _ = storm.instantiate_constants(program, constants)
    options = storm.BuilderOptions(build_full=True)
    return program, storm.build_model(program, options=options)


def test_a_prism_model_has_storms_answers(storm):
    _, theirs = built(storm, QUEUE, "N=12")
    ours = sm.read_model(QUEUE, N=12, objective="cost")
    found = [sm.solve(ours).gain, sm.solve(ours, discount=0.9).value]
    found.append(sm.solve_until(ours, "empty").value)

    assert ours.states[0].jobs == 3
    for value, query in zip(found, ["LRA", "Cdiscount=0.9", 'F "empty"'], strict=True):
        assert value == pytest.approx(
            answer(storm, theirs, f'R{{"cost"}}min=? [{query}]'), rel=1e-5
        )
    assert Fraction(1, 3) in ours.rational().cost


@pytest.mark.parametrize("suffix", [".prism", ".jani", ".drn"])
def test_a_multichain_model_has_storms_answers_in_each_format(storm, tmp_path, suffix):
    (tmp_path / "gamble.prism").write_text(GAMBLE)
    program, theirs = built(storm, tmp_path / "gamble.prism")
    (tmp_path / "gamble.jani").write_text(str(program.to_jani([])[0]))
    storm.io.export_to_drn(theirs, tmp_path / "gamble.drn")
    ours = sm.read_model(tmp_path / f"gamble{suffix}", maximise=True)

    assert set(ours.states.variables) == {"coins", "lucky"}
    assert sm.solve(ours).gain == pytest.approx(answer(storm, theirs, "Rmax=? [LRA]"), rel=1e-5)
    total = answer(storm, theirs, 'Rmax=? [F "over"]')
    assert sm.solve_until(ours, "over").value == pytest.approx(total, rel=1e-5)


@pytest.mark.parametrize(
    "model",
    ["costly-channels", "replacement", "admission", "multichain.csv", "awkward-labels.csv"],
)
def test_storm_agrees_on_our_exported_drn(storm, cli, tmp_path, model):
    name = ROOT / "tests" / "data" / "cases" / model if model.endswith(".csv") else model
    assert cli("export", name, "--out", tmp_path / "m.drn").exit_code == 0
    theirs = storm.build_model_from_drn(tmp_path / "m.drn")
    best = "max" if model == "admission" else "min"
    gain = answer(storm, theirs, f'R{{"total"}}{best}=? [LRA]')

    assert cli("solve", name, "--json").json["gain"] == pytest.approx(gain, rel=1e-5)


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        (QUEUE.read_text(), {}, "--set N=VALUE"),
        (QUEUE.read_text(), {"N": 3}, "reward models .*cost.*objective="),
        (QUEUE.read_text(), {"N": 3, "M": 1}, "M"),
        (GAMBLE.replace("endmodule", "", 1), {}, "m.prism.*(?i:pars)"),
        (GAMBLE.replace("coins'=5", "coins'=coins+4"), {}, "out-of-bounds"),
    ],
)
def test_a_faulty_prism_model_is_refused(storm, tmp_path, capfd, text, options, cause):
    (tmp_path / "m.prism").write_text(text)

    with pytest.raises(sm.InputError, match=cause):
        sm.read_model(tmp_path / "m.prism", **options)
    assert capfd.readouterr().out == ""


def test_a_model_with_roots_is_read_in_floats_and_still_checked(storm, tmp_path):
    text = GAMBLE.replace("1/3", "pow(0.5, 0.5)").replace("2/3", "1-pow(0.5, 0.5)")
    (tmp_path / "m.prism").write_text(text)
    (tmp_path / "bad.prism").write_text(text.replace("coins'=5", "coins'=coins+4"))
    model = sm.read_model(tmp_path / "m.prism")

    assert abs(model.transitions.data - 0.5**0.5 / 2).min() < 1e-15
    assert set(model.states.variables) == {"coins", "lucky"}
    with pytest.raises(sm.InputError, match="out-of-bounds"):
        sm.read_model(tmp_path / "bad.prism")


def test_storm_is_stopped_before_it_takes_all_the_memory(storm, monkeypatch):
    monkeypatch.setattr(sm.limits, "memory_bytes", 10**8)

    with pytest.raises(sm.TooLargeError, match="half the free memory"):
        sm.read_model(QUEUE, N=3_000_000, objective="cost")


def test_drn_needs_no_extra_but_prism_names_it(tmp_path, monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    (tmp_path / "m.drn").write_text(DRN)
    model = sm.read_model(tmp_path / "m.drn")

    assert model.initial.states.tolist() == [1]
    assert model.transitions.toarray().tolist() == [[0.25, 0.75], [1, 0]]
    assert model.cost.tolist() == [3, 1]
    with pytest.raises(sm.InputError, match=r"prism extra: pip install .*\[prism\]"):
        sm.read_model(QUEUE)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("MDP", "POMDP", "only MDP, DTMC and CTMC"),
        ("@model", "", "no @model"),
        ("states\n2", "states\n3", "cut short"),
        ("0.75", "0.5", "line 13.*sum to 0.75"),
        ("0.75", "p", "line 14.*'p' is not a finite number"),
        ("1 : 0.75", "2 : 0.75", "line 14: there is no state 2"),
        ("\t\t0 : 1\n", "", "line 16.*no outcomes"),
        ("[2]", "[2, 3]", "line 12: 2 rewards"),
        (" init", "", "no initial state"),
    ],
)
def test_a_faulty_drn_file_is_refused(tmp_path, old, new, cause):
    (tmp_path / "m.drn").write_text(DRN.replace(old, new))

    with pytest.raises(sm.InputError, match=cause):
        sm.read_model(tmp_path / "m.drn")
