"""Labels are printed by name, and what is printed can be asked again."""

import re
from enum import Enum, IntEnum
from typing import NamedTuple

import pytest

import structmdp as sm
from mdp_verify.proofs import certification, labels
from proofs import pitfalls
from structmdp.verify import prove, recheck

NAMES = ["NEW", "USED", "WORN", "FAILED"]
Cond, Grade = Enum("Cond", NAMES), IntEnum("Grade", NAMES)


class Machine(NamedTuple):
    cond: object


def ageing(*stages):
    def machine(price=4.0):
        def step(s, action):
            k = stages.index(s.cond)
            if action == "replace":
                return [(1, Machine(stages[0]), price + k)]
            return [(0.5, Machine(stages[min(k + 1, 3)]), k), (0.5, s, k)]

        return sm.build(Machine(stages[0]), ["keep", "replace"], step)

    return machine


def paced():
    """Running pays only at the speed 2."""
    speeds = (0.25, 0.5, 1.0, 2.0)

    def step(speed, action):
        return [(0.25, to, (1.5 - speed) * (action == "run")) for to in speeds]

    return sm.build(0.5, ["rest", "run"], step)


@pytest.mark.parametrize(
    ("family", "stated", "printed"),
    [
        (paced, "dominated(run) where state == 1", "with state == 1.0,"),
        (paced, "dominated(run) where state <= 1", "with state in [0.25, 0.5, 1.0],"),
        (paced, "dominated(run) where 0.3 < state < 2", "with state in [0.5, 1.0],"),
        (paced, "V(0.25) >= V(2)", "has V(0.25) >= V(2.0),"),
        (paced, "submodular(state)", "as state grows to its next value"),
        (pitfalls.linked(*pitfalls.Link), "V(age, 'DOWN') >= V(age, 'UP')", "V(age, 'Link.UP')"),
        (pitfalls.linked(None, 1), "V(age, None) >= V(age, 1)", "V(age, None) >= V(age, 1)"),
        (pitfalls.linked("a or b; c", "x, <"), "V(age, 'a or b; c') >= V(age, 'x, <')", "'x, <')"),
        (pitfalls.linked("1", "2"), "V(age, '1') >= V(age, '2')", "V(age, 1) >= V(age, 2)"),
        (pitfalls.linked(False, True), "V(age, False) >= V(age, True)", "V(age, True)"),
        (pitfalls.linked(1.5, 0.5), "V(age, 1.5) >= V(age, link)", "V(age, 1.5) >= V(age, link)"),
        (ageing(*Grade), "V('FAILED') >= V('NEW')", "V(cond) >= V(cond - 3)"),
        (ageing(*Grade), "monotone_value(cond) where cond >= 'USED'", "with cond >= 2,"),
    ],
)
def test_a_label_is_printed_as_itself_and_can_be_asked_again(family, stated, printed, tmp_path):
    proofs = prove(family, (), stated)
    (again,) = recheck(proofs.certificate)

    assert proofs and printed in proofs[0].statement and "label_" not in str(proofs)
    (asked,) = prove(family, (), again.property)
    assert asked and printed in asked.statement
    proofs.save(tmp_path / "proof.tex")


def test_lemmas_and_written_proofs_name_the_labels(tmp_path):
    proofs = prove(pitfalls.linked("off", "on"), "0 < p < 1", "V(age, 'off') >= V(age, 'on')")
    proofs.save(tmp_path / "proof.md")
    text = (tmp_path / "proof.md").read_text().replace(r"\textit", "")

    assert "V(age, 'off') >= V(age, 'on')" in proofs.lemmas
    assert r"V({age} + 1, \textsf{on})" in text and r"{link} = \textsf{off}" in text
    assert not re.search(r", [01]\)|\{link\} ([<>=+-]|\\[lg]e) \d", text)


def test_a_step_from_every_label_is_printed_with_its_notation(tmp_path):
    proofs = prove(paced, (), "V(label_after(state, 1)) <= V(state)")
    proofs.save(tmp_path / "proof.md")

    assert proofs and "V(label_after(state, 1))" in proofs[0].statement
    assert "is listed k places after x" in proofs.scope
    assert "$k$ places after $x$" in (tmp_path / "proof.md").read_text()
    assert prove(paced, (), recheck(proofs.certificate)[0].property)


def test_a_label_that_is_printed_wrongly_is_no_theorem(monkeypatch):
    point = labels.Labels.point
    swapped = {"0.25": "2.0", "2.0": "0.25"}
    monkeypatch.setattr(labels.Labels, "point", lambda *x: [swapped.get(y, y) for y in point(*x)])

    assert "cross-check disagrees" in prove(paced, (), "V(0.25) >= V(2)")[0].reason


@pytest.mark.parametrize(
    ("family", "stated", "words"),
    [
        (ageing(*Cond), "monotone_value(cond)", "no order.*make the Enum an IntEnum"),
        (ageing(*Cond), "dominated(keep) where cond >= 3", "no order.*IntEnum"),
        (ageing(*Grade), "V('BROKEN') >= V('NEW')", "never 'BROKEN'"),
        (paced, "dominated(run) where state != 0.5", "Split it up"),
    ],
)
def test_what_labels_do_not_allow_is_refused_with_the_way_out(family, stated, words):
    with pytest.raises(sm.InputError, match=words):
        prove(family, (), stated)


def test_an_error_in_the_second_opinion_is_a_refusal(monkeypatch):
    monkeypatch.setattr(certification.Statement, "tried_on", lambda *_: None + 1)

    (proof,) = prove(paced, (), "dominated(run) where state <= 1")

    assert proof.verdict == "unproved" and "could not evaluate" in proof.reason
