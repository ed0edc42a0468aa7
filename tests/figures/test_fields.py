"""Plots and reports of actions with named parts."""

import json
import re
from typing import NamedTuple

import pytest
from matplotlib import pyplot

import structmdp as sm
from checks import rationing as ha
from checks.examples import scripted


class Order(NamedTuple):
    rush: bool
    units: int


@pytest.fixture(scope="module")
def rationed():
    yield sm.solve(ha.rationing())
    pyplot.close("all")


def legend(ax):
    own = ax.get_legend()
    return own.get_title().get_text(), [text.get_text() for text in own.get_texts()]


def test_a_legend_names_whole_actions_by_their_fields(rationed):
    orders = sm.solve(scripted([[0, 1], [1, 0]], [Order(False, 0), Order(True, 3)]))

    assert {"produce", "produce, serve1", "serve1, serve2"} < {
        *legend(sm.figures.policy_map(rationed))[1]
    }
    assert sm.figures.policy_grid(orders).actions == ["units = 0", "rush, units = 3"]


def test_a_map_shows_one_field(rationed):
    grid = sm.figures.policy_grid(rationed, field="serve2")

    assert grid.cells.tolist() == [[0] * 5 + [1] * 16]
    assert legend(grid.draw()) == ("serve2", ["False", "True"])


def test_a_tie_is_marked_only_in_the_field_that_it_is_in(rationed):
    produce, serve = (sm.figures.policy_grid(rationed, field=f) for f in ("produce", "serve2"))

    assert produce.marked.nonzero()[1].tolist() == [20]  # at the cap, producing does nothing
    assert not serve.marked.any()


def test_only_the_field_that_a_cap_distorts_is_hatched():
    solution = sm.solve(ha.rationing(cap=6), check_caps=False)
    whole, served = (
        sm.figures.policy_grid(solution, field=f, distorted="hatch") for f in (None, "serve1")
    )

    assert whole.hatched.any() and not served.hatched.any()


def test_a_counterexample_is_drawn_on_its_field(rationed):
    verdict = sm.verify.threshold(rationed, "produce")

    assert legend(sm.figures.counterexample_map(rationed, verdict))[0] == "produce"


def test_the_report_has_each_field_and_opens_on_the_one_asked_for(cli, tmp_path):
    cli("report", f"{ha.__file__}:rationing", "--field", "serve2", "--out", tmp_path / "r.html")

    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    data = json.loads(re.search(r'type="application/json">(.*?)</script>', page)[1])
    layer = next(own for own in data["layers"] if own["name"] == data["show"])
    shown = [layer["actions"][layer["of"][a]] for a in data["models"][0]["taken"]]
    assert shown == ["False"] * 5 + ["True"] * 16
    assert "policy for produce" in [own["show"] for own in data["findings"] if own]


def test_check_draws_a_field_and_refuses_an_unknown_one(cli, tmp_path):
    call = "check", f"{ha.__file__}:rationing", "--plot", tmp_path / "p.svg", "--field"

    assert cli(*call, "serve2").exit_code == 0
    assert "serve1" not in (drawn := (tmp_path / "p.svg").read_text(encoding="utf-8"))
    assert "serve2" in drawn
    assert "no field 'serve3'" in cli(*call, "serve3").stderr
