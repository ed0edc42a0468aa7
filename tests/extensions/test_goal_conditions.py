from itertools import product
from typing import NamedTuple

import numpy as np
import pytest

import structmdp as sm
from mdp_core.model import ListedStates
from mdp_core.model.goals import goal_states


class Shop(NamedTuple):
    jobs: int
    spare: int
    mode: str
    open: bool


SHOPS = ListedStates(
    [Shop(*values) for values in product(range(5), range(3), ["busy", "on-hold"], [False, True])]
)


@pytest.mark.parametrize(
    ("text", "meant"),
    [
        ("jobs>=3", lambda s: s.jobs >= 3),
        ("jobs ≥ 3, spare<1", lambda s: s.jobs >= 3 and s.spare < 1),
        ("jobs=0 | spare=2 & !open", lambda s: s.jobs == 0 or (s.spare == 2 and not s.open)),
        ("not (jobs == 0 or jobs != spare)", lambda s: s.jobs == s.spare > 0),
        ("1 < jobs + 2*spare <= 7/2", lambda s: s.jobs + 2 * s.spare in (2, 3)),
        ("jobs=spare", lambda s: s.jobs == s.spare),
        ("jobs-spare<-1", lambda s: (s.jobs, s.spare) == (0, 2)),
        ("mode=on-hold,open=true", lambda s: s.mode == "on-hold" and s.open),
        ("mode!=busy && jobs>3", lambda s: s.mode == "on-hold" and s.jobs == 4),
        ("mode='on-hold' & open=false", lambda s: s.mode == "on-hold" and not s.open),
    ],
)
def test_a_condition_names_the_states_that_meet_it(text, meant):
    assert np.array_equal(goal_states(SHOPS, text), [bool(meant(shop)) for shop in SHOPS])


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("job>=3", "no state variable 'job'"),
        ("jobs>=three", "no state variable 'three'"),
        ("jobs>9", "No state is in the goal"),
        ("jobs>=", "Cannot read"),
        ("mode>3", "Cannot read"),
        ("jobs & open", "Cannot read"),
        ("jobs/spare>1", "Cannot read"),
        ("jobs>9**9**9", "Cannot read"),
        ("print('run')>0", "Cannot read"),
    ],
)
def test_a_bad_condition_is_refused_and_never_run(text, complaint, capsys):
    with pytest.raises(sm.InputError, match=complaint):
        goal_states(SHOPS, text)
    assert not capsys.readouterr().out


def test_the_command_takes_an_inequality(cli):
    run = cli("solve", "replacement", "--set", "wearing=0.5", "--set", "price=1000",
              "--goal", "wear>=3", "--json")  # fmt: skip

    assert run.json["value"] == pytest.approx(2 * (0 + 1 + 2))
