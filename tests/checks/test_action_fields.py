"""Checks of one field of an action."""

from dataclasses import dataclass
from enum import Enum
from itertools import groupby, pairwise, product
from typing import NamedTuple

import numpy as np
import pytest

import structmdp as sm
from checks import rationing as ha
from checks.examples import scripted
from structmdp import verify


class Named(NamedTuple):
    on: bool
    speed: int


@dataclass(frozen=True)
class Record:
    on: bool
    speed: int


PARTS = list(product([False, True], [2, 0, 1]))


@pytest.fixture(scope="module")
def rationed():
    return sm.solve(ha.rationing())


@pytest.mark.parametrize("action", ["serve2", "serve2=True", {"serve2": True}])
def test_a_field_has_a_threshold(rationed, action):
    verdict = verify.threshold(rationed, action, "stock")

    assert "takes serve2 from a threshold in stock upwards" in verdict.statement
    assert verdict.threshold == min(s.stock for s, a in rationed.policy.items() if a.serve2) == 5


@pytest.mark.parametrize("action", ["serve2", "serve2=True", "action=serve2, along="])
def test_the_command_line_names_a_field(cli, action):
    call = f"threshold({action}{'' if action.endswith('=') else ', '}stock)"

    done = cli("check", f"{ha.__file__}:rationing", "--property", call)

    assert "takes serve2 from a threshold in stock upwards." in done.stdout
    assert "The threshold is 5." in done.stdout


def test_discovery_goes_field_by_field(rationed):
    found = verify.discover(rationed)

    assert [v.statement for v in found if v.statement.startswith("Some")] == [
        "Some optimal policy is a modified base-stock policy for produce in stock.",
        "Some optimal policy takes serve1 wherever it is allowed.",
        "Some optimal policy takes serve2 from a threshold in stock upwards.",
    ]
    assert (found[0].levels.S, found[2].threshold) == (9, 5)
    assert "Control(" not in str(found)


def test_discovery_does_not_say_that_one_policy_has_every_line():
    # In the middle state either field may be on, but not both.
    actions = [Named(on, speed) for on in (False, True) for speed in (0, 1)]
    costs = [[0, 1, 1, 1], [1, 1, 1, 0], [1, 0, 0, 1], [1, 1, 1, 0]]

    found = verify.discover(scripted(costs, actions))

    assert [v.action_field for v in found if v.holds and v.action_field] == ["on", "speed"]
    assert "may be true of a different optimal policy" in str(found)


@pytest.mark.parametrize(
    ("make", "on", "speed"),
    [(Named, "on", "speed"), (Record, "on", "speed"), (lambda *own: own, "action_0", "action_1")],
)
def test_verdicts_agree_with_trying_every_optimal_policy(make, on, speed):
    outcomes = set()
    for seed in range(60):
        costs = np.random.default_rng(seed).integers(5, size=(4, 6))
        best = [[PARTS[a] for a in np.flatnonzero(row == row.min())] for row in costs]
        ons, speeds = ([[a[k] for a in policy] for policy in product(*best)] for k in (0, 1))
        x = sm.solve(scripted(costs.tolist(), [make(*own) for own in PARTS]))
        may = [any(a[0] for a in own) for own in best]
        cases = [
            (verify.threshold(x, on), any(p == sorted(p) for p in ons)),
            (verify.threshold(x, speed), any(p == sorted(p, key=bool) for p in speeds)),
            (
                verify.interval(x, f"{speed}=1"),
                any([k for k, _ in groupby(p)].count(1) <= 1 for p in speeds),
            ),
            (verify.monotone_policy(x, field=speed), any(p == sorted(p) for p in speeds)),
            (
                verify.monotone_policy(x, field=speed, order=[1, [0, 2]]),
                any(p == sorted(p, key=lambda v: v != 1) for p in speeds),
            ),
            (
                verify.multi_threshold(x, field=speed),
                any(len([*groupby(p)]) == len({*p}) for p in speeds),
            ),
            (verify.persists(x, on), all(a <= b for a, b in pairwise(may))),
            (verify.always(x, on), all(may)),
            (verify.dominated(x, {on: True, speed: 2}), [(True, 2)] not in best),
        ]
        for k, (verdict, truth) in enumerate(cases):
            assert verdict.status == ("holds" if truth else "fails"), (seed, verdict)
            outcomes.add((k, truth))
    assert len(outcomes) == 2 * len(cases)


def test_action_values_are_compared_with_the_other_fields_held():
    costs = [[s * (10 * speed - on) for on, speed in PARTS] for s in range(3)]
    model = scripted(costs, [Named(*own) for own in PARTS])

    assert verify.submodular(model, field="on")
    assert verify.supermodular(model, field="speed")
    assert verify.supermodular(model, field="on").fails


def test_a_field_of_one_component():
    actions = [Named(False, 0), Named(True, 0)]
    rising, falling = (scripted([[0, way * (1 - s)] for s in (0, 2)], actions) for way in (1, -1))
    model = sm.Coupled([rising, falling])
    solution = sm.solve(model, discount=0.5)

    assert verify.threshold(solution, "on", model.states.variables[0])
    assert verify.threshold(solution, "on", model.states.variables[1]).fails
    with pytest.raises(sm.InputError, match="Say whose field 'on' is"):
        verify.dominated(solution, "on")


def test_a_field_of_labels_needs_its_value():
    Mode = Enum("Mode", "SLOW FAST")
    model = scripted([[0, 1], [1, 0]], [Named(True, mode) for mode in Mode])

    assert "takes speed=FAST from" in verify.threshold(model, "speed=FAST").statement
    with pytest.raises(sm.InputError, match="Say which value of speed is meant"):
        verify.threshold(model, "speed")


@pytest.mark.parametrize(
    ("action", "message"),
    [("serve3", "no field 'serve3'; they have produce, serve1"), ("serve2=7", "are False, True")],
)
def test_a_slip_lists_what_there_is(rationed, action, message):
    with pytest.raises(sm.InputError, match=message):
        verify.threshold(rationed, action)
